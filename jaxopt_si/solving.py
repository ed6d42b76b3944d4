"""`solve`: picks the solver for a problem read from a file."""

from dataclasses import replace
from typing import Any

import jax
import numpy as np

from jaxopt_si.convex.driver import Task
from jaxopt_si.convex.methods import methods_for
from jaxopt_si.convex.options import check_names, make_stopping, make_warm_start
from jaxopt_si.convex.pipeline import as_result
from jaxopt_si.convex.stepping import solve_monitored
from jaxopt_si.core.inputs import make_program
from jaxopt_si.core.monitor import Monitor
from jaxopt_si.core.padding import padded
from jaxopt_si.core.precision import in_float64
from jaxopt_si.core.result import Result
from jaxopt_si.formats import Problem
from jaxopt_si.search.driver import SearchResult
from jaxopt_si.search.integer.api import solve_mip

_CONVEX_OPTIONS = ("method", "tol", "max_iter", "warm_start", "time_limit", "progress")
_PAD_UP_TO = 128  # such problems take longer to compile than to solve, so they share a few shapes
_SEARCH_OPTIONS = ("gap", "max_nodes", "heuristics", "callback")


def solve(problem: Problem, **options: Any) -> Result | SearchResult:
    """Solves a problem from `read` in float64. The objective and bound are in the file's sense, constant included.

    The options are those of `solve_lp` or `solve_mip`, with `time_limit` and `progress` for both. One set can serve
    files of both kinds: `tol` stands for `gap` where there are integers, and a search's options are idle without.
    """
    if not isinstance(problem, Problem):
        raise TypeError(f"problem is a {type(problem).__name__}; expected what `read` returns")
    check_names(options, _CONVEX_OPTIONS + _SEARCH_OPTIONS)

    sense = -1 if problem.maximize else 1
    if not problem.integrality.any():
        result = _solve_convex(problem, options)
        return replace(result, objective=sense * (result.objective + problem.constant))
    if "tol" in options:
        options = {"gap": options.pop("tol")} | options
    # The constant rides on a variable fixed at one, so that the gap is that of the objective as the file states it.
    found = solve_mip(**_with_constant(problem), **options)
    history = found.history._replace(objective=sense * found.history.objective, bound=sense * found.history.bound)
    signed: dict[str, Any] = {name: np.asarray(sense * getattr(found, name)) for name in ("objective", "bound")}
    return replace(found, x=found.x[: len(problem.c)], history=history, **signed)


def _with_constant(problem: Problem) -> dict[str, Any]:
    arrays = problem.arrays() | {"lower": problem.lower, "upper": problem.upper, "integrality": problem.integrality}
    if not problem.constant:
        return arrays
    arrays |= {
        name: np.append(arrays[name], value)
        for name, value in (("c", problem.constant), ("lower", 1), ("upper", 1), ("integrality", True))
    }
    arrays |= {name: np.pad(arrays[name], ((0, 0), (0, 1))) for name in ("A_ub", "A_eq", "G")}
    return arrays | {"P": None if problem.P is None else np.pad(problem.P, (0, 1))}


def _solve_convex(problem: Problem, options: dict[str, Any]) -> Result:
    monitor = Monitor(options.get("time_limit"), options.get("progress", False))
    with in_float64(), monitor.active("steps"):
        program = given = make_program(**problem.arrays())
        guess = make_warm_start(given, options.get("warm_start"))
        if guess is None and max(given.variables, given.rows) <= _PAD_UP_TO:
            program = padded(given.updated(lower=problem.lower, upper=problem.upper))
        task = Task(program, make_stopping(program, options.get("tol"), options.get("max_iter")), guess)
        solution = solve_monitored(methods_for(options.get("method", "auto"), program), task, monitor)
        result = jax.tree.map(np.asarray, as_result(program, solution))
    sizes = dict.fromkeys(("x", "ray", "dual_lower", "dual_upper"), given.variables)
    sizes |= {"dual_ub": len(given.b_ub), "dual_eq": len(given.b_eq)}
    return replace(result, **{name: getattr(result, name)[:size] for name, size in sizes.items()})
