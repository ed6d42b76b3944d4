"""A primal-dual interior-point method for one nonconvex problem, after Waechter and Biegler (2006).

A pass of its one loop expands the functions, factors a matrix and tries a step, each if its phase has come:

    EXPAND -> FACTOR -> TRY -> EXPAND            a plain iteration, all in one pass
              FACTOR -> FACTOR                   the inertia was wrong, so the shift has grown
                        TRY -> FACTOR            a second-order correction
                        TRY -> TRY               half the step
    EXPAND -> TEST_CURVATURE -> DONE, or FACTOR with a push off a saddle

So nothing is nested, and under `vmap` no member waits for another's backtracking.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxopt_si.convex.tolerances import of_arithmetic, tolerances
from jaxopt_si.core.status import Status
from jaxopt_si.execution.lanes import choose, inf_norm, largest
from jaxopt_si.execution.target import current_target
from jaxopt_si.local.line_search import backtracked, tried
from jaxopt_si.local.models import Expansion, expansion
from jaxopt_si.local.newton import ended, factored, objective_unit
from jaxopt_si.local.state import FIRST_BARRIER, Bounds, Phase, State, Task, centred, empty_filter, first_state
from jaxopt_si.local.verify import (
    Errors,
    Point,
    errors,
    is_finite,
    objective_floor,
    stationarity,
    variable_unit,
    violation,
)

_KAPPA_EPSILON, _KAPPA_MU, _THETA_MU = 10, 0.2, 1.5
_LARGEST_MULTIPLIER = 100  # s_max
_RISE, _HIGHEST_BARRIER = 3, 1e5  # of the barrier after a short step
_MOST_SPARE = 10
_MOST_FALLS = 3  # of the barrier at one point
_DIVERGED = 1e20
_RESTORED_TOL = 1e-6  # of the stationarity of a violation, which need only tell that it stays
_WARM_BARRIER = 1e-2  # of the squared error at a warm start


class Solution(NamedTuple):
    point: Point
    objective: Array
    status: Array
    iterations: Array
    errors: Errors
    barrier: Array
    unit: Array  # of the objective


def solve_member(task: Task) -> Solution:
    def one_pass(state: State) -> State:
        phases = ((Phase.EXPAND,), _expanded), ((Phase.FACTOR, Phase.TEST_CURVATURE), factored), ((Phase.TRY,), tried)
        for own, step in phases:
            is_due = (state.phase == own[0]) | (state.phase == own[-1])
            state = lax.cond(is_due, functools.partial(step, task), lambda state: state, state)
        return state

    def several_passes(state: State) -> State:
        burst = current_target().steps_between_tests
        return one_pass(state) if burst == 1 else lax.fori_loop(0, burst, lambda _, state: one_pass(state), state)

    return _concluded(task, lax.while_loop(lambda state: state.phase != Phase.DONE, several_passes, first_state(task)))


def _expanded(task: Task, state: State) -> State:
    model, bounds = task.model, Bounds.of(task.model)
    weight = jnp.where(state.is_restoring, 0, jnp.ones_like(task.tol))
    at = expansion(model, state.point.x, weight, state.point.y)
    is_first = state.iterations == 0
    earlier = state
    state = choose(is_first, centred(task, state, at), state)._replace(at=at, c=at.c, shift=state.least_shift)
    state = state._replace(search=state.search._replace(corrections=jnp.int32(0)))

    worst = inf_norm(violation(at.c, model.is_equality) / state.units.rows)
    units = state.units._replace(objective=jnp.where(state.is_restoring, worst, state.units.objective))
    found = errors(at, weight, state.point, model.is_equality, bounds.is_fixed, units)
    # In float32 the method aims beyond `tol`, so that units matter less and derivatives can tell what is active.
    # Noise may not let the residuals get there. The steps then vanish, or else it gives up after a few.
    aim = task.tol * of_arithmetic(weight).optimal / tolerances(weight).optimal
    residual = jnp.maximum(found.primal, found.dual)
    state = state._replace(passed=jnp.where(residual <= task.tol, state.passed + 1, 0))
    is_still = ~is_first & (inf_norm(state.search.step.x / variable_unit(state.point.x)) <= task.tol / _KAPPA_EPSILON)
    is_solved = (residual <= aim) | ((residual <= task.tol) & is_still) | (state.passed > _MOST_SPARE)
    is_stuck = (jnp.maximum(found.dual, found.gap) <= jnp.maximum(task.tol, _RESTORED_TOL)) & (found.primal > task.tol)
    is_stationary = jnp.where(state.is_restoring, is_stuck, is_solved & (found.gap <= aim))
    # The first Hessian lacks the first multipliers, so it must not be tested.
    is_stationary &= ~is_first | (task.start.barrier > 0) | model.is_equality.all()
    state = _with_lower_barrier(
        task,
        state._replace(errors=found),
        weight,
        aim * objective_floor(at, state.point, units.objective),
        residual <= task.tol,
    )

    state = state._replace(phase=jnp.where(is_stationary, jnp.int32(Phase.TEST_CURVATURE), jnp.int32(Phase.FACTOR)))
    state = choose((state.iterations >= task.max_iter) & ~is_stationary, ended(state, Status.ITERATION_LIMIT), state)
    state = choose(inf_norm(state.point.x) > _DIVERGED, ended(state, Status.NUMERICAL_ERROR), state)
    # A step to where a derivative is not finite is taken back, as one to NaN is.
    has_crossed = jnp.any(~(model.lower <= model.upper) | (model.lower == jnp.inf) | (model.upper == -jnp.inf))
    invalid = choose(is_first, ended(earlier, Status.INVALID_INPUT), backtracked(task, earlier))
    invalid = choose(earlier.iterations > task.max_iter, ended(invalid, Status.ITERATION_LIMIT), invalid)
    return choose(is_finite(at) & ~has_crossed, state, invalid)


def _with_lower_barrier(task: Task, state: State, weight: Array, aim: Array, is_solved: Array) -> State:
    """Their equations (5) to (7): the barrier falls once its own problem is solved about as well as it is large."""
    point, at, unit = state.point, state.at, objective_unit(state)
    bounds, is_inequality = Bounds.of(task.model), ~task.model.is_equality & ~state.is_restoring
    mean = (jnp.sum(jnp.abs(point.y) * state.units.rows) + jnp.sum(point.z)) / (
        len(point.y) + bounds.is_present.sum() + 1
    )
    scale = jnp.maximum(unit, mean / _LARGEST_MULTIPLIER)
    dual = inf_norm(jnp.where(bounds.is_fixed, 0, stationarity(at, weight, point))) / scale
    primal = jnp.where(state.is_restoring, 0, inf_norm((at.c + point.slack) / state.units.rows))
    error = jnp.where(is_solved, 0, jnp.maximum(dual, primal))
    products = jnp.concatenate([(point.distance * point.z).ravel(), point.slack * point.y])
    counts = jnp.concatenate([bounds.is_present.ravel(), is_inequality])

    is_warm = (state.iterations == 0) & (task.start.barrier > 0)
    barrier = jnp.maximum(
        state.barrier, jnp.where(is_warm, unit * jnp.minimum(_WARM_BARRIER * error**2, FIRST_BARRIER**3), 0)
    )
    for _ in range(_MOST_FALLS):
        off_centre = largest(jnp.where(counts, jnp.abs(products - barrier), 0)) / scale
        lower = jnp.maximum(
            barrier * jnp.minimum(_KAPPA_MU, (barrier / unit) ** (_THETA_MU - 1)), aim / (_KAPPA_EPSILON + 1)
        )
        barrier = jnp.where(
            jnp.maximum(error, off_centre) <= _KAPPA_EPSILON * barrier / unit, jnp.minimum(lower, barrier), barrier
        )
    # Short steps show that the point is wedged among its bounds. A higher barrier draws it away from them.
    is_wedged = (state.crawls > 0) & ~state.is_restoring & counts.any()
    barrier = jnp.where(is_wedged, jnp.minimum(_RISE * state.barrier, _HIGHEST_BARRIER * unit), barrier)
    forgets = (barrier != state.barrier) & ~state.is_restoring
    return state._replace(barrier=barrier, filter=jnp.where(forgets, empty_filter(barrier), state.filter))


def _concluded(task: Task, state: State) -> Solution:
    at: Expansion = state.at
    point, bounds = state.point, Bounds.of(task.model)
    # A fixed variable's multiplier is whatever makes it stationary.
    force = stationarity(at, jnp.where(state.is_restoring, 0, 1), point)
    point = point._replace(z=jnp.where(bounds.is_fixed, jnp.maximum(jnp.stack([force, -force]), 0), point.z))
    is_close = (
        (jnp.stack(state.errors).max() <= tolerances(force).inaccurate) & (state.kicks == 0) & ~state.is_restoring
    )
    status = jnp.where((state.status == Status.NUMERICAL_ERROR) & is_close, jnp.int32(Status.INACCURATE), state.status)
    found = Solution(point, at.f, status, state.iterations, state.errors, state.barrier, state.units.objective)
    return blanked(found, status == Status.INVALID_INPUT)


def blanked(found: Solution, has_no_point: Array) -> Solution:
    return jax.tree.map(lambda leaf: jnp.where(has_no_point, jnp.nan, leaf) if leaf.dtype.kind == "f" else leaf, found)
