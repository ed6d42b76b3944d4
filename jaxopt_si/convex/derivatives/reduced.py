"""The KKT system on a face of a definite QP whose matrices the members share. Most of its work is shared too.

With x = x0 + Zu as in `least_distance`, the active rows become M_A u = g, and their multipliers solve
M_A M_A' w = M_A u0 - g, where u0 is the minimum without them. So a member factors a matrix of the size of u.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxopt_si.convex.analysis.elimination import Elimination
from jaxopt_si.convex.analysis.ranged import Matrices
from jaxopt_si.convex.methods.active_set.least_distance import reduce
from jaxopt_si.convex.tolerances import tolerances
from jaxopt_si.core.program import Program
from jaxopt_si.execution.lanes import rows_at
from jaxopt_si.execution.linalg import Cholesky, inflated_cholesky
from jaxopt_si.kkt.operators import Unstacked


class ReducedSystem(NamedTuple):
    """For one member without lanes. Under `vmap`, its products are matrix products for the whole chunk."""

    program: Program  # with a symmetric P
    elimination: Elimination
    Z: Array
    M: Array  # the bounds and inequalities in u, with rows of unit length
    row_unit: Array

    @staticmethod
    def of(program: Program) -> "ReducedSystem":
        reduced = reduce(Matrices(program.P, program.A_ub, program.A_eq), has_bounds=False, dependent=0)
        sides = [sign * reduced.Z for sign, side in ((-1, program.lower), (1, program.upper)) if side is not None]
        M = jnp.concatenate([*sides, reduced.M / reduced.row_unit[:, None]])
        length = jnp.linalg.norm(M, axis=1)
        row_unit = 1 / jnp.where(length > 0, length, 1)
        return ReducedSystem(program, reduced.elimination, reduced.Z, M * row_unit[:, None], row_unit)

    def factor(self, is_active: Array) -> tuple[Array, Array, Cholesky]:
        """Each row's slot, the row in each slot, and the factor. It is NaN if more rows are active than u is long."""
        slots = min(self.M.shape)
        counted = jnp.cumsum(is_active, dtype=jnp.int32)
        rows = jnp.sum(counted <= jnp.arange(slots, dtype=jnp.int32)[:, None], axis=1, dtype=jnp.int32)
        held = rows_at(jnp.pad(self.M, ((0, 1), (0, 0))), rows)
        shift = tolerances(held).small_shift
        shifts = jnp.full(slots, jnp.where(counted[-1] <= slots, shift, jnp.nan), held.dtype)
        slot = jnp.where(is_active, counted - 1, slots).clip(max=slots)
        return slot, rows, inflated_cholesky(held @ held.T, shifts, 0.0)

    def solve(self, face: tuple[Array, Array, Cholesky], dual_rhs: Array, primal_rhs: Array) -> tuple[Array, Array]:
        """An idle row is empty and soft, so its multiplier is minus its right-hand side."""
        slot, rows, factor = face
        products = Unstacked.of_member(self.program)._replace(is_symmetric=True)
        on_rows, on_equalities = jnp.split(primal_rhs, [len(self.M)])
        x = jnp.zeros_like(dual_rhs)
        pull, room = dual_rhs, on_rows
        if len(on_equalities):
            x = self.elimination.particular(on_equalities)
            pull = dual_rhs - products.curvature(x)
            room = on_rows - products.times(x)[: len(self.M)]

        u = pull @ self.Z
        excess = rows_at(jnp.append(self.M @ u - self.row_unit * room, 0), rows)
        in_slots = factor.solve(excess)
        in_slots += tolerances(u).small_shift * factor.solve(in_slots)  # takes the shift out again, to first order
        w = rows_at(jnp.append(in_slots, 0), slot)
        x += self.Z @ (u - w @ self.M)
        w *= self.row_unit

        y = on_equalities
        if len(on_equalities):
            gradient = products.curvature(x) + products.adjoint(jnp.append(w, 0 * y)) - dual_rhs
            y = self.elimination.multipliers(gradient)
        return x, jnp.concatenate([jnp.where(slot < len(rows), w, -on_rows), y])
