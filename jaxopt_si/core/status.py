"""How a solve ended."""

from enum import IntEnum

RUNNING = -1
"""The status of a member that an algorithm has not finished; never reaches a result."""


class Status(IntEnum):
    """The outcome for one member of a family. `Status(code).advice` says what to try next."""

    OPTIMAL = 0
    INACCURATE = 1
    INFEASIBLE = 2
    UNBOUNDED = 3
    ITERATION_LIMIT = 4
    TIME_LIMIT = 5
    INTERRUPTED = 6
    NUMERICAL_ERROR = 7
    INVALID_INPUT = 8
    LOCALLY_OPTIMAL = 9
    LOCALLY_INFEASIBLE = 10

    @classmethod
    def _missing_(cls, value: object) -> "Status | None":
        """A result's code is an array, which cannot be looked up by its hash."""
        return next((status for status in cls if status.value == value), None)

    @property
    def advice(self) -> str:
        return _ADVICE[self]


PROVED = (Status.OPTIMAL, Status.INFEASIBLE, Status.UNBOUNDED)

_ADVICE = {
    Status.OPTIMAL: "The returned point meets the tolerance; use it.",
    Status.INACCURATE: "The point is close but misses the tolerance: read its residuals, use float64, or raise `tol`.",
    Status.INFEASIBLE: (
        "No point meets the constraints: `find_conflict` tells which ones conflict, and `if_infeasible='closest'` "
        "gives the closest point."
    ),
    Status.UNBOUNDED: "The objective falls without end along `ray`: add the missing bound (variables start free).",
    Status.ITERATION_LIMIT: "The limit on steps was reached and the best point so far is returned: raise the limit.",
    Status.TIME_LIMIT: "Time ran out and the best point so far is returned: raise `time_limit`.",
    Status.INTERRUPTED: "The solve was interrupted and the best point so far is returned: run it again to finish.",
    Status.NUMERICAL_ERROR: "Round-off stopped progress: use float64, rescale the data, or try another `method`.",
    Status.INVALID_INPUT: "Look for NaN, a misplaced infinity, an indefinite `P`, or the wrong convexity.",
    Status.LOCALLY_OPTIMAL: "No better point lies nearby; use it. Another start may find a lower one.",
    Status.LOCALLY_INFEASIBLE: "No point nearby meets the constraints: try another start, or relax them.",
}
