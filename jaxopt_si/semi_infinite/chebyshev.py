"""The default model of a minimax fit."""

import itertools
import math
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax


@jax.tree_util.register_static
@dataclass(frozen=True)
class ChebyshevSeries:
    """Chebyshev polynomials on a box, up to a total degree.

    In several variables, the terms are ordered by total degree, and then with higher powers of the first first.
    """

    degree: int

    def __call__(self, x: Array, t: Array, lower: Array, upper: Array) -> Array:
        s = (2 * t - lower - upper) / jnp.where(upper > lower, upper - lower, 1)
        return _clenshaw(x, s.reshape(())) if s.size == 1 else _product_series(x, s, self.degree)


def _clenshaw(x: Array, s: Array) -> Array:
    """b[k] = x[k] + 2 s b[k + 1] - b[k + 2], and the sum is b[0] - s b[1]."""

    def step(later: tuple[Array, Array], coefficient: Array) -> tuple[tuple[Array, Array], None]:
        following, after_that = later
        return (coefficient + 2 * s * following - after_that, following), None

    (first, second), _ = lax.scan(step, (0 * s, 0 * s), x, reverse=True, unroll=16)
    return first - s * second


def _product_series(x: Array, s: Array, degree: int) -> Array:
    def step(pair: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], Array]:
        current, following = pair
        return (following, 2 * s * following - current), current

    _, table = lax.scan(step, (jnp.ones_like(s), s), length=degree + 1, unroll=8)  # T_k(s_i) at [k, i]
    terms = (term for k in range(degree + 1) for term in itertools.combinations_with_replacement(range(len(s)), k))
    degrees = np.array([np.bincount(np.array(term, int), minlength=len(s)) for term in terms])
    return jnp.sum(x * math.prod(table[degrees[:, axis], axis] for axis in range(len(s))))
