"""Cholesky's factorisation H = U'U of medium matrices across lanes, a tile at a time.

LAPACK takes one member after another, and at these sizes spends most of its time in packing them. The loops here run
over the tiles of the upper triangle alone, so the program is the same for any size.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxopt_si.execution.kernels import own_loop
from jaxopt_si.execution.lanes import positions, written
from jaxopt_si.execution.small_matrices import added, inverse_ldl, stage_of, transposed_product

_SIDES = range(8, 13)  # of a tile: its sums are long enough for LLVM to vectorise, and three tiles fit the first cache


def _place(i: Array, j: Array) -> Array:
    """Of a tile with i <= j."""
    return lax.div(j * (j + 1), np.int32(2)) + i


def _put(stack: Array, place: Array, value: Array) -> Array:
    return written(stack.ravel(), value.ravel(), place * np.int32(value.size)).reshape(stack.shape)


@own_loop
def _product(M: Array, v: Array) -> Array:
    return added(M[:, k, None] * v[k][None] for k in range(len(v)))


@own_loop
def _less_transposed(acc: Array, tiles: Array, place: Array, others: Array, other: Array) -> Array:
    return acc - transposed_product(stage_of(tiles, place), stage_of(others, other))


@own_loop
def _less(acc: Array, tiles: Array, place: Array, others: Array, other: Array) -> Array:
    M, v = stage_of(tiles, place), stage_of(others, other)
    return acc - added(M[:, k, None] * v[k][None] for k in range(len(v)))


class TiledCholesky(NamedTuple):
    """Offers the solves of `Cholesky`, for right-hand sides with lanes."""

    tiles: Array  # (triangle, side, side, lanes). On the diagonal is the inverse of U's transpose

    @property
    def exists(self) -> Array:
        """The root of a negative pivot is NaN, which spreads to all that follows it."""
        return jnp.isfinite(self.tiles[-1, -1, -1]) & jnp.all(jnp.isfinite(self.tiles[-1, :, 0]), axis=0)

    def _by_tile(self, rhs: Array) -> Array:
        """(tiles, side, columns, lanes)."""
        count, side = math.isqrt(2 * len(self.tiles)), self.tiles.shape[1]
        padded = jnp.pad(rhs.reshape(len(rhs), -1), ((0, count * side - len(rhs)), (0, 0)))
        return padded.reshape(count, side, -1, rhs.shape[-1])

    def forward(self, rhs: Array) -> Array:
        def row(i: Array, y: Array) -> Array:
            def less(k: Array, acc: Array) -> Array:
                return _less_transposed(acc, self.tiles, _place(k, i), y, k)

            left = lax.fori_loop(jnp.int32(0), i, less, stage_of(y, i))
            return _put(y, i, _product(stage_of(self.tiles, _place(i, i)), left))

        y = self._by_tile(rhs)
        return lax.fori_loop(jnp.int32(0), jnp.int32(len(y)), row, y).reshape(-1, *rhs.shape[1:])[: len(rhs)]

    def backward(self, rhs: Array) -> Array:
        def row(done: Array, x: Array) -> Array:
            i = len(x) - 1 - done

            def less(j: Array, acc: Array) -> Array:
                return _less(acc, self.tiles, _place(i, j), x, j)

            left = lax.fori_loop(i + 1, jnp.int32(len(x)), less, stage_of(x, i))
            return _put(x, i, own_loop(transposed_product)(stage_of(self.tiles, _place(i, i)), left))

        x = self._by_tile(rhs)
        return lax.fori_loop(jnp.int32(0), jnp.int32(len(x)), row, x).reshape(-1, *rhs.shape[1:])[: len(rhs)]

    def solve(self, rhs: Array) -> Array:
        return self.backward(self.forward(rhs))


def tiled_cholesky(H: Array, more: Array) -> TiledCholesky:
    """Of H + diag(more). It reads the upper triangle."""
    n, _, lanes = H.shape
    side = min(_SIDES, key=lambda side: -n % side)
    count = -(-n // side)
    spare = count * side - n
    flat = jnp.pad(H.reshape(n, n * lanes), ((0, spare), (0, spare * lanes)))
    more = jnp.pad(more, ((0, spare), (0, 0)), constant_values=1).reshape(count, side, lanes)

    def reduced(tiles: Array, i: Array, j: Array) -> Array:
        """The tile of H, less what the rows above it give."""
        corner = i * side, j * (side * lanes)
        given = own_loop(lambda flat, *corner: lax.dynamic_slice(flat, corner, (side, side * lanes)))(flat, *corner)

        def less(k: Array, acc: Array) -> Array:
            return _less_transposed(acc, tiles, _place(k, i), tiles, _place(k, j))

        return lax.fori_loop(jnp.int32(0), i, less, given.reshape(side, side, lanes))

    def row(i: Array, tiles: Array) -> Array:
        pivot = reduced(tiles, i, i)
        down, across = positions(pivot, 0), positions(pivot, 1)
        pivot = jnp.where(down <= across, pivot, pivot.swapaxes(0, 1)) + jnp.where(down == across, stage_of(more, i), 0)
        unit, reciprocal = inverse_ldl(pivot)
        root = own_loop(jnp.multiply)(unit, own_loop(jnp.sqrt)(reciprocal)[:, None])

        def beside(j: Array, tiles: Array) -> Array:
            return _put(tiles, _place(i, j), _product(root, reduced(tiles, i, j)))

        return lax.fori_loop(i + 1, jnp.int32(count), beside, _put(tiles, _place(i, i), root))

    empty = jnp.zeros((count * (count + 1) // 2, side, side, lanes), H.dtype)
    return TiledCholesky(lax.fori_loop(jnp.int32(0), jnp.int32(count), row, empty))
