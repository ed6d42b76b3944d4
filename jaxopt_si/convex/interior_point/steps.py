"""The primal-dual interior-point method, with Mehrotra's predictor-corrector or affine scaling as its step rule."""

import functools
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxopt_si.convex.interior_point.decoupling import Decoupled, decouple
from jaxopt_si.convex.interior_point.newton import Direction, Iterate, Newton, cold_start, linearise
from jaxopt_si.convex.interior_point.polish import polish_and_grade
from jaxopt_si.convex.method import Method, Outcome, Stopping, WarmStart, first_status, grade, select_status
from jaxopt_si.convex.optimality import Candidate, check_optimality, unchecked
from jaxopt_si.convex.structure.scaling import ScaledProblem
from jaxopt_si.core.status import RUNNING, Status
from jaxopt_si.execution.lanes import choose, total

_TO_BOUNDARY = 0.99
_AFFINE_TO_BOUNDARY = 2 / 3  # with no centring, longer steps jam against the boundary
_WARM_SHARE = 0.99  # the rest is the cold start, which keeps the point inside the cones
_PATIENCE = 30  # steps without progress before giving up
_PATIENCE_WHEN_CLOSE = 6

StepRule = Callable[[Newton], Iterate]


class InteriorPointState(NamedTuple):
    at: Iterate
    best: Candidate
    ray: Array
    has_ray: Array  # the cost is then dropped, to learn whether any point is feasible
    idle: Array  # steps since the best point or certificate improved
    kappa_record: Array
    status: Array
    iterations: Array
    decoupled: Decoupled | None


def predictor_corrector(newton: Newton) -> Iterate:
    cone = newton.cone
    point = newton.point
    kappa = newton.at.kappa
    mu = newton.complementarity / (cone.degree + 1)
    stretch = newton.stretch()

    # The first pass corrects a null direction, and so is the predictor: one loop body is half the compile time.
    def correct(_: Array, last: tuple[Direction, Array]) -> tuple[Direction, Array]:
        predicted, inverse_step = last
        centring = (1 - 1 / jnp.maximum(inverse_step, 1)) ** 3
        target = centring * mu
        defect = point + cone.divide(cone.product(*newton.whole(predicted)) - target * cone.identity(point), point)
        direction = newton.homogeneous(stretch, 1 - centring, defect, kappa + predicted.kappa * predicted.tau - target)
        return direction, newton.inverse_step_to_boundary(direction)

    direction, inverse_step = lax.fori_loop(0, 2, correct, jax.tree.map(jnp.zeros_like, (stretch, kappa)))
    return newton.move(direction, _TO_BOUNDARY / jnp.maximum(inverse_step, _TO_BOUNDARY))


def affine_scaling(newton: Newton) -> Iterate:
    kappa = newton.at.kappa
    direction = newton.homogeneous(newton.stretch(), jnp.ones_like(kappa), newton.point, kappa)
    return newton.move(direction, _AFFINE_TO_BOUNDARY / jnp.maximum(newton.inverse_step_to_boundary(direction), 1))


def _start(problem: ScaledProblem, guess: WarmStart | None) -> InteriorPointState:
    form = problem.form
    at = cold = cold_start(form)
    if guess is not None:
        slack = form.cone.is_inequality(form.b) * form.cone.project_dual(form.b - form.A.times(guess.x))
        earlier = Iterate(guess.x, slack, form.cone.project_dual(guess.z), jnp.zeros_like(cold.kappa))
        warm = jax.tree.map(lambda old, new: _WARM_SHARE * old + (1 - _WARM_SHARE) * new, earlier, cold)
        at = choose(jnp.isfinite(total(guess.x) + total(guess.z)), warm, cold)
    zero = jnp.zeros_like(at.kappa, jnp.int32)
    best = unchecked(at.x, at.z)
    return InteriorPointState(
        at, best, jnp.zeros_like(at.x), zero > 0, zero, cold.kappa, first_status(problem), zero, decouple(form)
    )


def _advance(
    step: StepRule, problem: ScaledProblem, stopping: Stopping, state: InteriorPointState
) -> InteriorPointState:
    form = replace(problem.form, c=jnp.where(state.has_ray, 0, problem.form.c))
    residuals = check_optimality(problem._replace(form=form), state.at.x, state.at.z)
    running = state.status == RUNNING
    error = residuals.candidate.error

    improved = error < state.best.error
    # A kappa that grows is progress too: towards a certificate.
    idle = jnp.where(improved | (state.at.kappa > 2 * state.kappa_record), 0, state.idle + 1)
    best = choose(running & (improved | residuals.proves_infeasible), residuals.candidate, state.best)
    close = grade(best, stopping.tol) == Status.INACCURATE
    stuck = jnp.isinf(error) | (idle > jnp.where(close, _PATIENCE_WHEN_CLOSE, _PATIENCE))
    status = select_status(
        state.status,
        (running & residuals.proves_infeasible, Status.INFEASIBLE),
        (running & (error <= stopping.tol), Status.OPTIMAL),
        (running & stuck, Status.NUMERICAL_ERROR),
        (running & (state.iterations >= stopping.max_iter), Status.ITERATION_LIMIT),
    )

    going_on = status == RUNNING
    stepped = lax.cond(
        jnp.any(going_on),
        lambda: step(linearise(form, state.at, residuals.slack, residuals.stationarity, state.decoupled)),
        lambda: state.at,
    )
    found_ray = going_on & residuals.proves_ray
    return InteriorPointState(
        at=choose(found_ray, cold_start(form), choose(going_on, stepped, state.at)),
        best=best._replace(gap=jnp.where(found_ray, jnp.inf, best.gap)),
        ray=jnp.where(found_ray, state.at.x, state.ray),
        has_ray=state.has_ray | found_ray,
        idle=idle,
        kappa_record=jnp.where(found_ray, 1, jnp.where(idle == 0, state.at.kappa, state.kappa_record)),
        status=status,
        iterations=state.iterations + going_on,
        decoupled=state.decoupled,
    )


def _finish(problem: ScaledProblem, stopping: Stopping, state: InteriorPointState) -> Outcome:
    return polish_and_grade(
        problem, stopping, Outcome(state.best, state.ray, state.status, state.iterations), state.has_ray
    )


INTERIOR_POINT = Method(_start, functools.partial(_advance, predictor_corrector), _finish, lambda n, rows: 200)
AFFINE_SCALING = Method(_start, functools.partial(_advance, affine_scaling), _finish, lambda n, rows: 1000)
