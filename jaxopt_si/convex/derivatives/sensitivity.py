"""How one member's solution moves with its data: the optimality conditions, linearised.

    P dx + (MA)'w         = -(dP x + dc + dA'z)
    (MA) dx - dual_diagonal w  = M (db - dA x),          dz = M'w

M and the dual diagonal describe the face of an exact solution, or the curvature of the barrier at a central point. The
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
from jaxopt_si.convex.derivatives.linear_solve import Factored, Linearised, solve_linearised
from jaxopt_si.convex.tolerances import tolerances
from jaxopt_si.core.derivatives import any_change, nan_unless_zero
from jaxopt_si.core.program import Program
from jaxopt_si.execution.lanes import inf_norm, largest, positions
from jaxopt_si.kkt.layout import Layout
from jaxopt_si.kkt.operators import Unstacked

_ROUND_OFF = 100  # in units of eps: a multiplier with a smaller fraction in each of its columns is zero
_LEAST_SLOPE = 1e-12  # of the largest: a smaller cost is the round-off of whatever computed it
_RESOLVED_DIGITS = 1 / 3  # the fraction of the digits within which a row or column is judged by its own terms alone


class Point(NamedTuple):
    """The differentiable part of a solution. The slack `s` is kept only at a central point."""

    x: Array
    s: Array | None
    z: Array
    objective: Array


def point_tangent(member: tuple[Program, Program, Point, Array, Array, Array, Factored]) -> Point:
    """The change of the point for a change of the program. See `Anchor` for a member that is not solved."""
    program, change, point, solved, is_rough, unit, factored = member
    layout = Layout.of(program)
    has_point = solved | is_rough
    present = has_point & jnp.isfinite(layout.right_hand_side(program))
    x = jnp.where(has_point, point.x, 0)
    z = jnp.where(present & solved, point.z, 0)
    unit = jnp.where(solved, unit, 1)

    def at_point(program: Program) -> tuple[Array, Array, Array]:
        """The gradient of the Lagrangian, the slack, and the cost."""
        matrices = Unstacked.of_member(program)
        Px = matrices.curvature(x)
        slack = layout.right_hand_side(program) - matrices.times(x)
        return Px + program.c + matrices.adjoint(z), slack, jnp.sum((program.c + Px / 2) * x)

    (_, slack, _), (pull, push, direct) = jax.jvp(at_point, (program,), (change,))
    push = jnp.where(present, push, 0)
    if point.s is None:
        ratio, margin = _units_of_rows(factored.program, present, *lax.stop_gradient((x, z, unit)))
        M, dual_diagonal = layout.cone.face(jnp.where(present, slack, layout.cone.identity(z)), z, ratio, margin)
    else:
        M, dual_diagonal = _barrier(layout, present, point.s, z)
        factored = replace(
            factored, how=replace(factored.how, may_reduce=False)
        )  # a barrier's rows are not just on or off

    matrices = Unstacked.of_member(program)
    system = Linearised(factored, M, dual_diagonal, unit, solved, is_rough)
    is_vertex = program.P is None and not layout.cones and point.s is None
    dx, w = _solve(matrices, system, jnp.where(has_point, -pull, 0), _on_tangent(M.apply, push), is_vertex)
    if point.s is None:
        ds = None
        objective = direct - jnp.sum(z * push) + nan_unless_zero(is_rough, any_change((pull, push), 0))
    else:
        ds = jnp.where(present, push - matrices.times(dx), 0)
        objective = direct + jnp.sum(jnp.where(has_point, program.c + matrices.curvature(x), 0) * dx)
    return jax.tree.map(lambda v: jnp.where(has_point, v, 0), Point(dx, ds, _on_tangent(M.adjoint, w), objective))


def _on_tangent(linear: Callable[[Array], Array], v: Array) -> Array:
    """`linear(v)`, by way of its derivative: JAX can transpose that, but not the cones' own sums."""
    return jax.jvp(linear, (jnp.zeros(v.shape, v.dtype),), (v,))[1]


def _units_of_rows(program: Program, present: Array, x: Array, z: Array, unit: Array) -> tuple[Array, Array]:
    """For each row, the ratio that makes its slack comparable to its multiplier, and that multiplier's round-off.

    A slack counts as a fraction of its row's terms, and a multiplier as a fraction of the terms of the columns that it
    enters. The larger fraction decides whether the row is active, so no other row's size has a say.
    """
    sizes = Unstacked.of_member(program).magnitudes()
    layout = sizes.layout
    eps = tolerances(x).eps
    floor = eps**_RESOLVED_DIGITS  # without it, a lone tiny term would be the whole of its row or column

    b = jnp.where(present, layout.right_hand_side(program), 0)
    row_terms = sizes.times(jnp.abs(x) + floor * unit * inf_norm(x / unit)) + jnp.abs(b)
    column_terms = sizes.adjoint(jnp.abs(z)) + sizes.curvature(jnp.abs(x)) + jnp.abs(program.c)
    # A variable that has a cost of its own needs no more of a floor, however cheap it is.
    largest_slope = inf_norm(column_terms * unit) / unit
    own_slope = jnp.abs(program.c) + sizes.curvature(jnp.minimum(inf_norm(x), unit * inf_norm(x / unit)))
    own_slope = jnp.where(own_slope > 0, jnp.maximum(own_slope, _LEAST_SLOPE * largest_slope), jnp.inf)
    floored = column_terms + jnp.minimum(floor * largest_slope, own_slope)

    def reciprocal(v: Array) -> Array:
        return jnp.where((v > 0) & (v < jnp.inf), 1 / v, 1)

    share_of_unit_multiplier = layout.cone.pool(sizes.times(reciprocal(floored)), largest)
    multiplier_unit = reciprocal(share_of_unit_multiplier)
    ratio = multiplier_unit * reciprocal(layout.cone.pool(row_terms, largest))
    return ratio, _ROUND_OFF * eps * floor * multiplier_unit


def _barrier(layout: Layout, present: Array, s: Array, z: Array) -> tuple[RowMap, Array]:
    inside = layout.cone.identity(z)
    M = layout.cone.scaling(jnp.where(present, s, inside), jnp.where(present, z, inside)).W_inverse
    linear, *others = M.blocks
    switched = Diagonal(linear.apply(present[: layout.linear].astype(z.dtype)))
    return replace(M, blocks=(switched, *others)), layout.cone.is_inequality(z)


def _solve(matrices: Unstacked, system: Linearised, dual_rhs: Array, primal_rhs: Array, is_vertex: bool) -> list[Array]:
    """(dx, w) travel as one vector, as JAX cannot transpose a solve if only a part of its right-hand side varies."""
    M = system.M

    def multiply(v: Array) -> Array:
        x, w = jnp.split(v, [len(dual_rhs)])
        dual = matrices.curvature(x) + matrices.adjoint(M.adjoint(w))
        return jnp.concatenate([dual, M.apply(matrices.times(x)) - system.dual_diagonal * w])

    def solve(_: Callable, rhs: Array) -> Array:
        found = solve_linearised(system, rhs)
        if not is_vertex:
            return found
        # Only its rows move an LP's solution. Whatever else dx holds is round-off, times the condition number.
        is_still = system.solved & jnp.all(rhs[len(dual_rhs) :] == 0)
        return jnp.where(is_still & (positions(found) < len(dual_rhs)), 0, found)

    found = lax.custom_linear_solve(multiply, jnp.concatenate([dual_rhs, primal_rhs]), solve, symmetric=True)
    return jnp.split(found, [len(dual_rhs)])
