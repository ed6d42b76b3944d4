"""Solves every problem of a folder, and checks each answer against its reference.

python -m scripts.checks.sweep FOLDER [--relax] [--method M] [--time-limit S] [--only NAME...] [--peer P]

The folder holds problem files and an index.csv, or nonconvex problems as JSON.
"""

import argparse
import collections
import csv
import functools
import json
import os
import time
import warnings
from pathlib import Path

import jax
import numpy as np
from scipy.optimize import LinearConstraint, milp

import jaxopt_si as si
from scripts.checks import kkt


def from_index(folder, relax):
    """For each problem: its name, and a function that gives (solver, data, status, optimum, sense)."""

    def load(row):
        problem = si.read(folder / row["file"])
        problem = problem.relaxation() if relax else problem
        data, reference = problem.arrays() | {"integrality": problem.integrality}, float(row["objective"] or "nan")
        return (
            functools.partial(si.solve, problem),
            data,
            row.get("status", "optimal"),
            reference,
            1 - 2 * problem.maximize,
        )

    with (folder / ("relaxations.csv" if relax else "index.csv")).open() as index:
        return {row["file"]: functools.partial(load, row) for row in csv.DictReader(index)}


def from_json(folder):
    def load(path):
        d = json.loads(path.read_text())
        data = {name: np.reshape(d[name], (-1, len(d["c"]))) for name in ("A_ub", "A_eq")} | {
            name: d[name] for name in ("b_ub", "b_eq")
        }
        data |= {
            side: [end if v is None else v for v in d[side]] for side, end in (("lower", -np.inf), ("upper", np.inf))
        }
        if "g" in d:
            g = si.Quadratic(d["g"]["Q"], d["g"]["q"], d["g"]["constant"])
            solve = functools.partial(si.solve_reverse_convex, d["c"], g, **data)
        else:
            g, solve = None, functools.partial(si.minimize_concave, si.Quadratic(d["Q"], d["c"], d["constant"]), **data)
        return solve, data | {"c": d["c"], "g": g}, "optimal", d["optimum"], 1

    return {path.name: functools.partial(load, path) for path in sorted(folder.glob("*.json"))}


def by_peer(peer, data, time_limit):
    """Whether HiGHS or SCIP, on one thread, proves an answer in the time."""
    if peer == "scip":
        from scripts.benchmarks.search import scip_model

        model = scip_model(data)
        model.setParam("limits/time", time_limit)
        model.optimize()
        return model.getStatus() in ("optimal", "gaplimit", "infeasible", "unbounded", "inforunbd")
    rows = [LinearConstraint(data["A_ub"], ub=data["b_ub"]), LinearConstraint(data["A_eq"], data["b_eq"], data["b_eq"])]
    full, options = kkt.complete(data), {"time_limit": time_limit, "mip_rel_gap": 1e-6}
    bounds = full["lower"], full["upper"]
    return (
        milp(data["c"], constraints=rows, integrality=data["integrality"], bounds=bounds, options=options).status != 1
    )


def is_sound(data, result, reference, sense):
    """Whether a search's point is feasible, and it and the bound are on their own sides of the reference."""
    x, slack = result.x, 2e-6 * max(1, abs(reference))
    if sense * (result.bound - reference) > slack or sense * (reference - result.objective) > slack:
        return False
    if not np.isfinite(x).all():
        return not result.success
    whole, g = x[data["integrality"]] if "integrality" in data else x[:0], data.get("g")
    limit = 1e-6 * max(1, abs(x).max() / 100) if len(whole) else 1e-8
    return kkt.violation(data, x) <= limit and np.all(whole == whole.round()) and (g is None or g(x) >= -limit)


def grade(result, data, expected_status, reference, sense):
    status, is_search = si.Status(int(result.status)).name.lower(), hasattr(result, "bound")
    if is_search and not is_sound(data, result, reference, sense):
        return "WRONG"
    if status not in ("optimal", "infeasible", "unbounded"):
        return "unproved" if np.isfinite(result.objective) else "no point"
    if status != expected_status:
        return "WRONG"
    if status == "optimal":
        return (
            "right" if abs(result.objective - reference) <= (1 + is_search) * 1e-6 * max(1, abs(reference)) else "WRONG"
        )
    certified = kkt.proves_infeasible if status == "infeasible" else kkt.proves_unbounded
    return "right" if is_search or certified(data, result) else "uncertified"


def main():
    os.environ.setdefault("JAXOPT_SI_CACHE_DIR", "")  # the time limit includes compiling
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--relax", action="store_true", help="solve the relaxations listed in relaxations.csv")
    parser.add_argument("--method", default="auto")
    parser.add_argument("--time-limit", type=float, default=60)
    parser.add_argument("--only", nargs="+", metavar="NAME")
    parser.add_argument("--peer", choices=("highs", "scip"), help="count what that solver proves instead")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", UserWarning)
    folder, tally = arguments.folder, collections.Counter()
    for name, load in (
        from_index(folder, arguments.relax) if (folder / "index.csv").exists() else from_json(folder)
    ).items():
        if arguments.only and Path(name.removesuffix(".gz")).stem not in arguments.only:
            continue
        started, (solve, *truth) = time.perf_counter(), load()
        if arguments.peer:
            tally["proved" if by_peer(arguments.peer, truth[0], arguments.time_limit) else "unproved"] += 1
            print(f"{name[:28]:28} {time.perf_counter() - started:6.1f} s", flush=True)
            continue
        result = solve(method=arguments.method, time_limit=arguments.time_limit)
        tally[verdict := grade(result, *truth)] += 1
        print(
            f"{name[:28]:28} {verdict:11} {si.Status(int(result.status)).name:15} {float(result.objective):15.9g} "
            f"{truth[2]:15.9g} {int(result.iterations):7} steps {time.perf_counter() - started:6.1f} s",
            *([f"bound {result.bound:.9g}"] if hasattr(result, "bound") and verdict != "right" else []),
            flush=True,
        )
        if tally.total() % 20 == 0:  # most files have a shape of their own
            jax.clear_caches()
    print(dict(tally))
    return 1 if tally["WRONG"] else 0


if __name__ == "__main__":
    raise SystemExit(main())
