"""The users' families in float32: the share that is OPTIMAL, and how far the gradients are from those in float64.

python -m scripts.checks.float32 [FAMILY...]
"""

import sys

import jax
import numpy as np

from scripts.benchmarks.rivals import varying
from scripts.benchmarks.workloads import arrays_of, solver_for
from scripts.problems.workloads import WORKLOADS


def gradients(data, precision):
    """Of the objective plus a weighted sum of x, in the arrays that differ between members."""
    arrays = jax.tree.map(lambda array: np.float32(array).astype(precision), arrays_of(data))
    weights = np.cos(np.arange(data["c"].shape[-1])).astype(precision)

    def loss(own):
        result = solver_for(data)(**arrays | own)
        return (result.x @ weights + result.objective).sum(), result.success

    own = {name: arrays[name] for name in sorted(varying(data))}
    with jax.enable_x64(precision == "float64"):
        found, success = jax.device_get(jax.grad(loss, has_aux=True)(own))
    return np.hstack([leaf.reshape(len(leaf), -1) for leaf in found.values()]), success


def compared(data):
    """The share that is OPTIMAL in float32, and those members' relative errors."""
    (narrow, success), (wide, is_known) = (gradients(data, precision) for precision in ("float32", "float64"))
    k = success & is_known  # in float64, the rounded data may contradict itself
    return success.mean(), np.linalg.norm((narrow - wide)[k], axis=1) / np.linalg.norm(wide[k], axis=1)


if __name__ == "__main__":
    for make, members in WORKLOADS.items():
        if make.__name__ in sys.argv[1:] or len(sys.argv) == 1:
            share, error = compared(make(min(members, 256)))
            errors = f"median {np.median(error):.0e}, largest {error.max():.0e}, {np.sum(error > 1e-2)} past 1%"
            print(f"{make.__name__:14} {share:7.1%} OPTIMAL; gradients' errors: {errors}", flush=True)
