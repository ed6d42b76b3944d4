"""Power cones: phi = x^alpha y^(1 - alpha) >= |z|, with the barrier of Chares (2009):

F = -log(phi - z) - log(phi + z) - (1 - alpha) log(x) - alpha log(y).
"""

from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxopt_si.cones.nonsymmetric import Nonsymmetric, Pair
from jaxopt_si.cones.triples import Triple, select
from jaxopt_si.execution.kernels import rounded_once

_NEWTON_STEPS = 5


@dataclass(frozen=True)
class PowerCones(Nonsymmetric):
    alphas: tuple[float, ...]

    def _weights(self, like: Array) -> tuple[Array, Array]:
        """alpha and 1 - alpha."""
        alpha = np.reshape(self.alphas, (-1,) + (1,) * (like.ndim - 1))
        return jnp.asarray(alpha, like.dtype), jnp.asarray(1 - alpha, like.dtype)

    def _mean(self, s: Triple) -> Array:
        alpha, _ = self._weights(s.x)
        return s.y * jnp.exp(alpha * jnp.log(s.x / s.y))

    def centre(self, like: Array) -> Triple:
        zero = jnp.zeros_like(like)
        alpha, beta = self._weights(like)
        return Triple(zero + jnp.sqrt(1 + alpha), zero + jnp.sqrt(1 + beta), zero)

    def margin(self, s: Triple) -> Array:
        return self._mean(s) - jnp.abs(s.z)

    def positive(self, s: Triple) -> tuple[Array, Array]:
        return s.x, s.y

    def gradient(self, s: Triple) -> Triple:
        alpha, beta = self._weights(s.x)
        phi = rounded_once(self._mean(s))
        inverse = 2 / ((phi - s.z) * (phi + s.z))
        return Triple(-(alpha * phi**2 * inverse + beta) / s.x, -(beta * phi**2 * inverse + alpha) / s.y, s.z * inverse)

    def hessian_rows(self, s: Triple) -> list[Triple]:
        alpha, beta = self._weights(s.x)
        phi = rounded_once(self._mean(s))
        zero = jnp.zeros_like(phi)
        sides = [
            Triple(alpha * phi / s.x, beta * phi / s.y, zero + sign).times(1 / (phi + sign * s.z)) for sign in (-1, 1)
        ]
        bend = Triple(1 / s.x, -1 / s.y, zero).times(phi * jnp.sqrt(2 * alpha * beta / ((phi - s.z) * (phi + s.z))))
        return [*sides, bend, Triple(jnp.sqrt(beta) / s.x, zero, zero), Triple(zero, jnp.sqrt(alpha) / s.y, zero)]

    def shadow(self, z: Triple) -> Triple:
        """With q = 1 - s.z^2 / phi^2, x and y follow from q. Newton's method finds q, between 0 and 1."""
        alpha, beta = self._weights(z.x)
        dual_mean = rounded_once(self._mean(self.as_primal(z)))
        target = (dual_mean - z.z) * (dual_mean + z.z) / dual_mean**2

        def newton(_: Array, q: Array) -> Array:
            # The equation is 1 - (1 - q) / g^2 = target, for this weighted geometric mean g.
            first = 1 + q * beta / (2 * alpha)
            second = 1 + q * alpha / (2 * beta)
            shrink = jnp.exp(-2 * (alpha * jnp.log(first) + beta * jnp.log(second)))
            slope = shrink * (1 + (1 - q) * (beta / first + alpha / second))
            return q - (1 - (1 - q) * shrink - target) / slope

        q = lax.fori_loop(0, _NEWTON_STEPS, newton, target / (2 - target))
        x = (2 * alpha / q + beta) / z.x
        y = (2 * beta / q + alpha) / z.y
        return Triple(x, y, -z.z * q * self._mean(Triple(x, y, y)) ** 2 / 2)

    def as_primal(self, z: Triple) -> Triple:
        alpha, beta = self._weights(z.x)
        return Triple(z.x / alpha, z.y / beta, z.z)

    def as_dual(self, s: Triple) -> Triple:
        alpha, beta = self._weights(s.x)
        return Triple(s.x * alpha, s.y * beta, s.z)

    def moved_inside(self, s: Triple) -> Triple:
        """By the least of three moves: shrinking z, raising x, or raising y."""
        alpha, beta = self._weights(s.x)
        x = jnp.maximum(s.x, 0)
        y = jnp.maximum(s.y, 0)
        size = jnp.abs(s.z)
        phi = jnp.where((x > 0) & (y > 0), self._mean(s), 0)
        needed_x = jnp.where(y > 0, y * (size / y) ** (1 / alpha), jnp.inf)
        needed_y = jnp.where(x > 0, x * (size / x) ** (1 / beta), jnp.inf)
        raised = select(needed_x - x <= needed_y - y, Triple(needed_x, y, s.z), Triple(x, needed_y, s.z))
        shrinks = (size <= phi) | (size - phi <= jnp.minimum(needed_x - x, needed_y - y))
        return select(shrinks, Triple(x, y, jnp.clip(s.z, -phi, phi)), raised)

    def widened(self, s: Triple, noise: Triple) -> Triple:
        x, y = (jnp.where(jnp.abs(own) <= doubt, 0, own + doubt) for own, doubt in zip(s[:2], noise[:2], strict=True))
        return Triple(x, y, jnp.maximum(jnp.abs(s.z) - noise.z, 0))

    def rays(self, angle: Array, s: Triple, z: Triple) -> Pair:
        """The angle is log(x / y)."""
        alpha, beta = self._weights(angle)
        side = jnp.where(s.z > z.z, 1, -1).astype(angle.dtype)
        x = jnp.exp(beta * angle)
        y = jnp.exp(-alpha * angle)
        return Triple(x, y, side), Triple(alpha / x, beta / y, -side)

    def angles(self, s: Triple, z: Triple) -> tuple[Array, Array]:
        widest = 140 if s.x.dtype == jnp.float64 else 17

        def log_ratio(x: Array, y: Array) -> Array:
            exists = (x > 0) & (y > 0)
            return jnp.clip(jnp.log(jnp.where(exists, x, 1) / jnp.where(exists, y, 1)), -widest, widest)

        image = self.as_primal(z)
        return log_ratio(s.x, s.y), log_ratio(image.y, image.x)
