"""A program without cones in the form that pivoting and splitting take, with its mirrored rows and slacks folded in.

    minimise x'Px/2 + c'x + price * (how far each row is out of its range),      low <= [x; Ax] <= high,      Ex = b

A row's multiplier is positive at its upper end, negative at its lower one, and at most its price in size.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxopt_si.convex.analysis.pattern import Pattern
from jaxopt_si.convex.tolerances import tolerances
from jaxopt_si.core.program import Program
from jaxopt_si.kkt.layout import Layout


class Matrices(NamedTuple):
    P: Array | None  # or its diagonal, if that is all
    A: Array
    E: Array


class Vectors(NamedTuple):
    c: Array
    low: Array  # of the variables, if any has a bound, and then of the rows
    high: Array
    b: Array
    price_low: Array | None = None  # infinite for a hard row; None if all are
    price_high: Array | None = None


class RangedPoint(NamedTuple):
    x: Array
    y: Array  # the multipliers of `low` and `high`
    y_eq: Array
    iterations: Array


class Burst(NamedTuple):
    """Where some pivots ended."""

    x: Array
    y: Array  # the multipliers of `low` and `high`, or a Farkas certificate if it `is_conflict`
    ray: Array  # zero if there is none
    is_conflict: Array
    steps: Array


def _taken(v: Array, index: Array, absent: float) -> Array:
    return jnp.append(v, absent)[index]


def ranged_matrices(program: Program, pattern: Pattern) -> Matrices:
    P = program.P
    A = program.A_ub if pattern.mirrors is None else program.A_ub[pattern.mirrors.rows]
    E = program.A_eq
    if pattern.slacks is not None:
        kept = pattern.slacks.kept
        P = None if P is None else P[kept][:, kept]
        A = A[:, kept]
        E = E[:, kept]
    return Matrices(jnp.diagonal(P) if P is not None and pattern.is_diagonal else P, A, E)


def in_ranges(
    layout: Layout, pattern: Pattern, lower: Array, upper: Array, rows: Array, absent: float
) -> tuple[Array, Array]:
    """Values that belong to the one-sided rows, arranged as those of the ranges' lower ends and of their upper ones."""
    mirrors = pattern.mirrors
    low = jnp.full_like(rows, absent) if mirrors is None else _taken(rows, mirrors.partner, absent)
    high = rows if mirrors is None else rows[mirrors.rows]
    if not layout.lower + layout.upper:
        return low, high
    sides = [side if len(side) else jnp.full(layout.variables, absent, rows.dtype) for side in (lower, upper)]
    lower, upper = sides if pattern.slacks is None else (side[pattern.slacks.kept] for side in sides)
    return jnp.concatenate([lower, low]), jnp.concatenate([upper, high])


def from_ranges(layout: Layout, pattern: Pattern, low: Array, high: Array) -> tuple[Array, Array, Array]:
    """Undoes `in_ranges`, but for the slacks' own bounds."""
    first_row = len(low) - (layout.inequalities if pattern.mirrors is None else len(pattern.mirrors.rows))
    rows = high[first_row:]
    if pattern.mirrors is not None:
        rows = jnp.concatenate([rows, low[first_row:]])[pattern.mirrors.place]
    return low[:first_row], high[:first_row], rows


def _slack_entries(program: Program, pattern: Pattern) -> Array:
    """For each row, minus the coefficient of its slack; zero if it has none."""
    assert pattern.slacks is not None
    column = _taken(pattern.slacks.columns, pattern.slacks.of_row, program.variables).astype(jnp.int32)
    return -program.A_ub.at[jnp.arange(len(column)), column].get(mode="fill", fill_value=0)


def ranged_vectors(program: Program, pattern: Pattern) -> Vectors:
    layout = Layout.of(program)
    none = program.c[:0]
    minus_lower = none if program.lower is None else -program.lower
    minus_low, high = in_ranges(
        layout, pattern, minus_lower, none if program.upper is None else program.upper, program.b_ub, jnp.inf
    )
    slacks = pattern.slacks
    if slacks is None:
        return Vectors(program.c, -minus_low, high, program.b_eq)
    cost = program.c if program.upper is None else jnp.where(program.upper > 0, program.c, jnp.inf)
    price = _taken(cost[slacks.columns], slacks.of_row, jnp.inf) / jnp.abs(_slack_entries(program, pattern))
    return Vectors(
        program.c[slacks.kept], -minus_low, high, program.b_eq, *in_ranges(layout, pattern, none, none, price, jnp.inf)
    )


def without_noise(v: Array, size: Array, fraction: float | None = None) -> Array:
    """Verification measures an equation against its own terms, which must then not be mere round-off."""
    return jnp.where(jnp.abs(v) <= (fraction or tolerances(v).noise) * size, 0, v)


def unfolded(program: Program, pattern: Pattern, vectors: Vectors, point: RangedPoint) -> tuple[Array, Array]:
    """x, and the multipliers in standard order."""
    layout = Layout.of(program)
    x = point.x
    lower, upper, rows = from_ranges(layout, pattern, jnp.maximum(-point.y, 0), jnp.maximum(point.y, 0))
    if len(lower):
        low = vectors.low[: len(x)]
        high = vectors.high[: len(x)]
        x = jnp.where(lower > 0, low, jnp.where(upper > 0, high, jnp.clip(x, low, high)))
    if pattern.slacks is not None:
        x, lower, upper = _with_slacks(program, pattern, x, lower, upper, rows)
    return x, layout.join(lower, upper, rows, x[:0], point.y_eq)


def _with_slacks(
    program: Program, pattern: Pattern, x: Array, lower: Array, upper: Array, rows: Array
) -> tuple[Array, Array, Array]:
    """A slack makes up what its rows lack, and its bounds' multipliers make it stationary."""
    slacks = pattern.slacks
    assert slacks is not None
    entries = _slack_entries(program, pattern)
    cost = program.c[slacks.columns]

    def placed(kept: Array, own: Array) -> Array:
        return jnp.concatenate([kept, own])[slacks.place]

    lack = (program.A_ub @ placed(x, 0 * cost) - program.b_ub) / entries
    value = jnp.maximum(_taken(lack, slacks.rows, 0).max(axis=0), 0)
    reduced = without_noise(cost - _taken(entries * rows, slacks.rows, 0).sum(axis=0), cost)
    value = jnp.where(reduced == 0, value, 0)
    return placed(x, value), placed(lower, jnp.maximum(reduced, 0)), placed(upper, jnp.maximum(-reduced, 0))
