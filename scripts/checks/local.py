"""Solves random nonconvex problems with `minimize_local`, and confirms each claim in NumPy.

python -m scripts.checks.local [MEMBERS] [SEED]
"""

import collections
import sys
from dataclasses import replace

import jax
import numpy as np

import jaxopt_si as si
from scripts.checks.local_optima import faults_of, is_least_violation
from scripts.problems import local_problems

TOLERANCE = {"float64": 1e-6, "float32": 1e-3}


def in_plain_units(given, found, k):
    """One member's problem and answer, so that the check has no odd units to allow for."""
    p = jax.tree.map(lambda leaf: np.float64(leaf[k]), given["params"])
    own = jax.tree.map(lambda leaf: np.float64(leaf[k]), found)
    plain = p | {name: np.ones_like(p[name]) for name in ("unit", "cost_unit", "row_unit")}
    problem = {side: given[side][k] / p["unit"] for side in ("lower", "upper")}
    problem |= {name: [lambda x, name=name: given[name][0](x, plain)] for name in ("inequalities", "equalities")}
    by_rows = {
        name: (getattr(own, name)[0] * p["row_unit"] / p["cost_unit"],)
        for name in ("dual_inequalities", "dual_equalities")
    }
    by_bounds = {name: getattr(own, name) * p["unit"] / p["cost_unit"] for name in ("dual_lower", "dual_upper")}
    return problem | {"f": lambda x: given["f"](x, plain)}, replace(own, x=own.x / p["unit"], **by_rows, **by_bounds)


def outcome(members, seed, precision):
    """The statuses of each kind, and the members whose claims are false."""
    given, kinds = local_problems.draw(members, np.random.default_rng(seed))
    given |= jax.tree.map(
        lambda leaf: leaf.astype(precision), {name: given[name] for name in ("x0", "lower", "upper", "params")}
    )
    with jax.enable_x64(precision == "float64"):
        found = jax.device_get(si.minimize_local(**given))
    counts, false = collections.defaultdict(collections.Counter), {}
    for k, kind in enumerate(kinds):
        status = si.Status(found.status[k])
        counts[str(kind)][status.name] += 1
        problem, own = in_plain_units(given, found, k)
        if status is si.Status.LOCALLY_OPTIMAL and (faults := faults_of(problem, own, TOLERANCE[precision])):
            false[k] = faults
        if status is si.Status.LOCALLY_INFEASIBLE and not is_least_violation(problem, own, TOLERANCE[precision]):
            false[k] = ["least violation"]
    return counts, false


if __name__ == "__main__":
    members, seed = map(int, [*sys.argv[1:], *["600", "1"][len(sys.argv) - 1 :]])
    wrong = 0
    for precision in TOLERANCE:
        counts, false = outcome(members, seed, precision)
        print(precision, *(f"\n  {kind}: {dict(own)}" for kind, own in counts.items()), "\n  false claims:", false)
        wrong += len(false)
    raise SystemExit(wrong > 0)
