"""The linear system behind Newton steps, polishing and derivatives.

    P x + A'w            = dual_rhs
    A x - softness * w   = primal_rhs

Eliminating w = (Ax - primal_rhs) / softness leaves the normal equations, with the matrix P + A' softness^-1 A. They
are regularised, factored by Cholesky's method, and refined against the system as written (Wright, 1997, chapter 11).
"""

from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxopt_si.convex.structure.form import Layout, Rows
from jaxopt_si.execution.lanes import choose, inf_norm
from jaxopt_si.execution.linalg import Cholesky, matvec, outer_sum, sturdy_cholesky, transposed_copy, vecmat

_SLOWEST_REFINEMENT = 0.7  # a pass that shrinks the residual less than this is the last
_WIDE = 0.75  # with fewer rows per variable than this, an LP is reduced to its rows


def is_wide(layout: Layout, P: Array | None) -> bool:
    """Whether to factor a matrix of the rows' size. Only bounds then enter the variables' block, a diagonal."""
    rows = layout.inequalities + layout.equalities
    return P is None and not layout.cones and layout.lower + layout.upper > 0 and 0 < rows < _WIDE * layout.variables


class Solved(NamedTuple):
    x: Array
    w: Array
    dual_residual: Array
    primal_residual: Array
    error: Array  # the larger residual, in units of its allowance


class _Root(NamedTuple):
    """The Cholesky factor of a diagonal matrix."""

    reciprocal: Array

    def forward(self, rhs: Array) -> Array:
        return rhs * (self.reciprocal if rhs.ndim == self.reciprocal.ndim else self.reciprocal[:, None])

    def backward(self, rhs: Array) -> Array:
        return self.forward(rhs)


@dataclass(frozen=True)
class System:
    """Rows are eliminated into the variables' block, apart from the last few, which get a Schur complement."""

    P: Array | None
    A: Rows
    softness: Array
    row_unit: Array  # the reciprocal of each row's norm
    weight: Array  # of each row in the variables' block
    block: Cholesky | _Root
    coupling: Array  # (n, kept): the kept rows, through the block's factor
    schur: Cholesky | None

    def solve(self, dual_rhs: Array, primal_rhs: Array, allowance: tuple[Array, Array], passes: int) -> Solved:
        """Refines until the residuals are within `allowance` (dual, primal), or stop shrinking."""

        def refine(state: tuple[Array, Array, Solved]) -> tuple[Array, Array, Solved]:
            count, wanted, old = state
            dx, dw, A_dx = self._solve_regularised(old.dual_residual, old.primal_residual)
            dual = old.dual_residual - self.A.adjoint(dw) - (0 if self.P is None else matvec(self.P, dx))
            primal = old.primal_residual - A_dx + self.softness * dw
            error = jnp.maximum(inf_norm(dual) / allowance[0], inf_norm(primal * self.row_unit) / allowance[1])
            better = wanted & ((count == 0) | (error < old.error))
            wanted &= (error > 1) & (error < _SLOWEST_REFINEMENT * old.error)
            return count + 1, wanted, choose(better, Solved(old.x + dx, old.w + dw, dual, primal, error), old)

        unknown = jnp.full_like(dual_rhs[0], jnp.inf)
        nothing = Solved(jnp.zeros_like(dual_rhs), jnp.zeros_like(primal_rhs), dual_rhs, primal_rhs, unknown)
        start = jnp.int32(0), jnp.ones_like(unknown, bool), nothing
        return lax.while_loop(lambda state: (state[0] < passes) & jnp.any(state[1]), refine, start)[2]

    def _solve_regularised(self, dual_rhs: Array, primal_rhs: Array) -> tuple[Array, Array, Array]:
        eliminated = len(primal_rhs) - self.coupling.shape[1]
        half = self.block.forward(dual_rhs + self.A.adjoint(self.weight * primal_rhs))
        kept = primal_rhs[eliminated:]
        if self.schur is not None:
            kept = self.schur.solve(vecmat(half, self.coupling) - kept)
            half = half - matvec(self.coupling, kept)
        x = self.block.backward(half)
        Ax = self.A.times(x)
        return x, jnp.concatenate([(self.weight * (Ax - primal_rhs))[:eliminated], kept]), Ax


def factor(
    P: Array | None,
    A: Rows,
    softness: Array,
    *,
    wide: bool,
    equalities: int,
    primal_shift: Array | float,
    dual_shift: Array | float,
) -> System:
    """`equalities` counts the last rows that are kept out of the block; a `wide` system keeps out all but bounds."""
    bounds = len(A.edge)
    kept = A.dense.shape[1] if wide else equalities
    eliminated = len(softness) - kept
    norms = A.squared_norms()
    norms = jnp.where(norms > 0, norms, 1)
    softened = softness + dual_shift * norms
    # Equalities enter the block too, at unit weight: that changes no solution, and makes the block definite.
    weight = jnp.concatenate([1 / softened[:eliminated], jnp.full_like(softened[eliminated:], not wide)])
    shift = A.per_variable(A.edge**2 * weight[:bounds]) + primal_shift
    block: Cholesky | _Root
    if wide:
        block = _Root(lax.rsqrt(shift))
    else:
        gram = outer_sum(A.dense * weight[None, bounds:], A.dense)
        block = sturdy_cholesky(gram if P is None else gram + P, shift)
    coupling = A.dense[:, eliminated - bounds :]
    schur = None
    if kept:
        coupling = block.forward(coupling)
        by_row = transposed_copy(coupling)
        schur = sturdy_cholesky(outer_sum(by_row, by_row), softened[eliminated:])
    return System(P, A, softness, lax.rsqrt(norms), weight, block, coupling, schur)
