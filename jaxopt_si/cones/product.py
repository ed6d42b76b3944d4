"""Cones stacked along one vector."""

import functools
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxopt_si.cones.protocol import Cone, LinearMap, Scaling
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

    def violation(self, s: Array) -> Array:
        return self._each("violation", s)

    def project_dual(self, v: Array) -> Array:
        return self._each("project", v, dual=True)

    def project(self, v: Array) -> Array:
        return self._each("project", v, dual=False)

    def complementary(self, s: Array, z: Array) -> tuple[Array, Array]:
        slacks, multipliers = zip(*(part.complementary(*rows) for part, *rows in self.split(s, z)), strict=True)
        return jnp.concatenate(slacks), jnp.concatenate(multipliers)

    def must_vanish(self, v: Array, noise: Array, dual: bool) -> Array:
        return self._each("must_vanish", v, noise, dual=dual)

    def on_curved_boundary(self, v: Array, noise: Array, dual: bool) -> Array:
        return self._each("on_curved_boundary", v, noise, dual=dual)

    def pool(self, v: Array, reduce: Callable[[Array], Array]) -> Array:
        return self._each("pool", v, reduce=reduce)

    def is_inequality(self, like: Array) -> Array:
        """One on the rows that have a slack, zero on equalities."""
        return jnp.concatenate([jnp.full_like(rows, part.degree > 0) for part, rows in self.split(like)])

    def scaling(self, s: Array, z: Array) -> "ProductScaling":
        parts = tuple(part.scaling(*rows) for part, *rows in self.split(s, z))
        W = RowMap(tuple(part.W for part in parts), self)
        W_inverse = RowMap(tuple(part.W_inverse for part in parts), self)
        return ProductScaling(W, W_inverse, jnp.concatenate([part.point for part in parts]), parts)

    def face(self, s: Array, z: Array, stiffness: Array | float, margin: Array | float) -> tuple["RowMap", Array]:
        vectors = (s, z, jnp.broadcast_to(stiffness, s.shape), jnp.broadcast_to(jnp.asarray(margin, s.dtype), s.shape))
        maps, dual_diagonal = zip(*(part.face(*rows) for part, *rows in self.split(*vectors)), strict=True)
        return RowMap(maps, self), jnp.concatenate(dual_diagonal)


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


@dataclass(frozen=True)
class ProductScaling:
    """Offers what `Scaling` does on the whole vector."""

    W: RowMap
    W_inverse: RowMap
    point: Array
    parts: tuple[Scaling, ...]

    def _split(self, ds: Array, dz: Array) -> Iterator[tuple[Scaling, Array, Array]]:
        return ((own, *moves) for own, (_, *moves) in zip(self.parts, self.W.cone.split(ds, dz), strict=True))  # type: ignore[misc]

    def defect(self, ds: Array, dz: Array, mu: Array) -> Array:
        return jnp.concatenate([own.defect(u, v, mu) for own, u, v in self._split(ds, dz)])

    def inverse_step(self, ds: Array, dz: Array) -> Array:
        """The reciprocal of the longest step that keeps both s and z in their cones."""
        return functools.reduce(
            jnp.maximum, [largest(jnp.maximum(*own.inverse_steps(u, v))) for own, u, v in self._split(ds, dz)]
        )

    def inverse_steps(self, ds: Array, dz: Array) -> tuple[Array, Array]:
        """The same for each by itself."""
        primal, dual = zip(*(map(largest, own.inverse_steps(u, v)) for own, u, v in self._split(ds, dz)), strict=True)
        return functools.reduce(jnp.maximum, primal), functools.reduce(jnp.maximum, dual)
