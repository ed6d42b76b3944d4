"""For the drivers in Python, which number a family's members along one axis and restore its shape at the end."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxopt_si.core.program import Program
from jaxopt_si.core.tracing import is_staging


def flatten(array: Any, core_ndim: int, batch: tuple[int, ...]) -> Any:
    """`array` with one batch axis, of length one if it is shared."""
    own = array.shape[: array.ndim - core_ndim]
    core = array.shape[array.ndim - core_ndim :]
    if math.prod(own) == 1:
        return array.reshape(1, *core)
    broadcast = jnp.broadcast_to if isinstance(array, jax.Array) else np.broadcast_to
    return broadcast(array, batch + core).reshape(math.prod(batch), *core)


def summed_to(array: Any, batch: tuple[int, ...], core_ndim: int) -> Any:
    """Over the batch axes along which an array with that `batch` is shared. It is the transpose of broadcasting."""
    rank = array.ndim - core_ndim
    own = (1,) * (rank - len(batch)) + batch
    shared = tuple(axis for axis in range(rank) if own[axis] != array.shape[axis])
    return (array.sum(axis=shared) if shared else array).reshape(batch + array.shape[rank:])


def flatten_program(program: Program, batch: tuple[int, ...]) -> Program:
    return jax.tree.map(lambda leaf: flatten(leaf, leaf.ndim - len(batch), batch), program.with_rank(len(batch)))


def flatten_leaves(tree: Any, batch: tuple[int, ...]) -> Any:
    """For leaves whose first axis is the last batch axis."""
    return jax.tree.map(lambda leaf: flatten(leaf, leaf.ndim - 1, batch), tree)


def unflatten(result: Any, batch: tuple[int, ...]) -> Any:
    """Values leave as NumPy arrays, which stay float64 whether or not the user has switched that on in JAX."""

    def restore(leaf: Any) -> Any:
        leaf = leaf if isinstance(leaf, jax.core.Tracer) or is_staging() else np.asarray(leaf)
        return leaf.reshape(batch + leaf.shape[1:])

    return jax.tree.map(restore, result)


def rank_within(member: np.ndarray, *keys: np.ndarray) -> np.ndarray:
    """Each entry's place among those of its member, in the order of the keys; the first key decides first."""
    order = np.lexsort((*keys[::-1], member))
    rank = np.empty(len(member), int)
    rank[order] = np.arange(len(member)) - np.searchsorted(member[order], member[order])
    return rank
