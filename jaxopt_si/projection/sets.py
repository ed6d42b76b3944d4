"""One projection: each kind of set written as a cone for the corral, and the answer checked on the user's data."""

import functools
from collections.abc import Callable
from typing import Literal, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxopt_si.core.status import Status
from jaxopt_si.execution.lanes import choose, dot, each_lane, inf_norm, largest, positions, total
from jaxopt_si.execution.linalg import matvec, vecmat
from jaxopt_si.projection import corral

Kind = Literal["cone", "hull", "zonotope"]


class ProjectionData(NamedTuple):
    columns: Array
    point: Array
    lower: Array | None = None
    upper: Array | None = None


class ProjectionTask(NamedTuple):
    data: ProjectionData
    guess: Array | None  # earlier weights
    tol: Array
    max_iter: Array


class Nearest(NamedTuple):
    x: Array
    weights: Array
    status: Array
    iterations: Array
    gap: Array


class _Lifted(NamedTuple):
    M: Array
    target: Array
    oracle: corral.Oracle
    weights: Callable[[Array], Array]  # of a point of K
    edges_near: Callable[[Array], tuple[Array, Array]]  # earlier weights as edges, and which slots they fill


def _column_lengths(M: Array) -> Array:
    size = jnp.maximum(largest(jnp.abs(M)), jnp.finfo(M.dtype).tiny)
    return size * jnp.sqrt(total((M / size[None]) ** 2))


def _positive(size: Array) -> Array:
    return jnp.where(size > 0, size, 1)


def _homogenised(M: Array, last_row: Array) -> tuple[Array, Array]:
    M = jnp.concatenate([M, last_row[None]])
    return M, (positions(M[:, 0]) == len(M) - 1).astype(M.dtype)


def _heaviest(slots: int, weights: Array) -> tuple[Array, Array]:
    padded = jnp.pad(jnp.where(weights > 0, weights, 0), (0, slots))
    order = jnp.argsort(-padded)[:slots]
    return (order[:, None] == jnp.arange(len(weights))).astype(weights.dtype), padded[order] > 0


def _cone(data: ProjectionData) -> _Lifted:
    lengths = _positive(_column_lengths(data.columns))
    size = _positive(inf_norm(data.point))
    near = each_lane(functools.partial(_heaviest, len(data.point)), size.ndim > 0)
    return _Lifted(
        data.columns / lengths[None], data.point / size, corral.best_column, lambda k: k * size / lengths, near
    )


def _hull(data: ProjectionData) -> _Lifted:
    offsets = data.columns - data.point[:, None]
    lengths = _column_lengths(offsets)
    M, target = _homogenised(offsets / _positive(largest(lengths)), jnp.ones_like(lengths))
    near = each_lane(functools.partial(_heaviest, len(M)), target.ndim > 1)
    return _Lifted(M, target, corral.best_column, lambda k: k / total(k), near)


def _zonotope(data: ProjectionData) -> _Lifted:
    """K is the cone over the unit cube."""
    assert data.lower is not None and data.upper is not None
    lower = data.lower
    upper = data.upper
    width = data.upper - data.lower
    spans = jnp.concatenate([data.columns * width[None], (matvec(data.columns, lower) - data.point)[:, None]], axis=1)
    is_last = positions(spans[0]) == len(width)
    M, target = _homogenised(spans / _positive(total(_column_lengths(spans))), is_last.astype(width.dtype))

    def weights(k: Array) -> Array:
        share = k[:-1] / k[-1]
        return jnp.where(share >= 1 - 8 * jnp.finfo(k.dtype).eps, upper, lower + share * width)

    def corners(share: Array) -> tuple[Array, Array]:
        """A point of the cube is a mixture of the corners that thresholds cut from it."""
        inner = jnp.sort(jnp.pad(jnp.where((share > 0) & (share < 1), share, 2), (0, len(M)), constant_values=2))
        levels = jnp.concatenate([jnp.ones_like(inner[:1]), inner[: len(M) - 1]])
        return jnp.pad(share >= levels[:, None], ((0, 0), (0, 1)), constant_values=True).astype(M.dtype), levels <= 1

    def near(earlier: Array) -> tuple[Array, Array]:
        return each_lane(corners, target.ndim > 1)((earlier - lower) / _positive(width))

    return _Lifted(M, target, lambda scores: ((scores > 0) | is_last).astype(M.dtype), weights, near)


def _gap(kind: Kind, data: ProjectionData, weights: Array, x: Array) -> Array:
    """How much a move within the set could still gain, against the sizes of the terms."""
    columns = data.columns
    point = data.point
    size = _positive(jnp.maximum(inf_norm(point), inf_norm(matvec(jnp.abs(columns), jnp.abs(weights)))))
    residual = (point - x) / size
    if kind == "hull":
        offsets = columns - x[:, None]
        return largest(vecmat(residual, offsets)) / jnp.maximum(largest(_column_lengths(offsets)), size)
    pull = vecmat(residual, columns) / _positive(_column_lengths(columns))
    if data.lower is None or data.upper is None:
        return largest(jnp.where(weights > 0, jnp.abs(pull), pull))
    room = jnp.where(pull > 0, data.upper - weights, weights - data.lower) * _column_lengths(columns) / size
    return largest(jnp.minimum(jnp.abs(pull), room))


@functools.cache
def projector(kind: Kind) -> Callable[[ProjectionTask], Nearest]:
    def project(task: ProjectionTask) -> Nearest:
        data = task.data
        valid = jnp.isfinite(total(total(0 * data.columns)) + sum(total(0 * v) for v in data[1:] if v is not None))
        empty = (
            jnp.zeros_like(valid) if data.lower is None or data.upper is None else largest(data.lower - data.upper) > 0
        )
        usable = valid & ~empty
        M, target, oracle, weights_of, edges_near = {"cone": _cone, "hull": _hull, "zonotope": _zonotope}[kind](data)
        start = corral.empty(M, target)
        if task.guess is not None:
            start = corral.rebuilt(M, target, *edges_near(task.guess), start.steps)

        def running(found: corral.Corral) -> Array:
            return usable & ~found.done & (found.steps < task.max_iter)

        def stretch(carry: tuple[Array, corral.Corral]) -> tuple[Array, corral.Corral]:
            found = corral.advance(M, target, oracle, carry[1], task.max_iter, usable)
            again = running(found)

            def afresh() -> corral.Corral:
                return choose(again, corral.rebuilt(M, target, found.edges, found.working_set.held, found.steps), found)

            return jnp.any(again), lax.cond(jnp.any(again), afresh, lambda: found)

        found = lax.while_loop(lambda carry: carry[0], stretch, (jnp.array(True), start))[1]
        weights = jnp.where(usable, weights_of(corral.combination(M, target, found)), jnp.nan)
        x = matvec(data.columns, weights)
        gap = _gap(kind, data, weights, x)
        unproved = jnp.where(found.done, Status.INACCURATE, Status.ITERATION_LIMIT)
        status = jnp.where((gap <= task.tol) & jnp.isfinite(dot(x, 0 * x)), Status.OPTIMAL, unproved)
        status = jnp.where(usable, status, jnp.where(valid, Status.INFEASIBLE, Status.INVALID_INPUT))
        return Nearest(x, weights, status.astype(jnp.int32), found.steps, gap)

    return project
