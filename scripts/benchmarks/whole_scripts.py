"""Whole scripts in new processes, with the default settings: cold, in a second run, and beside the fastest peer's."""

import functools
import json
import os
import pickle
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

from scripts.benchmarks import rivals
from scripts.benchmarks.timing import race
from scripts.benchmarks.workloads import first, peers_on
from scripts.problems import medium_workloads, sparse_workloads, workloads

FAMILIES = workloads.WORKLOADS | medium_workloads.WORKLOADS | sparse_workloads.WORKLOADS
FOUND = {}

_OURS = """
import json, pickle, sys, time
import jax
jax.config.update("jax_enable_x64", True)
import jaxopt_si as si
def seconds(data):
    started = time.perf_counter()
    (si.solve_socp if "cones" in data else si.solve_qp if "P" in data else si.solve_lp)(**data).x.block_until_ready()
    return time.perf_counter() - started
whole, fewer = pickle.load(open(sys.argv[1], "rb"))
times = {"first": seconds(whole)}
more = time.perf_counter()
times |= {"fewer": seconds(fewer), "warm": min(seconds(whole) for _ in range(3))}
print(json.dumps(times | {"more": time.perf_counter() - more}))
"""
# A peer's script is its import and its loop. Converting the data for it is left out, in its favour.
_THEIRS = "import numpy, {}"
_MODULES = {"highs": "highspy"}


def _script(code, *arguments, **variables):
    environment = {name: v for name, v in os.environ.items() if not name.startswith("JAX_")} | variables
    started = time.perf_counter()
    printed = subprocess.check_output([sys.executable, "-c", code, *arguments], env=environment)
    return time.perf_counter() - started, json.loads(printed or "{}")


@functools.cache
def _start(package):
    return min(_script(_THEIRS.format(package))[0] for _ in range(2))


def one_family(make, scale):
    count = int(FAMILIES[make] * scale)
    data = make(count)
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "family"
        path.write_bytes(pickle.dumps((data, first(count * 3 // 4 + 1, data))))
        (cold_run, cold), (second_run, second) = (_script(_OURS, path, JAXOPT_SI_CACHE_DIR=folder) for _ in range(2))
    each = race(peers_on(data, rivals.RIVALS), repeats=1)
    packages = {peer: _MODULES.get(peer.split("_")[0], peer.split("_")[0]) for peer in each}
    their_script = {peer: _start(packages[peer]) + count * each[peer] for peer in each}
    best = min(their_script, key=their_script.get)

    warm = min(cold["warm"], second["warm"])
    runs = cold_run - cold["more"], second_run - second["more"]
    # From so many members on, our script beats that of every peer.
    gains = {peer: each[peer] - warm / count for peer in each}
    even = [
        max((run - warm - _start(packages[peer])) / gain if gain > 0 else np.inf for peer, gain in gains.items())
        for run in runs
    ]
    shares = [(cost - warm) / (cold["first"] - warm) for cost in (second["first"], cold["fewer"] + warm / 4)]
    FOUND[make.__name__] = cold["first"], *shares, *runs, *even
    print(
        f"  first call: {cold['first']:.1f} s cold; beyond the warm time, {shares[0]:.0%} of that in a second process"
    )
    print(f"  and {shares[1]:.1%} with another number of members")
    print(f"  script: {runs[0]:.1f} s, then {runs[1]:.1f} s; {their_script[best]:.2f} s with {best}")
    print(f"  we break even at {even[0]:,.0f} members cold, and at {even[1]:,.0f} in a second run", flush=True)


def summary(scale):
    names = "cold call", "second process", "other count", "cold script", "second script", "even, cold", "even, second"
    for name, column in zip(names, np.array(list(FOUND.values())).T, strict=False):
        print(f"  {name:16} least {column.min():12,.3f}  median {np.median(column):12,.3f}  most {column.max():12,.3f}")


CASES = {f"whole script: {make.__name__}": functools.partial(one_family, make) for make in FAMILIES}
CASES["whole script: all of those"] = summary
