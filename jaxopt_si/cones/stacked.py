"""Cones of one kind as one array. Rows are ordered entry by entry, so that a vector reshapes to (size, count)."""

from collections.abc import Callable
from dataclasses import dataclass

import jax
import jax.numpy as jnp
from jax import Array

from jaxopt_si.core.settings import standard_settings
from jaxopt_si.execution.lanes import dot


@dataclass(frozen=True)
class Stacked:
    size: int
    count: int

    @property
    def rows(self) -> int:
        return self.size * self.count

    def by_cone(self, *vectors: Array) -> list[Array]:
        return [v.reshape(self.size, self.count, *v.shape[1:]) for v in vectors]

    def pool(self, v: Array, reduce: Callable[[Array], Array]) -> Array:
        (v,) = self.by_cone(v)
        return self.for_each_row(reduce(v))

    def for_each_row(self, of_cones: Array) -> Array:
        return flat(jnp.broadcast_to(of_cones, (self.size, *of_cones.shape)))


def flat(v: Array) -> Array:
    return v.reshape(-1, *v.shape[2:])


@jax.custom_jvp
def plain_dot(u: Array, v: Array) -> Array:
    """Unlike `dot`, this has cheap derivatives of every order."""
    return dot(u, v)


@standard_settings()
def _dot_by_sum(u: Array, v: Array) -> Array:
    return jnp.sum(u * v, axis=0)


plain_dot.defjvps(lambda du, _, u, v: _dot_by_sum(du, v), lambda dv, _, u, v: _dot_by_sum(u, dv))
