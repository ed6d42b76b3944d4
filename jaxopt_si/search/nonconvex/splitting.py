"""Splits a quadratic into a convex part, which relaxations keep, and a rest, which boxes bound."""

import numpy as np

from jaxopt_si.core.program import Program
from jaxopt_si.search.quadratic import Quadratic
from jaxopt_si.search.region import box, stacked, widened
from jaxopt_si.search.units import power_of_two

_MOST_PRODUCTS = 250  # each is a variable of the relaxations
_FEW_DIRECTIONS = 6  # so few are cheaper to branch on than products are to bound
_FLAT = 1e-13  # of the largest eigenvalue
_WRONG = 1e-10  # likewise
_BALANCING_PASSES = 8
_BALANCED = 8  # factors that differ by less are not worth applying


def balancing(P: np.ndarray) -> np.ndarray:
    """Powers of two d for which every row of diag(d) P diag(d) has a largest entry near one (Ruiz, 2001).

    Only then is an eigenvalue that is tiny beside the largest mere round-off, and not a matter of units.
    """
    d = np.ones(P.shape[:2])
    for _ in range(_BALANCING_PASSES):
        size = np.max(abs(P) * d[:, None], axis=2) * d
        d /= np.sqrt(np.where(size > 0, size, 1))
    is_used = P.any(axis=2)
    least = np.min(d, axis=1, where=is_used, initial=np.inf, keepdims=True)
    is_balanced = np.max(d, axis=1, where=is_used, initial=0, keepdims=True) < _BALANCED * least
    return np.where(is_balanced | ~is_used, 1, power_of_two(d / least))


def wrong_curvature(P: np.ndarray) -> np.ndarray:
    """Each member's largest eigenvalue after balancing, where that is positive beyond round-off."""
    d = balancing(P)
    eigenvalues = np.linalg.eigvalsh(P * d[:, None] * d[..., None])
    return np.where(eigenvalues[:, -1] > _WRONG * abs(eigenvalues).max(axis=1), eigenvalues[:, -1], 0)


def split_quadratic(region: Program, f: Quadratic) -> tuple[Program, Quadratic]:
    """The convex part becomes the region's `P`. Directions of negative curvature may become further variables."""
    n = region.variables
    pattern = (f.P != 0).any(axis=0)
    is_curved = pattern.any(axis=0)
    products = np.count_nonzero(np.triu(pattern, 1))

    # P = V diag(eigenvalues) V', where V is orthogonal in the balanced units.
    d = balancing(f.P)
    eigenvalues, V = np.linalg.eigh(f.P * d[:, None] * d[..., None])
    V = V * (is_curved / d)[..., None]
    eigenvalues = np.where(abs(eigenvalues) > _FLAT * abs(eigenvalues).max(axis=1, keepdims=True), eigenvalues, 0)
    negative = int((eigenvalues < 0).sum(axis=1).max())

    has_few_directions = products and negative <= _FEW_DIRECTIONS and negative < is_curved.sum()
    if products > _MOST_PRODUCTS or has_few_directions:
        convex = V * np.maximum(eigenvalues, 0)[:, None] @ V.mT
        directions = V.mT[:, :negative]
        lengths = np.linalg.norm(directions, axis=2)
        lengths = np.where(lengths > 0, lengths, 1)
        rest = np.zeros((len(f.P), n + negative, n + negative))
        rest[:, n:, n:] = np.eye(negative) * (np.minimum(eigenvalues[:, :negative], 0) * lengths**2)[:, None]
        f = Quadratic(rest, widened(f.c, negative), f.constant)
        region = _with_directions(region, directions / lengths[..., None])
        convex = np.pad(convex, ((0, 0), (0, negative), (0, negative)))
    else:
        convex = np.eye(n) * np.maximum(f.P, 0)
        f = Quadratic(f.P - convex, f.c, f.constant)
    return region.updated(P=convex if convex.any() else None), f


def with_free_variables(region: Program, count: int) -> Program:
    lower, upper = box(region)
    arrays = {name: widened(region.arrays()[name], count) for name in ("c", "A_ub", "A_eq", "G")}
    return region.updated(**arrays | {"lower": widened(lower, count, -np.inf), "upper": widened(upper, count, np.inf)})


def _with_directions(region: Program, directions: np.ndarray) -> Program:
    r = directions.shape[1]
    arrays = (wider := with_free_variables(region, r)).arrays()
    rows = stacked(directions, -np.eye(r)[None], axis=2)
    return wider.updated(**arrays | {"A_eq": stacked(arrays["A_eq"], rows), "b_eq": widened(arrays["b_eq"], r)})
