"""The standard order of a problem's rows, and the cone that their slacks lie in."""

from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxopt_si.cones import Orthant, ProductCone, Zero
from jaxopt_si.cones.grouping import grouped
from jaxopt_si.cones.protocol import Cone
from jaxopt_si.core.cone_types import ConeType
from jaxopt_si.core.program import Program
from jaxopt_si.core.types import Data


@dataclass(frozen=True)
class Layout:
    """The rows in order: lower bounds, upper bounds, inequalities, cones by group, equalities."""

    variables: int
    lower: int
    upper: int
    inequalities: int
    cones: tuple[ConeType, ...]
    equalities: int

    @staticmethod
    def of(program: Program, axis: int = 0) -> "Layout":
        """`axis` is 0 for one member, which may have lanes behind it, and -1 for a family."""
        n = program.c.shape[axis]
        lower, upper = (0 if bound is None else n for bound in (program.lower, program.upper))
        return Layout(n, lower, upper, program.b_ub.shape[axis], program.cones, program.b_eq.shape[axis])

    @property
    def linear(self) -> int:
        return self.lower + self.upper + self.inequalities

    @property
    def bounds(self) -> int:
        return self.lower + self.upper

    @property
    def cone(self) -> ProductCone:
        equalities: tuple[Cone, ...] = (Zero(self.equalities),) if self.equalities else ()
        return ProductCone((Orthant(self.linear), *grouped(self.cones).parts, *equalities))

    def join(self, lower: Array, upper: Array, inequalities: Array, cones: Array, equalities: Array) -> Array:
        """Stacks values given in the user's order of rows."""
        if self.cones:
            cones = jnp.concatenate([cones, jnp.zeros_like(cones[:1])])[grouped(self.cones).source]
        return jnp.concatenate([lower[: self.lower], upper[: self.upper], inequalities, cones, equalities])

    def right_hand_side(self, program: Program) -> Array:
        """b in standard order. It is linear in the data, and may be infinite."""
        lower, upper = (program.c[:0] if bound is None else bound for bound in (program.lower, program.upper))
        return self.join(-lower, upper, program.b_ub, program.h, program.b_eq)

    def split(self, z: Array, axis: int = 0) -> list[Array]:
        """Undoes `join`."""
        cuts = np.cumsum([self.lower, self.upper, self.inequalities, z.shape[axis] - self.linear - self.equalities])
        lower, upper, inequalities, cones, equalities = jnp.split(z, cuts.tolist(), axis)
        order = grouped(self.cones).place
        return [
            lower,
            upper,
            inequalities,
            jnp.take(cones, order, axis, mode="clip") if self.cones else cones,
            equalities,
        ]

    def split_duals(self, z: Data) -> dict[str, Data]:
        """Undoes `join` along the last axis, giving a result's fields. NumPy's arrays stay NumPy's."""
        library: Any = np if isinstance(z, np.ndarray) else jnp
        cuts = [self.lower, self.bounds, self.linear, z.shape[-1] - self.equalities]
        lower, upper, inequalities, cones, equalities = library.split(z, cuts, -1)
        absent = library.zeros((*z.shape[:-1], self.variables), z.dtype)
        return {
            "dual_lower": lower if self.lower else absent,
            "dual_upper": upper if self.upper else absent,
            "dual_ub": inequalities,
            "dual_lb": library.zeros(inequalities.shape, z.dtype),
            "dual_cone": cones.take(grouped(self.cones).place, -1, mode="clip") if self.cones else cones,
            "dual_eq": equalities,
        }
