"""The one type that describes a convex problem, or a family of them."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxopt_si.core.cone_types import ConeType, cone_sizes
from jaxopt_si.core.sparse import Sparse
from jaxopt_si.core.types import Data

CORE_NDIM = {"P": 2, "c": 1, "A_ub": 2, "b_ub": 1, "A_eq": 2, "b_eq": 1, "lower": 1, "upper": 1, "G": 2, "h": 1}
CORE_NDIM |= {"b_lb": 1, "soft": 1}
"""How many trailing axes of each array belong to one member."""

MATRICES = ("P", "A_ub", "A_eq", "G")

ROW_BLOCKS = (("A_ub", "b_ub"), ("A_eq", "b_eq"), ("G", "h"))
"""The names of each matrix and of its right-hand side."""


def cone_heads(cones: Sequence[ConeType]) -> np.ndarray:
    """The first row of each cone."""
    return np.cumsum([0, *cone_sizes(cones)])[:-1]


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Program:
    """Minimise x'Px/2 + c'x with b_lb <= A_ub x <= b_ub, A_eq x == b_eq, lower <= x <= upper and h - Gx in `cones`.

    A row of A_ub may be broken at its price in `soft`. Absent constraints have no rows; other absent arrays are None.
    """

    P: Data | None
    c: Data
    A_ub: Data
    b_ub: Data
    A_eq: Data
    b_eq: Data
    lower: Data | None
    upper: Data | None
    G: Data
    h: Data
    cones: tuple[ConeType, ...] = field(metadata={"static": True})
    b_lb: Data | None = None
    soft: Data | None = None

    def arrays(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in CORE_NDIM if getattr(self, name) is not None}

    def updated(self, **arrays: Data) -> "Program":
        return replace(self, **arrays)

    @property
    def variables(self) -> int:
        return self.c.shape[-1]

    @property
    def rows(self) -> int:
        """The number of matrix rows; bounds are not among them."""
        return self.b_ub.shape[-1] + self.b_eq.shape[-1] + self.h.shape[-1]

    @property
    def is_sparse(self) -> bool:
        """Whether some matrix is a `Sparse`. Only the convex solvers take such a program."""
        return any(isinstance(getattr(self, name), Sparse) for name in MATRICES)

    @property
    def is_unconstrained(self) -> bool:
        """Whether it holds a linear cost and nothing else."""
        return not self.rows and all(part is None for part in (self.P, self.lower, self.upper))

    @property
    def batch(self) -> tuple[int, ...]:
        return np.broadcast_shapes(*(a.shape[: a.ndim - CORE_NDIM[name]] for name, a in self.arrays().items()))

    @property
    def rank(self) -> int:
        """The number of batch axes."""
        return len(self.batch)

    def with_rank(self, rank: int) -> "Program":
        """Every array given `rank` batch axes, as the batching layer expects."""
        return self.updated(**{name: with_rank(a, CORE_NDIM[name], rank) for name, a in self.arrays().items()})


def with_rank(array: Any, core_ndim: int, rank: int) -> Array:
    """`array` with leading axes of length one, up to `rank` batch axes."""
    added = (1,) * (rank + core_ndim - array.ndim)
    return jax.tree.map(lambda leaf: leaf.reshape(added + leaf.shape), array)
