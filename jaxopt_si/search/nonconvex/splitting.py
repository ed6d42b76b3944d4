"""Splits a quadratic into a convex part, which relaxations keep, and a rest, which boxes bound."""

import numpy as np

from jaxopt_si.core.program import Program
from jaxopt_si.search.nonconvex.oracles import Quadratic
from jaxopt_si.search.region import box, stacked, widened

_MOST_PRODUCTS = 250  # each is a variable of the relaxations
_FEW_DIRECTIONS = 6  # so few are cheaper to branch on than products are to bound
_FLAT = 1e-13  # of the largest eigenvalue


def split_quadratic(region: Program, f: Quadratic) -> tuple[Program, Quadratic]:
    """The convex part becomes the region's `P`. Directions of negative curvature may become further variables."""
    n = region.variables
    pattern = (f.P != 0).any(axis=0)
    products = np.count_nonzero(np.triu(pattern, 1))
    eigenvalues, vectors = np.linalg.eigh(f.P)
    eigenvalues = np.where(abs(eigenvalues) > _FLAT * abs(eigenvalues).max(axis=1, keepdims=True), eigenvalues, 0)
    r = int((eigenvalues < 0).sum(axis=1).max())
    size = f.P.shape[1]
    more = 0
    if products > _MOST_PRODUCTS or (products and r <= _FEW_DIRECTIONS and r < pattern.any(axis=0).sum()):
        vectors = vectors * pattern.any(axis=0)[:, None]
        more = r
        convex = vectors * np.maximum(eigenvalues, 0)[:, None] @ vectors.mT
        rest = np.zeros((len(f.P), n + r, n + r))
        rest[:, n:, n:] = np.eye(r) * np.minimum(eigenvalues, 0)[:, None, :r]
        f = Quadratic(rest, widened(f.c, n + r - size), f.constant)
        region = _with_directions(region, widened(vectors.mT[:, :r], n - size))
    else:
        convex = np.eye(size) * np.maximum(f.P, 0)
        f = Quadratic(f.P - convex, f.c, f.constant)
    P = np.pad(convex, ((0, 0), *[(0, n + more - size)] * 2)) if convex.any() else None
    return region.updated(P=P), f


def with_free_variables(region: Program, count: int) -> Program:
    lower, upper = box(region)
    arrays = {name: widened(region.arrays()[name], count) for name in ("c", "A_ub", "A_eq", "G")}
    return region.updated(**arrays | {"lower": widened(lower, count, -np.inf), "upper": widened(upper, count, np.inf)})


def _with_directions(region: Program, directions: np.ndarray) -> Program:
    r = directions.shape[1]
    arrays = (wider := with_free_variables(region, r)).arrays()
    rows = stacked(directions, -np.eye(r)[None], axis=2)
    return wider.updated(**arrays | {"A_eq": stacked(arrays["A_eq"], rows), "b_eq": widened(arrays["b_eq"], r)})
