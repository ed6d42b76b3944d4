"""Large batches, memory and start-up. Each case that measures a whole process starts its own."""

import os
import subprocess
import sys
import tempfile
import textwrap
from pathlib import Path

import jax
import numpy as np

import jaxopt_si as si
from jaxopt_si.convex.methods.interior_point.careful import INTERIOR_POINT
from jaxopt_si.convex.methods.member import solver
from jaxopt_si.convex.options import make_stopping
from jaxopt_si.convex.task import Task
from jaxopt_si.core.inputs import make_program
from jaxopt_si.execution.batching import Plan, map_members
from scripts.benchmarks.timing import Entry, race, timed
from scripts.problems import families

PREAMBLE = """
import os, time, jax, numpy as np, jaxopt_si as si
from scripts.problems import families
jax.config.update("jax_enable_x64", True)
jax.config.update("jax_enable_compilation_cache", False)
def peak(): return f"peak {int(open('/proc/self/status').read().split('VmHWM:')[1].split()[0]) / 2**20:.2f} GB"
from scripts.benchmarks.timing import timed
"""


def in_new_process(code, cores=None):
    pin = f"import os; os.sched_setaffinity(0, range({cores}))\n" if cores else ""
    path = os.pathsep.join([str(Path(__file__).parents[2]), *sys.path])
    subprocess.run(
        [sys.executable, "-c", pin + PREAMBLE + textwrap.dedent(code)],
        env=os.environ | {"PYTHONPATH": path},
        check=True,
    )


def flat(scale):
    small = jax.device_put(families.lp(10_000, 4, 16))
    large = jax.device_put(families.lp(1_000_000, 4, 16))
    race(
        [
            Entry("10,000", lambda: si.solve_lp(**small).objective),
            Entry("1,000,000", lambda: si.solve_lp(**large).objective, True),
        ],
        tol=np.inf,
        repeats=1,
    )


def shared_matrix(scale):
    in_new_process("""
        rng = np.random.default_rng(0)
        A = rng.standard_normal((30, 10))
        print(" ", si.solve_lp(-rng.random((10**6, 30)) @ A, A, 0.1 + rng.random((10**6, 30))), peak())""")


def control(scale):
    in_new_process("""
        from scripts.problems import workloads
        print(" ", si.solve_qp(**workloads.mpc_condensed(100_000)), peak())""")


def streaming(scale):
    in_new_process("""
        def solve(piece):
            result = si.solve_lp(**piece)
            return result.x, result.objective, result.status
        status = si.stream(solve, (families.lp(50_000, 4, 16, seed) for seed in range(200)))[2]
        print(f"  {np.sum(status == 0):,} of {len(status):,} OPTIMAL,", peak())""")


def long_search(scale):
    in_new_process("""
        data = families.concave(12, 12, 12, 1)
        f = si.Quadratic(data.pop("P"), data.pop("c"))
        result = si.minimize_concave(f, **data, method="simplicial", rule="bisection", max_nodes=10**6)
        print(" ", result.iterations, "nodes,", peak())""")


def families_in_python(scale):
    in_new_process(
        """
        poles = np.linspace(1.1, 2, 1000)
        print(" ", si.minimax(lambda t, a: 1 / (a - t), 10, -1, 1, params=poles, batched=True), peak())"""
    )
    in_new_process("""print(" ", si.solve_mip(**families.portfolios(256)), peak())""")


def slow_members(scale):
    """1% of a chunk of 2,048 gets a tolerance that it cannot reach, and so takes several times the steps."""
    program = make_program(**families.lp(2048, 10, 30)).with_rank(1)
    stopping = make_stopping(program)._replace(max_iter=np.array([200], np.int32))
    tasks = [
        jax.device_put(Task(program, stopping._replace(tol=np.where(np.arange(2048) % 100, 1e-8, tol)), None))
        for tol in (1e-8, 1e-300)
    ]
    for name, fn in ("gathering", solver(INTERIOR_POINT)), ("waiting", lambda task: solver(INTERIOR_POINT)(task)):
        run = jax.jit(lambda task, fn=fn: map_members(fn, Plan(2048, True), 1, task).iterations)
        plain, slowed = race(
            [
                Entry(label, lambda t=t, run=run: run(t), True)
                for label, t in zip((name, "with slow members"), tasks, strict=True)
            ],
            tol=np.inf,
        ).values()
        print(f"  {slowed / plain:.2f}x as long; most steps {run(tasks[0]).max()} and {run(tasks[1]).max()}")


def start_up(scale):
    in_new_process(
        """
        started = time.perf_counter()
        si.solve_lp([-1, -2], [[1, 1]], [4], lower=0, upper=3).x.block_until_ready()
        print(f"  first solve_lp: {time.perf_counter() - started:.1f} s")
        started = time.perf_counter()
        si.solve_lsip([2, 1], si.ForAll(lambda x, t: t * x[0] + (1 - t) * x[1] - t + t**2, 0, 1))
        print(f"  first solve_lsip: {time.perf_counter() - started:.1f} s")
        def resident(): return int(open('/proc/self/statm').read().split()[1]) * os.sysconf("SC_PAGE_SIZE") / 2**20
        solve = lambda k: float(si.solve_lp([-1, -k], [[1, 1]], [4], lower=0, upper=3).objective)
        sizes = [solve(k) and resident() for k in range(1100)]
        print(f"  growth over 1,000 calls: {sizes[-1] - sizes[99]:.1f} MB")""",
        cores=2,
    )
    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder) / "small.lp").write_text("Maximize\n x + 2 y\nSubject To\n x + y <= 4\nEnd\n")
        environment = {name: v for name, v in os.environ.items() if not name.startswith("JAX_")} | {
            "JAXOPT_SI_CACHE_DIR": folder
        }

        def seconds(*arguments):
            def run():
                subprocess.run([sys.executable, *arguments], env=environment, check=True, capture_output=True)

            return timed(run)[0]

        first, *later = (seconds("-m", "jaxopt_si", "solve", path) for _ in range(4))
        floor = min(seconds("-c", "import jax; jax.devices()") for _ in range(3))
        print(f"  command line: {first:.1f} s, then {min(later):.1f} s, of which starting JAX takes {floor:.1f} s")


def arithmetic(scale):
    """An interior-point step forms A'WA (2 m n^2), factors it (n^3 / 3), and has about twelve products with A."""
    square = jax.numpy.ones((1000, 1000))
    rate = 2e9 / min(timed(lambda: square @ square)[0] for _ in range(5))
    print(f"  matrix product: {rate / 1e9:.1f} GFLOP/s")
    for n, batch in (10, 2000), (50, 100), (200, 4):
        family = jax.device_put(families.lp(batch, n, 3 * n))
        seconds, result = min(
            (timed(lambda f=family: si.solve_lp(**f, method="interior_point")) for _ in range(4)),
            key=lambda pair: pair[0],
        )
        step = 6 * n**3 + n**3 / 3 + 72 * n**2
        print(
            f"  LP {n}x{3 * n}: {step:,.0f} operations a step, "
            f"{step * float(result.iterations.sum()) / seconds / rate:.0%} of that rate"
        )


CASES = {
    case.__name__.replace("_", " "): case
    for case in (
        flat,
        shared_matrix,
        control,
        streaming,
        long_search,
        families_in_python,
        slow_members,
        start_up,
        arithmetic,
    )
}
