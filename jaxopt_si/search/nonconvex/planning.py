"""From the user's statement to the common form, and the strategy that suits it."""

import jax
import numpy as np

from jaxopt_si.core.functions import Function
from jaxopt_si.core.inputs import check_choice
from jaxopt_si.core.status import Status
from jaxopt_si.search.driver import Strategy
from jaxopt_si.search.ledger import Ledger
from jaxopt_si.search.nonconvex.boxes import Boxes
from jaxopt_si.search.nonconvex.cones import Cones
from jaxopt_si.search.nonconvex.local import Statement
from jaxopt_si.search.nonconvex.oracles import Oracle, Quadratic
from jaxopt_si.search.nonconvex.outer import Outer
from jaxopt_si.search.nonconvex.problem import Problem
from jaxopt_si.search.nonconvex.reverse_cones import ReverseCones
from jaxopt_si.search.nonconvex.simplices import Simplices
from jaxopt_si.search.nonconvex.splitting import split_quadratic, with_free_variables
from jaxopt_si.search.nonconvex.subdivision import RULES
from jaxopt_si.search.region import tidied


def prepare(
    statement: Statement, ledger: Ledger, method: str, rule: str, lagrangian_bound: bool = False
) -> tuple[Problem, Strategy]:
    check_choice("rule", rule, RULES)
    problem = _problem(statement, ledger, method)
    return problem, _strategy(problem, method, rule, lagrangian_bound)


def wrong_curvature(P: np.ndarray) -> np.ndarray:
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
    if oracle.quadratic is not None and must_bend and (wrong := wrong_curvature(oracle.quadratic.P)).any():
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
            region = region.updated(c=np.eye(region.variables)[-1:])
    if wants_boxes and f.quadratic and outer is None:
        region, rest = split_quadratic(region, f.quadratic)
        region = region.updated(P=None) if statement.at_least_zero else region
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
