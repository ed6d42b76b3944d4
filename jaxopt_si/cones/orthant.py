"""Linear inequalities: s >= 0."""

from collections.abc import Callable
from dataclasses import dataclass

import jax.numpy as jnp
from jax import Array

from jaxopt_si.cones.protocol import Diagonal, Scaling
from jaxopt_si.cones.symmetric import by_projection


@dataclass(frozen=True)
class Orthant:
    rows: int

    @property
    def degree(self) -> int:
        return self.rows

    def identity(self, like: Array) -> Array:
        return jnp.ones_like(like)

    def scaling(self, s: Array, z: Array) -> Scaling:
        """As `symmetric_scaling`, with one reciprocal in place of its many divisions."""
        # The floor keeps XLA from turning this into `rsqrt`, which it does not vectorise in float64.
        reciprocal = 1 / jnp.maximum(jnp.sqrt(s * z), jnp.finfo(s.dtype).tiny)
        W_inverse = z * reciprocal
        point = s * W_inverse

        def defect(ds: Array, dz: Array, mu: Array) -> Array:
            return point + (ds * dz - mu) * reciprocal

        def inverse_steps(ds: Array, dz: Array) -> tuple[Array, Array]:
            return -ds * reciprocal, -dz * reciprocal

        return Scaling(Diagonal(s * reciprocal), Diagonal(W_inverse), point, defect, inverse_steps)

    def violation(self, s: Array) -> Array:
        return jnp.maximum(-s, 0)

    def project(self, v: Array, dual: bool) -> Array:
        return jnp.maximum(v, 0)

    def complementary(self, s: Array, z: Array) -> tuple[Array, Array]:
        return by_projection(self, s, z)

    def pool(self, v: Array, reduce: Callable[[Array], Array]) -> Array:
        return v

    def face(self, s: Array, z: Array, stiffness: Array, margin: Array) -> tuple[Diagonal, Array]:
        active = (z - stiffness * s > margin).astype(z.dtype)
        return Diagonal(active), 1 - active

    def must_vanish(self, v: Array, noise: Array, dual: bool) -> Array:
        return v < 0

    def on_curved_boundary(self, v: Array, noise: Array, dual: bool) -> Array:
        return jnp.zeros_like(v, bool)
