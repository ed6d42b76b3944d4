"""The standard form that the algorithms see: minimise x'Px/2 + c'x with b - Ax in a product of cones."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxopt_si.cones import ProductCone
from jaxopt_si.convex.analysis.finite_bounds import FiniteBounds
from jaxopt_si.convex.analysis.layout import Layout
from jaxopt_si.convex.systems.dense import DenseSystem
from jaxopt_si.convex.systems.sparse import SparseSystem
from jaxopt_si.convex.systems.system import System
from jaxopt_si.core.program import Program
from jaxopt_si.execution.lanes import rows_at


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

    def with_only(self, finite: FiniteBounds) -> "StandardForm":
        """Without the other bounds' rows, for a sparse system."""
        assert isinstance(self.system, SparseSystem)
        b = jnp.concatenate([rows_at(self.b, finite.rows), self.b[self.layout.bounds :]])
        return StandardForm(self.system.with_only(finite), self.c, b)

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


def stack(program: Program) -> StandardForm:
    """One member's data in standard order, values untouched. Its matrices are all dense, or all sparse."""
    system = SparseSystem.of(program) if program.is_sparse else DenseSystem.of(program)
    return StandardForm(system, program.c, system.layout.right_hand_side(program))
