"""Cones of positive semidefinite matrices of one order, with the Jordan product (UV + VU) / 2.

The scaling of Nesterov and Todd is a congruence V -> R V R', under which S and Z become the same diagonal matrix
(Todd, Toh and Tutuncu, 1998). Matrices have the shape (order, order, count).
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxopt_si.cones.protocol import Scaling
from jaxopt_si.cones.stacked import Stacked, flat
from jaxopt_si.cones.symmetric import by_projection, symmetric_scaling
from jaxopt_si.core.cone_types import triangle
from jaxopt_si.core.settings import standard_settings
from jaxopt_si.execution.lanes import largest, total
from jaxopt_si.execution.linalg import cholesky, diagonal, on_diagonal, transpose
from jaxopt_si.execution.target import product_precision

_LARGEST_WRITTEN_OUT = 8  # larger products go to BLAS
_SQUARINGS = 9  # the bound on an eigenvalue is then within order^(1/512) of it


def _product(A: Array, B: Array) -> Array:
    if len(A) > _LARGEST_WRITTEN_OUT:
        return jnp.einsum("ik...,kj...->ij...", A, B, precision=product_precision())
    return sum((A[:, k, None] * B[None, k] for k in range(1, len(A))), A[:, 0, None] * B[None, 0])


def _as_matrix(v: Array, like: Array) -> Array:
    """From rows, for matrices of the shape of `like`."""
    place, factor = triangle(len(like))
    entries = v.reshape(-1, *like.shape[2:])
    return entries[place] * _spread(1 / factor, like)


def _as_rows(M: Array) -> Array:
    j, i = np.tril_indices(len(M))
    return flat(M[i, j] * _spread(triangle(len(M))[1][i, j], M))


def _spread(constants: np.ndarray, like: Array) -> np.ndarray:
    return constants.reshape(constants.shape + (1,) * (like.ndim - 2)).astype(like.dtype)


def _eigen(M: Array) -> tuple[Array, Array]:
    """The eigenvalues, rising along the first axis, and the eigenvectors as columns."""
    values, vectors = jnp.linalg.eigh(jnp.moveaxis(M, (0, 1), (-2, -1)))
    return jnp.moveaxis(values, -1, 0), jnp.moveaxis(vectors, (-2, -1), (0, 1))


@jax.custom_jvp
def _frame(M: Array) -> tuple[Array, Array]:
    """As `_eigen`, with a derivative that a face can use where eigenvalues meet, and their vectors have none.

    A face weighs each vector by the root of its eigenvalue's size, or the reciprocal of that. With D = Q' dM Q, a
    change D_ij between two equal eigenvalues then has the effect of the shear dq_j = q_i D_ij / (2 |value|).
    """
    return _eigen(M)


@_frame.defjvp
@standard_settings()
def _frame_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
    values, Q = _frame(*primals)
    D = _congruent(transpose(Q), *tangents)
    apart = values[None] - values[:, None]
    size = jnp.abs(values[None]) + jnp.abs(values[:, None])
    divisor = jnp.where(jnp.abs(apart) > jnp.finfo(Q.dtype).eps ** 0.5 * size, apart, size)
    is_idle = on_diagonal(D) | (divisor == 0)
    rate = jnp.where(is_idle, 0, 1 / jnp.where(is_idle, 1, divisor))
    return (values, Q), (jnp.sum(jnp.where(on_diagonal(D), D, 0), axis=0), _product(Q, rate * D))


def _congruent(R: Array, M: Array) -> Array:
    return _product(_product(R, M), transpose(R))


class _Congruence(NamedTuple):
    """V -> weight * (R V R'), entry by entry."""

    R: Array
    weight: Array | None = None

    def apply(self, v: Array) -> Array:
        M = _congruent(self.R, _as_matrix(v, self.R))
        return _as_rows(M if self.weight is None else self.weight * M)

    def adjoint(self, v: Array) -> Array:
        M = _as_matrix(v, self.R)
        return _as_rows(_congruent(transpose(self.R), M if self.weight is None else self.weight * M))


@dataclass(frozen=True)
class SemidefiniteCones(Stacked):
    @property
    def order(self) -> int:
        return math.isqrt(2 * self.size)

    @property
    def degree(self) -> int:
        return self.order * self.count

    def _matrices(self, *vectors: Array) -> list[Array]:
        return [_as_matrix(v, jnp.empty((self.order, self.order, self.count, *v.shape[1:]), v.dtype)) for v in vectors]

    def identity(self, like: Array) -> Array:
        (M,) = self._matrices(like)
        return _as_rows(on_diagonal(M).astype(like.dtype))

    def product(self, u: Array, v: Array) -> Array:
        M = _product(*self._matrices(u, v))
        return _as_rows((M + transpose(M)) / 2)

    def divide(self, v: Array, by: Array) -> Array:
        V, D = self._matrices(v, by)
        return _as_rows(2 * V / (diagonal(D)[:, None] + diagonal(D)))

    def scaling(self, s: Array, z: Array) -> Scaling:
        """With S = L L' and L'ZL = Q D^2 Q', R is L Q D^(-1/2)."""
        S, Z = self._matrices(s, z)
        L_inverse = cholesky(S.reshape(self.order, self.order, -1)).factor.reshape(S.shape)
        L = jnp.moveaxis(lax.linalg.cholesky(jnp.moveaxis(S, (0, 1), (-2, -1))), (-2, -1), (0, 1))
        squares, Q = _eigen(_congruent(transpose(L), Z))
        D = jnp.sqrt(squares)
        W = _Congruence(_product(L, Q) * lax.rsqrt(D))
        W_inverse = _Congruence(jnp.sqrt(D)[:, None] * _product(transpose(Q), L_inverse))
        return symmetric_scaling(self, W, W_inverse, _as_rows(jnp.where(on_diagonal(S), D, 0)))

    def inverse_step_to_boundary(self, point: Array, direction: Array) -> Array:
        """A bound on the largest eigenvalue of -D^(-1/2) V D^(-1/2): shifted, its high powers' trace shows that one."""
        D, V = self._matrices(point, direction)
        root = lax.rsqrt(diagonal(D))
        M = -V * root * root[:, None]
        shift = jnp.sqrt(total(flat(M * M))) + jnp.finfo(M.dtype).eps
        M = jnp.where(on_diagonal(M), M + shift, M)

        def squared(k: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
            M, log_bound = state
            trace = total(diagonal(M))
            return _product(M, M) / trace**2, log_bound + jnp.log(trace) * jnp.exp2(-k.astype(M.dtype))

        _, log_bound = lax.fori_loop(0, _SQUARINGS + 1, squared, (M, jnp.zeros_like(shift)))
        return jnp.where(jnp.isnan(log_bound), 0 * shift, jnp.exp(log_bound) - shift)

    def _least_eigenvalue(self, v: Array) -> Array:
        return _eigen(*self._matrices(v))[0][0]

    def violation(self, s: Array) -> Array:
        return self.for_each_row(jnp.maximum(-self._least_eigenvalue(s), 0))

    def project(self, v: Array, dual: bool) -> Array:
        values, Q = _eigen(*self._matrices(v))
        projected = _as_rows(_product(Q * jnp.maximum(values, 0), transpose(Q)))
        return jnp.where(self.for_each_row(values[0] >= 0), v, projected)

    def complementary(self, s: Array, z: Array) -> tuple[Array, Array]:
        return by_projection(self, s, z)

    def face(self, s: Array, z: Array, stiffness: Array, margin: Array) -> tuple[_Congruence, Array]:
        """In the eigenvectors of Z - S, the block of Z is held, that of S is free, and between them the face bends."""
        values, Q = _frame(*self._matrices(z - stiffness * s))
        is_active = values > margin[: self.count]
        is_held = is_active & is_active[:, None]
        force = jnp.where(is_active, values, 1)
        room = jnp.where(
            is_active,
            1,
            jnp.maximum(-values, jnp.finfo(s.dtype).eps * largest(jnp.abs(values)) + jnp.finfo(s.dtype).tiny ** 0.5),
        )
        bend = jnp.where(is_active[:, None] & ~is_active, jnp.sqrt(stiffness[: self.count] * force[:, None] / room), 0)
        dual_diagonal = _as_rows((~is_held).astype(s.dtype)) > 0
        return _Congruence(transpose(Q), is_held + bend + transpose(bend)), dual_diagonal.astype(s.dtype)

    def must_vanish(self, v: Array, noise: Array, dual: bool) -> Array:
        """Rows and columns with a tiny diagonal entry may be all that is wrong."""
        (M,) = self._matrices(v)
        doubt = self.order * largest(self.by_cone(noise)[0])
        is_tiny = diagonal(M) <= jnp.finfo(v.dtype).eps ** 0.25 * largest(diagonal(M))
        is_small = _as_rows((is_tiny | is_tiny[:, None]).astype(v.dtype)) > 0
        is_outside, rest_is_outside = (
            self.for_each_row(self._least_eigenvalue(own) < -doubt) for own in (v, jnp.where(is_small, 0, v))
        )
        has_empty_diagonal = _as_rows(((diagonal(M) <= 0) | (diagonal(M) <= 0)[:, None]).astype(v.dtype)) > 0
        return has_empty_diagonal | (is_outside & (is_small | rest_is_outside))

    def on_curved_boundary(self, v: Array, noise: Array, dual: bool) -> Array:
        (M,) = self._matrices(v)
        doubt = self.order * largest(self.by_cone(noise)[0])
        filled = jnp.where(on_diagonal(M) & (M == 0), largest(diagonal(M)) + 2 * doubt + 1, M)
        return self.for_each_row(_eigen(filled)[0][0] <= doubt)
