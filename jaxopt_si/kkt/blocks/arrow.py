"""Adds a few variables and rows that touch everything to a factorisation without them, by one Schur complement.

[K0  B]
[B'  D],      S = D - B' K0^-1 B.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxopt_si.execution.lanes import positions, rows_at, rows_or_zero, total
from jaxopt_si.execution.small_matrices import inverse_ldl, times, transposed_times
from jaxopt_si.kkt.inertia import Inertia


class Arrow(NamedTuple):
    nodes: np.ndarray
    columns: Array  # (nodes, all): those of the whole matrix
    solved: Array  # (nodes, all): K0^-1 B, with zeros in the arrow's own places
    root: Array
    pivots: Array

    @property
    def inertia(self) -> Inertia:
        """What it adds to that of K0."""
        return Inertia.of_pivots(self.pivots)

    def corrected(self, rhs: Array, without: Array) -> Array:
        """The whole solution, from that of K0."""
        left = rows_at(rhs, self.nodes) - total(self.columns * without[None], axis=1)
        own = transposed_times(self.root, self.pivots * times(self.root, left))
        place = np.full(len(rhs), len(self.nodes))
        place[self.nodes] = np.arange(len(self.nodes))
        return without - transposed_times(self.solved, own) + rows_or_zero(own, place)


def arrow(nodes: np.ndarray, multiply: Callable[[Array], Array], solve: Callable[[Array], Array], like: Array) -> Arrow:
    """`multiply` is by the whole matrix. `solve` is with K0, and neither reads nor writes the arrow's places."""

    def column(node: Array) -> tuple[Array, Array]:
        whole = multiply((positions(like) == node).astype(like.dtype))
        return whole, solve(whole)

    columns, solved = lax.map(column, jnp.asarray(nodes, jnp.int32))
    S = jnp.stack([rows_at(own, nodes) - total(solved * own[None], axis=1) for own in columns])
    return Arrow(nodes, columns, solved, *inverse_ldl(S))
