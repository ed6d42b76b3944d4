"""The standard form that the algorithms see: minimise x'Px/2 + c'x with b - Ax in a product of cones."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxopt_si.cones import ProductCone
from jaxopt_si.core.program import Program
from jaxopt_si.execution.lanes import rows_at
from jaxopt_si.kkt.layout import Layout
from jaxopt_si.kkt.sparse.finite_bounds import FiniteBounds
from jaxopt_si.kkt.storage import Storage, system_of
from jaxopt_si.kkt.system import System


class StandardForm(NamedTuple):
    system: System  # P and A
    c: Array
    b: Array

    @property
    def layout(self) -> Layout:
        return self.system.layout

    @property
    def cone(self) -> ProductCone:
        return self.layout.cone

    def slope(self, x: Array) -> Array:
        """The objective's gradient."""
        return self.system.curvature(x) + self.c

    def scaled(self, row: Array, column: Array, cost: Array) -> "StandardForm":
        """In the variables x / column, with each row and the objective times its factor."""
        return StandardForm(self.system.scaled(row, column, cost), cost * column * self.c, row * self.b)

    def box(self) -> tuple[Array, Array]:
        """The lower and the upper bounds of x, infinite where absent."""
        n = len(self.c)
        lower = jnp.full_like(self.c, -jnp.inf)
        upper = jnp.full_like(self.c, jnp.inf)
        for first in range(0, len(self.system.edge), n):
            entry = self.system.edge[first : first + n]
            limit = self.b[first : first + n] / entry
            lower = jnp.where(entry < 0, limit, lower)
            upper = jnp.where(entry > 0, limit, upper)
        return lower, upper


def stack(program: Program, finite: FiniteBounds | None = None, storage: Storage | None = None) -> StandardForm:
    """One member's data in standard order, values untouched. With `finite`, the other bounds are left out."""
    layout = Layout.of(program)
    b = layout.right_hand_side(program)
    if finite is not None:
        b = jnp.concatenate([rows_at(b, finite.rows), b[layout.bounds :]])
    return StandardForm(system_of(program, finite, storage), program.c, b)
