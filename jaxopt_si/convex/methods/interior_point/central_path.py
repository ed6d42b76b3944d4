"""Finds the point of the central path with a given barrier weight, at which smoothed derivatives are taken."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxopt_si.convex.analysis.curtis_reid import CONVERGED
from jaxopt_si.convex.analysis.scaling import prepare
from jaxopt_si.convex.methods.interior_point.newton import Iterate, cold_start, linearise, step_length
from jaxopt_si.convex.tolerances import tolerances
from jaxopt_si.core.program import Program
from jaxopt_si.execution.lanes import choose, dot, inf_norm
from jaxopt_si.kkt.refinement import Shifts, refining, regularised

_MOST_STEPS = 80
_SHRINK = 0.1  # of the mean complementarity, in one step
_TO_BOUNDARY = 0.95
_REFINEMENT_PASSES = 4
_CLOSE = 0.4  # the fraction of the digits from which one more step, which doubles them, is enough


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
    limits = tolerances(form.c)
    close = limits.data_eps**_CLOSE

    def step(state: tuple[Array, Array, Iterate]) -> tuple[Array, Array, Iterate]:
        count, running, at = state
        newton = linearise(form, at, form.b - form.system.times(at.x), form.slope(at.x) + form.system.adjoint(at.z))
        factor, norms = regularised(newton.system, newton.dual_diagonal, Shifts(limits.step_primal, limits.step_dual))
        allowance = limits.eps * jnp.ones_like(goal), limits.eps * jnp.sqrt(norms)
        solve = refining(newton.system, newton.dual_diagonal, factor.solve, allowance, _REFINEMENT_PASSES)
        point = newton.point
        target = jnp.maximum(goal, _SHRINK * dot(point, point) / max(cone.degree, 1))
        direction = newton.plain(solve, 1.0, newton.scaling.defect(0 * point, 0 * point, target))
        inverse_step = newton.scaling.inverse_step(direction.s, direction.z)
        moved = newton.move(direction, step_length(inverse_step, _TO_BOUNDARY))
        running &= jnp.isfinite(inf_norm(moved.x) + inf_norm(moved.s) + inf_norm(moved.z))
        change = inf_norm(cone.is_inequality(point) * (jnp.abs(direction.s) + jnp.abs(direction.z)))
        return count + 1, running & (change > close * jnp.sqrt(goal)), choose(running, moved, at)

    start = cold_start(form)
    lift = jnp.sqrt(jnp.maximum(goal, 1))
    start = Iterate(start.x, lift * start.s, lift * start.z, jnp.zeros_like(goal))
    at = lax.while_loop(lambda s: (s[0] < _MOST_STEPS) & jnp.any(s[1]), step, (jnp.int32(0), wanted, start))[2]
    return Centre(at.x * problem.column, problem.users_slacks(at.s), problem.users_multipliers(at.z))
