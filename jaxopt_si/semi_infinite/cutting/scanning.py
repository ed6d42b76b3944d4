"""Scans a grid for the dips of the slack, from which `local_search` starts."""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxopt_si.execution.kernels import own_loop
from jaxopt_si.execution.lanes import choose
from jaxopt_si.semi_infinite.constraints import Constraint, Constraints
from jaxopt_si.semi_infinite.cutting.local_search import Minima, refine

GRID_DIMENSIONS = 3  # boxes of more dimensions are sampled by a low-discrepancy sequence
SEARCH_SHARE = 1e-2  # of the violation that passes, for the error of a search
_SCAN_BLOCK = 4096  # points evaluated at once
_MOST_DIPS = 4096  # followed downhill in the last check


def spread(count: int, dimension: int, skip: int = 0) -> np.ndarray:
    """Evenly spread positions: on a line a grid with both ends, else an additive recurrence that also hits faces."""
    if dimension == 1:
        # Off centre, so that a symmetric problem does not get each point twice.
        return np.r_[0, (np.arange(1, count - 1) - 0.25) / (count - 1), 1][:, None]
    ratio = max(np.roots([1, *[0] * (dimension - 1), -1, -1]).real)
    u = (0.5 + np.arange(skip, skip + count)[:, None] * ratio ** -np.arange(1.0, dimension + 1)) % 1
    return np.clip(1.1 * u - 0.05, 0, 1)


class Scan(NamedTuple):
    """One entry for each point of each label's grid, in units of the violation that passes for that label."""

    depth: Array  # see `_dips`
    violation: Array
    minima_at: Callable[[Array], Minima]  # of indices into those


def scan(constraints: Constraints, x: Array, resolutions: tuple[int, ...], allowance: Array) -> Scan:
    """`allowance` has an entry for each label."""
    grids = [_grid(one.box.lower.size, r, x.dtype) for one, r in zip(constraints.each, resolutions, strict=True)]
    allowances = jnp.split(allowance, np.cumsum(constraints.entries)[:-1])
    depths = []
    violations = []
    for one, resolution, (u, _), allowed in zip(constraints.each, resolutions, grids, allowances, strict=True):
        values = _slacks_on_grid(one, x, u) / allowed[:, None]
        d = u.shape[1]
        depth = _dips(values.reshape(-1, *[resolution] * d)) if d <= GRID_DIMENSIONS else _ranked(values, -values)
        depths.append(depth.ravel())
        violations.append(_ranked(values, -values).ravel())
    depth = jnp.concatenate(depths)

    def minima_at(index: Array) -> Minima:
        found = None
        first_index = first_label = 0
        for entries, (u, spacing) in zip(constraints.entries, grids, strict=True):
            entry, point = jnp.divmod(index - first_index, len(u))
            position = jnp.pad(u[point], ((0, 0), (0, constraints.dimension - u.shape[1])))
            own = Minima(position, first_label + entry, jnp.where(depth[index] > -jnp.inf, spacing, 0).astype(x.dtype))
            found = own if found is None else jax.vmap(choose)(index >= first_index, own, found)
            first_index += entries * len(u)
            first_label += entries
        assert found is not None
        return found

    return Scan(depth, jnp.concatenate(violations), minima_at)


def deepest_dips(scanned: Scan, count: int) -> Minima:
    """With NaN the deepest of all."""
    return scanned.minima_at(lax.top_k(scanned.depth, count)[1])


def worst_minima(constraints: Constraints, x: Array, scanned: Scan, count: int, allowance: Array) -> Minima:
    """As `deepest_dips` if no more than `count` dips could be violated. Otherwise all are followed, and the worst kept.

    A dip's depth is only a guess, which a ridge or a kink inflates. So the lowest points of the scan go first.
    """

    def follow_next(state: tuple[Array, Array, Array, Minima]) -> tuple[Array, Array, Array, Minima]:
        batches, depth, kept_violation, kept = state
        priority = jnp.where((batches == 0) & (depth > -jnp.inf), scanned.violation, depth)
        _, index = lax.top_k(priority, count)
        fresh = scanned.minima_at(index)
        u, slack = refine(constraints, x, fresh, SEARCH_SHARE * allowance[fresh.label])
        violation = jnp.where(depth[index] > -jnp.inf, -slack / allowance[fresh.label], -jnp.inf)
        kept_violation, best = lax.top_k(jnp.concatenate([kept_violation, violation.astype(jnp.float32)]), count)
        kept = jax.tree.map(lambda old, new: jnp.concatenate([old, new])[best], kept, fresh._replace(u=u))
        return batches + 1, depth.at[index].set(-jnp.inf), kept_violation, kept

    def goes_on(state: tuple[Array, Array, Array, Minima]) -> Array:
        batches, depth, _, _ = state
        return (jnp.sum(depth > 1) > jnp.where(batches == 0, count, 0)) & (batches * count < _MOST_DIPS)

    start = (jnp.int32(0), scanned.depth, jnp.full(count, -jnp.inf, jnp.float32), deepest_dips(scanned, count))
    return lax.while_loop(goes_on, follow_next, start)[3]


def _grid(dimension: int, resolution: int, dtype: np.dtype) -> tuple[Array, float]:
    """Positions in the unit cube, and their spacing."""
    if dimension > GRID_DIMENSIONS:
        return jnp.asarray(spread(resolution, dimension, resolution), dtype), resolution ** (-1 / dimension)
    axes = jnp.meshgrid(*[jnp.arange(resolution, dtype=dtype) / (resolution - 1)] * dimension, indexing="ij")
    return jnp.stack([axis.ravel() for axis in axes], axis=1), 1 / (resolution - 1)


def _slacks_on_grid(constraint: Constraint, x: Array, u: Array) -> Array:
    """(entries, points), evaluated a block of points at a time."""
    blocks = math.ceil(len(u) / _SCAN_BLOCK)
    padded = jnp.pad(u, ((0, -len(u) % blocks), (0, 0))).reshape(blocks, -1, u.shape[1])
    values = lax.map(jax.vmap(lambda at: constraint.slacks(x, at), out_axes=1), padded)
    return jnp.moveaxis(values, 1, 0).reshape(values.shape[1], -1)[:, : len(u)]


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
