"""Sparse matrices of one pattern. Products and the factorisation run the tables of `analysis/symbolic.py`.

Members lie side by side in lanes, so each index that is read serves them all.
"""

import functools
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxopt_si.convex.analysis.layout import Layout
from jaxopt_si.convex.analysis.symbolic import Symbolic, symbolic_of
from jaxopt_si.convex.analysis.tables import CONSTANTS, Table
from jaxopt_si.convex.systems.dense import BlockCholesky
from jaxopt_si.convex.systems.system import Factorisation, System
from jaxopt_si.core.program import Program
from jaxopt_si.core.types import Data
from jaxopt_si.execution.kernels import own_loop
from jaxopt_si.execution.lanes import any_entry, for_all_lanes, rows_at
from jaxopt_si.execution.linalg import inflated_cholesky


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class SparseSystem(System):
    """`rows` and `P` are lists of entries, in the order of `symbolic.A` and `symbolic.P`."""

    symbolic: Symbolic = field(metadata={"static": True})

    @staticmethod
    def of(program: Program) -> "SparseSystem":
        layout = Layout.of(program)
        symbolic = symbolic_of(program)
        ones = jnp.ones_like(program.c)
        zero = jnp.zeros_like(ones[:1])
        edge = jnp.concatenate([-ones[: layout.lower], ones[: layout.upper]])
        values = jnp.concatenate([program.A_ub.values, program.G.values, program.A_eq.values, zero])
        P = None
        if program.P is not None and symbolic.P is not None:
            given = jnp.concatenate([program.P.values, zero])
            P = (rows_at(given, symbolic.P.source[0]) + rows_at(given, symbolic.P.source[1])) / 2
        return SparseSystem(edge, rows_at(values, symbolic.A.source), P, layout, symbolic)

    def matrix_times(self, x: Array) -> Array:
        return _product(self.symbolic.times, self.rows, x)

    def matrix_adjoint(self, z: Array) -> Array:
        return _product(self.symbolic.adjoint, self.rows, z)

    def curvature(self, x: Array) -> Array:
        if self.P is None:
            return jnp.zeros_like(x)
        return self.P * x if self.symbolic.curvature is None else _product(self.symbolic.curvature, self.P, x)

    def diagonal(self) -> Array:
        assert self.P is not None
        return self.P[: self.layout.variables]

    def by_row(self, v: Array) -> Array:
        return rows_at(v, self.symbolic.A.row)

    def by_column(self, v: Array) -> Array:
        return rows_at(v, np.maximum(self.symbolic.A.column, 0))

    def by_pair(self, v: Array) -> Array:
        assert self.symbolic.P is not None
        return rows_at(v, self.symbolic.P.row) * rows_at(v, self.symbolic.P.column)

    def row_sums(self, entries: Array) -> Array:
        ones = jnp.ones_like(entries, shape=(self.layout.variables, *entries.shape[1:]))
        return _product(self.symbolic.times, entries, ones)

    def row_sizes(self) -> Array:
        """The largest entries dominate the sum of squares, and the sum of sizes no less than once."""
        sizes = self.row_sums(jnp.abs(self.rows))
        return self.row_sums(self.rows**2) / jnp.where(sizes > 0, sizes, 1)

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
        softness = jnp.ones_like(shift, shape=(self.symbolic.rows, *shift.shape[1:]))
        return replace(self, rows=jnp.zeros_like(self.rows))._factored(shift, softness, 0.0).exists

    def factor_matrix(self, shift: Array, softness: Array, inflation: Array | float) -> Factorisation:
        # A tiny pivot d adds a a' / d to its neighbours, and so eps / d of round-off. That is least for d = root eps.
        least = float(np.finfo(shift.dtype).eps) ** 0.5
        is_leaf = for_all_lanes(self.symbolic.elimination.is_leaf[len(shift) :], shift)
        curvature = 0 if self.P is None else self.diagonal()
        return self._factored(jnp.maximum(shift, least - curvature), jnp.maximum(softness, least * is_leaf), inflation)

    def _factored(self, shift: Array, softness: Array, inflation: Array | float) -> Factorisation:
        plan = self.symbolic.elimination
        diagonal = jnp.concatenate([shift if self.P is None else shift + self.diagonal(), -softness])
        values = _after_constants(diagonal * (1 + inflation), *([] if self.P is None else [self.P]), self.rows)
        U, L = _eliminated(plan.table, plan.pivot, plan.is_pivot, rows_at(values, plan.source), inflation)
        dense = None
        if len(plan.dense_nodes):
            variables = int(np.sum(plan.dense_nodes < len(shift)))
            factor = functools.partial(_dense_factor, plan.dense, variables)
            dense = _members_first(factor, shift)(_lanes_first(U), jnp.broadcast_to(inflation, shift.shape[1:]))
        return _SparseFactor(self.symbolic, L, rows_at(U, plan.node_pivot), dense)


def _after_constants(*parts: Array) -> Array:
    constants = for_all_lanes(np.array(CONSTANTS), parts[0])
    return _joined(jnp.broadcast_to(constants, (len(CONSTANTS), *parts[0].shape[1:])), *filter(len, parts))


@own_loop
def _joined(*parts: Array) -> Array:
    """Stored, as a gather from a join that XLA fuses into it tests every index against every part."""
    return jnp.concatenate(parts)


def _terms(first: Array, second: Array, operands: Array) -> list[Array]:
    """Of a step whose operands are (depth, 2, width)."""
    return [rows_at(first, operands[k, 0]) * rows_at(second, operands[k, 1]) for k in range(len(operands))]


def _window(v: Array, start: Array, width: int) -> Array:
    return lax.dynamic_slice_in_dim(v, start, width, allow_negative_indices=False)


def _written(flat: Array, start: Array, window: Array) -> Array:
    """The values are carried flat, as XLA copies a window of lanes one number at a time."""
    return lax.dynamic_update_slice_in_dim(
        flat, window.ravel(), start * window[0].size, 0, allow_negative_indices=False
    )


def _swept(table: Table, entries: Array, values: Array) -> Array:
    """Runs the table on the `values`, by slot."""
    _, depth, _, width = table.operands.shape

    @own_loop
    def updated(entries: Array, known: Array, start: Array, operands: Array) -> Array:
        return functools.reduce(
            jnp.subtract, _terms(entries, known, operands.reshape(depth, 2, width)), _window(known, start, width)
        )

    def step(flat: Array, row: tuple[Array, Array]) -> tuple[Array, None]:
        return _written(flat, row[0], updated(entries, flat.reshape(values.shape), *row)), None

    return lax.scan(step, values.ravel(), _rows_of(table))[0].reshape(values.shape)


def _rows_of(table: Table) -> tuple[Data, Data]:
    steps, depth, _, width = table.operands.shape
    return table.start, table.operands.reshape(steps, 2 * depth * width)


def _product(table: Table, entries: Array, v: Array) -> Array:
    zeros = jnp.zeros_like(v, shape=(len(table.owner) - len(CONSTANTS) - len(v), *v.shape[1:]))
    return -rows_at(_swept(table, _after_constants(entries), _after_constants(v, zeros)), table.slot[len(v) :])


def _eliminated(
    table: Table, pivot: np.ndarray, is_pivot: np.ndarray, K: Array, inflation: Array | float
) -> tuple[Array, Array]:
    """U and L, from the matrix's own entries by slot."""
    _, depth, _, width = table.operands.shape
    pivots = jnp.asarray(pivot, jnp.uint32)
    are_pivots = jnp.asarray(for_all_lanes(is_pivot, K))
    # A sum's round-off is in proportion to its partial sums, so a pivot grows by a share of each.
    growth = jnp.broadcast_to(jnp.asarray(inflation / 2, K.dtype), K.shape[1:])

    @own_loop
    def updated(U: Array, L: Array, are_pivots: Array, growth: Array, start: Array, operands: Array) -> Array:
        factor = 1 + _window(are_pivots, start, width) * growth
        terms = _terms(U, L, operands.reshape(depth, 2, width))
        return functools.reduce(lambda partial, term: partial * factor - term, terms, _window(U, start, width))

    @own_loop
    def divisors(flat_U: Array, pivots: Array, start: Array) -> Array:
        return rows_at(flat_U.reshape(K.shape), _window(pivots, start, width))

    def step(flat: tuple[Array, Array], row: tuple[Array, Array]) -> tuple[tuple[Array, Array], None]:
        start = row[0]
        window = updated(*(own.reshape(K.shape) for own in flat), are_pivots, growth, *row)
        U = _written(flat[0], start, window)
        quotient = window.ravel() / divisors(U, pivots, start).ravel()
        return (U, _written(flat[1], start, quotient.reshape(window.shape))), None

    # The first slots are final already. The loop writes all later ones of L.
    final = int(table.start.min()) if len(table.start) else len(K)
    L = K[:final].ravel() / own_loop(rows_at)(K, pivots[:final]).ravel()
    (U, L), _ = lax.scan(step, (K.ravel(), jnp.pad(L, (0, K.size - L.size))), _rows_of(table))
    return U.reshape(K.shape), L.reshape(K.shape)


def _lanes_first(v: Array) -> Array:
    return jnp.moveaxis(v, 0, -1)


def _members_first(fn: Callable, like: Array) -> Callable:
    """LAPACK takes one member after another."""
    return jax.vmap(fn) if like.ndim > 1 else fn


def _dense_factor(slots: np.ndarray, variables: int, U: Array, inflation: Array) -> BlockCholesky:
    H, B_transposed = (rows_at(U, part) for part in np.split(slots[:variables], [variables], axis=1))
    C = -rows_at(U, slots[variables:, variables:])
    block = inflated_cholesky(H, jnp.zeros(len(H), U.dtype), inflation) if variables else None
    return BlockCholesky.of(block, B_transposed, C, jnp.zeros(len(C), U.dtype), inflation)


class _SparseFactor(NamedTuple):
    symbolic: Symbolic
    L: Array  # by slot
    D: Array  # by node
    dense: BlockCholesky | None

    @property
    def exists(self) -> Array:
        plan = self.symbolic.elimination
        signs = np.where(np.arange(len(self.D)) < self.symbolic.variables, 1, -1)
        signs[plan.dense_nodes] = 1
        holds = ~any_entry(~(for_all_lanes(signs, self.D) * self.D > 0))
        return holds if self.dense is None else holds & _members_first(lambda own: own.exists, self.D)(self.dense)

    def solve(self, dual_rhs: Array, primal_rhs: Array) -> tuple[Array, Array]:
        plan = self.symbolic.elimination
        by_node = self._sweep(plan.forward, [dual_rhs, primal_rhs], np.arange(len(self.D))) / self.D
        parts = [by_node]
        place = np.arange(len(self.D))
        if self.dense is not None:
            variables = int(np.sum(plan.dense_nodes < len(dual_rhs)))
            solve = _members_first(lambda own, v: jnp.concatenate(own.solve(v[:variables], v[variables:])), self.D)
            parts.append(jnp.moveaxis(solve(self.dense, _lanes_first(rows_at(by_node, plan.dense_nodes))), -1, 0))
            place[plan.dense_nodes] = len(self.D) + np.arange(len(plan.dense_nodes))
        x, w = jnp.split(self._sweep(plan.backward, parts, place), [len(dual_rhs)])
        return x, w

    def _sweep(self, table: Table, parts: list[Array], place: np.ndarray) -> Array:
        """By node. Each starts from its `place` in the joined `parts`."""
        source = np.where(table.is_target, len(CONSTANTS) + place[table.owner], 0)
        return rows_at(_swept(table, self.L, rows_at(_after_constants(*parts), source)), table.slot)
