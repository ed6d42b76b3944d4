"""Families shaped like users' own, against every peer that applies, with and without gradients."""

import functools
import importlib.util
from dataclasses import replace
from pathlib import Path
from unittest import mock

import jax
import numpy as np

import jaxopt_si as si
from jaxopt_si.execution import kernels
from jaxopt_si.execution.target import CPU, targeting
from scripts.benchmarks import rivals
from scripts.benchmarks.timing import Entry, race
from scripts.checks import kkt
from scripts.problems import workloads

PEERS_SOLVE = 128  # members; Moreau, which is batched too, solves them all
_PACKAGES = {"piqp_dense": "piqp", "piqp_sparse": "piqp", "highs": "highspy"}
_NAMES = {"daqp": "DAQP", "piqp_dense": "dense PIQP", "piqp_sparse": "sparse PIQP", "highs": "HiGHS", "ecos": "ECOS"}
_NAMES |= {"moreau": "Moreau", "clarabel": "Clarabel"}
RATIOS = {}


def solver_for(data):
    """Our solver as a function of the arrays."""
    if "cones" in data:
        return functools.partial(si.solve_socp, cones=data["cones"])
    return si.solve_qp if "P" in data else si.solve_lp


def arrays_of(data):
    return {name: value for name, value in data.items() if name != "cones"}


def first(count, data):
    own = rivals.varying(data)
    return {name: value[:count] if name in own else value for name, value in data.items()}


def peers_on(data, only=rivals.RIVALS):
    entries = []
    for rival in only:
        part = data if rival is rivals.moreau else first(PEERS_SOLVE, data)
        if importlib.util.find_spec(_PACKAGES.get(rival.__name__, rival.__name__)) and (run := rival(part)):
            entries.append(Entry(rival.__name__, run, score=functools.partial(rivals.objectives, part)))
    return entries


def worst_kkt_error(data, result):
    result, own = jax.tree.map(np.asarray, result), rivals.varying(data)
    return max(
        kkt.kkt_error(data | {name: data[name][k] for name in own}, jax.tree.map(lambda leaf, k=k: leaf[k], result))
        for k in range(len(result.x))
    )


def against_peers(name, data):
    """Our call takes NumPy arrays, as the peers do."""
    solve = functools.partial(solver_for(data), **arrays_of(data))
    _, ratios = race([Entry("ours", lambda: solve().objective, True), *peers_on(data)], repeats=5, with_ratios=True)
    print(f"  {solve()}, worst KKT error in NumPy {worst_kkt_error(data, solve()):.1e}")
    RATIOS[name] = ratios["ours"]


def one_family(make, scale):
    against_peers(make.__name__, make(int(workloads.WORKLOADS[make] * scale)))


def summary(scale):
    if RATIOS:
        ratios = [ratio for ratio, _ in RATIOS.values()]
        print(f"  geometric mean {np.exp(np.mean(np.log(ratios))):.2f}x over {len(ratios)}, least {min(ratios):.2f}x")
    if len(RATIOS) == len(workloads.WORKLOADS):
        draw(RATIOS)


def draw(ratios):
    """The README's figure."""
    from matplotlib.figure import Figure

    names = sorted(ratios, key=ratios.get)
    ax = Figure(figsize=(7, 4), layout="constrained").subplots()
    bars = ax.barh(names, [ratios[name][0] for name in names], color="#3b6fb6")
    ax.bar_label(bars, [f"{ratios[name][0]:.1f}x {_NAMES[ratios[name][1]]}" for name in names], padding=4)
    ax.axvline(1, color="0.2", linewidth=1)
    ax.set(
        xlabel="our speed as a ratio to the fastest peer's, on one CPU core", xlim=(0, 1.3 * max(ratios.values())[0])
    )
    ax.spines[["top", "right"]].set_visible(False)
    ax.figure.savefig(Path(__file__).parents[2] / "docs" / "speed.png", dpi=110)


def under_transformations(make, scale):
    """The loss is a weighted sum of x, and its gradient is in the arrays that differ between members."""
    data = make(int(workloads.WORKLOADS[make] * scale))
    solve, everything = solver_for(data), jax.device_put(arrays_of(data))
    own = {name: everything[name] for name in rivals.varying(data)}
    weights = np.cos(np.arange(data["c"].shape[-1]))

    def loss(own):
        result = solve(**arrays_of(data) | own)
        return (result.x @ weights).sum(), result.objective

    closed, traced = jax.jit(loss), jax.jit(lambda arrays: solve(**arrays).objective)
    gradient = jax.jit(jax.value_and_grad(loss, has_aux=True))
    race(
        [
            Entry("direct", lambda: solve(**everything).objective),
            Entry("jit, matrices closed over", lambda: closed(own)[1], True),
            Entry("jit, matrices traced", lambda: traced(everything), True),
            Entry("jit, value and gradient", lambda: jax.block_until_ready(gradient(own))[0][1], True),
        ],
        repeats=5,
    )


def longer(scale):
    for make in workloads.mpc_condensed, workloads.mpc_staged, workloads.mpc_varying:
        print(f"  {make.__name__}, horizon 30")
        against_peers(make.__name__ + " x3", make(max(8, int(workloads.WORKLOADS[make] * scale) // 2), horizon=30))
    print("  shortest_path, 8 x 24")
    against_peers("shortest_path x3", workloads.shortest_path(int(256 * scale), length=24))
    RATIOS.clear()


def without_merging(scale):
    """As with a release of JAX on which merging has not been tested."""
    for make in workloads.WORKLOADS:
        data = make(int(workloads.WORKLOADS[make] * scale))
        solve = functools.partial(solver_for(data), **arrays_of(data))

        def unmerged(solve=solve):
            with mock.patch.object(kernels, "_FIRST_UNTESTED_JAX", (0,)), targeting(replace(CPU, name="unmerged")):
                return solve().objective

        merged = Entry(make.__name__, lambda solve=solve: solve().objective)
        race([merged, Entry("unmerged", unmerged, True)], repeats=5)


CASES = {f"peers: {make.__name__}": functools.partial(one_family, make) for make in workloads.WORKLOADS}
CASES |= {"peers: all of those": summary, "three times as long": longer, "without merging": without_merging}
CASES |= {
    f"transformed: {make.__name__}": functools.partial(under_transformations, make) for make in workloads.WORKLOADS
}
