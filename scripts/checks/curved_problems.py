"""Solves the convex semi-infinite problems, and compares values and derivatives with closed forms and with Clarabel."""

import sys
import time

import jax
import numpy as np

from scripts.problems.curved import CASES

P, STEP = 1.4, 1e-2


def errors(case):
    """A family's result, and for its first member each error with its limit. Clarabel's grid sets most of those."""
    near = P + np.array([0, 1e-4, -1e-4])

    def solve(p):
        result = case.solve(p, batched=True)
        return (result.objective, result.x), result

    (objective, x), (slope, dx), result = jax.jvp(solve, (near,), (np.ones(3),), has_aux=True)
    (value, _), (ahead, x_ahead), (behind, x_behind) = (case.by_clarabel(p) for p in (P, P + STEP, P - STEP))
    found = {
        "objective": (abs(objective[0] - value), 2e-6),
        "its slope": (abs(slope[0] - (ahead - behind) / (2 * STEP)), 1e-3),
        "dx": (abs(dx[0] - (x_ahead - x_behind) / (2 * STEP)).max(), 5e-2),
        "dx by our own differences": (abs(dx[0] - (x[1] - x[2]) / 2e-4).max(), 1e-5),
    }
    return result, found | ({"closed form": (abs(objective[0] - case.exact(P)), 1e-9)} if case.exact else {})


def main(only):
    failures = 0
    for name, case in CASES.items():
        if not only or any(part in name for part in only):
            started = time.perf_counter()
            result, found = errors(case)
            failures += not (result.success.all() and all(error < limit for error, limit in found.values()))
            listed = ", ".join(f"{what} {error:.0e}" for what, (error, _) in found.items())
            print(
                f"{name}: {result}, {result.iterations.max()} rounds, {time.perf_counter() - started:.0f} s",
                f"\n  {listed}",
                flush=True,
            )
    return failures


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    raise SystemExit(main(sys.argv[1:]))
