"""Array operations for one problem whose arrays may carry a trailing axis of lanes.

A tiny problem cannot fill a vector register, so the batching layer lays several side by side along a last axis.
Algorithms need not know: they index and reduce along leading axes, through these functions, and their scalars
broadcast over the lanes. Shapes in this package leave that axis out.
"""

import functools
from collections.abc import Callable
from operator import mul
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxopt_si.execution.kernels import own_loop
from jaxopt_si.execution.target import current_target

Tree = TypeVar("Tree")

# On a CPU, a reduction is vectorised across lanes only if it is unrolled: if it is short, and alone in its loop.
_LONGEST_UNROLLED = 16
_LONGEST_FUSED = 4
_LONGEST_PLAIN = 32  # XLA rewrites longer reductions as windows, which it never vectorises
_MOST_PIECES = 5


def _add(a: Array, b: Array) -> Array:
    # A plain `a + b` is recognised and sent to a library kernel that is three times slower at these sizes.
    return a - (-b)


def _larger(a: Array, b: Array) -> Array:
    return -lax.min(-a, -b)


def _larger_integer(a: Array, b: Array) -> Array:
    return ~lax.min(~a, ~b)


def fold(*factors: Array, axis: int, start: float = 0, combine: Callable = _add) -> Array:
    """Reduces the product of the `factors` along `axis`, in the loop of whatever surrounds it."""
    length = factors[0].shape[axis]
    step = _LONGEST_PLAIN if factors[0].ndim == 1 else _LONGEST_UNROLLED
    if length > _MOST_PIECES * step:
        return _fold_in_stages(factors, axis=axis, start=start, combine=combine)

    def reduced(first: int) -> Array:
        piece = functools.reduce(mul, [lax.slice_in_dim(v, first, min(first + step, length), 1, axis) for v in factors])
        return lax.reduce(piece, np.array(start, piece.dtype), combine, (axis,))

    return functools.reduce(combine, map(reduced, range(0, max(length, 1), step)))


def _fold_in_stages(factors: tuple[Array, ...], axis: int, **how: Any) -> Array:
    """The first stage is stored. XLA would otherwise join the two into one long reduction."""
    count = factors[0].shape[axis] // _LONGEST_UNROLLED
    slabs, rests = zip(*(jnp.split(v, [count * _LONGEST_UNROLLED], axis) for v in factors), strict=True)
    slabs = tuple(v.reshape(*v.shape[:axis], _LONGEST_UNROLLED, count, *v.shape[axis + 1 :]) for v in slabs)
    first = lax.optimization_barrier(fold(*slabs, axis=axis, **how))
    return fold(jnp.concatenate([first, functools.reduce(mul, rests)], axis), axis=axis, **how)


@functools.cache
def _fold_alone(**how: Any) -> Callable[..., Array]:
    return own_loop(functools.partial(fold, **how))


@functools.cache
def _fold_traced_once(**how: Any) -> Callable[..., Array]:
    return jax.jit(functools.partial(fold, **how))


def _reduce(*factors: Array, axis: int = 0, **how: Any) -> Array:
    is_long = factors[0].ndim > 1 and factors[0].shape[axis] > _LONGEST_FUSED
    return (_fold_alone if is_long else _fold_traced_once)(axis=axis, **how)(*factors)


def dot(a: Array, b: Array) -> Array:
    """The sum of `a * b` along the first axis."""
    return _reduce(a, b)


def total(v: Array, axis: int = 0) -> Array:
    return _reduce(v, axis=axis)


def largest(v: Array, floor: float = 0.0) -> Array:
    """The largest entry along the first axis, or `floor` if that is larger."""
    return _reduce(v, start=floor, combine=_larger)


def inf_norm(v: Array) -> Array:
    """The infinity norm."""
    return largest(jnp.abs(v))


def any_entry(mask: Array) -> Array:
    """Whether the mask is set anywhere along the first axis."""
    return largest(mask.astype(jnp.float32)) > 0


def positions(like: Array, axis: int = 0) -> Array:
    """Each entry's index along `axis`."""
    return lax.broadcasted_iota(jnp.int32, like.shape, axis)


def pick(v: Array, index: Array, axis: int = 0) -> Array:
    """`v[index]` along `axis`, with an index for each lane."""
    if index.ndim == 0:
        return lax.dynamic_index_in_dim(v, index, axis, keepdims=False, allow_negative_indices=False)
    index = index.reshape((1,) * (v.ndim - 1) + index.shape)
    return jnp.take_along_axis(v, index, axis, mode="promise_in_bounds", wrap_negative_indices=False).squeeze(axis)


def rows_at(v: Array, index: Array | np.ndarray) -> Array:
    """`v[index]`, with the same index in every lane. It must lie within the first axis."""
    if not index.size:
        return jnp.zeros_like(v, shape=index.shape + v.shape[1:])
    if isinstance(index, np.ndarray) and index.dtype.kind != "u":
        index = index.astype(np.uint32)
    return jnp.asarray(v).at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)


def rows_or_zero(v: Array, index: np.ndarray) -> Array:
    """As `rows_at`, with zero for the index just past the end."""
    return rows_at(joined(v, jnp.zeros_like(v[:1])), index)


@own_loop
def joined(*parts: Array) -> Array:
    """Stored, as a gather from a join that XLA fuses into it tests every index against every part."""
    return jnp.concatenate(parts)


def for_all_lanes(constants: np.ndarray, like: Array) -> np.ndarray:
    """A vector that broadcasts against the vector `like`, in its dtype."""
    return constants.astype(like.dtype).reshape(-1, *[1] * (like.ndim - 1))


def put(v: Array, index: Array, value: Array) -> Array:
    """`v` with `value` at `index` of its first axis, for one problem without lanes."""
    if v.ndim == 1 and not current_target().arranges_kernels:  # under `vmap`, an update would be a launch of its own
        return jnp.where(positions(v) == index, value, v)
    return lax.dynamic_update_index_in_dim(v, value, index, 0, allow_negative_indices=False)


@own_loop
def written(flat: Array, window: Array, start: Array) -> Array:
    """`flat` with a `window` at `start`. Unless it is flat and has its own loop, XLA copies one number at a time."""
    return lax.dynamic_update_slice_in_dim(flat, window, start, 0, allow_negative_indices=False)


def scattered(v: Array, indices: Array, values: Array) -> Array:
    """`v.at[indices].set(values)`, for one problem. Unlike XLA's own scatter, this loop can be part of a kernel."""
    if not current_target().arranges_kernels:
        return v.at[indices].set(values)
    return lax.fori_loop(0, len(indices), lambda k, v: put(v, pick(indices, k), pick(values, k)), v)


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
    best = _reduce(tagged, combine=_larger_integer)
    return (best & mask).astype(jnp.int32), best > mask


def each_lane(fn: Callable[..., Tree], has_lanes: bool) -> Callable[..., Tree]:
    """For work that has no form across lanes, such as a call of LAPACK."""
    return jax.vmap(fn, -1, -1) if has_lanes else fn
