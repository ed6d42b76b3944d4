"""The first call, compilation included, on 1,024 QPs of 12 x 36, against qpax's. Each is timed in a new process."""

import subprocess
import sys

_PROGRAM = """
import time, jax, numpy as np
jax.config.update("jax_enable_x64", True)
jax.config.update("jax_enable_compilation_cache", False)
import jaxopt_si as si, qpax
from scripts.problems import families
d = jax.device_put(families.qp(1024, 12, 36))
jax.block_until_ready(jax.jit(lambda v: jax.numpy.linalg.cholesky(v))(np.eye(2)))  # starts XLA and LAPACK
def by_qpax(P, c, A, b):
    return qpax.solve_qp(P, c, np.zeros((0, 12)), np.zeros(0), A, b)[0]
started = time.perf_counter()
jax.block_until_ready({})
print(time.perf_counter() - started)
"""
CALLS = {
    "qpax, jit and vmap": 'jax.jit(jax.vmap(by_qpax))(d["P"], d["c"], d["A_ub"], d["b_ub"])',
    "ours, direct": "si.solve_qp(**d)",
    "ours, jit": "jax.jit(lambda d: si.solve_qp(**d).x)(d)",
    "ours, jit and grad": "jax.jit(jax.grad(lambda d: si.solve_qp(**d).x.sum()))(d)",
}


def first_calls(scale):
    def seconds(call):
        return min(float(subprocess.check_output([sys.executable, "-c", _PROGRAM.format(call)])) for _ in range(2))

    times = {name: seconds(call) for name, call in CALLS.items()}
    for name, time in times.items():
        print(f"  {name:22} {time:5.1f} s, {time / times['qpax, jit and vmap']:.1f} times qpax's")


CASES = {"first call": first_calls}
