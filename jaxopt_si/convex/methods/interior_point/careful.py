"""The interior-point method with every safeguard: the homogeneous embedding, refinement, polishing and certificates.

These are stages of one loop. Each pass checks one point, factors one matrix and moves, so the check and the
factorisation are compiled once:

    STEPPING  --  converged or stuck  -->  POLISHING  -->  OPTIMAL, INACCURATE or NUMERICAL_ERROR
    STEPPING  <--  runs off  -->  CLEANING_FARKAS  -->  INFEASIBLE
    STEPPING  <--  runs off  -->  CLEANING_RAY  -->  STEPPING without the cost  -->  UNBOUNDED

To clean a certificate is to polish it as a solution of the problem with b = 0 and c = 0.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxopt_si.convex.analysis.form import StandardForm
from jaxopt_si.convex.analysis.scaling import ScaledProblem
from jaxopt_si.convex.methods.interior_point.newton import (
    Direction,
    Iterate,
    Newton,
    cold_start,
    corrector,
    linearise,
    step_length,
)
from jaxopt_si.convex.methods.interior_point.polish import (
    Complementary,
    Face,
    complementary,
    face_at,
    face_shifts,
)
from jaxopt_si.convex.methods.method import Method, Outcome, first_status
from jaxopt_si.convex.task import Stopping, WarmStart, select_status
from jaxopt_si.convex.tolerances import tolerances
from jaxopt_si.convex.verify.certificates import proves_infeasible, proves_ray, tidied_farkas, without_vanished
from jaxopt_si.convex.verify.optimality import Candidate, Residuals, check_optimality, grade, unchecked
from jaxopt_si.convex.verify.rays import remaining_cost, status_with_ray
from jaxopt_si.core.status import RUNNING, Status
from jaxopt_si.core.types import PyTree
from jaxopt_si.execution.lanes import choose, dot, inf_norm, total
from jaxopt_si.kkt.decoupling import Decoupled, decouple
from jaxopt_si.kkt.refinement import Shifts, Solve, refining, regularised
from jaxopt_si.kkt.system import System

STEPPING, POLISHING, CLEANING_FARKAS, CLEANING_RAY = range(4)

_TO_BOUNDARY = 0.99
_AFFINE_TO_BOUNDARY = 2 / 3  # with no centring, longer steps jam against the boundary
_WARM_FRACTION = 0.99  # the rest is the cold start, which keeps the point inside the cones
_PATIENCE = 30  # steps without progress before giving up
_PATIENCE_WHEN_CLOSE = 6
_POLISHING_ROUNDS = 4  # the first may misjudge a constraint or two, and on cones each round doubles the digits
_CLEANING_ROUNDS = 6  # each may also drop some rows
_EXACT = 100  # in units of eps: an error that polishing cannot lessen
_REFINEMENT_PASSES = 10
_INEXACTNESS = 1e-3  # a direction's error, as a fraction of the residual that it is to remove
_MOST_RELIEF = 1e-5  # of the rows' regularisation, which dependent equalities still need
_MORE_RELATIVE_SHIFT = 30  # after a factorisation has failed
_MOST_RELATIVE_SHIFT = 1e-3  # of the diagonal


class StepRule(NamedTuple):
    directions: int  # the predictor, and then each the corrector of the last
    length: Callable[[Array], Array]  # of the reciprocal of the longest step


_MEHROTRA = StepRule(2, lambda inverse_step: step_length(inverse_step, _TO_BOUNDARY))
_PREDICTOR_ALONE = StepRule(1, lambda inverse_step: _AFFINE_TO_BOUNDARY / jnp.maximum(inverse_step, 1))


class Trial(NamedTuple):
    """The point that polishing or cleaning moves."""

    x: Array
    s: Array
    z: Array
    z_in_cone: Array


class CarefulState(NamedTuple):
    at: Iterate
    trial: Trial
    stage: Array
    rounds: Array  # taken in this stage. While stepping, whether this iterate has been judged already
    best: Candidate
    ray: Array
    has_ray: Array  # the cost is then dropped, to learn whether any point is feasible
    idle: Array  # steps since the best point or certificate improved
    kappa_record: Array
    relative_shift: Array
    status: Array
    iterations: Array
    decoupled: Decoupled | None


def _start(problem: ScaledProblem, guess: WarmStart | None) -> CarefulState:
    form = problem.form
    at = cold_start(form) if guess is None else _warm_start(form, guess)
    zero = jnp.zeros_like(at.kappa, jnp.int32)
    one = jnp.ones_like(at.kappa)
    return CarefulState(
        at=at,
        trial=Trial(at.x, at.s, at.z, at.z),
        stage=zero + STEPPING,
        rounds=zero,
        best=unchecked(at.x, at.z),
        ray=jnp.zeros_like(at.x),
        has_ray=zero > 0,
        idle=zero,
        kappa_record=one,
        relative_shift=one,
        status=first_status(problem),
        iterations=zero,
        decoupled=decouple(form.system, tolerances(at.x).face_dual),
    )


def _warm_start(form: StandardForm, guess: WarmStart) -> Iterate:
    """A mixture of the earlier solution and the cold start (Skajaa, Andersen and Ye, 2013)."""
    cone = form.cone
    cold = cold_start(form)
    slack = cone.project(form.b - form.system.times(guess.x))
    earlier = Iterate(guess.x, slack, cone.project_dual(guess.z), jnp.zeros_like(cold.kappa))
    warm = jax.tree.map(lambda old, new: _WARM_FRACTION * old + (1 - _WARM_FRACTION) * new, earlier, cold)
    return choose(jnp.isfinite(total(guess.x) + total(guess.z)), warm, cold)


def _advance(
    step_rule: StepRule | None, problem: ScaledProblem, stopping: Stopping, state: CarefulState
) -> CarefulState:
    """One pass. Without a `step_rule`, it only polishes and cleans."""
    form = problem.form._replace(c=remaining_cost(problem.form.c, state.has_ray))
    was_stepping = state.stage == STEPPING
    x, z = choose(was_stepping, (state.at.x, state.at.z), (state.trial.x, state.trial.z_in_cone))
    residuals = check_optimality(problem._replace(form=form), x, z)
    state = _judged(form, stopping, state, residuals)

    # A member that has just come back from cleaning waits for the next pass to check its iterate.
    moves = (state.status == RUNNING) & (was_stepping | (state.stage != STEPPING))
    moved = functools.partial(_moved, step_rule, form, residuals, moves)
    return lax.cond(jnp.any(moves), moved, lambda state: state, state)


def _judged(form: StandardForm, stopping: Stopping, state: CarefulState, residuals: Residuals) -> CarefulState:
    """Keeps the best point, and makes one of the transitions that are drawn at the head of this file."""
    candidate = residuals.candidate
    state = _with_progress(state, candidate)
    is_infeasible, is_ray = _proofs(form, state, residuals)
    transitions = {
        STEPPING: _from_stepping(stopping, state, residuals, is_infeasible),
        POLISHING: _from_polishing(stopping, state, candidate),
        CLEANING_FARKAS: _from_cleaning(state, is_infeasible, Status.INFEASIBLE),
        CLEANING_RAY: _from_cleaning(state, is_ray, RUNNING),
    }
    taken = _Transition(state.stage, state.status)
    for stage, transition in transitions.items():
        taken = choose(_is_in(state, stage), transition, taken)

    state = _entering(taken, state)
    state = state._replace(best=state.best._replace(z=jnp.where(is_infeasible, candidate.z, state.best.z)))
    return _without_cost(form, state, is_ray, candidate.x)


class _Transition(NamedTuple):
    stage: Array
    status: Array


def _is_in(state: CarefulState, stage: int) -> Array:
    return (state.status == RUNNING) & (state.stage == stage)


def _is_at_new_iterate(state: CarefulState) -> Array:
    """After a failed factorisation or a failed cleaning, the same iterate is seen again."""
    return _is_in(state, STEPPING) & (state.rounds == 0)


def _with_progress(state: CarefulState, candidate: Candidate) -> CarefulState:
    """A step makes progress if it finds a better point, or runs twice as far along a certificate."""
    is_new = _is_at_new_iterate(state)
    improves = (_is_in(state, STEPPING) | _is_in(state, POLISHING)) & (candidate.error < state.best.error)
    progresses = is_new & (improves | (state.at.kappa > 2 * state.kappa_record))
    return state._replace(
        best=choose(improves, candidate, state.best),
        idle=jnp.where(progresses, 0, state.idle + is_new),
        kappa_record=jnp.where(progresses, state.at.kappa, state.kappa_record),
    )


def _proofs(form: StandardForm, state: CarefulState, residuals: Residuals) -> tuple[Array, Array]:
    """Whether the point is a Farkas certificate, and whether it is a ray."""
    candidate = residuals.candidate
    # An iterate may be a certificate as it stands, above all for data in float32.
    may_be_farkas = _is_in(state, CLEANING_FARKAS) | (_is_at_new_iterate(state) & residuals.resembles_farkas)
    may_be_ray = _is_in(state, CLEANING_RAY)

    def tested() -> tuple[Array, Array]:
        is_farkas = proves_infeasible(form, candidate.z, residuals.terms)
        return may_be_farkas & is_farkas, may_be_ray & proves_ray(form, candidate.x, residuals.terms)

    return lax.cond(jnp.any(may_be_farkas | may_be_ray), tested, lambda: (may_be_farkas, may_be_ray))


def _from_stepping(stopping: Stopping, state: CarefulState, residuals: Residuals, is_infeasible: Array) -> _Transition:
    error = residuals.candidate.error
    earned = grade(state.best, stopping.tol)
    patience = jnp.where(earned == Status.NUMERICAL_ERROR, _PATIENCE, _PATIENCE_WHEN_CLOSE)
    has_converged = error <= jnp.minimum(stopping.tol, tolerances(error).loosest_aim)
    is_stuck = jnp.isinf(error) | (state.idle > patience)
    is_at_limit = state.iterations >= stopping.max_iter
    is_new = _is_at_new_iterate(state)
    stage = select_status(
        state.stage,
        (has_converged, POLISHING),
        (is_new & residuals.resembles_farkas, CLEANING_FARKAS),
        (is_new & residuals.resembles_ray, CLEANING_RAY),
        (is_stuck | (is_at_limit & (earned == Status.OPTIMAL)), POLISHING),
    )
    # After a ray, any feasible point will do, and needs no polish.
    status = jnp.where((stage == POLISHING) & state.has_ray, earned, state.status)
    ends = (is_infeasible, Status.INFEASIBLE), (is_at_limit & (stage == STEPPING), Status.ITERATION_LIMIT)
    return _Transition(stage, select_status(status, *ends))


def _from_polishing(stopping: Stopping, state: CarefulState, candidate: Candidate) -> _Transition:
    is_exact = candidate.error <= _EXACT * tolerances(candidate.x).eps
    is_done = is_exact | (state.rounds >= _POLISHING_ROUNDS)
    return _Transition(state.stage, jnp.where(is_done, grade(state.best, stopping.tol), state.status))


def _from_cleaning(state: CarefulState, is_proof: Array, status_if_so: int) -> _Transition:
    stage = select_status(state.stage, (is_proof | (state.rounds >= _CLEANING_ROUNDS), STEPPING))
    return _Transition(stage, select_status(state.status, (is_proof, status_if_so)))


def _entering(taken: _Transition, state: CarefulState) -> CarefulState:
    """Polishing starts from the best point, and cleaning from the iterate, scaled to a largest entry of one."""
    at, best = state.at, state.best
    is_ray = taken.stage == CLEANING_RAY
    size = inf_norm(jnp.concatenate([jnp.where(is_ray, at.x, 0), jnp.where(is_ray, 0, at.z)]))
    certificate = Trial(at.x / size, at.s / size, at.z / size, at.z)
    first_trial = choose(taken.stage == POLISHING, Trial(best.x, at.s, best.z, best.z), certificate)
    begins = _is_in(state, STEPPING) & (taken.stage != STEPPING)
    return state._replace(
        trial=choose(begins, first_trial, state.trial),
        stage=taken.stage,
        rounds=jnp.where(begins, 0, state.rounds),
        relative_shift=jnp.where(taken.stage == state.stage, state.relative_shift, 1),  # each stage has its own matrix
        status=taken.status,
    )


def _without_cost(form: StandardForm, state: CarefulState, is_ray: Array, ray: Array) -> CarefulState:
    """Where a ray has been found, the steps start again, to find any feasible point."""
    return state._replace(
        at=choose(is_ray, cold_start(form), state.at),
        rounds=jnp.where(is_ray, 0, state.rounds),
        best=state.best._replace(gap=jnp.where(is_ray, jnp.inf, state.best.gap)),
        ray=jnp.where(is_ray, ray, state.ray),
        has_ray=state.has_ray | is_ray,
        kappa_record=jnp.where(is_ray, 1, state.kappa_record),
    )


class _Equations(NamedTuple):
    system: System
    dual_diagonal: Array
    shifts: Shifts
    rhs: tuple[Array, Array]
    allowance: tuple[Array, Array]  # for the dual and the primal residual


def _moved(
    step_rule: StepRule | None, form: StandardForm, residuals: Residuals, moves: Array, state: CarefulState
) -> CarefulState:
    """Factors either the Newton system or the face's, and moves the iterate or the trial point."""
    is_stepping = state.stage == STEPPING
    on_face = moves & ~is_stepping
    point, face, equations = _if_any(on_face, lambda: _face_equations(form, state))
    if step_rule is not None:
        newton = linearise(form, state.at, residuals.slack, residuals.stationarity, state.decoupled)
        equations = choose(is_stepping, _step_equations(form, newton, residuals), equations)

    factor, norms = regularised(equations.system, equations.dual_diagonal, equations.shifts, state.relative_shift)
    allowance = equations.allowance[0], equations.allowance[1] * jnp.sqrt(norms)
    solve = refining(equations.system, equations.dual_diagonal, factor.solve, allowance, _REFINEMENT_PASSES)

    # After a failed factorisation, the next pass tries again from the same point.
    tries_again = moves & ~factor.exists & (state.relative_shift < _MOST_RELATIVE_SHIFT / tolerances(norms).eps)
    relative_shift = jnp.where(
        tries_again, state.relative_shift * _MORE_RELATIVE_SHIFT, jnp.maximum(state.relative_shift / 2, 1)
    )
    on_face &= ~tries_again
    steps = moves & is_stepping & ~tries_again
    if step_rule is None:
        first = solve(*equations.rhs)
    else:
        first, direction, inverse_step = _solved_in_turn(newton, solve, equations.rhs, step_rule.directions, steps)
        state = state._replace(at=choose(steps, newton.move(direction, step_rule.length(inverse_step)), state.at))

    trial = _if_any(on_face, lambda: _next_trial(form, state, point, face, *first))
    return state._replace(
        trial=choose(on_face, trial, state.trial),
        rounds=jnp.where(moves & is_stepping, tries_again, state.rounds + on_face),
        relative_shift=relative_shift,
        iterations=state.iterations + steps,
    )


class _Solved(NamedTuple):
    first: tuple[Array, Array]  # (x, w)
    direction: Direction
    inverse_step: Array


def _solved_in_turn(newton: Newton, solve: Solve, rhs: tuple[Array, Array], directions: int, steps: Array) -> _Solved:
    """For `rhs`, and then for so many `directions` if any lane `steps`. In one loop, `solve` is compiled once."""

    def solve_next(number: Array, last: _Solved) -> _Solved:
        aim = corrector(newton, last.direction, last.inverse_step, is_homogeneous=True)
        found = solve(*choose(number == 0, rhs, newton.right_hand_sides(aim.fraction, aim.defect)))

        def with_direction() -> _Solved:
            stretch = newton.direction(2 * newton.point, *last.first)
            direction = newton.homogeneous(newton.direction(aim.defect, *found), stretch, aim)
            return _Solved(last.first, direction, newton.inverse_step(direction))

        return lax.cond(number == 0, lambda: last._replace(first=found), with_direction)

    x, s, z, kappa = jax.tree.map(jnp.zeros_like, newton.at)
    null = _Solved(rhs, Direction(x, s, z, kappa, kappa), kappa)
    return lax.fori_loop(jnp.int32(0), jnp.int32(1) + directions * jnp.any(steps), solve_next, null)


def _if_any(wanted: Array, compute: Callable[[], PyTree]) -> PyTree:
    """Zeros if no lane wants it."""
    traced = jax.jit(compute, inline=True)
    zeros = functools.partial(jax.tree.map, lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), traced.eval_shape())
    return lax.cond(jnp.any(wanted), traced, zeros)


def _step_equations(form: StandardForm, newton: Newton, residuals: Residuals) -> _Equations:
    """Their right-hand side is that of the direction which accompanies a unit change of tau."""
    at = newton.at
    limits = tolerances(at.x)
    # Fixed regularisation would stop an iterate that is running off along a certificate.
    damping = 1 / jnp.maximum(at.kappa, 1)
    if form.layout.cones:  # and so it would the multipliers, which grow without end if there is no interior
        damping = jnp.minimum(damping, 1 / inf_norm(at.z * newton.dual_diagonal))
    # A row is met only to its shift times its multiplier's move, and an unstable plant's multipliers are huge.
    dual_damping = jnp.minimum(damping, jnp.maximum(1 / inf_norm(at.z), _MOST_RELIEF))
    shifts = Shifts(damping * limits.step_primal, dual_damping * limits.step_dual)

    # A residual that is already far ahead of the gap needs no such accuracy.
    floor = _INEXACTNESS * jnp.minimum(newton.complementarity / (form.cone.degree + 1), 1)
    dual, primal = (
        _INEXACTNESS * jnp.maximum(inf_norm(residual), floor) + limits.eps
        for residual in (residuals.stationarity, at.s - residuals.slack)
    )
    rhs = newton.right_hand_sides(1.0, 2 * newton.point)
    return _Equations(newton.system, newton.dual_diagonal, shifts, rhs, (dual, primal))


def _fixed_halves(form: StandardForm, state: CarefulState) -> tuple[Array, Array]:
    """Whether x, or z, only marks the face. A Farkas certificate moves z alone, and a ray x alone.

    On a curved face, a certificate may be a double root of its own equations, which Newton's method does not reach.
    Together with the other half it is a simple root. So with cones, every other attempt moves both.
    """
    moves_one = (state.iterations % 2 == 0) | (not form.layout.cones)
    return moves_one & (state.stage == CLEANING_FARKAS), moves_one & (state.stage == CLEANING_RAY)


def _face_equations(form: StandardForm, state: CarefulState) -> tuple[Complementary, Face, _Equations]:
    trial = state.trial
    eps = tolerances(trial.x).eps
    is_polishing, is_farkas = (state.stage == k for k in (POLISHING, CLEANING_FARKAS))
    fixes_x, fixes_z = _fixed_halves(form, state)
    keeps_data = is_polishing.astype(trial.x.dtype)
    system = form.system.scaled(cost=(~is_farkas).astype(trial.x.dtype))
    own = StandardForm(system, keeps_data * form.c, keeps_data * form.b)

    slack = jnp.where(fixes_x, trial.s, own.b - system.times(trial.x))
    point = complementary(own, trial.x, slack, trial.z)
    face = face_at(own, point)
    dual_rhs = jnp.where(fixes_z, -system.curvature(trial.x), point.dual_residual)
    primal_rhs = jnp.where(fixes_x, 0, face.M.apply(point.primal_residual))

    dual, primal = (eps * (jnp.where(is_polishing, inf_norm(v), 1) + eps) for v in (point.z, point.x))
    # A barrier's curvature falls with the square of the distance, and the shift must stay below it.
    primal_shift, dual_shift = face_shifts(dual)
    size = jnp.where(is_polishing, jnp.clip(inf_norm(point.x), 1, _MOST_RELIEF**-1), 1)
    shifts = Shifts(primal_shift / size, jnp.full_like(dual, dual_shift))
    return point, face, _Equations(face.system, face.dual_diagonal, shifts, (dual_rhs, primal_rhs), (dual, primal))


def _next_trial(
    form: StandardForm, state: CarefulState, point: Complementary, face: Face, dx: Array, w: Array
) -> Trial:
    is_farkas, is_ray = (state.stage == k for k in (CLEANING_FARKAS, CLEANING_RAY))
    fixes_x, fixes_z = _fixed_halves(form, state)
    x = point.x + dx
    z = point.z + face.M.adjoint(w)
    z_in_cone = form.cone.project_dual(jnp.where(is_farkas, without_vanished(point.z, z), z))
    farkas = tidied_farkas(form, z_in_cone)
    return Trial(
        x=jnp.where(fixes_x, 0, jnp.where(is_ray, without_vanished(point.x, x), x)),
        s=point.s,
        z=jnp.where(is_farkas, farkas, jnp.where(fixes_z, point.z, z)),
        z_in_cone=jnp.where(is_farkas, farkas, z_in_cone),
    )


def _finish(problem: ScaledProblem, stopping: Stopping, state: CarefulState) -> Outcome:
    return outcome_with_ray(problem.form, Outcome(state.best, state.ray, state.status, state.iterations), state.has_ray)


def outcome_with_ray(form: StandardForm, reached: Outcome, has_ray: Array) -> Outcome:
    """Once a method has dropped the cost, only the primal residual speaks of the user's problem."""
    best = reached.best
    unknown = unchecked(best.x, best.z)._replace(primal=best.primal, objective=dot(form.c, best.x) + best.objective)
    return reached._replace(best=choose(has_ray, unknown, best), status=status_with_ray(reached.status, has_ray))


def settled(problem: ScaledProblem, stopping: Stopping, stage: Array, trial: Trial, best: Candidate) -> CarefulState:
    """Another method's point after that stage. Members whose stage is STEPPING are left alone."""
    state = _start(problem, None)._replace(trial=trial, stage=stage, best=best, decoupled=None)

    def is_busy(state: CarefulState) -> Array:
        return (state.status == RUNNING) & (state.stage != STEPPING)

    def advance(state: CarefulState) -> CarefulState:
        return choose(is_busy(state), _advance(None, problem, stopping, state), state)

    return lax.while_loop(lambda state: jnp.any(is_busy(state)), advance, state)


def _method(name: str, step_rule: StepRule, most_steps: int) -> Method:
    advance = functools.partial(_advance, step_rule)
    return Method(
        name, _start, advance, _finish, lambda n, rows: most_steps, widens=True, iterate=lambda state: state.at[::2]
    )


INTERIOR_POINT = _method("interior-point method", _MEHROTRA, 200)
AFFINE_SCALING = _method("affine scaling", _PREDICTOR_ALONE, 1000)
