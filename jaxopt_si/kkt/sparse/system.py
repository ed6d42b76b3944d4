"""Sparse matrices of one pattern. Products and the factorisation run the tables of `symbolic.py`."""

import functools
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxopt_si.core.program import Program
from jaxopt_si.execution.kernels import computed_once, own_loop
from jaxopt_si.execution.lanes import any_entry, for_all_lanes, rows_at
from jaxopt_si.execution.linalg import inflated_cholesky
from jaxopt_si.kkt.dense import BlockCholesky
from jaxopt_si.kkt.inertia import Inertia, Spectral
from jaxopt_si.kkt.layout import Layout
from jaxopt_si.kkt.sparse.finite_bounds import FiniteBounds
from jaxopt_si.kkt.sparse.symbolic import Symbolic, symbolic_of
from jaxopt_si.kkt.sparse.table_loop import eliminated, in_slots, product, substituted
from jaxopt_si.kkt.sparse.tables import CONSTANTS
from jaxopt_si.kkt.system import Factorisation, Regularisation, System


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class SparseSystem(System):
    """`rows` and `P` are lists of entries, in the order of `symbolic.A` and `symbolic.P`."""

    symbolic: Symbolic = field(metadata={"static": True})
    finite: FiniteBounds | None = field(default=None, metadata={"static": True})  # if only those are rows

    @staticmethod
    def of(program: Program) -> "SparseSystem":
        return SparseSystem.laid_out(program, symbolic_of(program))

    @staticmethod
    def laid_out(program: Program, symbolic: Symbolic) -> "SparseSystem":
        layout = Layout.of(program)
        ones = jnp.ones_like(program.c)
        zero = jnp.zeros_like(ones[:1])
        edge = jnp.concatenate([-ones[: layout.lower], ones[: layout.upper]])
        values = jnp.concatenate([program.A_ub.values, program.G.values, program.A_eq.values, zero])
        P = None
        if program.P is not None and symbolic.P is not None:
            given = jnp.concatenate([program.P.values, zero])
            P = (rows_at(given, symbolic.P.source[0]) + rows_at(given, symbolic.P.source[1])) / 2
        return SparseSystem(edge, rows_at(values, symbolic.A.source), P, layout, symbolic)

    def with_only(self, finite: FiniteBounds) -> Self:
        """Without the other bounds' rows."""
        lower = int(np.sum(finite.rows < self.layout.lower))
        layout = replace(self.layout, lower=lower, upper=len(finite.rows) - lower)
        return replace(self, edge=rows_at(self.edge, finite.rows), layout=layout, finite=finite)

    def per_bound(self, v: Array) -> Array:
        return super().per_bound(v) if self.finite is None else rows_at(v, self.finite.rows % len(v))

    def per_variable(self, v: Array) -> Array:
        if self.finite is None:
            return super().per_variable(v)
        (on_all,) = computed_once(self.finite.among_all(v[: len(self.edge)]))
        return functools.reduce(jnp.add, jnp.split(on_all, len(on_all) // self.layout.variables))

    def matrix_times(self, x: Array) -> Array:
        return product(self.symbolic.times, self.rows, x)

    def matrix_adjoint(self, z: Array) -> Array:
        return product(self.symbolic.adjoint, self.rows, z)

    def curvature(self, x: Array) -> Array:
        if self.P is None:
            return jnp.zeros_like(x)
        return self.P * x if self.symbolic.curvature is None else product(self.symbolic.curvature, self.P, x)

    def diagonal(self) -> Array:
        assert self.P is not None
        return self.P[: self.layout.variables]

    def scaled_entries(self, row: Array | None, column: Array | None) -> Self:
        rows, P = self.rows, self.P
        if column is not None:
            rows = rows * rows_at(column, np.maximum(self.symbolic.A.column, 0))
        if column is not None and P is not None and self.symbolic.P is not None:
            P = P * (rows_at(column, self.symbolic.P.row) * rows_at(column, self.symbolic.P.column))
        return replace(self, rows=rows if row is None else rows * rows_at(row, self.symbolic.A.row), P=P)

    def _parts(self) -> list[Array]:
        sizes = [self.symbolic.inequality_entries, *(columns * rows for columns, rows in self.symbolic.cone_shapes)]
        return jnp.split(self.rows, np.cumsum(sizes).tolist())

    def cone_blocks(self) -> list[Array]:
        blocks = zip(self._parts()[1:-1], self.symbolic.cone_shapes, strict=True)
        return [block.reshape(*shape, *block.shape[1:]) for block, shape in blocks]

    def with_blocks(self, linear: Array, cone_blocks: list[Array]) -> Self:
        inequalities, *_, equalities = self._parts()
        inequalities = inequalities * rows_at(linear, self.symbolic.A.row[: len(inequalities)])
        flat = [block.reshape(-1, *block.shape[2:]) for block in cone_blocks]
        return replace(self, rows=jnp.concatenate([inequalities, *flat, equalities]))

    def is_definite(self, shift: Array) -> Array:
        if self.symbolic.curvature is None:
            return ~any_entry(~(self.diagonal() + shift > 0))
        return super().is_definite(shift)

    def factor_matrix(self, regularisation: Regularisation) -> Factorisation:
        plan = self.symbolic.elimination
        primal, dual_diagonal, relative_shift, least_pivot, may_be_indefinite = regularisation
        shift = jnp.asarray(primal)
        if least_pivot:
            shift = jnp.maximum(shift, least_pivot - (0 if self.P is None else self.diagonal()))
            dual_diagonal = jnp.maximum(dual_diagonal, least_pivot * for_all_lanes(plan.is_leaf[len(shift) :], shift))
        relative_shift = jnp.broadcast_to(jnp.asarray(relative_shift, shift.dtype), shift.shape[1:])
        diagonal = jnp.concatenate([shift if self.P is None else shift + self.diagonal(), -dual_diagonal]) * (
            1 + relative_shift
        )
        # Pivots are stored as reciprocals, and no step of the table visits a leaf's.
        diagonal = jnp.where(for_all_lanes(plan.is_leaf, shift) > 0, 1 / diagonal, diagonal)
        K = in_slots(diagonal, *([] if self.P is None else [self.P]), self.rows, end=plan.table.end)
        # A sum's round-off is in proportion to its partial sums, so a diagonal entry grows by a fraction of each.
        growth = 1 + relative_shift[None] / 2
        U = eliminated(plan.table, in_slots(growth, growth), K)
        reciprocals = own_loop(rows_at)(U, np.r_[np.arange(len(CONSTANTS)), plan.pivot])
        dense = None
        if len(plan.dense_nodes):
            variables = int(np.sum(plan.dense_nodes < len(shift)))
            factor = functools.partial(_dense_factor, plan.dense, variables, may_be_indefinite)
            dense = _members_first(factor, shift)(_lanes_first(U), relative_shift)
        return _SparseFactor(self.symbolic, U, reciprocals, dense, may_be_indefinite)


def _lanes_first(v: Array) -> Array:
    return jnp.moveaxis(v, 0, -1)


def _members_first(fn: Callable, like: Array) -> Callable:
    """LAPACK takes one member after another."""
    return jax.vmap(fn) if like.ndim > 1 else fn


def _dense_factor(
    slots: np.ndarray, variables: int, may_be_indefinite: bool, U: Array, relative_shift: Array
) -> BlockCholesky | Spectral:
    if may_be_indefinite:
        return Spectral.of(rows_at(U, slots))
    H, B_transposed = (rows_at(U, part) for part in np.split(slots[:variables], [variables], axis=1))
    C = -rows_at(U, slots[variables:, variables:])
    block = inflated_cholesky(H, jnp.zeros(len(H), U.dtype), relative_shift) if variables else None
    return BlockCholesky.of(block, B_transposed, C, jnp.zeros(len(C), U.dtype), relative_shift)


class _SparseFactor(NamedTuple):
    symbolic: Symbolic
    U: Array  # by slot
    reciprocals: Array  # of the pivots, by node, after the constants
    dense: BlockCholesky | Spectral | None
    may_be_indefinite: bool

    @property
    def inertia(self) -> Inertia:
        in_table = np.setdiff1d(
            np.arange(len(self.reciprocals) - len(CONSTANTS)), self.symbolic.elimination.dense_nodes
        )
        found = Inertia.of_pivots(rows_at(self.reciprocals, len(CONSTANTS) + in_table))
        return found if self.dense is None else found.plus(*_members_first(lambda own: own.inertia, self.U)(self.dense))

    @property
    def exists(self) -> Array:
        if self.may_be_indefinite:
            return jnp.add(*self.inertia) == self.symbolic.variables + self.symbolic.rows
        reciprocals = self.reciprocals[len(CONSTANTS) :]
        signs = np.where(np.arange(len(reciprocals)) < self.symbolic.variables, 1, -1)
        signs[self.symbolic.elimination.dense_nodes] = 1
        holds = ~any_entry(~((for_all_lanes(signs, reciprocals) * reciprocals > 0) & jnp.isfinite(reciprocals)))
        return holds if self.dense is None else holds & _members_first(lambda own: own.exists, self.U)(self.dense)

    def solve(self, dual_rhs: Array, primal_rhs: Array) -> tuple[Array, Array]:
        plan = self.symbolic.elimination
        n = len(dual_rhs)
        sweep = functools.partial(substituted, multipliers=self.U, weights=self.reciprocals)
        by_variable, by_row = jnp.split(self.reciprocals[len(CONSTANTS) :], [n])
        values = in_slots(dual_rhs * by_variable, primal_rhs * by_row, end=plan.sweeps[-1].end)
        if self.dense is not None:
            values = sweep(plan.sweeps[0], values=values)
            variables = int(np.sum(plan.dense_nodes < n))
            solve = _members_first(lambda own, v: jnp.concatenate(own.solve(v[:variables], v[variables:])), self.U)
            found = jnp.moveaxis(solve(self.dense, _lanes_first(rows_at(values, plan.dense_rhs))), -1, 0)
            values = lax.dynamic_update_slice_in_dim(values, found, plan.sweeps[0].end, 0)
        values = sweep(plan.sweeps[-1], values=values)
        return rows_at(values, plan.solution[:n]), rows_at(values, plan.solution[n:])
