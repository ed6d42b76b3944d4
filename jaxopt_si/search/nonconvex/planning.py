"""From the user's statement to the common form, and the strategy that suits it."""

import jax
import numpy as np

from jaxopt_si.core.functions import Function
from jaxopt_si.core.inputs import check_choice
from jaxopt_si.core.status import Status
from jaxopt_si.search.driver import Strategy
from jaxopt_si.search.incumbents import Incumbents
from jaxopt_si.search.nonconvex.boxes import Boxes
from jaxopt_si.search.nonconvex.cones import Cones
from jaxopt_si.search.nonconvex.local import UserProblem
from jaxopt_si.search.nonconvex.oracles import FamilyFunction, Quadratic
from jaxopt_si.search.nonconvex.outer import OuterApproximation
from jaxopt_si.search.nonconvex.problem import NonconvexProblem
from jaxopt_si.search.nonconvex.reverse_cones import ReverseCones
from jaxopt_si.search.nonconvex.simplices import Simplices
from jaxopt_si.search.nonconvex.splitting import split_quadratic, with_free_variables
from jaxopt_si.search.nonconvex.subdivision import RULES
from jaxopt_si.search.region import normalised


def prepare(
    statement: UserProblem, incumbents: Incumbents, method: str, rule: str, lagrangian_bound: bool = False
) -> tuple[NonconvexProblem, Strategy]:
    check_choice("rule", rule, RULES)
    problem = _problem(statement, incumbents, method)
    return problem, _strategy(problem, method, rule, lagrangian_bound)


def wrong_curvature(P: np.ndarray) -> np.ndarray:
    """Each member's largest eigenvalue, where that is positive beyond round-off."""
    eigenvalues = np.linalg.eigvalsh(P)
    return np.where(eigenvalues[:, -1] > 1e-10 * abs(eigenvalues).max(axis=1), eigenvalues[:, -1], 0)


def _oracle(
    name: str, fn: Function | Quadratic, incumbents: Incumbents, sign: int, must_bend: bool = True
) -> FamilyFunction:
    """`sign` times the function should be concave. A quadratic is checked here; others are sampled later."""
    everyone = np.ones(len(incumbents.status), bool)
    for leaf in jax.tree.leaves(fn):
        is_bad = ~np.isfinite(leaf) if isinstance(fn, Quadratic) else np.isnan(leaf) & (len(leaf) > 1)
        incumbents.end(np.flatnonzero(everyone & is_bad.reshape(len(leaf), -1).any(axis=1)), Status.INVALID_INPUT)
    oracle = FamilyFunction(name, fn, incumbents.x.shape[1], len(everyone), sign)
    if oracle.quadratic is not None and must_bend and (wrong := wrong_curvature(oracle.quadratic.P)).any():
        hint = "; only si.Quadratic with method 'auto' or 'rectangular' may be indefinite" if sign > 0 else ""
        reason = f"{name} is not {oracle.promise}: its Hessian has the eigenvalue {sign * wrong.max():.6g}{hint}"
        incumbents.reject(np.flatnonzero(everyone & (wrong > 0)), reason)
    return oracle


def _problem(statement: UserProblem, incumbents: Incumbents, method: str) -> NonconvexProblem:
    region = normalised(statement.program, incumbents)
    outer = None
    wants_boxes = method in ("auto", "rectangular")
    if statement.at_least_zero:
        f = _oracle("g", statement.at_least_zero[0], incumbents, -1)
    elif not statement.minus:
        (given,) = statement.plus
        f = _oracle("f", given, incumbents, 1, must_bend=not (wants_boxes and isinstance(given, Quadratic)))
    else:
        g = _oracle("g", statement.plus[0], incumbents, -1)
        f = _oracle("h", statement.minus[0], incumbents, -1)
        constraints = [
            _oracle(f"convex_constraints[{k}]", fn, incumbents, -1) for k, fn in enumerate(statement.at_most_zero)
        ]
        if wants_boxes and g.quadratic and f.quadratic and not constraints:
            f = FamilyFunction(
                "g - h", jax.tree.map(np.subtract, f.quadratic, g.quadratic), f.variables, len(incumbents.status)
            )
        else:
            region = with_free_variables(region, 1)
            outer = OuterApproximation(g, constraints, len(incumbents.status))
            region = region.updated(c=np.eye(region.variables)[-1:])
    if wants_boxes and f.quadratic and outer is None:
        region, rest = split_quadratic(region, f.quadratic)
        region = region.updated(P=None) if statement.at_least_zero else region
        f = FamilyFunction(f.name, rest, rest.P.shape[-1], len(incumbents.status))
    return NonconvexProblem(region, f, incumbents, bool(statement.at_least_zero), outer)


def _strategy(problem: NonconvexProblem, method: str, rule: str, lagrangian_bound: bool) -> Strategy:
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
