"""Families shaped like users' own, under transformations and at other sizes."""

import functools
import importlib.util
from dataclasses import replace
from unittest import mock

import jax
import numpy as np

import jaxopt_si as si
from jaxopt_si.execution import kernels
from jaxopt_si.execution.target import CPU, targeting
from scripts.benchmarks import rivals
from scripts.benchmarks.timing import Entry, race, timed
from scripts.checks import kkt
from scripts.problems import workloads

PEERS_SOLVE = 128  # members; Moreau, which is batched too, solves them all
_TRIAL = 4
_FAR_BEHIND = 20  # times the fastest; setting up once for more members would not make up for that
_PACKAGES = {name: name for name in ("daqp", "piqp", "ecos", "moreau", "clarabel")}
_PACKAGES |= {"highs": "highspy", "scip": "pyscipopt"}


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
    """A peer that is far behind on the first few members is not given the rest."""

    def entry(rival, part):
        return Entry(rival.__name__, rival(part), score=functools.partial(rivals.objectives, part))

    installed = [rival for rival in only if importlib.util.find_spec(_PACKAGES[rival.__name__.split("_")[0]])]
    trials = {rival: trial for rival in installed if (trial := entry(rival, first(_TRIAL, data))).run}
    seconds = {rival: min(timed(trial.run)[0] for _ in range(2)) for rival, trial in trials.items()}
    return [
        trial
        if seconds[rival] > _FAR_BEHIND * min(seconds.values())
        else entry(rival, data if rival is rivals.moreau else first(PEERS_SOLVE, data))
        for rival, trial in trials.items()
    ]


def worst_kkt_error(data, result):
    result, own = jax.tree.map(np.asarray, result), rivals.varying(data)
    return max(
        kkt.kkt_error(data | {name: data[name][k] for name in own}, jax.tree.map(lambda leaf, k=k: leaf[k], result))
        for k in range(len(result.x))
    )


def against_peers(data):
    """Our ratio to the fastest peer, and its name. Our call takes NumPy arrays, as the peers do."""
    solve = functools.partial(solver_for(data), **arrays_of(data))
    _, ratios = race([Entry("ours", lambda: solve().objective, True), *peers_on(data)], repeats=5, with_ratios=True)
    print(f"  {solve()}, worst KKT error in NumPy {worst_kkt_error(data, solve()):.1e}")
    return ratios["ours"]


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
        against_peers(make(max(8, int(workloads.WORKLOADS[make] * scale) // 2), horizon=30))
    print("  shortest_path, 8 x 24")
    against_peers(workloads.shortest_path(int(256 * scale), length=24))


def without_merging(scale):
    """As with a release of JAX on which merging has not been tested."""
    for make in workloads.WORKLOADS:
        data = make(int(workloads.WORKLOADS[make] * scale))
        solve = functools.partial(solver_for(data), **arrays_of(data))

        def unmerged(solve=solve):
            with mock.patch.object(kernels, "_may_merge", bool), targeting(replace(CPU, name="unmerged")):
                return solve().objective

        merged = Entry(make.__name__, lambda solve=solve: solve().objective)
        race([merged, Entry("unmerged", unmerged, True)], repeats=5)


CASES = {"three times as long": longer, "without merging": without_merging}
CASES |= {
    f"transformed: {make.__name__}": functools.partial(under_transformations, make) for make in workloads.WORKLOADS
}
