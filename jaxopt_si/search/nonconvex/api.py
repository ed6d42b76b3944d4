"""`minimize_concave`, `solve_reverse_convex` and `minimize_dc`."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Unpack

import jax
import numpy as np

from jaxopt_si.core.functions import Function
from jaxopt_si.core.inputs import check_choice, is_traced
from jaxopt_si.core.members import unflatten
from jaxopt_si.core.precision import in_float64, with_changes
from jaxopt_si.core.status import Status
from jaxopt_si.search.driver import SearchResult, Strategy, conclude, search
from jaxopt_si.search.ledger import Ledger
from jaxopt_si.search.nonconvex.boxes import Boxes
from jaxopt_si.search.nonconvex.cones import Cones
from jaxopt_si.search.nonconvex.local import Statement, changes, polished
from jaxopt_si.search.nonconvex.oracles import Oracle, Quadratic
from jaxopt_si.search.nonconvex.outer import Outer
from jaxopt_si.search.nonconvex.problem import Problem
from jaxopt_si.search.nonconvex.reverse_cones import ReverseCones
from jaxopt_si.search.nonconvex.simplices import Simplices
from jaxopt_si.search.nonconvex.splitting import split_quadratic, with_free_variables
from jaxopt_si.search.nonconvex.statement import make_family
from jaxopt_si.search.nonconvex.subdivision import RULES
from jaxopt_si.search.nonconvex.survey import survey
from jaxopt_si.search.options import SearchOptions, Settings, make_settings, values_of
from jaxopt_si.search.region import tidied

_METHODS = ("auto", "conical", "simplicial", "rectangular")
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
    check_choice("method", method, _METHODS)
    arrays = {"A_ub": A_ub, "b_ub": b_ub, "A_eq": A_eq, "b_eq": b_eq, "lower": lower, "upper": upper}
    with in_float64():
        settings = make_settings(options)
        batch, program, functions = make_family(settings, arrays, {"f": f})
        return _solve(Statement(program, plus=tuple(functions)), batch, settings, method, rule)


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
        statement = Statement(program, at_least_zero=tuple(functions))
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
    check_choice("method", method, _METHODS)
    arrays = {"A_ub": A_ub, "b_ub": b_ub, "A_eq": A_eq, "b_eq": b_eq, "lower": lower, "upper": upper}
    listed = [convex_constraints] if callable(convex_constraints) else convex_constraints
    named = {"g": g, "h": h} | {f"convex_constraints[{k}]": fn for k, fn in enumerate(listed)}
    with in_float64():
        settings = make_settings(options)
        batch, program, (g, h, *constraints) = make_family(settings, arrays, named)
        return _solve(Statement(program, (g,), (h,), tuple(constraints)), batch, settings, method, rule)


def _solve(
    statement: Statement,
    batch: tuple[int, ...],
    settings: Settings,
    method: str,
    rule: str,
    lagrangian_bound: bool = False,
) -> SearchResult:
    check_choice("rule", rule, RULES)
    values, n = values_of(statement), statement.program.variables
    ledger = settings.ledger(batch, n)
    problem = _problem(values, ledger, method)
    strategy = _strategy(problem, method, rule, lagrangian_bound)
    with settings.watch.watching("nodes"):
        survey(problem)
        result = search(strategy, ledger, settings.max_nodes)
    if not problem.is_reverse and (values.minus or _may_be_indefinite(values)):
        result = _polish(values, problem, result)
    if is_traced(statement):
        at = result.x, problem.centre[:, :n], result.success
        x, objective = with_changes((result.x, result.objective), changes, statement, *at)
        result = replace(result, x=x, objective=objective)
    return unflatten(result, batch)


def _may_be_indefinite(statement: Statement) -> bool:
    (f,) = statement.plus
    return isinstance(f, Quadratic) and bool(_wrong_curvature(np.nan_to_num(f.P + f.P.mT)).any())


def _wrong_curvature(P: np.ndarray) -> np.ndarray:
    """Each member's largest eigenvalue, where that is positive beyond round-off."""
    eigenvalues = np.linalg.eigvalsh(P)
    return np.where(eigenvalues[:, -1] > 1e-10 * abs(eigenvalues).max(axis=1), eigenvalues[:, -1], 0)


def _oracle(name: str, fn: Function | Quadratic, ledger: Ledger, sign: int, must_bend: bool = True) -> Oracle:
    """`sign` times the function should be concave. A quadratic is checked here; others are sampled later."""
    everyone = np.ones(len(ledger.status), bool)
    for leaf in jax.tree.leaves(fn):
        is_bad = ~np.isfinite(leaf) if isinstance(fn, Quadratic) else np.isnan(leaf) & (len(leaf) > 1)
        ledger.end(np.flatnonzero(everyone & is_bad.reshape(len(leaf), -1).any(axis=1)), Status.INVALID_INPUT)
    oracle = Oracle(name, fn, ledger.x.shape[1], len(everyone), sign)
    if oracle.quadratic is not None and must_bend and (wrong := _wrong_curvature(oracle.quadratic.P)).any():
        hint = "; only si.Quadratic with method 'auto' or 'rectangular' may be indefinite" if sign > 0 else ""
        reason = f"{name} is not {oracle.promise}: its Hessian has the eigenvalue {sign * wrong.max():.6g}{hint}"
        ledger.reject(np.flatnonzero(everyone & (wrong > 0)), reason)
    return oracle


def _problem(statement: Statement, ledger: Ledger, method: str) -> Problem:
    region, outer, wants_boxes = tidied(statement.program, ledger), None, method in ("auto", "rectangular")
    if statement.at_least_zero:
        f = _oracle("g", statement.at_least_zero[0], ledger, -1)
    elif not statement.minus:
        (given,) = statement.plus
        f = _oracle("f", given, ledger, 1, must_bend=not (wants_boxes and isinstance(given, Quadratic)))
    else:
        g, f = _oracle("g", statement.plus[0], ledger, -1), _oracle("h", statement.minus[0], ledger, -1)
        constraints = [
            _oracle(f"convex_constraints[{k}]", fn, ledger, -1) for k, fn in enumerate(statement.at_most_zero)
        ]
        if wants_boxes and g.quadratic and f.quadratic and not constraints:
            f = Oracle("g - h", jax.tree.map(np.subtract, f.quadratic, g.quadratic), f.variables, len(ledger.status))
        else:
            region, outer = with_free_variables(region, 1), Outer(g, constraints, len(ledger.status))
            region = replace(region, c=np.eye(region.variables)[-1:])  # type: ignore[arg-type]
    if wants_boxes and f.quadratic and outer is None:
        region, rest = split_quadratic(region, f.quadratic)
        region = replace(region, P=None) if statement.at_least_zero else region
        f = Oracle(f.name, rest, rest.P.shape[-1], len(ledger.status))
    return Problem(region, f, ledger, bool(statement.at_least_zero), outer)


def _strategy(problem: Problem, method: str, rule: str, lagrangian_bound: bool) -> Strategy:
    has_structure = problem.f.quadratic is not None or problem.f.structure.separable
    if method == "rectangular" and not has_structure:
        raise ValueError(
            f"method 'rectangular' needs {problem.f.name} to be quadratic or a sum of functions of one variable each, "
            "and its operations mix variables; use 'auto'"
        )
    if (has_structure and method in ("auto", "rectangular")) or not len(problem.curved):
        return Boxes(problem, rule)
    if problem.is_reverse:
        return ReverseCones(problem, rule, lagrangian_bound)
    return Cones(problem, rule) if method == "conical" else Simplices(problem, rule)


def _polish(statement: Statement, problem: Problem, result: SearchResult) -> SearchResult:
    """An optimum that is no vertex is found only to about the root of the gap."""
    ledger, member = problem.ledger, np.flatnonzero(result.success)
    if not len(member):
        return result
    for tolerance in _POLISH_TOLERANCES:
        moved = np.asarray(polished["quick"](statement, ledger.x, tolerance))[member]
        problem.offer(member, problem.lifted(member, moved))
    return conclude(ledger, result.history)
