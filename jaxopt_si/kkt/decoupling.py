"""Subtracts from the cones' rows what the equalities determine, which changes no Newton direction.

An equality that leaves a cone no interior makes its row ever stiffer along that equality. Left in, that part swamps
all else in the normal equations, and the gap stalls near 1e-6. Sparse rows would fill in, and are left alone.
"""

from dataclasses import replace
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxopt_si.execution.lanes import positions
from jaxopt_si.execution.linalg import inflated_cholesky, matvec, outer_sum, transpose, vecmat
from jaxopt_si.kkt.dense import DenseSystem
from jaxopt_si.kkt.system import LEAST_RELATIVE_SHIFT, System


class Decoupled(NamedTuple):
    system: System
    mixing: Array  # (equalities, rows): how much of each equality was taken from each row

    def taken(self, v: Array) -> Array:
        """What the same row operations take from a right-hand side."""
        return vecmat(v[-len(self.mixing) :], self.mixing)

    def owed(self, z: Array) -> Array:
        """What the equalities' multipliers must give back, for these multipliers of the changed rows."""
        return jnp.concatenate([jnp.zeros_like(z[: -len(self.mixing)]), matvec(self.mixing, z)])


def decouple(system: System, shift: float) -> Decoupled | None:
    """None where it does not apply. The `shift` keeps dependent equalities from being mixed in heavily."""
    layout = system.layout
    edge, dense = system.edge, system.rows
    if not (layout.cones and layout.equalities and isinstance(system, DenseSystem)):
        return None
    E = transpose(dense[:, -layout.equalities :])
    relative_shift = LEAST_RELATIVE_SHIFT * float(jnp.finfo(E.dtype).eps)
    root = inflated_cholesky(outer_sum(E, E), jnp.full_like(E[:, 0], shift), relative_shift).inverse_factor()
    row = positions(dense, 1) + len(edge)
    in_cones = jnp.where((row >= layout.linear) & (row < layout.cone.rows - layout.equalities), dense, 0)
    mixing = outer_sum(outer_sum(transpose(root), transpose(outer_sum(root, transpose(E)))), transpose(in_cones))
    A = replace(system, rows=dense - outer_sum(transpose(E), transpose(mixing)))
    return Decoupled(A, jnp.concatenate([jnp.zeros_like(mixing, shape=(len(mixing), *edge.shape)), mixing], axis=1))
