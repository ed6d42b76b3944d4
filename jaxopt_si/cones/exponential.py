"""Exponential cones: y exp(x / y) <= z, with the barrier F = -log(psi) - log(y) - log(z), psi = y log(z / y) - x."""

from dataclasses import dataclass

import jax.numpy as jnp
from jax import Array, lax

from jaxopt_si.cones.nonsymmetric import Nonsymmetric, Pair
from jaxopt_si.cones.triples import Triple, select
from jaxopt_si.execution.kernels import rounded_once
from jaxopt_si.execution.logarithm import log

_CENTRE = (-0.8278383990656786, 0.8051020015847954, 1.290927709856958)
_NEWTON_STEPS = 4


@dataclass(frozen=True)
class ExponentialCones(Nonsymmetric):
    def centre(self, like: Array) -> Triple:
        return Triple(*(jnp.full_like(like, entry) for entry in _CENTRE))

    def margin(self, s: Triple) -> Array:
        return s.y * log(s.z / s.y) - s.x

    def positive(self, s: Triple) -> tuple[Array, Array]:
        return s.y, s.z

    def _log_margin_slope(self, s: Triple) -> tuple[Triple, Array]:
        """The gradient of log(psi), and 1 / psi."""
        logarithm = log(s.z / s.y)
        inverse = rounded_once(1 / (s.y * logarithm - s.x))
        return Triple(-inverse, (logarithm - 1) * inverse, s.y / s.z * inverse), inverse

    def gradient(self, s: Triple) -> Triple:
        slope, _ = self._log_margin_slope(s)
        return Triple(-slope.x, -slope.y - 1 / s.y, -slope.z - 1 / s.z)

    def hessian_rows(self, s: Triple) -> list[Triple]:
        slope, inverse = self._log_margin_slope(s)
        zero = jnp.zeros_like(inverse)
        bend = Triple(zero, 1 / s.y, -1 / s.z).times(jnp.sqrt(s.y * inverse))
        return [slope, bend, Triple(zero, 1 / s.y, zero), Triple(zero, zero, 1 / s.z)]

    def shadow(self, z: Triple) -> Triple:
        """With p = psi / y, the equations come down to p + log(1 + p) = m, where m is the margin of z over -z.x."""
        logarithm = log(-z.z / z.x)
        m = rounded_once(1 - z.y / z.x + logarithm)

        def newton(_: Array, p: Array) -> Array:
            return p - (p + log(1 + p, p) - m) * (1 + p) / (2 + p)

        p = lax.fori_loop(0, _NEWTON_STEPS, newton, m * (4 + m) / (8 + m))
        y = -1 / (z.x * p)
        return Triple(y * (m - 2 * p - logarithm), y, (1 + 1 / p) / z.z)

    def as_primal(self, z: Triple) -> Triple:
        return Triple(z.x - z.y, -z.x, z.z)

    def as_dual(self, s: Triple) -> Triple:
        return Triple(-s.y, -s.y - s.x, s.z)

    def moved_inside(self, s: Triple) -> Triple:
        """By the least of three moves: onto the face y = 0, lowering x, or raising z."""
        on_face = Triple(jnp.minimum(s.x, 0), 0 * s.y, jnp.maximum(s.z, 0))
        to_face = (on_face - s).largest()
        # The steps do not come here, so the library's logarithm will do, which has nothing to compile.
        lowering = jnp.where((s.y > 0) & (s.z > 0), jnp.maximum(s.x - s.y * jnp.log(s.z / s.y), 0), jnp.inf)
        raising = jnp.where(s.y > 0, jnp.maximum(s.y * jnp.exp(s.x / s.y) - s.z, 0), jnp.inf)
        moved = select(lowering <= raising, s._replace(x=s.x - lowering), s._replace(z=s.z + raising))
        return select(to_face < jnp.minimum(lowering, raising), on_face, moved)

    def widened(self, s: Triple, noise: Triple) -> Triple:
        return Triple(s.x - noise.x, jnp.where(jnp.abs(s.y) <= noise.y, 0, s.y), s.z + noise.z)

    def rays(self, angle: Array, s: Triple, z: Triple) -> Pair:
        growth = jnp.exp(angle)
        one = jnp.ones_like(angle)
        return Triple(angle, one, growth), Triple(-one, angle - 1, 1 / growth)

    def angles(self, s: Triple, z: Triple) -> tuple[Array, Array]:
        widest = 140 if s.x.dtype == jnp.float64 else 17  # its exponential, to the fourth power, is still finite
        by_s = s.x / jnp.where(s.y > 0, s.y, 1)
        by_z = 1 - z.y / jnp.where(z.x < 0, z.x, -1)
        return jnp.clip(by_s, -widest, widest), jnp.clip(by_z, -widest, widest)
