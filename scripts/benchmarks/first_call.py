"""The first call, compilation included, on 1,024 QPs of 12 x 36, against qpax's. Each is timed in a new process."""

import subprocess
import sys

_PROGRAM = """
import time, jax, numpy as np
jax.config.update("jax_enable_x64", True)
jax.config.update("jax_enable_compilation_cache", False)
import jaxopt_si as si, qpax
from scripts.problems import families, nonlinear, sparse_workloads
large = sparse_workloads.quadrotor(64)
d = jax.device_put(families.qp(1024, 12, 36))
jax.block_until_ready(jax.jit(lambda v: jax.numpy.linalg.cholesky(v))(np.eye(2)))  # starts XLA and LAPACK
tall = families.qp(1024, 12, 76)
def with_rows(k):
    return tall | dict(A_ub=tall["A_ub"][:, :k], b_ub=tall["b_ub"][:, :k])
def by_qpax(P, c, A, b):
    return qpax.solve_qp_primal(P, c, np.zeros((0, 12)), np.zeros(0), A, b)
def theirs(d):
    return jax.vmap(by_qpax)(d["P"], d["c"], d["A_ub"], d["b_ub"]).sum()
def ours(d, rescue=True):
    return si.solve_qp(**d, rescue=rescue).x.sum()
started = time.perf_counter()
jax.block_until_ready({})
print(time.perf_counter() - started)
"""
CALLS = {  # and what each is compared with
    "qpax, jit": ("jax.jit(theirs)(d)", None),
    "qpax, jit(grad)": ("jax.jit(jax.grad(theirs))(d)", None),
    "direct": ("si.solve_qp(**d)", "qpax, jit"),
    "jit": ("jax.jit(ours)(d)", "qpax, jit"),
    "jit(grad)": ("jax.jit(jax.grad(ours))(d)", "qpax, jit(grad)"),
    "jit(grad), no rescue": ("jax.jit(jax.grad(lambda d: ours(d, False)))(d)", "qpax, jit(grad)"),
    "40 calls that add a row": ("[si.solve_qp(**with_rows(k)).x for k in range(36, 76)]", "direct"),
    "quadrotor, direct": ("si.solve_qp(**large)", "direct"),
    "minimize_global, camel": ('nonlinear.CASES["camel"].solve()', "direct"),
    "minimize_global, arm": ('nonlinear.CASES["arm"].solve()', "direct"),
}


def first_calls(scale):
    def seconds(call):
        return min(float(subprocess.check_output([sys.executable, "-c", _PROGRAM.format(call)])) for _ in range(2))

    times = {}
    for name, (call, peer) in CALLS.items():
        times[name] = seconds(call)
        ratio = f", {times[name] / times[peer]:.1f} times that of {peer}" if peer else ""
        print(f"  {name:24} {times[name]:5.1f} s{ratio}", flush=True)


CASES = {"first call": first_calls}
