"""Cones stacked along one vector."""

import functools
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxopt_si.cones.protocol import Cone, LinearMap
from jaxopt_si.execution.lanes import largest


@dataclass(frozen=True)
class ProductCone:
    """Offers the operations of `Cone` on the whole vector."""

    parts: tuple[Cone, ...]

    @property
    def rows(self) -> int:
        return sum(part.rows for part in self.parts)

    @property
    def degree(self) -> int:
        return sum(part.degree for part in self.parts)

    def split(self, *vectors: Array) -> Iterator[tuple[Any, ...]]:
        """Each part, followed by its rows of each vector."""
        start = 0
        for part in self.parts:
            yield part, *(v[start : start + part.rows] for v in vectors)
            start += part.rows

    def _each(self, operation: str, *vectors: Array, **more: Any) -> Array:
        return jnp.concatenate([getattr(part, operation)(*rows, **more) for part, *rows in self.split(*vectors)])

    def identity(self, like: Array) -> Array:
        return self._each("identity", like)

    def product(self, u: Array, v: Array) -> Array:
        return self._each("product", u, v)

    def divide(self, v: Array, by: Array) -> Array:
        return self._each("divide", v, by)

    def violation(self, s: Array) -> Array:
        return self._each("violation", s)

    def project_dual(self, v: Array) -> Array:
        return self._each("project_dual", v)

    def must_vanish(self, v: Array, noise: Array) -> Array:
        return self._each("must_vanish", v, noise)

    def on_curved_boundary(self, v: Array, noise: Array) -> Array:
        return self._each("on_curved_boundary", v, noise)

    def pool(self, v: Array, reduce: Callable[[Array], Array]) -> Array:
        return self._each("pool", v, reduce=reduce)

    def is_inequality(self, like: Array) -> Array:
        """One on the rows that have a slack, zero on equalities."""
        return jnp.concatenate([jnp.full_like(rows, part.degree > 0) for part, rows in self.split(like)])

    def scaling(self, s: Array, z: Array) -> tuple["RowMap", "RowMap", Array]:
        forward, inverse, point = zip(*(part.scaling(*rows) for part, *rows in self.split(s, z)), strict=True)
        return RowMap(forward, self), RowMap(inverse, self), jnp.concatenate(point)

    def inverse_step_to_boundary(self, point: Array, first: Array, second: Array) -> Array:
        """The reciprocal of the longest step from `point` that stays in the cone along both directions."""
        parts = self.split(point, first, second)
        rates = [
            largest(jnp.maximum(part.inverse_step_to_boundary(at, u), part.inverse_step_to_boundary(at, v)))
            for part, at, u, v in parts
        ]
        return functools.reduce(jnp.maximum, rates)

    def face(self, s: Array, z: Array, z_minus_s: Array, margin: Array) -> tuple["RowMap", Array]:
        maps, softness = zip(*(part.face(*rows, margin) for part, *rows in self.split(s, z, z_minus_s)), strict=True)
        return RowMap(maps, self), jnp.concatenate(softness)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class RowMap:
    """A block-diagonal linear map, one block for each part of a product cone."""

    blocks: tuple[LinearMap, ...]
    cone: ProductCone = field(metadata={"static": True})

    def apply(self, v: Array) -> Array:
        return jnp.concatenate([m.apply(rows) for m, (_, rows) in zip(self.blocks, self.cone.split(v), strict=True)])

    def adjoint(self, v: Array) -> Array:
        return jnp.concatenate([m.adjoint(rows) for m, (_, rows) in zip(self.blocks, self.cone.split(v), strict=True)])
