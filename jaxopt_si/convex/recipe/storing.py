"""Picks a family's storage and reads its pattern. These are the only choices that look at the user's values."""

import math
from dataclasses import replace

from jaxopt_si.convex.analysis.pattern import Pattern, find_pattern
from jaxopt_si.convex.recipe.choices import careful_methods, pivoting_limit, suits_ranged
from jaxopt_si.convex.recipe.recipe import Call
from jaxopt_si.convex.recipe.thresholds import FEWEST_MEMBERS, NOT_WORTH_ANALYSING
from jaxopt_si.convex.recipe.work import dense_solve_work, ranged_work, sparse_work
from jaxopt_si.core.limits import MEMORY_LIMIT, bytes_needed, check_size
from jaxopt_si.core.program import Program
from jaxopt_si.execution.batching import LANE_SIDE
from jaxopt_si.kkt.sparse.finite_bounds import finite_bounds
from jaxopt_si.kkt.sparse.symbolic import TooMuchFill
from jaxopt_si.kkt.storage import as_all_sparse, as_dense, looks_sparse


def stored(program: Program, call: Call) -> tuple[Program, Pattern]:
    """The program in the storage that suits it, and a family's pattern."""
    # One problem is not worth a lean method's analysis, unless a transformation may be hiding more.
    is_family = math.prod(program.batch) >= FEWEST_MEMBERS or call.is_transformed or not call.rescue
    if call.has_spare_rows:
        return program, _without_rows(find_pattern(program)) if is_family else Pattern()
    program, pattern = _dense_or_sparse(call.method, program, is_family, call.is_warm)
    return program, replace(pattern, finite=finite_bounds(program)) if is_family and program.is_sparse else pattern


def _without_rows(pattern: Pattern) -> Pattern:
    """What stays the same as rows are added."""
    may_be_definite = pattern.may_be_definite and pattern.slacks is None
    return Pattern(dependent=pattern.dependent, is_diagonal=pattern.is_diagonal, may_be_definite=may_be_definite)


def _dense_or_sparse(name: str, program: Program, is_family: bool, is_warm: bool) -> tuple[Program, Pattern]:
    if name != "auto" and careful_methods(name, program)[0].pivots:
        return as_dense(program), Pattern()
    if not is_family and dense_solve_work(program) < NOT_WORTH_ANALYSING:
        return as_dense(program), Pattern()
    sparse = sparse_if_cheaper(program)
    if sparse is not None and _passes_dense_limit(program):
        return sparse, Pattern()

    # Pivoting may be cheaper still. Its pattern takes longer to read than its best case does to rule out.
    def pivots(pattern: Pattern) -> bool:
        if not is_family:
            return not program.cones and program.variables <= pivoting_limit(program, is_warm)
        # The sparse steps are as many whatever binds, so pivoting must win even if all that can bind does.
        most_work = ranged_work(program, pattern, fraction=1)
        return suits_ranged(program, pattern) and most_work < sparse_work(sparse or program)

    if sparse is not None and not (name == "auto" and pivots(Pattern())):
        return sparse, Pattern()
    dense = as_dense(program)
    pattern = find_pattern(dense) if is_family else Pattern()
    return (dense, pattern) if sparse is None or pivots(pattern) else (sparse, Pattern())


def sparse_if_cheaper(program: Program) -> Program | None:
    """For whatever factors the KKT matrix. Raises `ValueError` if neither storage is within its size limit."""
    must_be_sparse = _passes_dense_limit(program)
    if not must_be_sparse and program.variables <= LANE_SIDE:  # dense loops across lanes need no indices
        return None
    if not (looks_sparse(program) or (must_be_sparse and program.is_sparse)):
        return None
    sparse = as_all_sparse(program)
    try:
        work = sparse_work(sparse)
    except TooMuchFill as error:
        check_size(program.variables, program.rows, program.b_eq.shape[-1], str(error))
        return None
    return sparse if must_be_sparse or work < dense_solve_work(program) else None


def _passes_dense_limit(program: Program) -> bool:
    return bytes_needed(program.variables, program.rows, program.b_eq.shape[-1]) > MEMORY_LIMIT
