"""What the two active-set methods share: choosing a row, running pivots in bursts, and certifying the end."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxopt_si.convex.analysis.form import StandardForm
from jaxopt_si.convex.analysis.scaling import ScaledProblem
from jaxopt_si.convex.methods.method import Outcome, Stopping, first_status, grade, select_status
from jaxopt_si.convex.systems.system import System
from jaxopt_si.convex.verify.certificates import proves_infeasible, with_bound_multipliers, without_noise
from jaxopt_si.convex.verify.optimality import Products, check_optimality, row_sizes
from jaxopt_si.convex.verify.tolerances import tolerances
from jaxopt_si.core.status import RUNNING, Status
from jaxopt_si.execution.lanes import any_entry, argmax, choose, inf_norm, pick, positions, total
from jaxopt_si.execution.linalg import matvec, vecmat
from jaxopt_si.projection.working_set import STEPS_BETWEEN_REPAIRS, WorkingSet, repaired

NO_ROW = -1
_EQUALITIES_FIRST = 2.0**20


class PivotState(NamedTuple):
    """Rows are numbered as in the form; after them come the equalities once more, negated."""

    working_set: WorkingSet
    rows: Array  # the row in each slot
    rhs: Array  # its right-hand side
    entering: Array  # the row whose multiplier is being raised, or that proved infeasibility
    entering_weight: Array
    ray: Array  # once it is nonzero, what remains is to find any feasible point
    allowance: Array  # of each row's violation; infinite until `looked_again` finds one too large
    status: Array
    iterations: Array


def first_state(problem: ScaledProblem, working_set: WorkingSet, rows: Array, rhs: Array) -> PivotState:
    zero = jnp.zeros_like(rows[0])
    ray = jnp.zeros_like(rhs)
    allowance = jnp.full_like(problem.form.b, jnp.inf)
    return PivotState(working_set, rows, rhs, zero + NO_ROW, ray[0], ray, allowance, first_status(problem), zero)


def default_max_iter(variables: int, rows: int) -> int:
    return 100 + 20 * variables + 4 * rows


def is_equality(form: StandardForm, rows: Array) -> Array:
    return rows >= form.layout.linear if form.layout.equalities else jnp.zeros_like(rows, bool)


def _unsigned(form: StandardForm, row: Array) -> tuple[Array, Array | float]:
    if not form.layout.equalities:
        return row, 1.0
    negated = row >= len(form.b)
    return jnp.where(negated, row - form.layout.equalities, row), jnp.where(negated, -1, 1).astype(form.b.dtype)


def entry(form: StandardForm, values: Array, row: Array) -> Array:
    """The row's entry in a vector such as b."""
    index, sign = _unsigned(form, jnp.maximum(row, 0))
    return sign * pick(values, index) if len(values) else jnp.zeros_like(row, values.dtype)


def normal(form: StandardForm, row: Array) -> Array:
    """The row's coefficients."""
    index, sign = _unsigned(form, row)
    edge, dense = form.system.edge, form.system.rows
    found = pick(dense, jnp.maximum(index - len(edge), 0), 1) if dense.shape[1] else jnp.zeros_like(form.c)
    if len(edge):
        bound = jnp.where(positions(found) == index % len(found), pick(edge, jnp.clip(index, 0, len(edge) - 1)), 0)
        found = jnp.where(index < len(edge), bound, found)
    return sign * found


def normals(form: StandardForm, rows: Array) -> Array:
    return jax.vmap(lambda row: normal(form, row))(rows)


def entries(form: StandardForm, values: Array, rows: Array) -> Array:
    return jax.vmap(lambda row: entry(form, values, row))(rows)


def row_weights(A: System) -> Array:
    return jnp.sqrt(1 / jnp.maximum(A.squared_norms(), tolerances(A.rows).eps))


def most_violated(
    form: StandardForm, weights: Array, state: PivotState, size: Array | float = 0.0
) -> tuple[Array, Array]:
    """The row from which x is farthest, equalities first, and whether any is violated.

    x carries the round-off of numbers of this `size`, or of its own.
    """
    x = state.working_set.x
    if not len(form.b):
        return jnp.zeros_like(x[0], jnp.int32), jnp.zeros_like(x[0], bool)
    excess = form.system.times(x) - form.b
    linear = form.layout.linear
    noise = tolerances(x).pivot_feasible * (jnp.abs(form.b) + jnp.maximum(inf_norm(x), size))
    noise = jnp.minimum(noise, state.allowance)

    def score(excess: Array, part: slice) -> Array:
        return jnp.where(excess[part] > noise[part], excess[part] * weights[part], 0)

    scores = [score(excess, slice(linear))]
    if form.layout.equalities:
        scores += [_EQUALITIES_FIRST * score(side, slice(linear, None)) for side in (excess, -excess)]
    return argmax(jnp.concatenate(scores))


def burst(
    form: StandardForm, stopping: Stopping, pivot: Callable[[PivotState, Array], PivotState], state: PivotState
) -> PivotState:
    """Pivots until the inverse is due for repair, and repairs it. `pivot` is told whether it may take a step."""

    def one_pivot(carry: tuple[Array, PivotState]) -> tuple[Array, PivotState]:
        return carry[0] + 1, pivot(carry[1], carry[1].iterations < stopping.max_iter)

    def goes_on(carry: tuple[Array, PivotState]) -> Array:
        return (carry[0] < STEPS_BETWEEN_REPAIRS) & jnp.any(carry[1].status == RUNNING)

    state = lax.while_loop(goes_on, one_pivot, (jnp.int32(0), state))[1]
    running = state.status == RUNNING
    T = state.working_set.T
    T = lax.cond(
        jnp.any(running),
        lambda: choose(running, repaired(T, normals(form, state.rows), state.working_set.held), T),
        lambda: T,
    )
    return state._replace(working_set=state.working_set._replace(T=T))


def looked_again(problem: ScaledProblem, stopping: Stopping, state: PivotState) -> PivotState:
    """Pivots ignore a violation that is tiny beside x, but the final check judges a row by its own terms.

    So a point that would fail gets one more burst, with those rows held to that standard. Then its residuals decide.
    """
    form = problem.form
    was_strict = any_entry(state.allowance < jnp.inf)
    is_first_look = (state.status == Status.OPTIMAL) & ~was_strict
    x = onto_held_rows(form, state, is_first_look)
    allowance = stopping.tol * row_sizes(problem, x)
    is_too_large = form.cone.violation(form.b - form.system.times(x)) > allowance
    fails = is_first_look & any_entry(is_too_large)

    is_unfinished = (state.status == RUNNING) | (state.status == Status.INFEASIBLE)
    return state._replace(
        working_set=state.working_set._replace(x=jnp.where(fails, x, state.working_set.x)),
        allowance=jnp.where(fails & is_too_large, allowance, state.allowance),
        status=select_status(state.status, (fails, RUNNING), (was_strict & is_unfinished, Status.OPTIMAL)),
    )


def status_after(state: PivotState, violated: Array, allowed: Array, blocked: Array) -> Array:
    running = state.status == RUNNING
    return select_status(
        state.status,
        (running & ~violated, Status.OPTIMAL),
        (running & ~allowed, Status.ITERATION_LIMIT),
        (running & blocked, Status.INFEASIBLE),
    )


def _multipliers(form: StandardForm, rows: Array, y: Array) -> Array:
    index, sign = _unsigned(form, rows)
    return total(jnp.where(index[:, None] == positions(form.b)[None], (sign * y)[:, None], 0))


def onto_held_rows(form: StandardForm, state: PivotState, wanted: Array) -> Array:
    """x after one step of iterative refinement."""
    T, held, _, x = state.working_set
    return x + vecmat(jnp.where(held & wanted, entries(form, form.b - form.system.times(x), state.rows), 0), T)


def certify(problem: ScaledProblem, stopping: Stopping, state: PivotState) -> Outcome:
    """Refines x and the multipliers against the data, and lets the residuals or a certificate decide the status."""
    form = problem.form
    T, held, y, _ = state.working_set
    infeasible = state.status == Status.INFEASIBLE
    x = onto_held_rows(form, state, state.status < Status.ITERATION_LIMIT)

    # A certificate gives the entering row the weight one, and solves for the others. Otherwise they are corrected.
    rows = jnp.concatenate([jnp.where(held, state.rows, NO_ROW), state.entering[None]])
    y = jnp.where(infeasible, 0, y)
    entering_weight = jnp.where(infeasible, 1, state.entering_weight)
    z = _multipliers(form, rows, jnp.concatenate([y, entering_weight[None]]))
    gradient = jnp.where(infeasible, 0, form.slope(x))
    defect = matvec(T, gradient + form.system.adjoint(z))
    if form.system.P is not None:
        x = x - vecmat(jnp.where(held, 0, defect), T)
    z = form.cone.project_dual(_multipliers(form, rows, jnp.concatenate([y - defect, entering_weight[None]])))

    farkas, is_proved = lax.cond(jnp.any(infeasible), lambda: _farkas(form, state, z), lambda: (z, infeasible))
    candidate = check_optimality(problem, x, jnp.where(infeasible, farkas, z)).candidate
    status = jnp.where(state.status == Status.OPTIMAL, grade(candidate, stopping.tol), state.status)
    status = select_status(status, (infeasible & ~is_proved, Status.NUMERICAL_ERROR))
    return Outcome(candidate, state.ray, status, state.iterations)


def _farkas(form: StandardForm, state: PivotState, z: Array) -> tuple[Array, Array]:
    """The certificate after one step of iterative refinement, and whether it is a proof."""
    T, held, _, _ = state.working_set
    z = z - _multipliers(form, jnp.where(held, state.rows, NO_ROW), matvec(T, form.system.adjoint(z)))
    z = with_bound_multipliers(form, without_noise(form.cone.project_dual(z), tolerances(z).pivot_noise))
    return z, proves_infeasible(form, z, Products.at(form.system, 0 * form.c, z))
