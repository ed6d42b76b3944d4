"""Factors a system with shifts on its diagonal, and takes them out again by iterative refinement."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxopt_si.execution.lanes import choose, dot, inf_norm
from jaxopt_si.kkt.system import Factorisation, Regularisation, System

_SLOWEST_REFINEMENT = 0.95  # a pass that shrinks the residual less than this is dropped, and is the last
_LONGEST_STRETCH = 1e4

Solve = Callable[[Array, Array], tuple[Array, Array]]
"""From (dual_rhs, primal_rhs) to (x, w)."""


class Shifts(NamedTuple):
    primal: Array | float
    dual: Array | float  # in units of each row's squared norm


def regularised(
    system: System, dual_diagonal: Array, shifts: Shifts, relative_shift: Array | float = 1
) -> tuple[Factorisation, Array]:
    """The factorisation, and the rows' squared norms, with one for an empty row."""
    norms = system.squared_norms()
    norms = jnp.where(norms > 0, norms, 1)
    return system.factor(
        Regularisation.convex(shifts.primal, dual_diagonal + shifts.dual * norms, relative_shift)
    ), norms


class _Move(NamedTuple):
    v: Array  # (x, w)
    image: Array  # the KKT matrix times v, in units of the allowance


class _Refinement(NamedTuple):
    passes: Array
    is_open: Array
    v: Array
    residual: Array  # in units of the allowance
    last: _Move


def refining(system: System, dual_diagonal: Array, rough: Solve, allowance: tuple[Array, Array], passes: int) -> Solve:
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
            image = jnp.concatenate([system.curvature(dx) + system.adjoint(dw), system.times(dx) - dual_diagonal * dw])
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
