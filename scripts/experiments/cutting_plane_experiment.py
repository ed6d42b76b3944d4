"""Hikima and Hayashi's experiment: rounds and inner steps of each method on the cosine problem.

python -m scripts.experiments.cutting_plane_experiment [N...]
"""

import sys
import time

from scripts.checks.semi_infinite_problems import cosine_problem

if __name__ == "__main__":
    for n in map(int, sys.argv[1:] or (25, 50, 100, 150, 200, 250)):
        for method in "relaxed", "inexact", "auto":
            started = time.perf_counter()
            result = cosine_problem(n).solve(method=method, tol=1e-6)
            print(
                f"n = {n:3} {method:8} {result.iterations:4} rounds, "
                f"{result.inner_iterations / result.iterations:5.1f} "
                f"inner steps each, optimum {result.objective:.7f}, success {result.success}, "
                f"{time.perf_counter() - started:.0f} s with compilation",
                flush=True,
            )
