"""What every public solver does around its work."""

import functools
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import jax
import numpy as np

from jaxopt_si.core.result import Answer
from jaxopt_si.core.settings import standard_settings
from jaxopt_si.core.tracing import is_staging, is_traced

Arguments = ParamSpec("Arguments")
Output = TypeVar("Output")


def public_call(solve: Callable[Arguments, Output]) -> Callable[Arguments, Output]:
    """Runs under `standard_settings`, and answers the values that the arguments have now.

    JAX reads a NumPy array in place and returns before it has done so, while the user may refill that array. So a
    direct call waits for its result. A derivative may read the array much later, and so gets a copy.
    """

    @functools.wraps(solve)
    @standard_settings()
    def call(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Output:
        leaves = jax.tree.leaves((args, kwargs), is_leaf=_is_plain_list)
        if not any(map(_can_be_refilled, leaves)) or is_staging():
            return _read_only(solve(*args, **kwargs))
        if is_traced(leaves):
            args, kwargs = jax.tree.map(_copied, (args, kwargs), is_leaf=_is_plain_list)
        result = solve(*args, **kwargs)
        jax.block_until_ready([leaf for leaf in jax.tree.leaves(result) if not is_traced(leaf)])
        return _read_only(result)

    return call


def _read_only(result: Any) -> Any:
    """A result's NumPy arrays can be written to no more than JAX's can."""

    def locked(leaf: Any) -> Any:
        if isinstance(leaf, np.ndarray):
            leaf = leaf.view()
            leaf.flags.writeable = False
        return leaf

    return jax.tree.map(locked, result) if isinstance(result, Answer) and isinstance(result.x, np.ndarray) else result


def _is_plain_list(value: Any) -> bool:
    """Of numbers, which may be many."""
    return isinstance(value, list) and all(isinstance(entry, int | float) for entry in value[:1])


def _can_be_refilled(value: Any) -> bool:
    return hasattr(value, "shape") and not isinstance(value, jax.Array | np.generic)


def _copied(value: Any) -> Any:
    return value.copy() if _can_be_refilled(value) and hasattr(value, "copy") else value
