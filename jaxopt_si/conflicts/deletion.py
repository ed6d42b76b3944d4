"""Makes any conflict irreducible by the deletion filter (Chinneck and Dravnieks, 1991), with many tests at once.

A constraint without which the rest are feasible is needed, and stays so as the set shrinks. A set that is still
infeasible replaces the current one, with only the constraints that its certificate uses.
"""

from collections.abc import Callable

import numpy as np

from jaxopt_si.conflicts.constraints import Constraints
from jaxopt_si.core.monitor import Monitor
from jaxopt_si.core.program import Program
from jaxopt_si.core.result import Result
from jaxopt_si.core.status import Status

_MOST_TESTS = 32  # of single deletions in one family, between which a time limit is heard
_SPARSE_FROM = (1e-2, 1e-4, 1e-7)  # fractions of the largest weight, above which a first guess keeps a constraint


def filtered(
    member: Constraints, conflict: np.ndarray, weights: np.ndarray, solve: Callable[[Program], Result], monitor: Monitor
) -> tuple[np.ndarray, bool]:
    """A part of the mask `conflict` that is one too, and whether it is irreducible. The lightest are tried first."""
    is_needed, is_unsure = np.zeros((2, len(conflict)), bool)
    guesses = [conflict & (weights > fraction * weights.max()) for fraction in _SPARSE_FROM]
    while not monitor.stop:
        waiting = np.flatnonzero(conflict & ~is_needed & ~is_unsure)
        if not len(waiting):
            return conflict, not (conflict & is_unsure).any()
        waiting = waiting[np.argsort(weights[waiting], kind="stable")]
        singles = waiting[:_MOST_TESTS]
        # Deleting the first 2, 4, 8 and so on together gets rid of many idle ones in one round.
        groups = [*singles[:, None], *(waiting[: 2**k] for k in range(1, len(waiting).bit_length()))]
        tests = np.array(
            [*(conflict & ~np.isin(np.arange(len(conflict)), group) for group in groups), *guesses, conflict]
        )
        found = solve(member.feasibility(tests))
        status, guesses = np.asarray(found.status), []

        is_needed[singles[status[: len(singles)] == Status.OPTIMAL]] = True
        smaller = (tests & (member.weights(member.multipliers(found)) > 0))[status == Status.INFEASIBLE]
        best = min(smaller, key=np.sum, default=conflict)
        if best.sum() < conflict.sum():
            conflict, is_unsure = best, np.zeros_like(is_unsure)
        else:
            is_unsure[singles] = ~is_needed[singles]
    return conflict, False
