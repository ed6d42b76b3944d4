"""Wakita's comparison on cone programs with no strictly feasible point, over sizes and penalty weights.

python -m scripts.experiments.cones_without_interior [sizes] [penalties] [accuracy] [seeds]
"""

import sys

import jax
import numpy as np
from scipy.linalg import null_space

import jaxopt_si as si
from jaxopt_si.convex.degenerate.lift import can_lift
from jaxopt_si.core.inputs import make_program
from scripts.benchmarks.timing import timed

SIZES = [(3, 5, 3), (10, 10, 10), (30, 10, 20), (20, 20, 40), (50, 50, 60), (100, 100, 80)]


def generate(m, rows, touching, n=4, seed=0):
    """The problem, and the same one reduced analytically. A point is inside m cones and on the boundary of others."""
    rng = np.random.default_rng(seed)
    point = rng.standard_normal(n)
    G, s = rng.standard_normal((m - 1 + touching, rows + 1, n)), rng.standard_normal((m - 1 + touching, rows + 1))
    s[:, 0] = np.linalg.norm(s[:, 1:], axis=1) + 10 * (np.arange(len(s)) < m - 1)
    h, ball = s + G @ point, (np.eye(n + 1, n, -1), np.eye(n + 1)[0] * (np.linalg.norm(point) + 1))
    normals = s[m - 1 :] * np.r_[1, -np.ones(rows)] / s[m - 1 :, :1]
    supporting = np.einsum("kr,krn->kn", normals, G[m - 1 :])

    def with_cones(count, **more):
        cones = {"G": np.r_[ball[0], G[:count].reshape(-1, n)], "h": np.r_[ball[1], h[:count].ravel()]}
        return {
            "c": np.random.default_rng(seed + 1).standard_normal(n),
            **cones,
            "cones": (n + 1,) + (rows + 1,) * count,
            **more,
        }

    off_ray = np.concatenate([null_space(ray[None]).T @ part for ray, part in zip(s[m - 1 :], G[m - 1 :], strict=True)])
    across = null_space(null_space(off_ray, 1e-10).T).T
    reduced = with_cones(m - 1, A_eq=across, b_eq=across @ point, A_ub=G[m - 1 :, 0], b_ub=h[m - 1 :, 0])
    return with_cones(len(G), A_eq=supporting, b_eq=supporting @ point), reduced


def row(label, problem, exact, **options):
    si.solve_socp(**problem, **options)
    seconds, result = timed(lambda: si.solve_socp(**problem, **options))
    errors = " ".join(f"{error:8.1e}" for error in si.dimacs_errors(problem, result))
    slack = f", largest slack {np.max(result.slacks):.1e}" if hasattr(result, "slacks") else ""
    print(
        f"  {label:14} {si.Status(int(result.status)).name:15} {seconds:7.3f} s  "
        f"DIMACS {errors}  objective off by {abs(result.objective - exact):.1e}{slack}",
        flush=True,
    )


def compare(size, n, forms):
    problem, reduced = generate(*size, n)
    print(f"{size}, {n} variables")
    exact = si.solve_socp(**reduced).objective
    for label, options in forms.items():
        if label == "lift" and not can_lift(make_program(**problem)):
            print("  lift           past the size limit")
        else:
            row(label, problem, exact, **options)


def over_seeds(count=60):
    problems, reduced = zip(*(generate(*SIZES[0], seed=seed) for seed in range(count)), strict=True)
    exact = np.array([si.solve_socp(**one).objective for one in reduced])
    print(f"{SIZES[0]}, {count} seeds")
    for name in "none", "lift", "reduce":
        results = [si.solve_socp(**one, degeneracy=name) for one in problems]
        optimal = sum(bool(result.success) for result in results)
        errors = abs(np.array([result.objective for result in results]) - exact)
        print(f"  {name:14} {optimal} OPTIMAL, objective off by at most {errors.max():.1e}")


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    parts = sys.argv[1:] or ["sizes", "penalties", "accuracy", "seeds"]
    for size in SIZES if "sizes" in parts else ():
        compare(size, 4, {name: {"degeneracy": name} for name in ("none", "lift", "penalty", "reduce")})
    if "penalties" in parts:
        compare((50, 50, 50), 4, {f"penalty 1e{k}": {"degeneracy": "penalty", "penalty": 10.0**k} for k in range(1, 6)})
    for n in (4, 30, 60) if "accuracy" in parts else ():
        compare(SIZES[0], n, {name: {"degeneracy": name} for name in ("none", "reduce")})
    if "seeds" in parts:
        over_seeds()
