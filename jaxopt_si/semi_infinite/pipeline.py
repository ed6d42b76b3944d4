"""The path of a semi-infinite solve: the door, the sizes of the grids, the rounds, and derivatives."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple, get_args

import jax
import numpy as np
from jax import lax

from jaxopt_si.convex.interior_point.steps import AFFINE_SCALING, INTERIOR_POINT
from jaxopt_si.convex.method import Method
from jaxopt_si.convex.methods import methods_for
from jaxopt_si.convex.tolerances import tolerances
from jaxopt_si.core.functions import Params
from jaxopt_si.core.inputs import as_scalar, check_choice, check_count, common_batch
from jaxopt_si.core.limits import check_size
from jaxopt_si.core.members import flatten_leaves, flatten_program, unflatten
from jaxopt_si.core.monitor import Monitor
from jaxopt_si.core.precision import with_changes
from jaxopt_si.core.program import Program
from jaxopt_si.core.tracing import is_traced
from jaxopt_si.core.types import ArrayLike, CuttingMethod, InnerMethod
from jaxopt_si.execution.batching import plan_for_any_function, vmap_members
from jaxopt_si.execution.compiling import compiled
from jaxopt_si.semi_infinite import rounds
from jaxopt_si.semi_infinite.constraints import Constraints, ForAll, make_constraints
from jaxopt_si.semi_infinite.derivatives import changes
from jaxopt_si.semi_infinite.inexact import stopped_early
from jaxopt_si.semi_infinite.result import SemiInfiniteResult, conclude
from jaxopt_si.semi_infinite.rounds import RoundProgress
from jaxopt_si.semi_infinite.scanning import GRID_DIMENSIONS
from jaxopt_si.semi_infinite.state import Discretisation, Limits

_INNER_METHODS = {"interior_point": INTERIOR_POINT, "affine_scaling": AFFINE_SCALING}
_FINE = {1: 4096, 2: 256, 3: 48}  # points on each axis
_FINE_SAMPLE = 2**16
_MOST_POINTS = 2**26  # of one scan, over all entries
_SMALL_WORK = 300_000  # variables times points of the rounds' scans; below this, compiling well does not pay


class CuttingOptions(NamedTuple):
    """As the user gave them; see `solve_lsip`."""

    method: CuttingMethod
    tol: ArrayLike
    max_iter: int | None
    resolution: int | None
    rho: float
    beta: float
    beta_decay: float
    inner_method: InnerMethod
    time_limit: float | None
    progress: bool
    callback: Callable[[RoundProgress], object] | None


def solve_by_cuts(
    program: Program,
    constraints: ForAll | Sequence[ForAll],
    params: Params,
    options: CuttingOptions,
    is_fit: bool = False,
) -> SemiInfiniteResult:
    """In a fit, the last variable bounds an error from both sides, and is the objective."""
    check_choice("method", options.method, get_args(CuttingMethod))
    check_choice("inner_method", options.inner_method, _INNER_METHODS)
    monitor = Monitor(options.time_limit, options.progress, options.callback)
    batch = common_batch({"the arrays": program.batch, "params": params.batch})
    count = math.prod(batch)
    staged = flatten_leaves(make_constraints(constraints, program.variables, params), batch)
    program = flatten_program(program, batch)

    design = _discretisation(options, program, staged, is_fit and program.is_unconstrained and options.method == "auto")
    methods = methods_for("auto", program, warm=True)
    if options.method != "auto":
        methods = (stopped_early(_INNER_METHODS[options.inner_method]), INTERIOR_POINT)
    limits = jax.tree.map(lambda leaf: leaf + np.zeros(count, leaf.dtype), _limits(options, program.variables))
    return unflatten(
        _solve(_schedule(design, methods, program, staged, count), program, staged, limits, monitor), batch
    )


def _limits(options: CuttingOptions, variables: int) -> Limits:
    tol = as_scalar("tol", options.tol)
    if options.max_iter is not None:
        max_iter = min(check_count("max_iter", options.max_iter, 1), np.iinfo(np.int32).max)
    else:
        max_iter = 300 if options.method == "auto" else 1000 + 20 * variables
    return Limits(
        tol=tol if tol.dtype == np.float64 else tol.clip(tolerances(tol).optimal),
        max_iter=np.int32(max_iter),
        rho=as_scalar("rho", options.rho),
        beta=as_scalar("beta", options.beta),
        beta_decay=as_scalar("beta_decay", options.beta_decay),
    )


def _solve(
    schedule: rounds.Schedule, program: Program, constraints: Constraints, limits: Limits, monitor: Monitor
) -> SemiInfiniteResult:
    family = (program, constraints, limits)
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
    at = (problem.origin, problem.basis, state.insets, state.best, result.status)
    x, objective = with_changes((result.x, result.objective), changes, program, constraints, *at)
    return replace(result, x=x, objective=objective)


def _discretisation(
    options: CuttingOptions, program: Program, constraints: Constraints, is_fit: bool
) -> Discretisation:
    n = program.variables
    dimensions = _dimensions(constraints)
    coarse = tuple(_coarse_resolution(n, d) for d in dimensions)
    fine = tuple(_fine_resolution(options.resolution, d, own) for d, own in zip(dimensions, coarse, strict=True))
    values = sum(e * _points(r, d) for e, r, d in zip(constraints.entries, fine, dimensions, strict=True))
    if values > _MOST_POINTS:
        raise ValueError(
            f"the last check would take {values:,} values; the limit is {_MOST_POINTS:,}: lower `resolution`"
        )

    entries = sum(constraints.entries)
    if options.method == "auto":
        # Enough first cuts to bound the relaxation, however many entries share them.
        least_cuts = (4 * n + 16) * (1 if max(dimensions) == 1 else 2)
        first_points = max(min(2 * n + 4, 3 * least_cuts // entries), -(-least_cuts // entries), 2)
        capacity = first_points * entries + n
    else:
        first_points = n + 2
        capacity = first_points * entries + max(2 * n, 64)
    check_size(n, capacity + program.rows)
    return Discretisation(options.method, coarse, fine, 2 * n + 8, capacity, (first_points,) * len(fine), is_fit)


def _dimensions(constraints: Constraints) -> list[int]:
    return [math.prod(one.box.lower.shape[1:]) for one in constraints.each]


def _points(resolution: int, dimension: int) -> int:
    return resolution**dimension if dimension <= GRID_DIMENSIONS else resolution


def _fine_resolution(asked: int | None, dimension: int, coarse: int) -> int:
    if asked is not None:
        return max(check_count("resolution", asked, 2), coarse + 1)
    return max(_FINE.get(dimension, _FINE_SAMPLE), (4 if dimension == 1 else 2) * coarse - 2)


@compiled()
def _conclude(family: Any) -> SemiInfiniteResult:
    return vmap_members(conclude, 1, family)


def _coarse_resolution(variables: int, dimension: int) -> int:
    """A few points for each wave that so many basis functions can make."""
    if dimension > GRID_DIMENSIONS:
        return _FINE_SAMPLE // 8
    degree = (math.factorial(dimension) * variables) ** (1 / dimension)
    return max({1: 128, 2: 32, 3: 16}[dimension], math.ceil({1: 12, 2: 6, 3: 3}[dimension] * degree)) | 1


def _schedule(
    design: Discretisation, methods: tuple[Method, ...], program: Program, constraints: Constraints, count: int
) -> rounds.Schedule:
    points = sum(map(_points, design.coarse, _dimensions(constraints)))
    n = program.variables
    plan = plan_for_any_function(n, points, program.c.dtype.itemsize)
    return rounds.Schedule(design, methods, plan, "quick" if count * n * points < _SMALL_WORK else "full")
