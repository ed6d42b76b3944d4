"""What is learnt before any branching: the region's extent, the functions' convexity, and incumbents."""

import numpy as np

from jaxopt_si.convex.verify.rays import remaining_cost
from jaxopt_si.core.members import rank_within
from jaxopt_si.core.status import RUNNING, Status
from jaxopt_si.search.nonconvex.convexity import check_convexity
from jaxopt_si.search.nonconvex.outer import OuterApproximation, exchanged
from jaxopt_si.search.nonconvex.problem import NonconvexProblem
from jaxopt_si.search.region import FEASIBILITY, ROUND_OFF, box, copy_for_members, stacked, widened
from jaxopt_si.search.units import cost_unit

_REACHES = (1e1, 1e3, 1e6, 1e9)  # tried in turn where only convex constraints bound the region
_CUT_ROUNDS = 200
_STARTS = 8


def presolve_root(problem: NonconvexProblem) -> None:
    """Fills in the problem's box, centre, slopes and first cuts, and finds first incumbents."""
    incumbents = problem.incumbents
    outer = problem.outer
    everyone = np.arange(len(incumbents.status))
    functions = [problem.f, *(outer.oracles if outer else ())]
    curved = np.zeros(problem.n, bool) if problem.region.P is None else np.any(problem.region.P != 0, axis=(0, 1))
    for oracle in functions:
        curved[: oracle.variables] |= oracle.structure.curved
    lower, upper = (copy_for_members(side, everyone) for side in box(problem.region))
    problem.region = problem.region.updated(lower=lower, upper=upper)

    problem.corners = _corners(problem, np.flatnonzero(curved))
    problem.centre = problem.corners.mean(axis=1)
    problem.first_cuts = problem.no_cuts(len(everyone))
    _, slope = problem.f.slopes(everyone, problem.centre)
    affine_slope = np.where(problem.f.structure.curved, 0, np.nan_to_num(slope))
    problem.slope = widened(affine_slope, problem.n - slope.shape[1])
    if outer is not None:
        problem.corners = _with_first_cuts(problem, outer, problem.corners)
    for oracle in functions:
        if oracle.quadratic is None:
            check_convexity(problem, oracle, incumbents.running, problem.corners[incumbents.running])
    _look_for_rays(problem, curved)
    _first_incumbents(problem)
    incumbents.end(np.flatnonzero(incumbents.has_ray & np.isfinite(incumbents.objective)), Status.UNBOUNDED)


def _first_incumbents(problem: NonconvexProblem) -> None:
    """Offers the centre and the corners, and searches from the best of those. They also show the objective's size."""
    incumbents = problem.incumbents
    running = incumbents.running
    count = problem.corners.shape[1]
    member = np.repeat(running, count)
    points = problem.corners[running].reshape(-1, problem.n)
    sizes = abs(problem.value(member, points)).reshape(-1, count)
    incumbents.cost_unit[running] = cost_unit(np.max(sizes, axis=1, where=np.isfinite(sizes), initial=0))

    problem.offer(running, problem.centre[running])
    value, _ = problem.offer(member, points)
    starts = rank_within(member, value) < (_STARTS if len(incumbents.status) < _STARTS else 2)
    problem.descend(member[starts], points[starts], problem.first_cuts[member[starts]], hopeful=True)


def _corners(problem: NonconvexProblem, columns: np.ndarray) -> np.ndarray:
    """Shrinks the region's box in these columns. Returns each member's points at which their extremes are met.

    If only convex constraints bound a variable, their cuts need a box to start in, which grows until it is enough.
    """
    incumbents = problem.incumbents
    outer = problem.outer
    lower, upper = box(problem.region)
    axes = np.eye(problem.n)[columns]
    costs = np.concatenate([axes, -axes]) if len(columns) else np.zeros((1, problem.n))
    corners = np.zeros((len(lower), len(costs), problem.n))
    is_curved = np.isin(np.arange(problem.n), columns)
    member = incumbents.running
    for reach in _REACHES if outer and outer.constraints else (np.inf,):
        middle = np.clip(0, lower[member], upper[member])
        low = np.where(np.isinf(lower[member]) & is_curved, middle - reach, lower[member])
        high = np.where(np.isinf(upper[member]) & is_curved, middle + reach, upper[member])
        if outer and outer.constraints:
            _find_inside(problem, outer, member, costs, low, high)
        x, bound, status = _least(problem, member, costs, low, high)
        if incumbents.monitor.stop:
            incumbents.end(member, incumbents.monitor.stop)
            break

        extremes = np.stack([bound[:, : len(columns)], -bound[:, len(columns) : 2 * len(columns)]])
        is_open = abs(extremes - middle[:, columns]) >= 0.99 * reach
        is_open &= np.isinf(np.stack([lower[member], upper[member]])[..., columns])
        is_empty = (status == Status.INFEASIBLE).any(axis=1)
        is_done = ~is_empty & ~is_open.any(axis=(0, 2))
        corners[member[is_done]] = np.nan_to_num(x[is_done])
        _shrink_box(problem, member[is_done], columns, extremes[:, is_done])
        if reach >= _REACHES[-1]:
            incumbents.end(member[is_empty], Status.INFEASIBLE)
            _reject_unbounded(problem, member[~is_empty], columns, is_open[:, ~is_empty])
        member = member[~is_done]
        if not len(member):
            break
    has_ended = incumbents.status != RUNNING
    lower[has_ended] = 0
    upper[has_ended] = 1
    return corners


def _shrink_box(problem: NonconvexProblem, member: np.ndarray, columns: np.ndarray, extremes: np.ndarray) -> None:
    lower, upper = box(problem.region)
    is_zero = abs(extremes) < ROUND_OFF * np.minimum(abs(extremes).max(axis=0), 1)
    least, most = np.where(is_zero, 0, extremes)
    entries = np.ix_(member, columns)
    lower[entries] = np.maximum(lower[entries], least)
    upper[entries] = np.minimum(upper[entries], most)
    upper[member] = np.maximum(lower[member], upper[member])


def _reject_unbounded(problem: NonconvexProblem, member: np.ndarray, columns: np.ndarray, is_open: np.ndarray) -> None:
    """`is_open` has the shape (2 sides, members, columns)."""
    if is_open.any():
        side, _, j = np.argwhere(is_open)[0]
        which = f"x[{columns[j]}]" if columns[j] < problem.users_f.variables else "a direction of curvature"
        reason = f"the region is unbounded in a curved variable: {which} has no {('lower', 'upper')[side]} limit"
        problem.incumbents.reject(member[is_open.any(axis=(0, 2))], reason)


def _least(
    problem: NonconvexProblem, member: np.ndarray, costs: np.ndarray, lower: np.ndarray, upper: np.ndarray
) -> list[np.ndarray]:
    """(x, bound, status) for each member and cost. With convex constraints, cuts are added until x is near them."""
    shape = (len(member), len(costs))
    outer = problem.outer
    member, lower, upper = (np.repeat(a, len(costs), axis=0) for a in (member, lower, upper))
    costs = np.tile(costs, (shape[0], 1))
    cuts = problem.no_cuts(len(member))
    busy = np.arange(len(member))
    x = np.zeros_like(costs)
    bound = np.zeros(len(member))
    status = np.zeros(len(member), np.int32)
    guess = problem.plain.cold(len(member))
    for _ in range(_CUT_ROUNDS):
        arrays = {"P": None, "c": costs[busy], "lower": lower[busy], "upper": upper[busy]}
        found = problem.plain.solve(problem.polytope(member[busy], cuts[busy]).updated(**arrays), guess[busy])
        x[busy] = found.x
        bound[busy] = found.bound
        status[busy] = found.status
        guess[busy] = found.guess
        if not (outer and outer.constraints):
            break
        busy = busy[found.status == Status.OPTIMAL]
        feasible = outer.pulled_in(member[busy], x[busy])
        outside, at_edge, inside = (
            np.sum(costs[busy] * v, axis=1) for v in (x[busy], feasible, outer.inside[member[busy]])
        )
        busy = busy[~(at_edge - outside <= 0.05 * (inside - at_edge) + FEASIBILITY)]
        if not len(busy):
            break
        cuts[busy] = exchanged(cuts[busy], outer.cuts_at(member[busy], x[busy])[:, 1:], x[busy])
    return [a.reshape(shape + a.shape[1:]) for a in (x, bound, status)]


def _find_inside(
    problem: NonconvexProblem,
    outer: OuterApproximation,
    member: np.ndarray,
    axes: np.ndarray,
    lower: np.ndarray,
    upper: np.ndarray,
) -> None:
    """Kelley's cutting planes (1960) minimise the largest constraint, for which t stands here.

    Its points are vertices, where a constraint such as -log(x) has no tangent. Those move towards the centre.
    """
    cuts = problem.no_cuts(len(member))
    guess = problem.plain.cold(len(member))
    deepest = np.full(len(member), -FEASIBILITY / 10)
    centre = None
    busy = np.arange(len(member))
    objective = {"c": np.eye(problem.n)[-1:]}
    for count in range(_CUT_ROUNDS):
        arrays = objective | {"lower": widened(lower[busy, :-1], 1, -1), "upper": upper[busy]}
        found = problem.plain.solve(problem.polytope(member[busy], cuts[busy]).updated(**arrays), guess[busy])
        guess[busy] = found.guess
        x = found.x
        is_steep = (found.status == Status.OPTIMAL) & ~outer.has_tangents(member[busy], x)
        if is_steep.any():
            centre = _polytope_centre(problem, member, axes, lower, upper) if centre is None else centre
            x = x + is_steep[:, None] * 0.5 ** (1 + 4 * (count % 8)) * widened((centre[busy] - x)[:, :-1], 1)

        depth = outer.depth(member[busy], x)
        is_deeper = depth > deepest[busy]
        deepest[busy[is_deeper]] = depth[is_deeper]
        outer.inside[member[busy[is_deeper]]] = x[is_deeper]
        may_be_feasible = (found.status == Status.OPTIMAL) & (found.bound <= FEASIBILITY)
        is_deep_enough = ~np.isnan(outer.inside[member[busy], 0]) & (deepest[busy] >= -found.bound / 2 - FEASIBILITY)
        goes_on = may_be_feasible & ~is_deep_enough
        busy = busy[goes_on]
        if not len(busy):
            return
        fresh = np.stack([outer.tangents(one, member[busy], x[goes_on], -1) for one in outer.constraints], axis=1)
        cuts[busy] = exchanged(cuts[busy], fresh, found.x[goes_on])


def _polytope_centre(
    problem: NonconvexProblem, member: np.ndarray, axes: np.ndarray, lower: np.ndarray, upper: np.ndarray
) -> np.ndarray:
    """The mean of the extreme points along the `axes`, without the convex constraints."""
    node = np.repeat(np.arange(len(member)), len(axes))
    polytopes = problem.polytope(member[node], problem.no_cuts(len(node)))
    found = problem.plain.solve(
        polytopes.updated(c=np.tile(axes, (len(member), 1)), lower=lower[node], upper=upper[node])
    )
    return found.x.reshape(len(member), len(axes), -1).mean(axis=1)


def _with_first_cuts(problem: NonconvexProblem, outer: OuterApproximation, corners: np.ndarray) -> np.ndarray:
    """Cuts at the corners and the centre. Returns the corners, moved into the convex set."""
    everyone = np.arange(len(corners))
    if not outer.constraints:
        outer.inside = problem.centre
    pulled = np.stack([outer.pulled_in(everyone, corner) for corner in corners.swapaxes(0, 1)], axis=1)
    known = np.isfinite(pulled).all(axis=2, keepdims=True)
    corners = np.where(known, pulled, corners)
    problem.centre = corners.mean(axis=1)
    problem.centre[:, -1] = -outer.g.values(everyone, problem.centre)
    deeper = outer.depth(everyone, problem.centre) >= np.maximum(outer.depth(everyone, outer.inside) / 2, 0)
    outer.inside = np.where(deeper[:, None], problem.centre, outer.inside)
    for slot, point in enumerate([problem.centre, *corners.swapaxes(0, 1)]):
        problem.first_cuts[:, slot] = outer.tangents(outer.g, everyone, point, -1)
    return corners


def _look_for_rays(problem: NonconvexProblem, curved: np.ndarray) -> None:
    """Only the other variables can run off. A member whose cost falls along such a ray loses its cost."""
    member = problem.incumbents.running
    lower, upper = (
        np.where(np.isinf(side[member]) & ~curved, sign, 0.0)
        for side, sign in zip(box(problem.region), (-1, 1), strict=True)
    )
    if not (lower.any() or upper.any()):
        return
    keeps_f = widened(problem.slope[member] * problem.is_reverse, 1)[:, None]
    program = problem.polytope(member, stacked(problem.first_cuts[member], keeps_f))
    c = np.where(curved, 0, program.c + (0 if problem.is_reverse else problem.slope[member]))
    arrays = {"P": None, "c": c, "lower": lower, "upper": upper, "b_eq": 0 * program.b_eq}
    found = problem.plain.solve(program.updated(**arrays, b_ub=np.where(np.isinf(program.b_ub), np.inf, 0)))
    falls = (found.status == Status.OPTIMAL) & (np.sum(c * found.x, axis=1) < -1e-9 * abs(c).max(axis=1))
    problem.incumbents.has_ray[member[falls]] = True
    if falls.any():
        problem.region = problem.region.updated(c=remaining_cost(problem.region.c, problem.incumbents.has_ray[:, None]))
