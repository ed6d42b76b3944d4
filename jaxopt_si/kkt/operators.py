"""A program's matrices as operators in standard order, without copying them into one.

A matrix that members share stays shared, and the products can be differentiated in its entries.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxopt_si.core.program import Program
from jaxopt_si.core.sparse import Sparse
from jaxopt_si.execution.lanes import rows_at
from jaxopt_si.execution.linalg import Matrix
from jaxopt_si.kkt.layout import Layout


class _SparseMatrix(NamedTuple):
    """As `Matrix`, for one member."""

    entries: Sparse

    def times(self, v: Array) -> Array:
        M = self.entries
        return jax.ops.segment_sum(
            M.values * rows_at(v, M.columns), M.rows, M.sparsity.shape[0], mode="promise_in_bounds"
        )

    def adjoint(self, v: Array) -> Array:
        M = self.entries
        return jax.ops.segment_sum(
            M.values * rows_at(v, M.rows), M.columns, M.sparsity.shape[1], mode="promise_in_bounds"
        )

    def map(self, fn: Callable[[Array], Array]) -> "_SparseMatrix":
        return _SparseMatrix(jax.tree.map(fn, self.entries))


_AnyMatrix = Matrix | _SparseMatrix


def as_operator(M: Array | Sparse) -> _AnyMatrix:
    return _SparseMatrix(M) if isinstance(M, Sparse) else Matrix(M)


def without_columns(M: Array | Sparse, is_dropped: Array) -> Array | Sparse:
    """One member's matrix, with zeros in those columns."""
    in_column = rows_at(is_dropped, M.columns) if isinstance(M, Sparse) else is_dropped[None]
    return jax.tree.map(lambda entries: jnp.where(in_column, 0, entries), M)


class Unstacked(NamedTuple):
    """Offers the products of a `System`."""

    layout: Layout
    P: _AnyMatrix | None
    matrices: tuple[_AnyMatrix, ...]  # A_ub, G and A_eq
    is_symmetric: bool
    lower_entry: int = -1  # the coefficient of x in a lower bound's row

    @staticmethod
    def of_member(program: Program) -> "Unstacked":
        matrices = tuple(map(as_operator, (program.A_ub, program.G, program.A_eq)))
        return Unstacked(Layout.of(program), None if program.P is None else as_operator(program.P), matrices, False)

    @staticmethod
    def of_chunk(program: Program) -> "Unstacked":
        """For dense matrices with a first axis of members, a symmetric P, and vectors in lanes."""
        P = None if program.P is None else Matrix.of_chunk(program.P)
        matrices = tuple(map(Matrix.of_chunk, (program.A_ub, program.G, program.A_eq)))
        return Unstacked(Layout.of(program, -1), P, matrices, True)

    def times(self, x: Array) -> Array:
        layout = self.layout
        counts = (layout.inequalities, len(layout.cones), layout.equalities)
        products = (M.times(x) if count else x[:0] for M, count in zip(self.matrices, counts, strict=True))
        return layout.join(self.lower_entry * x, x, *products)

    def adjoint(self, z: Array) -> Array:
        lower, upper, *on_rows = self.layout.split(z)
        terms = [entry * part for entry, part in ((self.lower_entry, lower), (1, upper)) if len(part)]
        terms += [M.adjoint(part) for M, part in zip(self.matrices, on_rows, strict=True) if len(part)]
        return sum(terms[1:], terms[0]) if terms else jnp.zeros_like(z, shape=(self.layout.variables, *z.shape[1:]))

    def curvature(self, x: Array) -> Array:
        if self.P is None:
            return jnp.zeros_like(x)
        return self.P.times(x) if self.is_symmetric else (self.P.times(x) + self.P.adjoint(x)) / 2

    def magnitudes(self) -> "Unstacked":
        P = None if self.P is None else self.P.map(jnp.abs)
        return self._replace(P=P, matrices=tuple(M.map(jnp.abs) for M in self.matrices), lower_entry=1)
