"""The primal-dual interior-point method on the homogeneous self-dual embedding.

The step rule is the predictor-corrector of Mehrotra (1992), or affine scaling, which is its predictor alone.
`newton` has the equations of a step.
"""

import functools
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxopt_si.convex.certificates import cleaned
from jaxopt_si.convex.interior_point.decoupling import Decoupled, decouple
from jaxopt_si.convex.interior_point.newton import Direction, Iterate, Newton, cold_start, linearise
from jaxopt_si.convex.interior_point.polish import polish_and_grade
from jaxopt_si.convex.method import Method, Outcome, Stopping, WarmStart, first_status, grade, select_status
from jaxopt_si.convex.optimality import Candidate, check_optimality, unchecked
from jaxopt_si.convex.rays import remaining_cost
from jaxopt_si.convex.structure.form import StandardForm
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
    """With alpha the longest step along the predictor (ds, dz), the corrector aims at

    s o z = sigma mu e - ds o dz,      sigma = (1 - alpha)^3,      mu the mean complementarity.
    """
    kappa = newton.at.kappa
    mu = newton.complementarity / (newton.cone.degree + 1)
    stretch = newton.stretch()

    def correct(_: Array, last: tuple[Direction, Array]) -> tuple[Direction, Array]:
        predicted, inverse_step = last
        sigma = (1 - 1 / jnp.maximum(inverse_step, 1)) ** 3
        defect = newton.scaling.defect(*newton.whole(predicted), sigma * mu)
        kappa_defect = kappa + predicted.kappa * predicted.tau - sigma * mu
        direction = newton.homogeneous(stretch, 1 - sigma, defect, kappa_defect)
        return direction, newton.inverse_step_to_boundary(direction)

    # To correct a null direction is to predict, so one loop body serves both, and compiles once.
    null = jax.tree.map(jnp.zeros_like, (stretch, kappa))
    direction, inverse_step = lax.fori_loop(0, 2, correct, null)
    return newton.move(direction, _TO_BOUNDARY / jnp.maximum(inverse_step, _TO_BOUNDARY))


def affine_scaling(newton: Newton) -> Iterate:
    kappa = newton.at.kappa
    direction = newton.homogeneous(newton.stretch(), jnp.ones_like(kappa), newton.point, kappa)
    return newton.move(direction, _AFFINE_TO_BOUNDARY / jnp.maximum(newton.inverse_step_to_boundary(direction), 1))


def _start(problem: ScaledProblem, guess: WarmStart | None) -> InteriorPointState:
    form = problem.form
    at = cold_start(form) if guess is None else _warm_start(form, guess)
    zero = jnp.zeros_like(at.kappa, jnp.int32)
    return InteriorPointState(
        at=at,
        best=unchecked(at.x, at.z),
        ray=jnp.zeros_like(at.x),
        has_ray=zero > 0,
        idle=zero,
        kappa_record=jnp.ones_like(at.kappa),
        status=first_status(problem),
        iterations=zero,
        decoupled=decouple(form),
    )


def _warm_start(form: StandardForm, guess: WarmStart) -> Iterate:
    """A mixture of the earlier solution and the cold start (Skajaa, Andersen and Ye, 2013)."""
    cone = form.cone
    cold = cold_start(form)
    slack = cone.project(form.b - form.A.times(guess.x))
    earlier = Iterate(guess.x, slack, cone.project_dual(guess.z), jnp.zeros_like(cold.kappa))
    warm = jax.tree.map(lambda old, new: _WARM_SHARE * old + (1 - _WARM_SHARE) * new, earlier, cold)
    return choose(jnp.isfinite(total(guess.x) + total(guess.z)), warm, cold)


def _advance(
    step_rule: StepRule, problem: ScaledProblem, stopping: Stopping, state: InteriorPointState
) -> InteriorPointState:
    """Tests the iterate, and steps on from it unless that ends the solve."""
    form = replace(problem.form, c=remaining_cost(problem.form.c, state.has_ray))
    problem = problem._replace(form=form)
    at = state.at
    running = state.status == RUNNING

    residuals = check_optimality(problem, at.x, at.z)
    proofs = cleaned(problem, at.z, at.x, running & residuals.resembles_farkas, running & residuals.resembles_ray)
    state = _with_progress(state, residuals.candidate, running)
    state = state._replace(
        best=state.best._replace(z=jnp.where(proofs.proves_infeasible, proofs.z, state.best.z)),
        status=_status(state, stopping, residuals.candidate.error, proofs.proves_infeasible),
    )

    def step() -> Iterate:
        return step_rule(linearise(form, at, residuals.slack, residuals.stationarity, state.decoupled))

    going_on = state.status == RUNNING
    stepped = lax.cond(jnp.any(going_on), step, lambda: at)
    state = state._replace(at=choose(going_on, stepped, at), iterations=state.iterations + going_on)
    return _restarted(form, state, proofs.ray, going_on & proofs.proves_ray)


def _with_progress(state: InteriorPointState, candidate: Candidate, running: Array) -> InteriorPointState:
    """Keeps the best point, and counts the steps since any progress."""
    improved = candidate.error < state.best.error
    nears_certificate = state.at.kappa > 2 * state.kappa_record
    progressed = improved | nears_certificate
    return state._replace(
        best=choose(running & improved, candidate, state.best),
        idle=jnp.where(progressed, 0, state.idle + 1),
        kappa_record=jnp.where(progressed, state.at.kappa, state.kappa_record),
    )


def _status(state: InteriorPointState, stopping: Stopping, error: Array, infeasible: Array) -> Array:
    running = state.status == RUNNING
    is_close = grade(state.best, stopping.tol) == Status.INACCURATE
    patience = jnp.where(is_close, _PATIENCE_WHEN_CLOSE, _PATIENCE)
    is_stuck = jnp.isinf(error) | (state.idle > patience)
    return select_status(
        state.status,
        (infeasible, Status.INFEASIBLE),
        (running & (error <= stopping.tol), Status.OPTIMAL),
        (running & is_stuck, Status.NUMERICAL_ERROR),
        (running & (state.iterations >= stopping.max_iter), Status.ITERATION_LIMIT),
    )


def _restarted(form: StandardForm, state: InteriorPointState, ray: Array, found_ray: Array) -> InteriorPointState:
    """With a ray in hand, the method starts afresh to look for a feasible point."""
    return state._replace(
        at=choose(found_ray, cold_start(form), state.at),
        best=state.best._replace(gap=jnp.where(found_ray, jnp.inf, state.best.gap)),
        ray=jnp.where(found_ray, ray, state.ray),
        has_ray=state.has_ray | found_ray,
        kappa_record=jnp.where(found_ray, 1, state.kappa_record),
    )


def _finish(problem: ScaledProblem, stopping: Stopping, state: InteriorPointState) -> Outcome:
    return polish_and_grade(
        problem, stopping, Outcome(state.best, state.ray, state.status, state.iterations), state.has_ray
    )


def _method(name: str, step_rule: StepRule, most_steps: int) -> Method:
    advance = functools.partial(_advance, step_rule)
    return Method(
        name, _start, advance, _finish, lambda n, rows: most_steps, iterate=lambda state: (state.at.x, state.at.z)
    )


INTERIOR_POINT = _method("interior-point method", predictor_corrector, 200)
AFFINE_SCALING = _method("affine scaling", affine_scaling, 1000)
