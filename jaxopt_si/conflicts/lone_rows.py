"""Finds the commonest conflict without solving anything: one row that its variables' bounds cannot meet."""

import numpy as np
from scipy import sparse

from jaxopt_si.conflicts.circuits import ROUND_OFF
from jaxopt_si.conflicts.constraints import Constraints

_FAINT = 1e-6  # of its row. Such an entry's bound is needed only in theory, so a row that has one comes last


def against_bounds(constraints: Constraints, count: int, eps: float) -> np.ndarray:
    """For each member, a mask of the shortest such row and of one bound for each of its variables; or of nothing.

    Without the row the bounds hold, and without a bound its variable meets the row. So the set is irreducible.
    """
    A, n = constraints.A, constraints.A.shape[-1]
    marks = np.zeros((count, sum(constraints.counts)), bool)
    if not marks.size:
        return marks
    first_lower, first_upper, first_equality = np.cumsum(constraints.counts)[1:4]
    b = np.broadcast_to(constraints.b, (count, constraints.b.shape[1]))
    lower = -b[:, first_lower:first_upper] if constraints.counts[2] else np.full((count, n), -np.inf)
    upper = b[:, first_upper:first_equality] if constraints.counts[3] else np.full((count, n), np.inf)
    by_row = sparse.csr_array((np.ones(len(A.rows)), (np.arange(len(A.rows)), A.rows)), shape=(len(A.rows), b.shape[1]))
    row = np.arange(b.shape[1])
    is_equality = (row >= first_equality) & (row < constraints.linear)

    lengths = []
    for sign, counts in (1, (row < first_lower) | is_equality), (-1, is_equality):
        values = sign * A.values
        terms = np.where(values == 0, 0, values * np.where(values > 0, lower[:, A.columns], upper[:, A.columns]))
        excess = terms @ by_row - sign * b
        is_broken = counts & (excess > ROUND_OFF * eps * (abs(terms) @ by_row + abs(b)))
        is_faint = (values != 0) & (abs(values) < _FAINT * (abs(values) @ by_row)[:, A.rows])
        lengths.append(np.where(is_broken, ((values != 0) + n * is_faint) @ by_row, np.inf))
    shortest = np.concatenate(lengths, axis=1)
    is_sound = ~np.isnan(b).any(axis=1) & np.isfinite(A.values).all(axis=1)
    members = np.flatnonzero(np.isfinite(shortest).any(axis=1) & is_sound)
    side, chosen = np.divmod(shortest[members].argmin(axis=1), len(row))

    marks[members, chosen] = True
    values = (1 - 2 * side[:, None]) * np.broadcast_to(A.values, (count, len(A.rows)))[members]
    own, entry = np.nonzero((A.rows == chosen[:, None]) & (values != 0))
    marks[members[own], np.where(values[own, entry] > 0, first_lower, first_upper) + A.columns[entry]] = True
    return marks
