"""`minimize_concave`, `solve_reverse_convex` and `minimize_dc`."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Unpack

import numpy as np

from jaxopt_si.core.inputs import check_choice
from jaxopt_si.core.members import unflatten
from jaxopt_si.core.precision import in_float64, with_changes
from jaxopt_si.core.tracing import is_traced
from jaxopt_si.search.driver import SearchResult, conclude, search
from jaxopt_si.search.nonconvex.local import UserProblem, changes, polished
from jaxopt_si.search.nonconvex.oracles import Quadratic
from jaxopt_si.search.nonconvex.planning import prepare, wrong_curvature
from jaxopt_si.search.nonconvex.presolve import presolve_root
from jaxopt_si.search.nonconvex.problem import NonconvexProblem
from jaxopt_si.search.nonconvex.statement import make_family
from jaxopt_si.search.options import SearchOptions, Settings, make_settings, values_of

METHODS = ("auto", "conical", "simplicial", "rectangular")
_POLISH_TOLERANCES = (1e-3, 1e-5, 1e-8)  # a point within the gap may be the root of it away from its constraints


def minimize_concave(
    f: Any,
    A_ub: Any = None,
    b_ub: Any = None,
    A_eq: Any = None,
    b_eq: Any = None,
    *,
    lower: Any = None,
    upper: Any = None,
    method: str = "auto",
    rule: str = "omega",
    **options: Unpack[SearchOptions],
) -> SearchResult:
    """The global minimum of a concave JAX function f(x), or of any `Quadratic`, over a polytope.

    The search ends when objective - bound <= gap * max(1, |objective|). The options are `gap`, `time_limit`,
    `max_nodes`, `progress`, `callback`, `params` (f then takes them second), `batched` and `n`.
    """
    check_choice("method", method, METHODS)
    arrays = {"A_ub": A_ub, "b_ub": b_ub, "A_eq": A_eq, "b_eq": b_eq, "lower": lower, "upper": upper}
    with in_float64():
        settings = make_settings(options)
        batch, program, functions = make_family(settings, arrays, {"f": f})
        return _solve(UserProblem(program, plus=tuple(functions)), batch, settings, method, rule)


def solve_reverse_convex(
    c: Any,
    g: Any,
    A_ub: Any = None,
    b_ub: Any = None,
    A_eq: Any = None,
    b_eq: Any = None,
    *,
    lower: Any = None,
    upper: Any = None,
    method: str = "auto",
    rule: str = "omega",
    lagrangian_bound: bool = True,
    **options: Unpack[SearchOptions],
) -> SearchResult:
    """The global minimum of c'x over a polytope with g(x) >= 0, for a convex g. Options as in `minimize_concave`."""
    check_choice("method", method, ("auto", "conical", "rectangular"))
    arrays = {"c": c, "A_ub": A_ub, "b_ub": b_ub, "A_eq": A_eq, "b_eq": b_eq, "lower": lower, "upper": upper}
    with in_float64():
        settings = make_settings(options)
        batch, program, functions = make_family(settings, arrays, {"g": g})
        statement = UserProblem(program, at_least_zero=tuple(functions))
        return _solve(statement, batch, settings, method, rule, lagrangian_bound)


def minimize_dc(
    g: Any,
    h: Any,
    A_ub: Any = None,
    b_ub: Any = None,
    A_eq: Any = None,
    b_eq: Any = None,
    *,
    lower: Any = None,
    upper: Any = None,
    convex_constraints: Sequence[Any] = (),
    method: str = "auto",
    rule: str = "omega",
    **options: Unpack[SearchOptions],
) -> SearchResult:
    """The global minimum of g(x) - h(x), both convex, with fn(x) <= 0 for each of the `convex_constraints`."""
    check_choice("method", method, METHODS)
    arrays = {"A_ub": A_ub, "b_ub": b_ub, "A_eq": A_eq, "b_eq": b_eq, "lower": lower, "upper": upper}
    listed = [convex_constraints] if callable(convex_constraints) else convex_constraints
    named = {"g": g, "h": h} | {f"convex_constraints[{k}]": fn for k, fn in enumerate(listed)}
    with in_float64():
        settings = make_settings(options)
        batch, program, (g, h, *constraints) = make_family(settings, arrays, named)
        return _solve(UserProblem(program, (g,), (h,), tuple(constraints)), batch, settings, method, rule)


def _solve(
    statement: UserProblem,
    batch: tuple[int, ...],
    settings: Settings,
    method: str,
    rule: str,
    lagrangian_bound: bool = False,
) -> SearchResult:
    values = values_of(statement)
    n = statement.program.variables
    incumbents = settings.incumbents(batch, n)
    with settings.running():
        problem, strategy = prepare(values, incumbents, method, rule, lagrangian_bound)
        presolve_root(problem)
        result = search(strategy, incumbents, settings.max_nodes)
        if not problem.is_reverse and (values.minus or _may_be_indefinite(values)):
            result = _polish(values, problem, result)
    if is_traced(statement):
        at = result.x, problem.centre[:, :n], result.success
        x, objective = with_changes((result.x, result.objective), changes, statement, *at)
        result = replace(result, x=x, objective=objective)
    return unflatten(result, batch)


def _may_be_indefinite(statement: UserProblem) -> bool:
    (f,) = statement.plus
    return isinstance(f, Quadratic) and bool(wrong_curvature(np.nan_to_num(f.P + f.P.mT)).any())


def _polish(statement: UserProblem, problem: NonconvexProblem, result: SearchResult) -> SearchResult:
    """An optimum that is no vertex is found only to about the root of the gap."""
    incumbents = problem.incumbents
    member = np.flatnonzero(result.success)
    if not len(member):
        return result
    for tolerance in _POLISH_TOLERANCES:
        moved = np.asarray(polished["quick"](statement, incumbents.x, tolerance))[member]
        problem.offer(member, problem.lifted(member, moved))
    return conclude(incumbents, result.history)
