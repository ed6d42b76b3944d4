"""Follows the slack downhill from points of a scan, to its local minima."""

import itertools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxopt_si.execution.linalg import add_diagonal, cholesky
from jaxopt_si.semi_infinite.constraints import Constraints, into_cube

_MOST_MOVES = 100
_LONGEST_MOVE = 4  # in stencil widths
_MODEL_ERROR = 0.01  # of the stencil's relief
_GROUP = 8


class Minima(NamedTuple):
    u: Array  # (count, dimension)
    label: Array
    reach: Array  # how far from u the minimum may be


class _Searches(NamedTuple):
    """The last axis has one search for each minimum."""

    u: Array  # (dimension, count)
    value: Array
    width: Array  # of the stencil; zero once it has settled


def refine(constraints: Constraints, x: Array, minima: Minima, precision: Array) -> tuple[Array, Array]:
    """Positions and slacks of the local minima, each to within its `precision` of its value.

    A pattern search (Hooke and Jeeves, 1961), which kinks and infinite slopes do not trouble, hastened by the minimum
    of a quadratic through its stencil.
    """
    count = len(minima.label)
    group = min(count, _GROUP)
    most_passes = _MOST_MOVES * -(-count // group)

    # A few minima, such as kinks, take many moves. So each pass takes only a group of the unsettled ones.
    def one_pass(state: tuple[Array, _Searches]) -> tuple[Array, _Searches]:
        passes, searches = state
        _, chosen = lax.top_k((searches.width / minima.reach.max()).astype(jnp.float32), group)
        own = jax.tree.map(lambda leaf: leaf[..., chosen], (searches, minima.label, minima.reach, precision))
        moved = _move(constraints, x, *own)
        return passes + 1, jax.tree.map(lambda whole, part: whole.at[..., chosen].set(part), searches, moved)

    def goes_on(state: tuple[Array, _Searches]) -> Array:
        passes, searches = state
        return (passes < most_passes) & jnp.any(searches.width > 0)

    start = _Searches(minima.u.T, _slacks(constraints, x, minima.u.T, minima.label), minima.reach)
    _, found = lax.while_loop(goes_on, one_pass, (jnp.int32(0), start))
    return into_cube(found.u).T, jnp.where(jnp.isnan(found.value), start.value, found.value)


def _slacks(constraints: Constraints, x: Array, u: Array, label: Array) -> Array:
    """NaN counts as the worst violation."""
    values = jax.vmap(constraints.slack, (None, 1, 0))(x, u, label)
    return jnp.where(jnp.isnan(values), -jnp.inf, values)


def _stencil(d: int) -> np.ndarray:
    """Steps along each axis and each pair of axes, and then their opposites."""
    axes = np.eye(d)
    half = np.array([*axes, *(axes[i] + axes[j] for i, j in itertools.combinations(range(d), 2))])
    return np.concatenate([half, -half])


def _move(
    constraints: Constraints, x: Array, searches: _Searches, label: Array, reach: Array, precision: Array
) -> _Searches:
    u, value, width = searches
    stencil = jnp.asarray(_stencil(len(u)), x.dtype)
    around = jax.vmap(lambda step: _slacks(constraints, x, u + step[:, None] * width, label))(stencil) - value
    relief = jnp.abs(around).max(axis=0)
    model_step, predicted = _quadratic_minimum(around, len(u))
    model_change = _slacks(constraints, x, u + model_step * width, label) - value

    model_wins = model_change <= around.min(axis=0)
    step = jnp.where(model_wins, model_step, stencil.T[:, jnp.argmin(around, axis=0)])
    change = jnp.minimum(model_change, around.min(axis=0))
    moves = (width > 0) & (change < 0)
    leaves_stencil = moves & (jnp.abs(step).max(axis=0) >= 1)
    is_trusted = model_wins & (jnp.abs(model_change - predicted) <= _MODEL_ERROR * relief)

    # A minimum that is clear of zero, on either side, need not be pinned down.
    is_clear = ~leaves_stencil & (jnp.abs(value) > jnp.where(is_trusted, 1, 100) * relief)
    is_settled = ~(relief > precision) | (width < jnp.finfo(x.dtype).eps) | jnp.isinf(value) | is_clear
    next_width = jnp.where(leaves_stencil, jnp.minimum(2 * width, reach), width / jnp.where(is_trusted, 32, 3))
    return _Searches(
        u=jnp.where(moves, u + step * width, u),
        value=jnp.where(moves, value + change, value),
        width=jnp.where(is_settled, 0, next_width),
    )


def _quadratic_minimum(around: Array, d: int) -> tuple[Array, Array]:
    """The step, in stencil widths, and the change that it should bring; zero and NaN if the model has no minimum."""
    ahead, behind = jnp.split(around, 2)
    slope = (ahead - behind)[:d] / 2
    curvature = ahead + behind
    pair = {ij: d + k for k, ij in enumerate(itertools.combinations(range(d), 2))}

    def second(i: int, j: int) -> Array:
        return curvature[i] if i == j else (curvature[pair[min(i, j), max(i, j)]] - curvature[i] - curvature[j]) / 2

    if d == 1:
        step = jnp.where(curvature > 0, -slope / curvature, jnp.nan)
    else:
        H = jnp.stack([jnp.stack([second(i, j) for j in range(d)]) for i in range(d)])
        step = -cholesky(add_diagonal(H, jnp.broadcast_to(1e-6 * jnp.abs(curvature).max(axis=0), slope.shape))).solve(
            slope
        )
    exists = jnp.isfinite(step).all(axis=0)
    step = jnp.where(exists, step, 0)
    step /= jnp.maximum(jnp.abs(step).max(axis=0) / _LONGEST_MOVE, 1)
    return step, jnp.where(exists, jnp.sum(step * slope, axis=0) / 2, jnp.nan)
