"""Solves the linearised optimality conditions by the null-space method, with orthogonal factors alone.

It is slower than refinement, but needs no regularisation: its error is the condition number times round-off, and what
is singular to round-off gets the least-squares answer. See Nocedal and Wright (2006), section 16.2.
"""

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxopt_si.convex.tolerances import tolerances
from jaxopt_si.execution.lanes import largest
from jaxopt_si.execution.linalg import diagonal, outer_sum
from jaxopt_si.execution.target import product_precision
from jaxopt_si.kkt.system import System

_DEPENDENT_ROWS = 12  # in units of eps: a smaller fraction of the largest singular value is zero
_FLAT = 3  # the same for the eigenvalues of the reduced Hessian, as a fraction of its terms


def solve_by_null_space(
    system: System, unit: Array, dual_diagonal: Array, dual_rhs: Array, primal_rhs: Array
) -> tuple[Array, Array]:
    """(x, w) with Px + A'w = dual_rhs and Ax - dual_diagonal w = primal_rhs, for one dense problem without lanes.

    A row's entry of the dual diagonal is zero or one. The system's variables are the user's, divided by `unit`.
    """
    n = len(dual_rhs)
    eps, own_eps = tolerances(dual_rhs).data_eps, tolerances(dual_rhs).eps
    P = system.P
    bounds = jnp.tile(jnp.eye(n, dtype=dual_rhs.dtype), len(system.edge) // n) * system.edge
    # Matrices stay transposed, which is LAPACK's order, and meet only vectors where they can: each copy is a kernel.
    normals = jnp.concatenate([bounds, system.rows], axis=1)
    rows = len(dual_diagonal)
    with jax.default_matmul_precision(product_precision()):
        # A soft row gives its own multiplier, w = a'x - rhs, and so adds to the Hessian.
        H = outer_sum(normals * dual_diagonal, normals) + (0 if P is None else P)

        lengths = jnp.sqrt(system.squared_norms())
        row_unit = jnp.where((dual_diagonal == 0) & (lengths > 0), 1 / lengths, 0)
        hard = jnp.pad(normals * row_unit, ((0, 0), (0, max(n - rows, 0))))
        U, singular, Vt = lax.linalg.svd(hard.T, full_matrices=False)
        Ut, V = U.T[:, :rows], Vt.T
        # Rounding moves each entry by a fraction of itself. So rows that are independent in any units are so.
        is_fixed = _stands_out(singular, eps) | _stands_out(_singular_values(hard / unit[:, None]), eps)
        is_fixed &= _stands_out(singular, own_eps)
        inverse_singular = jnp.where(is_fixed, 1 / singular, 0)

        Z = V * ~is_fixed
        axes, curvature = lax.linalg.eigh((Z.T @ H @ Z).T, symmetrize_input=False)
        # The data's round-off is a fraction of each axis's own terms. That of Z and of the eigenvalues is not.
        noise = _FLAT * (eps * (diagonal(H) @ (Z @ axes) ** 2) + own_eps * curvature[-1])
        noise += (eps**2 + own_eps**1.5) * largest(diagonal(H))
        inverse_curvature = jnp.where(curvature > noise, 1 / curvature, 0)

        def refined(_: Array, at: tuple[Array, Array]) -> tuple[Array, Array]:
            x, w = at
            missed = primal_rhs - x @ normals + dual_diagonal * w
            gradient = dual_rhs - system.curvature(x) - normals @ (w - dual_diagonal * missed)
            dx = V @ (inverse_singular * (Ut @ (row_unit * missed)))
            dx += Z @ ((inverse_curvature * (axes.T @ ((gradient - H @ dx) @ Z))) @ axes.T)
            on_hard_rows = row_unit * ((inverse_singular * ((gradient - H @ dx) @ V)) @ Ut)
            return x + dx, w + on_hard_rows + dual_diagonal * (dx @ normals - missed)

        # The second pass recovers the small entries, to which the factors' round-off is large.
        return lax.fori_loop(0, 2, refined, (jnp.zeros_like(dual_rhs), jnp.zeros_like(primal_rhs)))


def _stands_out(singular: Array, eps: float) -> Array:
    return singular > _DEPENDENT_ROWS * eps * singular[0]


def _singular_values(normals: Array) -> Array:
    """Once its columns have unit length."""
    lengths = jnp.linalg.norm(normals, axis=0)
    return lax.linalg.svd((normals / jnp.where(lengths > 0, lengths, 1)).T, full_matrices=False, compute_uv=False)
