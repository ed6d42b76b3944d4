"""Removes fixed variables, and continuous ones that equalities define. Dense rows have no fill-in to fear."""

from typing import Any, NamedTuple

import numpy as np

from jaxopt_si.core.program import Program
from jaxopt_si.search.region import FEASIBILITY, box, cost, for_members, stacked, times

_STABLE = 0.1  # a pivot's least share of its row's largest continuous entry,
_STABLE_OVERALL = 1e-4  # and of its largest entry
_CANCELLED = 1e-11  # of its terms: what is left after such cancellation is round-off


class Reduction(NamedTuple):
    """x = origin + y @ spread, where y is the `kept` entries of x."""

    kept: np.ndarray
    origin: np.ndarray
    spread: np.ndarray
    constant: np.ndarray  # the cost at the origin

    def restored(self, member: np.ndarray, y: np.ndarray) -> np.ndarray:
        return for_members(self.origin, member) + y @ self.spread


def _product(A: np.ndarray, B: np.ndarray, start: np.ndarray | float = 0.0) -> np.ndarray:
    """start + A @ B, in which what cancels is exactly zero."""
    result = start + A @ B
    return np.where(abs(result) < _CANCELLED * (abs(A) @ abs(B)), 0, result)


def eliminated(program: Program, integer: np.ndarray) -> tuple[Program, Reduction]:
    lower, upper = box(program)
    n = program.variables
    arrays = program.arrays()
    is_fixed = (lower == upper).all(axis=0)
    is_fixed[0] &= not is_fixed.all()
    origin = np.where(is_fixed, lower, 0) if is_fixed.any() else np.zeros((1, n))
    origin = origin[:1] if (origin == origin[:1]).all() else origin
    remainder = arrays["b_eq"] - times(arrays["A_eq"], origin)
    pivots, rows, rhs = _solved_for(arrays["A_eq"], remainder, integer, is_fixed, lower, upper)
    columns = list(pivots.values())
    kept = ~is_fixed
    kept[columns] = False
    origin = origin + np.zeros((len(rhs), 1))
    spread = np.eye(n)[kept]
    origin[:, columns] = rhs[:, list(pivots)]
    spread[:, columns] = -rows[list(pivots)][:, kept].T

    # The bounds of a variable that is gone become rows.
    sides = np.r_[-np.eye(n)[columns], np.eye(n)[columns]], np.c_[-lower[:, columns], upper[:, columns]]
    present = np.isfinite(sides[1]).any(axis=0)
    left = np.setdiff1d(np.arange(program.b_eq.shape[1]), list(pivots))
    blocks = {
        ("A_ub", "b_ub"): (
            stacked(arrays["A_ub"], sides[0][None, present]),
            stacked(arrays["b_ub"], sides[1][:, present]),
        ),
        ("A_eq", "b_eq"): (arrays["A_eq"][:, left], arrays["b_eq"][:, left]),
        ("G", "h"): (arrays["G"], arrays["h"]),
    }
    new: dict[str, Any] = {"lower": lower[:, kept], "upper": upper[:, kept]}
    for (matrix, vector), (A, b) in blocks.items():
        new[matrix] = _product(A, spread.T)
        new[vector] = _product(A, -origin[..., None], b[..., None])[..., 0]
        if matrix != "G":  # a redundant row must not turn into a contradiction by the data's last digits
            slack = FEASIBILITY * np.maximum(1, abs(np.nan_to_num(b, posinf=0)))
            new[vector] = np.where(~new[matrix].any(axis=2) & (abs(new[vector]) <= slack), 0, new[vector])
    new["c"] = (program.c if program.P is None else program.c + times(arrays["P"], origin)) @ spread.T
    new["P"] = None if program.P is None else spread @ program.P @ spread.T
    return program.updated(**new), Reduction(kept, origin, spread, cost(program, origin))


def _solved_for(
    A: np.ndarray, b: np.ndarray, integer: np.ndarray, is_fixed: np.ndarray, lower: np.ndarray, upper: np.ndarray
) -> tuple[dict[int, int], np.ndarray, np.ndarray]:
    """Gauss-Jordan steps on a shared matrix: the column that each used row defines, and the new rows and sides."""
    rows = A[0] * ~is_fixed
    pivots: dict[int, int] = {}
    bounds = 1 * np.isfinite(lower).any(axis=0) + np.isfinite(upper).any(axis=0)
    for i in np.argsort(np.count_nonzero(rows, axis=1), kind="stable") if len(A) == 1 else ():
        sizes = abs(rows[i]) * ~integer
        usable = np.flatnonzero((sizes >= _STABLE * sizes.max()) & (sizes > _STABLE_OVERALL * abs(rows[i]).max()))
        if not len(usable) or len(pivots) + is_fixed.sum() + 1 == len(integer):
            continue
        # The fewest bounds first, as those become rows; then the shortest column, then the largest entry.
        preference = np.lexsort((-sizes[usable], np.count_nonzero(rows[:, usable], axis=0), bounds[usable]))
        j = usable[preference[0]]
        pivots[i] = j
        b[:, i] = b[:, i] / rows[i, j]
        rows[i] = rows[i] / rows[i, j]
        others = np.setdiff1d(np.flatnonzero(rows[:, j]), i)
        b[:, others] = _product(-b[:, i, None], rows[None, others, j], b[:, others])
        rows[others] = _product(-rows[others, j, None], rows[None, i], rows[others])
    return pivots, rows, b
