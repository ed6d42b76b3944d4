"""`project_cone`, `project_hull` and `project_zonotope`."""

from __future__ import annotations

import functools
import math
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxopt_si.core.calls import public_call
from jaxopt_si.core.derivatives import with_unknown_derivatives
from jaxopt_si.core.inputs import as_real, as_scalar, as_vector, check_count, common_batch, to_working
from jaxopt_si.core.limits import check_size
from jaxopt_si.core.members import flatten
from jaxopt_si.core.program import with_rank
from jaxopt_si.core.result import Answer
from jaxopt_si.core.status import Status
from jaxopt_si.core.tracing import is_traced, without_derivatives
from jaxopt_si.core.types import ArrayLike
from jaxopt_si.execution.batching import Plan, map_first, map_members, plan_for
from jaxopt_si.execution.compiling import CALLS_OF_A_FAMILY, are_values_here, compiled, effort_for
from jaxopt_si.execution.pieces import Pieces, at_hand, in_pieces, on_device
from jaxopt_si.execution.target import current_target
from jaxopt_si.projection.derivatives import follow
from jaxopt_si.projection.sets import Kind, ProjectionData, ProjectionTask, projector

_WORK_AN_ENTRY = 200  # indexed multiply-adds of a whole projection, for each entry of its matrices


@jax.tree_util.register_dataclass
@dataclass(frozen=True, repr=False, eq=False)
class Projection(Answer):
    """`x` is the nearest point, `weights` its combination of the columns, and `objective` half the squared distance."""

    weights: Array
    gap: Array


def project_cone(
    generators: ArrayLike,
    point: ArrayLike,
    *,
    tol: ArrayLike | None = None,
    max_iter: int | None = None,
    warm_start: Projection | None = None,
) -> Projection:
    """The nonnegative combination of the columns of `generators` that is nearest to `point`, by Wilhelmsen's method.

    Leading axes (...) are batch axes, and broadcast. It works under `jit`, `vmap`, `grad` and `jvp`.

    Args:
        generators: (..., d, k). They may repeat, or depend on each other.
        point: (..., d).
        tol: The largest relative gain that a move within the set may still bring: 1e-10, or 1e-4 in float32.
        max_iter: The most steps.
        warm_start: An earlier projection with as many columns.

    Returns:
        A `Projection` with the family's batch axes in front. Its status is OPTIMAL if the gap meets `tol`; INACCURATE
        or ITERATION_LIMIT, with a point of the set, if not; and INVALID_INPUT for NaN or infinities.

    Example:
        >>> project_cone([[1, 0], [0, 1]], [2, -3]).x.tolist()
        [2.0, 0.0]
    """
    return _project("cone", "generators", (generators, point), tol, max_iter, warm_start)


def project_hull(
    vertices: ArrayLike,
    point: ArrayLike,
    *,
    tol: ArrayLike | None = None,
    max_iter: int | None = None,
    warm_start: Projection | None = None,
) -> Projection:
    """The convex combination of the columns of `vertices` that is nearest to `point`, by Wolfe's method.

    Leading axes (...) are batch axes, and broadcast. It works under `jit`, `vmap`, `grad` and `jvp`.

    Args:
        vertices: (..., d, k). They may repeat, or lie inside the hull.
        point: (..., d).
        tol: The largest relative gain that a move within the set may still bring: 1e-10, or 1e-4 in float32.
        max_iter: The most steps.
        warm_start: An earlier projection with as many columns.

    Returns:
        A `Projection` with the family's batch axes in front. Its status is OPTIMAL if the gap meets `tol`; INACCURATE
        or ITERATION_LIMIT, with a point of the set, if not; and INVALID_INPUT for NaN or infinities.

    Example:
        >>> project_hull([[0, 2, 0], [0, 0, 2]], [2, 2]).x.round(5).tolist()
        [1.0, 1.0]
    """
    return _project("hull", "vertices", (vertices, point), tol, max_iter, warm_start)


def project_zonotope(
    generators: ArrayLike,
    lower: ArrayLike,
    upper: ArrayLike,
    point: ArrayLike,
    *,
    tol: ArrayLike | None = None,
    max_iter: int | None = None,
    warm_start: Projection | None = None,
) -> Projection:
    """The `generators @ weights` with lower <= weights <= upper that is nearest to `point`, by Wolfe's method.

    Leading axes (...) are batch axes, and broadcast. It works under `jit`, `vmap`, `grad` and `jvp`.

    Args:
        generators: (..., d, k).
        lower, upper: (..., k), or one number for all. They must be finite; if they cross, the status is INFEASIBLE.
        point: (..., d).
        tol: The largest relative gain that a move within the set may still bring: 1e-10, or 1e-4 in float32.
        max_iter: The most steps.
        warm_start: An earlier projection with as many columns.

    Returns:
        A `Projection` with the family's batch axes in front. Its status is OPTIMAL if the gap meets `tol`; INACCURATE
        or ITERATION_LIMIT, with a point of the set, if not; and INVALID_INPUT for NaN or infinities.

    Example:
        >>> project_zonotope([[1, 1], [0, 1]], 0, 1, [3, 3]).x.round(5).tolist()
        [2.0, 1.0]
    """
    return _project("zonotope", "generators", (generators, point, lower, upper), tol, max_iter, warm_start)


@public_call
def _project(
    kind: Kind,
    name: str,
    given: tuple[ArrayLike, ...],
    tol: ArrayLike | None,
    max_iter: int | None,
    earlier: Projection | None,
) -> Projection:
    given_columns, point, *bounds = given
    columns = as_real(name, given_columns)
    if columns.ndim < 2 or 0 in columns.shape[-2:]:
        raise ValueError(f"{name} has shape {columns.shape}; expected (..., dimension, count), neither of them zero")
    dimension, count = columns.shape[-2:]
    check_size(dimension, count)
    vectors = {"point": as_vector("point", as_real("point", point), dimension, f"row of {name}")}
    for side, bound in zip(("lower", "upper"), bounds, strict=False):
        vectors[side] = as_vector(side, as_real(side, bound), count, "variable")
    if earlier is not None:
        if not isinstance(earlier, Projection):
            raise TypeError(f"warm_start is a {type(earlier).__name__}; expected the result of an earlier projection")
        vectors["warm_start"] = as_vector("warm_start.weights", earlier.weights, count, f"column of {name}")
    batch = common_batch({name: columns.shape[:-2]} | {key: v.shape[:-1] for key, v in vectors.items()})

    rank = len(batch)
    vectors = {key: with_rank(to_working(v), 1, rank) for key, v in vectors.items()}
    guess = vectors.pop("warm_start", None)
    data = ProjectionData(with_rank(to_working(columns), 2, rank), **vectors)
    largest_gap = as_scalar("tol", (1e-10 if data.point.dtype == np.float64 else 1e-4) if tol is None else tol)
    steps = np.int32(200 + 20 * (dimension + count) if max_iter is None else check_count("max_iter", max_iter))
    task = ProjectionTask(data, guess, with_rank(largest_gap, 0, rank), with_rank(steps, 0, rank))
    task = without_derivatives(task)
    found = _solved(kind, task, batch)
    if not is_traced(data):
        return found
    x, weights, objective = follow(kind, data, (found.x, found.weights, found.objective), found.success)
    is_rough = ~found.success & jnp.isfinite(found.objective)
    x, weights, objective = with_unknown_derivatives((x, weights, objective), is_rough, data)
    return Projection(x, objective, found.status, found.iterations, weights, found.gap)


def _plan(data: ProjectionData) -> Plan:
    return plan_for(data.columns.shape[-2], data.columns.shape[-1], data.columns.dtype.itemsize)


def _solved(kind: Kind, task: ProjectionTask, batch: tuple[int, ...]) -> Projection:
    dimension, count = task.data.columns.shape[-2:]
    entries = dimension * (dimension + count)
    if not are_values_here(jax.tree.leaves(task)):
        return _solve["full"](kind, task, None)
    if math.prod(batch) == 1:
        return _solve[effort_for(entries * CALLS_OF_A_FAMILY)](kind, task, None)
    family = jax.tree.map(lambda leaf: flatten(leaf, leaf.ndim - len(batch), batch), at_hand(task))
    pieces = Pieces.of(int(current_target().piece_work / (_WORK_AN_ENTRY * entries)), _plan(task.data).width)
    found = in_pieces(functools.partial(_solve.ready, "full", kind), pieces, family, range(math.prod(batch)))
    return on_device(jax.tree.map(lambda leaf: leaf.reshape(batch + leaf.shape[1:]), found))


@compiled(static=1, name="the projection")
def _solve(kind: Kind, task: ProjectionTask, held: Array | None) -> Projection:
    """Of a whole family, or of the first `held` members of a piece."""
    project, plan = projector(kind), _plan(task.data)
    found = map_members(project, plan, task.tol.ndim, task) if held is None else map_first(project, plan, task, held)
    x, weights, status, iterations, gap = found
    objective = jnp.where(status == Status.INFEASIBLE, jnp.inf, jnp.sum((x - task.data.point) ** 2, axis=-1) / 2)
    return Projection(x, objective, status, iterations, weights, gap)
