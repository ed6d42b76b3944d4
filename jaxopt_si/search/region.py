"""A family's constraints as NumPy arrays whose first axis has the members, or length one if they share it."""

import jax
import numpy as np

from jaxopt_si.core.program import Data, Program, cone_heads
from jaxopt_si.core.status import Status
from jaxopt_si.search.incumbents import Incumbents

FEASIBILITY = 5e-9  # an incumbent's violation, relative to the continuous terms of the row if they exceed `scale`
_ROUND_OFF = 1e-14


def for_members(array: Data, member: np.ndarray) -> np.ndarray:
    """The members' entries; a shared one is not repeated."""
    return array if len(array) == 1 else array[member]


def copy_for_members(array: Data, member: np.ndarray) -> np.ndarray:
    """The members' entries, as a new array."""
    return array[member if len(array) > 1 else 0 * member]


def select(program: Program, member: np.ndarray) -> Program:
    return jax.tree.map(lambda array: for_members(array, member), program)


def stacked(*parts: np.ndarray, axis: int = 1) -> np.ndarray:
    """Joins arrays of which some may be shared."""
    count = np.broadcast_shapes(*(part.shape[:1] for part in parts))
    return np.concatenate([np.broadcast_to(part, count + part.shape[1:]) for part in parts], axis)


def widened(array: np.ndarray, more: int, value: float = 0.0) -> np.ndarray:
    """With `more` columns."""
    return np.concatenate([array, np.full((*array.shape[:-1], more), value)], axis=-1) if more else array


def times(A: np.ndarray, x: np.ndarray) -> np.ndarray:
    return x @ A[0].T if len(A) == 1 else (A @ x[..., None])[..., 0]


def box(program: Program) -> tuple[np.ndarray, np.ndarray]:
    assert program.lower is not None and program.upper is not None
    return program.lower, program.upper


def normalised(program: Program, incumbents: Incumbents) -> Program:
    """Both bounds are present, rows with one entry have become bounds, and members with bad values have ended."""
    n = program.variables
    absent = {"lower": np.full((1, n), -np.inf), "upper": np.full((1, n), np.inf)}
    arrays = absent | program.arrays()
    for name, array in arrays.items():
        bad = np.isnan(array) if name in ("b_ub", "lower", "upper") else ~np.isfinite(array)
        incumbents.end(
            np.flatnonzero(bad.any(axis=tuple(range(1, bad.ndim))) & (incumbents.nodes == 0)), Status.INVALID_INPUT
        )
        arrays[name] = np.where(bad, 0, array)
    lower, upper, A, b = (arrays[name] for name in ("lower", "upper", "A_ub", "b_ub"))
    hopeless = (b == -np.inf).any(axis=1) | (lower == np.inf).any(axis=1) | (upper == -np.inf).any(axis=1)
    incumbents.end(np.flatnonzero(hopeless & (incumbents.nodes == 0)), Status.INFEASIBLE)

    is_single = (np.count_nonzero(A.any(axis=0), axis=1) == 1) & A.any(axis=2).all(axis=0)
    count = np.broadcast_shapes(*(a.shape[:1] for a in (lower, upper, *((A, b) if is_single.any() else ()))))
    lower, upper = (np.broadcast_to(side, (*count, n)).copy() for side in (lower, upper))
    for i in np.flatnonzero(is_single):
        j = np.argmax(A[:, i].any(axis=0))
        a = A[:, i, j]
        limit = b[:, i] / A[:, i, j] + 0.0
        lower[:, j] = np.maximum(lower[:, j], np.where(a < 0, limit, -np.inf))
        upper[:, j] = np.minimum(upper[:, j], np.where(a > 0, limit, np.inf))
    upper = np.where((lower > upper) & np.isclose(lower, upper, _ROUND_OFF, _ROUND_OFF), lower, upper)
    kept = ~is_single & ((np.isfinite(b) & A.any(axis=2)) | (b < 0)).any(axis=0)
    counts = arrays["A_eq"].any(axis=(0, 2)) | arrays["b_eq"].any(axis=0)
    arrays |= {"A_eq": arrays["A_eq"][:, counts], "b_eq": arrays["b_eq"][:, counts]}
    arrays |= {"lower": lower, "upper": upper, "A_ub": A[:, kept], "b_ub": b[:, kept]}
    if "P" in arrays:
        arrays["P"] = (arrays["P"] + arrays["P"].mT) / 2
    return program.updated(**arrays)


def cost(program: Program, x: np.ndarray) -> np.ndarray:
    return np.sum((program.c if program.P is None else program.c + times(program.P, x) / 2) * x, axis=1)


def is_feasible(program: Program, x: np.ndarray, scale: float, exact: np.ndarray | bool = False) -> np.ndarray:
    """Terms in `exact` variables do not loosen a row's test, so a big-M row is judged by what is left of it."""
    fixed = np.where(exact, x, 0)
    loose = np.where(exact, 0, x)

    def slack_and_allowance(A: np.ndarray, b: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        rest = b - times(A, fixed)
        terms = np.maximum(times(abs(A), abs(loose)), abs(np.nan_to_num(rest, posinf=0)))
        return rest - times(A, loose), FEASIBILITY * np.maximum(1, terms / scale) + _ROUND_OFF * times(
            abs(A), abs(fixed)
        )

    arrays = program.arrays()
    ub, eq, (s, allowance) = (
        slack_and_allowance(arrays[A], arrays[b]) for A, b in (("A_ub", "b_ub"), ("A_eq", "b_eq"), ("G", "h"))
    )
    lower, upper = box(program)
    holds = (ub[0] >= -ub[1]).all(axis=1) & (abs(eq[0]) <= eq[1]).all(axis=1)
    holds &= ((x >= lower - FEASIBILITY) & (x <= upper + FEASIBILITY)).all(axis=1)
    if program.cones:
        heads = cone_heads(program.cones)
        tails = np.add.reduceat(np.where(np.isin(np.arange(s.shape[1]), heads), 0, s**2), heads, axis=1)
        holds &= (np.sqrt(tails) - s[:, heads] <= np.maximum.reduceat(allowance, heads, axis=1)).all(axis=1)
    return holds
