"""What is learnt before any branching: the region's extent, whether the functions bend as promised, and incumbents."""

import numpy as np

from jaxopt_si.core.status import RUNNING, Status
from jaxopt_si.search.nodes import rank_within
from jaxopt_si.search.nonconvex.oracles import FamilyFunction
from jaxopt_si.search.nonconvex.outer import OuterApproximation, exchanged
from jaxopt_si.search.nonconvex.problem import NonconvexProblem
from jaxopt_si.search.region import FEASIBILITY, box, copy_for_members, stacked, widened

_REACHES = (1e1, 1e3, 1e6, 1e9)  # tried in turn where only convex constraints bound the region
_CUT_ROUNDS = 200
_SAMPLES = 48
_STARTS = 8
_BEND_NOISE = 1e-9  # of the values compared


def presolve_root(problem: NonconvexProblem) -> None:
    incumbents = problem.incumbents
    outer = problem.outer
    n = problem.n
    everyone = np.arange(len(incumbents.status))
    curved = np.zeros(n, bool) if problem.region.P is None else np.any(problem.region.P != 0, axis=(0, 1))
    for oracle in [problem.f, *(outer.oracles if outer else ())]:
        curved[: oracle.variables] |= oracle.structure.curved
    lower, upper = (copy_for_members(side, everyone) for side in box(problem.region))
    problem.region = problem.region.updated(lower=lower, upper=upper)

    corners = _corners(problem, np.flatnonzero(curved))
    problem.centre = corners.mean(axis=1)
    problem.first_cuts = problem.no_cuts(len(everyone))
    slope = problem.f.slopes(everyone, problem.centre)[1]
    problem.slope = widened(np.where(problem.f.structure.curved, 0, np.nan_to_num(slope)), n - slope.shape[1])
    if outer is not None:
        corners = _with_first_cuts(problem, outer, corners)
    for oracle in [problem.f, *(outer.oracles if outer else ())]:
        if oracle.quadratic is None:
            check_bend(problem, oracle, incumbents.running, corners[incumbents.running])
    _look_for_rays(problem, curved)

    member = np.repeat(incumbents.running, corners.shape[1])
    points = corners[incumbents.running].reshape(-1, n)
    problem.offer(incumbents.running, problem.centre[incumbents.running])
    value = problem.offer(member, points)[0]
    starts = rank_within(member, value) < (_STARTS if len(everyone) < _STARTS else 2)
    problem.descend(member[starts], points[starts], problem.first_cuts[member[starts]], hopeful=True)
    incumbents.end(np.flatnonzero(incumbents.has_ray & np.isfinite(incumbents.objective)), Status.UNBOUNDED)


def _corners(problem: NonconvexProblem, columns: np.ndarray) -> np.ndarray:
    """Shrinks the region's box in these columns. Returns each member's points at which their extremes are met."""
    incumbents = problem.incumbents
    outer = problem.outer
    lower, upper = box(problem.region)
    costs = np.concatenate(
        [np.eye(problem.n)[columns], -np.eye(problem.n)[columns], np.zeros((int(not len(columns)), problem.n))]
    )
    corners = np.zeros((len(lower), len(costs), problem.n))
    member = incumbents.running
    is_curved = np.isin(np.arange(problem.n), columns)
    for reach in _REACHES if outer and outer.constraints else (np.inf,):
        is_last = reach >= _REACHES[-1]
        middle = np.clip(0, lower[member], upper[member])
        low, high = (
            np.where(np.isinf(side[member]) & is_curved, middle + sign * reach, side[member])
            for side, sign in ((lower, -1), (upper, 1))
        )
        if outer and outer.constraints:
            _find_inside(problem, outer, member, low, high)
        x, bound, status = _least(problem, member, costs, low, high)
        empty = (status == Status.INFEASIBLE).any(axis=1)
        ends = np.stack([bound[:, : len(columns)], -bound[:, len(columns) : 2 * len(columns)]])
        is_open = abs(ends - middle[:, columns]) >= 0.99 * reach
        is_open &= np.isinf(np.stack([lower[member], upper[member]])[..., columns])
        unbounded = ~empty & is_open.any(axis=(0, 2))
        if incumbents.monitor.stop:
            incumbents.end(member, incumbents.monitor.stop)
            break
        done = ~empty & ~unbounded
        corners[member[done]] = np.nan_to_num(x[done])
        for side, end, keep in (lower, ends[0], np.maximum), (upper, ends[1], np.minimum):
            end = np.where(abs(end) < 1e-14 * np.nan_to_num(abs(ends).max(axis=0), posinf=0), 0, end)
            side[np.ix_(member[done], columns)] = keep(side[np.ix_(member[done], columns)], end[done])
        upper[member[done]] = np.maximum(lower, upper)[member[done]]
        if is_last:
            incumbents.end(member[empty], Status.INFEASIBLE)
        if is_last and unbounded.any():
            side, _, j = np.argwhere(is_open & unbounded[:, None])[0]
            which = f"x[{columns[j]}]" if columns[j] < incumbents.x.shape[1] else "a direction of curvature"
            incumbents.reject(
                member[unbounded],
                f"the region is unbounded in a curved variable: {which} has no {('lower', 'upper')[side]} limit",
            )
        member = member[~done]
        if not len(member):
            break
    ended = incumbents.status != RUNNING
    lower[ended] = 0
    upper[ended] = 1
    return corners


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
    problem: NonconvexProblem, outer: OuterApproximation, member: np.ndarray, lower: np.ndarray, upper: np.ndarray
) -> None:
    """Kelley's method on the largest constraint, for which t stands here."""
    cuts = problem.no_cuts(len(member))
    guess = problem.plain.cold(len(member))
    deepest = np.full(len(member), -FEASIBILITY / 10)
    lower = widened(lower[:, :-1], 1, -1)
    busy = np.arange(len(member))
    t = np.eye(problem.n)[-1:]
    for _ in range(_CUT_ROUNDS):
        arrays = {"c": t, "lower": lower[busy], "upper": upper[busy]}
        found = problem.plain.solve(problem.polytope(member[busy], cuts[busy]).updated(**arrays), guess[busy])
        depth = outer.depth(member[busy], found.x)
        guess[busy] = found.guess
        better = depth > deepest[busy]
        deepest[busy[better]] = depth[better]
        outer.inside[member[busy[better]]] = found.x[better]
        unknown = np.isnan(outer.inside[member[busy], 0])
        goes_on = (
            (found.bound <= FEASIBILITY)
            & (found.status == Status.OPTIMAL)
            & (unknown | (deepest[busy] < -found.bound / 2 - FEASIBILITY))
        )
        busy = busy[goes_on]
        x = found.x[goes_on]
        if not len(busy):
            return
        fresh = np.stack([outer.tangents(one, member[busy], x, -1) for one in outer.constraints], axis=1)
        cuts[busy] = exchanged(cuts[busy], fresh, x)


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


def check_bend(
    problem: NonconvexProblem, oracle: FamilyFunction, member: np.ndarray, corners: np.ndarray, inside: bool = True
) -> None:
    """Compares the function with its chords among mixtures of the corners. `inside` the region it must be finite."""
    rng = np.random.default_rng(0)
    count = corners.shape[1]
    mixtures = [
        0.999 * rng.dirichlet(np.full(count, spread), (_SAMPLES // 2, 2)) + 0.001 / count for spread in (0.1, 1)
    ]
    ends = np.einsum("spc,bcn->bspn", np.concatenate(mixtures), corners)[..., : oracle.variables]
    points = np.concatenate([ends, ends.mean(axis=2, keepdims=True)], axis=2)
    values = oracle.values(member, points)
    if inside and (undefined := ~np.isfinite(values)).any():
        at = points[tuple(np.argwhere(undefined)[0])]
        problem.incumbents.reject(
            member[undefined.any(axis=(1, 2))], f"{oracle.name} is not finite at x = {at}, inside the region"
        )
    size = np.max(abs(values), axis=(1, 2), where=np.isfinite(values), initial=0)[:, None]
    sags = values[..., :2].mean(axis=2) - values[..., 2] > _BEND_NOISE * size
    if sags.any():
        at = tuple(np.argwhere(sags)[0])
        a, b, _ = points[at]
        at_a, at_b, between = oracle.sign * values[at]
        where = (
            "" if inside else " This is outside the region, where the method relies on it; return NaN there instead."
        )
        problem.incumbents.reject(
            member[sags.any(axis=1)],
            f"{oracle.name} is not {oracle.promise}: it is {at_a:.6g} at x = {a} and "
            f"{at_b:.6g} at x = {b}, but {between:.6g} halfway between them.{where}",
        )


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
        problem.region = problem.region.updated(c=np.where(problem.incumbents.has_ray[:, None], 0, problem.region.c))
