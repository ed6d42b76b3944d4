"""Direct calls on all the cores of `--cores`, against one thread and against Moreau, which takes them all too."""

import functools
import os
from unittest import mock

import numpy as np

from scripts.benchmarks import rivals
from scripts.benchmarks.timing import Entry, race
from scripts.benchmarks.workloads import arrays_of, solver_for
from scripts.problems import medium_workloads, sparse_workloads, workloads

# Each takes over 0.1 s on one core.
FAMILIES = {
    workloads.mpc_condensed: 16384,
    workloads.markowitz: 8192,
    workloads.transport: 8192,
    workloads.foot_forces: 8192,
    medium_workloads.trend: 512,
    sparse_workloads.quadrotor: 256,
    sparse_workloads.power_flow: 256,
}
RATIOS: list[tuple[float, float]] = []


def one_family(make, scale):
    data = make(int(FAMILIES[make] * scale))
    solve = functools.partial(solver_for(data), **arrays_of(data))

    def on_one_thread():
        with mock.patch.dict(os.environ, JAXOPT_SI_THREADS="1"):
            return solve().objective

    moreau = Entry("moreau", rivals.moreau(data), score=functools.partial(rivals.objectives, data))
    entries = [Entry("ours", lambda: solve().objective, True), Entry("ours, one thread", on_one_thread, True), moreau]
    times, ratios = race(entries, with_ratios=True)
    to_moreau = ratios["ours"][0] if ratios else np.nan  # it counts only where its answers are right
    RATIOS.append((times["ours, one thread"] / times["ours"], to_moreau))
    print("  {:.2f}x one thread, {:.2f}x Moreau".format(*RATIOS[-1]))


def summary(scale):
    if RATIOS:
        print("  geometric mean: {:.2f}x one thread, {:.2f}x Moreau".format(*np.exp(np.nanmean(np.log(RATIOS), 0))))


CASES = {f"all cores: {make.__name__}": functools.partial(one_family, make) for make in FAMILIES}
CASES["all cores: all of those"] = summary
