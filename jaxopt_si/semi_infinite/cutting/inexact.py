"""The inner solver of Hikima and Hayashi's methods: interior-point steps, stopped at their measure of accuracy."""

import functools

import jax.numpy as jnp
from jax import Array

from jaxopt_si.convex.analysis.scaling import ScaledProblem
from jaxopt_si.convex.methods.interior_point.careful import POLISHING, CarefulState
from jaxopt_si.convex.methods.method import Method
from jaxopt_si.convex.task import Stopping
from jaxopt_si.convex.verify.optimality import check_optimality, grade
from jaxopt_si.core.status import RUNNING, Status
from jaxopt_si.execution.lanes import choose, dot


def _accuracy(problem: ScaledProblem, x: Array, s: Array, z: Array) -> Array:
    """The largest of the relative residuals and gap, in Euclidean norms and the user's units."""
    form = problem.form

    def relative(residual: Array, data: Array, unit: Array) -> Array:
        return jnp.sqrt(dot(residual * unit, residual * unit) / jnp.maximum(dot(data * unit, data * unit), 1))

    slope = form.slope(x)
    primal = relative(form.system.times(x) + s - form.b, form.b, problem.present / problem.row)
    dual = relative(slope + form.system.adjoint(z), form.c, 1 / (problem.cost * problem.column))
    above = dot(slope, x)
    below = -dot(problem.present * form.b, z)
    gap = jnp.abs(above - below) / jnp.maximum(problem.cost, jnp.maximum(jnp.abs(above), jnp.abs(below)))
    return jnp.maximum(jnp.maximum(primal, dual), gap)


@functools.cache
def stopped_early(method: Method) -> Method:
    """`method` with that stopping rule, and no polish."""

    def advance(problem: ScaledProblem, stopping: Stopping, state: CarefulState) -> CarefulState:
        x, s, z, _ = state.at
        enough = (state.status == RUNNING) & ~state.has_ray & (_accuracy(problem, x, s, z) <= stopping.tol)
        best = choose(enough, check_optimality(problem, x, z).candidate, state.best)
        state = state._replace(best=best, status=jnp.where(enough, jnp.int32(Status.OPTIMAL), state.status))
        state = method.advance(problem, stopping, state)
        would_polish = (state.status == RUNNING) & (state.stage == POLISHING)
        return state._replace(status=jnp.where(would_polish, grade(state.best, stopping.tol), state.status))

    return method._replace(advance=advance)
