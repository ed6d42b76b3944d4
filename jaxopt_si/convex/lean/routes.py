"""Chooses a family's lean method from its shapes, from what its members share, and from its pattern."""

import functools
import math
from collections.abc import Callable
from enum import Enum, auto

import jax
import numpy as np

from jaxopt_si.convex.interior_point.kkt import is_wide
from jaxopt_si.convex.lean.arrow import ArrowData, arrow_data
from jaxopt_si.convex.lean.ranged_solvers import Analysis, ChunkSolver, lp_solver, qp_solver
from jaxopt_si.convex.methods import pivoting_limit
from jaxopt_si.convex.structure.form import Layout
from jaxopt_si.convex.structure.pattern import Pattern
from jaxopt_si.convex.structure.ranged import Matrices, Vectors, ranged_matrices
from jaxopt_si.core.program import Program
from jaxopt_si.execution.chunks import together
from jaxopt_si.execution.target import current_target

FEWEST_MEMBERS = 8
"""A smaller family goes straight to the careful methods."""

_FEW_VARIABLES = 8
_LARGEST_TABLEAU = 2**18  # entries; a larger one leaves the cache


class Route(Enum):
    RANGED = auto()  # pivoting or splitting
    INTERIOR = auto()


def shares_matrices(program: Program) -> bool:
    matrices = (program.P, program.A_ub, program.A_eq, program.G)
    return all(math.prod(M.shape[:-2]) == 1 for M in matrices if M is not None)


def route_for(
    method: str, program: Program, pattern: Pattern, is_warm: bool = False, count: int | None = None
) -> Route | None:
    """None leaves the family to the careful methods. It has `count` members, by default those of the program."""
    layout = Layout.of(program, -1)
    is_shared = shares_matrices(program)
    if (
        (math.prod(program.batch) if count is None else count) < FEWEST_MEMBERS
        or method not in ("auto", "interior_point")
        or not layout.linear + len(layout.cones)
    ):
        return None
    if is_warm and not (is_shared and method == "auto"):
        return None
    if method == "auto" and not layout.cones and _suits_ranged(program, pattern, is_shared):
        # The Gram matrix squares the condition number, which long chains of pivots in float32 cannot afford.
        is_long_chain = program.P is not None and not is_shared and program.rows > layout.variables > _FEW_VARIABLES
        return None if is_long_chain and program.c.dtype == np.float32 else Route.RANGED
    return None if is_wide(layout, program.P) and pattern.blocks is None else Route.INTERIOR


def _suits_ranged(program: Program, pattern: Pattern, is_shared: bool) -> bool:
    n = program.variables if pattern.slacks is None else len(pattern.slacks.kept)
    free = n - program.b_eq.shape[-1] + pattern.dependent
    pivots = current_target().pivots_by_member
    if program.P is not None:
        return (
            pattern.may_be_definite
            and free > 0
            and (is_shared or (pivots and free <= max(pivoting_limit(program), n // 2)))
        )
    if is_shared:
        return pivots and free > 0 and 0 < program.rows * free <= _LARGEST_TABLEAU
    return pivots and program.rows > 0 and n <= pivoting_limit(program)


def symmetrised(program: Program) -> Program:
    return program if program.P is None else program.updated(P=(program.P + program.P.mT) / 2)


def _first_member(program: Program) -> Program:
    return jax.tree.map(lambda leaf: leaf[:1], program)


def ranged_solver(
    program: Program, pattern: Pattern, centre: Vectors | None, accuracy: float
) -> tuple[Callable[[Program], Matrices], ChunkSolver]:
    """A function that gives a chunk's matrices, and the solver. What the family shares is done here, once."""

    def matrices_of(chunk: Program) -> Matrices:
        return together(functools.partial(ranged_matrices, pattern=pattern), chunk)

    shared = matrices_of(_first_member(program)) if shares_matrices(program) else None
    analysis = Analysis(shared, centre, program.lower is not None or program.upper is not None, pattern, accuracy)
    return lambda chunk: shared or matrices_of(chunk), (lp_solver if program.P is None else qp_solver)(analysis)


def arrow_reader(program: Program, pattern: Pattern) -> Callable[[Program], ArrowData]:
    """Likewise for the interior-point method."""

    def data_of(chunk: Program) -> ArrowData:
        return together(functools.partial(arrow_data, blocks=pattern.blocks), chunk)

    shared = data_of(_first_member(program)) if shares_matrices(program) else None
    return lambda chunk: shared or data_of(chunk)


def factored_side(layout: Layout, pattern: Pattern) -> int:
    """The order of the largest matrix that an interior-point step factors."""
    return max(layout.variables if pattern.blocks is None else len(pattern.blocks.linking), layout.equalities)
