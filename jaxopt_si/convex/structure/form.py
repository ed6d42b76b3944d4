"""The standard form that the algorithms see: minimise x'Px/2 + c'x with b - Ax in a product of cones."""

from dataclasses import dataclass, field, replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxopt_si.cones import Orthant, ProductCone, RowMap, Zero
from jaxopt_si.cones.grouping import grouped
from jaxopt_si.cones.protocol import Cone
from jaxopt_si.core.cone_types import ConeType
from jaxopt_si.core.program import Program
from jaxopt_si.execution.kernels import own_loop
from jaxopt_si.execution.lanes import dot
from jaxopt_si.execution.linalg import matvec, transpose, transposed_copy, vecmat

_on_each_column = own_loop(lambda block, dense: jax.vmap(block.apply)(dense))


class Rows(NamedTuple):
    """The matrix A. Its first rows are bounds, which have one entry each: `edge` holds them, n for each side."""

    edge: Array
    dense: Array  # (n, rows): transposed, the order in which A'A is fastest

    @property
    def sides(self) -> int:
        return len(self.edge) // len(self.dense)

    def per_bound(self, v: Array) -> Array:
        """Each variable's value, repeated for each of its bounds."""
        return jnp.concatenate([v] * self.sides) if self.sides else v[:0]

    def per_variable(self, v: Array) -> Array:
        """The sum over each variable's bounds."""
        n = len(self.dense)
        return sum(
            (v[side * n : (side + 1) * n] for side in range(self.sides)),
            jnp.zeros_like(self.dense, shape=(n, *v.shape[1:])),
        )

    def times(self, x: Array) -> Array:
        return jnp.concatenate([self.edge * self.per_bound(x), vecmat(x, self.dense)])

    def adjoint(self, z: Array) -> Array:
        bounds = len(self.edge)
        return self.per_variable(self.edge * z[:bounds]) + matvec(self.dense, z[bounds:])

    def matrix(self) -> Array:
        """A itself, bounds included, for one problem without lanes."""
        bounds = jnp.tile(jnp.eye(len(self.dense), dtype=self.dense.dtype), self.sides) * self.edge
        return jnp.concatenate([bounds, self.dense], axis=1).T

    def magnitudes(self) -> "Rows":
        return Rows(jnp.abs(self.edge), jnp.abs(self.dense))

    def squared_norms(self) -> Array:
        return jnp.concatenate([self.edge**2, dot(self.dense, self.dense)])

    def scaled(self, row: Array | None = None, column: Array | None = None) -> "Rows":
        edge, dense = self
        if column is not None:
            edge = edge * self.per_bound(column)
            dense = dense * column[:, None]
        if row is not None:
            dense = dense * row[None, len(edge) :]
            edge = edge * row[: len(edge)]
        return Rows(edge, dense)

    def mapped(self, by: RowMap) -> "Rows":
        return Rows(*mapped_columns(by, self.edge, self.dense))


def mapped_columns(by: RowMap, edge: Array, dense: Array) -> tuple[Array, Array]:
    """The matrix `by` A. The first part of the cone is the orthant, which holds the bounds."""
    bounds = len(edge)
    linear = by.blocks[0].apply(jnp.ones((), dense.dtype))
    start = len(linear) - bounds
    columns = [dense[:, :start] * linear[None, bounds:]]
    for block, part in zip(by.blocks[1:], by.cone.parts[1:], strict=True):
        columns.append(_on_each_column(block, dense[:, start : start + part.rows]))
        start += part.rows
    return edge * linear[:bounds], jnp.concatenate(columns, axis=1)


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
    def cone(self) -> ProductCone:
        equalities: tuple[Cone, ...] = (Zero(self.equalities),) if self.equalities else ()
        return ProductCone((Orthant(self.linear), *grouped(self.cones).parts, *equalities))

    def join(self, lower: Array, upper: Array, inequalities: Array, cones: Array, equalities: Array) -> Array:
        """Stacks values given in the user's order of rows."""
        if self.cones:
            cones = jnp.concatenate([cones, jnp.zeros_like(cones[:1])])[grouped(self.cones).source]
        return jnp.concatenate([lower[: self.lower], upper[: self.upper], inequalities, cones, equalities])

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

    def split_duals(self, z: Array) -> dict[str, Array]:
        """Undoes `join` along the last axis, giving a result's fields."""
        lower, upper, inequalities, cones, equalities = self.split(z, -1)
        absent = jnp.zeros((*z.shape[:-1], self.variables), z.dtype)
        return {
            "dual_lower": lower if self.lower else absent,
            "dual_upper": upper if self.upper else absent,
            "dual_ub": inequalities,
            "dual_lb": jnp.zeros_like(inequalities),
            "dual_cone": cones,
            "dual_eq": equalities,
        }


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class StandardForm:
    P: Array | None
    c: Array
    A: Rows
    b: Array
    layout: Layout = field(metadata={"static": True})

    @property
    def cone(self) -> ProductCone:
        return self.layout.cone

    def box(self) -> tuple[Array, Array]:
        """The lower and the upper bounds of x, infinite where absent."""
        n = len(self.c)
        lower = jnp.full_like(self.c, -jnp.inf)
        upper = jnp.full_like(self.c, jnp.inf)
        for first in range(0, len(self.A.edge), n):
            entry = self.A.edge[first : first + n]
            limit = self.b[first : first + n] / entry
            lower = jnp.where(entry < 0, limit, lower)
            upper = jnp.where(entry > 0, limit, upper)
        return lower, upper

    def curvature(self, x: Array) -> Array:
        """P x."""
        return jnp.zeros_like(x) if self.P is None else matvec(self.P, x)


def stack(program: Program) -> StandardForm:
    """The program's data in standard order, values untouched: `b` is linear in the data, and may be infinite."""
    layout = Layout.of(program)
    c = program.c
    lower, upper = (c[:0] if bound is None else bound for bound in (program.lower, program.upper))
    b = layout.join(-lower, upper, program.b_ub, program.h, program.b_eq)
    matrix = replace(layout, lower=0, upper=0).join(program.G, program.G, program.A_ub, program.G, program.A_eq)
    edge = jnp.concatenate([-jnp.ones_like(lower), jnp.ones_like(upper)])
    P = None if program.P is None else (program.P + transpose(program.P)) / 2
    return StandardForm(P, c, Rows(edge, transposed_copy(matrix)), b, layout)
