"""Times the users' families on whatever GPU is present, beside qpax there and beside this machine's CPU.

python -m scripts.benchmarks.on_device [--scale F] [--float32] [--only NAME...]

It prints a table in Markdown, which you are welcome to send us. Without a GPU, the CPU stands in for it.
"""

import argparse
import importlib.util
import json
import os
import platform
import subprocess
import sys
import warnings
from pathlib import Path

import jax
import numpy as np

from scripts.benchmarks import rivals
from scripts.benchmarks.timing import timed
from scripts.benchmarks.workloads import arrays_of, solver_for
from scripts.problems.workloads import WORKLOADS

MAKERS = {make.__name__: make for make in WORKLOADS}


def best_of_three(run, count):
    """Microseconds a member, the seconds that compiling took, and the answer."""
    first, answer = timed(run)
    best = min(timed(run)[0] for _ in range(3))
    return 1e6 * best / count, first - best, answer


def by_qpax(data, dtype):
    """It takes dense QPs with inequalities, and no cones."""
    if "cones" in data or not importlib.util.find_spec("qpax"):
        return None
    import qpax

    each, own = rivals.members(data)
    A, b, equalities, _ = (np.array(part) for part in zip(*map(rivals.as_conic, each), strict=True))
    e, are_shared = equalities[0], not own & {"P", "A_ub", "A_eq"}
    P, A = (each[0]["P"], A[0]) if are_shared else (np.array([one["P"] for one in each]), A)
    arrays = jax.device_put([v.astype(dtype) for v in (P, np.array([one["c"] for one in each]), A, b)])
    tol, axis = 1e-8 if dtype == np.float64 else 1e-4, None if are_shared else 0
    solve = jax.jit(
        jax.vmap(
            lambda P, c, A, b: qpax.solve_qp(P, c, A[:e], b[:e], A[e:], b[e:], solver_tol=tol)[0], (axis, 0, axis, 0)
        )
    )
    return lambda: solve(*arrays)


def measure(name, scale, dtype, with_qpax):
    count = max(8, int(WORKLOADS[MAKERS[name]] * scale))
    data = MAKERS[name](count)
    arrays = jax.device_put({key: np.asarray(value, dtype) for key, value in arrays_of(data).items()})
    time, compiling, result = best_of_three(lambda: solver_for(data)(**arrays), count)
    row = {"members": count, "time": time, "compiling": compiling, "solved": float(np.mean(result.success))}
    if with_qpax and (run := by_qpax(data, dtype)):
        time, _, x = best_of_three(run, count)
        error = abs(rivals.objectives(data, x) - result.objective) / np.maximum(1, abs(result.objective))
        row["qpax"] = f"{time:,.1f} ({np.mean(error < (1e-6 if dtype == np.float64 else 1e-3)):.0%} agree)"
    return row


def main(argv=None):
    argv = sys.argv[1:] if argv is None else argv
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--scale", type=float, default=4, help="factor on batch sizes")
    parser.add_argument("--float32", action="store_true")
    parser.add_argument("--only", nargs="+", choices=MAKERS, default=list(MAKERS), metavar="NAME")
    parser.add_argument("--json", action="store_true", help="print our own times alone, as JSON")
    arguments = parser.parse_args(argv)
    dtype = np.float32 if arguments.float32 else np.float64
    with jax.enable_x64(not arguments.float32), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        here = {name: measure(name, arguments.scale, dtype, not arguments.json) for name in arguments.only}
    if arguments.json:
        return print(json.dumps(here))
    command = [sys.executable, "-m", "scripts.benchmarks.on_device", *argv, "--json"]
    environment = os.environ | {"JAX_PLATFORMS": "cpu"}
    on_cpu = json.loads(subprocess.check_output(command, cwd=Path(__file__).parents[2], env=environment))

    device = jax.devices()[0].device_kind
    print(f"JAX {jax.__version__}, {dtype.__name__}, on {device} and {platform.machine()}. Microseconds a member.\n")
    print(f"| Family | Members | Ours on {device} | Compiling, s | Solved | qpax on {device} | Ours on the CPU |")
    print("|---" * 7 + "|")
    for name, row in here.items():
        ours = f"{row['time']:,.1f} | {row['compiling']:.1f} | {row['solved']:.1%}"
        print(f"| {name} | {row['members']:,} | {ours} | {row.get('qpax', '-')} | {on_cpu[name]['time']:,.1f} |")
    return {name: row | {"on the CPU": on_cpu[name]["time"]} for name, row in here.items()}


if __name__ == "__main__":
    main()
