"""`solve_lsip`."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import jax
import numpy as np
from jax import lax

from jaxopt_si.convex.interior_point.steps import AFFINE_SCALING, INTERIOR_POINT
from jaxopt_si.convex.method import Method
from jaxopt_si.convex.methods import methods_for
from jaxopt_si.convex.tolerances import tolerances
from jaxopt_si.core.functions import make_params
from jaxopt_si.core.inputs import as_scalar, check_choice, check_count, common_batch, make_program
from jaxopt_si.core.limits import check_size
from jaxopt_si.core.members import flatten_leaves, flatten_program, unflatten
from jaxopt_si.core.monitor import Monitor
from jaxopt_si.core.precision import in_float64, with_changes
from jaxopt_si.core.program import Program
from jaxopt_si.core.tracing import is_traced
from jaxopt_si.execution.batching import plan_for_any_function, vmap_members
from jaxopt_si.execution.compiling import compiled
from jaxopt_si.semi_infinite import rounds
from jaxopt_si.semi_infinite.constraints import Constraints, ForAll, make_constraints
from jaxopt_si.semi_infinite.derivatives import changes
from jaxopt_si.semi_infinite.inexact import stopped_early
from jaxopt_si.semi_infinite.result import SemiInfiniteResult, conclude
from jaxopt_si.semi_infinite.search import GRID_DIMENSIONS
from jaxopt_si.semi_infinite.state import Discretisation, Limits

_INNER_METHODS = {"interior_point": INTERIOR_POINT, "affine_scaling": AFFINE_SCALING}
_FINE = {1: 4096, 2: 256, 3: 48}  # points on each axis
_FINE_SAMPLE = 2**16
_MOST_POINTS = 2**26  # of one scan, over all entries
_SMALL_WORK = 300_000  # variables times points of the rounds' scans; below this, compiling well does not pay


def solve_lsip(
    c: Any,
    constraints: ForAll | Sequence[ForAll],
    A_ub: Any = None,
    b_ub: Any = None,
    A_eq: Any = None,
    b_eq: Any = None,
    *,
    lower: Any = None,
    upper: Any = None,
    P: Any = None,
    params: Any = None,
    batched: bool = False,
    method: str = "auto",
    tol: Any = 1e-8,
    max_iter: int | None = None,
    resolution: int | None = None,
    rho: float = 1.0,
    beta: float = 1e-3,
    beta_decay: float = 0.5**0.5,
    inner_method: str = "interior_point",
    time_limit: float | None = None,
    progress: bool = False,
    callback: Callable[[rounds.RoundProgress], Any] | None = None,
) -> SemiInfiniteResult:
    """Minimises x'Px/2 + c'x under `ForAll` constraints, beside those of `solve_lp`.

    Feasibility rests on a search, whose last grid has `resolution` points on each axis of a box. With `batched=True`,
    every leaf of `params` has a first axis of members. For `method="relaxed"` and `"inexact"`, `tol` is the paper's
    delta and gamma, and round k of the latter solves its LP to the accuracy beta * beta_decay**k.
    """
    check_choice("method", method, ("auto", "relaxed", "inexact"))
    check_choice("inner_method", inner_method, _INNER_METHODS)
    monitor = Monitor(time_limit, progress, callback)
    with in_float64():
        program = make_program(P=P, c=c, A_ub=A_ub, b_ub=b_ub, A_eq=A_eq, b_eq=b_eq, lower=lower, upper=upper)
        own = make_params(params, batched)
        batch = common_batch({"the arrays": program.batch, "params": own.batch})
        staged = flatten_leaves(make_constraints(constraints, program.variables, own), batch)
        program = flatten_program(program, batch)
        design = _design(method, program, staged, resolution)
        most = 300 if method == "auto" else 1000 + 20 * program.variables
        tol = as_scalar("tol", tol)
        limits = Limits(
            tol if tol.dtype == np.float64 else tol.clip(tolerances(tol).optimal),
            np.int32(most if max_iter is None else min(check_count("max_iter", max_iter, 1), 2**31 - 1)),
            *(as_scalar(name, value) for name, value in (("rho", rho), ("beta", beta), ("beta_decay", beta_decay))),
        )
        methods = methods_for("auto", program, warm=True)
        if method != "auto":
            methods = stopped_early(_INNER_METHODS[inner_method]), INTERIOR_POINT
        schedule = _schedule(design, methods, program, staged, math.prod(batch))
        limits = jax.tree.map(lambda leaf: leaf + np.zeros(math.prod(batch), leaf.dtype), limits)
        return unflatten(_solve(schedule, program, staged, limits, monitor), batch)


def _solve(
    schedule: rounds.Schedule, program: Program, constraints: Constraints, limits: Limits, monitor: Monitor
) -> SemiInfiniteResult:
    family = program, constraints, limits
    family = lax.stop_gradient(family) if is_traced(family) else family
    problem, state, bends = rounds.first_state(schedule, family)
    if not is_traced(bends) and np.any(bends):
        raise ValueError(
            f"the function of constraint {np.argmax(np.any(bends, axis=0))} is not affine in x: it must have the form "
            "a(t) @ x - b(t). For abs(e) <= r, return the two entries r - e and r + e."
        )
    state = rounds.run(schedule, problem, state, monitor)
    result = _conclude["quick"]((family[0], problem, state))
    if not is_traced((program, constraints)):
        return result
    at = problem.basis, state.best, result.status
    x, objective = with_changes((result.x, result.objective), changes, program, constraints, *at)
    return replace(result, x=x, objective=objective)


@compiled()
def _conclude(family: Any) -> SemiInfiniteResult:
    return vmap_members(conclude, 1, family)


def _design(method: str, program: Program, constraints: Constraints, resolution: int | None) -> Discretisation:
    n = program.variables
    dimensions = [math.prod(one.box.lower.shape[1:]) for one in constraints.each]
    coarse = tuple(map(lambda d: _coarse_resolution(n, d), dimensions))
    fine = tuple(
        max(_FINE.get(d, _FINE_SAMPLE), (4 if d == 1 else 2) * own - 2)
        for d, own in zip(dimensions, coarse, strict=True)
    )
    if resolution is not None:
        fine = (check_count("resolution", resolution, 2),) * len(fine)
        fine = tuple(max(asked, own + 1) for asked, own in zip(fine, coarse, strict=True))
    points = sum(
        e * r ** (d if d <= GRID_DIMENSIONS else 1)
        for e, r, d in zip(constraints.entries, fine, dimensions, strict=True)
    )
    if points > _MOST_POINTS:
        raise ValueError(
            f"the last check would take {points:,} values; the limit is {_MOST_POINTS:,}: lower `resolution`"
        )
    entries = sum(constraints.entries)
    minima = 2 * n + 8
    if method == "auto":
        least = (4 * n + 16) * (1 if max(dimensions) == 1 else 2)
        first = max(min(2 * n + 4, 3 * least // entries), -(-least // entries), 2)
        capacity = first * entries + n
    else:
        first = n + 2
        capacity = first * entries + max(2 * n, 64)
    check_size(n, capacity + program.rows)
    return Discretisation(method, coarse, fine, minima, capacity, (first,) * len(fine))


def _coarse_resolution(variables: int, dimension: int) -> int:
    """A few points for each wave that so many basis functions can make."""
    if dimension > GRID_DIMENSIONS:
        return _FINE_SAMPLE // 8
    degree = (math.factorial(dimension) * variables) ** (1 / dimension)
    return max({1: 128, 2: 32, 3: 16}[dimension], math.ceil({1: 12, 2: 6, 3: 3}[dimension] * degree)) | 1


def _schedule(
    design: Discretisation, methods: tuple[Method, ...], program: Program, constraints: Constraints, count: int
) -> rounds.Schedule:
    dimensions = [math.prod(one.box.lower.shape[1:]) for one in constraints.each]
    points = sum(r ** (d if d <= GRID_DIMENSIONS else 1) for r, d in zip(design.coarse, dimensions, strict=True))
    n = program.variables
    plan = plan_for_any_function(n, points, program.c.dtype.itemsize)
    return rounds.Schedule(design, methods, plan, "quick" if count * n * points < _SMALL_WORK else "full")
