"""Vectors of three entries, each entry an array of cones. Written out, their algebra is plain arithmetic to XLA."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array


class Triple(NamedTuple):
    x: Array
    y: Array
    z: Array

    def __add__(self, other: "Triple") -> "Triple":  # type: ignore[override]
        return Triple(self.x + other.x, self.y + other.y, self.z + other.z)

    def __sub__(self, other: "Triple") -> "Triple":
        return Triple(self.x - other.x, self.y - other.y, self.z - other.z)

    def times(self, factor: Array | float) -> "Triple":
        return Triple(*(factor * own for own in self))

    def dot(self, other: "Triple") -> Array:
        return self.x * other.x + self.y * other.y + self.z * other.z

    def cross(self, other: "Triple") -> "Triple":
        return Triple(
            self.y * other.z - self.z * other.y,
            self.z * other.x - self.x * other.z,
            self.x * other.y - self.y * other.x,
        )

    def orthogonal_part(self, along: "Triple") -> "Triple":
        return self - along.times(self.dot(along) / along.dot(along))

    def largest(self) -> Array:
        return jnp.maximum(jnp.maximum(jnp.abs(self.x), jnp.abs(self.y)), jnp.abs(self.z))

    def joined(self) -> Array:
        return jnp.concatenate(jnp.broadcast_arrays(*self))


def triple(v: Array) -> Triple:
    return Triple(*jnp.split(v, 3))


def select(condition: Array, then: Triple, otherwise: Triple) -> Triple:
    return Triple(*(jnp.where(condition, a, b) for a, b in zip(then, otherwise, strict=True)))


class Rows3(NamedTuple):
    """A 3 x 3 matrix for each cone."""

    first: Triple
    second: Triple
    third: Triple

    def times(self, v: Triple) -> Triple:
        return Triple(*(row.dot(v) for row in self))

    def combined(self, weights: Triple) -> Triple:
        """The transpose times the weights."""
        return (self.first.times(weights.x) + self.second.times(weights.y)) + self.third.times(weights.z)

    def transposed(self) -> "Rows3":
        return Rows3(*(Triple(*column) for column in zip(*self, strict=True)))

    def apply(self, v: Array) -> Array:
        return self.times(triple(v)).joined()

    def adjoint(self, v: Array) -> Array:
        return self.combined(triple(v)).joined()


class Triangle(NamedTuple):
    """R = diag(d) U with a unit upper triangular U."""

    d: Triple
    xy: Array
    xz: Array
    yz: Array

    @staticmethod
    def of_rows(rows: list[Triple]) -> "Triangle":
        """With R'R the sum of the rows' outer products, by Gram and Schmidt: their sum itself would lose the digits."""

        def inner(a: list[Array], b: list[Array]) -> Array:
            return sum((u * v for u, v in zip(a[1:], b[1:], strict=True)), a[0] * b[0])

        x, y, z = map(list, zip(*rows, strict=True))
        xx = inner(x, x)
        xy = inner(x, y) / xx
        xz = inner(x, z) / xx
        y = [own - xy * first for own, first in zip(y, x, strict=True)]
        z = [own - xz * first for own, first in zip(z, x, strict=True)]
        yy = inner(y, y)
        yz = inner(y, z) / yy
        z = [own - yz * second for own, second in zip(z, y, strict=True)]
        return Triangle(Triple(*map(jnp.sqrt, (xx, yy, inner(z, z)))), xy, xz, yz)

    def times(self, v: Triple) -> Triple:
        return Triple(
            self.d.x * (v.x + self.xy * v.y + self.xz * v.z), self.d.y * (v.y + self.yz * v.z), self.d.z * v.z
        )

    def transposed_times(self, v: Triple) -> Triple:
        x, y, z = (scale * own for scale, own in zip(self.d, v, strict=True))
        return Triple(x, y + self.xy * x, z + self.xz * x + self.yz * y)

    def solve(self, v: Triple) -> Triple:
        z = v.z / self.d.z
        y = v.y / self.d.y - self.yz * z
        return Triple(v.x / self.d.x - self.xy * y - self.xz * z, y, z)

    def transposed_solve(self, v: Triple) -> Triple:
        y = v.y - self.xy * v.x
        return Triple(v.x / self.d.x, y / self.d.y, (v.z - self.xz * v.x - self.yz * y) / self.d.z)
