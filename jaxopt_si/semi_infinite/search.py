"""Finds the local minima of the slack: a scan of a grid, then a local search from the lowest points."""

import functools
import itertools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxopt_si.execution.kernels import own_loop
from jaxopt_si.execution.linalg import add_diagonal, cholesky
from jaxopt_si.semi_infinite.constraints import Constraint, Constraints, into_cube

GRID_DIMENSIONS = 3  # boxes of more dimensions are sampled by a low-discrepancy sequence
_SCAN_BLOCK = 4096  # points evaluated at once
_MOST_MOVES = 100
_LONGEST_MOVE = 4  # in stencil widths
_MODEL_ERROR = 0.01  # of the stencil's relief
_GROUP = 8


class Minima(NamedTuple):
    u: Array  # (count, dimension)
    label: Array
    reach: Array  # how far from u the minimum may be


def spread(count: int, dimension: int, skip: int = 0) -> np.ndarray:
    """Evenly spread positions: on a line a grid with both ends, else an additive recurrence that also hits faces."""
    if dimension == 1:
        # Off centre, so that a symmetric problem does not get each point twice.
        return np.r_[0, (np.arange(1, count - 1) - 0.25) / (count - 1), 1][:, None]
    ratio = max(np.roots([1, *[0] * (dimension - 1), -1, -1]).real)
    u = (0.5 + np.arange(skip, skip + count)[:, None] * ratio ** -np.arange(1.0, dimension + 1)) % 1
    return np.clip(1.1 * u - 0.05, 0, 1)


def scan(constraints: Constraints, x: Array, resolutions: tuple[int, ...], count: int) -> Minima:
    """The `count` most promising points, with NaN the most promising of all."""
    firsts = itertools.accumulate(constraints.entries, initial=0)
    parts = []
    for one, first, resolution in zip(constraints.each, firsts, resolutions, strict=False):
        depth, (u, label, reach) = _scan_one(one, x, resolution, count)
        parts.append(
            (depth, Minima(jnp.pad(u, ((0, 0), (0, constraints.dimension - u.shape[1]))), label + first, reach))
        )
    depth, minima = jax.tree.map(lambda *leaves: jnp.concatenate(leaves), *parts)
    chosen = lax.top_k(depth, count)[1]
    return jax.tree.map(lambda leaf: leaf[chosen], minima)


def _scan_one(constraint: Constraint, x: Array, resolution: int, count: int) -> tuple[Array, Minima]:
    d = constraint.box.lower.size
    if d <= GRID_DIMENSIONS:
        axes = jnp.meshgrid(*[jnp.arange(resolution, dtype=x.dtype) / (resolution - 1)] * d, indexing="ij")
        u = jnp.stack([axis.ravel() for axis in axes], axis=1)
        reach = 1 / (resolution - 1)
    else:
        u = jnp.asarray(spread(resolution, d, resolution), x.dtype)
        reach = resolution ** (-1 / d)
    blocks = math.ceil(len(u) / _SCAN_BLOCK)
    padded = jnp.pad(u, ((0, -len(u) % blocks), (0, 0))).reshape(blocks, -1, d)
    values = lax.map(jax.vmap(lambda at: constraint.slacks(x, at), out_axes=1), padded)
    values = jnp.moveaxis(values, 1, 0).reshape(values.shape[1], -1)[:, : len(u)]
    depth = _dips(values.reshape(-1, *[resolution] * d)) if d <= GRID_DIMENSIONS else _ranked(values, -values)
    depth = depth.ravel()
    depth, index = lax.top_k(jnp.pad(depth, (0, max(count - len(depth), 0)), constant_values=-jnp.inf), count)
    label = jnp.minimum(index // len(u), len(values) - 1)
    return depth, Minima(u[index % len(u)], label, jnp.where(depth > -jnp.inf, reach, 0).astype(x.dtype))


def _ranked(values: Array, depth: Array) -> Array:
    """Only float32 has a fast selection; the order needs no more."""
    return jnp.where(jnp.isnan(values), jnp.inf, depth).astype(jnp.float32)


@own_loop  # or XLA evaluates the user's function anew for each neighbour
def _dips(values: Array) -> Array:
    """For a grid's local minima, a generous guess of how far below zero each goes; elsewhere minus infinity."""
    lowest = jnp.ones_like(values, bool)
    rise = jnp.zeros_like(values)
    for axis in range(1, values.ndim):
        size = values.shape[axis]
        widths = [(int(k == axis),) * 2 for k in range(values.ndim)]
        mirrored = own_loop(functools.partial(jnp.pad, pad_width=widths, mode="reflect"))(values)
        before, after = (lax.slice_in_dim(mirrored, k, k + size, axis=axis) for k in (0, 2))
        # Of a level stretch, only the first point counts.
        lowest &= ((values < before) | (lax.broadcasted_iota(jnp.int32, values.shape, axis) == 0)) & (values <= after)
        rise += (before + after) / 2 - values
    return _ranked(values, jnp.where(lowest, rise - values, -jnp.inf))


def refine(constraints: Constraints, x: Array, minima: Minima, precision: Array) -> tuple[Array, Array]:
    """Positions and slacks of the local minima, to within `precision` of their value.

    A pattern search, which kinks and infinite slopes do not trouble, hastened by the minimum of a quadratic through
    its stencil.
    """
    d = constraints.dimension
    eps = jnp.finfo(x.dtype).eps
    axes = np.eye(d)
    half = np.array([*axes, *(axes[i] + axes[j] for i, j in itertools.combinations(range(d), 2))])
    stencil = np.concatenate([half, -half]).astype(x.dtype)

    def slacks(u: Array, label: Array) -> Array:
        values = jax.vmap(constraints.slack, (None, 1, 0))(x, u, label)
        return jnp.where(jnp.isnan(values), -jnp.inf, values)

    def move(u: Array, value: Array, width: Array, label: Array, reach: Array) -> tuple[Array, Array, Array]:
        around = jax.vmap(slacks, (0, None))(u + stencil[..., None] * width, label) - value
        step, predicted = _quadratic_minimum(around, d)
        rise = slacks(u + step * width, label) - value
        least = around.min(axis=0)
        relief = jnp.abs(around).max(axis=0)
        step = jnp.where(rise <= least, step, jnp.asarray(stencil).T[:, jnp.argmin(around, axis=0)])
        drop = jnp.minimum(rise, least)
        moves = (width > 0) & (drop < 0)
        travels = moves & (jnp.abs(step).max(axis=0) >= 1)
        trusted = (rise <= least) & (jnp.abs(rise - predicted) <= _MODEL_ERROR * relief)
        # A minimum that is clear of zero, on either side, need not be pinned down.
        is_clear = ~travels & (jnp.abs(value) > jnp.where(trusted, 1, 100) * relief)
        settled = ~(relief > precision) | (width < eps) | jnp.isinf(value) | is_clear
        narrowed = jnp.where(travels, jnp.minimum(2 * width, reach), width / jnp.where(trusted, 32, 3))
        return (
            jnp.where(moves, u + step * width, u),
            jnp.where(moves, value + drop, value),
            jnp.where(settled, 0, narrowed),
        )

    # A few spots, such as kinks, take many moves. So each pass takes only a group of the unsettled ones.
    count = len(minima.label)
    group = min(count, _GROUP)

    def one_pass(state: tuple[Array, tuple[Array, Array, Array]]) -> tuple[Array, tuple[Array, Array, Array]]:
        passes, searches = state
        chosen = lax.top_k((searches[2] / minima.reach.max()).astype(jnp.float32), group)[1]
        moved = move(*(leaf[..., chosen] for leaf in (*searches, minima.label, minima.reach)))
        return passes + 1, jax.tree.map(lambda whole, part: whole.at[..., chosen].set(part), searches, moved)

    start = (minima.u.T, slacks(minima.u.T, minima.label), minima.reach)
    most = _MOST_MOVES * -(-count // group)
    u, value, _ = lax.while_loop(lambda s: (s[0] < most) & jnp.any(s[1][2] > 0), one_pass, (jnp.int32(0), start))[1]
    return into_cube(u).T, jnp.where(jnp.isnan(value), start[1], value)


def _quadratic_minimum(around: Array, d: int) -> tuple[Array, Array]:
    """The step, in stencil widths, and the change that it should bring; zero and NaN if the model has no minimum."""
    ahead, behind = jnp.split(around, 2)
    slope = (ahead - behind)[:d] / 2
    bend = ahead + behind
    pair = {ij: d + k for k, ij in enumerate(itertools.combinations(range(d), 2))}

    def second(i: int, j: int) -> Array:
        return bend[i] if i == j else (bend[pair[min(i, j), max(i, j)]] - bend[i] - bend[j]) / 2

    if d == 1:
        step = jnp.where(bend > 0, -slope / bend, jnp.nan)
    else:
        H = jnp.stack([jnp.stack([second(i, j) for j in range(d)]) for i in range(d)])
        step = -cholesky(add_diagonal(H, jnp.broadcast_to(1e-6 * jnp.abs(bend).max(axis=0), slope.shape))).solve(slope)
    exists = jnp.isfinite(step).all(axis=0)
    step = jnp.where(exists, step, 0)
    step /= jnp.maximum(jnp.abs(step).max(axis=0) / _LONGEST_MOVE, 1)
    return step, jnp.where(exists, jnp.sum(step * slope, axis=0) / 2, jnp.nan)
