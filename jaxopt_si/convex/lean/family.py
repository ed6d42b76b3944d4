"""Proposes and verifies every member of a family, a chunk at a time."""

import functools
from collections.abc import Callable
from typing import cast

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
from jaxopt_si.convex.tolerances import tolerances
from jaxopt_si.core.program import CORE_NDIM, Program
from jaxopt_si.execution.chunks import chunk_width, factoring, in_chunks, together

Proposer = Callable[[Program, Stopping], Proposal]


def propose_and_verify(route: Route, task: Task, pattern: Pattern) -> Solution:
    """For a task with one batch axis. Members that are not OPTIMAL are still to be rescued."""
    with jax.default_matmul_precision("highest"):
        program = symmetrised(task.program)
        propose = (_by_ranges if route == Route.RANGED else _by_interior_point)(program, pattern)
        known_convexity = None
        factors_P = route == Route.RANGED and not (program.b_eq.shape[1] or pattern.slacks or pattern.is_diagonal)
        if program.P is None or factors_P:
            known_convexity = jnp.ones(1, bool)
        elif len(program.P) == 1:
            known_convexity = _is_convex(program.P)

        def on_chunk(chunk: tuple[Program, Stopping]) -> Solution:
            program, stopping = chunk
            found = propose(program, stopping)
            is_valid = _is_convex(cast(Array, program.P)) if known_convexity is None else known_convexity
            return verified(program, jnp.where(is_valid, stopping.tol, -1), found)

        family = (program, task.stopping)
        return in_chunks(on_chunk, width_for(route, program, pattern), family)


def _is_convex(P: Array) -> Array:
    return is_convex(P[0])[None] if len(P) == 1 else factoring(is_convex, P.shape[1], P)


def width_for(route: Route, program: Program, pattern: Pattern) -> int:
    n = program.variables
    if route == Route.RANGED:
        return max(chunk_width(program, n + program.rows), 4)
    columns = n if pattern.blocks is None else len(pattern.blocks.variables) + len(pattern.blocks.linking)
    return max(chunk_width(program, 4 * (columns + 4) * (n + program.rows)), 16)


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
    matrices_of, solve = ranged_solver(family, pattern, middle, tolerances(family.c).converged)

    def propose(program: Program, stopping: Stopping) -> Proposal:
        vectors = vectors_of(program)
        point = solve(matrices_of(program), vectors, _limited(stopping, most_pivots(program)))
        x, z = together(lambda program, *found: unfolded(program, pattern, *found), program, vectors, point)
        return Proposal(x, z, point.iterations)

    return propose


def most_pivots(program: Program) -> int:
    return 100 + 6 * program.variables + 2 * program.rows


def _by_interior_point(family: Program, pattern: Pattern) -> Proposer:
    layout = Layout.of(family, -1)
    data_of = arrow_reader(family, pattern)

    def propose(program: Program, stopping: Stopping) -> Proposal:
        b = together(functools.partial(right_hand_side, layout=layout), program)
        member = (data_of(program), program.c, b, Stopping(stopping.tol, _limited(stopping, mehrotra.MOST_STEPS)))
        return factoring(
            functools.partial(mehrotra.propose, layout, pattern.blocks), factored_side(layout, pattern), member
        )

    return propose
