"""The inner solver of Hikima and Hayashi's methods: interior-point steps, stopped at their measure of accuracy."""

import functools

import jax.numpy as jnp
from jax import Array

from jaxopt_si.convex.interior_point.steps import InteriorPointState
from jaxopt_si.convex.method import Method, Outcome, Stopping
from jaxopt_si.convex.optimality import check_optimality
from jaxopt_si.convex.rays import status_with_ray
from jaxopt_si.convex.structure.scaling import ScaledProblem
from jaxopt_si.core.status import RUNNING, Status
from jaxopt_si.execution.lanes import choose, dot


def _accuracy(problem: ScaledProblem, x: Array, s: Array, z: Array) -> Array:
    """The largest of the relative residuals and gap, in Euclidean norms and the user's units."""
    form = problem.form

    def relative(residual: Array, data: Array, unit: Array) -> Array:
        return jnp.sqrt(dot(residual * unit, residual * unit) / jnp.maximum(dot(data * unit, data * unit), 1))

    slope = form.curvature(x) + form.c
    primal = relative(form.A.times(x) + s - form.b, form.b, problem.present / problem.row)
    dual = relative(slope + form.A.adjoint(z), form.c, 1 / (problem.cost * problem.column))
    above = dot(slope, x)
    below = -dot(problem.present * form.b, z)
    gap = jnp.abs(above - below) / jnp.maximum(problem.cost, jnp.maximum(jnp.abs(above), jnp.abs(below)))
    return jnp.maximum(jnp.maximum(primal, dual), gap)


@functools.cache
def stopped_early(method: Method) -> Method:
    """`method` with that stopping rule, and no polish."""

    def advance(problem: ScaledProblem, stopping: Stopping, state: InteriorPointState) -> InteriorPointState:
        x, s, z, _ = state.at
        enough = (state.status == RUNNING) & ~state.has_ray & (_accuracy(problem, x, s, z) <= stopping.tol)
        best = choose(enough, check_optimality(problem, x, z).candidate, state.best)
        state = state._replace(best=best, status=jnp.where(enough, jnp.int32(Status.OPTIMAL), state.status))
        return method.advance(problem, stopping, state)

    def finish(problem: ScaledProblem, stopping: Stopping, state: InteriorPointState) -> Outcome:
        return Outcome(state.best, state.ray, status_with_ray(state.status, state.has_ray), state.iterations)

    return method._replace(advance=advance, finish=finish)
