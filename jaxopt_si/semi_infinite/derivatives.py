"""Derivatives of a semi-infinite solution: those of a QP that matches the reduced system to second order."""

import functools

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxopt_si.convex.derivatives.implicit import differentiable
from jaxopt_si.convex.derivatives.linear_solve import Factored
from jaxopt_si.convex.recipe.choices import differentiation
from jaxopt_si.convex.task import Solution
from jaxopt_si.core.program import Program
from jaxopt_si.core.settings import standard_settings
from jaxopt_si.core.status import Status
from jaxopt_si.execution.batching import vmap_members
from jaxopt_si.execution.lanes import choose
from jaxopt_si.execution.linalg import matvec
from jaxopt_si.semi_infinite.constraints import Constraints
from jaxopt_si.semi_infinite.cutting.contacts import bending, curvature, local_model, whitened
from jaxopt_si.semi_infinite.cutting.start import bounds_as_rows, cost_and_slope, in_basis
from jaxopt_si.semi_infinite.cutting.state import ContactSolution


@standard_settings()
@functools.partial(jax.jit, static_argnums=0)
def changes(
    is_curved: bool,
    program: Program,
    constraints: Constraints,
    origin: Array,
    basis: Array,
    insets: Array,
    point: ContactSolution,
    status: Array,
) -> tuple[Array, Array]:
    """Zeros that have the derivatives of x and of the objective."""
    solved = status == Status.OPTIMAL
    family = (program, constraints, origin, basis, insets, point, solved)
    model, z, unit, cost = vmap_members(functools.partial(_model, is_curved), 1, family)
    zero = jnp.zeros_like(point.y)
    nothing = jnp.zeros_like(point.objective)
    at = Solution(
        zero, z, nothing, zero, jnp.where(solved, status, Status.INVALID_INPUT), status, nothing, nothing, nothing, unit
    )
    how = differentiation(model, len(solved), may_reduce=False, rescue=True)
    moved = differentiable(model, at, 0.0, Factored(lax.stop_gradient(model), how))
    return jax.vmap(matvec)(basis, moved.x), jnp.where(solved, moved.objective + cost, 0)


def _change(value: Array) -> Array:
    return value - lax.stop_gradient(value)


def _model(
    is_curved: bool,
    member: tuple[Program, Constraints, Array, Array, Array, ContactSolution, Array],
) -> tuple[Program, Array, Array, Array]:
    """The QP in the step from y, its multipliers, a unit for the step, and the change of cost that it leaves out."""
    origin, basis, insets, point, solved = member[2:]
    # A failed member's NaN must not flow back into data that it shares.
    program, constraints = choose(solved, member[:2], lax.stop_gradient(member[:2]))
    constraints = constraints.inset(insets).measured_from(origin)
    program = in_basis(bounds_as_rows(program), basis, jnp.zeros(len(basis), bool))
    is_active = point.multipliers > 0
    first = jnp.argmax(is_active)
    point = point._replace(
        u=jnp.where(is_active[:, None], point.u, point.u[first]),
        label=jnp.where(is_active, point.label, point.label[first]),
    )

    local = local_model(constraints, basis, point, across=True)
    r, W = whitened(local)
    offset = lax.stop_gradient(r)  # not zero at a kink
    rows = jnp.einsum("kd,kdn->kn", offset, W) - local.row
    slack = jnp.where(is_active, _change(local.slack - jnp.sum(offset * r, axis=1)), jnp.inf)
    P = bending(point.multipliers, W) + (0 if program.P is None else program.P)
    if is_curved:
        P += lax.stop_gradient(curvature(constraints, basis, point))
    cost, slope = cost_and_slope(program, point.y)
    model = program.updated(
        P=P,
        c=slope + jnp.einsum("k,kd,kdn->n", point.multipliers, _change(r), W),
        A_ub=jnp.concatenate([rows, program.A_ub]),
        b_ub=jnp.concatenate([slack, program.b_ub - matvec(program.A_ub, point.y)]),
        b_eq=_change(program.b_eq - matvec(program.A_eq, point.y)),
    )
    size = lax.stop_gradient(jnp.diagonal(P).max())
    unit = jnp.full_like(point.y, lax.rsqrt(jnp.where(size > 0, size, 1)))
    cost = _change(cost) + jnp.sum(point.multipliers[:, None] * _change(r) ** 2) / 2
    return model, jnp.append(point.multipliers, point.z), unit, cost
