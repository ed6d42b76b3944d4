"""Tries methods in turn, each on the members that those before it left unproved."""

from collections.abc import Callable, Sequence
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxopt_si.convex.methods.driver import Solution
from jaxopt_si.convex.methods.method import Method
from jaxopt_si.core.status import Status
from jaxopt_si.core.tracing import is_at_hand
from jaxopt_si.core.types import Data

Found = TypeVar("Found")

_UNPROVED = (Status.INACCURATE, Status.ITERATION_LIMIT, Status.NUMERICAL_ERROR)


def is_unproved(status: Data) -> Data:
    """Whether another method might do better."""
    first, second, third = (status == code.value for code in _UNPROVED)  # NumPy is slow to compare with an enum
    return first | second | third


@jax.jit
def better_of(earlier: Solution, later: Solution) -> Solution:
    """For each member, the later solution if it is proved, or has smaller residuals."""
    first, second = (one.primal_residual + one.dual_residual + one.gap for one in (earlier, later))
    is_better = ~is_unproved(later.status) | (second < first) | jnp.isnan(first)

    def chosen(old: Array, new: Array) -> Array:
        return jnp.where(is_better.reshape(is_better.shape + (1,) * (new.ndim - is_better.ndim)), new, old)

    return jax.tree.map(chosen, earlier, later)


def fall_back(
    methods: Sequence[Method],
    retry: Callable[[Method, Data, Found], Found],
    found: Data,
    needs_retry: Callable[[Data], Data] = is_unproved,
) -> Found:
    """`retry(method, wanted, found)` solves the `wanted` members again, and returns the answers of all.

    Outside `jit`, a method that no member needs is not even compiled.
    """
    for method in methods:
        if is_at_hand(found.status):
            wanted = needs_retry(np.asarray(found.status))
            if not wanted.any():
                break
        else:
            wanted = needs_retry(found.status)
        found = retry(method, wanted, found)
    return found
