"""Looks for evidence that a function is not convex or concave as promised: a point on the wrong side of a chord."""

import numpy as np

from jaxopt_si.core.status import Status
from jaxopt_si.search.nonconvex.oracles import FamilyFunction
from jaxopt_si.search.nonconvex.problem import NonconvexProblem
from jaxopt_si.search.region import box, select, times

_SAMPLES = 48
_NEAR_CORNERS = 10.0 ** -np.arange(1, 7)  # shares of the way to the centre; a function often turns steep at an edge
_LEAST_SHARE = 1e-7  # a point nearer to the end of its chord shows nothing


def check_convexity(
    problem: NonconvexProblem, oracle: FamilyFunction, member: np.ndarray, corners: np.ndarray, inside: bool = True
) -> None:
    """Tries chords among mixtures of the (members, count, n) `corners`. `inside` the region it must be finite."""
    rng = np.random.default_rng(0)
    count = corners.shape[1]
    mixtures = np.concatenate([rng.dirichlet(np.full(count, spread), (_SAMPLES // 2, 2)) for spread in (0.1, 1)])
    ends = np.einsum("spc,bcn->bspn", 0.999 * mixtures + 0.001 / count, corners)
    check_chords(problem, oracle, member, ends[:, :, 0], ends[:, :, 1], 0.5, must_be_finite=inside, inside=inside)

    centre = corners.mean(axis=1, keepdims=True)
    starts = np.repeat(corners, len(_NEAR_CORNERS), axis=1)
    shares = np.tile(_NEAR_CORNERS, count)
    check_chords(
        problem, oracle, member, starts, starts + 9 * shares[:, None] * (centre - starts), 1 / 9, inside=inside
    )


def check_convexity_at_incumbents(problem: NonconvexProblem) -> None:
    """A concave function has no dip, so a best point amid worse ones is evidence. Chords run from each corner."""
    incumbents = problem.incumbents
    member = np.flatnonzero(np.isfinite(incumbents.objective) & (incumbents.status != Status.INVALID_INPUT))
    if problem.f.quadratic is not None or problem.outer or not len(member):
        return
    x = incumbents.x[member, None]
    starts = problem.corners[member]
    region = select(problem.region, member)
    lower, upper = box(region)
    directions = x - starts
    rates = np.concatenate([directions @ region.A_ub.mT, directions, -directions], axis=2)
    slacks = np.c_[region.b_ub - times(region.A_ub, x[:, 0]), upper - x[:, 0], x[:, 0] - lower]
    reach = np.min(np.maximum(slacks, 0)[:, None] / rates, axis=2, where=rates > 0, initial=1)
    reach = np.where(reach > _LEAST_SHARE, reach, np.nan)
    check_chords(problem, problem.f, member, starts, x + reach[..., None] * directions, 1 / (1 + reach))


def check_chords(
    problem: NonconvexProblem,
    oracle: FamilyFunction,
    member: np.ndarray,
    starts: np.ndarray,
    ends: np.ndarray,
    share: np.ndarray | float,
    must_be_finite: bool = False,
    inside: bool = True,
) -> None:
    """Rejects the members whose function, that `share` of the way along a (members, count, n) chord, is below it."""
    share = np.broadcast_to(share, starts.shape[:2])
    points = np.stack([starts, ends, starts + share[..., None] * (ends - starts)], axis=2)
    values = oracle.values(member, points)
    is_undefined = ~np.isfinite(values)
    if must_be_finite and is_undefined.any():
        k, chord, which = np.argwhere(is_undefined)[0]
        x = problem.users_point(member[k], points[k, chord, which])
        reason = f"{oracle.name} is not finite at x = {x}, inside the region"
        problem.incumbents.reject(member[is_undefined.any(axis=(1, 2))], reason)

    size = np.max(abs(values), axis=(1, 2), where=~is_undefined, initial=0)
    noise = size * problem.chord_noise(member)
    sags = (1 - share) * values[..., 0] + share * values[..., 1] - values[..., 2] > noise[:, None]
    if sags.any():
        k, chord = np.argwhere(sags)[0]
        a, b, between = (problem.users_point(member[k], point) for point in points[k, chord])
        at_a, at_b, at_between = oracle.sign * values[k, chord]
        place = "halfway between them" if share[k, chord] == 0.5 else f"between them, at x = {between}"
        hint = "" if inside else " This is outside the region, where the method relies on it; return NaN there instead."
        evidence = f"it is {at_a:.6g} at x = {a} and {at_b:.6g} at x = {b}, but {at_between:.6g} {place}.{hint}"
        problem.incumbents.reject(member[sags.any(axis=1)], f"{oracle.name} is not {oracle.promise}: {evidence}")
