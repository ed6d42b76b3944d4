"""Arithmetic in float64 for data in float32, also inside a `jit` that has float64 switched off.

Normal equations square a condition number, which leaves few of float32's seven digits. So factorisations run in
float64 wherever the hardware has it, and only their results are rounded.
"""

import functools
from collections.abc import Callable
from contextlib import AbstractContextManager
from dataclasses import dataclass, field

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxopt_si.core.inputs import working_dtype
from jaxopt_si.core.precision import keeping_float64
from jaxopt_si.core.types import PyTree
from jaxopt_si.execution.target import has_float64, in_precision

# Both are part of the key of every compiled program.
_is_widened = jax.make_user_context(default_value=False)
_came_in_float32 = jax.make_user_context(default_value=False)


def has_float32_data() -> bool:
    """Whether the float64 numbers at hand came from float32, and so carry its round-off."""
    return bool(_is_widened.value or _came_in_float32.value)


def data_in_float32(is_so: bool) -> AbstractContextManager:
    """For a call that works and answers in float64, on data that came in less."""
    return _came_in_float32(is_so)


def keeping_data_precision(fn: Callable[..., PyTree]) -> Callable[..., PyTree]:
    """For a function that JAX traces after the call has returned, and so after `data_in_float32` has ended."""
    is_so = _came_in_float32.value

    @functools.wraps(fn)
    def call(*arguments: PyTree) -> PyTree:
        with _came_in_float32(is_so):
            return fn(*arguments)

    return call


def widened(tree: PyTree) -> PyTree:
    return in_precision(tree, jnp.float64) if _is_widened.value else tree


def narrowed(tree: PyTree) -> PyTree:
    return in_precision(tree, jnp.float32) if _is_widened.value else tree


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class _Halves:
    bits: Array  # with a last axis of two
    dtype: np.dtype = field(metadata={"static": True})


def packed(tree: PyTree) -> PyTree:
    """With widened numbers as pairs of integers, which pass between programs whatever JAX's precision."""

    def pack(leaf: Array) -> Array | _Halves:
        return _Halves(lax.bitcast_convert_type(leaf, jnp.uint32), leaf.dtype) if leaf.dtype.itemsize == 8 else leaf

    return jax.tree.map(pack, tree) if _is_widened.value else tree


def unpacked(tree: PyTree) -> PyTree:
    def unpack(leaf: Array | _Halves) -> Array:
        return lax.bitcast_convert_type(leaf.bits, leaf.dtype) if isinstance(leaf, _Halves) else leaf

    return jax.tree.map(unpack, tree, is_leaf=lambda leaf: isinstance(leaf, _Halves))


def with_float64(fn: Callable[[PyTree], PyTree]) -> Callable[[PyTree], PyTree]:
    """`fn`, which may then use `widened` and `narrowed`. It must not close over traced values, or be transformed."""

    def call(argument: PyTree) -> PyTree:
        if working_dtype() == jnp.float64 or not has_float64():
            return fn(argument)
        with _is_widened(True):
            return keeping_float64(fn, argument)

    return call
