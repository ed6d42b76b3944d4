"""The dual active-set method of Goldfarb and Idnani, for strictly convex QPs."""

import functools

import jax.numpy as jnp
from jax import Array

from jaxopt_si.convex import working_set
from jaxopt_si.convex.form import Form
from jaxopt_si.convex.method import Guess, Method, Stopping, first_that_holds
from jaxopt_si.convex.scaling import Scaled
from jaxopt_si.convex.tolerances import tolerances
from jaxopt_si.convex.working_set import NO_ROW, State, entries, entry, is_equality, normal
from jaxopt_si.core.frame import Frame, directions_for, is_consistent, step
from jaxopt_si.core.lanes import contract, each_lane, largest, peak
from jaxopt_si.core.linalg import cholesky, diagonal, matvec, vecmat
from jaxopt_si.core.status import RUNNING, Status


def _start(problem: Scaled, guess: Guess | None) -> State:
    form = problem.form
    assert form.P is not None
    T = root = cholesky(form.P).inverse_factor()
    rows = jnp.full_like(form.c, NO_ROW, jnp.int32)
    if guess is not None and len(form.b):
        T, rows = each_lane(_rows_near, form.c.ndim > 1)(form, root, guess.z)
    held = rows != NO_ROW
    rhs = entries(form, form.b, rows)
    x = vecmat(jnp.where(held, rhs, -matvec(T, form.c)), T)
    y = jnp.zeros_like(x) if guess is None else jnp.where(held, -matvec(T, form.curvature(x) + form.c), 0)
    state = working_set.first_state(problem, Frame(T, held, y, x), rows, rhs)
    definite = largest(diagonal(root) ** 2 * diagonal(form.P)) < tolerances(x).eps ** -0.75
    return state._replace(status=first_that_holds(state.status, (problem.valid & ~definite, Status.NUMERICAL_ERROR)))


def _rows_near(form: Form, root: Array, z: Array) -> tuple[Array, Array]:
    """The rows with the largest multipliers."""
    n = len(form.c)
    weight = jnp.pad(jnp.where(jnp.abs(z) > tolerances(z).eps ** 0.5 * peak(z), jnp.abs(z), 0), (0, n))
    rows = jnp.argsort(-weight)[:n].astype(jnp.int32)
    T, held = directions_for(root, working_set.normals(form, jnp.minimum(rows, len(z) - 1)), weight[rows] > 0)
    return T, jnp.where(held, rows, NO_ROW)


def _pivot(form: Form, weights: Array, size: Array, state: State, allowed: Array) -> State:
    frame, locked = state.frame, is_equality(form, state.rows)
    farthest, violated = working_set.most_violated(form, weights, frame.x)
    pending, consistent = state.entering != NO_ROW, is_consistent(frame, locked)
    entering, unfinished = jnp.where(pending, state.entering, farthest), pending | violated | ~consistent
    row = normal(form, entering)
    wanted = (state.status == RUNNING) & unfinished & allowed
    move = step(frame, form.P, locked, row, contract(row, frame.x) - entry(form, form.b, entering), size, wanted)

    weight = state.entering_weight + move.length
    still_pending = jnp.where(wanted, consistent & ~move.entered, pending)
    return state._replace(
        frame=move.frame._replace(y=jnp.where(move.slot & move.entered, weight, move.frame.y)),
        rows=jnp.where(move.slot, jnp.where(move.entered, entering, NO_ROW), state.rows),
        entering=jnp.where(still_pending, entering, NO_ROW),
        entering_weight=jnp.where(still_pending, weight, 0),
        status=working_set.status_after(state, unfinished, allowed, move.blocked),
        iterations=state.iterations + (wanted & ~move.blocked),
    )


def _advance(problem: Scaled, stopping: Stopping, state: State) -> State:
    form, (T, held, _, _) = problem.form, state.frame
    size = largest(jnp.where(held, 0, largest(jnp.abs(jnp.swapaxes(T, 0, 1)))))
    pivot = functools.partial(_pivot, form, working_set.row_weights(form.A), jnp.where(size > 0, size, 1))
    return working_set.burst(form, stopping, pivot, state)


DUAL_QP = Method(_start, _advance, working_set.certify, working_set.default_max_iter, pivots=True)
