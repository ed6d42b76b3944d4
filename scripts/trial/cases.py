"""One family for each kind of code that a device must run."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import jaxopt_si as si
from scripts.benchmarks import rivals
from scripts.benchmarks.sparse import with_sparse_matrices
from scripts.benchmarks.workloads import solver_for
from scripts.problems import local_workloads, sparse_workloads, workloads

DISTINCT = 128  # members of a sparse family, which is made dense at first; a larger one repeats them


class Family(NamedTuple):
    solve: Callable[[Any], Any]
    argument: np.ndarray  # of `solve`, with a first axis of members; the gradient is taken in it


def convex(make: Callable, name: str, count: int) -> Family:
    data = make(count)
    solve = solver_for(data)
    return Family(lambda own: solve(**data | {name: own}), data[name])


def sparse(make: Callable, name: str, count: int) -> Family:
    dense = make(min(count, DISTINCT))
    data = with_sparse_matrices(dense)
    for own in rivals.varying(dense):
        data[own] = jax.tree.map(lambda leaf: leaf[np.arange(count) % DISTINCT], data[own])
    return convex(lambda _: data, name, count)


def local(make: Callable, name: str, count: int) -> Family:
    family = make(count)
    solve = local_workloads.solver_for(family)
    return Family(lambda own: solve(**{name: own}), getattr(family, name))


def transport(count: int) -> Family:
    """There is a derivative only along margins whose sums stay equal, so each is divided by its own."""
    data = workloads.transport(count)

    def solve(margins: Any) -> si.Result:
        return si.solve_lp(**data | {"b_eq": (margins / margins.sum(axis=2, keepdims=True)).reshape(count, -1)})

    return Family(solve, data["b_eq"].reshape(count, 2, -1))


def fit(count: int) -> Family:
    """The parabola above an exponential that has the least area, by cutting planes."""
    above = si.ForAll(lambda x, t, rate: x[0] + x[1] * t + x[2] * t**2 - jnp.exp(rate * t), 0, 1)
    area = np.array([1, 1 / 2, 1 / 3])
    return Family(lambda rate: si.solve_lsip(area, above, params=rate, batched=True), np.linspace(1, 2, count))


def knapsack(count: int) -> Family:
    """Of few items, so that a CPU that stands in gets through a GPU's wide waves."""
    rng = np.random.default_rng(0)
    weights, values = rng.uniform(3, 8, (2, 10)), rng.gamma(4, 1, (count, 10))
    return Family(lambda c: si.solve_mip(c, np.ones(10), weights, [25, 25], lower=0, upper=1), -values)


TIMED = {
    "safety_filter": functools.partial(convex, workloads.safety_filter, "c"),
    "quadrotor": functools.partial(sparse, sparse_workloads.quadrotor, "b_eq"),
    "markowitz": functools.partial(convex, workloads.markowitz, "c"),
    "reach": functools.partial(local, local_workloads.reach, "params"),
    "foot_forces": functools.partial(convex, workloads.foot_forces, "c"),
    "power_flow": functools.partial(sparse, sparse_workloads.power_flow, "b_eq"),
    "cart_pole": functools.partial(local, local_workloads.cart_pole, "initial_state"),
}
THROUGH_PYTORCH = "torch_layer"
CASES = TIMED | {"transport": transport, "fit": fit, "knapsack": knapsack, THROUGH_PYTORCH: TIMED["markowitz"]}
# Those that qpax and Moreau can be given, by the functions that make their arrays.
FOR_PEERS = {name: case.args[0] for name, case in TIMED.items() if case.func is not local}
