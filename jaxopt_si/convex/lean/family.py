"""Proposes and verifies every member of a family, a chunk at a time."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from jaxopt_si.convex.driver import Solution, Task
from jaxopt_si.convex.lean import mehrotra
from jaxopt_si.convex.lean.bases import centre
from jaxopt_si.convex.lean.routes import Route, arrow_reader, factored_side, ranged_solver, shares_matrices, symmetrised
from jaxopt_si.convex.lean.verification import Proposal, verified
from jaxopt_si.convex.method import METHOD_DEFAULT, Stopping
from jaxopt_si.convex.structure.form import Layout
from jaxopt_si.convex.structure.pattern import Pattern
from jaxopt_si.convex.structure.ranged import Vectors, ranged_vectors, unfolded
from jaxopt_si.convex.structure.screening import is_convex
from jaxopt_si.convex.structure.unstacked import right_hand_side
from jaxopt_si.core.program import CORE_NDIM, Program
from jaxopt_si.execution.chunks import chunk_width, factoring, in_chunks, together

Proposer = Callable[[Program, Stopping], Proposal]


def propose_and_verify(route: Route, task: Task, pattern: Pattern) -> Solution:
    """For a task with one batch axis. Members that are not OPTIMAL are still to be rescued."""
    with jax.default_matmul_precision("highest"):
        program = symmetrised(task.program)
        propose = (_by_ranges if route == Route.RANGED else _by_interior_point)(program, pattern)

        def on_chunk(chunk: tuple[Program, Stopping]) -> Solution:
            program, stopping = chunk
            return verified(program, stopping.tol, propose(program, stopping))

        family = (program, task.stopping)
        return in_chunks(on_chunk, width_for(route, program, pattern), family)


def width_for(route: Route, program: Program, pattern: Pattern) -> int:
    n = program.variables
    if route == Route.RANGED:
        return chunk_width(program, n + program.rows)
    columns = n if pattern.blocks is None else len(pattern.blocks.variables) + len(pattern.blocks.linking)
    return max(chunk_width(program, 4 * (columns + 4) * (n + program.rows)), 8)


def _limited(stopping: Stopping, default: int) -> Array:
    return jnp.where(stopping.max_iter == METHOD_DEFAULT, default, jnp.minimum(stopping.max_iter, default))


def _by_ranges(family: Program, pattern: Pattern) -> Proposer:
    def vectors_of(program: Program) -> Vectors:
        return together(functools.partial(ranged_vectors, pattern=pattern), program)

    middle = None
    if family.P is None and shares_matrices(family):
        middle = vectors_of(
            family.updated(**centre({name: v for name, v in family.arrays().items() if CORE_NDIM[name] == 1}))
        )
    matrices_of, solve = ranged_solver(family, pattern, middle)

    def propose(program: Program, stopping: Stopping) -> Proposal:
        vectors = vectors_of(program)
        point = solve(matrices_of(program), vectors, _limited(stopping, most_pivots(program)))
        x, z = together(lambda program, *found: unfolded(program, pattern, *found), program, vectors, point)
        if pattern.slacks is not None and program.P is not None:  # the pattern may be wrong about a member's P
            x = jnp.where(program.P[:, pattern.slacks.columns].any(axis=(1, 2))[:, None], jnp.nan, x)
        return Proposal(x, z, point.iterations)

    return propose


def most_pivots(program: Program) -> int:
    return 100 + 6 * program.variables + 2 * program.rows


def _by_interior_point(family: Program, pattern: Pattern) -> Proposer:
    layout = Layout.of(family, -1)
    data_of = arrow_reader(family, pattern)

    def convexity_of(P: Array | None) -> Array:
        return jnp.ones(1, bool) if P is None else factoring(is_convex, layout.variables, P)

    shared_convexity = convexity_of(family.P) if family.P is None or len(family.P) == 1 else None

    def propose(program: Program, stopping: Stopping) -> Proposal:
        b = together(functools.partial(right_hand_side, layout=layout), program)
        member = (data_of(program), program.c, b, Stopping(stopping.tol, _limited(stopping, mehrotra.MOST_STEPS)))
        found = factoring(
            functools.partial(mehrotra.propose, layout, pattern.blocks), factored_side(layout, pattern), member
        )
        is_valid = convexity_of(program.P) if shared_convexity is None else shared_convexity
        return found._replace(x=jnp.where(is_valid[:, None], found.x, jnp.nan))

    return propose
