"""Array operations for one problem whose arrays may carry a trailing axis of lanes.

A tiny problem cannot fill a vector register, so the batching layer lays several side by side along a last axis.
Algorithms need not know: they index and reduce along leading axes, through these functions, and their scalars
broadcast over the lanes. Shapes in this package leave that axis out.
"""

import functools
from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.experimental.xla_metadata import set_xla_metadata

Tree = TypeVar("Tree")

# XLA's CPU back end rewrites longer reductions as windows, which it does not vectorise.
_LONGEST_REDUCTION = 32


def own_kernel(fn: Callable[..., Array]) -> Callable[..., Array]:
    """Keeps XLA from fusing other work into `fn` on a CPU, where only a short loop body is vectorised across lanes."""
    jitted = jax.jit(fn)

    @functools.wraps(fn)
    def call(*arrays: Array) -> Array:
        with set_xla_metadata(**({"inlineable": "false"} if jax.default_backend() == "cpu" else {})):
            return jitted(*arrays)

    return call


def _add(a: Array, b: Array) -> Array:
    # A plain `a + b` is recognised and sent to a library kernel that is three times slower at these sizes.
    return a - (-b)


def _reduce(piece: Callable[[int, int], Array], length: int, axis: int, start: float, combine: Callable) -> Array:
    """Reduces the array whose part from `i` to `j` along `axis` is `piece(i, j)`."""
    step = _LONGEST_REDUCTION if length <= 4 * _LONGEST_REDUCTION else length
    pieces = [piece(i, min(i + step, length)) for i in range(0, max(length, 1), step)]
    return functools.reduce(combine, [lax.reduce(p, np.array(start, p.dtype), combine, (axis,)) for p in pieces])


def contract(a: Array, b: Array, axis: int = 0) -> Array:
    """The sum of `a * b` along `axis`."""

    def piece(i: int, j: int) -> Array:
        return lax.slice_in_dim(a, i, j, axis=axis) * lax.slice_in_dim(b, i, j, axis=axis)

    return _reduce(piece, a.shape[axis], axis, 0, _add)


def total(v: Array, axis: int = 0) -> Array:
    return _reduce(lambda i, j: lax.slice_in_dim(v, i, j, axis=axis), v.shape[axis], axis, 0, _add)


def largest(v: Array, floor: float = 0.0) -> Array:
    """The largest entry along the first axis, or `floor` if that is larger."""
    return _reduce(lambda i, j: v[i:j], len(v), 0, floor, lambda a, b: -lax.min(-a, -b))


def peak(v: Array) -> Array:
    """The infinity norm."""
    return largest(jnp.abs(v))


def positions(like: Array, axis: int = 0) -> Array:
    """Each entry's index along `axis`."""
    return lax.broadcasted_iota(jnp.int32, like.shape, axis)


def pick(v: Array, index: Array, axis: int = 0) -> Array:
    """`v[index]` along `axis`, with an index for each lane."""
    if index.ndim == 0:
        return lax.dynamic_index_in_dim(v, index, axis, keepdims=False)
    index = index.reshape((1,) * (v.ndim - 1) + index.shape)
    return jnp.take_along_axis(v, index, axis, mode="promise_in_bounds", wrap_negative_indices=False).squeeze(axis)


def choose(condition: Array, then: Tree, otherwise: Tree) -> Tree:
    """`jnp.where` over two pytrees, with a scalar condition for each lane."""
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), then, otherwise)


def argmax(scores: Array) -> tuple[Array, Array]:
    """Where the largest of nonnegative scores is, and whether it is above zero.

    The index rides in the lowest bits, so one plain reduction finds both; among near ties the last wins.
    """
    mask = 2 ** len(scores).bit_length() - 1
    bits = lax.bitcast_convert_type(scores, jnp.dtype(f"int{jnp.finfo(scores.dtype).bits}"))
    tagged = (bits & ~mask) | positions(scores).astype(bits.dtype)
    best = _reduce(lambda i, j: tagged[i:j], len(scores), 0, 0, lambda a, b: ~lax.min(~a, ~b))
    return (best & mask).astype(jnp.int32), best > mask


def each_lane(fn: Callable[..., Tree], has_lanes: bool) -> Callable[..., Tree]:
    """For work that has no form across lanes, such as a call of LAPACK."""
    return jax.vmap(fn, -1, -1) if has_lanes else fn
