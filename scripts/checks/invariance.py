"""Solves each solver's problems in disguise, and counts the answers that fail honestly and those that are wrong.

python -m scripts.checks.invariance [--members N] [--seed S] [--only SOLVER...]
"""

import argparse
import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import jaxopt_si as si
from jaxopt_si.core.status import PROVED
from scripts.checks.kkt import rows_of
from scripts.problems import disguises
from scripts.problems.disguises import disguised

N = 4
INTEGER = np.array([1, 1, 0, 0], bool)


class Answers(NamedTuple):
    status: np.ndarray
    objective: np.ndarray  # in the plain units
    size: np.ndarray  # of what the solver's tolerance is relative to, likewise


def _answers(result, disguise, constant=0.0, terms=0.0):
    own = np.asarray(result.objective)
    size = np.maximum(abs(np.nan_to_num(own, posinf=0, neginf=0)), terms) / disguise.gain
    return Answers(np.asarray(result.status), (own + constant) / disguise.gain, np.maximum(size, 1))


def _polyhedra(members, rng, bounded):
    """Some are empty, half have small whole numbers and so are degenerate, and unless `bounded` some are open."""
    A, point = (
        rng.standard_normal((members, 6, N)) * (rng.random((members, 6, N)) < 0.8),
        rng.integers(-1, 2, (members, N)),
    )
    room = rng.uniform(-0.4, 2, (members, 6))
    A[::2], room[::2] = np.round(2 * A[::2]), np.round(room[::2] - 0.3)
    A[:, -1] *= rng.random((members, 1)) < 0.4
    b = np.einsum("bmn,bn->bm", A, point)
    data = {"A_ub": A[:, :-1], "b_ub": b[:, :-1] + room[:, :-1], "A_eq": A[:, -1:], "b_eq": b[:, -1:]}
    for side, sign in ("lower", -1), ("upper", 1):
        present = bounded | (rng.random((members, N)) < 0.4)
        data[side] = point + sign * np.where(present, rng.integers(1, 3, (members, N)), np.inf)
    return data | {"c": rng.standard_normal((members, N))}


def convex(kind, members, rng, **options):
    data, cones = _polyhedra(members, rng, False), {}
    if kind == "qp":  # half are singular
        F = rng.integers(-2, 3, (members, N, N)).astype(float)
        F[::2, :, 2:] = 0
        data["P"] = F @ F.mT
    if kind == "socp":
        cones = {"cones": (3,)}
        data |= {"G": rng.standard_normal((members, 3, N)), "h": rng.standard_normal((members, 3)) + np.eye(3)[0] * 3}

    if kind == "conic":
        cones = {"cones": (si.Exponential(), si.Semidefinite(2))}
        inside = np.array([-1, 1, 2, 2, 0, 2])
        data |= {"G": rng.standard_normal((members, 6, N)) / 2, "h": np.outer(rng.uniform(0.5, 2, members), inside)}

    def solve(disguise, rng):
        new, constant = disguised(data, disguise, rng, [rows_of(cone) for cone in cones.get("cones", ())])
        result = getattr(si, f"solve_{kind}")(**new, **cones, **options)
        return _answers(result, disguise, constant, 1e-2 * np.sum(abs(new["c"] * disguise.origin), axis=1))

    return solve


def integer(members, rng):
    data = _polyhedra(members, rng, INTEGER)

    def solve(disguise, rng):
        new, constant = disguised(data, disguise, rng)
        return _answers(si.solve_mip(**new, integrality=INTEGER, max_nodes=5000), disguise, constant)

    return solve


def _curved(x, p):
    x = (x - p["origin"]) / p["unit"]
    return p["gain"] * (p["M"][0] @ x - jax.nn.logsumexp(p["M"][1:] @ x[:N] * 2) + p["constant"])


def _ripples(x, p):
    x = (x - p["origin"]) / p["unit"]
    return p["gain"] * (p["M"][0] @ x + jnp.sin(2 * x[0]) + x[0] * x[1] + p["constant"])


def _bowl(x, p):
    x = (x - p["origin"]) / p["unit"]
    return p["gain"] * jnp.sum(jnp.abs(x[:2] - p["M"][0, :2]))


def _saddle(x, p):
    x = (x - p["origin"]) / p["unit"]
    return p["gain"] * (x[0] ** 2 + p["M"][1] @ x)


def nonconvex(kind, members, rng):
    """Every variable's box is also written as rows, so that its bounds can be loose."""
    data = _polyhedra(members, rng, True)
    box = np.broadcast_to(
        np.r_[np.eye(N), -np.eye(N)] + 0.1 * np.r_[np.eye(N, k=1), np.eye(N, k=-1)], (members, 2 * N, N)
    )
    data |= {
        "A_ub": np.concatenate([data["A_ub"], box], 1),
        "b_ub": np.c_[data["b_ub"], data.pop("upper"), -data.pop("lower")],
    }
    M = rng.standard_normal((members, N, N))
    M[:, 1:, 2:] *= kind == "quadratic"
    radius = rng.uniform(0.5, 3, members)

    def solve(disguise, rng):
        unit, origin, gain = disguise[:3]
        new, constant = disguised(data | ({"P": M + M.mT} if kind == "quadratic" else {}), disguise, rng)
        c, limit = new.pop("c"), {"max_nodes": 5000}
        added = 100.0 * origin.any(axis=1)
        own = {"params": {"origin": origin, "unit": unit, "gain": gain, "M": M, "constant": added}, "batched": True}
        if kind == "quadratic":
            return _answers(
                si.minimize_concave(si.Quadratic(new.pop("P"), c, constant), **new, **limit),
                disguise,
                0,
                1e-8 * abs(constant),
            )
        if kind == "concave":
            return _answers(si.minimize_concave(_curved, **new, **own, **limit), disguise, -added * gain)
        if kind == "global":
            return _answers(si.minimize_global(_ripples, **new, **own, **limit), disguise, -added * gain)
        if kind == "dc":
            return _answers(si.minimize_dc(_bowl, _saddle, **new, **own, **limit), disguise)
        factor = 10 ** rng.uniform(-disguise.row_spread, disguise.row_spread, members)
        own["params"] |= {"gain": factor, "constant": radius}
        return _answers(si.solve_reverse_convex(c, _outside_ball, **new, **own, **limit), disguise, constant)

    return solve


def _outside_ball(x, p):
    x = (x - p["origin"]) / p["unit"]
    return p["gain"] * (x @ x - p["constant"] ** 2)


def _above_wave(x, t, p):
    x = (x - p["origin"]) / p["unit"]
    return p["factor"] * (jnp.polyval(x, t) - jnp.sin(p["rate"] * t))


def _cost_and_size(x, p):
    x = (x - p["origin"]) / p["unit"]
    return p["gain"] * (p["c"] @ x + x @ x / 2)


def semi_infinite(is_curved, members, rng):
    """Linear costs inside the moment cone have an optimum, and the others a ray."""
    t = rng.random((members, 6, 1))
    c = np.mean(t ** np.arange(N)[::-1], axis=1) - (rng.random((members, 1)) < 0.2) * np.eye(N)[0]
    rate = rng.uniform(2, 9, members)

    def solve(disguise, rng):
        new, constant = disguised({"c": c}, disguise, rng)
        factor = 10 ** rng.uniform(-disguise.row_spread, disguise.row_spread, members)
        params = {"origin": disguise.origin, "unit": disguise.unit, "factor": factor, "rate": rate}
        if is_curved:
            own = {"params": params | {"gain": disguise.gain, "c": c}, "batched": True}
            bounds = {side: new[side] for side in ("lower", "upper")}
            return _answers(si.solve_sip(_cost_and_size, si.ForAll(_above_wave, 0, 1), **bounds, **own), disguise)
        result = si.solve_lsip(**new, constraints=si.ForAll(_above_wave, 0, 1), params=params, batched=True)
        return _answers(result, disguise, constant, 1e-2 * np.sum(abs(new["c"] * disguise.origin), axis=1))

    return solve


def _wave(t, p):
    t = (t - p["origin"]) / p["unit"]
    return p["gain"] * (jnp.sin(p["rate"] * t) + jnp.abs(t - 0.3) + p["offset"])


def fit(members, rng):
    rate = rng.uniform(0, 6, members)

    def solve(disguise, _):
        unit, origin, gain = disguise.unit[:, 0], disguise.origin[:, 0], disguise.gain
        params = {"origin": origin, "unit": unit, "gain": gain, "rate": rate, "offset": 100 * disguise.origin[:, 1]}
        ends = (lambda p: p["origin"]), (lambda p: p["origin"] + p["unit"])
        return _answers(si.minimax(_wave, N, *ends, params=params, batched=True), disguise)

    return solve


def fir_filter(members, rng):
    edge = rng.uniform(0.05, 0.3, members)
    bands = np.c_[0 * edge, edge, edge + 0.1, 0.5 + 0 * edge]

    def solve(disguise, _):
        rate, weight = disguise.unit[:, :1], disguise.unit[:, 1:2]
        desired = disguise.gain[:, None] * [1, 0] / weight + disguise.origin[:, :1]
        return _answers(si.design_fir(9, rate * bands, desired, weight=weight * [1, 3], fs=rate[:, 0]), disguise)

    return solve


def projection(kind, members, rng):
    columns, point = rng.standard_normal((members, N, 6)), 2 * rng.standard_normal((members, N))

    def solve(disguise, rng):
        scale = disguise.gain[:, None] ** 0.5
        unit = np.tile(disguise.unit, 2)[:, :6]
        if kind == "hull":
            origin = disguise.origin
            return _answers(
                si.project_hull(scale[..., None] * columns + origin[..., None], scale * point + origin), disguise
            )
        generators = scale[..., None] * columns / unit[:, None]
        if kind == "cone":
            return _answers(si.project_cone(generators, scale * point), disguise)
        return _answers(si.project_zonotope(generators, -unit / 2, unit / 3, scale * point), disguise)

    return solve


SOLVERS = {
    "lp": functools.partial(convex, "lp"),
    "lp by interior point": functools.partial(convex, "lp", method="interior_point"),
    "qp": functools.partial(convex, "qp"),
    "socp": functools.partial(convex, "socp"),
    "conic": functools.partial(convex, "conic"),
    "mip": integer,
    **{kind: functools.partial(nonconvex, kind) for kind in ("quadratic", "concave", "reverse", "dc", "global")},
    "lsip": functools.partial(semi_infinite, False),
    "sip": functools.partial(semi_infinite, True),
    "minimax": fit,
    "fir": fir_filter,
    **{kind: functools.partial(projection, kind) for kind in ("cone", "hull", "zonotope")},
}


def trial(solver, members, seed=0, widest=7):
    """For each kind of disguise: the members compared, those that failed honestly, and those that were wrong."""
    rng = np.random.default_rng(seed)
    solve = SOLVERS[solver](members, rng)
    truth = solve(disguises.draw("none", members, N, rng), rng)
    counts = {}
    for kind in disguises.KINDS:
        found = solve(disguises.draw(kind, members, N, rng, widest, INTEGER & (solver == "mip")), rng)
        # Loose bounds do bind on an unbounded problem.
        counted = np.isin(truth.status, PROVED[: 2 if kind == "loose bounds" else 3])
        with np.errstate(invalid="ignore"):
            differs = (found.status != truth.status) | (abs(found.objective - truth.objective) > 4e-6 * found.size)
        is_proved = np.isin(found.status, PROVED)
        counts[kind] = (
            counted.sum(),
            np.flatnonzero(counted & ~is_proved),
            np.flatnonzero(counted & is_proved & differs),
        )
    return counts


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--members", type=int, default=500, help="problems of each solver")
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--only", nargs="+", choices=SOLVERS, default=SOLVERS, metavar="SOLVER")
    arguments = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    print(f"{'failed, wrong':22}" + "".join(f"{kind:>14}" for kind in disguises.KINDS) + f"{'failed':>9}")
    totals = np.zeros(3, int)
    for solver in arguments.only:
        counts = np.array(
            [
                (n, len(failed), len(wrong))
                for n, failed, wrong in trial(solver, arguments.members, arguments.seed).values()
            ]
        )
        totals += counts.sum(axis=0)
        cells = "".join(f"{f'{failed}, {wrong}':>14}" for _, failed, wrong in counts)
        print(f"{solver:22}{cells}{counts[:, 1].sum() / counts[:, 0].sum():9.2%}", flush=True)
    print(f"{totals[0]:,} answers: {totals[1] / totals[0]:.2%} failed honestly, and {totals[2]} were wrong")
    return int(totals[2] > 0)


if __name__ == "__main__":
    raise SystemExit(main())
