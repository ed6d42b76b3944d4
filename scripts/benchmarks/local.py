"""Nonlinear families and controllers against Ipopt and Fatrop, whose model is compiled to machine code."""

import functools
import time

import numpy as np

from scripts.benchmarks import local_rivals
from scripts.benchmarks.timing import timed
from scripts.problems.local_workloads import WORKLOADS, Control, cart_pole, solver_for

RATIOS = {"dense": [], "controllers": []}


def one_family(make, scale):
    """Local optima may differ, so ours counts as good if it is no higher than Ipopt's. Ipopt's own work outweighs its
    model's.
    """
    count = int(WORKLOADS[make] * scale)
    family = make(count)
    ours = solver_for(family)
    cold, found = timed(ours)
    ipopt, reference = timed(local_rivals.peer("ipopt", family, compiled=False))
    started = time.perf_counter()
    fatrop = local_rivals.peer("fatrop", family)
    compiling = time.perf_counter() - started
    own, theirs = np.min([[timed(ours)[0], timed(fatrop)[0]] for _ in range(3)], axis=0)
    ratio = min(ipopt, theirs) / own
    RATIOS["controllers" if isinstance(family, Control) else "dense"].append(ratio)
    is_as_good = np.asarray(found.objective) <= reference + 1e-6 * np.maximum(1, abs(reference))
    print(f"  {found}; {is_as_good.mean():.1%} as low as Ipopt, in {np.mean(found.iterations):.1f} iterations")
    times = {"ours": own, "Fatrop": theirs, "Ipopt": ipopt}
    print("  us a member: " + ", ".join(f"{name} {1e6 * seconds / count:,.0f}" for name, seconds in times.items()))
    print(f"  {ratio:.2f}x; compiling: ours {cold - own:.0f} s, Fatrop's model {compiling:.0f} s", flush=True)


def ten_times(scale):
    family = cart_pole(int(32 * scale))
    each = []
    for steps in 40, 400:
        solve = solver_for(family._replace(controls=np.zeros((steps, 1))))
        cold, found = timed(solve)
        warm = min(timed(solve)[0] for _ in range(3))
        each.append(warm / np.sum(found.iterations))
        print(f"  {steps} stages: {found}, {1e6 * each[-1]:,.0f} us an iteration, compiling {cold - warm:.0f} s")
    print(f"  {each[1] / each[0]:.1f} times the time")


def summary(scale):
    for group, ratios in RATIOS.items():
        if ratios:
            print(f"  {group}: geometric mean {np.exp(np.mean(np.log(ratios))):.2f}x, least {min(ratios):.2f}x")


CASES = {f"local: {make.__name__}": functools.partial(one_family, make) for make in WORKLOADS}
CASES["local: all of those"] = summary
CASES["local: ten times the horizon"] = ten_times
