"""Optimality conditions and certificates, recomputed in NumPy from the user's data. `data` is one problem's arrays."""

import numpy as np

from jaxopt_si import Exponential, Power, Semidefinite


def complete(data):
    """The problem with every block present."""
    n = np.shape(data["c"])[-1]
    blocks = dict.fromkeys(("A_ub", "A_eq", "G"), np.zeros((0, n))) | dict.fromkeys(("b_ub", "b_eq", "h"), np.zeros(0))
    absent = {"P": np.zeros((n, n)), "lower": -np.inf, "upper": np.inf, **blocks}
    full = {name: np.asarray(data[name] if data.get(name) is not None else absent[name], float) for name in absent}
    bounds = {side: np.broadcast_to(full[side], n) for side in ("lower", "upper")}
    return full | bounds | {"c": np.asarray(data["c"], float), "cones": tuple(data.get("cones", ()))}


def as_matrix(rows):
    """A symmetric matrix from its scaled upper triangle by columns."""
    order = int(np.sqrt(2 * len(rows)))
    lower = np.zeros((order, order))
    lower[np.tril_indices(order)] = rows
    return (lower + lower.T) / np.where(np.eye(order), 2, 2**0.5)


def _lies_in(v, cone, dual):
    x, y, z = v
    if isinstance(cone, Power):
        a = cone.alpha
        x, y = (x / a, y / (1 - a)) if dual else (x, y)
        return min(x, y) >= 0 and x**a * y ** (1 - a) >= abs(z)
    x, y = (x - y, -x) if dual else (x, y)
    return min(y, z) > 0 and x <= y * (np.log(z) - np.log(y))


def _violation_of_one(v, cone, dual):
    if isinstance(cone, Semidefinite):
        return -np.linalg.eigvalsh(as_matrix(v))[0]
    if isinstance(cone, Exponential | Power):
        # The least move towards a point that is inside both the cone and its dual.
        inward = np.array([1, 1, 0] if isinstance(cone, Power) else [-1, 0.5, 1])
        return next((move for move in 2.0 ** np.arange(-60, 60) if _lies_in(v + move * inward, cone, dual)), np.inf)
    return np.linalg.norm(v[1:]) - v[0]


def cone_violation(v, cones, dual=False):
    parts = np.split(v, np.cumsum([rows_of(cone) for cone in cones])[:-1]) if cones else []
    return max((_violation_of_one(part, cone, dual) for part, cone in zip(parts, cones, strict=True)), default=0.0)


def rows_of(cone):
    return getattr(cone, "size", cone)


def violation(data, x):
    """The largest amount by which x misses a constraint."""
    d, x = complete(data), np.asarray(x, float)
    linear = [d["A_ub"] @ x - d["b_ub"], abs(d["A_eq"] @ x - d["b_eq"]), d["lower"] - x, x - d["upper"], [0]]
    return max(np.concatenate(linear).max(), cone_violation(d["h"] - d["G"] @ x, d["cones"]))


def _dual_terms(d, result):
    """The constraints' pull on x, their weighted right-hand sides, and how far the duals are outside their cones."""
    ub, eq, cone, lower, upper = (
        np.asarray(getattr(result, f"dual_{name}"), float) for name in ("ub", "eq", "cone", "lower", "upper")
    )
    pull = ub @ d["A_ub"] + eq @ d["A_eq"] + cone @ d["G"] - lower + upper
    pairs = (ub, d["b_ub"]), (eq, d["b_eq"]), (cone, d["h"]), (lower, -d["lower"]), (upper, d["upper"])
    rhs = sum(z[z != 0] @ b[z != 0] for z, b in pairs)
    return pull, rhs, max(-np.concatenate([ub, lower, upper]).min(), cone_violation(cone, d["cones"], True), 0)


def kkt_error(data, result):
    d, x = complete(data), np.asarray(result.x, float)
    pull, rhs, outside = _dual_terms(d, result)
    gradient = (d["P"] + d["P"].T) @ x / 2 + d["c"]
    primal = violation(d, x) / max(1, abs(x).max())
    dual = max(abs(gradient + pull).max(), outside) / max(1, abs(gradient).max())
    return np.max([primal, dual, abs(gradient @ x + rhs) / max(1, abs(gradient @ x))])


def proves_infeasible(data, result, tol=1e-6):
    pull, rhs, outside = _dual_terms(complete(data), result)
    return bool(rhs < 0 and max(abs(pull).max(), outside) <= tol * min(1, -rhs))


def proves_unbounded(data, result, tol=1e-6):
    d, ray = complete(data), np.asarray(result.ray, float)
    recession = d | {name: np.where(np.isinf(d[name]), d[name], 0) for name in ("b_ub", "b_eq", "h", "lower", "upper")}
    stays = max(violation(recession, ray), abs(d["P"] @ ray).max()) <= tol
    return bool(stays and d["c"] @ ray < 0 and violation(d, result.x) <= tol * max(1, abs(result.x).max()))
