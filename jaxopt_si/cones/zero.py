"""Equalities: s = 0, with free multipliers."""

from collections.abc import Callable
from dataclasses import dataclass

import jax.numpy as jnp
from jax import Array

from jaxopt_si.cones.protocol import Diagonal


@dataclass(frozen=True)
class Zero:
    rows: int

    @property
    def degree(self) -> int:
        return 0

    def identity(self, like: Array) -> Array:
        return jnp.zeros_like(like)

    def product(self, u: Array, v: Array) -> Array:
        return jnp.zeros_like(u)

    def divide(self, v: Array, by: Array) -> Array:
        return jnp.zeros_like(v)

    def scaling(self, s: Array, z: Array) -> tuple[Diagonal, Diagonal, Array]:
        """The slack never moves, and the multiplier is not scaled."""
        return Diagonal(jnp.zeros_like(s)), Diagonal(jnp.ones_like(s)), jnp.zeros_like(s)

    def inverse_step_to_boundary(self, point: Array, direction: Array) -> Array:
        return jnp.zeros_like(point)

    def violation(self, s: Array) -> Array:
        return jnp.abs(s)

    def project_dual(self, v: Array) -> Array:
        return v

    def pool(self, v: Array, reduce: Callable[[Array], Array]) -> Array:
        return v

    def face(self, s: Array, z: Array, z_minus_s: Array, margin: Array) -> tuple[Diagonal, Array]:
        return Diagonal(jnp.ones_like(z)), jnp.zeros_like(z)

    def must_vanish(self, v: Array, noise: Array) -> Array:
        return jnp.ones_like(v, bool)

    def on_curved_boundary(self, v: Array, noise: Array) -> Array:
        return jnp.zeros_like(v, bool)
