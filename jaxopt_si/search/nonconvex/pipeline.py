"""The path of a global solve: units, the root, the tree, a last polish, and derivatives."""

import functools
from dataclasses import replace

import numpy as np

from jaxopt_si.core.members import unflatten
from jaxopt_si.core.precision import with_changes
from jaxopt_si.core.status import Status
from jaxopt_si.core.tracing import is_traced
from jaxopt_si.core.types import Data
from jaxopt_si.search.driver import SearchResult, conclude, search
from jaxopt_si.search.local import POLISH_TOLERANCES, changes, polished
from jaxopt_si.search.nonconvex.convexity import check_convexity_at_incumbents
from jaxopt_si.search.nonconvex.counterexamples import check_bounds
from jaxopt_si.search.nonconvex.planning import prepare
from jaxopt_si.search.nonconvex.presolve import presolve_root
from jaxopt_si.search.nonconvex.problem import NonconvexProblem
from jaxopt_si.search.nonconvex.splitting import wrong_curvature
from jaxopt_si.search.options import Settings, values_of
from jaxopt_si.search.quadratic import Quadratic
from jaxopt_si.search.region import for_members
from jaxopt_si.search.statement import UserProblem
from jaxopt_si.search.units import choose_units


def solve_nonconvex(
    given: UserProblem,
    batch: tuple[int, ...],
    settings: Settings,
    method: str,
    rule: str,
    lagrangian_bound: bool = False,
) -> SearchResult:
    own = given.program.variables
    given = given.with_plain_rows()
    n = given.program.variables
    incumbents = settings.incumbents(batch, n)
    everyone = np.arange(len(incumbents.status))
    starts = settings.with_slacks(own, n - own).starts(batch, n)
    with settings.running():
        values = values_of(given)
        units = choose_units(values.program, np.zeros(n, bool), may_shift=True)
        incumbents.constant[:] = np.sum(values.program.c * units.origin, axis=1)
        values = values.in_units(units)
        problem, strategy = prepare(values, units, incumbents, method, rule, lagrangian_bound)
        presolve_root(problem)
        _start_from(problem, *starts)
        result = search(strategy, incumbents, settings.max_nodes)
        check_convexity_at_incumbents(problem)
        check_bounds(values, problem)
        if not problem.is_reverse and (values.minus or _may_be_indefinite(values)):
            _polish(values, problem)
        result = conclude(incumbents, result.history)
    y: Data = result.x
    x: Data = units.to_user(everyone, y)
    result = replace(result, x=x)
    if is_traced(given):
        is_rough = ~result.success & np.isfinite(result.objective)
        at = (bool(given.minus), units, y, problem.centre[:, :n], np.asarray(result.success), is_rough)
        x, objective = with_changes((result.x, result.objective), functools.partial(changes, *at), given)
        result = replace(result, x=x, objective=objective)
    return unflatten(replace(result, x=result.x[:, :own]), batch)


def _start_from(problem: NonconvexProblem, member: np.ndarray, x: np.ndarray) -> None:
    """Tries the user's points, and descends from them."""
    k = np.isin(member, problem.incumbents.running)
    if not k.any():
        return
    member = member[k]
    origin, size = (for_members(part, member) for part in problem.units)
    y = problem.lifted(member, (x[k] - origin) / size)
    problem.offer(member, y)
    problem.descend(member, y, problem.first_cuts[member], hopeful=True)


def _may_be_indefinite(given: UserProblem) -> bool:
    (f,) = given.plus
    return isinstance(f, Quadratic) and bool(wrong_curvature(np.nan_to_num(f.P + f.P.mT)).any())


def _polish(given: UserProblem, problem: NonconvexProblem) -> None:
    """An optimum that is no vertex is found only to about the root of the gap."""
    incumbents = problem.incumbents
    member = np.flatnonzero(incumbents.status == Status.OPTIMAL)
    for tolerance in POLISH_TOLERANCES if len(member) else ():
        moved = np.asarray(polished["quick"](bool(given.minus), given, incumbents.x, tolerance))[member]
        problem.offer(member, problem.lifted(member, moved))
