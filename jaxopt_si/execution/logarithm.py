"""A logarithm made of plain arithmetic. On a CPU, XLA calls the C library for each entry, five times as slowly."""

import math

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxopt_si.execution.target import current_target

_TERMS = 10  # of the series; the next is below 1e-17


def _from_ratio(s: Array) -> Array:
    """log((1 + s) / (1 - s)) = 2 (s + s^3 / 3 + s^5 / 5 + ...), for |s| < 0.18."""
    series = jnp.zeros_like(s)
    for k in reversed(range(_TERMS + 1)):
        series = series * (s * s) + 2 / (2 * k + 1)
    return s * series


@jax.custom_jvp
def log(v: Array, less_one: Array | None = None) -> Array:
    """`less_one` is v - 1, where the caller knows that more exactly."""
    if v.dtype != jnp.float64 or not current_target().arranges_kernels:
        return jnp.log(v) if less_one is None else jnp.log1p(less_one)
    # v = 2^exponent * m, with m between the roots of a half and of two.
    bits = lax.bitcast_convert_type(v, jnp.int64)
    exponent = lax.shift_right_arithmetic(bits - 0x3FE6A09E667F3BCD, jnp.int64(52))
    m = lax.bitcast_convert_type(bits - (exponent << 52), jnp.float64)
    excess = m - 1 if less_one is None else jnp.where(exponent == 0, less_one, m - 1)
    value = exponent.astype(jnp.int32).astype(v.dtype) * math.log(2) + _from_ratio(excess / (m + 1))
    return jnp.where(v > 0, jnp.where(v < jnp.inf, value, v), jnp.where(v == 0, -jnp.inf, jnp.nan))


log.defjvps(lambda dv, _, v, less_one: dv / v, None)
