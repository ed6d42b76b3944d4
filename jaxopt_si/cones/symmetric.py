"""What the self-dual cones have in common: each is the squares of a Jordan product, written u o v."""

from typing import Protocol

from jax import Array

from jaxopt_si.cones.protocol import LinearMap, Scaling


class JordanAlgebra(Protocol):
    def identity(self, like: Array) -> Array: ...

    def product(self, u: Array, v: Array) -> Array: ...

    def divide(self, v: Array, by: Array) -> Array:
        """The u for which by o u is v, where `by` is a scaled point."""

    def inverse_step_to_boundary(self, point: Array, direction: Array) -> Array: ...


class SelfDual(Protocol):
    def project(self, v: Array, dual: bool) -> Array:
        """The nearest point."""


def symmetric_scaling(cone: JordanAlgebra, W: LinearMap, W_inverse: LinearMap, point: Array) -> Scaling:
    """Mehrotra's corrector aims at s o z = mu e - ds o dz."""

    def defect(ds: Array, dz: Array, mu: Array) -> Array:
        return point + cone.divide(cone.product(ds, dz) - mu * cone.identity(point), point)

    def inverse_steps(ds: Array, dz: Array) -> tuple[Array, Array]:
        return cone.inverse_step_to_boundary(point, ds), cone.inverse_step_to_boundary(point, dz)

    return Scaling(W, W_inverse, point, defect, inverse_steps)


def by_projection(cone: SelfDual, s: Array, z: Array) -> tuple[Array, Array]:
    """Moreau's decomposition of z - s."""
    multiplier = cone.project(z - s, dual=True)
    return multiplier - (z - s), multiplier
