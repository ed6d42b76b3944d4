"""The dual active-set method of Goldfarb and Idnani (1983), for strictly convex QPs.

It starts at the unconstrained minimum, -P^-1 c. The most violated row then enters the working set, and rows whose
multipliers would turn negative leave, until no row is violated. `projection.working_set` has the step.
"""

import functools

import jax.numpy as jnp
from jax import Array, lax

from jaxopt_si.convex.analysis.curtis_reid import ROUGH
from jaxopt_si.convex.analysis.form import StandardForm
from jaxopt_si.convex.analysis.scaling import ScaledProblem
from jaxopt_si.convex.methods.active_set import pivoting
from jaxopt_si.convex.methods.active_set.pivoting import NO_ROW, PivotState, entries, entry, is_equality, normal
from jaxopt_si.convex.methods.method import Method, Stopping, WarmStart, select_status
from jaxopt_si.convex.verify.tolerances import tolerances
from jaxopt_si.core.status import RUNNING, Status
from jaxopt_si.execution.lanes import dot, each_lane, inf_norm, largest
from jaxopt_si.execution.linalg import cholesky, diagonal, matvec, vecmat
from jaxopt_si.projection.working_set import WorkingSet, directions_for, is_consistent, step

_SHRINKING = 32  # a point that has shrunk by more than this factor still carries the round-off of its old size


def _start(problem: ScaledProblem, guess: WarmStart | None) -> PivotState:
    form = problem.form
    assert form.system.P is not None
    T = root = cholesky(form.system.P).inverse_factor()
    rows = jnp.full_like(form.c, NO_ROW, jnp.int32)
    if guess is not None and len(form.b):
        T, rows = each_lane(_rows_near, form.c.ndim > 1)(form, root, guess.z)
    held = rows != NO_ROW
    rhs = entries(form, form.b, rows)
    x = vecmat(jnp.where(held, rhs, -matvec(T, form.c)), T)
    y = jnp.zeros_like(x) if guess is None else jnp.where(held, -matvec(T, form.slope(x)), 0)
    state = pivoting.first_state(problem, WorkingSet(T, held, y, x), rows, rhs)
    # P_jj (P^-1)_jj estimates the condition number in balanced units.
    definite = largest(diagonal(root) ** 2 * diagonal(form.system.P)) < tolerances(x).eps ** -0.75
    return state._replace(status=select_status(state.status, (problem.valid & ~definite, Status.NUMERICAL_ERROR)))


def _rows_near(form: StandardForm, root: Array, z: Array) -> tuple[Array, Array]:
    """The rows with the largest multipliers."""
    n = len(form.c)
    weight = jnp.pad(jnp.where(jnp.abs(z) > tolerances(z).eps ** 0.5 * inf_norm(z), jnp.abs(z), 0), (0, n))
    rows = jnp.argsort(-weight)[:n].astype(jnp.int32)
    T, held = directions_for(root, pivoting.normals(form, jnp.minimum(rows, len(z) - 1)), weight[rows] > 0)
    return T, jnp.where(held, rows, NO_ROW)


def _pivot(
    form: StandardForm, weights: Array, size: Array, old_size: Array, state: PivotState, allowed: Array
) -> PivotState:
    working_set = state.working_set
    locked = is_equality(form, state.rows)
    farthest, violated = pivoting.most_violated(form, weights, state, old_size)
    pending = state.entering != NO_ROW  # a row that made another leave goes on entering
    consistent = is_consistent(working_set, locked)
    entering = jnp.where(pending, state.entering, farthest)
    unfinished = pending | violated | ~consistent
    row = normal(form, entering)
    wanted = (state.status == RUNNING) & unfinished & allowed
    violation = dot(row, working_set.x) - entry(form, form.b, entering)
    move = step(working_set, form.system.P, locked, row, violation, size, wanted)

    weight = state.entering_weight + move.length
    still_pending = jnp.where(wanted, consistent & ~move.entered, pending)
    return state._replace(
        working_set=move.working_set._replace(y=jnp.where(move.slot & move.entered, weight, move.working_set.y)),
        rows=jnp.where(move.slot, jnp.where(move.entered, entering, NO_ROW), state.rows),
        entering=jnp.where(still_pending, entering, NO_ROW),
        entering_weight=jnp.where(still_pending, weight, 0),
        status=pivoting.status_after(state, unfinished, allowed, move.blocked),
        iterations=state.iterations + (wanted & ~move.blocked),
    )


def _advance(problem: ScaledProblem, stopping: Stopping, state: PivotState) -> PivotState:
    form = problem.form
    T, held, _, x = state.working_set
    old_size = inf_norm(x) / _SHRINKING
    size = largest(jnp.where(held, 0, largest(jnp.abs(jnp.swapaxes(T, 0, 1)))))
    pivot = functools.partial(_pivot, form, pivoting.row_weights(form.system), jnp.where(size > 0, size, 1), old_size)
    state = pivoting.burst(form, stopping, pivot, state)
    # Round-off from a far start would make a held equality look violated. So the burst ignored violations that small,
    # and looks again once x is refined.
    is_coarse = (state.status == Status.OPTIMAL) & (inf_norm(state.working_set.x) < old_size)
    x = lax.cond(
        jnp.any(is_coarse), lambda: pivoting.onto_held_rows(form, state, is_coarse), lambda: state.working_set.x
    )
    status = jnp.where(is_coarse, RUNNING, state.status)
    state = state._replace(working_set=state.working_set._replace(x=x), status=status)
    return pivoting.looked_again(problem, stopping, state)


DUAL_QP = Method(
    "dual active-set method", _start, _advance, pivoting.certify, pivoting.default_max_iter, pivots=True, scaling=ROUGH
)
