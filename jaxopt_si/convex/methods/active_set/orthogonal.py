"""A burst of the dual active-set method on orthogonal directions, which are those of `projection.working_set`.

The Gram matrix of `gram_pivots` squares the rows' condition number. Where that of P is 1e8, or rows are nearly opposed,
its multipliers certify neither an optimum nor a conflict. These steps are slower, but keep those digits.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxopt_si.convex.analysis.ranged import Burst, Matrices, Vectors
from jaxopt_si.convex.methods.active_set.gram_pivots import Ranges
from jaxopt_si.convex.methods.active_set.least_distance import reduce, shifted
from jaxopt_si.execution.kernels import computed_once
from jaxopt_si.execution.lanes import argmax, choose, inf_norm, largest, pick, positions, put, rows_at, scattered, total
from jaxopt_si.execution.linalg import matvec, vecmat
from jaxopt_si.projection.working_set import WorkingSet, is_consistent, step

_REFINEMENTS = 2


class _State(NamedTuple):
    working_set: WorkingSet  # its x is u, and its multipliers are for the rows times their `sides`
    rows: Array  # in each slot
    sides: Array  # 1 at an upper end, and -1 at a lower one
    waiting: Array  # the multipliers of rows that are not held: guessed ones, or one that is on its way in
    guessed: Array  # how many of those are yet to be placed
    conflict: Array  # the side of the row that contradicts those held, or zero
    entering: Array
    steps: Array
    is_running: Array


def _pivot(M: Array, ranges: Ranges, state: _State) -> _State:
    """A guessed row is put at its limit, whatever that does to the multipliers. Negative ones leave afterwards."""
    working_set = state.working_set
    values = matvec(M, working_set.x)
    excess = jnp.maximum(values - ranges.high, ranges.low - values)
    farthest, is_violated = argmax(jnp.where(excess > ranges.noise, excess, 0))
    first, is_waiting = argmax(jnp.abs(state.waiting))
    (row,) = computed_once(jnp.where(is_waiting, first, farthest))
    value, low, high, waiting = (pick(v, row) for v in (values, ranges.low, ranges.high, state.waiting))
    side = jnp.sign(jnp.where(is_waiting, waiting, jnp.where(value > high, 1, -1)))
    normal, violation = computed_once(side * pick(M, row), side * (value - jnp.where(side > 0, high, low)))

    is_guess = state.guessed > 0
    locked = is_guess | rows_at(ranges.low == ranges.high, state.rows)
    is_wanted = is_waiting | is_violated | ~is_consistent(working_set, locked)
    move = step(working_set, locked, normal, violation, is_wanted)
    weight = jnp.abs(waiting) + move.length
    fills = move.slot & move.entered
    y = jnp.where(fills, weight, move.working_set.y)
    # A guessed row that depends on those held hands its multiplier over to them.
    y += jnp.where(is_guess & move.blocked & working_set.held, weight * matvec(working_set.T, normal), 0)

    is_conflict = move.blocked & ~is_guess
    return _State(
        move.working_set._replace(y=y),
        rows=jnp.where(fills, row, state.rows),
        sides=jnp.where(fills, side, state.sides),
        waiting=put(state.waiting, row, jnp.where(move.entered | is_guess, 0, side * weight)),
        guessed=state.guessed - is_guess,
        conflict=jnp.where(is_conflict, side, 0),
        entering=row,
        steps=state.steps + (is_wanted & ~is_guess & ~is_conflict),
        is_running=is_wanted & ~is_conflict,
    )


def _pivoted(M: Array, ranges: Ranges, guess: Array, max_steps: Array) -> _State:
    """The nearest point to the origin within the ranges. The origin is the point of the multipliers `guess`."""
    zeros = jnp.zeros_like(M[0])
    none = jnp.int32(0)
    empty = WorkingSet(jnp.eye(len(zeros), dtype=M.dtype), zeros > 0, zeros, zeros)
    guessed = total((guess != 0).astype(jnp.int32))
    start = _State(empty, zeros.astype(jnp.int32), zeros, guess, guessed, zeros[0], none, none, none == 0)
    return lax.while_loop(
        lambda state: state.is_running & (state.steps < max_steps), lambda state: _pivot(M, ranges, state), start
    )


def burst(matrices: Matrices, vectors: Vectors, x: Array, guess: Array, max_steps: Array, noise: Array) -> Burst:
    """See `pivoting.Pivoting`. It solves for the move from x, so its round-off is in proportion to that move."""
    P, A, _ = matrices
    assert P is not None
    n = len(x)
    x = jnp.nan_to_num(x)
    reduced = reduce(matrices, has_bounds=True, dependent=0)
    _, Z, M, unit = reduced

    def values_at(x: Array) -> Array:
        return jnp.concatenate([x, matvec(A, x)])

    def gradient(c: Array, x: Array, y: Array) -> Array:
        return matvec(P, x) + c + y[:n] + vecmat(y[n:], A)

    values = values_at(x)
    from_here = Vectors(gradient(vectors.c, x, guess), vectors.low - values, vectors.high - values, vectors.b)
    to_origin, ranges = shifted(matrices, reduced, from_here)
    size = largest(jnp.maximum(ranges.low, -ranges.high)) + inf_norm(x) * unit
    end = _pivoted(M, ranges._replace(noise=noise * size), guess / unit, max_steps)
    T, held, in_slots, u = end.working_set
    rows = jnp.where(held, end.rows, len(M))

    def by_row(in_slots: Array) -> Array:
        return unit * scattered(jnp.zeros(len(M) + 1, M.dtype), rows, end.sides * in_slots)[:-1]

    # A certificate is a solution for no cost and limits of zero, in which the entering row has a unit multiplier.
    is_conflict = end.conflict != 0
    certificate = jnp.zeros_like(x), jnp.where(positions(unit) == end.entering, end.conflict, 0)
    point = x + to_origin + matvec(Z, u), by_row(in_slots) + unit * end.waiting
    c, low, high = (jnp.where(is_conflict, 0, v) for v in vectors[:3])
    limits = jnp.where(end.sides > 0, rows_at(high, end.rows), rows_at(low, end.rows))

    def refined(_: Array, point: tuple[Array, Array]) -> tuple[Array, Array]:
        x, y = point
        slope = vecmat(gradient(c, x, y), Z)
        drift = end.sides * rows_at(unit, end.rows) * (rows_at(values_at(x), end.rows) - limits)
        u = -vecmat(jnp.where(held, drift, matvec(T, slope)), T)
        return x + matvec(Z, u), y - by_row(matvec(T, slope + u))

    x, y = lax.fori_loop(0, _REFINEMENTS, refined, choose(is_conflict, certificate, point))
    x = scattered(jnp.append(x, 0), jnp.minimum(rows, n), limits)[:n]  # exactly on its bounds
    return Burst(x, y, jnp.zeros_like(x), is_conflict, end.steps)
