"""`jaxopt-si demo`: a family of random LPs, solved in one call."""

import time

import jax
import numpy as np

from jaxopt_si.convex.api import solve_lp
from jaxopt_si.core.precision import in_float64
from jaxopt_si.execution.target import device_name

_VARIABLES = 10
_ROWS = 30


def run_demo(batch: int) -> int:
    rng = np.random.default_rng(0)
    # One polytope around the origin, and costs that its rows can balance: every member has an optimum.
    A = rng.standard_normal((_ROWS, _VARIABLES))
    b = rng.uniform(0.1, 1.1, (batch, _ROWS))
    c = -rng.uniform(size=(batch, _ROWS)) @ A
    print(f"Solving {batch:,} LPs with {_VARIABLES} variables and {_ROWS} rows on {device_name()}")
    seconds = []
    with in_float64():
        for _ in range(2):
            started = time.perf_counter()
            result = jax.tree.map(np.asarray, solve_lp(c, A, b))
            seconds.append(time.perf_counter() - started)
    print(f"statuses        {result}")
    print(f"worst residual  {np.max([result.primal_residual, result.dual_residual, result.gap]):.1e}")
    print(f"first call      {seconds[0]:.1f} s, compilation included")
    print(f"throughput      {batch / seconds[1]:,.0f} problems a second")
    return 0 if np.all(result.success) else 1
