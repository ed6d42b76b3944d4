"""`solve`: picks the solver for a problem read from a file."""

from __future__ import annotations

from collections.abc import Callable, Collection
from dataclasses import replace
from typing import Any, get_args

import jax
import numpy as np
from scipy import sparse

from jaxopt_si.convex.analysis.extending import in_first_variables
from jaxopt_si.convex.degenerate.reduction import rescued_on_faces
from jaxopt_si.convex.driver import solve_program
from jaxopt_si.convex.options import ConvexOptions
from jaxopt_si.convex.reporting import print_sizes
from jaxopt_si.core.calls import public_call
from jaxopt_si.core.inputs import check_choice, make_program_keeping_sparsity
from jaxopt_si.core.monitor import Monitor
from jaxopt_si.core.padding import padded
from jaxopt_si.core.precision import in_float64
from jaxopt_si.core.program import CORE_NDIM
from jaxopt_si.core.result import Result
from jaxopt_si.core.status import Status
from jaxopt_si.core.types import ConvexMethod, Heuristic, IntegerMethod
from jaxopt_si.formats import Problem
from jaxopt_si.formats.problem import stored_arrays
from jaxopt_si.kkt.storage import as_dense
from jaxopt_si.search.driver import Progress, SearchResult
from jaxopt_si.search.integer.api import solve_mip

_LARGEST_EXPLAINED = 4000  # variables; the eigenvalues of more would take a minute
_PAD_UP_TO = 128  # such problems take longer to compile than to solve, so they share a few shapes


@public_call
def solve(
    problem: Problem,
    *,
    method: ConvexMethod | IntegerMethod = "auto",
    tol: float | None = None,
    max_iter: int | None = None,
    warm_start: Result | SearchResult | None = None,
    gap: float | None = None,
    max_nodes: int | None = None,
    heuristics: Collection[Heuristic] = ("rounding", "diving"),
    callback: Callable[[Progress], object] | None = None,
    time_limit: float | None = None,
    progress: bool = False,
    verbose: bool = False,
) -> Result | SearchResult:
    """Solves a problem from `read` in float64, with the solver that suits it.

    One set of options serves problems with and without integers: those of the other kind are idle.

    Args:
        problem: What `read` returns.
        method: One of `solve_lp`'s without integers, or one of `solve_mip`'s with them.
        tol: As in `solve_lp`. With integers, it stands for `gap` if that is not given.
        max_iter, warm_start: As in `solve_lp`.
        gap, max_nodes, heuristics, callback: As in `solve_mip`.
        time_limit: Seconds, after which the best point so far is returned, as it is after Ctrl-C.
        progress: Whether to show a progress bar.
        verbose: Whether to print a line for each step. With integers, it shows the progress bar.

    Returns:
        A `Result` with the statuses of `solve_lp`, or with integers a `SearchResult` with those of `solve_mip`. The
        objective and the bound are in the file's own sense, with its constant.

    Example:
        >>> from pathlib import Path
        >>> from jaxopt_si import read
        >>> _ = Path("plan.lp").write_text("Maximize\\n x + 2 y\\nSubject To\\n x + y <= 4\\nEnd\\n")
        >>> float(solve(read("plan.lp")).objective)
        8.0
    """
    if not isinstance(problem, Problem):
        raise TypeError(f"problem is a {type(problem).__name__}; expected what `read` returns")
    check_choice("method", method, (*get_args(ConvexMethod), "annealing"))
    sense = -1 if problem.maximize else 1
    if not problem.integrality.any():
        earlier = None if isinstance(warm_start, SearchResult) else warm_start
        options = ConvexOptions("auto" if method == "annealing" else method, tol, max_iter, earlier, verbose=verbose)
        result = _solve_convex(problem, options, Monitor(time_limit, progress))
        return replace(result, objective=sense * (result.objective + problem.constant))

    # The constant rides on a variable fixed at one, so that the gap is that of the objective as the file states it.
    found = solve_mip(
        **_with_constant(problem),
        method="annealing" if method == "annealing" else "auto",
        heuristics=heuristics,
        gap=next(value for value in (gap, tol, 1e-6) if value is not None),
        time_limit=time_limit,
        max_nodes=max_nodes,
        progress=progress or verbose,
        callback=callback,
    )
    history = found.history._replace(objective=sense * found.history.objective, bound=sense * found.history.bound)
    signed: dict[str, Any] = {name: np.asarray(sense * getattr(found, name)) for name in ("objective", "bound")}
    return replace(found, x=found.x[: len(problem.c)], history=history, **signed)


def cause_of_failure(problem: Problem, status: Status) -> str:
    """What to tell someone who sees no result: for invalid input which array is at fault, and else the advice."""
    if status != Status.INVALID_INPUT:
        return status.advice
    for name in CORE_NDIM:
        array: Any = vars(problem).get(name)
        array = array.data if sparse.issparse(array) else array
        may_be_infinite = name in ("b_ub", "lower", "upper")
        if array is not None and (np.isnan(array) if may_be_infinite else ~np.isfinite(array)).any():
            return f"{name} holds NaN or a misplaced infinity."
    if vars(problem)["P"] is None or len(problem.c) > _LARGEST_EXPLAINED:
        return status.advice
    assert problem.P is not None
    least = np.linalg.eigvalsh((problem.P + problem.P.T) / 2)[0]
    return (
        f"The objective is not {'concave' if problem.maximize else 'convex'}: the matrix P of what is minimised is "
        f"not positive semidefinite, and has the eigenvalue {least:.3g}. If rounding did that, raise its diagonal."
    )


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


def _solve_convex(problem: Problem, options: ConvexOptions, monitor: Monitor) -> Result:
    with in_float64(), monitor.active("steps"):
        program = given = make_program_keeping_sparsity(**stored_arrays(problem))
        if options.verbose:
            print_sizes(given)
        if options.warm_start is None and max(given.variables, given.rows) <= _PAD_UP_TO:
            program = padded(as_dense(given).updated(lower=problem.lower, upper=problem.upper))
        result = solve_program(program, options, monitor)
        result = jax.tree.map(np.asarray, result if monitor.stop else rescued_on_faces(program, options, result))
    result = in_first_variables(result, given.variables)
    sizes = {"dual_ub": len(given.b_ub), "dual_lb": len(given.b_ub), "dual_eq": len(given.b_eq)}
    return replace(result, **{name: getattr(result, name)[:size] for name, size in sizes.items()})
