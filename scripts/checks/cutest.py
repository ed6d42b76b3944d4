"""Solves Hock and Schittkowski's problems from their own starts, and confirms each claim in NumPy.

pip install equinox && pip install --no-deps sif2jax && python -m scripts.checks.cutest ANSWERS.csv [NAME...]

The table has a `name` and Ipopt's objective, `ipopt`, for each. Those that Ipopt does not solve are left out.
"""

import collections
import csv
import importlib
import importlib.util
import sys
import types
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

import jaxopt_si as si
from scripts.checks.local_optima import faults_of

_KINDS = "_constrained_minimisation", "_quadratic_problems"


def problem_named(name):
    """Empty packages stand in for sif2jax's own, whose import would build all its large problems."""
    root = Path(
        sys.modules["sif2jax"].__path__[0]
        if "sif2jax" in sys.modules
        else importlib.util.find_spec("sif2jax").submodule_search_locations[0]
    )
    kind = next(kind for kind in _KINDS if (root / "cutest" / kind / f"{name.lower()}.py").exists())
    path = ["sif2jax", "cutest", kind]
    for depth in 1, 2, 3:
        package = sys.modules.setdefault(".".join(path[:depth]), types.ModuleType(path[depth - 1]))
        package.__path__ = [str(root.joinpath(*path[1:depth]))]
    return getattr(importlib.import_module(".".join([*path, name.lower()])), name)()


def as_arguments(problem):
    x0 = np.asarray(problem.y0, float)
    given = {"f": lambda x: problem.objective(x, problem.args), "x0": x0}
    for side, bound in zip(("lower", "upper"), getattr(problem, "bounds", None) or (), strict=False):
        given[side] = np.asarray(bound, float)
    if hasattr(problem, "constraint"):  # its inequalities are >= 0
        for k, (name, sign) in enumerate({"equalities": 1, "inequalities": -1}.items()):
            if jax.tree.leaves(jax.eval_shape(problem.constraint, x0)[k]):
                given[name] = [lambda x, k=k, sign=sign: sign * jnp.hstack(jax.tree.leaves(problem.constraint(x)[k]))]
    return given


def main(table, *only):
    jax.config.update("jax_enable_x64", True)
    counts = collections.Counter()
    with open(table) as file:
        rows = [row for row in csv.DictReader(file) if row["ipopt"] and (not only or row["name"] in only)]
    for row in rows:
        given = as_arguments(problem_named(row["name"]))
        found, reference = si.minimize_local(**given), float(row["ipopt"])
        faults = faults_of(given, found) if found.success else []
        is_as_good = found.success and found.objective <= reference + 1e-6 * max(1, abs(reference))
        counts.update(problems=1, solved=int(found.success), false=len(faults) > 0, as_good_as_ipopt=int(is_as_good))
        outcome = f"{si.Status(found.status).name:20} {found.objective:16.9g} {reference:16.9g} {found.iterations:4}"
        print(f"{row['name']:10}", outcome, *faults, flush=True)
    print(dict(counts))
    return counts["false"]


if __name__ == "__main__":
    raise SystemExit(main(*sys.argv[1:]))
