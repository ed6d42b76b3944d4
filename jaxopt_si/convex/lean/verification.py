"""Tests a chunk's proposals on the user's own data, by the one test of `optimality`.

Nothing has been equilibrated, so nothing tells what is tiny: every equation must hold against its own terms alone.
That is the test at its strictest, and it means the same in any units.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxopt_si.convex.driver import Solution
from jaxopt_si.convex.optimality import LeastSizes, Terms, measure
from jaxopt_si.convex.structure.form import Layout
from jaxopt_si.convex.structure.unstacked import UnstackedRows, right_hand_side
from jaxopt_si.core.program import Program
from jaxopt_si.core.status import Status
from jaxopt_si.execution.chunks import count_of, from_lanes, in_lanes
from jaxopt_si.execution.lanes import inf_norm
from jaxopt_si.execution.linalg import Matrix


class Proposal(NamedTuple):
    x: Array  # NaN if the method has failed
    z: Array  # in the rows' standard order
    iterations: Array


def verified(program: Program, tol: Array, proposal: Proposal) -> Solution:
    """For a chunk, with P symmetric and convex. A member is OPTIMAL, or else has the status NUMERICAL_ERROR."""
    layout = Layout.of(program, -1)
    count = count_of((program, tol, proposal))
    proposal = jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, (count, *leaf.shape[1:])), proposal)
    A = UnstackedRows.of(program, layout, Matrix.of_chunk)
    vectors = in_lanes(program.updated(P=None, A_ub=None, A_eq=None, G=None), count)
    x, z = in_lanes((proposal.x, proposal.z), count)
    info = jnp.finfo(x.dtype)
    b = right_hand_side(vectors, layout)
    b = jnp.concatenate([jnp.minimum(b[: layout.linear], info.max), b[layout.linear :]])  # so that 0 b is 0
    z = layout.cone.project_dual(z)

    magnitudes = A.magnitudes()
    terms = Terms(A.times(x), A.adjoint(z), None, magnitudes.times(jnp.abs(x)), 0.0, magnitudes.adjoint)
    if program.P is not None:
        P = Matrix.of_chunk(program.P)
        terms = terms._replace(Px=P.times(x), in_curvature=P.map(jnp.abs).times(jnp.abs(x)))
    found, _, _ = measure(layout.cone, vectors.c, b, x, z, terms, LeastSizes(*[float(info.tiny)] * 3))

    is_optimal = found.error <= tol
    return Solution(
        x=proposal.x,
        z=from_lanes(z),
        objective=found.objective,
        ray=jnp.zeros_like(proposal.x),
        status=jnp.where(is_optimal, jnp.int32(Status.OPTIMAL), jnp.int32(Status.NUMERICAL_ERROR)),
        iterations=proposal.iterations,
        primal_residual=found.primal,
        dual_residual=found.dual,
        gap=found.gap,
        unit=_unit(program, x, jnp.abs(vectors.c) + terms.in_curvature),
    )


def _unit(program: Program, x: Array, slope: Array) -> Array:
    """`Solution.unit`: one over the root of a variable's curvature, or else of the slope for each unit of distance."""
    stiffness = (inf_norm(slope) / inf_norm(x))[:, None]
    stiffness = jnp.where(jnp.isfinite(stiffness) & (stiffness > 0), stiffness, 1)
    curvature = jnp.zeros_like(program.c) if program.P is None else jnp.diagonal(program.P, axis1=1, axis2=2)
    return lax.rsqrt(jnp.where(curvature > 0, curvature, stiffness))
