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


class Scaling(NamedTuple):
    """The space in which s and z are the same `point`: W^-1 s = W'z. The moves ds and dz below lie in it."""

    W: LinearMap
    W_inverse: LinearMap
    point: Array
    # (ds, dz, mu) -> minus the sum ds + dz of a step that aims at the central point mu, after that predictor.
    defect: Callable[[Array, Array, Array], Array]
    # (ds, dz) -> for each, values whose largest is the reciprocal of the longest step that stays in its cone.
    inverse_steps: Callable[[Array, Array], tuple[Array, Array]]


class Cone(Protocol):
    """An argument `dual` asks about the dual cone instead."""

    @property
    def rows(self) -> int: ...

    @property
    def degree(self) -> int:
        """How many complementary pairs it holds."""

    def identity(self, like: Array) -> Array:
        """A point that is central as a slack and as a multiplier, with mu = 1."""

    def scaling(self, s: Array, z: Array) -> Scaling: ...

    def violation(self, s: Array) -> Array:
        """By how much each row's cone misses `s`."""

    def project(self, v: Array, dual: bool) -> Array:
        """A point of the cone that is near v, and is v if that lies in it."""

    def complementary(self, s: Array, z: Array) -> tuple[Array, Array]:
        """A slack and a multiplier, orthogonal and in their cones, near these, which are in comparable units."""

    def pool(self, v: Array, reduce: Callable[[Array], Array]) -> Array:
        """Gives rows of the same cone a common value, reduced from theirs."""

    def face(self, s: Array, z: Array, stiffness: Array, margin: Array) -> tuple[LinearMap, Array]:
        """Complementarity linearised at a solution: (M, dual_diagonal), with dz = M'w and M ds = -dual_diagonal * w.

        `stiffness * s` is in the units of z. Where z exceeds that by less than `margin`, the constraint is inactive.
        """

    def must_vanish(self, v: Array, noise: Array, dual: bool) -> Array:
        """The entries to set to zero, for v to lie in the cone beyond doubt. Each entry is known to its `noise`."""

    def on_curved_boundary(self, v: Array, noise: Array, dual: bool) -> Array:
        """Where v touches a curved part of the boundary, along which round-off is magnified to its square root."""
