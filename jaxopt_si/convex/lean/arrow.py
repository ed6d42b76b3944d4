"""A member's matrices as the lean interior-point method holds them, and its Newton systems.

    P x + A'w + E'y = dual_rhs,      A x - w / weight = primal_rhs,      E x - y / eq_weight = eq_rhs

The normal matrix H = P + A' diag(weight) A is factored as L L'. With `Blocks`, it is an arrow, and so is L:

    H = [B  C ]      L = [L_B      ]      K = L_B^-1 C,      L_0 L_0' = D - K'K.
        [C' D ],         [K'   L_0 ],

Without them, every variable is a linking one. The equalities get a Schur complement.
"""

import functools
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxopt_si.cones import RowMap
from jaxopt_si.convex.structure.blocks import Blocks
from jaxopt_si.convex.structure.form import Layout, mapped_columns
from jaxopt_si.core.program import Program
from jaxopt_si.execution.kernels import own_loop
from jaxopt_si.execution.lanes import dot, fold, total
from jaxopt_si.execution.linalg import (
    Cholesky,
    cholesky,
    matvec,
    on_diagonal,
    outer_sum,
    transpose,
    transposed_copy,
    upper_gram,
    vecmat,
)


class ArrowData(NamedTuple):
    rows: Array  # (size of a block + linking, rows): each row's entries in its own block, then in the linking variables
    E: Array  # (n, equalities)
    P_blocks: Array | None  # (size, size, blocks)
    P_linking: Array | None


@functools.cache
def _gatherer(axis: int) -> Callable[[Array, Array], Array]:
    def gather(v: Array, index: Array) -> Array:
        return jnp.take(v, index, axis, mode="clip")

    return own_loop(gather)


def _gathered(v: Array, index: Array, axis: int = 0) -> Array:
    """An index past the end reads zero."""
    is_inside = jnp.expand_dims(
        index < v.shape[axis], [*range(axis), *range(axis + index.ndim, v.ndim + index.ndim - 1)]
    )
    return (
        jnp.where(is_inside, _gatherer(axis)(v, index), 0)
        if v.shape[axis]
        else jnp.zeros((*v.shape[:axis], *index.shape, *v.shape[axis + 1 :]), v.dtype)
    )


@functools.cache
def _sum_along(axis: int) -> Callable[..., Array]:
    """The sum of a product, in a loop of its own."""
    return own_loop(functools.partial(fold, axis=axis))


def bound_entries(layout: Layout, like_x: Array) -> Array:
    ones = jnp.ones_like(like_x)
    return jnp.concatenate([-ones[: layout.lower], ones[: layout.upper]])


def arrow_data(program: Program, blocks: Blocks | None) -> ArrowData:
    """For one member without lanes, whose P is symmetric."""
    layout = replace(Layout.of(program), lower=0, upper=0)
    A = layout.join(program.G, program.G, program.A_ub, program.G, program.A_eq[:0])
    P = program.P
    if blocks is None:
        return ArrowData(A.T, program.A_eq.T, None, P)
    own = A.at[jnp.arange(len(A)), blocks.variables[:, blocks.owner]].get(mode="fill", fill_value=0)
    rows = jnp.concatenate([own, A[:, blocks.linking].T])
    if P is None:
        return ArrowData(rows, program.A_eq.T, None, None)
    P_blocks = P.at[blocks.variables[:, None], blocks.variables].get(mode="fill", fill_value=0)
    return ArrowData(rows, program.A_eq.T, P_blocks, P[blocks.linking][:, blocks.linking])


@dataclass(frozen=True)
class Arrow:
    """Vectors of rows hold the bounds, the inequalities and the cones, but not the equalities."""

    data: ArrowData
    edge: Array  # the bounds' entries, n for each side
    blocks: Blocks | None

    @property
    def size(self) -> int:
        return 0 if self.blocks is None else len(self.blocks.variables)

    def _per_variable(self, on_bounds: Array) -> Array:
        n = len(self.data.E)
        return sum(
            (on_bounds[first : first + n] for first in range(0, len(on_bounds), n)),
            jnp.zeros((n, *on_bounds.shape[1:]), on_bounds.dtype),
        )

    def apart(self, x: Array) -> tuple[Array, Array]:
        """(size, blocks) and (linking,)."""
        assert self.blocks is not None
        return _gathered(x, self.blocks.variables), _gatherer(0)(x, self.blocks.linking)

    def joined(self, in_blocks: Array, linking: Array) -> Array:
        assert self.blocks is not None
        return _gatherer(0)(jnp.concatenate([_flat(in_blocks), linking]), self.blocks.place)

    def times(self, x: Array) -> Array:
        on_bounds = self.edge * jnp.concatenate([x[:0]] + [x] * (len(self.edge) // len(x)))
        rows = self.data.rows
        if self.blocks is None:
            return jnp.concatenate([on_bounds, vecmat(x, rows)])
        in_blocks, linking = self.apart(x)
        own = _sum_along(0)(rows[: self.size], _gatherer(1)(in_blocks, self.blocks.owner))
        return jnp.concatenate([on_bounds, own + vecmat(linking, rows[self.size :])])

    def adjoint(self, z: Array) -> Array:
        on_bounds, on_rows = jnp.split(z, [len(self.edge)])
        rows = self.data.rows
        if self.blocks is None:
            return self._per_variable(self.edge * on_bounds) + matvec(rows, on_rows)
        own = total(_gathered(rows[: self.size] * on_rows, self.blocks.rows, 1), 1)
        return self._per_variable(self.edge * on_bounds) + self.joined(own, matvec(rows[self.size :], on_rows))

    def curvature(self, x: Array) -> Array:
        """P x."""
        _, _, P_blocks, P_linking = self.data
        if P_linking is None:
            return jnp.zeros_like(x)
        if P_blocks is None:
            return matvec(P_linking, x)
        in_blocks, linking = self.apart(x)
        return self.joined(_sum_along(1)(P_blocks, in_blocks[None]), matvec(P_linking, linking))

    def scaled(self, row: Array) -> "Arrow":
        on_bounds, on_rows = jnp.split(row, [len(self.edge)])
        return Arrow(self.data._replace(rows=self.data.rows * on_rows), self.edge * on_bounds, self.blocks)

    def mapped(self, by: RowMap) -> "Arrow":
        edge, rows = mapped_columns(by, self.edge, self.data.rows)
        return Arrow(self.data._replace(rows=rows), edge, self.blocks)

    def squared_norms(self) -> Array:
        return jnp.concatenate([self.edge**2, dot(self.data.rows, self.data.rows)])

    def factored(self, shift: Array, eq_weight: Array) -> "NewtonSystem":
        """With unit weights, and `shift` added to the diagonal of H. The equalities' rows must have unit length."""
        rows, E, P_blocks, P_linking = self.data
        added = self._per_variable(self.edge**2) + shift
        linking_rows = rows[self.size :]
        H = upper_gram(linking_rows) + (0 if P_linking is None else P_linking)
        if self.blocks is None:
            # The equalities enter H too: that changes no solution, and makes it definite.
            H = H + outer_sum(E, E) if E.shape[1] else H
            factor = _Factor(self, None, None, _cholesky(H, added))
        else:
            in_blocks, linking = self.apart(added)
            by_block = _gathered(rows, self.blocks.rows, 1)  # (entries, rows, blocks)
            products = _sum_along(2)(by_block[: self.size, None], by_block[None])
            B = products[:, : self.size] + (0 if P_blocks is None else P_blocks)
            inverse = _inverse_factors(B, jnp.where(in_blocks > 0, in_blocks, 1))
            K = transpose(_flat(jnp.swapaxes(_each_block(inverse, products[:, self.size :]), 1, 2)))
            factor = _Factor(self, inverse, K, _cholesky(H - outer_sum(K, K), linking) if len(H) else None)
        if not E.shape[1]:
            return NewtonSystem(self, factor, E, None)
        coupling = factor.forward(E)
        by_row = transposed_copy(coupling)
        return NewtonSystem(
            self, factor, coupling, _cholesky(outer_sum(by_row, by_row), jnp.broadcast_to(1 / eq_weight, E.shape[1:]))
        )


def _flat(v: Array) -> Array:
    return v.reshape(v.shape[0] * v.shape[1], *v.shape[2:])


def _cholesky(H: Array, shift: Array) -> Cholesky:
    """The diagonal also grows by its own round-off, so that no pivot turns negative."""
    return cholesky(jnp.where(on_diagonal(H), H * (1 + 8 * jnp.finfo(H.dtype).eps) + shift[None], H))


def _inverse_factors(B: Array, shift: Array) -> Array:
    """L^-1 for each block, with the blocks as further lanes."""
    return _cholesky(B.reshape(*B.shape[:2], -1), shift.reshape(len(B), -1)).factor.reshape(B.shape)


def _each_block(M: Array, columns: Array) -> Array:
    """(size, size, blocks) times (size, count, blocks)."""
    return _sum_along(1)(M[:, :, None], columns[None])


class _Factor(NamedTuple):
    arrow: Arrow
    inverse: Array | None  # L_B^-1
    K: Array | None  # transposed
    linking: Cholesky | None

    def forward(self, rhs: Array) -> Array:
        """L^-1 rhs, for a vector or a matrix."""
        if self.inverse is None or self.K is None:
            assert self.linking is not None
            return self.linking.forward(rhs)
        in_blocks, linking = self.arrow.apart(rhs)
        is_matrix = rhs.ndim == self.K.ndim
        own = _flat(_sum_along(1)(self.inverse[:, :, :, None] if is_matrix else self.inverse, in_blocks[None]))
        if self.linking is None:
            return own
        carried = outer_sum(self.K, transpose(own)) if is_matrix else matvec(self.K, own)
        return jnp.concatenate([own, self.linking.forward(linking - carried)])

    def backward(self, rhs: Array) -> Array:
        """L'^-1 rhs, for a vector."""
        if self.inverse is None or self.K is None:
            assert self.linking is not None
            return self.linking.backward(rhs)
        own, linking = jnp.split(rhs, [self.K.shape[1]])
        if self.linking is not None:
            linking = self.linking.backward(linking)
            own = own - vecmat(linking, self.K)
        return self.arrow.joined(_sum_along(0)(self.inverse, own.reshape(self.inverse.shape[1:])[:, None]), linking)


class NewtonSystem(NamedTuple):
    arrow: Arrow
    factor: _Factor
    coupling: Array  # L^-1 E'
    schur: Cholesky | None

    def solve(self, dual_rhs: Array, primal_rhs: Array, eq_rhs: Array) -> tuple[Array, Array, Array]:
        """(x, w, y)."""
        rhs = dual_rhs + self.arrow.adjoint(primal_rhs)
        if self.schur is None:
            x = self.factor.backward(self.factor.forward(rhs))
            return x, self.arrow.times(x) - primal_rhs, eq_rhs
        half = self.factor.forward(rhs + matvec(self.arrow.data.E, eq_rhs) if self.arrow.blocks is None else rhs)
        y = self.schur.solve(vecmat(half, self.coupling) - eq_rhs)
        x = self.factor.backward(half - matvec(self.coupling, y))
        return x, self.arrow.times(x) - primal_rhs, y
