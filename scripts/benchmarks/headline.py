"""The small, medium, sparse and integer families against every peer that applies, and the README's figure."""

import functools
from pathlib import Path

import numpy as np

import jaxopt_si as si
from scripts.benchmarks import rivals
from scripts.benchmarks.timing import Entry, race
from scripts.benchmarks.workloads import against_peers, peers_on
from scripts.problems import integer_workloads, medium_workloads, sparse_workloads, workloads

GROUPS = {"small": workloads.WORKLOADS, "medium": medium_workloads.WORKLOADS, "sparse": sparse_workloads.WORKLOADS}
GROUPS |= {"integer": integer_workloads.WORKLOADS}
RATIOS = {group: {} for group in GROUPS}
_NAMES = {"piqp_dense": "dense PIQP", "piqp_sparse": "sparse PIQP", "piqp_multistage": "staged PIQP", "ecos": "ECOS"}
_NAMES |= {"daqp": "DAQP", "daqp_binary": "DAQP", "highs": "HiGHS", "highs_integer": "HiGHS", "scip_integer": "SCIP"}
_NAMES |= {"moreau": "Moreau", "clarabel": "Clarabel"}


def against_integer_peers(data):
    """Each side may use its gap of 1e-6."""
    entries = [Entry("ours", lambda: si.solve_mip(**data).objective, True), *peers_on(data, rivals.INTEGER_RIVALS)]
    _, ratios = race(entries, tol=2e-6, repeats=5, with_ratios=True)
    print(f"  {si.solve_mip(**data)}")
    return ratios["ours"]


def one_family(group, make, scale):
    compare = against_integer_peers if group == "integer" else against_peers
    RATIOS[group][make.__name__] = compare(make(int(GROUPS[group][make] * scale)))


def summary(scale):
    for group, found in RATIOS.items():
        if ratios := [ratio for ratio, _ in found.values()]:
            mean = np.exp(np.mean(np.log(ratios)))
            print(f"  {group}: geometric mean {mean:.2f}x over {len(ratios)}, least {min(ratios):.2f}x")
    if all(len(RATIOS[group]) == len(GROUPS[group]) for group in GROUPS):
        draw(RATIOS)


def draw(ratios):
    from matplotlib.figure import Figure

    figure = Figure(figsize=(7, 7.8), layout="constrained")
    axes = figure.subplots(len(ratios), sharex=True, height_ratios=[len(found) + 0.5 for found in ratios.values()])
    for ax, (group, found) in zip(axes, ratios.items(), strict=True):
        names = sorted(found, key=found.get)
        own = np.array([found[name][0] for name in names])
        ax.barh(names, own - 1, left=1, color=np.where(own >= 1, "#3b6fb6", "#c8553d"))
        for row, (ratio, peer) in enumerate(map(found.get, names)):
            ax.text(1.06 * max(ratio, 1), row, f"{ratio:.1f}x {_NAMES[peer]}", va="center", fontsize=9)
        ax.axvline(1, color="0.2", linewidth=1)
        ax.set_title(f"{group} families", loc="left", fontsize=10)
        ax.spines[["top", "right"]].set_visible(False)
    ax.set(xscale="log", xlim=(0.25, 250), xlabel="our speed as a ratio to the fastest peer's, on one CPU core")
    ax.set_xticks([0.5, 1, 2, 5, 10, 20, 50], ["0.5", "1", "2", "5", "10", "20", "50"])
    figure.savefig(Path(__file__).parents[2] / "docs" / "speed.png", dpi=110)


CASES = {
    f"{group}: {make.__name__}": functools.partial(one_family, group, make)
    for group, families in GROUPS.items()
    for make in families
}
CASES["small, medium, sparse and integer: all of those"] = summary
