"""What follows from rows whose terms are all whole multiples of one number."""

import numpy as np

from jaxopt_si.core.program import Program
from jaxopt_si.search.region import FEASIBILITY, ROUND_OFF, box, copy_for_members

# Coefficients are recognised as decimals of six places, or as multiples of a row's least one over a small divisor.
_DECIMAL_GRAIN = 1e-6
_SMALL_DIVISORS = 720720  # the least common multiple of 1 to 16
_MOST_GRAINS = 1e13
_ROUND_OFF = 4 * np.finfo(float).eps
_LARGEST_LATTICE = 10_000  # entries of a system that is solved in Python's whole numbers


def row_steps(A: np.ndarray, integer: np.ndarray) -> np.ndarray:
    """For each row, a number of which a'x is a multiple at every integer point; NaN if none is known."""
    sizes = abs(A)
    least = np.min(sizes, axis=-1, where=sizes > 0, initial=np.inf)
    step = np.zeros_like(least)
    for grain in np.ones_like(least), np.full_like(least, _DECIMAL_GRAIN), least / _SMALL_DIVISORS:
        grains = sizes / grain[..., None]
        is_whole = (abs(grains - np.round(grains)) <= _ROUND_OFF * grains) & (grains < _MOST_GRAINS)
        multiples = np.where(is_whole.all(axis=-1, keepdims=True), np.round(grains), 0).astype(np.int64)
        step = np.where(step > 0, step, np.gcd.reduce(multiples, axis=-1) * grain)
    is_integral = (step > 0) & ~A[..., ~integer].any(axis=-1)
    return np.where(is_integral, step, np.nan)


def _allowance(b: np.ndarray) -> np.ndarray:
    return FEASIBILITY + ROUND_OFF * abs(b)


def with_rounded_sides(program: Program, integer: np.ndarray) -> Program:
    """Lowers each such inequality's right-hand side to a multiple of its step: Chvatal's rounding."""
    b = program.b_ub
    step = row_steps(program.A_ub, integer)
    rounded = step * np.floor((b + _allowance(b)) / step)
    is_lower = rounded < b - _allowance(b)
    return program.updated(b_ub=np.where(is_lower, rounded, b)) if is_lower.any() else program


def has_no_whole_solution(program: Program, integer: np.ndarray) -> np.ndarray:
    """For each member, whether such equalities contradict each other. Branching on unbounded variables never would."""
    (count,) = program.batch
    step = row_steps(program.A_eq, integer)
    multiples = program.b_eq / step
    is_off = abs(multiples - np.round(multiples)) * step > _allowance(program.b_eq)
    is_hopeless = is_off.any(axis=1) | np.zeros(count, bool)

    lower, upper = box(program)
    is_endless = integer & ~np.isfinite(upper - lower) & program.A_eq.any(axis=1)
    for member in np.flatnonzero(is_endless.any(axis=1) & ~is_hopeless):
        A, b, own_step = (copy_for_members(array, member) for array in (program.A_eq, program.b_eq, step))
        rows = np.flatnonzero(own_step > 100 * _allowance(b))  # a finer step leaves the multiple in doubt
        if 1 < len(rows) <= _LARGEST_LATTICE / program.variables:
            is_hopeless[member] = not _is_in_lattice(A[rows] / own_step[rows, None], b[rows] / own_step[rows])
    return is_hopeless


def _is_in_lattice(A: np.ndarray, b: np.ndarray) -> bool:
    """Whether Ax = b in whole numbers, by Euclid's algorithm on the columns (Schrijver, 1986, chapter 5)."""
    columns = [np.array([round(entry) for entry in column], object) for column in A.T]
    rest = np.array([round(entry) for entry in b], object)
    for i in range(len(b)):
        pivot = 0 * rest
        for k, column in enumerate(columns):
            while column[i]:
                remainder = pivot - pivot[i] // column[i] * column
                pivot = column
                column = remainder
            columns[k] = column
        if pivot[i]:
            rest = rest - rest[i] // pivot[i] * pivot
        if rest[i]:
            return False
    return True
