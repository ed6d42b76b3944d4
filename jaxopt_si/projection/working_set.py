"""A working set of rows with its inverse, changed one row at a time.

It minimises |x - target| by the dual method of Goldfarb and Idnani (1983). While a violated row a gains the multiplier
t, with r = Ta split into its held and free slots,

    y -> y - t r_held,      x -> x - t T'r_free,      the violation falls by t |r_free|^2.

With rows through the origin, the same steps are those of Wilhelmsen's and Wolfe's projections.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxopt_si.execution.kernels import computed_once
from jaxopt_si.execution.lanes import argmax, dot, pick, positions
from jaxopt_si.execution.linalg import matvec, on_diagonal, updated, vecmat

STEPS_BETWEEN_REPAIRS = 64
"""Updates after which the inverse is rebuilt, before round-off can build up."""


def least_pivot(like: Array) -> float:
    """A coordinate below this share of its row's size is taken for round-off."""
    return 1e-10 if like.dtype == jnp.float64 else 2e-5


class WorkingSet(NamedTuple):
    """Slot k holds a row or is free. Moving along T[k] changes that row by one and no other row in the set.

    The free slots' directions are an orthonormal basis of the rows' null space.
    """

    T: Array
    held: Array
    y: Array  # the multiplier of each slot's row
    x: Array


class Move(NamedTuple):
    working_set: WorkingSet
    slot: Array  # a mask of the slot that changed
    entered: Array  # the new row is in `slot`; otherwise the row there has left
    length: Array  # the growth of the new row's multiplier
    blocked: Array  # the new row contradicts those held


def is_consistent(working_set: WorkingSet, locked: Array) -> Array:
    """False while a warm start's negative multipliers are still leaving."""
    return ~argmax(jnp.where(working_set.held & ~locked & (working_set.y < 0), -working_set.y, 0))[1]


def step(working_set: WorkingSet, locked: Array, row: Array, violation: Array, wanted: Array) -> Move:
    """Raises the multiplier of a violated `row` until it holds, or until another row's multiplier reaches zero.

    `locked` slots never leave. The row has unit length, or is zero.
    """
    T, held, y, x = working_set
    r = matvec(T, row)
    r_free = jnp.where(held, 0, r)
    direction = vecmat(r_free, T)
    curvature = dot(r_free, r_free)
    independent = curvature > least_pivot(x) ** 2

    # The ratio test. A warm start's negative multipliers leave first, at no step.
    may_leave = held & ~locked
    negative, repairing = argmax(jnp.where(may_leave & (y < 0), -y, 0))
    tiny = jnp.finfo(y.dtype).eps ** 2
    first_zero, limited = argmax(jnp.where(may_leave & (r > least_pivot(x)), r / (jnp.abs(y) + tiny), 0))
    to_leave = jnp.where(limited, pick(y / r, first_zero), jnp.inf)
    to_enter = jnp.where(independent, violation / curvature, jnp.inf)
    blocked = wanted & ~repairing & ~independent & ~limited
    enters = wanted & ~repairing & independent & (to_enter <= to_leave)
    leaves = wanted & ~enters & ~blocked
    length = jnp.where(enters, to_enter, jnp.where(leaves & ~repairing, to_leave, 0))

    free_slot, _ = argmax((~held).astype(y.dtype))
    k = jnp.where(enters, free_slot, jnp.where(repairing, negative, first_zero))
    k, enters, leaves, repairing, length = computed_once(k, enters, leaves, repairing, length)
    slot = (positions(y) == k) & (enters | leaves)
    T_k = pick(T, k)
    r_k = pick(r, k)

    # Entering: a Householder reflection turns the free slots so that only slot k sees the row.
    sigma = jnp.where(r_k < 0, -1, 1) * jnp.sqrt(curvature)
    reflected = r / (sigma * (sigma + r_k))
    along_direction = jnp.where(enters, jnp.where(slot, -1 / curvature, jnp.where(held, r / curvature, reflected)), 0)
    # Leaving: T[k] joins the null space, and the held slots are made orthogonal to it.
    g = _overlaps(T, T_k, leaves)
    g_k = pick(g, k)
    on_leaving = jnp.where(slot, -lax.rsqrt(g_k), jnp.where(held, g / g_k, 0))
    along_T_k = jnp.where(leaves, on_leaving, jnp.where(enters & ~held & ~slot, sigma * reflected, 0))
    T = updated(T, (~slot).astype(T.dtype), along_direction, direction, along_T_k, T_k)

    released = jnp.where(leaves & repairing, pick(y, k) / g_k, 0)
    y = y - length * r - released * g
    y = jnp.where(may_leave & ~repairing, jnp.maximum(y, 0), y)
    held = held ^ slot
    x = x - jnp.where(independent, length, 0) * direction + released * T_k
    return Move(WorkingSet(T, held, jnp.where(held & ~slot, y, 0), x), slot, enters, length, blocked)


def _overlaps(T: Array, direction: Array, needed: Array) -> Array:
    # Some lane nearly always needs them, but a lone problem can skip them on most steps.
    if needed.ndim:
        return matvec(T, direction)
    return lax.cond(needed, lambda: matvec(T, direction), lambda: jnp.ones_like(direction))


def directions_for(rows: Array, held: Array) -> tuple[Array, Array]:
    """T for the `rows` in the leading `held` slots; one problem, without lanes.

    Also returns the slots really held: those before the first row that depends on earlier ones.
    """
    turned = jnp.where(held, rows.T, 0)
    Q, R = jnp.linalg.qr(turned)
    sound = jnp.abs(jnp.diagonal(R)) > least_pivot(R) * jnp.linalg.norm(turned, axis=0)
    held = jnp.cumsum(~(held & sound)) == 0
    R = jnp.where(held & held[:, None], R, on_diagonal(R))
    return lax.linalg.triangular_solve(R, Q.T, left_side=True), held
