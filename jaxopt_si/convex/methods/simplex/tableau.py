"""The simplex method on a condensed tableau, with bounds as bounds (Chvatal, 1983, chapters 8 and 10).

Every variable and every row's value is either basic or not, and T gives the change of the basic ones for a change of
the others. Any basis will do as a start. Dual pivots, on costs that are shifted to suit that basis, first make it
feasible; primal pivots on the true costs then make it optimal. It is written for one member.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxopt_si.convex.tolerances import tolerances
from jaxopt_si.execution.kernels import computed_once
from jaxopt_si.execution.lanes import argmax, choose, dot, inf_norm, largest, pick, positions, put, rows_at
from jaxopt_si.execution.target import current_target

_LARGE = 2048  # entries
_PAST_THE_CACHE = 2**16  # likewise
_LEAST_CRASH_PIVOT = 1e-7  # a basis that is only a guess is not worth more digits
_PERTURBATION = 1e-7  # of the largest reduced cost: well above round-off, yet seldom in need of primal pivots to undo


class Variables(NamedTuple):
    """The basic ones, or the others."""

    number: Array
    value: Array
    low: Array
    high: Array


class Tableau(NamedTuple):
    T: Array  # (basic, others), or its transpose if that has the longer rows
    basic: Variables
    others: Variables
    cost: Array  # the reduced costs of the others

    @property
    def is_transposed(self) -> bool:
        return len(self.basic.number) > len(self.others.number)

    @property
    def matrix(self) -> Array:
        """T as (basic, others)."""
        return self.T.T if self.is_transposed else self.T

    def row(self, basic: Array) -> Array:
        return pick(self.T, basic, int(self.is_transposed))

    def column(self, other: Array) -> Array:
        return pick(self.T, other, int(not self.is_transposed))


def laid_out(T: Array) -> Array:
    return T.T if len(T) > T.shape[1] else T


class _Simplex(NamedTuple):
    tableau: Tableau
    shifted_cost: Array
    steps: Array
    is_running: Array


class _Choice(NamedTuple):
    leaving: Array
    entering: Array
    move: Array  # of the entering variable
    limit: Array  # at which the leaving one ends; or the entering one, if it only crosses its range
    exchanges: Array
    moves: Array


class Thresholds(NamedTuple):
    noise: Array | float  # a smaller fraction of the largest value, or of the largest reduced cost, is round-off
    least_pivot: Array | float
    is_careful: bool = False  # whether costs are perturbed, and a dual pivot is judged against its row


def optimised(
    tableau: Tableau,
    max_steps: Array,
    is_sparse: bool,
    thresholds: Thresholds | None = None,
    ceiling: Array | None = None,
) -> tuple[Tableau, Array]:
    """The last tableau, and the steps taken. If there is no optimum, it simply stops.

    So it does once the cost is known to exceed the `ceiling`. That needs a tableau whose equalities stayed rows.
    """
    limits = tolerances(tableau.cost)
    thresholds = thresholds or Thresholds(limits.pivot_feasible, limits.least_pivot)
    noise, least_pivot, is_careful = thresholds
    others = tableau.others
    size = jnp.maximum(inf_norm(tableau.basic.value), inf_norm(others.value))
    size = jnp.maximum(size, inf_norm(jnp.maximum(violation(tableau.basic), 0)))
    cost_size = inf_norm(tableau.cost)
    value_noise, cost_noise = (noise * own + jnp.finfo(size.dtype).tiny ** 0.5 for own in (size, cost_size))
    margin = jnp.abs(tableau.cost)
    tie = cost_noise
    if is_careful:  # costs that all differ leave no ties, so dual pivots cannot cycle (Charnes, 1952)
        irregular = 2 + np.cos(np.arange(len(margin)) ** 2).astype(margin.dtype)
        tie = _PERTURBATION * jnp.where(cost_size > 0, cost_size, 1)
        margin += tie * irregular
    is_free = (others.value > others.low) & (others.value < others.high)
    shifted_cost = jnp.where(is_free, 0, jnp.where(others.value > others.low, -margin, margin))

    def step(state: _Simplex) -> _Simplex:
        excess = violation(state.tableau.basic)
        leaving, is_infeasible = argmax(jnp.where(excess > value_noise, excess, 0))
        choice = lax.cond(
            is_infeasible,
            lambda: _dual_choice(state.tableau, state.shifted_cost, leaving, tie, thresholds),
            lambda: _primal_choice(state.tableau, value_noise, cost_noise, least_pivot),
        )
        return _pivoted(state, choice, is_sparse)

    def goes_on(state: _Simplex) -> Array:
        is_running = state.is_running & (state.steps < max_steps)
        if ceiling is None:
            return is_running
        return is_running & ~(is_dual_feasible & (dot(state.tableau.cost, state.tableau.others.value) > ceiling))

    is_dual_feasible = ~jnp.any(_can_move(others, -tableau.cost) & (jnp.abs(tableau.cost) > cost_noise))
    end = lax.while_loop(goes_on, step, _Simplex(tableau, shifted_cost, jnp.int32(0), jnp.array(True)))
    return end.tableau, end.steps


def crashed(T: Array, basic: Array, others: Array, weight: Array) -> tuple[Array, Array, Array]:
    """The same three for a basis that leaves out the heaviest variables, by elimination with weighted pivots.

    Each variable on the short side of T is visited once, and gives way to the best from the long side.
    """
    is_transposed = len(basic) > len(others)
    sign, claim = (-1, weight) if is_transposed else (1, 1 / weight)
    least_pivot = max(_LEAST_CRASH_PIVOT, tolerances(T).least_pivot)

    def visit(k: Array, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        T, short, long = state
        (row,) = computed_once(pick(T, k))
        strength = jnp.where(jnp.abs(row) > least_pivot, jnp.abs(row) * rows_at(claim, long), 0)
        j, _ = argmax(strength)
        goes, comes = computed_once(pick(short, k), pick(long, j))

        def exchanged() -> tuple[Array, Array, Array]:
            left, right = computed_once(
                pick(T, j, 1) + sign * (positions(short) == k), (row - sign * (positions(long) == j)) / pick(row, j)
            )
            return minus_outer(T, left, right, may_be_sparse(T)), put(short, k, comes), put(long, j, goes)

        return lax.cond(pick(strength, j) > pick(claim, goes), exchanged, lambda: state)

    start = (T, others, basic) if is_transposed else (T, basic, others)
    T, short, long = lax.fori_loop(jnp.int32(0), jnp.int32(len(T)), visit, start)
    return (T, long, short) if is_transposed else (T, short, long)


def violation(variables: Variables) -> Array:
    return jnp.maximum(variables.value - variables.high, variables.low - variables.value)


def _can_move(variables: Variables, direction: Array) -> Array:
    return jnp.where(direction > 0, variables.value < variables.high, variables.value > variables.low)


def _dual_choice(tableau: Tableau, cost: Array, leaving: Array, tie: Array, thresholds: Thresholds) -> _Choice:
    """A violated variable goes to its bound. The one that moves it most cheaply enters; among ties, the strongest."""
    own = jax.tree.map(lambda v: pick(v, leaving), tableau.basic)
    limit = jnp.clip(own.value, own.low, own.high)
    row = tableau.row(leaving)
    least_pivot = thresholds.least_pivot * (largest(jnp.abs(row), 1.0) if thresholds.is_careful else 1)
    helps = _can_move(tableau.others, row * (limit - own.value)) & (jnp.abs(row) > least_pivot)
    entering, exists = argmax(jnp.where(helps, jnp.abs(row) / (jnp.abs(cost) + tie), 0))
    return _Choice(leaving, entering, (limit - own.value) / pick(row, entering), limit, exists, exists)


def steepest(tableau: Tableau, cost_noise: Array) -> tuple[Array, Array]:
    """The variable that lowers the cost fastest, and whether any does."""
    gains = _can_move(tableau.others, -tableau.cost) & (jnp.abs(tableau.cost) > cost_noise)
    return argmax(jnp.where(gains, jnp.abs(tableau.cost), 0))


def _primal_choice(tableau: Tableau, value_noise: Array, cost_noise: Array, least_pivot: Array | float) -> _Choice:
    """The steepest variable moves, until it or a basic one meets a bound."""
    cost = tableau.cost
    basic = tableau.basic
    entering, improves = steepest(tableau, cost_noise)
    own = jax.tree.map(lambda v: pick(v, entering), tableau.others)
    sign = -jnp.sign(pick(cost, entering))
    rate = sign * tableau.column(entering)
    ahead = jnp.where(rate > 0, basic.high, basic.low)
    is_pivot = jnp.abs(rate) > least_pivot
    leaving, is_blocked = argmax(jnp.where(is_pivot, jnp.abs(rate) / (jnp.abs(ahead - basic.value) + value_noise), 0))

    to_block = jnp.where(is_blocked, (pick(ahead, leaving) - pick(basic.value, leaving)) / pick(rate, leaving), jnp.inf)
    own_end = jnp.where(sign > 0, own.high, own.low)
    to_cross = jnp.abs(own_end - own.value)
    exchanges = to_block < to_cross
    length = jnp.minimum(to_block, to_cross)
    moves = improves & jnp.isfinite(length)
    return _Choice(
        leaving, entering, sign * length, jnp.where(exchanges, pick(ahead, leaving), own_end), exchanges & moves, moves
    )


def may_be_sparse(T: Array) -> bool:
    """For a tableau of unknown pattern. Past the cache, a look for zeros costs little beside the update."""
    return T.size > _PAST_THE_CACHE and current_target().pivots_by_member


def minus_outer(T: Array, u: Array, v: Array, is_sparse: bool) -> Array:
    """T - u v'. The tableau of a sparse problem is sparse, so a large one changes only where u is not zero."""
    if T.size < _LARGE or not is_sparse:
        return T - u[:, None] * v

    def listed(row: Array, so_far: tuple[Array, Array]) -> tuple[Array, Array]:
        rows, count = so_far
        return put(rows, count, row), count + (pick(u, row) != 0)

    def changed(k: Array, T: Array) -> Array:
        row = pick(rows, k)
        return put(T, row, pick(T, row) - pick(u, row) * v)

    rows, count = lax.fori_loop(jnp.int32(0), jnp.int32(len(u)), listed, (jnp.zeros(len(u), jnp.int32), jnp.int32(0)))
    return lax.fori_loop(jnp.int32(0), count, changed, T)


def _pivoted(state: _Simplex, choice: _Choice, is_sparse: bool) -> _Simplex:
    tableau = state.tableau
    leaving, entering, _, limit, exchanges, moves = choice
    # Read before T changes, so that it changes in place.
    row, column = computed_once(tableau.row(leaving), tableau.column(entering))
    at_leaving = (positions(column) == leaving) & exchanges
    at_entering = (positions(row) == entering) & exchanges
    move = jnp.where(moves, choice.move, 0)

    # The exchange as one update of rank one: T - (column + e_leaving)(row - e_entering)' / pivot.
    inverse_pivot = jnp.where(exchanges, 1 / pick(row, entering), 0)
    left, right = computed_once(column + at_leaving, (row - at_entering) * inverse_pivot)
    T = minus_outer(tableau.T, *((right, left) if tableau.is_transposed else (left, right)), is_sparse)
    costs = (tableau.cost, state.shifted_cost)
    entering_costs = computed_once(*(pick(own, entering) for own in costs))
    cost, shifted_cost = (own - first * right for own, first in zip(costs, entering_costs, strict=True))

    comes = jax.tree.map(lambda v: pick(v, entering), tableau.others)
    goes = jax.tree.map(lambda v: pick(v, leaving), tableau.basic)
    basic = tableau.basic._replace(value=tableau.basic.value + move * column)
    stays = goes._replace(value=pick(basic.value, leaving))
    new_basic = choose(exchanges, comes._replace(value=comes.value + move), stays)
    new_other = choose(exchanges, goes, comes)._replace(value=jnp.where(moves, limit, comes.value))
    new_basic, new_other = computed_once(new_basic, new_other)
    basic = jax.tree.map(lambda v, new: put(v, leaving, new), basic, new_basic)
    others = jax.tree.map(lambda v, new: put(v, entering, new), tableau.others, new_other)
    return _Simplex(Tableau(T, basic, others, cost), shifted_cost, state.steps + moves, moves)
