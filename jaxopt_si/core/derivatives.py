"""Keeps a derivative that is not known from passing for zero."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxopt_si.core.settings import standard_settings
from jaxopt_si.core.types import Data, PyTree


def nan_unless_zero(is_unknown: Data, change: Array) -> Array:
    """A tangent that is NaN where it `is_unknown`, and else zero.

    It is linear in `change`, and in both modes it keeps a zero. So a loss that leaves such a member out stays finite.
    """

    def solve(_: Callable, v: Array) -> Array:
        return jnp.where(is_unknown & (v != 0), jnp.nan, jnp.zeros_like(v))

    return lax.custom_linear_solve(lambda v: v, change, solve, symmetric=True)


def any_change(tangents: PyTree, rank: int) -> Array:
    """For each member, a linear function of the tangents that is zero only if they are. They have `rank` batch axes."""
    total = jnp.zeros(())
    for leaf in jax.tree.leaves(tangents):
        if leaf.dtype.kind == "f":
            core = leaf.shape[rank:]
            irregular = 2 + np.cos(np.arange(np.prod(core)) ** 2).reshape(core)  # so that no simple direction cancels
            total += jnp.sum(leaf * irregular.astype(leaf.dtype), axis=tuple(range(rank, leaf.ndim)))
    return total


@jax.custom_jvp
def with_unknown_derivatives(values: tuple[Array, ...], is_unknown: Data, arguments: PyTree) -> tuple[Array, ...]:
    """The `values` of some members have NaN for their derivatives in the `arguments`. All have the same batch axes."""
    return values


@with_unknown_derivatives.defjvp
@standard_settings()
def _(given: tuple, tangents: tuple) -> tuple[tuple[Array, ...], tuple[Array, ...]]:
    is_unknown = given[1]
    change = jnp.broadcast_to(any_change(tangents[2], is_unknown.ndim), is_unknown.shape)

    def marked(tangent: Array) -> Array:
        shape = is_unknown.shape + (1,) * (tangent.ndim - is_unknown.ndim)
        everywhere = jnp.broadcast_to(change.reshape(shape), tangent.shape).astype(tangent.dtype)
        return tangent + nan_unless_zero(is_unknown.reshape(shape), everywhere)

    return with_unknown_derivatives(*given), tuple(map(marked, tangents[0]))


@jax.custom_jvp
def first_order_only(value: Array) -> Array:
    """The value with its first derivatives. Asking for a second one raises `TypeError`."""
    return value


@first_order_only.defjvp
def _(given: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    return given[0], tangents[0] * _one(*given)


@jax.custom_jvp
def _one(like: Array) -> Array:
    return jnp.ones_like(like)


@_one.defjvp
def refuse_second_derivatives(*_: object, **__: object) -> tuple[Array, Array]:
    raise TypeError(
        "second derivatives are not available: the global and semi-infinite solvers have first derivatives only, and "
        "solve_mip needs jax.config.update('jax_enable_x64', True) for them"
    )
