"""The dual simplex method (Lemke, 1954), on a dense inverse of n rows.

The basis B holds one row in each of n slots, and T is the transpose of its inverse. Its vertex is x = T'rhs, and its
multipliers y = -Tc stay nonnegative while violated rows enter, until none is left. A slot that holds no row of the
problem holds an artificial bound, far away, so that every start is dual feasible.
"""

import functools

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxopt_si.convex.analysis.curtis_reid import ROUGH
from jaxopt_si.convex.analysis.form import StandardForm
from jaxopt_si.convex.analysis.scaling import ScaledProblem
from jaxopt_si.convex.methods.active_set import pivoting
from jaxopt_si.convex.methods.active_set.pivoting import NO_ROW, PivotState, entries, entry, is_equality, normal
from jaxopt_si.convex.methods.method import Method, Outcome, Stopping, WarmStart, select_status
from jaxopt_si.convex.verify.certificates import proves_ray, without_noise
from jaxopt_si.convex.verify.optimality import Products
from jaxopt_si.convex.verify.rays import status_with_ray
from jaxopt_si.convex.verify.tolerances import tolerances
from jaxopt_si.core.status import RUNNING, Status
from jaxopt_si.execution.kernels import computed_once
from jaxopt_si.execution.lanes import any_entry, argmax, choose, dot, each_lane, inf_norm, pick, positions
from jaxopt_si.execution.linalg import matvec, on_diagonal, updated, vecmat
from jaxopt_si.projection.working_set import WorkingSet, least_pivot


def _start(problem: ScaledProblem, guess: WarmStart | None) -> PivotState:
    form = problem.form
    if guess is None:
        T, rows = _box_corner(form)
    else:
        T, rows = _dual_feasible(form, *each_lane(_basis_near, form.c.ndim > 1)(form, guess))
    rhs = jnp.where(rows == NO_ROW, tolerances(T).far, entries(form, form.b, rows))
    working_set = WorkingSet(T, rows != NO_ROW, -matvec(T, form.c), vecmat(rhs, T))
    return pivoting.first_state(problem, working_set, rows, rhs)


def _usable_bounds(form: StandardForm) -> Array:
    return (form.system.edge != 0) & (jnp.abs(form.b[: len(form.system.edge)]) < tolerances(form.b).far)


def _box_corner(form: StandardForm) -> tuple[Array, Array]:
    """Each variable at the bound towards which its cost pushes it."""
    n = len(form.c)
    c = form.c
    usable = _usable_bounds(form)
    rows = jnp.full_like(c, NO_ROW, jnp.int32)
    slope = jnp.where(c > 0, -1, 1).astype(c.dtype)
    for first in reversed(range(0, len(usable), n)):
        edge = form.system.edge[first : first + n]
        fits = usable[first : first + n] & (edge * c <= 0)
        rows = jnp.where(fits, first + positions(c), rows)
        slope = jnp.where(fits, edge, slope)
    square = jnp.broadcast_to(1 / slope, (n, *c.shape))
    return jnp.where(on_diagonal(square), square, 0), rows


def _basis_near(form: StandardForm, guess: WarmStart) -> tuple[Array, Array]:
    """Independent rows by elimination with weighted pivots: those with multipliers, then tight ones, then bounds."""
    n = len(form.c)
    rows = jnp.arange(len(form.b), dtype=jnp.int32)
    eps = tolerances(form.c).eps
    bears = (guess.z > eps**0.5 * inf_norm(guess.z)) | is_equality(form, rows)
    tight = jnp.abs(form.b - form.system.times(guess.x)) <= eps**0.6 * (jnp.abs(form.b) + inf_norm(guess.x))
    is_bound = jnp.pad(_usable_bounds(form), (0, form.system.rows.shape[1]))
    weight = jnp.where(bears, 1, jnp.where(tight, eps**0.25, is_bound * eps**0.5))
    weight = jnp.concatenate([weight, jnp.full(n, eps**0.65)]).astype(form.c.dtype)
    identity = jnp.eye(n, dtype=form.c.dtype)
    columns = jnp.concatenate(
        [jnp.tile(identity, len(form.system.edge) // n) * form.system.edge, form.system.rows, identity], axis=1
    )
    LU, _, order = lax.linalg.lu((columns * weight).T)
    solve = functools.partial(lax.linalg.triangular_solve, LU[:n], left_side=True)
    inverse = solve(solve(identity * weight[order[:n]], lower=True, unit_diagonal=True), lower=False)
    return inverse.T, jnp.where(order[:n] < len(rows), order[:n], NO_ROW)


def _dual_feasible(form: StandardForm, T: Array, rows: Array) -> tuple[Array, Array]:
    """A row with a negative multiplier gives way to its opposite: the variable's other bound, or an artificial row."""
    n = len(form.c)
    bounds = len(form.system.edge)
    y = -matvec(T, form.c)
    wrong = (y < jnp.where(rows == NO_ROW, 0, -tolerances(y).pivot_feasible * inf_norm(y))) & ~is_equality(form, rows)
    opposite = jnp.full_like(rows, NO_ROW)
    if bounds == 2 * n:
        other = (rows + n) % bounds
        usable = jax.vmap(lambda row: pick(_usable_bounds(form), row))(other)
        opposite = jnp.where((rows != NO_ROW) & (rows < bounds) & usable, other, NO_ROW)
    return jnp.where(wrong[:, None], -T, T), jnp.where(wrong, opposite, rows)


def _pivot(form: StandardForm, weights: Array, state: PivotState, allowed: Array) -> PivotState:
    """The most violated row a enters. Its multiplier grows to t, while the others change to y - t Ta."""
    T, held, y, _ = state.working_set
    running = state.status == RUNNING
    entering, is_violated = pivoting.most_violated(form, weights, state)
    direction = matvec(T, normal(form, entering))

    # Every step is at least the nudge long, so none can cycle, and ties go to the largest pivot.
    nudged = jnp.abs(y) + tolerances(y).pivot_nudge
    leaving, can_leave = _dual_ratio_test(form, state, nudged, direction)
    leaving, moves = computed_once(leaving, running & is_violated & allowed & can_leave)
    slot = (positions(y) == leaving) & moves
    inverse_pivot = jnp.where(moves, 1 / pick(direction, leaving), 0)
    step_length = pick(nudged, leaving) * jnp.abs(inverse_pivot)

    # One Gauss-Jordan step: T[k] becomes T[k] / pivot, and every other T[i] loses direction[i] times that.
    pivot_row = pick(T, leaving) * inverse_pivot
    T = updated(T, (~slot).astype(T.dtype), jnp.where(slot, -1, direction), pivot_row)
    y = jnp.where(slot, step_length, jnp.maximum(y - step_length * direction, 0))
    rhs = jnp.where(slot, entry(form, form.b, entering), state.rhs)
    return state._replace(
        working_set=WorkingSet(T, held | slot, y, vecmat(rhs, T)),
        rows=jnp.where(slot, entering, state.rows),
        rhs=rhs,
        entering=jnp.where(running, entering, state.entering),
        status=pivoting.status_after(state, is_violated, allowed, ~can_leave),
        iterations=state.iterations + moves,
    )


def _dual_ratio_test(
    form: StandardForm, state: PivotState, multipliers: Array, direction: Array
) -> tuple[Array, Array]:
    """The slot whose multiplier reaches zero first, and whether any does. If none does, the problem is infeasible."""
    # An artificial row that is no longer far away has a zero multiplier, and may leave in either direction.
    is_spent = ~state.working_set.held & (state.rhs < tolerances(direction).far)
    rate = jnp.where(is_spent, jnp.abs(direction), direction)
    rate = jnp.where(is_equality(form, state.rows), 0, rate)
    is_pivot = rate > least_pivot(direction) * inf_norm(direction)
    return argmax(jnp.where(is_pivot, rate / multipliers, 0))


def _advance(problem: ScaledProblem, stopping: Stopping, state: PivotState) -> PivotState:
    form = problem.form
    pivot = functools.partial(_pivot, form, pivoting.row_weights(form.system))
    state = pivoting.burst(form, stopping, pivot, state)
    unsettled = (state.status == Status.OPTIMAL) & (inf_norm(jnp.where(state.working_set.held, 0, state.rhs)) > 0)
    state = lax.cond(jnp.any(unsettled), lambda: choose(unsettled, _draw_in(form, state), state), lambda: state)
    return pivoting.looked_again(problem, stopping, state)


def _draw_in(form: StandardForm, state: PivotState) -> PivotState:
    """Artificial rows are still in an optimal basis. If they bear weight, there is a ray.

    If not, they cross to the far side, which meets a vertex if there is one, and at last come to rest at zero.
    """
    limits = tolerances(form.c)
    T, held, y, _ = state.working_set
    is_far = ~held & (state.rhs == limits.far)
    outward = vecmat(is_far.astype(T.dtype), T)
    descends = -dot(form.c, outward) > limits.certificate / 100 * inf_norm(form.c) * inf_norm(outward)
    rhs = jnp.where(held, state.rhs, jnp.where(is_far & ~descends, -limits.far, 0))
    working_set = WorkingSet(T, held, jnp.where(held, y, 0), vecmat(rhs, T))
    ray = jnp.where(descends, outward, state.ray)
    return state._replace(working_set=working_set, rhs=rhs, ray=ray, status=jnp.full_like(state.status, RUNNING))


def _finish(problem: ScaledProblem, stopping: Stopping, state: PivotState) -> Outcome:
    form = problem.form
    was_stopped = state.status >= Status.ITERATION_LIMIT
    state = lax.cond(jnp.any(was_stopped), lambda: _at_a_limit(form, state, was_stopped), lambda: state)
    outcome = pivoting.certify(problem, stopping, state)

    ray = without_noise(state.ray, tolerances(form.c).pivot_noise)
    has_ray = (state.status == Status.OPTIMAL) & any_entry(ray != 0)
    is_proved = lax.cond(
        jnp.any(has_ray),
        lambda: has_ray & proves_ray(form, ray, Products.at(form.system, ray, 0 * form.b)),
        lambda: has_ray,
    )
    # With a ray, only the point's feasibility counts.
    status = select_status(outcome.status, (is_proved & (outcome.best.primal <= stopping.tol), Status.OPTIMAL))
    return outcome._replace(ray=ray, status=status_with_ray(status, is_proved))


def _at_a_limit(form: StandardForm, state: PivotState, was_stopped: Array) -> PivotState:
    """The vertex may rest on artificial rows, and say nothing of the problem. They move to zero, and x into its box."""
    T, held, y, _ = state.working_set
    x = jnp.clip(vecmat(jnp.where(held, state.rhs, 0), T), *form.box())
    return choose(was_stopped, state._replace(working_set=WorkingSet(T, held, y, x)), state)


DUAL_SIMPLEX = Method(
    "dual simplex method", _start, _advance, _finish, pivoting.default_max_iter, pivots=True, scaling=ROUGH
)
