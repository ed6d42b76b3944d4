"""Whether values are at hand, or are being traced by a JAX transformation."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import get_opaque_trace_state

with jax.core.eval_context():
    _UNTRANSFORMED = get_opaque_trace_state()  # comparing with it takes a hundredth of the time of an operation


class NotTraceable(TypeError):
    """A solver that reads its data's values was called under `jit` or `vmap`."""


NEEDS_VALUES = (
    NotTraceable,
    jax.errors.ConcretizationTypeError,
    jax.errors.NonConcreteBooleanIndexError,
    jax.errors.TracerArrayConversionError,
    jax.errors.TracerIntegerConversionError,
)
"""What tracing raises for a function that can only run as it is."""


def is_traced(tree: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def without_derivatives(tree: Any) -> Any:
    """Leaves that are not traced stay as they are, so that their values can still be read."""

    def held(leaf: Any) -> Any:
        if not isinstance(leaf, jax.core.Tracer):
            return leaf
        value = leaf.to_concrete_value()  # a hundred times sooner than an operation
        return value if isinstance(value, jax.Array) and not is_staging() else lax.stop_gradient(leaf)

    return jax.tree.map(held, tree)


def library_for(tree: Any) -> Any:
    """NumPy, which compiles nothing and keeps float64, unless something in `tree` is traced."""
    return jnp if is_traced(tree) else np


def concrete(tree: Any, otherwise: str) -> Any:
    """The tree's values as NumPy arrays, also while it is being differentiated. Under `jit` or `vmap`, an error."""
    tree = jax.lax.stop_gradient(tree) if is_traced(tree) else tree
    if is_traced(tree):
        raise NotTraceable(otherwise)
    return jax.tree.map(np.asarray, tree)


def is_staging() -> bool:
    """Whether an enclosing `jit` or loop is recording operations instead of running them."""
    return get_opaque_trace_state() != _UNTRANSFORMED and isinstance(lax.neg(0), jax.core.Tracer)


def is_at_hand(array: Any) -> bool:
    """Whether Python can read it: it is not traced, and no part lies with another process."""
    return isinstance(array, np.ndarray) or (not is_traced(array) and getattr(array, "is_fully_addressable", True))
