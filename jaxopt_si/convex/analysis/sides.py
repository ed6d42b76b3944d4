"""Offers `b_lb` and `soft` as the mirrored rows and slack variables that they stand for.

The lean methods fold both in again, and derivatives follow from those of the longer program.
"""

import operator
from collections.abc import Callable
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
from jaxopt_si.convex.options import ConvexOptions
from jaxopt_si.core.inputs import as_real, as_vector, common_batch, to_working
from jaxopt_si.core.limits import check_entries, check_sparse_size
from jaxopt_si.core.program import Program
from jaxopt_si.core.result import Result
from jaxopt_si.core.sparse import Sparse
from jaxopt_si.core.tracing import is_traced
from jaxopt_si.core.types import ArrayLike, Data
from jaxopt_si.execution.target import known_values


def upper_side(A_ub: ArrayLike | None, b_ub: ArrayLike | None, b_lb: ArrayLike | None) -> ArrayLike | None:
    """Rows may come with a lower side alone."""
    return np.inf if b_ub is None and b_lb is not None and A_ub is not None else b_ub


def solve_with_sides(
    solve: Callable[[Program, ConvexOptions], AnyResult],
    program: Program,
    b_lb: ArrayLike | None,
    soft: ArrayLike | None,
    options: ConvexOptions,
) -> AnyResult:
    if b_lb is None and soft is None:
        return solve(program, options)
    longer, soft_rows = with_sides(program, b_lb, soft)
    m = program.b_ub.shape[-1]
    sides = 1 + (b_lb is not None)
    if not program.is_sparse and known_values(program.A_ub) is None:
        options = options._replace(pattern=_known_pattern(program, soft_rows, sides))
    if isinstance(earlier := options.warm_start, Result):
        options = options._replace(warm_start=_longer_start(earlier, m, len(soft_rows), sides))

    found = in_first_variables(solve(longer, options), program.variables)
    dual_lb = found.dual_ub[..., m:] if sides == 2 else found.dual_lb
    return replace(found, dual_ub=found.dual_ub[..., :m], dual_lb=dual_lb)


def with_sides(program: Program, b_lb: ArrayLike | None, soft: ArrayLike | None) -> tuple[Program, np.ndarray]:
    """The longer program, and the rows whose slacks are its last variables."""
    low = _for_each_row("b_lb", b_lb, program)
    price = _for_each_row("soft", soft, program)
    common_batch(
        {"the other arrays": program.batch}
        | {name: v.shape[:-1] for name, v in (("b_lb", low), ("soft", price)) if v is not None}
    )
    m = program.b_ub.shape[-1]
    soft_rows = _soft_rows(price, m)
    sides = 1 + (low is not None)
    check_sparse_size(program.variables + len(soft_rows), program.rows + (sides - 1) * m)
    if not isinstance(program.A_ub, Sparse):
        check_entries((sides * m, program.variables + len(soft_rows)))

    longer = program
    if low is not None:
        mirrored = jax.tree.map(operator.neg, program.A_ub)
        longer = longer.updated(A_ub=joined(program.A_ub, mirrored, -2, 2), b_ub=joined(program.b_ub, -low))
    if len(soft_rows):
        longer = _with_slacks(longer, price, soft_rows, sides)
    return longer, soft_rows


def _for_each_row(name: str, value: ArrayLike | None, program: Program) -> Data:
    if value is None:
        return None
    array = as_real(name, value)
    if not program.b_ub.shape[-1] and array.size:
        raise ValueError(f"{name} was given without A_ub; expected one entry for each of its rows")
    return to_working(as_vector(name, array, program.b_ub.shape[-1], "row of A_ub"))


def _soft_rows(price: Data, m: int) -> np.ndarray:
    """A row that is hard in every member needs no slack."""
    if price is None or is_traced(price):
        return np.arange(0 if price is None else m)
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


def _known_pattern(program: Program, soft_rows: np.ndarray, sides: int) -> Pattern:
    """What `find_pattern` cannot read off a traced matrix."""
    m = program.b_ub.shape[-1]
    n = program.variables
    pattern = replace(find_pattern(program), is_diagonal=False)
    if program.cones:
        return pattern
    if sides == 2:
        pattern = replace(pattern, mirrors=mirrors_of(np.roll(np.arange(2 * m), m)))
    if len(soft_rows) and program.P is not None:
        rows = np.stack([soft_rows, soft_rows + m if sides == 2 else np.full_like(soft_rows, m)])
        pattern = replace(pattern, slacks=slacks_of(n + np.arange(len(soft_rows)), rows, sides * m, n + len(soft_rows)))
    return pattern


def _longer_start(earlier: Result, m: int, slacks: int, sides: int) -> Result:
    duals = [extended(dual, max(m - dual.shape[-1], 0)) for dual in (earlier.dual_ub, earlier.dual_lb)]
    return replace(with_idle_variables(earlier, slacks), dual_ub=joined(*duals) if sides == 2 else duals[0])
