"""What a cone provides. Every vector holds the cone's own rows; `s` is a slack and `z` its multiplier."""

from collections.abc import Callable
from typing import NamedTuple, Protocol

from jax import Array


class LinearMap(Protocol):
    def apply(self, v: Array) -> Array: ...

    def adjoint(self, v: Array) -> Array: ...


class Diagonal(NamedTuple):
    entries: Array

    def apply(self, v: Array) -> Array:
        return self.entries * v

    def adjoint(self, v: Array) -> Array:
        return self.apply(v)


class Cone(Protocol):
    @property
    def rows(self) -> int: ...

    @property
    def degree(self) -> int:
        """How many complementary pairs it holds."""

    def identity(self, like: Array) -> Array:
        """The unit of the Jordan product."""

    def product(self, u: Array, v: Array) -> Array:
        """The Jordan product."""

    def divide(self, v: Array, by: Array) -> Array:
        """The u for which `product(by, u)` is v."""

    def scaling(self, s: Array, z: Array) -> tuple[LinearMap, LinearMap, Array]:
        """The Nesterov-Todd scaling W, its inverse, and the point W z = W^-1 s."""

    def inverse_step_to_boundary(self, point: Array, direction: Array) -> Array:
        """Values whose largest is the reciprocal of the longest step that stays in the cone."""

    def violation(self, s: Array) -> Array:
        """By how much each row's cone misses `s`."""

    def project_dual(self, v: Array) -> Array:
        """The nearest point of the dual cone."""

    def pool(self, v: Array, reduce: Callable[[Array], Array]) -> Array:
        """Gives rows of the same cone a common value, reduced from theirs."""

    def face(self, s: Array, z: Array, z_minus_s: Array, margin: Array) -> tuple[LinearMap, Array]:
        """Complementarity linearised at a solution: (M, softness), with dz = M'w and M ds = -softness * w.

        `z_minus_s` is z - s in comparable units. Where it is below `margin`, the constraint counts as inactive.
        """

    def must_vanish(self, v: Array, noise: Array) -> Array:
        """The entries to set to zero, for v to lie in the cone beyond doubt. Each entry is known to its `noise`."""

    def on_curved_boundary(self, v: Array, noise: Array) -> Array:
        """Where v touches a curved part of the boundary, along which round-off is magnified to its square root."""
