"""`if_infeasible="closest"`: the solution once the rows' right sides have moved as little as makes them feasible.

The first solve finds that move v, by minimising |v|^2 / 2 (Chiche and Gilbert, 2016). The second solves the moved
problem. That has no interior: the first solve's multipliers combine its rows into 0 <= 0. So any multiple of them may
be added to its own, and some is, to show the derivative that all those rows are active.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, get_args

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxopt_si.convex.analysis.extending import in_first_variables, with_more_variables
from jaxopt_si.convex.analysis.sides import in_own_rows, with_plain_rows
from jaxopt_si.convex.options import ConvexOptions
from jaxopt_si.core.inputs import check_choice
from jaxopt_si.core.members import flatten_program
from jaxopt_si.core.program import Program
from jaxopt_si.core.result import Result
from jaxopt_si.core.sparse import Sparse
from jaxopt_si.core.status import Status
from jaxopt_si.core.tracing import is_at_hand, is_staging, is_traced, without_derivatives
from jaxopt_si.core.types import Data, IfInfeasible
from jaxopt_si.execution.pieces import at_hand, on_device, with_members

Solve = Callable[[Program, ConvexOptions], Result]

_OF_THE_MOVED = ("x", "objective", "ray", "primal_residual", "dual_residual", "gap")


@jax.tree_util.register_dataclass
@dataclass(frozen=True, repr=False, eq=False)
class ClosestResult(Result):
    """With `if_infeasible="closest"`. An INFEASIBLE member's x, objective and residuals are those of its moved problem.

    `violation_ub` is how far x breaks each row of A_ub, on either side. `violation_eq` is A_eq x - b_eq. Both are zero
    for the other members, and NaN if the bounds and cones conflict by themselves. The duals are still a certificate.
    """

    violation_ub: Array
    violation_eq: Array


def as_asked(solve: Solve, program: Program, options: ConvexOptions) -> Result:
    check_choice("if_infeasible", options.if_infeasible, get_args(IfInfeasible))
    return _closest(solve, program, options) if options.if_infeasible == "closest" else solve(program, options)


def _closest(solve: Solve, program: Program, options: ConvexOptions) -> ClosestResult:
    found = solve(program, options)
    batch = found.status.shape
    zeros = (np.zeros(found.dual_ub.shape, found.x.dtype), np.zeros(found.dual_eq.shape, found.x.dtype))
    whole = ClosestResult(**vars(found), violation_ub=zeros[0], violation_eq=zeros[1])  # type: ignore[arg-type]
    is_infeasible = at_hand(found.status) == int(Status.INFEASIBLE)
    if is_at_hand(is_infeasible) and not is_infeasible.any():
        return on_device(whole)
    options = options._replace(warm_start=None, progress=False, verbose=False, rows_may_grow=False)
    if is_traced((program, found)) or is_staging():
        return on_device(replace(whole, **_chosen(is_infeasible, _moved(solve, program, options), whole)))

    # With values at hand, the feasible members need not go through it.
    members = np.flatnonzero(is_infeasible)
    own = jax.tree.map(lambda leaf: leaf if len(leaf) == 1 else leaf[members], flatten_program(at_hand(program), batch))
    moved = at_hand(_moved(solve, own, options))

    def updated(old: Data, new: Data) -> Data:
        flat = at_hand(old).reshape(math.prod(batch), *old.shape[len(batch) :])
        return with_members(flat, members, new).reshape(old.shape)

    return on_device(replace(whole, **{name: updated(getattr(whole, name), new) for name, new in moved.items()}))


def _where(is_so: Data, then: Data, otherwise: Data) -> Data:
    """For each member."""
    library: Any = (
        np if all(isinstance(one, np.ndarray | np.generic | float) for one in (is_so, then, otherwise)) else jnp
    )
    return library.where(is_so.reshape(is_so.shape + (1,) * (then.ndim - is_so.ndim)), then, otherwise)


def _chosen(is_infeasible: Data, moved: dict[str, Data], whole: ClosestResult) -> dict[str, Data]:
    return {name: _where(is_infeasible, new, getattr(whole, name)) for name, new in moved.items()}


def _moved(solve: Solve, program: Program, options: ConvexOptions) -> dict[str, Data]:
    """The fields of a `ClosestResult` that differ for an infeasible member."""
    plain = with_plain_rows(program)
    n, m = plain.variables, plain.b_ub.shape[-1]
    least = at_hand(solve(_least_move(plain), options._replace(smoothing=0.0)))
    has_move = _has_point(least)
    move = _where(has_move, least.x[..., n:], 0.0)

    certificate = without_derivatives(in_first_variables(least, n))
    moved = plain.updated(b_ub=_added(plain.b_ub, move[..., :m]), b_eq=_added(plain.b_eq, move[..., m:]))
    # Its rows agree only as well as the first solve made them.
    second = in_own_rows(program, at_hand(solve(moved, options._replace(tight=certificate, is_rounded=True))))

    is_found = has_move & (_has_point(second) | (second.status == int(Status.UNBOUNDED)))
    missing = {"objective": np.inf, "ray": 0.0}
    fields = {name: _where(is_found, getattr(second, name), missing.get(name, np.nan)) for name in _OF_THE_MOVED}
    rows = program.b_ub.shape[-1]
    by_row = move[..., :rows] if program.b_lb is None else move[..., :rows] + move[..., rows:m]
    violations = {"violation_ub": by_row * (by_row > 0).astype(by_row.dtype), "violation_eq": move[..., m:]}
    return fields | {name: _where(has_move, own, np.nan) for name, own in violations.items()}


def _has_point(found: Result) -> Data:
    return (found.status == int(Status.OPTIMAL)) | (found.status == int(Status.INACCURATE))


def _added(b: Data, move: Data) -> Data:
    return move + b if isinstance(move, jax.Array) else b + move


def _least_move(program: Program) -> Program:
    """In (x, v), with v taken from each inequality and then each equality."""
    n, m, e = program.variables, program.b_ub.shape[-1], program.b_eq.shape[-1]
    dtype = program.c.dtype

    def minus_identity(rows: int, first: int) -> Sparse:
        return Sparse(np.full(rows, -1, dtype), np.arange(rows), first + np.arange(rows), (rows, m + e))

    feasibility = program.updated(P=None, c=np.zeros(n, dtype))
    longer = with_more_variables(feasibility, m + e, A_ub=minus_identity(m, 0), A_eq=minus_identity(e, m))
    return longer.updated(P=Sparse(np.ones(m + e, dtype), n + np.arange(m + e), n + np.arange(m + e), (n + m + e,) * 2))
