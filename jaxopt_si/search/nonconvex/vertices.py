"""The edges at a vertex of one member's polytope."""

import numpy as np
from scipy.linalg import null_space

from jaxopt_si.core.program import Program
from jaxopt_si.search.region import box

_TIGHT = 1e-9
_INDEPENDENT = 1e-9


def _inequalities(region: Program) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Those that are present, of unit length, and their places among the rows, lower bounds and upper bounds."""
    identity = np.eye(region.variables)
    lower, upper = box(region)
    A = np.vstack([region.A_ub[0], -identity, identity])
    b = np.r_[region.b_ub[0], -lower[0], upper[0]]
    lengths = np.linalg.norm(A, axis=1)
    kept = np.isfinite(b) & (lengths > 0)
    return A[kept] / lengths[kept, None], b[kept] / lengths[kept], np.flatnonzero(kept)


def edges_at(region: Program, x: np.ndarray, duals: np.ndarray | None = None) -> np.ndarray:
    """Generators of a cone at x that holds the polytope. At a degenerate vertex it is the cone of some basis.

    Rows with `duals` are preferred, so that the cost rises along every edge. A direction that no tight row limits
    comes with both signs.
    """
    A, b, rows = _inequalities(region)
    within = null_space(region.A_eq[0]) if region.b_eq.shape[1] else np.eye(len(x))
    order = np.arange(len(rows)) if duals is None else np.argsort(-duals[rows], kind="stable")
    tight = A[order][(b - A @ x <= _TIGHT * (1 + abs(A) @ abs(x)))[order]] @ within
    basis = np.zeros((0, within.shape[1]))
    rest = np.eye(within.shape[1])
    for row in tight:
        if np.linalg.norm(row @ rest) > _INDEPENDENT:
            basis = np.vstack([basis, row])
            rest = null_space(basis)
    edges = np.vstack([-np.linalg.pinv(basis).T, rest.T, -rest.T]) @ within.T
    return np.where(abs(edges) > 1e-14 * abs(edges).max(axis=1, keepdims=True, initial=0), edges, 0)


def neighbours(region: Program, x: np.ndarray, edges: np.ndarray) -> np.ndarray:
    """The far end of each edge within the polytope."""
    A, b, _ = _inequalities(region)
    rate = edges @ A.T
    limits = rate > _INDEPENDENT * np.linalg.norm(edges, axis=1, keepdims=True)
    reach = np.min(np.maximum(b - A @ x, 0) / np.where(limits, rate, 1), axis=1, where=limits, initial=np.inf)
    return x + np.nan_to_num(reach, posinf=0)[:, None] * edges


def padded_to_common_count(cones: list[np.ndarray], variables: int) -> np.ndarray:
    """The members' generators in one array. A row of zeros is no generator."""
    count = max([1, *map(len, cones)])
    return np.array([np.pad(edges, ((0, count - len(edges)), (0, 0))) for edges in cones]).reshape(-1, count, variables)
