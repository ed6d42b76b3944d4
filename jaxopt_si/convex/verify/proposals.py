"""Tests a lean method's proposal on the user's own data, by the one test of `optimality`."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxopt_si.convex.task import Solution, select_status
from jaxopt_si.convex.tolerances import tolerances
from jaxopt_si.convex.verify.optimality import Products, grade, measure
from jaxopt_si.convex.verify.yardsticks import Scales, allowances
from jaxopt_si.core.status import Status
from jaxopt_si.execution.lanes import inf_norm
from jaxopt_si.kkt.operators import Unstacked
from jaxopt_si.kkt.system import System


class Proposal(NamedTuple):
    x: Array  # NaN if the method has failed, or P is not convex
    z: Array  # in the rows' standard order
    iterations: Array
    creep: Array | None = None  # the fraction of x by which the method's last step still moved it


def verified(
    matrices: System | Unstacked,
    c: Array,
    b: Array,
    P_diagonal: Array | None,
    tol: Array,
    proposal: Proposal,
    least_scale: Array | float = 0.0,
) -> Solution:
    """The status is OPTIMAL, INACCURATE or NUMERICAL_ERROR."""
    layout = matrices.layout
    x = proposal.x
    z = layout.cone.project_dual(proposal.z)
    info = jnp.finfo(x.dtype)
    b = jnp.concatenate([jnp.minimum(b[: layout.linear], info.max), b[layout.linear :]])  # so that 0 b is 0
    terms = Products.at(matrices, x, z)
    curvature = jnp.zeros_like(x) if P_diagonal is None else P_diagonal
    scales = Scales.of_users_data(matrices, curvature, x, z, least_scale)
    allowed = allowances(matrices, c, b, curvature, x, scales)
    found, _, _ = measure(matrices, c, b, x, z, terms, allowed)
    status = grade(found, tol)
    if proposal.creep is not None:
        is_unsettled = (status == Status.OPTIMAL) & (proposal.creep > jnp.maximum(tol, tolerances(x).optimal))
        status = select_status(status, (is_unsettled, Status.INACCURATE))
    return Solution(
        x=x,
        z=z,
        objective=found.objective,
        ray=jnp.zeros_like(x),
        status=status,
        iterations=proposal.iterations,
        primal_residual=found.primal,
        dual_residual=found.dual,
        gap=found.gap,
        unit=_unit(x, jnp.abs(c) + terms.in_curvature, curvature),
    )


def _unit(x: Array, slope: Array, curvature: Array) -> Array:
    """`Solution.unit`: one over the root of a variable's curvature, or else of the slope for each unit of distance."""
    ratio = inf_norm(slope) / inf_norm(x)
    ratio = jnp.where(jnp.isfinite(ratio) & (ratio > 0), ratio, 1)
    return lax.rsqrt(jnp.where(curvature > 0, curvature, ratio))
