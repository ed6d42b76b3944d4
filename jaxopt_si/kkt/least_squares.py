"""Solves a symmetric system K v = rhs that may be singular, by refinement with a regularised factorisation.

Where K is singular, the residual stalls at the part of the right-hand side that K cannot reach, and each step is a
huge null vector. That part is then dropped, and refinement starts again. The answer is that of a symmetric generalised
inverse, so forward and reverse derivatives agree even where the solution is not unique.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxopt_si.execution.lanes import choose, dot, inf_norm
from jaxopt_si.execution.target import current_target

_MOST_PASSES = 30  # two or three are usual, and a singular system takes about ten


class _Refinement(NamedTuple):
    passes: Array
    target: Array
    v: Array
    residual: Array
    error: Array  # relative


class Refined(NamedTuple):
    v: Array  # NaN unless its residual is within the root of round-off
    has_converged: Array


def least_squares(
    multiply: Callable[[Array], tuple[Array, Array]],
    roughly_solve: Callable[[Array], Array],
    rhs: Array,
    backward_error: Array | float,
    null: Array | float,
    diagonal: Array | None = None,
) -> Refined:
    """K should be scaled so that its largest entries are near one.

    For v = (x, w), `multiply` gives K (x, 0) and K (0, w). Both vanish for a null vector of a KKT matrix, while they
    cancel for rows that are only nearly dependent. A vector that K shrinks to the fraction `null` is taken for one,
    unless it has curvature that does not cancel. That takes P's `diagonal`, if there is one.
    Refinement stops once the residual is within that `backward_error` of rhs.
    """
    size = inf_norm(rhs) + jnp.finfo(rhs.dtype).tiny

    def is_open(state: _Refinement) -> Array:
        return state.error > backward_error

    def refine(old: _Refinement) -> _Refinement:
        step = roughly_solve(old.residual)
        by_x, by_w = multiply(step)
        residual = old.residual - by_x - by_w
        v = old.v + step
        error = inf_norm(residual) / size
        is_null = (inf_norm(jnp.abs(by_x) + jnp.abs(by_w)) <= null * inf_norm(step)) & (error > backward_error)
        if diagonal is not None:
            x = step[: len(diagonal)]
            is_null &= dot(x, by_x[: len(x)]) <= null * dot(diagonal * x, x) + (null * inf_norm(step)) ** 2
        reachable = old.target - residual
        new = choose(is_null, (reachable, 0 * v, reachable, jnp.ones_like(error)), (old.target, v, residual, error))
        return _Refinement(old.passes + 1, *choose(is_open(old), new, tuple(old[1:])))

    def several_passes(state: _Refinement) -> _Refinement:
        burst = current_target().steps_between_tests
        return refine(state) if burst == 1 else lax.fori_loop(0, burst, lambda _, state: refine(state), state)

    start = _Refinement(jnp.int32(0), rhs, jnp.zeros_like(rhs), rhs, jnp.ones_like(size))
    end = lax.while_loop(lambda state: (state.passes < _MOST_PASSES) & jnp.any(is_open(state)), several_passes, start)
    return Refined(jnp.where(end.error <= jnp.finfo(rhs.dtype).eps ** 0.5, end.v, jnp.nan), end.error <= backward_error)
