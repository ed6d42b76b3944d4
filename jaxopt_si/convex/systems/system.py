"""The interface to a problem's matrices. Steps, polishing, certificates and derivatives all solve

    P x + A'w            = dual_rhs
    A x - softness * w   = primal_rhs

A row's softness is zero if it must hold exactly. With a small shift on both diagonals the matrix is quasi-definite, and
can be factored without pivoting (Vanderbei, 1995). Refinement then takes the shifts out again.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import NamedTuple, Protocol, Self

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxopt_si.cones import RowMap
from jaxopt_si.convex.analysis.layout import Layout
from jaxopt_si.execution.kernels import own_loop
from jaxopt_si.execution.lanes import choose, dot, inf_norm

LEAST_INFLATION = 8
"""In units of eps: a pivot grows by so much of its terms, so that round-off cannot turn its sign."""

_SLOWEST_REFINEMENT = 0.95  # a pass that shrinks the residual less than this is dropped, and is the last
_LONGEST_STRETCH = 1e4
_on_each_column = own_loop(lambda block, columns: jax.vmap(block.apply)(columns))


class Factorisation(Protocol):
    @property
    def exists(self) -> Array:
        """Whether every pivot had its proper sign."""

    def solve(self, dual_rhs: Array, primal_rhs: Array) -> tuple[Array, Array]:
        """(x, w)."""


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
    def by_row(self, v: Array) -> Array:
        """For each of the matrix's entries, its row's value."""

    @abstractmethod
    def by_column(self, v: Array) -> Array:
        """For each of the matrix's entries, its column's value."""

    @abstractmethod
    def by_pair(self, v: Array) -> Array:
        """For each entry of P, v_i v_j."""

    @abstractmethod
    def row_sums(self, entries: Array) -> Array:
        """For values in the places of the matrix's entries."""

    @abstractmethod
    def row_sizes(self) -> Array:
        """About the largest entry in each of the matrix's rows."""

    @abstractmethod
    def cone_blocks(self) -> list[Array]:
        """For each group of cones, its entries as (columns, rows). Within a cone, the columns line up."""

    @abstractmethod
    def with_blocks(self, linear: Array, cone_blocks: list[Array]) -> Self:
        """With each inequality of the matrix times its entry of `linear`, and with other `cone_blocks`."""

    @abstractmethod
    def factor_matrix(self, shift: Array, softness: Array, inflation: Array | float) -> Factorisation:
        """Without the bounds."""

    @abstractmethod
    def is_definite(self, shift: Array) -> Array:
        """Whether P + diag(shift) is."""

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
        edge, rows, P = self.edge, self.rows, self.P
        if column is not None:
            edge = edge * self.per_bound(column)
            rows = rows * self.by_column(column)
            P = None if P is None else P * self.by_pair(column)
        if row is not None:
            rows = rows * self.by_row(row[len(edge) :])
            edge = edge * row[: len(edge)]
        return replace(self, edge=edge, rows=rows, P=P if P is None or cost is None else cost * P)

    def mapped(self, by: RowMap) -> Self:
        """With `by` A. The map is diagonal on the orthant, and leaves the equalities alone."""
        bounds = len(self.edge)
        linear = by.blocks[0].apply(jnp.ones((), self.rows.dtype))
        blocks = list(map(_on_each_column, by.blocks[1:], self.cone_blocks()))
        return replace(self.with_blocks(linear[bounds:], blocks), edge=self.edge * linear[:bounds])

    def factor(self, softness: Array, shift: Array | float, inflation: Array | float = 1) -> Factorisation:
        """With `shift` on P's diagonal, and every softness positive. `inflation` multiplies `LEAST_INFLATION`."""
        bounds = len(self.edge)
        weight = 1 / softness[:bounds]
        share = inflation * LEAST_INFLATION * jnp.finfo(softness.dtype).eps
        inner = self.factor_matrix(self.per_variable(self.edge**2 * weight) + shift, softness[bounds:], share)
        return _WithBounds(self, weight, inner) if bounds else inner


class _WithBounds(NamedTuple):
    """A bound's multiplier, weight (edge x - rhs), is eliminated by hand."""

    system: System
    weight: Array
    inner: Factorisation

    @property
    def exists(self) -> Array:
        return self.inner.exists

    def solve(self, dual_rhs: Array, primal_rhs: Array) -> tuple[Array, Array]:
        system = self.system
        on_bounds, on_matrix = jnp.split(primal_rhs, [len(self.weight)])
        x, w = self.inner.solve(dual_rhs + system.per_variable(system.edge * self.weight * on_bounds), on_matrix)
        return x, jnp.concatenate([self.weight * (system.edge * system.per_bound(x) - on_bounds), w])


Solve = Callable[[Array, Array], tuple[Array, Array]]
"""From (dual_rhs, primal_rhs) to (x, w)."""


class Shifts(NamedTuple):
    primal: Array | float
    dual: Array | float  # in units of each row's squared norm


def regularised(
    system: System, softness: Array, shifts: Shifts, inflation: Array | float = 1
) -> tuple[Factorisation, Array]:
    """The factorisation, and the rows' squared norms, with one for an empty row."""
    norms = system.squared_norms()
    norms = jnp.where(norms > 0, norms, 1)
    return system.factor(softness + shifts.dual * norms, shifts.primal, inflation), norms


class _Move(NamedTuple):
    v: Array  # (x, w)
    image: Array  # the KKT matrix times v, in units of the allowance


class _Refinement(NamedTuple):
    passes: Array
    is_open: Array
    v: Array
    residual: Array  # in units of the allowance
    last: _Move


def refining(system: System, softness: Array, rough: Solve, allowance: tuple[Array, Array], passes: int) -> Solve:
    """Refines until each residual is within its `allowance` (dual, primal), or they stop shrinking.

    Where regularisation swamps the curvature, plain refinement crawls. So each correction after the first is made
    orthogonal to the last, and is stretched to leave the least residual: Orthomin(1) of Vinsome (1976).
    """

    def solve(dual_rhs: Array, primal_rhs: Array) -> tuple[Array, Array]:
        n = len(dual_rhs)
        unit = jnp.concatenate(
            [jnp.broadcast_to(own, rhs.shape) for own, rhs in zip(allowance, (dual_rhs, primal_rhs), strict=True)]
        )

        def refine(old: _Refinement) -> _Refinement:
            dx, dw = rough(*jnp.split(old.residual * unit, [n]))
            image = jnp.concatenate([system.curvature(dx) + system.adjoint(dw), system.times(dx) - softness * dw])
            move = _Move(jnp.concatenate([dx, dw]), image / unit)
            overlap = jnp.where(old.passes > 1, _projection(move.image, old.last.image), 0)
            move = _Move(move.v - overlap * old.last.v, move.image - overlap * old.last.image)
            length = jnp.where(old.passes > 0, _projection(old.residual, move.image), 1)
            residual = old.residual - length * move.image

            shrinks = dot(residual, residual) < _SLOWEST_REFINEMENT**2 * dot(old.residual, old.residual)
            is_taken = old.is_open & (shrinks | (old.passes == 0))
            v, residual = choose(is_taken, (old.v + length * move.v, residual), (old.v, old.residual))
            return _Refinement(old.passes + 1, is_taken & (inf_norm(residual) > 1), v, residual, move)

        residual = jnp.concatenate([dual_rhs, primal_rhs]) / unit
        zero = jnp.zeros_like(residual)
        start = _Refinement(jnp.int32(0), jnp.ones_like(zero[0], bool), zero, residual, _Move(zero, zero))
        found = lax.while_loop(lambda state: (state.passes < passes) & jnp.any(state.is_open), refine, start)
        return found.v[:n], found.v[n:]

    return solve


def _projection(v: Array, onto: Array) -> Array:
    """The multiple of `onto` that is nearest to v. A singular system must not send it off along a null vector."""
    return jnp.clip(dot(v, onto) / (dot(onto, onto) + jnp.finfo(v.dtype).tiny), -_LONGEST_STRETCH, _LONGEST_STRETCH)
