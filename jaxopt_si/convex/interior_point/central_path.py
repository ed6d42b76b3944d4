"""Finds the point of the central path with a given barrier weight, at which smoothed derivatives are taken."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxopt_si.convex.interior_point.newton import Iterate, cold_start, linearise
from jaxopt_si.convex.structure.curtis_reid import CONVERGED
from jaxopt_si.convex.structure.scaling import prepare
from jaxopt_si.convex.tolerances import tolerances
from jaxopt_si.core.program import Program
from jaxopt_si.execution.lanes import choose, dot, inf_norm

_MOST_STEPS = 80
_SHRINK = 0.1  # of the mean complementarity, in one step
_TO_BOUNDARY = 0.95


class Centre(NamedTuple):
    x: Array
    s: Array
    z: Array


def central_point(member: tuple[Program, Array, Array]) -> Centre:
    """Damped Newton steps on s o z = weight * e, for a (program, weight, wanted) triple."""
    program, weight, wanted = member
    problem = prepare(program, CONVERGED)
    form = problem.form
    goal = weight * problem.cost
    cone = form.cone
    close = tolerances(form.c).eps ** 0.4  # the step taken from there squares the error

    def step(state: tuple[Array, Array, Iterate]) -> tuple[Array, Array, Iterate]:
        count, running, at = state
        slack = form.b - form.A.times(at.x)
        stationarity = form.curvature(at.x) + form.c + form.A.adjoint(at.z)
        newton = linearise(form, at, slack, stationarity)
        point = newton.point
        target = jnp.maximum(goal, _SHRINK * dot(point, point) / max(cone.degree, 1))
        direction = newton.plain(1.0, newton.scaling.defect(0 * point, 0 * point, target))
        inverse_step = newton.scaling.inverse_step(direction.s, direction.z)
        moved = newton.move(direction, _TO_BOUNDARY / jnp.maximum(inverse_step, _TO_BOUNDARY))
        running &= jnp.isfinite(inf_norm(moved.x) + inf_norm(moved.s) + inf_norm(moved.z))
        change = inf_norm(cone.is_inequality(point) * (jnp.abs(direction.s) + jnp.abs(direction.z)))
        return count + 1, running & (change > close * jnp.sqrt(goal)), choose(running, moved, at)

    start = cold_start(form)
    lift = jnp.sqrt(jnp.maximum(goal, 1))
    start = Iterate(start.x, lift * start.s, lift * start.z, jnp.zeros_like(goal))
    at = lax.while_loop(lambda s: (s[0] < _MOST_STEPS) & jnp.any(s[1]), step, (jnp.int32(0), wanted, start))[2]
    return Centre(at.x * problem.column, problem.users_slacks(at.s), problem.users_multipliers(at.z))
