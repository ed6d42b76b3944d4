"""What cones and simplices share: their relaxations are over mixtures of generators, and the same rules split them."""

import numpy as np

from jaxopt_si.core.program import Program
from jaxopt_si.search.nodes import Nodes
from jaxopt_si.search.region import box, stacked, times

_NEGLIGIBLE_WEIGHT = 1e-7
SHORTEST_EDGE = 1e-11


def spanned(region: Program, columns: np.ndarray, origin: np.ndarray, generators: np.ndarray) -> Program:
    """The region in new variables: weights, with x[columns] = origin + weights @ generators, and the rest of x."""
    rest = np.setdiff1d(np.arange(region.variables), columns)
    count, size, _ = generators.shape
    lower, upper = box(region)
    arrays = region.arrays()
    limits = np.concatenate([generators.mT, np.zeros((count, len(columns), len(rest)))], axis=2)

    def rows(A: np.ndarray, b: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        mixed = A[..., columns] @ generators.mT
        # Along an edge, the rows that define it cancel, and must not come back as round-off.
        mixed[abs(mixed) < 1e-14 * (abs(A[..., columns]) @ abs(generators.mT))] = 0
        left = b - times(A[..., columns], origin)
        left[abs(left) < 1e-14 * times(abs(A[..., columns]), abs(origin))] = 0
        return stacked(mixed, A[..., rest], axis=2), left

    A_ub, b_ub = rows(arrays["A_ub"], arrays["b_ub"])
    A_eq, b_eq = rows(arrays["A_eq"], arrays["b_eq"])
    new = {
        "c": rows(arrays["c"][:, None], np.zeros((1, 1)))[0][:, 0],
        "A_ub": stacked(A_ub, limits, -limits),
        "b_ub": stacked(b_ub, upper[:, columns] - origin, origin - lower[:, columns]),
        "lower": stacked(np.zeros((count, size)), lower[:, rest]),
        "upper": stacked(np.full((count, size), np.inf), upper[:, rest]),
        "G": np.zeros((1, 0, size + len(rest))),
    }
    return region.updated(**new, A_eq=A_eq, b_eq=b_eq)


def with_row(program: Program, kind: str, row: np.ndarray, rhs: np.ndarray) -> Program:
    """One more inequality ("ub") or equality ("eq") for each node."""
    A, b = (program.arrays()[f"{name}_{kind}"] for name in "Ab")
    new = {f"A_{kind}": stacked(A, row[:, None]), f"b_{kind}": stacked(b, rhs[:, None])}
    return program.updated(**new)


def in_x(n: int, columns: np.ndarray, origin: np.ndarray, generators: np.ndarray, solution: np.ndarray) -> np.ndarray:
    """Undoes `spanned`."""
    x = np.empty((len(solution), n))
    size = generators.shape[1]
    x[:, columns] = origin + np.einsum("kg,kgn->kn", solution[:, :size], generators)
    x[:, np.setdiff1d(np.arange(n), columns)] = solution[:, size:]
    return x


def edge_lengths(points: np.ndarray) -> np.ndarray:
    return np.linalg.norm(points[:, :, None] - points[:, None], axis=-1)


def mixture(rule: str, lengths: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The weights of the point to split at, given those of the relaxation's. If that point is of no use, bisection."""
    count, size = weights.shape
    weights = np.nan_to_num(weights)
    weights = np.where(weights > _NEGLIGIBLE_WEIGHT * weights.max(axis=1, keepdims=True, initial=0), weights, 0)

    def best_pair(scores: np.ndarray) -> np.ndarray:
        return np.eye(size)[list(np.divmod(np.argmax(scores.reshape(count, size * size), axis=1), size))].max(axis=0)

    balance = np.minimum(weights[:, None], weights[..., None]) / (weights[:, None] + weights[..., None] + 1e-300)
    useful = (lengths * balance).max(axis=(1, 2)) > SHORTEST_EDGE
    if rule == "omega_bisection":
        weights = weights * best_pair(lengths * balance)
    weights = np.where(useful[:, None] & (rule != "bisection"), weights, best_pair(lengths))
    return weights / weights.sum(axis=1, keepdims=True)


def subdivided(nodes: Nodes, weights: np.ndarray, **new: np.ndarray) -> Nodes:
    """One child for each generator that has weight, in which the `new` one takes its place."""
    parent, slot = np.nonzero(weights)
    children = nodes.children(parent)
    for name, values in new.items():
        children.data[name][np.arange(len(parent)), slot] = values[parent]
    return children
