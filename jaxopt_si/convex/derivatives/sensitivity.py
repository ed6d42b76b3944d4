"""How one member's solution moves with its data: the optimality conditions, linearised.

    P dx + (MA)'w         = -(dP x + dc + dA'z)
    (MA) dx - softness w  = M (db - dA x),          dz = M'w

M and the softness describe the face of an exact solution, or the curvature of the barrier at a central point. The
system is symmetric, so one solver serves forward and reverse mode. No matrix is copied here, so a shared one stays
shared, and its gradient is one product across the members.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxopt_si.cones import RowMap
from jaxopt_si.cones.protocol import Diagonal
from jaxopt_si.convex.derivatives.lean import Linearised, Pair
from jaxopt_si.convex.derivatives.system import solve_linearised
from jaxopt_si.convex.structure.form import Layout
from jaxopt_si.convex.structure.pattern import Pattern
from jaxopt_si.convex.structure.unstacked import UnstackedRows, right_hand_side
from jaxopt_si.convex.tolerances import tolerances
from jaxopt_si.core.program import Program
from jaxopt_si.execution.lanes import largest
from jaxopt_si.execution.linalg import matvec, vecmat

_ROUND_OFF = 100  # in units of eps: a smaller share of the largest multiplier is zero


class Point(NamedTuple):
    """The differentiable part of a solution. The slack `s` is kept only at a central point."""

    x: Array
    s: Array | None
    z: Array
    objective: Array


def point_tangent(pattern: Pattern, member: tuple[Program, Program, Point, Array, Array]) -> Point:
    """The change of the point for a change of the program. Unless the member is solved, it is zero."""
    program, change, point, solved, unit = member
    layout = Layout.of(program)
    present = solved & jnp.isfinite(right_hand_side(program, layout))
    x = jnp.where(solved, point.x, 0)
    z = jnp.where(present, point.z, 0)

    def at_point(program: Program) -> tuple[Array, Array, Array]:
        """The gradient of the Lagrangian, the slack, and the cost."""
        A = UnstackedRows.of(program, layout)
        Px = _curvature(program, x)
        return (
            Px + program.c + A.adjoint(z),
            right_hand_side(program, layout) - A.times(x),
            jnp.sum((program.c + Px / 2) * x),
        )

    (_, slack, _), (pull, push, direct) = jax.jvp(at_point, (program,), (change,))
    push = jnp.where(present, push, 0)
    unit = jnp.where(solved, unit, 1)
    A = UnstackedRows.of(program, layout)
    norms = lax.stop_gradient(_row_norms(A, unit, solved))
    if point.s is None:
        M, softness = _face(layout, norms, jnp.where(present, slack, layout.cone.identity(z)), z)
    else:
        M, softness = _barrier(layout, present, point.s, z)
    system = Linearised(program, M, softness, unit, norms, solved)
    dx, w = _solve(pattern, point.s is not None, system, (jnp.where(solved, -pull, 0), _on_tangent(M.apply, push)))

    if point.s is None:
        ds = None
        objective = direct - jnp.sum(z * push)
    else:
        ds = jnp.where(present, push - A.times(dx), 0)
        objective = direct + jnp.sum(jnp.where(solved, program.c + _curvature(program, x), 0) * dx)
    return jax.tree.map(lambda v: jnp.where(solved, v, 0), Point(dx, ds, _on_tangent(M.adjoint, w), objective))


def _curvature(program: Program, x: Array) -> Array:
    return jnp.zeros_like(x) if program.P is None else (matvec(program.P, x) + vecmat(x, program.P)) / 2


def _on_tangent(linear: Callable[[Array], Array], v: Array) -> Array:
    """`linear(v)`, by way of its derivative: JAX can transpose that, but not the cones' own sums."""
    return jax.jvp(linear, (jnp.zeros(v.shape, v.dtype),), (v,))[1]


def _row_norms(A: UnstackedRows, unit: Array, solved: Array) -> Array:
    """With the variables in their units; the same throughout a cone."""
    squared = A.layout.cone.pool(lax.stop_gradient(A.map(jnp.square).times(unit**2)), largest)
    return jnp.sqrt(jnp.where(solved & (squared > 0), squared, 1))


def _face(layout: Layout, norms: Array, s: Array, z: Array) -> tuple[RowMap, Array]:
    """A constraint is active where z exceeds s, in comparable units, by more than round-off."""
    round_off = _ROUND_OFF * tolerances(z).eps * jnp.max(jnp.abs(lax.stop_gradient(z) * norms), initial=0)
    return layout.cone.face(s, z, norms**-2, round_off / norms)


def _barrier(layout: Layout, present: Array, s: Array, z: Array) -> tuple[RowMap, Array]:
    inside = layout.cone.identity(z)
    M = layout.cone.scaling(jnp.where(present, s, inside), jnp.where(present, z, inside)).W_inverse
    linear, *others = M.blocks
    switched = Diagonal(linear.apply(present[: layout.linear].astype(z.dtype)))
    return replace(M, blocks=(switched, *others)), layout.cone.is_inequality(z)


def _solve(pattern: Pattern, is_smooth: bool, system: Linearised, rhs: Pair) -> Pair:
    program, M, softness, *_ = system
    layout = Layout.of(program)
    A = UnstackedRows.of(program, layout)

    # One vector, as JAX cannot transpose a solve if only a part of its right-hand side varies.
    def parts(v: Array) -> Pair:
        return v[: layout.variables], v[layout.variables :]

    def multiply(v: Array) -> Array:
        x, w = parts(v)
        return jnp.concatenate([_curvature(program, x) + A.adjoint(M.adjoint(w)), M.apply(A.times(x)) - softness * w])

    def solve(_: Callable, rhs: Array) -> Array:
        return jnp.concatenate(solve_linearised(pattern, is_smooth, system, parts(rhs)))

    return parts(lax.custom_linear_solve(multiply, jnp.concatenate(rhs), solve, symmetric=True))
