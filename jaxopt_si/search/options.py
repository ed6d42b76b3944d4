"""The options that every search takes, and the steps that every search begins with."""

import contextlib
import math
from collections.abc import Callable, Iterator
from typing import NamedTuple, TypeVar

import numpy as np

from jaxopt_si.convex.analysis.extending import extended
from jaxopt_si.core.functions import Params, make_params
from jaxopt_si.core.inputs import as_real, as_scalar, as_vector, check_count
from jaxopt_si.core.monitor import Monitor
from jaxopt_si.core.tracing import NotTraceable, concrete, is_staging
from jaxopt_si.core.types import ArrayLike, PyTree
from jaxopt_si.search.driver import Progress
from jaxopt_si.search.incumbents import Incumbents

Tree = TypeVar("Tree")

_NOT_TRACEABLE = (
    "branch and bound runs its tree in Python, so it cannot be called under jit, vmap or scan. Call it outside them: "
    "its inner steps are compiled already, batch axes on the data solve a family at once, and jax.grad works."
)


class Settings(NamedTuple):
    gap: float
    max_nodes: float
    monitor: Monitor
    params: Params
    n: int | None
    x0: np.ndarray | None

    @property
    def batch_shapes(self) -> dict[str, tuple[int, ...]]:
        return {"params": self.params.batch, "x0": () if self.x0 is None else self.x0.shape[:-1]}

    def starts(self, batch: tuple[int, ...], variables: int) -> tuple[np.ndarray, np.ndarray]:
        """The members that have a point to try first, and those points. A failed result's NaN is no point."""
        given = np.full(variables, np.nan) if self.x0 is None else as_vector("x0", self.x0, variables, "variable")
        x = np.broadcast_to(given, (*batch, variables)).reshape(math.prod(batch), variables)
        member = np.flatnonzero(np.isfinite(x).all(axis=1))
        return member, x[member]

    def with_slacks(self, variables: int, slacks: int) -> "Settings":
        """For a program that has gained so many."""
        if self.x0 is None:
            return self
        return self._replace(x0=extended(as_vector("x0", self.x0, variables, "variable"), slacks))

    @contextlib.contextmanager
    def running(self) -> Iterator[None]:
        """Infinite bounds and the NaN of unsolved nodes are ordinary values in a tree, so NumPy keeps quiet."""
        with self.monitor.active("nodes"), np.errstate(all="ignore"):
            yield

    def incumbents(self, batch: tuple[int, ...], variables: int) -> Incumbents:
        return Incumbents(math.prod(batch), variables, self.gap, self.monitor, is_family=batch != ())


def make_settings(
    gap: float = 1e-6,
    time_limit: float | None = None,
    max_nodes: int | None = None,
    progress: bool = False,
    callback: Callable[[Progress], object] | None = None,
    params: PyTree = None,
    batched: bool = False,
    n: int | None = None,
    x0: ArrayLike | None = None,
) -> Settings:
    if is_staging():
        raise NotTraceable(_NOT_TRACEABLE)
    return Settings(
        gap=float(as_scalar("gap", gap, may_be_zero=True)),
        max_nodes=math.inf if max_nodes is None else check_count("max_nodes", max_nodes),
        monitor=Monitor(time_limit, progress, callback),
        params=make_params(params, batched),
        n=None if n is None else check_count("n", n, 1),
        x0=None if x0 is None else np.array(values_of(as_real("x0", x0)), float),
    )


def values_of(tree: Tree) -> Tree:
    return concrete(tree, _NOT_TRACEABLE)
