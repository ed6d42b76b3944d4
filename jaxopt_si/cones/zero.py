"""Equalities: s = 0, with free multipliers."""

from collections.abc import Callable
from dataclasses import dataclass

import jax.numpy as jnp
from jax import Array

from jaxopt_si.cones.protocol import Diagonal, Scaling


@dataclass(frozen=True)
class Zero:
    rows: int

    @property
    def degree(self) -> int:
        return 0

    def identity(self, like: Array) -> Array:
        return jnp.zeros_like(like)

    def scaling(self, s: Array, z: Array) -> Scaling:
        """The slack never moves, and the multiplier is not scaled."""
        zero = jnp.zeros_like(s)
        return Scaling(Diagonal(zero), Diagonal(jnp.ones_like(s)), zero, lambda *_: zero, lambda *_: (zero, zero))

    def violation(self, s: Array) -> Array:
        return jnp.abs(s)

    def project(self, v: Array, dual: bool) -> Array:
        return v if dual else jnp.zeros_like(v)

    def complementary(self, s: Array, z: Array) -> tuple[Array, Array]:
        return jnp.zeros_like(s), z

    def pool(self, v: Array, reduce: Callable[[Array], Array]) -> Array:
        return v

    def face(self, s: Array, z: Array, stiffness: Array, margin: Array) -> tuple[Diagonal, Array]:
        return Diagonal(jnp.ones_like(z)), jnp.zeros_like(z)

    def must_vanish(self, v: Array, noise: Array, dual: bool) -> Array:
        return jnp.full_like(v, not dual, bool)

    def on_curved_boundary(self, v: Array, noise: Array, dual: bool) -> Array:
        return jnp.zeros_like(v, bool)
