"""Offers `b_lb` and `soft` as the mirrored rows and slack variables that they stand for.

The lean methods fold both in again, and derivatives follow from those of the longer program.
"""

import operator
from collections.abc import Callable
from dataclasses import replace
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxopt_si.convex.analysis.extending import BY_VARIABLE
from jaxopt_si.convex.analysis.pattern import Pattern, find_pattern, mirrors_of, slacks_of
from jaxopt_si.convex.options import ConvexOptions
from jaxopt_si.core.inputs import as_real, as_vector, common_batch, to_working
from jaxopt_si.core.limits import check_entries, check_sparse_size
from jaxopt_si.core.program import Program
from jaxopt_si.core.result import Result
from jaxopt_si.core.sparse import Sparse, Sparsity, with_sparsity
from jaxopt_si.core.tracing import is_traced
from jaxopt_si.core.types import ArrayLike, Data

AnyResult = TypeVar("AnyResult", bound=Result)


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
        longer = longer.updated(A_ub=_joined(program.A_ub, mirrored, -2), b_ub=_joined(program.b_ub, -low))
    if len(soft_rows):
        longer = _with_slacks(longer, price, soft_rows, sides)
    if is_traced(program.A_ub) and not any(
        isinstance(M, Sparse) for M in (program.P, program.A_ub, program.A_eq, program.G)
    ):
        options = options._replace(pattern=_known_pattern(program, soft_rows, sides))
    if isinstance(earlier := options.warm_start, Result):
        options = options._replace(warm_start=_longer_start(earlier, m, len(soft_rows), sides))

    found = solve(longer, options)
    own: dict[str, Any] = {name: getattr(found, name)[..., : program.variables] for name in BY_VARIABLE}
    dual_lb = found.dual_ub[..., m:] if sides == 2 else found.dual_lb
    return replace(found, dual_ub=found.dual_ub[..., :m], dual_lb=dual_lb, **own)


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


def _side_by_side(first: Sparse, second: Sparse, axis: int) -> Sparse:
    """The two joined along their rows, which is axis -2, or their columns."""
    down, across = (first.shape[-2], 0) if axis == -2 else (0, first.shape[-1])
    shape = down + second.shape[-2], across + second.shape[-1]
    sparsity = Sparsity(np.r_[first.rows, down + second.rows], np.r_[first.columns, across + second.columns], shape)
    return with_sparsity(_joined(first.values, second.values), sparsity)


def _library(*arrays: Data) -> Any:
    """NumPy keeps a shared matrix readable under `jit`; the members' own stay on their device."""
    return jnp if any(is_traced(one) or (isinstance(one, jax.Array) and one.ndim > 2) for one in arrays) else np


def _joined(first: Data, second: Data, axis: int = -1, core_ndim: int | None = None) -> Data:
    """Concatenates two arrays whose batch axes broadcast, or two `Sparse`."""
    if isinstance(first, Sparse):
        return _side_by_side(first, second, axis)
    core_ndim = core_ndim or -axis
    library = _library(first, second)
    batch = np.broadcast_shapes(*(part.shape[: part.ndim - core_ndim] for part in (first, second)))
    return library.concatenate(
        [library.broadcast_to(part, batch + part.shape[-core_ndim:]) for part in (first, second)], axis
    )


def _entries_like(
    like: Data, values: np.ndarray, rows: np.ndarray, columns: np.ndarray, shape: tuple[int, int]
) -> Data:
    matrix = Sparse(values, rows, columns, shape)
    return matrix if isinstance(like, Sparse) else matrix.todense()


def _with_slacks(program: Program, price: Data, soft_rows: np.ndarray, sides: int) -> Program:
    dtype = program.c.dtype
    count = len(soft_rows)
    library = _library(price)
    price = library.asarray(price)[..., soft_rows]
    is_hard = price == np.inf
    endless = np.full(program.variables, np.inf, dtype)
    m = program.b_ub.shape[-1]
    rows = np.concatenate([soft_rows + side * m // sides for side in range(sides)])
    loosening = _entries_like(
        program.A_ub, np.full(len(rows), -1, dtype), rows, np.tile(np.arange(count), sides), (m, count)
    )

    def widened(M: Data, axis: int = -1) -> Data:
        shape = (M.shape[-2], count) if axis == -1 else (count, M.shape[-1])
        return _joined(M, _entries_like(M, np.zeros(0, dtype), rows[:0], rows[:0], shape), axis, core_ndim=2)

    return program.updated(
        P=None if program.P is None else widened(widened(program.P), -2),
        c=_joined(program.c, library.where(is_hard, 1, library.where(price >= 0, price, np.nan)).astype(dtype)),
        A_ub=_joined(program.A_ub, loosening, core_ndim=2),
        A_eq=widened(program.A_eq),
        G=widened(program.G),
        lower=_joined(-endless if program.lower is None else program.lower, np.zeros(count, dtype)),
        upper=_joined(
            endless if program.upper is None else program.upper, library.where(is_hard, 0, np.inf).astype(dtype)
        ),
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
    def padded(v: Data, more: int) -> Data:
        return _joined(v, np.zeros(max(more, 0), v.dtype))

    duals = [padded(dual, m - dual.shape[-1]) for dual in (earlier.dual_ub, earlier.dual_lb)]
    longer = {name: padded(getattr(earlier, name), slacks) for name in BY_VARIABLE}
    return replace(earlier, dual_ub=_joined(*duals) if sides == 2 else duals[0], **longer)
