"""Mehrotra's predictor-corrector (1992) and nothing else: one factorisation a step, with no loop or branch inside.

In the space scaled by W, where s and z are both `point`, a direction solves

    P dx + A'dz + E'dy = -(Px + c + A'z + E'y),     A dx + ds = -(Ax + s - b),     E dx = -(Ex - d),
    ds + dz = -defect.
"""

import functools
from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxopt_si.cones import ProductCone
from jaxopt_si.convex.interior_point.newton import starting_size
from jaxopt_si.convex.lean.arrow import Arrow, ArrowData, bound_entries
from jaxopt_si.convex.lean.face import Point, Sides, polished
from jaxopt_si.convex.lean.verification import Proposal
from jaxopt_si.convex.method import Stopping
from jaxopt_si.convex.structure.blocks import Blocks
from jaxopt_si.convex.structure.curtis_reid import rough_log2
from jaxopt_si.convex.structure.form import Layout
from jaxopt_si.convex.tolerances import tolerances
from jaxopt_si.execution.lanes import choose, dot, inf_norm, largest, positions, total
from jaxopt_si.execution.linalg import matvec, vecmat
from jaxopt_si.execution.target import current_target, in_precision

MOST_STEPS = 40
_TO_BOUNDARY = 0.985
_LEAST_OBJECTIVE = 1e-3  # in the units where the data is near one
_DIVERGED = 1e8  # a mean complementarity that only a problem without an optimum reaches
_FLOAT32_ACCURACY = 2e-3  # at which a proposal in float32 is handed over


class _State(NamedTuple):
    at: Point
    steps: Array
    is_running: Array


def propose(layout: Layout, blocks: Blocks | None, member: tuple[ArrowData, Array, Array, Stopping]) -> Proposal:
    """For a member's matrices, its c, and its right-hand side in standard order."""
    data, c, b, stopping = member
    cone = replace(layout, equalities=0).cone
    arrow, sides, units = _equilibrated(layout, blocks, data, c, b)
    identity = cone.identity(sides.b)
    size = starting_size(cone, sides.b)

    start = Point(jnp.zeros_like(c), identity * size, identity / size, jnp.zeros_like(sides.d))
    zero = jnp.zeros_like(stopping.max_iter)
    state = _State(start, zero, zero == 0)
    tol = tolerances(c).share_of_tolerance * stopping.tol

    if current_target().proposes_in_float32 and c.dtype == jnp.float64:
        narrow_data, edge, narrow_sides, state = in_precision((arrow.data, arrow.edge, sides, state), jnp.float32)
        rough = stopping._replace(tol=jnp.maximum(tol, _FLOAT32_ACCURACY).astype(jnp.float32))
        state = in_precision(_iterated(cone, Arrow(narrow_data, edge, blocks), narrow_sides, rough, state), jnp.float64)
        state = state._replace(is_running=zero == 0)
    state = _iterated(cone, arrow, sides, stopping._replace(tol=tol), state)

    x, _, z, y = polished(cone, arrow, sides, state.at)
    x_unit, row_unit, cost_unit = units
    return Proposal(x * x_unit, jnp.concatenate([z, y]) * row_unit * cost_unit, state.steps)


def _equilibrated(
    layout: Layout, blocks: Blocks | None, data: ArrowData, c: Array, b: Array
) -> tuple[Arrow, Sides, tuple[Array, Array, Array]]:
    """Rows get unit length, and x and the cost one unit each. A row that is switched off becomes 0 <= 1."""
    edge = bound_entries(layout, c)
    arrow = Arrow(data, edge, blocks)
    squared = layout.cone.pool(jnp.concatenate([arrow.squared_norms(), dot(data.E, data.E)]), largest)
    is_off = (positions(b) < layout.linear) & (b == jnp.inf)
    row_unit = jnp.where(is_off, 0, lax.rsqrt(jnp.where(squared > 0, squared, 1)))
    b = jnp.where(is_off, 0, b * row_unit)

    counts = (b != 0).astype(b.dtype)
    x_unit = jnp.exp2(dot(counts, rough_log2(jnp.abs(b))) / jnp.maximum(total(counts), 1))
    cost_unit = inf_norm(c) + inf_norm(arrow.curvature(jnp.ones_like(c))) * x_unit
    cost_unit = jnp.where(cost_unit > 0, cost_unit, 1)
    on_rows, on_equalities = jnp.split(row_unit, [len(b) - layout.equalities])
    P_blocks, P_linking = jax.tree.map(lambda P: P * (x_unit / cost_unit), (data.P_blocks, data.P_linking))
    arrow = Arrow(ArrowData(data.rows, data.E * on_equalities, P_blocks, P_linking), edge, blocks).scaled(on_rows)
    sides = Sides(c / cost_unit, *jnp.split(jnp.where(is_off, 1, b / x_unit), [len(on_rows)]))
    return arrow, sides, (x_unit, row_unit, cost_unit)


def _iterated(cone: ProductCone, arrow: Arrow, sides: Sides, stopping: Stopping, state: _State) -> _State:
    step = functools.partial(_step, cone, arrow, sides, stopping)
    burst = current_target().steps_between_tests

    def several_steps(state: _State) -> _State:
        return step(state) if burst == 1 else lax.fori_loop(0, burst, lambda _, state: step(state), state)

    return lax.while_loop(lambda state: jnp.any(state.is_running), several_steps, state)


def _step(cone: ProductCone, arrow: Arrow, sides: Sides, stopping: Stopping, state: _State) -> _State:
    x, s, z, y = state.at
    limits = tolerances(x)
    E = arrow.data.E
    Px = arrow.curvature(x)
    dual_residual = Px + sides.c + arrow.adjoint(z) + matvec(E, y)
    primal_residual = arrow.times(x) + s - sides.b
    eq_residual = vecmat(x, E) - sides.d

    scaling = cone.scaling(s, z)
    point = scaling.point
    system = arrow.mapped(scaling.W_inverse).factored(
        jnp.full_like(x[0], limits.step_primal), jnp.full_like(x[0], 1 / limits.step_dual)
    )
    scaled_residual = scaling.W_inverse.apply(primal_residual)

    def direction(defect: Array) -> Point:
        dx, dz, dy = system.solve(-dual_residual, defect - scaled_residual, -eq_residual)
        return Point(dx, -defect - dz, dz, dy)

    # With alpha the predictor's longest step, the corrector aims at the central point (1 - alpha)^3 mu.
    mu = dot(point, point) / max(cone.degree, 1)
    predictor = direction(point)
    alpha = 1 / jnp.maximum(scaling.inverse_step(predictor.s, predictor.z), 1)
    move = direction(scaling.defect(predictor.s, predictor.z, (1 - alpha) ** 3 * mu))
    if arrow.data.P_linking is None:  # without P, the primal and the dual each go as far as they can
        primal, dual = map(_step_length, scaling.inverse_steps(move.s, move.z))
    else:
        primal = dual = _step_length(scaling.inverse_step(move.s, move.z))
    ds = scaling.W.apply(move.s)
    dz = scaling.W_inverse.adjoint(move.z)
    moved = Point(x + primal * move.x, s + primal * ds, z + dual * dz, y + dual * move.y)

    # The residuals shrink with the step, so the new point is judged without computing them again.
    new_gap = dot(moved.s, moved.z)
    objective = jnp.maximum(jnp.abs(dot(sides.c + Px / 2, x)), _LEAST_OBJECTIVE)
    residual = inf_norm(jnp.concatenate([dual_residual, primal_residual, eq_residual]))
    has_converged = (new_gap <= stopping.tol * objective) & ((1 - jnp.minimum(primal, dual)) * residual <= stopping.tol)
    moves = state.is_running & (new_gap < _DIVERGED * (cone.degree + 1)) & (state.steps < stopping.max_iter)
    return _State(choose(moves, moved, state.at), state.steps + moves, moves & ~has_converged)


def _step_length(inverse_step: Array) -> Array:
    return _TO_BOUNDARY / jnp.maximum(inverse_step, _TO_BOUNDARY)
