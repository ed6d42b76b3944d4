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
        if s.size > 1:
            return _combined(x, _table(s, self.degree))
        return clenshaw(x, s.reshape(()), 1, s.reshape(()))

    def by_angle(self, x: Array, angle: Array) -> Array:
        """At s = -cos(angle). An enclosure of the recurrence would widen at every step."""
        degrees = np.arange(self.degree + 1.0)[:, None]
        return _combined(x, jnp.cos(degrees * angle.ravel()) * (-1) ** degrees)


def clenshaw(x: Array, s: Array, first_wave: Array | float, wave_before: Array) -> Array:
    """The sum of x[k] w[k], for waves with w[k + 1] = 2 s w[k] - w[k - 1], from w[0] and w[-1].

    With b[k] = x[k] + 2 s b[k + 1] - b[k + 2], it is b[0] w[0] - b[1] w[-1].
    """

    def step(later: tuple[Array, Array], coefficient: Array) -> tuple[tuple[Array, Array], None]:
        following, after_that = later
        return (coefficient + 2 * s * following - after_that, following), None

    (first, second), _ = lax.scan(step, (0 * s, 0 * s), x, reverse=True, unroll=16)
    return first * first_wave - second * wave_before


def _table(s: Array, degree: int) -> Array:
    """T_k(s_i) at [k, i]."""

    def step(pair: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], Array]:
        current, following = pair
        return (following, 2 * s * following - current), current

    return lax.scan(step, (jnp.ones_like(s), s), length=degree + 1, unroll=8)[1]


def _combined(x: Array, table: Array) -> Array:
    d = table.shape[1]
    if d == 1:
        return jnp.sum(x * table[:, 0])
    terms = (term for k in range(len(table)) for term in itertools.combinations_with_replacement(range(d), k))
    degrees = np.array([np.bincount(np.array(term, int), minlength=d) for term in terms])
    return jnp.sum(x * math.prod(table[degrees[:, axis], axis] for axis in range(d)))
