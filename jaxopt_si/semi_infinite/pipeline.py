"""The path of a semi-infinite solve: checks, the sizes of the grids, the rounds, and derivatives."""

import math
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxopt_si.convex.methods.interior_point.careful import AFFINE_SCALING, INTERIOR_POINT
from jaxopt_si.convex.methods.method import Method
from jaxopt_si.convex.recipe.choices import careful_methods
from jaxopt_si.core.derivatives import first_order_only, with_unknown_derivatives
from jaxopt_si.core.inputs import check_count, common_batch
from jaxopt_si.core.limits import check_size
from jaxopt_si.core.members import flatten_leaves, flatten_program, unflatten
from jaxopt_si.core.monitor import Monitor
from jaxopt_si.core.precision import with_changes
from jaxopt_si.core.program import Program
from jaxopt_si.core.status import RUNNING, Status
from jaxopt_si.core.tracing import is_traced
from jaxopt_si.core.types import Data
from jaxopt_si.execution.batching import plan_for_any_function, vmap_members
from jaxopt_si.execution.compiling import compiled, effort_for
from jaxopt_si.semi_infinite.constraints import Constraints
from jaxopt_si.semi_infinite.cutting import rounds
from jaxopt_si.semi_infinite.cutting.inexact import stopped_early
from jaxopt_si.semi_infinite.cutting.scanning import GRID_DIMENSIONS
from jaxopt_si.semi_infinite.cutting.state import Discretisation, RoundState, SemiInfiniteProblem
from jaxopt_si.semi_infinite.derivatives import changes
from jaxopt_si.semi_infinite.options import CuttingOptions
from jaxopt_si.semi_infinite.proof import Claim, allowed_violation, prove
from jaxopt_si.semi_infinite.result import SemiInfiniteResult, conclude

_INNER_METHODS = {"interior_point": INTERIOR_POINT, "affine_scaling": AFFINE_SCALING}
_MOST_PROOFS = 16
_FINE = {1: 4096, 2: 256, 3: 48}  # points on each axis
_FINE_SAMPLE = 2**16
_MOST_POINTS = 2**26  # of one scan, over all entries
_SCANS = 33  # of the coarse points, over all the rounds of a solve and their local searches


def solve_by_cuts(
    program: Program,
    constraints: Constraints,
    members: tuple[int, ...],
    options: CuttingOptions,
    is_fit: bool = False,
    claim: Claim | None = None,
    x0: Data = None,
) -> SemiInfiniteResult:
    """For constraints whose leaves have so many `members`. The `claim`, by default themselves, is what gets proved.

    In a fit, the last variable bounds an error from both sides, and is the objective. With `x0`, see `tangents`.
    """
    monitor = options.monitor()
    limits = options.limits(program.variables)
    batch = common_batch({"the arrays": program.batch, "params": members})
    count = math.prod(batch)
    claim = claim or Claim(constraints)
    claim = claim._replace(constraints=flatten_leaves(claim.constraints, batch))
    constraints = flatten_leaves(constraints, batch)
    program = flatten_program(program, batch)

    is_fit = is_fit and program.is_unconstrained and options.method == "auto"
    design = _discretisation(options, program, constraints, is_fit, is_curved=x0 is not None)
    methods = careful_methods("auto", program, warm=True)
    if options.method != "auto":
        methods = (stopped_early(_INNER_METHODS[options.inner_method]), INTERIOR_POINT)
    schedule = _schedule(design, methods, program, constraints, count)
    limits = jax.tree.map(lambda leaf: leaf + np.zeros(count, leaf.dtype), limits)
    family = (program, constraints, limits, *([] if x0 is None else [x0]))
    with monitor.active("rounds"):
        return unflatten(_solve(schedule, family, claim, options.prove, monitor), batch)


def _solve(
    schedule: rounds.Schedule, family: tuple, claim: Claim, effort: bool | int, monitor: Monitor
) -> SemiInfiniteResult:
    program, constraints, *_ = family
    values = _without_derivatives(family)
    problem, state, bends = rounds.first_state(schedule, values)
    if not is_traced(bends) and np.any(bends):
        raise ValueError(
            f"the function of constraint {np.argmax(np.any(bends, axis=0))} is not affine in x: it must have the form "
            "a(t) @ x - b(t). For abs(e) <= r, return the two entries r - e and r + e. "
            "For a concave function, use solve_sip."
        )
    state = rounds.run(schedule, problem, state, monitor)
    proved = np.zeros(state.status.shape, bool)
    if effort and not is_traced(state):
        claim = claim._replace(constraints=_without_derivatives(claim.constraints))
        state, proved = _with_proof(schedule, problem, state, claim, effort, monitor)
    if not is_traced(state) and len(proved) == 1:
        _raise_if_bent(problem, state)
    result = replace(_conclude["quick"]((values[0], problem, state)), proved=proved)
    if not is_traced((program, constraints)):
        return result

    def moves(program: Program, constraints: Constraints) -> tuple[Data, ...]:
        at = (problem.origin, problem.basis, state.insets, state.best, result.status)
        moving = changes(schedule.design.is_curved, program, constraints, *at)
        is_unknown = ~result.success & jnp.isfinite(result.objective)
        if state.bundle is not None:
            is_unknown |= ~state.bundle.is_smooth & result.success
        return tuple(map(first_order_only, with_unknown_derivatives(moving, is_unknown, (program, constraints))))

    x, objective = with_changes((result.x, result.objective), moves, program, constraints)
    return replace(result, x=x, objective=objective)


def _without_derivatives(tree: Any) -> Any:
    return lax.stop_gradient(tree) if is_traced(tree) else tree


def _with_proof(
    schedule: rounds.Schedule,
    problem: SemiInfiniteProblem,
    state: RoundState,
    claim: Claim,
    effort: bool | int,
    monitor: Monitor,
) -> tuple[RoundState, np.ndarray]:
    """A violation that the proof finds becomes a cut, and the rounds go on."""
    origin, basis, row_sizes, rhs_sizes, noise, tol = map(
        np.asarray,
        (problem.origin, problem.basis, problem.row_sizes, problem.rhs_sizes, problem.noise, problem.limits.tol),
    )
    proved = np.zeros(len(tol), bool)
    is_new = ~proved
    for _ in range(_MOST_PROOFS):
        member = np.flatnonzero(is_new & (np.asarray(state.status) == Status.OPTIMAL))
        if not len(member) or monitor.stop:
            break
        y = np.asarray(state.best.y)[..., None]
        terms = (row_sizes @ abs(y))[..., 0] + rhs_sizes + noise[:, None] / np.finfo(float).eps
        allowed = allowed_violation(tol[:, None], terms if schedule.design.method == "auto" else 0 * terms)
        x = origin + (basis @ y)[..., 0]
        proved[member], dips = prove(claim, x, allowed, member, effort, monitor)
        has_dip = np.isin(np.arange(len(tol)), dips.member)
        if not has_dip.any():
            break
        state = rounds.reopened(
            schedule, problem, state, has_dip, dips.deepest(rounds.no_minima(schedule.design, state))
        )
        is_new = np.asarray(state.status) == RUNNING
        state = rounds.run(schedule, problem, state, monitor)
    return state, proved


def _raise_if_bent(problem: SemiInfiniteProblem, state: RoundState) -> None:
    if state.bundle is None or not np.any(state.bundle.wrong_curvature.value > state.bundle.wrong_curvature.tangent):
        return
    constraints, (x, u, label, value, tangent) = jax.tree.map(
        lambda leaf: leaf[0], (problem.constraints, state.bundle.wrong_curvature)
    )
    index = int(constraints.owner(label)[0])
    if index == len(constraints.each) - 1:
        values = f"it is {x[-1] - value:.6g}, but one of its own tangents gives {x[-1] - tangent:.6g}"
        raise ValueError(f"f is not convex: at x = {x[:-1]} {values}")
    place = f"at x = {x[:-1]} and t = {constraints.point(u, label)}"
    values = f"it is {value:.6g}, but one of its own tangents gives {tangent:.6g}"
    raise ValueError(f"the function of constraint {index} is not concave in x: {place} {values}")


def _discretisation(
    options: CuttingOptions, program: Program, constraints: Constraints, is_fit: bool, is_curved: bool
) -> Discretisation:
    n = program.variables
    dimensions = _dimensions(constraints)
    coarse = tuple(coarse_resolution(n, d) for d in dimensions)
    fine = tuple(fine_resolution(options.resolution, d, own) for d, own in zip(dimensions, coarse, strict=True))
    if is_curved:  # the objective's constraint is the same at every t
        coarse = (*coarse[:-1], 2)
        fine = (*fine[:-1], 2)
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
        capacity = first_points * entries + n + (6 * n + 24) * is_curved
    else:
        first_points = n + 2
        capacity = first_points * entries + max(2 * n, 64)
    check_size(n, capacity + program.rows)
    return Discretisation(
        options.method, coarse, fine, 2 * n + 8, capacity, (first_points,) * len(fine), is_fit, is_curved
    )


def _dimensions(constraints: Constraints) -> list[int]:
    return [math.prod(one.box.lower.shape[1:]) for one in constraints.each]


def _points(resolution: int, dimension: int) -> int:
    return resolution**dimension if dimension <= GRID_DIMENSIONS else resolution


def fine_resolution(asked: int | None, dimension: int, coarse: int) -> int:
    if asked is not None:
        return max(check_count("resolution", asked, 2), coarse + 1)
    return max(_FINE.get(dimension, _FINE_SAMPLE), (4 if dimension == 1 else 2) * coarse - 2)


@compiled()
def _conclude(family: Any) -> SemiInfiniteResult:
    return vmap_members(conclude, 1, family)


def coarse_resolution(variables: int, dimension: int) -> int:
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
    return rounds.Schedule(design, methods, plan, effort_for(count * n * points * _SCANS))
