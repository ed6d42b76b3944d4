"""Dense linear algebra: fused loops across lanes, BLAS and LAPACK without them."""

import itertools
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxopt_si.execution.kernels import computed_once, own_loop
from jaxopt_si.execution.lanes import fold, positions
from jaxopt_si.execution.target import current_target, product_precision
from jaxopt_si.execution.tiles import TiledCholesky, tiled_cholesky

_NARROWEST_STRIP = 48
_MOST_STRIPS = 4
_LARGEST_WRITTEN_OUT = 16  # so long a sum is still one unrolled loop
_LARGEST_IN_LANES = 1024  # entries of a member's matrix; a larger one fills vector registers by itself

_matvec_in_lanes = own_loop(lambda M, v: fold(M, v[None], axis=1))
_vecmat_in_lanes = own_loop(lambda v, M: fold(M, v[:, None], axis=0))
_matmul_in_loops = own_loop(lambda M, N: fold(M[:, :, None], N[None], axis=1))
_outer_sum_in_lanes = own_loop(lambda M, N: fold(M[:, None], N[None], axis=2))


def _is_written_out(side: int) -> bool:
    """Whether to work on such a matrix in loops. A library call would take longer, and cut the kernel in two."""
    return 0 < side <= _LARGEST_WRITTEN_OUT and current_target().arranges_kernels


def _product(M: Array, N: Array) -> Array:
    return jnp.matmul(M, N, precision=product_precision())


def _einsum(subscripts: str, M: Array, N: Array) -> Array:
    return jnp.einsum(subscripts, M, N, precision=product_precision())


def matmul(M: Array, N: Array) -> Array:
    """M N, for one problem without lanes."""
    return _matmul_in_loops(M, N) if _is_written_out(len(N)) else _product(M, N)


def row_norms(M: Array) -> Array:
    """For one problem without lanes."""
    return jnp.sqrt(fold(M, M, axis=1)) if _is_written_out(M.shape[1]) else jnp.linalg.norm(M, axis=1)


def matvec(M: Array, v: Array) -> Array:
    """M v."""
    return _product(M, v) if v.ndim == 1 else _matvec_in_lanes(M, v)


def vecmat(v: Array, M: Array) -> Array:
    """M'v."""
    return _product(v, M) if v.ndim == 1 else _vecmat_in_lanes(v, M)


def outer_sum(M: Array, N: Array) -> Array:
    """M N'."""
    return jnp.tensordot(M, N, (1, 1), precision=product_precision()) if M.ndim == 2 else _outer_sum_in_lanes(M, N)


@own_loop
def updated(M: Array, kept: Array, *factors: Array) -> Array:
    """diag(kept) M - u v' for each pair u, v of the `factors`."""
    M = kept[:, None] * M
    for u, v in zip(factors[::2], factors[1::2], strict=True):
        M = M - u[:, None] * v[None]
    return M


def transpose(M: Array) -> Array:
    return jnp.swapaxes(M, 0, 1)


_flat_transpose = own_loop(lambda M: M.T.ravel())


def transposed_copy(M: Array) -> Array:
    """M', laid out anew in one fast loop. XLA would leave the work to every use of it, or to a slower product."""
    return _flat_transpose(M).reshape(M.shape[::-1]) if M.ndim == 2 else transpose(M)


def on_diagonal(M: Array) -> Array:
    return positions(M, 0) == positions(M, 1)


def diagonal(M: Array) -> Array:
    return lax.slice_in_dim(M.reshape(len(M) ** 2, *M.shape[2:]), 0, None, len(M) + 1)


def add_diagonal(M: Array, d: Array) -> Array:
    return jnp.where(on_diagonal(M), M + d[None], M)


class Cholesky(NamedTuple):
    """H = L L', by LAPACK."""

    factor: Array

    def forward(self, rhs: Array) -> Array:
        """L^-1 rhs, for a vector or a matrix."""
        return lax.linalg.triangular_solve(self.factor, rhs, left_side=True, lower=True)

    def backward(self, rhs: Array) -> Array:
        """L'^-1 rhs, for a vector."""
        return lax.linalg.triangular_solve(self.factor, rhs, left_side=True, lower=True, transpose_a=True)

    def solve(self, rhs: Array) -> Array:
        return self.backward(self.forward(rhs))

    def on_the_right(self, M: Array) -> Array:
        """M L'^-1, without lanes."""
        return lax.linalg.triangular_solve(self.factor, M, lower=True, transpose_a=True)

    def inverse_factor(self) -> Array:
        """L^-1."""
        return self.forward(on_diagonal(self.factor).astype(self.factor.dtype))

    @property
    def exists(self) -> Array:
        """Whether H was positive definite."""
        return jnp.isfinite(self.factor[-1, -1])


class InverseCholesky(Cholesky):
    """Holds L^-1, so that a solve is two products, which can be part of a kernel."""

    def forward(self, rhs: Array) -> Array:
        if rhs.ndim < self.factor.ndim:
            return matvec(self.factor, rhs)
        return matmul(self.factor, rhs) if rhs.ndim == 2 else outer_sum(self.factor, transpose(rhs))

    def backward(self, rhs: Array) -> Array:
        return vecmat(rhs, self.factor)

    def on_the_right(self, M: Array) -> Array:
        return matmul(M, self.factor.T)

    def inverse_factor(self) -> Array:
        return self.factor


def cholesky(H: Array) -> Cholesky:
    if H.ndim == 2:
        # The transpose is H itself, already in LAPACK's column-major order.
        return Cholesky(lax.linalg.cholesky(H.T, symmetrize_input=False))
    return _by_elimination(H)


def cholesky_for_solves(H: Array) -> Cholesky:
    """Its `factor` may be L or the inverse."""
    return _by_elimination(H) if _is_written_out(len(H)) else cholesky(H)


def _by_elimination(H: Array) -> InverseCholesky:
    row = positions(H, 0)
    column = positions(H, 1)

    def eliminate(j: Array, M: Array) -> Array:
        # Finished rows hold L^-1 up to their pivots, in the place that elimination has emptied.
        pivot_row = lax.dynamic_index_in_dim(M, j, 0)
        pivot = lax.dynamic_index_in_dim(pivot_row, j, 1)
        (reciprocal,) = computed_once(jnp.where(pivot > 0, 1 / pivot, jnp.nan))
        multiplier = lax.dynamic_index_in_dim(M, j, 1) * reciprocal
        return jnp.where(row > j, jnp.where(column == j, -multiplier, M - multiplier * pivot_row), M)

    M = lax.fori_loop(0, len(H) - 1, eliminate, H)
    unit_inverse = jnp.where(row > column, M, row == column)
    (scale,) = computed_once(lax.rsqrt(diagonal(M)))
    return InverseCholesky(unit_inverse * scale[:, None])


def inflated_cholesky(H: Array, shift: Array, relative_shift: Array | float) -> Cholesky:
    """Factors H + diag(shift). The diagonal also grows by that share of itself, to overcome round-off."""
    return cholesky_for_solves(jnp.where(on_diagonal(H), H * (1 + relative_shift) + shift[None], H))


def fastest_cholesky(H: Array, shift: Array, relative_shift: Array | float) -> Cholesky | TiledCholesky:
    """As `inflated_cholesky`, for a caller that only solves with it."""
    if H.ndim > 2 and len(H) > _LARGEST_WRITTEN_OUT and current_target().arranges_kernels:
        return tiled_cholesky(H, relative_shift * diagonal(H) + shift)
    return inflated_cholesky(H, shift, relative_shift)


class Matrix(NamedTuple):
    """One problem's matrix, or those of a chunk whose vectors have lanes, in the layout that multiplies fastest."""

    entries: Array  # (m, n) if alone or shared, else with the members last or first
    has_members_first: bool = False

    @staticmethod
    def of_chunk(M: Array) -> "Matrix":
        """From a first axis of members, which has length one if they share it."""
        if len(M) == 1:
            return Matrix(M[0])
        if M[0].size > _LARGEST_IN_LANES:
            return Matrix(M, has_members_first=True)
        return Matrix(_members_last(M))

    def times(self, v: Array) -> Array:
        M = self.entries
        if M.ndim == 2:
            return _product(M, v)
        return _einsum("bmn,nb->mb", M, v) if self.has_members_first else matvec(M, v)

    def adjoint(self, v: Array) -> Array:
        M = self.entries
        if M.ndim == 2:
            return _product(v, M) if v.ndim == 1 else _product(M.T, v)
        return _einsum("bmn,mb->nb", M, v) if self.has_members_first else vecmat(v, M)

    def map(self, fn: Callable[[Array], Array]) -> "Matrix":
        """With `fn` of each entry."""
        return self._replace(entries=fn(self.entries))


_members_last = own_loop(lambda M: jnp.moveaxis(M, 0, -1))


def upper_gram(M: Array) -> Array:
    """M M', of which `cholesky` reads only the upper triangle. A large one is computed in strips of that."""
    strips = min(len(M) // _NARROWEST_STRIP, _MOST_STRIPS)
    if M.ndim > 2 or strips < 2 or not current_target().chunks_fit_cache:
        return outer_sum(M, M)
    edges = [len(M) * k // strips for k in range(strips + 1)]
    parts = [
        jnp.pad(outer_sum(M[first:end], M[first:]), ((0, 0), (first, 0))) for first, end in itertools.pairwise(edges)
    ]
    return jnp.concatenate(parts)
