"""Tightens boxes by what the linear rows and the reduced costs imply, for a wave at once."""

import numpy as np

from jaxopt_si.core.program import Program
from jaxopt_si.search.region import for_members, stacked

INTEGRALITY = 1e-6  # a value this near a whole number counts as one
_MARGIN = 1e-11  # of a row's terms, for round-off
_CROSSED = 1e-7  # bounds that cross by less are merely equal
_WORTHWHILE = 0.01  # of a continuous variable's width
_MOST_ENTRIES = 2**21  # worked on at once


class Propagator:
    """Works on the entries that are nonzero in any member."""

    def __init__(self, program: Program, integer: np.ndarray) -> None:
        arrays = program.arrays()
        A, b = (stacked(arrays[f"{k}_ub"], arrays[f"{k}_eq"], -arrays[f"{k}_eq"]) for k in "Ab")
        used = A.any(axis=(0, 2))
        A = A[:, used]
        self._b = b[:, used]
        self._integer = integer
        self._row, self._column = np.nonzero(A.any(axis=0))
        self._a = A[:, self._row, self._column]
        self._row_starts = np.unique(self._row, return_index=True)[1]
        self._by_column = np.argsort(self._column, kind="stable")
        self._columns, self._column_starts = np.unique(self._column[self._by_column], return_index=True)

    def __call__(
        self, member: np.ndarray, lower: np.ndarray, upper: np.ndarray, *, rounds: int = 4
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The tighter boxes, and whether each still holds a point."""
        lower = lower.copy()
        upper = upper.copy()
        busy = np.arange(len(member) if len(self._row) else 0)
        for _ in range(rounds):
            if not len(busy):
                break
            pieces = np.array_split(busy, 1 + len(busy) * len(self._row) // _MOST_ENTRIES)
            busy = np.concatenate([piece[self._one_round(member, lower, upper, piece)] for piece in pieces])
        holds = ~self._crossed(lower, upper)
        return np.minimum(lower, upper), np.maximum(lower, upper), holds

    def _crossed(self, lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
        return np.any(lower - upper > _CROSSED * (1 + np.minimum(abs(lower), abs(upper))), axis=1)

    def _one_round(self, member: np.ndarray, lower: np.ndarray, upper: np.ndarray, busy: np.ndarray) -> np.ndarray:
        """Tightens the `busy` boxes in place by a_j x_j <= b - (the least of the row's other terms).

        Tells which are worth another round.
        """
        a = for_members(self._a, member[busy])
        b = for_members(self._b, member[busy])
        low = lower[busy]
        high = upper[busy]
        least_term = a * np.where(a > 0, low[:, self._column], np.where(a < 0, high[:, self._column], 0))
        is_endless = np.isinf(least_term)
        least_term[is_endless] = 0

        def row_sums(v: np.ndarray) -> np.ndarray:
            return np.add.reduceat(v, self._row_starts, axis=1)

        room = b - row_sums(least_term) + _MARGIN * (row_sums(abs(least_term)) + abs(b))
        another_is_endless = row_sums(1 * is_endless)[:, self._row] > is_endless
        limit = np.where(another_is_endless, np.inf, room[:, self._row] + least_term) / a
        implied_low = -self._column_minima(np.where(a < 0, -limit, np.inf), low.shape)
        implied_high = self._column_minima(np.where(a > 0, limit, np.inf), low.shape)
        new_low, new_high = rounded_in(np.fmax(low, implied_low), np.fmin(high, implied_high), self._integer)

        gain = np.where(self._integer, 0, _WORTHWHILE * np.nan_to_num(high - low, posinf=1))
        changed = np.any((new_low > low + gain) | (new_high < high - gain), axis=1)
        lower[busy] = new_low
        upper[busy] = new_high
        return changed & ~self._crossed(new_low, new_high)

    def _column_minima(self, by_entry: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
        minima = np.full(shape, np.inf)
        minima[:, self._columns] = np.fmin.reduceat(by_entry[:, self._by_column], self._column_starts, axis=1)
        return minima


def rounded_in(
    lower: np.ndarray, upper: np.ndarray, integer: np.ndarray | bool, tolerance: float = INTEGRALITY
) -> tuple[np.ndarray, np.ndarray]:
    """The box with the integer variables' ends moved in to whole numbers."""
    lower = np.where(integer, np.ceil(lower - tolerance) + 0.0, lower)
    upper = np.where(integer, np.floor(upper + tolerance), upper)
    return lower, upper


def by_reduced_costs(
    lower: np.ndarray, upper: np.ndarray, reduced: np.ndarray, room: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Leaving its bound, a variable raises the cost at its reduced cost, and `room` is all that may be spent."""
    reach = np.maximum(room, 0)[:, None] / abs(reduced)
    new_lower = np.where(reduced < 0, np.fmax(lower, upper - reach), lower)
    new_upper = np.where(reduced > 0, np.fmin(upper, lower + reach), upper)
    return new_lower, new_upper
