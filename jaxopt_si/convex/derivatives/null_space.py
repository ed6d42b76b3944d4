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
from jaxopt_si.kkt.system import System

_DEPENDENT_ROWS = 12  # in units of eps: a smaller fraction of the largest singular value is zero
_FLAT = 3  # the same for the eigenvalues of the reduced Hessian, as a fraction of its terms


def solve_by_null_space(
    system: System, dual_diagonal: Array, dual_rhs: Array, primal_rhs: Array
) -> tuple[Array, Array]:
    """(x, w) with Px + A'w = dual_rhs and Ax - dual_diagonal w = primal_rhs, for one dense problem without lanes.

    A row's entry of the dual diagonal is zero or one.
    """
    n = len(dual_rhs)
    eps = tolerances(dual_rhs).data_eps
    P = system.P
    bounds = jnp.tile(jnp.eye(n, dtype=dual_rhs.dtype), len(system.edge) // n) * system.edge
    # Matrices stay transposed, which is LAPACK's order, and meet only vectors where they can: each copy is a kernel.
    normals = jnp.concatenate([bounds, system.rows], axis=1)
    rows = len(dual_diagonal)
    with jax.default_matmul_precision("highest"):
        # A soft row gives its own multiplier, w = a'x - rhs, and so adds to the Hessian.
        H = outer_sum(normals * dual_diagonal, normals) + (0 if P is None else P)
        gradient = dual_rhs + normals @ (dual_diagonal * primal_rhs)

        lengths = jnp.sqrt(system.squared_norms())
        row_unit = jnp.where((dual_diagonal == 0) & (lengths > 0), 1 / lengths, 0)
        hard = jnp.pad(normals * row_unit, ((0, 0), (0, max(n - rows, 0))))
        U, singular, Vt = lax.linalg.svd(hard.T, full_matrices=False)
        Ut, V = U.T[:, :rows], Vt.T
        is_fixed = singular > _DEPENDENT_ROWS * eps * singular[0]
        inverse_singular = jnp.where(is_fixed, 1 / singular, 0)

        Z = V * ~is_fixed
        axes, curvature = lax.linalg.eigh((Z.T @ H @ Z).T, symmetrize_input=False)
        terms = largest(diagonal(H) @ Z**2)
        noise = _FLAT * eps * jnp.maximum(terms, curvature[-1])
        noise += eps * eps**0.5 * largest(diagonal(H))  # from the errors of Z itself
        inverse_curvature = jnp.where(curvature > noise, 1 / curvature, 0)

        x = V @ (inverse_singular * (Ut @ (row_unit * primal_rhs)))
        x += Z @ ((inverse_curvature * (axes.T @ ((gradient - H @ x) @ Z))) @ axes.T)
        w = row_unit * ((inverse_singular * ((gradient - H @ x) @ V)) @ Ut) + dual_diagonal * (x @ normals - primal_rhs)
    return x, w
