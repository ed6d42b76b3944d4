"""From the user's statement to the common form, and the strategy that suits it."""

from typing import get_args

import jax
import numpy as np

from jaxopt_si.core.functions import Function, times_factor
from jaxopt_si.core.inputs import check_choice
from jaxopt_si.core.program import Program
from jaxopt_si.core.status import Status
from jaxopt_si.core.types import SplittingRule
from jaxopt_si.search.driver import Strategy
from jaxopt_si.search.incumbents import Incumbents
from jaxopt_si.search.nonconvex.boxes import Boxes
from jaxopt_si.search.nonconvex.cones import Cones
from jaxopt_si.search.nonconvex.oracles import FamilyFunction
from jaxopt_si.search.nonconvex.outer import OuterApproximation
from jaxopt_si.search.nonconvex.problem import NonconvexProblem
from jaxopt_si.search.nonconvex.reverse_cones import ReverseCones
from jaxopt_si.search.nonconvex.simplices import Simplices
from jaxopt_si.search.nonconvex.splitting import split_quadratic, with_free_variables, wrong_curvature
from jaxopt_si.search.quadratic import Quadratic
from jaxopt_si.search.region import box, copy_for_members, normalised
from jaxopt_si.search.statement import UserProblem
from jaxopt_si.search.units import Units, enlargement, forgiving_shift, with_tiny_rows_enlarged

_SIZE_SAMPLES = 8


def prepare(
    given: UserProblem, units: Units, incumbents: Incumbents, method: str, rule: str, lagrangian_bound: bool = False
) -> tuple[NonconvexProblem, Strategy]:
    """`given` is in those `units` already."""
    check_choice("rule", rule, get_args(SplittingRule))
    problem = _problem(given, units, incumbents, method)
    return problem, _strategy(problem, method, rule, lagrangian_bound)


def _oracle(
    name: str, fn: Function | Quadratic, incumbents: Incumbents, sign: int, must_be_concave: bool = True
) -> FamilyFunction:
    """`sign` times the function should be concave. A quadratic is checked here; others are sampled later."""
    everyone = np.ones(len(incumbents.status), bool)
    for leaf in jax.tree.leaves(fn):
        is_bad = ~np.isfinite(leaf) if isinstance(fn, Quadratic) else np.isnan(leaf) & (len(leaf) > 1)
        incumbents.end(np.flatnonzero(everyone & is_bad.reshape(len(leaf), -1).any(axis=1)), Status.INVALID_INPUT)
    oracle = FamilyFunction(name, fn, incumbents.x.shape[1], len(everyone), sign)
    if oracle.quadratic is not None and must_be_concave and (wrong := wrong_curvature(oracle.quadratic.P)).any():
        hint = "; only si.Quadratic with method 'auto' or 'rectangular' may be indefinite" if sign > 0 else ""
        evidence = f"its Hessian, in balanced units, has the eigenvalue {sign * wrong.max():.6g}"
        reason = f"{name} is not {oracle.promise}: {evidence}{hint}"
        incumbents.reject(np.flatnonzero(everyone & (wrong > 0)), reason)
    return oracle


def _problem(given: UserProblem, units: Units, incumbents: Incumbents, method: str) -> NonconvexProblem:
    members = len(incumbents.status)
    n = given.program.variables
    region = with_tiny_rows_enlarged(forgiving_shift(given.program, units), np.zeros(n, bool))
    region = normalised(region, incumbents)
    wants_boxes = method in ("auto", "rectangular")
    g = outer = None
    if given.at_least_zero:
        f = users_f = _oracle("g", given.at_least_zero[0], incumbents, -1)
    elif not given.minus:
        may_be_indefinite = wants_boxes and isinstance(given.plus[0], Quadratic)
        f = users_f = _oracle("f", given.plus[0], incumbents, 1, must_be_concave=not may_be_indefinite)
    else:
        g = _oracle("g", given.plus[0], incumbents, -1)
        f = users_f = _oracle("h", given.minus[0], incumbents, -1)
        constraints = [
            _oracle(f"convex_constraints[{k}]", _enlarged(fn, region, members), incumbents, -1)
            for k, fn in enumerate(given.at_most_zero)
        ]
        if wants_boxes and g.quadratic and f.quadratic and not constraints:
            f = FamilyFunction("g - h", jax.tree.map(np.subtract, f.quadratic, g.quadratic), n, members)
        else:
            outer = OuterApproximation(g, constraints, members)
            region = with_free_variables(region, 1).updated(c=np.eye(n + 1)[-1:])
    if wants_boxes and f.quadratic and outer is None:
        region, rest = split_quadratic(region, f.quadratic)
        region = region.updated(P=None) if given.at_least_zero else region
        f = FamilyFunction(f.name, rest, rest.P.shape[-1], members)
    return NonconvexProblem(region, f, users_f, g, units, incumbents, bool(given.at_least_zero), outer)


def _enlarged(fn: Function | Quadratic, region: Program, members: int) -> Function | Quadratic:
    """A constraint whose values are all tiny is multiplied, or every point would meet its tolerance."""
    lower, upper = (copy_for_members(side, np.arange(members))[:, None] for side in box(region))
    low = np.clip(-1, lower, upper)
    high = np.clip(1, lower, upper)
    points = low + np.random.default_rng(0).random((_SIZE_SAMPLES, region.variables)) * (high - low)
    member = np.repeat(np.arange(members), _SIZE_SAMPLES)
    values = FamilyFunction("", fn, region.variables, members).entries(member, points.reshape(len(member), -1))
    values = abs(values.reshape(members, _SIZE_SAMPLES, *values.shape[1:]))
    factor = enlargement(np.max(values, axis=1, where=np.isfinite(values), initial=0))
    if np.all(factor == 1):
        return fn
    if isinstance(fn, Quadratic):
        return Quadratic(fn.P * factor[:, None, None], fn.c * factor[:, None], fn.constant * factor)
    return times_factor(fn, factor)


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
