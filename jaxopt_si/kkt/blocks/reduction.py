"""Factors a definite chain by cyclic reduction (Heller, 1976), for one member without lanes.

Each level eliminates every second stage, all in the same few calls. So an accelerator takes log N steps, and not N.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax


class _Level(NamedTuple):
    root: Array  # (even stages, z, z): the inverse of the Cholesky factor of each
    ties: Array  # (even stages, 2 z, z): to the odd stages before and after each, times root'


class CyclicReduction(NamedTuple):
    levels: tuple[_Level, ...]

    @property
    def exists(self) -> Array:
        return jnp.isfinite(self.levels[-1].root).all()  # a failure spreads to the later levels

    def solve(self, g: Array) -> Array:
        """For a right-hand side of the shape (stages, z)."""
        size = g.shape[1]
        halves, counts = [], []
        for root, ties in self.levels:
            counts.append(len(g))
            halves.append(_times(root, g[::2]))
            pulls = _times(ties, halves[-1])
            g = g[1::2] - _from_neighbours(pulls[:, size:], pulls[:, :size], len(g) // 2)
        z = g
        for (root, ties), half, count in zip(self.levels[::-1], halves[::-1], counts[::-1], strict=True):
            odd = _with_length(z, len(root))
            neighbours = jnp.concatenate([_with_length(jnp.pad(z, ((1, 0), (0, 0))), len(root)), odd], axis=1)
            even = _times(root.mT, half - _times(ties.mT, neighbours))
            z = jnp.stack([even, odd], axis=1).reshape(-1, size)[:count]
        return z


def cyclic_reduction(H: Array, C: Array) -> CyclicReduction:
    """H is on the diagonal, and C[k] ties stage k to the one before it. Both are (stages, z, z)."""
    size = H.shape[1]
    levels = []
    while len(H):
        factor = lax.linalg.cholesky(H[::2], symmetrize_input=False)
        identity = jnp.broadcast_to(jnp.eye(size, dtype=H.dtype), factor.shape)
        root = lax.linalg.triangular_solve(factor, identity, left_side=True, lower=True)
        ties = jnp.concatenate([C[::2].mT, _with_length(C[1::2], len(root))], axis=1) @ root.mT
        levels.append(_Level(root, ties))
        fill = ties @ ties.mT
        count = len(H) // 2
        H = H[1::2] - _from_neighbours(fill[:, size:, size:], fill[:, :size, :size], count)
        C = -fill[:count, size:, :size]
    return CyclicReduction(tuple(levels))


def _times(M: Array, v: Array) -> Array:
    """A sum, which XLA fuses with its neighbours where a matrix product would be a launch of its own."""
    return jnp.sum(M * v[:, None], axis=-1)


def _with_length(stack: Array, length: int) -> Array:
    return jnp.pad(stack[:length], [(0, max(length - len(stack), 0))] + [(0, 0)] * (stack.ndim - 1))


def _from_neighbours(onward: Array, backward: Array, count: int) -> Array:
    """What each of `count` odd stages gets from the even ones on its two sides."""
    return onward[:count] + _with_length(backward[1:], count)
