"""The nearest point to the origin with low <= Mu <= high, for a whole chunk that shares M, by matrix products alone.

This is over-relaxed ADMM with the penalty rho, as Douglas and Rachford's iteration on w = v + y / rho:

    z = prox(w),      v = K (2z - w),      w -> w + alpha (v - z),      K = rho M (I + rho M'M)^-1 M'.

The members lie along the first axis.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxopt_si.convex.methods.active_set.gram_pivots import Ranges
from jaxopt_si.convex.tolerances import tolerances
from jaxopt_si.execution.linalg import add_diagonal, cholesky

_OVER_RELAXATION = 1.7
_PENALTY = 1.5  # over the geometric mean of the Gram matrix's eigenvalues
_LEAST_EIGENVALUE = 0.02
_BURST = 8  # steps between tests
_NEWTON_ROUNDS = 5


class Splitting(NamedTuple):
    rho: Array
    factors: tuple[Array, ...]  # their product is K


def splitting_of(M: Array) -> Splitting:
    rows, d = M.shape
    gram = M.T @ M
    smaller = gram if d <= rows else M @ M.T
    pivots = jnp.diagonal(cholesky(add_diagonal(smaller, jnp.full(len(smaller), _LEAST_EIGENVALUE, M.dtype))).factor)
    rho = _PENALTY * jnp.exp(-2 * jnp.log(pivots).mean())
    F = cholesky(add_diagonal(gram, jnp.full(d, 1 / rho))).forward(M.T)
    return Splitting(rho, (F.T @ F,) if rows <= 2 * d else (F.T, F))


def _excess(rho: Array, ranges: Ranges, w: Array) -> Array:
    """w - prox(w), which is y / rho."""
    excess = w - jnp.clip(w, ranges.low, ranges.high)
    if ranges.price_low is None or ranges.price_high is None:
        return excess
    return jnp.clip(excess, -ranges.price_low / rho, ranges.price_high / rho)


def iterated(splitting: Splitting, ranges: Ranges, accuracy: Array, max_steps: Array) -> tuple[Array, Array, Array]:
    """The multipliers, whether each member's last move was within its `accuracy`, and the steps taken."""
    rho, factors = splitting

    def move(w: Array) -> Array:
        excess = _excess(rho, ranges, w)
        v = w - 2 * excess
        for factor in factors:
            v = v @ factor
        return v - w + excess

    def burst(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        w, _, steps = state
        end = lax.fori_loop(0, _BURST, lambda _, w: w + _OVER_RELAXATION * move(w), w)
        return end, jnp.abs(end - w).max(axis=1) > accuracy, steps + _BURST

    def goes_on(state: tuple[Array, Array, Array]) -> Array:
        _, is_moving, steps = state
        return jnp.any(is_moving) & (steps + _BURST <= max_steps)

    w = jnp.zeros(jnp.broadcast_shapes(*(leaf.shape for leaf in ranges[:4] if leaf is not None)), rho.dtype)
    w, is_moving, steps = lax.while_loop(goes_on, burst, (w, jnp.ones(len(w), bool), jnp.int32(0)))
    return rho * _excess(rho, ranges, w), ~is_moving, steps


def finished(M: Array, G: Array, rho: Array, ranges: Ranges, y: Array) -> Array:
    """For one member, Newton's method on the same equations: each round solves exactly on the rows that seem active."""
    slots = min(M.shape)
    shift = tolerances(y).least_curvature * 100

    def one_round(_: Array, y: Array) -> Array:
        w = y / rho - (y @ M) @ M.T
        excess = _excess(rho, ranges, w)
        limit = jnp.clip(w, ranges.low, ranges.high)
        is_active = ((excess != 0) & (excess == w - limit)) | (ranges.low == ranges.high)
        weight, rows = lax.top_k(jnp.where(is_active, 1 + jnp.abs(excess), 0).astype(jnp.float32), slots)
        is_held = weight > 0
        y = jnp.where(is_active, y, rho * excess)
        block = jnp.where(is_held & is_held[:, None], G[rows[:, None], rows], 0)
        factor = cholesky(add_diagonal(block, jnp.where(is_held, shift, 1).astype(y.dtype)))
        return y.at[rows].add(factor.solve(jnp.where(is_held, (-(y @ M) @ M.T - limit)[rows], 0)))

    return lax.fori_loop(0, _NEWTON_ROUNDS, one_round, y)
