"""The interface to a problem's matrices. Steps, polishing, certificates and derivatives all solve

    P x + A'w             = dual_rhs
    A x - dual_diagonal w = primal_rhs

A row's entry of the dual diagonal is zero if it must hold exactly. With a small shift on both diagonals and a
semidefinite P, the matrix is quasi-definite, and can be factored without pivoting (Vanderbei, 1995). `refinement` takes
the shifts out again.

A storage implements the abstract methods of `System`: products, maps of its rows, and one factorisation.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field, replace
from typing import NamedTuple, Protocol, Self

import jax
import jax.numpy as jnp
from jax import Array

from jaxopt_si.cones.product import RowMap
from jaxopt_si.execution.kernels import own_loop
from jaxopt_si.kkt.inertia import Inertia
from jaxopt_si.kkt.layout import Layout

LEAST_RELATIVE_SHIFT = 8
"""In units of eps: a pivot grows by so much of its terms, so that round-off cannot turn its sign."""

_on_each_column = own_loop(lambda block, columns: jax.vmap(block.apply)(columns))


class Regularisation(NamedTuple):
    """All that a factorisation adds to the matrix. What is factored is [P + diag(primal), A'; A, -diag(dual)]."""

    primal: Array | float
    dual: Array  # positive, for every row; it includes the dual diagonal
    relative_shift: Array | float = 0.0  # the fraction of itself by which each diagonal entry grows
    least_pivot: float = 0.0  # a storage that has fixed its order of elimination raises its first pivots to this
    may_be_indefinite: bool = False  # whether P may be, which takes a slower factorisation and tells the inertia

    @staticmethod
    def convex(primal: Array | float, dual: Array, relative_shift: Array | float = 1) -> "Regularisation":
        """With what keeps round-off from turning a pivot's sign. `relative_shift` multiplies `LEAST_RELATIVE_SHIFT`.

        A tiny pivot d adds a a' / d to its neighbours, and so eps / d of round-off. That is least for d = root eps.
        """
        eps = float(jnp.finfo(dual.dtype).eps)
        return Regularisation(primal, dual, relative_shift * LEAST_RELATIVE_SHIFT * eps, eps**0.5)


class Factorisation(Protocol):
    @property
    def inertia(self) -> Inertia:
        """Unless P `may_be_indefinite`, any other than (variables, rows) only tells that the factorisation failed."""

    @property
    def exists(self) -> Array:
        """Whether it can solve."""

    def solve(self, dual_rhs: Array, primal_rhs: Array) -> tuple[Array, Array]:
        """(x, w), of the shapes (variables,) and (rows,)."""


@dataclass(frozen=True)
class System(ABC):
    """P, and A in standard order. The first rows of A are bounds, with one entry each; the others are its matrix."""

    edge: Array  # the bounds' entries, n for each side
    rows: Array  # the matrix's entries, as the subclass stores them
    P: Array | None  # likewise; symmetric
    layout: Layout = field(metadata={"static": True})

    @abstractmethod
    def matrix_times(self, x: Array) -> Array: ...

    @abstractmethod
    def matrix_adjoint(self, z: Array) -> Array: ...

    @abstractmethod
    def curvature(self, x: Array) -> Array:
        """P x."""

    @abstractmethod
    def diagonal(self) -> Array:
        """Of P, which must be present."""

    @abstractmethod
    def scaled_entries(self, row: Array | None, column: Array | None) -> Self:
        """With diag(row) times the matrix times diag(column), and diag(column) P diag(column)."""

    @abstractmethod
    def cone_blocks(self) -> list[Array]:
        """For each group of cones, its entries as (columns, rows). Within a cone, the columns line up."""

    @abstractmethod
    def with_blocks(self, linear: Array, cone_blocks: list[Array]) -> Self:
        """With each inequality of the matrix times its entry of `linear`, and with other `cone_blocks`."""

    @abstractmethod
    def factor_matrix(self, regularisation: Regularisation) -> Factorisation:
        """Without the bounds."""

    def by_row(self, v: Array) -> Array:
        """For each of the matrix's entries, its row's value."""
        return replace(self, rows=jnp.ones_like(self.rows), P=None).scaled_entries(v, None).rows

    def by_column(self, v: Array) -> Array:
        """For each of the matrix's entries, its column's value."""
        return replace(self, rows=jnp.ones_like(self.rows), P=None).scaled_entries(None, v).rows

    def row_sums(self, entries: Array) -> Array:
        """For values in the places of the matrix's entries."""
        ones = jnp.ones_like(entries, shape=(self.layout.variables, *self.edge.shape[1:]))
        return replace(self, rows=entries).matrix_times(ones)

    def row_sizes(self) -> Array:
        """About the largest entry in each row: it dominates the sum of squares, and the sum of sizes no less."""
        sizes = self.row_sums(jnp.abs(self.rows))
        return self.row_sums(self.rows**2) / jnp.where(sizes > 0, sizes, 1)

    def is_definite(self, shift: Array) -> Array:
        """Whether P + diag(shift) is."""
        dual = jnp.ones_like(shift, shape=(self.layout.cone.rows - self.layout.bounds, *shift.shape[1:]))
        return replace(self, rows=jnp.zeros_like(self.rows)).factor_matrix(Regularisation(shift, dual)).exists

    def per_bound(self, v: Array) -> Array:
        """Each variable's value, repeated for each of its bounds."""
        return jnp.concatenate([v] * (len(self.edge) // len(v))) if len(self.edge) else v[:0]

    def per_variable(self, v: Array) -> Array:
        """The sum over each variable's bounds."""
        n = self.layout.variables
        sides = [v[first : first + n] for first in range(0, len(self.edge), n)]
        return sum(sides[1:], sides[0]) if sides else jnp.zeros_like(v, shape=(n, *v.shape[1:]))

    def times(self, x: Array) -> Array:
        """A x."""
        return jnp.concatenate([self.edge * self.per_bound(x), self.matrix_times(x)])

    def adjoint(self, z: Array) -> Array:
        """A'z."""
        bounds = len(self.edge)
        on_matrix = self.matrix_adjoint(z[bounds:])
        return on_matrix + self.per_variable(self.edge * z[:bounds]) if bounds else on_matrix

    def magnitudes(self) -> Self:
        return jax.tree.map(jnp.abs, self)

    def squared_norms(self) -> Array:
        """Of A's rows."""
        return jnp.concatenate([self.edge**2, self.row_sums(self.rows**2)])

    def scaled(self, row: Array | None = None, column: Array | None = None, cost: Array | None = None) -> Self:
        """diag(row) A diag(column), and cost diag(column) P diag(column)."""
        edge = self.edge if column is None else self.edge * self.per_bound(column)
        edge = edge if row is None else edge * row[: len(edge)]
        scaled = self.scaled_entries(None if row is None else row[len(edge) :], column)
        return replace(scaled, edge=edge, P=scaled.P if scaled.P is None or cost is None else cost * scaled.P)

    def mapped(self, by: RowMap) -> Self:
        """With `by` A. The map is diagonal on the orthant, and leaves the equalities alone."""
        bounds = len(self.edge)
        linear = by.blocks[0].apply(jnp.ones((), self.rows.dtype))
        blocks = list(map(_on_each_column, by.blocks[1:], self.cone_blocks()))
        return replace(self.with_blocks(linear[bounds:], blocks), edge=self.edge * linear[:bounds])

    def factor(self, regularisation: Regularisation) -> Factorisation:
        bounds = len(self.edge)
        on_bounds, on_matrix = jnp.split(regularisation.dual, [bounds])
        weight = 1 / on_bounds
        primal = self.per_variable(self.edge**2 * weight) + regularisation.primal
        inner = self.factor_matrix(regularisation._replace(primal=primal, dual=on_matrix))
        return _WithBounds(self, weight, inner) if bounds else inner


class _WithBounds(NamedTuple):
    """A bound's multiplier, weight (edge x - rhs), is eliminated by hand."""

    system: System
    weight: Array
    inner: Factorisation

    @property
    def inertia(self) -> Inertia:
        return self.inner.inertia.plus(0, len(self.weight))

    @property
    def exists(self) -> Array:
        return self.inner.exists

    def solve(self, dual_rhs: Array, primal_rhs: Array) -> tuple[Array, Array]:
        system = self.system
        on_bounds, on_matrix = jnp.split(primal_rhs, [len(self.weight)])
        x, w = self.inner.solve(dual_rhs + system.per_variable(system.edge * self.weight * on_bounds), on_matrix)
        return x, jnp.concatenate([self.weight * (system.edge * system.per_bound(x) - on_bounds), w])
