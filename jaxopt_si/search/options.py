"""The options that every search takes, and the steps that every search begins with."""

import contextlib
import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, TypedDict, TypeVar

import numpy as np

from jaxopt_si.convex.options import check_names
from jaxopt_si.core.functions import Params, make_params
from jaxopt_si.core.inputs import as_scalar, check_count
from jaxopt_si.core.monitor import Monitor
from jaxopt_si.core.tracing import concrete, is_staging
from jaxopt_si.search.driver import Progress
from jaxopt_si.search.incumbents import Incumbents

Tree = TypeVar("Tree")

_NOT_TRACEABLE = (
    "branch and bound runs its tree in Python, so it cannot be called under jit, vmap or scan. Call it outside them: "
    "its inner steps are compiled already, batch axes on the data solve a family at once, and jax.grad works."
)


class SearchOptions(TypedDict, total=False):
    gap: float
    time_limit: float | None
    max_nodes: int | None
    progress: bool
    callback: Callable[[Progress], Any] | None
    params: Any
    batched: bool
    n: int | None


class Settings(NamedTuple):
    gap: float
    max_nodes: float
    monitor: Monitor
    params: Params
    n: int | None

    @contextlib.contextmanager
    def running(self) -> Iterator[None]:
        """Infinite bounds and the NaN of unsolved nodes are ordinary values in a tree, so NumPy keeps quiet."""
        with self.monitor.active("nodes"), np.errstate(all="ignore"):
            yield

    def incumbents(self, batch: tuple[int, ...], variables: int) -> Incumbents:
        return Incumbents(math.prod(batch), variables, self.gap, self.monitor, is_family=batch != ())


def make_settings(options: SearchOptions) -> Settings:
    check_names(options, SearchOptions.__annotations__)
    if is_staging():
        raise TypeError(_NOT_TRACEABLE)
    max_nodes = options.get("max_nodes")
    n = options.get("n")
    return Settings(
        float(as_scalar("gap", options.get("gap", 1e-6), may_be_zero=True)),
        math.inf if max_nodes is None else check_count("max_nodes", max_nodes),
        Monitor(options.get("time_limit"), options.get("progress", False), options.get("callback")),
        make_params(options.get("params"), options.get("batched", False)),
        None if n is None else check_count("n", n, 1),
    )


def values_of(tree: Tree) -> Tree:
    return concrete(tree, _NOT_TRACEABLE)
