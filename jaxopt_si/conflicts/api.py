"""`find_conflict`."""

from __future__ import annotations

import functools
import math
from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import jax
import numpy as np

from jaxopt_si.conflicts.circuits import circuit
from jaxopt_si.conflicts.constraints import KINDS, Constraints
from jaxopt_si.conflicts.deletion import filtered
from jaxopt_si.conflicts.lone_rows import against_bounds
from jaxopt_si.conflicts.result import Conflict
from jaxopt_si.convex.driver import solve_program
from jaxopt_si.convex.options import ConvexOptions
from jaxopt_si.core.calls import public_call
from jaxopt_si.core.cone_types import ConeLike
from jaxopt_si.core.inputs import as_real, is_rounded, make_program_keeping_sparsity
from jaxopt_si.core.members import flatten_program
from jaxopt_si.core.monitor import Monitor
from jaxopt_si.core.precision import in_float64
from jaxopt_si.core.program import Program
from jaxopt_si.core.status import Status
from jaxopt_si.core.tracing import concrete
from jaxopt_si.core.types import ArrayLike
from jaxopt_si.execution.threads import one_blas_thread
from jaxopt_si.formats.problem import Problem, stored_arrays
from jaxopt_si.search.integer.api import solve_mip

_NOT_TRACEABLE = "find_conflict reads the constraints' values: call it outside jit and vmap, with batch axes"


@public_call
def find_conflict(
    A_ub: ArrayLike | Problem | None = None,
    b_ub: ArrayLike | None = None,
    A_eq: ArrayLike | None = None,
    b_eq: ArrayLike | None = None,
    *,
    lower: ArrayLike | None = None,
    upper: ArrayLike | None = None,
    b_lb: ArrayLike | None = None,
    G: ArrayLike | None = None,
    h: ArrayLike | None = None,
    cones: Iterable[ConeLike] = (),
    time_limit: float | None = None,
    progress: bool = False,
) -> Conflict:
    """Finds constraints that cannot all hold, although without any one of them the rest can.

    There may be other such sets, so ask again once you have mended this one. It works in float64, and not under `jit`.

    Args:
        A_ub: As in `solve_lp`; or a problem from `read`, with no other array. The conflict then has its names.
        b_ub, A_eq, b_eq, lower, upper, b_lb: As in `solve_lp`, with batch axes as there.
        G, h, cones: As in `solve_conic`. Each cone counts as one constraint.
        time_limit: Seconds, after which a set that conflicts is made no smaller, as after Ctrl-C.
        progress: Whether to show a progress bar.

    Returns:
        A `Conflict`, which prints as a list.

    Example:
        >>> find_conflict([[1, 1], [1, -1]], [1, 5], lower=[2, 0])
        These 3 constraints cannot all hold; without any one of them, the rest can:
          A_ub row 0
          the lower bound of x[0]
          the lower bound of x[1]
    """
    monitor = Monitor(time_limit, progress)
    given: dict[str, Any] = {"A_ub": A_ub, "b_ub": b_ub, "A_eq": A_eq, "b_eq": b_eq, "lower": lower, "upper": upper}
    given |= {"b_lb": b_lb, "G": G, "h": h}
    with in_float64():
        if not isinstance(A_ub, Problem):
            return _conflict(
                make_program_keeping_sparsity(cones, c=_no_costs(given), **given), is_rounded(*given.values()), monitor
            )
        if others := [name for name, array in given.items() if array is not None and name != "A_ub"]:
            raise TypeError(f"{others[0]} was given beside a problem; expected either a problem or arrays")
        return _in_problem(A_ub, monitor)


def _no_costs(given: dict[str, Any]) -> np.ndarray:
    shapes = [
        as_real(name, given[name]).shape for name in ("A_ub", "A_eq", "G", "lower", "upper") if given[name] is not None
    ]
    if not shapes:
        raise ValueError("there are no constraints; expected a matrix or a bound")
    return np.zeros(next((shape[-1] for shape in shapes if shape[-1:] > (1,)), 1))


def _in_problem(problem: Problem, monitor: Monitor) -> Conflict:
    arrays: dict[str, Any] = stored_arrays(problem) | {"P": None, "c": np.zeros(len(problem.c))}
    names = {
        "ub": problem.inequalities,
        "eq": problem.equalities,
        "lower": problem.variables,
        "upper": problem.variables,
    }
    found = replace(_conflict(make_program_keeping_sparsity(**arrays), False, monitor), names=names)
    if found.status != Status.OPTIMAL or not problem.integrality.any():
        return found
    left = None if math.isinf(monitor.remaining) else max(monitor.remaining, 0)
    status = np.asarray(solve_mip(**arrays, integrality=problem.integrality, time_limit=left).status)
    return replace(found, status=status, is_due_to_integers=np.asarray(status == Status.INFEASIBLE))


def _conflict(program: Program, is_rounded: bool, monitor: Monitor) -> Conflict:
    batch = program.batch
    constraints = Constraints.of(flatten_program(concrete(program, _NOT_TRACEABLE), batch))
    with monitor.active("members", math.prod(batch)), np.errstate(all="ignore"):
        marks = against_bounds(constraints, math.prod(batch), _eps(is_rounded))
        is_irreducible = np.count_nonzero(marks, axis=1) > 0
        status = np.where(is_irreducible, Status.INFEASIBLE, Status.OPTIMAL).astype(np.int32)
        left = np.flatnonzero(~is_irreducible)
        if len(left) and marks.size:
            own = constraints.of_members(left).balanced()
            marks[left], status[left], is_irreducible[left] = _search(own, len(left), is_rounded, monitor)
    sizes = {"lb": program.b_ub.shape[-1], "lower": program.variables, "upper": program.variables}
    masks = dict(zip(KINDS, np.split(marks, np.cumsum(constraints.counts)[:-1], axis=1), strict=True))
    masks |= {kind: np.zeros((len(marks), size), bool) for kind, size in sizes.items() if not masks[kind].shape[1]}
    fields = masks | {
        "status": status,
        "is_irreducible": is_irreducible,
        "is_due_to_integers": np.zeros_like(is_irreducible),
    }
    return Conflict(**jax.tree.map(lambda leaf: leaf.reshape(batch + leaf.shape[1:]), fields))


def _eps(is_rounded: bool) -> float:
    return float(np.finfo(np.float32 if is_rounded else np.float64).eps)


def _search(constraints: Constraints, count: int, is_rounded: bool, monitor: Monitor) -> tuple[np.ndarray, ...]:
    """The elastic program's certificate is sparse. Only a member for which that proves nothing is solved as it is."""
    solve = functools.partial(solve_program, options=ConvexOptions(is_rounded=is_rounded, rows_may_grow=False))
    marks = np.zeros((count, sum(constraints.counts)), bool)
    status, is_irreducible = np.full(count, Status.INFEASIBLE, np.int32), np.zeros(count, bool)
    is_equality = np.arange(constraints.linear) >= constraints.inequalities

    def mark_circuit(k: int, y: np.ndarray) -> None:
        member = constraints.of_members(np.array([k]))
        if np.isfinite(y).all() and np.isfinite(member.A.values).all():
            linear = slice(constraints.linear)
            rows = circuit(member.matrix()[linear], member.b[0, linear], is_equality, y[linear], _eps(is_rounded))
            if rows is not None:
                marks[k, rows] = is_irreducible[k] = True

    sparse_y = constraints.elastic_multipliers(solve(constraints.elastic()))
    with one_blas_thread():
        for k in range(count):
            if not monitor.stop:
                mark_circuit(k, sparse_y[k])
                monitor.report(None, int(is_irreducible.sum()))
    left = np.flatnonzero(~is_irreducible)
    if not len(left):
        return marks, status, is_irreducible

    found = solve(constraints.of_members(left).feasibility())
    status[left] = found.status
    for k, y in zip(left.tolist(), constraints.multipliers(found), strict=True):
        if status[k] == Status.INFEASIBLE and not monitor.stop:
            mark_circuit(k, y)
        if status[k] == Status.INFEASIBLE and not is_irreducible[k]:
            weights = np.nan_to_num(constraints.weights(sparse_y[k]))
            used = constraints.weights(y) > 0
            marks[k], is_irreducible[k] = filtered(constraints.of_members(np.array([k])), used, weights, solve, monitor)
        monitor.report(None, count - int(np.sum(left > k)))
    return marks, status, is_irreducible
