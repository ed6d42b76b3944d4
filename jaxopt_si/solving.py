"""`solve`: picks the solver for a problem read from a file."""

from dataclasses import replace
from typing import Any

import jax
import numpy as np

from jaxopt_si.convex.api import as_result
from jaxopt_si.convex.driver import Task
from jaxopt_si.convex.methods import methods_for
from jaxopt_si.convex.options import check_names, make_guess, make_stopping
from jaxopt_si.convex.stepping import solve_watched
from jaxopt_si.core.control import Watch
from jaxopt_si.core.inputs import make_program
from jaxopt_si.core.precision import in_float64
from jaxopt_si.formats import Problem

_CONVEX_OPTIONS = ("method", "tol", "max_iter", "warm_start", "time_limit", "progress")


def solve(problem: Problem, **options: Any) -> Any:
    """Solves a problem from `read` in float64. The objective is in the file's own sense, constant included."""
    if not isinstance(problem, Problem):
        raise TypeError(f"problem is a {type(problem).__name__}; expected what `read` returns")
    with in_float64():
        result = jax.tree.map(np.asarray, _solve_convex(problem, options))
    sense = -1 if problem.maximize else 1
    return replace(result, objective=sense * (result.objective + problem.constant))


def _solve_convex(problem: Problem, options: dict[str, Any]) -> Any:
    if problem.integrality.any():
        raise ValueError("the problem has integer variables")
    check_names(options, _CONVEX_OPTIONS)
    watch = Watch(options.get("time_limit"), options.get("progress", False))
    program = make_program(**problem.arrays())
    guess = make_guess(program, options.get("warm_start"))
    task = Task(program, make_stopping(program, options.get("tol"), options.get("max_iter")), guess)
    with watch.watching("steps"):
        return as_result(program, solve_watched(methods_for(options.get("method", "auto"), program), task, watch))
