"""Looks, with enclosures, for a feasible point below a search's bound. Only a broken promise can leave one.

Samples miss a narrow well. An enclosure cannot, so the boxes with the lowest bounds lead straight to it.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxopt_si.core.functions import Function
from jaxopt_si.core.status import Status
from jaxopt_si.enclosures.expressions import CannotEnclose
from jaxopt_si.enclosures.graph import graph_of
from jaxopt_si.enclosures.intervals import Interval, select
from jaxopt_si.enclosures.subdivision import Effort, find_negative
from jaxopt_si.search.nonconvex.problem import NonconvexProblem
from jaxopt_si.search.region import box, copy_for_members, for_members, times, with_both_bounds
from jaxopt_si.search.statement import UserProblem

_WAVES = 32
_BOXES = 2048  # for each member,
_BOXES_IN_ALL = 2**16  # unless the family is large
_MARGIN = 1e-5  # far more than the error of a relaxation
_FAR = 1e3


def _values(member: tuple[UserProblem, Array, Array, Array], y: Array) -> Array:
    """The objective less the level, and then the constraints, at the point nearest to y that meets the equalities."""
    given, projector, shift, level = member
    program = given.program
    x = projector @ y + shift
    objective = program.c @ x + sum(jnp.sum(fn(x)) for fn in given.plus) - sum(jnp.sum(fn(x)) for fn in given.minus)
    curved = [fn(x) for fn in given.at_most_zero] + [-fn(x) for fn in given.at_least_zero]
    lower, upper = box(program)
    bounds = [lower - x, x - upper] if len(program.b_eq) else []
    return jnp.concatenate(list(map(jnp.ravel, [objective - level, program.A_ub @ x - program.b_ub, *curved, *bounds])))


def check_bounds(given: UserProblem, problem: NonconvexProblem) -> None:
    """Rejects the members whose proof has a counterexample. `given` is in the problem's units."""
    incumbents = problem.incumbents
    n = given.program.variables
    is_quadratic = not any(isinstance(fn, Function) for group in given[1:] for fn in group)
    has_no_point = (incumbents.status == Status.INFEASIBLE) & problem.is_reverse & (not given.program.b_eq.size)
    member = np.flatnonzero((incumbents.status == Status.OPTIMAL) | has_no_point)
    if is_quadratic or not len(member):
        return
    given = jax.tree.map(
        lambda leaf: for_members(leaf, member), given._replace(program=with_both_bounds(given.program))
    )
    inverse = np.linalg.pinv(np.nan_to_num(given.program.A_eq))
    projection = (np.eye(n) - inverse @ given.program.A_eq, times(inverse, given.program.b_eq + 0 * member[:, None]))
    best = incumbents.objective[member]
    size = np.maximum(incumbents.cost_unit[member], abs(best + incumbents.constant[member]))
    level = np.where(np.isfinite(best), best - (incumbents.gap + _MARGIN) * size, np.inf)
    try:
        graph = graph_of(_values, (given, *projection, level), n)
    except CannotEnclose:
        return

    stated = Interval(*(copy_for_members(side, np.arange(len(member))) for side in box(given.program)))
    implied = Interval(*(copy_for_members(side, member)[:, :n] for side in box(problem.region)))
    near = np.clip(np.nan_to_num(incumbents.x[member]), stated.lower, stated.upper)
    region = select(implied.magnitude < np.inf, implied, Interval(near - _FAR, near + _FAR)) & stated
    region = select((stated.magnitude < _FAR) | region.is_empty, stated, region)
    effort = Effort(1, min(_BOXES, _BOXES_IN_ALL // len(member)), _WAVES)
    found = find_negative(graph, region, effort, incumbents.monitor, conditions=len(graph.depends) - 1)
    for k, y in zip(found.member[found.value < 0], found.point[found.value < 0], strict=True):
        x = problem.users_point(member[k], for_members(projection[0], k[None])[0] @ y + projection[1][k])
        evidence = f"if it were, no feasible point could be better than {best[k] + incumbents.constant[member[k]]:.6g}"
        incumbents.reject(
            member[k], f"{_promise(given)}: {evidence}, but x = {x} is. minimize_global needs no such promise."
        )


def _promise(given: UserProblem) -> str:
    if given.minus:
        return "g, h or a constraint is not convex"
    return "g is not convex" if given.at_least_zero else "f is not concave"
