"""The interior-point method without safeguards: one factorisation a step, with no loop or branch inside."""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxopt_si.convex.analysis.form import StandardForm, stack
from jaxopt_si.convex.analysis.reconciling import may_be_at_odds, reconciled_at
from jaxopt_si.convex.analysis.scaling import prepare_quickly
from jaxopt_si.convex.analysis.screening import is_convex
from jaxopt_si.convex.methods.interior_point.newton import Iterate, cold_start, corrector, linearise, step_length
from jaxopt_si.convex.methods.interior_point.polish import polished
from jaxopt_si.convex.task import Solution, Stopping, Task
from jaxopt_si.convex.tolerances import tolerances
from jaxopt_si.convex.verify.proposals import Proposal, verified
from jaxopt_si.execution.batching import Plan
from jaxopt_si.execution.lanes import choose, dot, inf_norm
from jaxopt_si.execution.target import current_target, in_precision
from jaxopt_si.kkt.sparse.finite_bounds import FiniteBounds
from jaxopt_si.kkt.storage import Storage, operators_of
from jaxopt_si.kkt.system import Regularisation

_MOST_STEPS = 40
_TO_BOUNDARY = 0.985
_NEAREST_TO_BOUNDARY = 0.9999
_SHORT_FIRST_STEP = 0.2
_LEAST_OBJECTIVE = 1e-3  # in the units where the data is near one
_DIVERGED = 1e8  # a mean complementarity that only a problem without an optimum reaches
_LARGEST_ROUNDING = 0.1  # of the terms, in the units where the data is near one
_FLOAT32_ACCURACY = 2e-3  # at which a proposal in float32 is handed over


@dataclass(frozen=True)
class LeanSteps:
    """How a recipe has this method run."""

    plan: Plan
    finite: FiniteBounds | None
    starts_in_float32: bool
    storage: Storage
    name: ClassVar[str] = "lean interior-point method"

    @property
    def width(self) -> int:
        return self.plan.width


class _State(NamedTuple):
    at: Iterate
    steps: Array
    is_running: Array
    last_z: Array | None  # kept where equalities may be at odds


@functools.lru_cache(maxsize=32)
def lean_solver(method: LeanSteps) -> Callable[[Task], Solution]:
    """One member's verified answer. The steps see only the `finite` bounds, if those are given; the check sees all."""
    return functools.partial(_solve, method)


def _solve(method: LeanSteps, task: Task) -> Solution:
    program, finite = task.program, method.finite
    problem = prepare_quickly(stack(program, finite, method.storage))
    form = problem.form
    limits = tolerances(form.c)
    aim = limits.lean_aim * jnp.minimum(task.stopping.tol, limits.loosest_aim)
    stopping = Stopping(aim, task.stopping.at_most(_MOST_STEPS))
    zero = jnp.zeros_like(stopping.max_iter)
    start = cold_start(form)
    state = _State(start._replace(kappa=0 * start.kappa), zero, zero == 0, start.z if may_be_at_odds(form) else None)

    if method.starts_in_float32 and form.c.dtype == jnp.float64:
        rough = stopping._replace(tol=jnp.maximum(stopping.tol, _FLOAT32_ACCURACY))
        state = in_precision(_iterated(*in_precision((form, rough, state), jnp.float32)), jnp.float64)
        state = state._replace(is_running=zero == 0)
    state = _iterated(form, stopping, state)

    x, _, z, _ = state.at
    if state.last_z is not None:
        form, z = reconciled_at(form, x, z, state.last_z)
    x, z, creep = polished(form, x, z)
    # So far out, a point may be feasible only because the data was rounded. The careful method looks into that.
    x = jnp.where(inf_norm(x) * tolerances(x).data_eps < _LARGEST_ROUNDING, x, jnp.nan)
    on_all_rows = (lambda v: v) if finite is None else finite.among_all
    proposal = Proposal(x * problem.column, on_all_rows(problem.users_multipliers(z)), state.steps, creep)
    diagonal = None
    if form.system.P is not None:
        diagonal = form.system.diagonal() / (problem.cost * problem.column**2)
        proposal = proposal._replace(x=jnp.where(is_convex(form.system), proposal.x, jnp.nan))
    matrices = operators_of(program, method.storage)
    b = matrices.layout.right_hand_side(program)
    least_scale = limits.least_size * jnp.minimum(problem.column, 1)  # as for a plant that has come to rest
    return verified(matrices, program.c, b, diagonal, task.stopping.tol, proposal, least_scale)


def _iterated(form: StandardForm, stopping: Stopping, state: _State) -> _State:
    step = functools.partial(_step, form, stopping)
    burst = current_target().steps_between_tests

    def several_steps(state: _State) -> _State:
        return step(state) if burst == 1 else lax.fori_loop(0, burst, lambda _, state: step(state), state)

    return lax.while_loop(lambda state: jnp.any(state.is_running), several_steps, state)


def _step(form: StandardForm, stopping: Stopping, state: _State) -> _State:
    x, s, z, _ = state.at
    limits = tolerances(x)
    Px = form.system.curvature(x)
    slack = form.b - form.system.times(x)
    stationarity = Px + form.c + form.system.adjoint(z)
    newton = linearise(form, state.at, slack, stationarity)
    factor = newton.system.factor(
        Regularisation.convex(limits.step_primal, jnp.maximum(newton.dual_diagonal, limits.step_dual))
    )

    predictor = newton.plain(factor.solve, 1.0, newton.point)
    aim = corrector(newton, predictor, newton.scaling.inverse_step(predictor.s, predictor.z), is_homogeneous=False)
    direction = newton.plain(factor.solve, aim.fraction, aim.defect)
    inverse_step = newton.scaling.inverse_step(direction.s, direction.z)
    # Near the end, longer steps converge faster than linearly. A curved cone's would lose the accuracy of x.
    mu = newton.complementarity / max(form.cone.degree, 1)
    to_boundary = _TO_BOUNDARY if form.layout.cones else jnp.clip(1 - mu**0.5, _TO_BOUNDARY, _NEAREST_TO_BOUNDARY)
    primal = dual = step_length(inverse_step, to_boundary)
    # The primal and the dual each go as far as they can. With P that adds to the dual residual, but still saves steps.
    if form.system.P is None or not form.layout.cones:
        primal, dual = (step_length(own, to_boundary) for own in newton.scaling.inverse_steps(*direction[1:3]))
    moved = newton.move(direction, primal, dual)

    # A very short first step shows that the start was too small. The whole step tells the solution's size.
    restarts = (state.steps == 0) & (primal < _SHORT_FIRST_STEP)
    far = x + direction.x
    moved = choose(restarts, state.at._replace(x=far, s=s + inf_norm(far) * form.cone.identity(s)), moved)

    # The residuals shrink with the step, so the new point is judged without computing them again.
    gap = dot(moved.s, moved.z)
    objective = jnp.maximum(jnp.abs(dot(form.c + Px / 2, x)), _LEAST_OBJECTIVE)
    residual = (1 - jnp.minimum(primal, dual)) * inf_norm(jnp.concatenate([stationarity, s - slack]))
    has_converged = (gap <= stopping.tol * objective) & (residual <= stopping.tol)
    moves = state.is_running & (gap < _DIVERGED * (form.cone.degree + 1)) & (state.steps < stopping.max_iter)
    last_z = None if state.last_z is None else choose(moves, z, state.last_z)
    return _State(choose(moves, moved, state.at), state.steps + moves, moves & ~has_converged, last_z)
