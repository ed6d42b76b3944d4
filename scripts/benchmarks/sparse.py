"""The sparse families under `jit`, with gradients, and at ten times their size; and further problems in stages."""

import functools
import pickle
import subprocess
import sys

import jax
import numpy as np

import jaxopt_si as si
from scripts.benchmarks import rivals
from scripts.benchmarks.timing import Entry, race
from scripts.benchmarks.workloads import against_peers, arrays_of, solver_for
from scripts.problems import chains
from scripts.problems.sparse_workloads import WORKLOADS, power_flow, quadrotor, top_k

SIZES = {quadrotor: 25, power_flow: 300, top_k: 500}
_PROGRAM = """
import pickle, sys, time, jax, jaxopt_si as si
jax.config.update("jax_enable_x64", True)
data, times = pickle.load(sys.stdin.buffer), []
for _ in range(4):
    started = time.perf_counter()
    result = jax.block_until_ready(si.solve_qp(**data))
    times.append(time.perf_counter() - started)
peak = next(line for line in open("/proc/self/status") if "VmHWM" in line).split()[1]
print(min(times) / 64, times[0], int(peak) / 1e6, result.success.sum())
"""


def with_sparse_matrices(data):
    def convert(matrix):
        rows, columns = np.nonzero(matrix if matrix.ndim == 2 else matrix.any(axis=0))
        return si.Sparse(matrix[..., rows, columns], rows, columns, matrix.shape[-2:])

    return data | {name: convert(data[name]) for name in ("P", "A_ub", "A_eq", "G") if name in data}


def under_transformations(make, scale):
    """The loss is a weighted sum of x, and its gradient is in the arrays that differ between members."""
    data = make(int(WORKLOADS[make] * scale))
    solve, given = solver_for(data), jax.device_put(with_sparse_matrices(arrays_of(data)))
    own = {name: given[name] for name in rivals.varying(data)}

    def loss(own, given):
        result = solve(**given | own)
        return (result.x @ np.cos(np.arange(data["c"].shape[-1]))).sum(), result.objective

    traced, gradient = jax.jit(loss), jax.jit(jax.value_and_grad(loss, has_aux=True))
    entries = [
        Entry("direct", lambda: solve(**arrays_of(data)).objective),
        Entry("jit, values traced", lambda: traced(own, given)[1], True),
        Entry("jit, value and gradient", lambda: jax.block_until_ready(gradient(own, given))[0][1], True),
    ]
    race(entries)


def ten_times(make, scale):
    """64 members, each size in a new process, so that the peak of memory is its own."""
    found = []
    for size in SIZES[make], 10 * SIZES[make]:
        data = with_sparse_matrices(make(8, 0, size))  # 64 of them would not fit in memory while they are dense
        for name in rivals.varying(make(2)):
            data[name] = jax.tree.map(lambda leaf: np.concatenate([leaf] * 8), data[name])
        printed = subprocess.check_output([sys.executable, "-c", _PROGRAM], input=pickle.dumps(data))
        each, first, peak, solved = map(float, printed.split())
        found.append(each)
        print(
            f"  size {size}: {each * 1e3:.2f} ms a member, first call {first:.0f} s, {peak:.2f} GB, {solved:.0f} solved"
        )
    print(f"  {found[1] / found[0]:.1f} times the time")


def in_another_order(scale):
    ordered = quadrotor(int(WORKLOADS[quadrotor] * scale))
    orders = {"as given": ordered, "shuffled": chains.shuffled(ordered)}
    race([Entry(name, lambda data=data: si.solve_qp(**data).objective) for name, data in orders.items()], repeats=8)


def another_chain(make, scale):
    against_peers(make(int(64 * scale)))


CASES = {f"sparse under jit: {make.__name__}": functools.partial(under_transformations, make) for make in WORKLOADS}
CASES |= {f"ten times: {make.__name__}": functools.partial(ten_times, make) for make in SIZES}
CASES["chains: the quadrotor in another order"] = in_another_order
CASES |= {
    f"chains: {make.__name__}": functools.partial(another_chain, make)
    for make in (chains.walker, chains.lane_keeping, chains.deblurring)
}
