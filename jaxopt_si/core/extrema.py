"""Derivatives of maxima and minima that survive compilation.

JAX finds the operand that won by comparing each with the result. XLA may compute an operand twice, once with a fused
multiply-add, and then neither equals the result and the derivative is lost. These rules compare the operands instead.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

_CONTAINERS = ("jit", "pjit", "scan", "while", "cond", "checkpoint", "remat2")


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _of_two(name: str, a: Array, b: Array) -> Array:
    return getattr(lax, name)(a, b)


@_of_two.defjvp
def _(name: str, operands: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    a, b = operands if name == "max" else operands[::-1]
    share = jnp.where(a > b, 1, jnp.where(a < b, 0, 0.5)).astype(a.dtype)
    return _of_two(name, *operands), share * tangents[0] + (1 - share) * tangents[1]


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _along(name: str, axes: tuple[int, ...], x: Array) -> Array:
    return getattr(lax, "reduce_" + name)(x, axes)


@_along.defjvp
def _(name: str, axes: tuple[int, ...], operands: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    extreme = _along(name, axes, *operands)
    x, dx = (jnp.moveaxis(v, axes, range(-len(axes), 0)).reshape(*extreme.shape, -1) for v in operands + tangents)
    winner = getattr(jnp, "arg" + name)(x, axis=-1, keepdims=True)
    wins = (x == extreme[..., None]) | (lax.broadcasted_iota(winner.dtype, x.shape, x.ndim - 1) == winner)
    return extreme, jnp.sum(jnp.where(wins, dx, 0), axis=-1) / jnp.sum(wins, axis=-1).astype(x.dtype)


def with_steady_extrema(jaxpr: Any) -> Any:
    """For an open jaxpr or a closed one."""
    if getattr(jaxpr, "jaxpr", jaxpr) is not jaxpr:
        return jaxpr.replace(jaxpr=with_steady_extrema(jaxpr.jaxpr))
    return jaxpr.replace(eqns=list(map(_steadied, jaxpr.eqns)))


def _steadied(equation: Any) -> Any:
    def inner(value: Any) -> Any:
        if isinstance(value, tuple) and value and hasattr(value[0], "eqns"):
            return tuple(map(with_steady_extrema, value))
        return with_steady_extrema(value) if hasattr(value, "eqns") else value

    name = equation.primitive.name
    if name in _CONTAINERS:
        return equation.replace(params={key: inner(value) for key, value in equation.params.items()})
    operands = [v.aval for v in equation.invars]
    if name.removeprefix("reduce_") not in ("max", "min") or operands[0].dtype.kind != "f" or not operands[0].size:
        return equation
    if name.startswith("reduce_"):
        rule = functools.partial(_along, name.removeprefix("reduce_"), tuple(equation.params["axes"]))
    else:
        rule = functools.partial(_of_two, name)
    (call,) = jax.make_jaxpr(rule)(*operands).eqns
    return call.replace(invars=equation.invars, outvars=equation.outvars)
