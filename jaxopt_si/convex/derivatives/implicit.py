"""Gives a family's solution its implicit derivatives, whichever method found it."""

import functools
from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxopt_si.convex.derivatives.linear_solve import Factored
from jaxopt_si.convex.derivatives.sensitivity import Point, point_tangent
from jaxopt_si.convex.methods.interior_point.careful import INTERIOR_POINT
from jaxopt_si.convex.methods.interior_point.central_path import central_point
from jaxopt_si.convex.recipe.choices import plan_of
from jaxopt_si.convex.task import Solution, is_unproved
from jaxopt_si.core.program import Program, with_rank
from jaxopt_si.core.settings import standard_settings
from jaxopt_si.core.status import Status
from jaxopt_si.execution.batching import map_members, vmap_members

_NEARLY_SOLVED = 1e-2  # the largest residuals at which derivatives are still about as good as the point


class Anchor(NamedTuple):
    """A member that is neither `solved` nor `is_rough` has no answer at all, and zero derivatives."""

    solved: Array  # or so nearly that its point tells the face
    is_rough: Array  # then its derivatives are NaN
    unit: Array  # see `Solution.unit`
    factored: Factored


def differentiable(
    program: Program, solution: Solution, smoothing: Array | float, factored: Factored, is_smoothed: bool | None = None
) -> Solution:
    """The same values, as functions of `program`. `solution` must have been found without derivatives.

    `is_smoothed` tells whether a traced `smoothing` is above zero, if that is known.
    """
    if not isinstance(smoothing, jax.core.Tracer):
        is_smoothed = bool(smoothing > 0)
    program = program.with_rank(solution.status.ndim)
    factored = replace(factored, program=factored.program.with_rank(solution.status.ndim))
    point = Point(solution.x, None, solution.z, solution.objective)
    solved, is_rough = _solved_and_rough(solution)
    anchor = Anchor(solved, is_rough, solution.unit, factored)
    if is_smoothed is None:
        smooth = _follow_centre(program, point, anchor._replace(solved=anchor.solved & (smoothing > 0)), smoothing)
        point = jax.tree.map(functools.partial(jnp.where, smoothing > 0), smooth, _follow(program, point, anchor))
    else:
        point = _follow_centre(program, point, anchor, smoothing) if is_smoothed else _follow(program, point, anchor)
    return solution._replace(x=point.x, z=point.z, objective=point.objective)


@jax.jit
def _solved_and_rough(solution: Solution) -> tuple[Array, Array]:
    has_point = is_unproved(solution.status) & jnp.isfinite(solution.x).all(axis=-1)
    error = jnp.maximum(jnp.maximum(solution.primal_residual, solution.dual_residual), solution.gap)
    solved = (solution.status == Status.OPTIMAL) | (has_point & (error <= _NEARLY_SOLVED))
    return solved, has_point & ~solved


@jax.jit
def _tangent(program: Program, change: Program, point: Point, anchor: Anchor) -> Point:
    return vmap_members(point_tangent, anchor.solved.ndim, (program, change, point, *anchor))


@jax.custom_jvp
def _follow(program: Program, point: Point, anchor: Anchor) -> Point:
    return point


@_follow.defjvp
@standard_settings()
def _follow_jvp(primals: tuple, tangents: tuple) -> tuple[Point, Point]:
    program, _, anchor = primals
    point = _follow(*primals)  # not the bare point, so that higher derivatives see it move
    return point, _tangent(program, tangents[0], point, anchor)


@jax.custom_jvp
def _follow_centre(program: Program, point: Point, anchor: Anchor, weight: Array) -> Point:
    return point


@_follow_centre.defjvp
@standard_settings()
def _follow_centre_jvp(primals: tuple, tangents: tuple) -> tuple[Point, Point]:
    program, point, anchor, weight = primals
    x, s, z = _centre(*lax.stop_gradient((anchor.factored.program, weight, anchor.solved)))
    centre = Point(x, s, z, point.objective)
    moved = _tangent(program, tangents[0], _follow(program, centre, anchor), anchor)
    return _follow_centre(*primals), moved._replace(s=None)


@jax.jit
def _centre(program: Program, weight: Array, wanted: Array) -> tuple[Array, Array, Array]:
    rank = wanted.ndim
    return map_members(
        central_point, plan_of(INTERIOR_POINT, program), rank, (program, with_rank(weight, 0, rank), wanted)
    )
