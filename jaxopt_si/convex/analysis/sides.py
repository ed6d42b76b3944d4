"""A program's two-sided and soft rows, as the mirrored rows and the slack variables of the standard form.

The lean methods fold both in again, and derivatives follow from those of the longer program.
"""

import operator
from dataclasses import replace

import jax
import numpy as np

from jaxopt_si.convex.analysis.extending import (
    AnyResult,
    extended,
    in_first_variables,
    joined,
    library_of,
    with_idle_variables,
    with_more_variables,
)
from jaxopt_si.convex.analysis.pattern import Pattern, find_pattern, mirrors_of, slacks_of
from jaxopt_si.core.limits import check_entries, check_sparse_size
from jaxopt_si.core.program import Program
from jaxopt_si.core.result import Result
from jaxopt_si.core.sparse import Sparse
from jaxopt_si.core.types import Data
from jaxopt_si.execution.target import known_values


def with_plain_rows(program: Program) -> Program:
    """The mirrored rows come after the others, and so do the slacks. It is linear in the data, which may be traced."""
    m = program.b_ub.shape[-1]
    soft_rows = _soft_rows(program)
    sides = _sides(program)
    check_sparse_size(program.variables + len(soft_rows), program.rows + (sides - 1) * m)
    if not isinstance(program.A_ub, Sparse):
        check_entries((sides * m, program.variables + len(soft_rows)))

    longer = program.updated(b_lb=None, soft=None)
    if program.b_lb is not None:
        mirrored = jax.tree.map(operator.neg, program.A_ub)
        longer = longer.updated(A_ub=joined(program.A_ub, mirrored, -2, 2), b_ub=joined(program.b_ub, -program.b_lb))
    return _with_slacks(longer, program.soft, soft_rows, sides) if len(soft_rows) else longer


def in_own_rows(program: Program, found: AnyResult, rows: int | None = None) -> AnyResult:
    """From the result for `with_plain_rows`. If only the first `rows` are the user's, the others go."""
    m = program.b_ub.shape[-1]
    if program.soft is not None:
        found = in_first_variables(found, program.variables)
    if program.b_lb is not None:
        found = replace(found, dual_ub=found.dual_ub[..., :m], dual_lb=found.dual_ub[..., m:])
    return (
        replace(found, dual_ub=found.dual_ub[..., :rows], dual_lb=found.dual_lb[..., :rows])
        if rows not in (None, m)
        else found
    )


def start_for_plain_rows(program: Program, earlier: Result) -> Result:
    """Undoes `in_own_rows`, for an earlier problem that may have had fewer rows."""
    if program.soft is not None:
        earlier = with_idle_variables(earlier, len(_soft_rows(program)))
    if program.b_lb is None:
        return earlier
    m = program.b_ub.shape[-1]
    duals = [extended(dual, max(m - dual.shape[-1], 0)) for dual in (earlier.dual_ub, earlier.dual_lb)]
    return replace(earlier, dual_ub=joined(*duals))


def pattern_of_sides(program: Program) -> Pattern | None:
    """That of `with_plain_rows`, if `find_pattern` cannot read it off a traced matrix."""
    if (program.b_lb is None and program.soft is None) or program.is_sparse or known_values(program.A_ub) is not None:
        return None
    m, n = program.A_ub.shape[-2:]
    soft_rows = _soft_rows(program)
    sides = _sides(program)
    pattern = replace(find_pattern(program), is_diagonal=False)
    if program.cones:
        return pattern
    if sides == 2:
        pattern = replace(pattern, mirrors=mirrors_of(np.roll(np.arange(2 * m), m)))
    if len(soft_rows) and program.P is not None:
        rows = np.stack([soft_rows, soft_rows + m if sides == 2 else np.full_like(soft_rows, m)])
        pattern = replace(pattern, slacks=slacks_of(n + np.arange(len(soft_rows)), rows, sides * m, n + len(soft_rows)))
    return pattern


def _sides(program: Program) -> int:
    return 1 if program.b_lb is None else 2


def _soft_rows(program: Program) -> np.ndarray:
    """A row that is known to be hard in every member needs no slack."""
    if program.soft is None:
        return np.arange(0)
    price = known_values(program.soft)
    if price is None:
        return np.arange(program.b_ub.shape[-1])
    return np.flatnonzero((np.asarray(price) != np.inf).any(axis=tuple(range(price.ndim - 1))))


def _with_slacks(program: Program, price: Data, soft_rows: np.ndarray, sides: int) -> Program:
    dtype = program.c.dtype
    count = len(soft_rows)
    library = library_of(price)
    price = library.asarray(price)[..., soft_rows]
    is_hard = price == np.inf
    m = program.b_ub.shape[-1]
    rows = np.concatenate([soft_rows + side * m // sides for side in range(sides)])
    return with_more_variables(
        program,
        count,
        c=library.where(is_hard, 1, library.where(price >= 0, price, np.nan)).astype(dtype),
        A_ub=Sparse(np.full(len(rows), -1, dtype), rows, np.tile(np.arange(count), sides), (m, count)),
        lower=np.zeros(count, dtype),
        upper=library.where(is_hard, 0, np.inf).astype(dtype),
    )
