"""How one member's solution moves with its data: the optimality conditions, linearised.

    P dx + (MA)'w         = -(dP x + dc + dA'z)
    (MA) dx - softness w  = M (db - dA x),          dz = M'w

M and the softness describe the face of an exact solution, or the curvature of the barrier at a central point. The
system is symmetric, so one solver serves forward and reverse mode.
"""

import functools
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxopt_si.convex.derivatives.null_space import solve_by_null_space
from jaxopt_si.convex.interior_point.newton import factor_step
from jaxopt_si.convex.interior_point.polish import factor_face
from jaxopt_si.convex.structure.form import Layout, Rows, StandardForm, stack
from jaxopt_si.convex.tolerances import tolerances
from jaxopt_si.core.program import Program
from jaxopt_si.execution.batching import Plan, map_members
from jaxopt_si.execution.lanes import choose, each_lane, inf_norm, largest
from jaxopt_si.execution.linalg import matvec

_ROUND_OFF = 100  # in units of eps: a smaller share of the largest multiplier is zero
_REFINEMENT_PASSES = 12
_REFINED = 8  # in units of eps: the residual at which refinement stops
_STALLED = 4  # times that

Pair = tuple[Array, Array]


class Point(NamedTuple):
    """The differentiable part of a solution. The slack `s` is kept only at a central point."""

    x: Array
    s: Array | None
    z: Array
    objective: Array


class Anchor(NamedTuple):
    solved: Array  # other members have zero derivatives
    unit: Array  # see `Solution.unit`


def point_tangent(plan: Plan, member: tuple[Program, Program, Point, Anchor]) -> Point:
    """The change of the point for a change of the program."""
    program, change, point, (solved, unit) = member
    form, d = jax.jvp(stack, (program,), (change,))  # `stack(change)` would not transpose
    form, present = _finite(form, solved)
    d = replace(d, b=jnp.where(present, d.b, 0))
    x = jnp.where(solved, point.x, 0)
    z = jnp.where(solved & present, point.z, 0)
    unit = jnp.where(solved, unit, 1)
    cone = form.cone
    A = form.A.scaled(column=unit)

    if point.s is None:
        s = form.b - form.A.times(x)
        M, softness = cone.face(s, z, *_z_minus_s(form.layout, *lax.stop_gradient((A, s, z))))
    else:
        inside = cone.identity(z)
        _, M, _ = cone.scaling(jnp.where(solved, point.s, inside), jnp.where(solved & present, point.z, inside))
        softness = cone.is_inequality(z)

    pull = d.curvature(x) + d.c + d.A.adjoint(z)
    push = jnp.where(present, d.b - d.A.times(x), 0)
    P = None if form.P is None else form.P * unit * unit[:, None]
    rhs = jnp.where(solved, -unit * pull, 0), _on_tangent(M.apply, jnp.where(solved, push, 0))
    step, w = _solve(form.layout, point.s is not None, plan, (P, A.mapped(M), softness), rhs)

    dx = unit * step
    direct = jnp.sum((d.c + d.curvature(x) / 2) * x)
    if point.s is None:
        ds = None
        objective = direct - jnp.sum(z * push)
    else:
        ds = push - form.A.times(dx)
        objective = direct + jnp.sum((form.c + form.curvature(x)) * dx)
    return jax.tree.map(lambda v: jnp.where(solved, v, 0), Point(dx, ds, _on_tangent(M.adjoint, w), objective))


def _on_tangent(linear: Callable[[Array], Array], v: Array) -> Array:
    """`linear(v)`, by way of its derivative: JAX can transpose that, but not the cones' own sums."""
    return jax.jvp(linear, (jnp.zeros(v.shape, v.dtype),), (v,))[1]


def _finite(form: StandardForm, solved: Array) -> tuple[StandardForm, Array]:
    """Empties the rows that are switched off, and all of a failed member. Also tells which rows remain."""
    present = jnp.isfinite(form.b)
    bounds = len(form.A.edge)
    A = Rows(jnp.where(present[:bounds], form.A.edge, 0), jnp.where(present[bounds:], form.A.dense, 0))
    form = replace(form, A=A, b=jnp.where(present, form.b, 1))
    return jax.tree.map(lambda v: jnp.where(solved, v, 0), form), present


def _z_minus_s(layout: Layout, A: Rows, s: Array, z: Array) -> Pair:
    """z - s in comparable units, and the margin within which that is round-off."""
    norms = jnp.sqrt(layout.cone.pool(jnp.concatenate([A.edge**2, jnp.sum(A.dense**2, axis=0)]), largest))
    norms = jnp.where(norms > 0, norms, 1)
    return z * norms - s / norms, _ROUND_OFF * tolerances(z).eps * jnp.max(jnp.abs(z * norms), initial=0)


def _solve(layout: Layout, smooth: bool, plan: Plan, matrices: tuple[Array | None, Rows, Array], rhs: Pair) -> Pair:
    P, A, softness = matrices

    # One vector, as JAX cannot transpose a solve if only a part of its right-hand side varies.
    def parts(v: Array) -> Pair:
        return v[: layout.variables], v[layout.variables :]

    def multiply(v: Array) -> Array:
        x, w = parts(v)
        return jnp.concatenate([A.adjoint(w) + (0 if P is None else matvec(P, x)), A.times(x) - softness * w])

    def solve(_: Callable, rhs: Array) -> Array:
        return jnp.concatenate(map_members(_solver(layout, smooth), plan, 0, (matrices, parts(rhs))))

    return parts(lax.custom_linear_solve(multiply, jnp.concatenate(rhs), solve, symmetric=True))


@functools.cache
def _solver(layout: Layout, smooth: bool) -> Callable:
    def solve(member: tuple[tuple[Array | None, Rows, Array], Pair]) -> Pair:
        """By a regularised factorisation, if refining its answer reaches round-off; else by the null-space method."""
        matrices, (dual_rhs, primal_rhs) = member
        system = (factor_step if smooth else factor_face)(layout, *matrices)
        size = jnp.maximum(inf_norm(dual_rhs), inf_norm(primal_rhs * system.row_unit))
        allowance = _REFINED * tolerances(size).eps * size + jnp.finfo(size.dtype).tiny
        found = system.solve(dual_rhs, primal_rhs, (allowance, allowance), _REFINEMENT_PASSES)
        refined = (found.x, found.w)
        has_stalled = ~(found.error <= _STALLED) & jnp.isfinite(size)

        def rescue() -> Pair:
            careful = each_lane(solve_by_null_space, size.ndim > 0)(*matrices, dual_rhs, primal_rhs)
            return choose(has_stalled, careful, refined)

        return lax.cond(jnp.any(has_stalled), rescue, lambda: refined)

    return solve
