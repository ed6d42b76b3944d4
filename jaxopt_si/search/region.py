"""A family's constraints as NumPy arrays whose first axis has the members, or length one if they share it."""

import jax
import numpy as np

from jaxopt_si.core.cone_types import ConeType, Exponential, Power, Semidefinite, triangle
from jaxopt_si.core.program import Program, cone_heads
from jaxopt_si.core.status import Status
from jaxopt_si.core.types import Data
from jaxopt_si.search.incumbents import Incumbents

FEASIBILITY = 5e-9  # an incumbent's violation, relative to the continuous terms of the row if they exceed `scale`
ROUND_OFF = 1e-14  # of the terms of a sum


def for_members(array: Data, member: np.ndarray) -> np.ndarray:
    """The members' entries; a shared one is not repeated."""
    return array if len(array) == 1 else array[member]


def copy_for_members(array: Data, member: Data) -> np.ndarray:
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


def with_both_bounds(program: Program) -> Program:
    endless = np.full((1, program.variables), np.inf)
    return program.updated(**{"lower": -endless, "upper": endless} | program.arrays())


def normalised(program: Program, incumbents: Incumbents) -> Program:
    """Both bounds are present, rows with one entry have become bounds, and members with bad values have ended."""
    arrays = with_both_bounds(program).arrays()
    everyone = np.ones(len(incumbents.status), bool)
    for name, array in arrays.items():
        is_bad = np.isnan(array) if name in ("b_ub", "lower", "upper") else ~np.isfinite(array)
        incumbents.end(np.flatnonzero(everyone & is_bad.any(axis=tuple(range(1, array.ndim)))), Status.INVALID_INPUT)
        arrays[name] = np.where(is_bad, 0, array)
    for name, impossible in ("b_ub", -np.inf), ("lower", np.inf), ("upper", -np.inf):
        incumbents.end(np.flatnonzero(everyone & (arrays[name] == impossible).any(axis=1)), Status.INFEASIBLE)

    is_needed = arrays["A_eq"].any(axis=(0, 2)) | arrays["b_eq"].any(axis=0)
    arrays["A_eq"] = arrays["A_eq"][:, is_needed]
    arrays["b_eq"] = arrays["b_eq"][:, is_needed]
    if "P" in arrays:
        arrays["P"] = (arrays["P"] + arrays["P"].mT) / 2
    return _with_single_rows_as_bounds(program.updated(**arrays))


def _with_single_rows_as_bounds(program: Program) -> Program:
    """Also drops the inequalities that hold in every member whatever x is."""
    A = program.A_ub
    b = program.b_ub
    is_single = (np.count_nonzero(A.any(axis=0), axis=1) == 1) & A.any(axis=2).all(axis=0)
    sources = (*box(program), A, b) if is_single.any() else box(program)
    count = np.broadcast_shapes(*(array.shape[:1] for array in sources))
    lower, upper = (np.broadcast_to(side, (*count, program.variables)).copy() for side in box(program))
    for i in np.flatnonzero(is_single):
        j = np.argmax(A[:, i].any(axis=0))
        entry = A[:, i, j]
        limit = b[:, i] / entry + 0.0  # never -0.0
        lower[:, j] = np.maximum(lower[:, j], np.where(entry < 0, limit, -np.inf))
        upper[:, j] = np.minimum(upper[:, j], np.where(entry > 0, limit, np.inf))
    crossed_by_round_off = (lower > upper) & np.isclose(lower, upper, ROUND_OFF, ROUND_OFF)
    can_bind = (np.isfinite(b) & A.any(axis=2)) | (b < 0)
    kept = ~is_single & can_bind.any(axis=0)
    upper = np.where(crossed_by_round_off, lower, upper)
    return program.updated(lower=lower, upper=upper, A_ub=A[:, kept], b_ub=b[:, kept])


def cost(program: Program, x: np.ndarray) -> np.ndarray:
    return np.sum((program.c if program.P is None else program.c + times(program.P, x) / 2) * x, axis=1)


def slack_and_allowance(
    A: np.ndarray, b: np.ndarray, x: np.ndarray, scale: float, exact: np.ndarray | bool = False
) -> tuple[np.ndarray, np.ndarray]:
    """b - Ax, and the violation that passes. Products in `exact` variables, such as big-M ones, do not loosen that."""
    exact_part = np.where(exact, x, 0)
    inexact_part = np.where(exact, 0, x)
    rest = b - times(A, exact_part)
    terms = np.maximum(times(abs(A), abs(inexact_part)), abs(np.nan_to_num(rest, posinf=0)))
    allowance = FEASIBILITY * np.maximum(1, terms / scale) + ROUND_OFF * times(abs(A), abs(exact_part))
    return rest - times(A, inexact_part), allowance


def is_feasible(program: Program, x: np.ndarray, scale: float, exact: np.ndarray | bool = False) -> np.ndarray:
    lower, upper = box(program)
    holds = ((x >= lower - FEASIBILITY) & (x <= upper + FEASIBILITY)).all(axis=1)
    slack, allowance = slack_and_allowance(program.A_ub, program.b_ub, x, scale, exact)
    holds &= (slack >= -allowance).all(axis=1)
    slack, allowance = slack_and_allowance(program.A_eq, program.b_eq, x, scale, exact)
    holds &= (abs(slack) <= allowance).all(axis=1)
    if program.cones:
        slack, allowance = slack_and_allowance(program.G, program.h, x, scale, exact)
        allowance = np.maximum.reduceat(allowance, cone_heads(program.cones), axis=1)
        holds &= (_cone_violations(program.cones, slack, allowance) <= allowance).all(axis=1)
    return holds


def _cone_violations(cones: tuple[ConeType, ...], slack: np.ndarray, allowance: np.ndarray) -> np.ndarray:
    """For each point and cone. In a cone of three rows, each entry that helps is first raised by the allowance."""
    heads = cone_heads(cones)
    squares = slack**2
    squares[:, heads] = 0
    violations = np.sqrt(np.add.reduceat(squares, heads, axis=1)) - slack[:, heads]
    for k, (head, cone) in enumerate(zip(heads, cones, strict=True)):
        if isinstance(cone, Semidefinite):
            place, factor = triangle(cone.order)
            violations[:, k] = -np.linalg.eigvalsh(np.nan_to_num(slack[:, head + place] / factor))[:, 0]
        elif isinstance(cone, Exponential):
            x, y, z = slack[:, head : head + 3].T + allowance[:, k] * [[0], [0], [1]]
            on_face = np.maximum(np.maximum(x, abs(y)), np.where(z < 0, np.inf, 0))
            violations[:, k] = np.fmin(np.where(y > 0, x - y * np.log(z / y), np.inf), on_face)
        elif isinstance(cone, Power):
            x, y, z = slack[:, head : head + 3].T
            # A factor that is exactly zero stays so: its root would let z leak.
            x, y = (np.where(v == 0, 0, v + allowance[:, k]) for v in (x, y))
            violations[:, k] = abs(z) - x**cone.alpha * y ** (1 - cone.alpha)
    return violations
