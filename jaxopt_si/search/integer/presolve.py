"""Tightens an integer problem without changing its feasible points, its variables or its cost."""

import numpy as np

from jaxopt_si.core.program import Program
from jaxopt_si.core.status import Status
from jaxopt_si.search.incumbents import Incumbents
from jaxopt_si.search.integer.divisibility import has_no_whole_solution, with_rounded_sides
from jaxopt_si.search.propagation import Propagator, rounded_in
from jaxopt_si.search.region import FEASIBILITY, box, copy_for_members, normalised

_ROUNDS = 20
_MARGIN = 1e-9  # of a row's terms


def presolved(program: Program, integer: np.ndarray, incumbents: Incumbents) -> Program:
    """Every member gets bounds of its own. Continuous variables keep theirs: implied ones only add degeneracy."""
    everyone = np.arange(len(incumbents.status))
    program = normalised(with_rounded_sides(program, integer), incumbents)
    lower, upper = (copy_for_members(side, everyone) for side in box(program))
    lower, upper = rounded_in(lower, upper, integer, FEASIBILITY)
    program = program.updated(lower=lower, upper=upper)
    implied_lower, implied_upper, holds = Propagator(program, integer)(everyone, lower, upper, rounds=_ROUNDS)
    incumbents.end(everyone[~holds | has_no_whole_solution(program, integer)], Status.INFEASIBLE)

    A, b = _with_smaller_coefficients(program, integer, implied_lower, implied_upper)
    # The new rows rest on the implied bounds, but never cut off a point within them.
    takes_implied = integer | _in_changed_rows(program, A)
    lower = np.where(takes_implied, implied_lower, lower)
    upper = np.where(takes_implied, implied_upper, upper)
    return program.updated(A_ub=A, b_ub=b, lower=lower, upper=upper)


def _in_changed_rows(program: Program, A: np.ndarray) -> np.ndarray:
    return ((program.A_ub != A).any(axis=2, keepdims=True) & (program.A_ub != 0)).any(axis=1)


def _with_smaller_coefficients(
    program: Program, integer: np.ndarray, lower: np.ndarray, upper: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Shrinks big-M: if an integer's first step from its worst end makes a row idle, it need only just do that."""
    A = program.A_ub
    b = program.b_ub
    if len(A) == 1:  # a shared matrix stays shared, so it must suit every member
        lower = lower.min(axis=0, keepdims=True)
        upper = upper.max(axis=0, keepdims=True)
    worst = np.where(A > 0, upper[:, None], np.where(A < 0, lower[:, None], 0))
    excess = np.sum(A * worst, axis=2) - b
    excess = (excess.max(axis=0, keepdims=True) if len(A) == 1 else excess)[..., None]
    size = np.sum(abs(A * worst), axis=2, keepdims=True)
    # Whole numbers are exact, and a margin would spoil that.
    needed = np.where(excess == np.round(excess), excess, excess + _MARGIN * np.minimum(size, 1e5 * excess))
    shrinks = integer & (needed > 1e-6) & (needed > 1e-13 * size) & (abs(A) > 1.001 * needed)
    if not shrinks.any():
        return program.A_ub, program.b_ub
    smaller = np.where(shrinks, np.copysign(needed, A), A)
    return smaller, b - np.sum((A - smaller) * np.where(shrinks, worst, 0), axis=2)


def cost_step(program: Program, integer: np.ndarray) -> np.ndarray:
    """For each member, a number of which every feasible cost is a multiple; zero if none is known."""
    c = program.c
    is_whole = (c == np.round(c)).all(axis=1) & ~c[:, ~integer].any(axis=1) & (abs(c).max(axis=1) < 2**40)
    steps = np.gcd.reduce(np.where(is_whole[:, None], c, 0).astype(np.int64), axis=1)
    return steps * float(program.P is None)
