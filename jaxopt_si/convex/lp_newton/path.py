"""The iterates of the LP-Newton method, for plots."""

from __future__ import annotations

import itertools
from typing import NamedTuple

import numpy as np

from jaxopt_si.convex.methods.lp_newton import LP_NEWTON
from jaxopt_si.convex.methods.stepwise import steps
from jaxopt_si.convex.options import make_stopping
from jaxopt_si.convex.task import Task
from jaxopt_si.core.calls import public_call
from jaxopt_si.core.inputs import make_program
from jaxopt_si.core.precision import in_float64
from jaxopt_si.core.types import ArrayLike


class Path(NamedTuple):
    """Step k projects the line's point at `levels[k]`, a lower bound on the cost, onto the image of `x[k]`."""

    levels: np.ndarray
    x: np.ndarray


@public_call
def lp_newton_path(
    c: ArrayLike,
    A_ub: ArrayLike | None = None,
    b_ub: ArrayLike | None = None,
    A_eq: ArrayLike | None = None,
    b_eq: ArrayLike | None = None,
    *,
    lower: ArrayLike | None = None,
    upper: ArrayLike | None = None,
) -> Path:
    """What `solve_lp(..., method="lp_newton")` goes through on one problem, in float64.

    Args:
        c, A_ub, b_ub, A_eq, b_eq, lower, upper: As in `solve_lp`, without batch axes.

    Returns:
        A `Path` of k steps, with `levels` of shape (k,) and `x` of shape (k, n).

    Example:
        >>> round(float(lp_newton_path([-1, -2], [[1, 1]], [4], lower=0, upper=3).levels[-1]), 6)
        -7.0
    """
    with in_float64():
        program = make_program(c=c, A_ub=A_ub, b_ub=b_ub, A_eq=A_eq, b_eq=b_eq, lower=lower, upper=upper)
        if program.batch:
            raise ValueError(f"the data has the batch shape {program.batch}; expected one problem")
        levels = []
        points = []
        for (problem, before), (_, after) in itertools.pairwise(
            steps(LP_NEWTON, "quick", Task(program, make_stopping(program), None))
        ):
            if before.has_level and after.support.done:
                levels.append(float(before.level) / float(problem.cost))
                points.append(np.asarray(after.x) * np.asarray(problem.column))
    return Path(np.array(levels), np.reshape(points, (-1, program.variables)))
