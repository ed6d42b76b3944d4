"""Random nonconvex problems of one shape, with every kind of trouble that a local solver meets."""

import jax.numpy as jnp
import numpy as np

N = 4
KINDS = ("plain", "dependent", "degenerate", "saddle at the start", "infeasible", "odd units")


def _in_units(x, p):
    return x / p["unit"]


def objective(x, p):
    v = _in_units(x, p)
    return p["cost_unit"] * (v @ p["P"] @ v / 2 + p["c"] @ v + jnp.sum(v**4) / 4)


def inequalities(x, p):
    """Outside one ball, inside another, and below a plane."""
    v = _in_units(x, p)
    rows = [p["hole"] - jnp.sum((v - p["centre"]) ** 2), v @ v - p["radius"], p["a"] @ v - p["b"]]
    return p["row_unit"] * jnp.stack(rows)


def equalities(x, p):
    v = _in_units(x, p)
    return p["row_unit"] * (p["E"] @ v + p["bend"] * jnp.sin(v[0]) - p["e"])


def draw(members, rng):
    """The arguments of `minimize_local`, and each member's kind. Only the infeasible ones lack a feasible point."""
    kind = np.resize(KINDS, members)

    def normal(*shape):
        return rng.standard_normal((members, *shape))

    M, point = normal(N, N), rng.uniform(-0.5, 0.5, (members, N))
    p = {"P": M + M.mT, "c": normal(N), "centre": normal(N), "a": normal(N), "E": normal(2, N), "bend": 0.3 * normal(2)}
    p |= {"radius": rng.uniform(1.5, 4, members), "unit": np.ones((members, N))}
    p |= {"cost_unit": np.ones(members), "row_unit": np.ones(members)}
    x0 = 0.7 * normal(N)
    for name in "E", "bend":
        p[name][kind == "dependent", 1] = 2 * p[name][kind == "dependent", 0]
    at_saddle = kind == "saddle at the start"
    x0[at_saddle] = point[at_saddle] = p["c"][at_saddle] = p["bend"][at_saddle] = 0
    p["P"][at_saddle] -= 6 * np.eye(N)
    p["e"] = np.einsum("bmn,bn->bm", p["E"], point) + p["bend"] * np.sin(point[:, :1])
    p["hole"] = np.where(at_saddle, -1, rng.uniform(0, 0.6, members) * ((point - p["centre"]) ** 2).sum(axis=1))
    p["b"] = (p["a"] * point).sum(axis=1) + rng.uniform(0.1, 1, members)
    p["a"][kind == "degenerate"], p["b"][kind == "degenerate"] = np.eye(N)[0], 0.6  # the same as a bound
    p["c"][kind == "degenerate", 0] -= 10
    p["b"][kind == "infeasible"] = -1.1 * (np.linalg.norm(p["a"], axis=1) * p["radius"] ** 0.5)[kind == "infeasible"]
    is_odd = kind == "odd units"
    for name, decades in ("unit", 2), ("cost_unit", 6), ("row_unit", 3):
        p[name][is_odd] = 10 ** rng.uniform(-decades, decades, p[name][is_odd].shape)
    bounds = {"lower": -2 * p["unit"], "upper": np.r_[0.6, np.full(N - 1, np.inf)] * p["unit"]}
    functions = {"f": objective, "inequalities": [inequalities], "equalities": [equalities]}
    return functions | bounds | {"x0": x0 * p["unit"], "params": p, "batched": True}, kind
