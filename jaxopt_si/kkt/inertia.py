"""Factors a dense symmetric matrix whose eigenvalues may have either sign, and counts them."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxopt_si.execution.lanes import each_lane, total
from jaxopt_si.execution.linalg import diagonal, matvec, vecmat


class Inertia(NamedTuple):
    """The numbers of positive and of negative eigenvalues. The others are zero."""

    positive: Array
    negative: Array

    @staticmethod
    def of_pivots(pivots: Array) -> "Inertia":
        """Those of any congruent diagonal matrix have the same signs, by Sylvester's law."""
        is_regular = jnp.isfinite(pivots)
        return Inertia(*(total((is_regular & side).astype(jnp.int32)) for side in (pivots > 0, pivots < 0)))

    def plus(self, positive: Array | int, negative: Array | int) -> "Inertia":
        return Inertia(self.positive + positive, self.negative + negative)


class Spectral(NamedTuple):
    """H = V diag(values) V', with the variables scaled so that its diagonal is about one."""

    vectors: Array
    values: Array
    scale: Array

    @staticmethod
    def of(H: Array) -> "Spectral":
        """It reads the upper triangle."""
        size = jnp.abs(diagonal(H))
        scale = lax.rsqrt(jnp.where(size > 0, size, 1))
        eigh = each_lane(lambda own: lax.linalg.eigh(own, lower=False, symmetrize_input=False), H.ndim > 2)
        return Spectral(*eigh(H * scale[None] * scale[:, None]), scale)

    @property
    def inertia(self) -> Inertia:
        return Inertia.of_pivots(self.values)

    @property
    def exists(self) -> Array:
        return jnp.add(*self.inertia) == len(self.values)

    def solve(self, dual_rhs: Array, primal_rhs: Array) -> tuple[Array, Array]:
        """For a right-hand side in two parts."""
        rhs = self.scale * jnp.concatenate([dual_rhs, primal_rhs])
        v = self.scale * matvec(self.vectors, vecmat(rhs, self.vectors) / self.values)
        return v[: len(dual_rhs)], v[len(dual_rhs) :]
