"""Products of small matrices, with or without lanes.

Each is a sum written out, which XLA makes one vectorised loop. It has that loop to itself, or else XLA would fuse one
product into the next, and compute the first again for every row of the second.
"""

import functools
import operator
from collections.abc import Callable, Iterable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxopt_si.core.types import PyTree
from jaxopt_si.execution.kernels import computed_once, own_loop
from jaxopt_si.execution.lanes import positions, written


def added(terms: Iterable[Array]) -> Array:
    return functools.reduce(operator.add, terms)


def stage_of(stack: Array, stage: Array) -> Array:
    return lax.dynamic_index_in_dim(stack, stage, keepdims=False, allow_negative_indices=False)


def over_stages(
    step: Callable[[Array, Array], tuple[Array, PyTree]], start: Array, count: int, reverse: bool
) -> PyTree:
    """The outputs of `lax.scan` over the stages' numbers, stacked sooner than it would."""
    step = jax.jit(step, inline=True)  # so that it is traced once
    shapes = jax.eval_shape(step, start, jnp.uint32(0))[1]

    def body(state: tuple[Array, PyTree], k: Array) -> tuple[tuple[Array, PyTree], None]:
        carry, outputs = step(state[0], k)
        return (
            carry,
            jax.tree.map(lambda flat, v: written(flat, v.ravel(), k * np.uint32(v.size)), state[1], outputs),
        ), None

    stacks = jax.tree.map(lambda own: jnp.zeros(count * own.size, own.dtype), shapes)
    (_, stacks), _ = lax.scan(body, (start, stacks), jnp.arange(count, dtype=jnp.uint32), reverse=reverse)
    return jax.tree.map(lambda flat, own: flat.reshape(count, *own.shape), stacks, shapes)


def transposed_product(A: Array, B: Array) -> Array:
    """A'B."""
    return added(A[k][:, None] * B[k][None] for k in range(len(B)))


def times(A: Array, v: Array) -> Array:
    return added(A[:, k] * v[k] for k in range(len(v)))


def transposed_times(A: Array, v: Array) -> Array:
    return added(A[k] * v[k] for k in range(len(v)))


def inverse_ldl(H: Array) -> tuple[Array, Array]:
    """For H = L D L', the inverses of the unit lower triangle L and of the pivots D. It does not pivot."""

    @own_loop
    def eliminate(j: Array, M: Array) -> Array:
        row, column = positions(M, 0), positions(M, 1)  # made within the loop, or it would not be vectorised
        # Finished rows hold the inverse of L up to their pivots, in the place that elimination has emptied.
        pivot_row = lax.dynamic_index_in_dim(M, j, 0, allow_negative_indices=False)
        (reciprocal,) = computed_once(1 / lax.dynamic_index_in_dim(pivot_row, j, 1, allow_negative_indices=False))
        multiplier = lax.dynamic_index_in_dim(M, j, 1, allow_negative_indices=False) * reciprocal
        return jnp.where(row > j, jnp.where(column == j, -multiplier, M - multiplier * pivot_row), M)

    M = lax.fori_loop(jnp.int32(0), jnp.int32(len(H) - 1), eliminate, H) if len(H) > 1 else H
    row, column = positions(H, 0), positions(H, 1)
    return computed_once(
        jnp.where(row > column, M, row == column), 1 / M.reshape(len(M) ** 2, *M.shape[2:])[:: len(M) + 1]
    )
