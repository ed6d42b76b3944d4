"""The nearest point to the origin with low <= Mu <= high, by the dual active-set method on the Gram matrix G = MM'.

The rows' values are v = -Gy. While a violated row p gains the multiplier t, the active rows A stay at their limits:

    y_A -> y_A - t r,   r = G_AA^-1 G_Ap,        v -> v - t (G_p - r'G_A).

This is Goldfarb and Idnani's method (1983) in the form of Arnstrom, Bemporad and Axehill (2022). It is written for
one member, and its sums run over the active rows alone.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxopt_si.convex.tolerances import tolerances
from jaxopt_si.execution.kernels import computed_once
from jaxopt_si.execution.lanes import argmax, dot, pick, positions, put
from jaxopt_si.execution.linalg import matvec


class Ranges(NamedTuple):
    """A row may leave its range at a price, which bounds its multiplier. Rows of M have unit length, or are zero."""

    low: Array
    high: Array
    price_low: Array | None
    price_high: Array | None
    noise: Array  # a smaller violation is round-off


class _Side(NamedTuple):
    """One end of a row's range, with the multipliers that it allows."""

    limit: Array
    least: Array
    most: Array


class _ActiveSet(NamedTuple):
    rows: Array  # (slots,), or -1 in a free slot
    y: Array
    sides: _Side
    inverse: Array  # of G_AA, with zeros for free slots
    gram_rows: Array  # G_A; empty if G is at hand
    used: Array  # no later slot has been filled


class _Pivoting(NamedTuple):
    active: _ActiveSet
    values: Array
    y: Array  # of the rows that are not active
    pending: Array  # a row that is on its way in, or -1
    pending_side: _Side
    steps: Array
    is_running: Array


def nearest_point(M: Array, G: Array | None, ranges: Ranges, max_steps: Array) -> tuple[Array, Array]:
    """The multipliers, and the steps taken. Without G, its rows are computed as they are needed."""
    count = len(M)
    slots = min(M.shape)
    zeros = jnp.zeros(slots, M.dtype)
    none = jnp.int32(-1)
    cache = jnp.zeros((slots, count if G is None else 0), M.dtype)
    empty = _ActiveSet(
        jnp.full(slots, none), zeros, _Side(zeros, zeros, zeros), jnp.zeros((slots, slots), M.dtype), cache, none + 1
    )
    origin = jnp.zeros(count, M.dtype)
    start = _Pivoting(empty, origin, origin, none, _Side(*[zeros[0]] * 3), none + 1, jnp.array(True))

    def step(state: _Pivoting) -> _Pivoting:
        return _pivot(M, G, ranges, state)

    def goes_on(state: _Pivoting) -> Array:
        return state.is_running & (state.steps < max_steps)

    end = lax.while_loop(goes_on, step, _with_next_row(ranges, start))
    return _multipliers(end), end.steps


def _sum_over_slots(active: _ActiveSet, weights: Array, row_of: Callable[[Array], Array], start: Array) -> Array:
    return lax.fori_loop(jnp.int32(0), active.used, lambda k, total: total + pick(weights, k) * row_of(k), start)


def _with_next_row(ranges: Ranges, state: _Pivoting) -> _Pivoting:
    """Unless one is pending, the row that is furthest from where its multiplier says it should be."""
    values = state.values
    floor = ranges.low
    ceiling = ranges.high
    if ranges.price_high is not None:  # a row that is paid for belongs outside its range
        floor = jnp.where(state.y > 0, ranges.high, jnp.where(state.y < 0, -jnp.inf, ranges.low))
        ceiling = jnp.where(state.y < 0, ranges.low, jnp.where(state.y > 0, jnp.inf, ranges.high))
    violation = jnp.maximum(values - ceiling, floor - values)
    row, is_violated = argmax(jnp.where(violation > ranges.noise, violation, 0))

    y = pick(state.y, row)
    is_upper = jnp.where(y == 0, pick(values, row) > pick(ranges.high, row), y > 0)
    price_low, price_high = (
        jnp.inf if price is None else pick(price, row) for price in (ranges.price_low, ranges.price_high)
    )
    limit = jnp.where(is_upper, pick(ranges.high, row), pick(ranges.low, row))
    side = _Side(
        limit, jnp.where(is_upper, 0, -price_low).astype(y.dtype), jnp.where(is_upper, price_high, 0).astype(y.dtype)
    )
    is_new = state.pending < 0
    return state._replace(
        pending=jnp.where(is_new, row, state.pending),
        pending_side=_Side(*(jnp.where(is_new, new, old) for new, old in zip(side, state.pending_side, strict=True))),
        is_running=state.is_running & (is_violated | ~is_new),
    )


class _Direction(NamedTuple):
    """What a unit of the pending row's multiplier changes."""

    own_row: Array  # G_p
    r: Array  # taken from y_A
    change: Array  # taken from the values
    curvature: Array  # its own entry of that, which is zero if the row depends on the active ones


class _Step(NamedTuple):
    move: Array  # t
    sign: Array
    enters: Array  # the pending row is met, and takes the slot
    leaves: Array  # the slot's row is released; if neither, the pending multiplier has reached its price or zero
    slot: Array
    is_finite: Array  # otherwise the rows conflict


def _pivot(M: Array, G: Array | None, ranges: Ranges, state: _Pivoting) -> _Pivoting:
    direction = _direction(M, G, state)
    step = _ratio_test(state, direction)
    after = _Pivoting(
        active=_exchanged(state, direction, step),
        values=state.values - step.move * direction.change,
        y=_inactive_multipliers(ranges, state, direction, step),
        pending=jnp.where(step.leaves, state.pending, -1),
        pending_side=state.pending_side,
        steps=state.steps + 1,
        is_running=step.is_finite,
    )
    return _with_next_row(ranges, after)


def _direction(M: Array, G: Array | None, state: _Pivoting) -> _Direction:
    active = state.active
    row = state.pending

    def gram_row(slot: Array) -> Array:
        return pick(active.gram_rows, slot) if G is None else pick(G, pick(active.rows, slot))

    own_row = matvec(M, pick(M, row)) if G is None else pick(G, row)
    (G_Ap,) = computed_once(jnp.where(active.rows >= 0, own_row.at[active.rows].get(mode="clip"), 0))
    r = _sum_over_slots(active, G_Ap, lambda slot: pick(active.inverse, slot), jnp.zeros_like(G_Ap))
    change = _sum_over_slots(active, -r, gram_row, own_row)
    return _Direction(own_row, r, change, pick(change, row))


def _ratio_test(state: _Pivoting, direction: _Direction) -> _Step:
    """The step ends when the row is met, when its multiplier reaches its price or zero, or when another's does."""
    active = state.active
    side = state.pending_side
    _, r, _, curvature = direction
    limits = tolerances(r)
    is_held = active.rows >= 0
    excess = pick(state.values, state.pending) - side.limit
    sign = jnp.sign(excess)

    free_slot, has_room = argmax((len(r) - positions(r)).astype(r.dtype) * ~is_held)
    is_independent = has_room & (curvature > limits.least_curvature * (1 + dot(r, r)))
    to_enter = jnp.where(is_independent, jnp.abs(excess) / curvature, jnp.inf)

    y = pick(state.y, state.pending)
    to_saturate = jnp.where(sign > 0, side.most - y, y - side.least)

    room = jnp.where(sign * r > 0, active.y - active.sides.least, active.sides.most - active.y)
    rate = jnp.where(is_held & (jnp.abs(r) > limits.least_pivot), jnp.abs(r) / (jnp.abs(room) + limits.eps**2), 0)
    blocking, is_blocked = argmax(rate)
    to_leave = jnp.where(is_blocked, jnp.abs(pick(room, blocking) / pick(r, blocking)), jnp.inf)

    length = jnp.minimum(jnp.minimum(to_enter, to_saturate), to_leave)
    is_finite = jnp.isfinite(length)
    enters = is_finite & (length == to_enter)
    leaves = is_finite & ~enters & (length == to_leave)
    slot = jnp.where(enters, free_slot, blocking)
    enters, leaves, slot, move = computed_once(enters, leaves, slot, jnp.where(is_finite, sign * length, jnp.nan))
    return _Step(move, sign, enters, leaves, slot, is_finite)


def _exchanged(state: _Pivoting, direction: _Direction, step: _Step) -> _ActiveSet:
    """Either change of the inverse is of rank one. With e the slot's unit vector, and w its column of the inverse,

    entering adds (r - e)(r - e)' / curvature, by bordering, and leaving takes away w w' / w_slot, a Schur complement.
    """
    active = state.active
    move, _, enters, leaves, slot, _ = step
    in_slot = positions(direction.r) == slot
    column = pick(active.inverse, slot)
    w = jnp.where(enters, direction.r - in_slot, column)
    scale = jnp.where(enters, 1 / direction.curvature, jnp.where(leaves, -1 / pick(column, slot), 0))
    w, scaled, stays = computed_once(w, scale * w, (~(in_slot & leaves)).astype(w.dtype))

    def update_row(k: Array, inverse: Array) -> Array:
        return put(inverse, k, (pick(inverse, k) + pick(scaled, k) * w) * (stays * pick(stays, k)))

    gram_rows = active.gram_rows
    if gram_rows.size:
        gram_rows = put(gram_rows, slot, jnp.where(enters, direction.own_row, pick(gram_rows, slot)))
    used = jnp.where(enters, jnp.maximum(active.used, slot + 1), active.used)
    fills = in_slot & enters
    return _ActiveSet(
        rows=jnp.where(fills, state.pending, jnp.where(in_slot & leaves, -1, active.rows)),
        y=jnp.where(fills, pick(state.y, state.pending) + move, stays * (active.y - move * direction.r)),
        sides=_Side(*(jnp.where(fills, new, old) for new, old in zip(state.pending_side, active.sides, strict=True))),
        inverse=lax.fori_loop(jnp.int32(0), used, update_row, active.inverse),
        gram_rows=gram_rows,
        used=used,
    )


def _inactive_multipliers(ranges: Ranges, state: _Pivoting, direction: _Direction, step: _Step) -> Array:
    """A pending row keeps what it has gained. A soft row that leaves may do so at its price, and not at zero."""
    row = state.pending
    saturated = jnp.where(step.sign > 0, state.pending_side.most, state.pending_side.least)
    own = jnp.where(step.enters, 0, jnp.where(step.leaves, pick(state.y, row) + step.move, saturated))
    y = put(state.y, row, own)
    if ranges.price_high is None:
        return y
    _, least, most = (pick(part, step.slot) for part in state.active.sides)
    end = jnp.where(step.sign * pick(direction.r, step.slot) > 0, least, most)
    return put(y, jnp.where(step.leaves, pick(state.active.rows, step.slot), row), jnp.where(step.leaves, end, own))


def _multipliers(state: _Pivoting) -> Array:
    """With a step of iterative refinement, which brings the active rows back to their limits."""
    active = state.active
    drift = jnp.where(active.rows >= 0, state.values.at[active.rows].get(mode="clip") - active.sides.limit, 0)
    y = _sum_over_slots(active, drift, lambda slot: pick(active.inverse, slot), active.y)

    def add_slot(slot: Array, whole: Array) -> Array:
        row = pick(active.rows, slot)
        return put(whole, row, pick(whole, row) + jnp.where(row >= 0, pick(y, slot), 0))

    return lax.fori_loop(jnp.int32(0), active.used, add_slot, state.y)
