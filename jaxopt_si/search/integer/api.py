"""`solve_mip`."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Collection, Iterable
from dataclasses import replace
from typing import get_args

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxopt_si.convex.analysis.sides import with_plain_rows
from jaxopt_si.convex.analysis.triangles import check_both_triangles
from jaxopt_si.convex.driver import solve_program
from jaxopt_si.convex.options import ConvexOptions
from jaxopt_si.core.calls import public_call
from jaxopt_si.core.cone_types import ConeLike
from jaxopt_si.core.inputs import as_real, check_choice, common_batch, make_program
from jaxopt_si.core.members import flatten_program, unflatten
from jaxopt_si.core.precision import in_float64, with_changes
from jaxopt_si.core.program import Program
from jaxopt_si.core.settings import standard_settings
from jaxopt_si.core.tracing import is_traced
from jaxopt_si.core.types import ArrayLike, Heuristic, IntegerMethod, PyTree
from jaxopt_si.execution.batching import vmap_members
from jaxopt_si.search.bounding import substituted
from jaxopt_si.search.driver import Progress, SearchResult, search
from jaxopt_si.search.integer.problem import IntegerProblem
from jaxopt_si.search.integer.tree import AnnealingAlone, search_with_restart
from jaxopt_si.search.options import Settings, make_settings, values_of
from jaxopt_si.search.region import for_members
from jaxopt_si.search.units import choose_units, in_units, with_tiny_rows_enlarged

_NEAR_ZERO = 1e-6  # of the least cost: a gap that ends the search even if the objective vanishes
_EPOCHS = 20  # of annealing alone, when no limit is given


@public_call
def solve_mip(
    c: ArrayLike,
    integrality: ArrayLike,
    A_ub: ArrayLike | None = None,
    b_ub: ArrayLike | None = None,
    A_eq: ArrayLike | None = None,
    b_eq: ArrayLike | None = None,
    *,
    lower: ArrayLike | None = None,
    upper: ArrayLike | None = None,
    b_lb: ArrayLike | None = None,
    soft: ArrayLike | None = None,
    P: ArrayLike | None = None,
    G: ArrayLike | None = None,
    h: ArrayLike | None = None,
    cones: Iterable[ConeLike] = (),
    method: IntegerMethod = "auto",
    heuristics: Collection[Heuristic] = ("rounding", "diving"),
    x0: ArrayLike | None = None,
    gap: float = 1e-6,
    time_limit: float | None = None,
    max_nodes: int | None = None,
    progress: bool = False,
    callback: Callable[[Progress], object] | None = None,
    params: PyTree = None,
    batched: bool = False,
    n: int | None = None,
) -> SearchResult:
    """Minimises x'Px/2 + c'x as `solve_socp` does, with some variables whole numbers, by branch and bound.

    Leading axes (...) are batch axes, and broadcast. It cannot run under `jit`; derivatives hold the integers fixed.

    Args:
        c: (..., n). The costs.
        integrality: (n,), or one number for all. One where a variable is an integer; the family shares it.
        A_ub, b_ub: (..., m, n) and (..., m). The rows A_ub x <= b_ub; `inf` in b_ub switches one off.
        A_eq, b_eq: (..., e, n) and (..., e). The rows A_eq x == b_eq.
        lower, upper: (..., n), or one number for all. Variables are free by default.
        b_lb, soft: As in `solve_lp`: the rows' other sides, and the prices at which they may be broken.
        P: (..., n, n), positive semidefinite.
        G, h, cones: (..., k, n), (..., k) and cones as in `solve_conic`, in which h - Gx lies.
        method: "annealing" has no tree: it runs `max_nodes` epochs, and never claims optimality.
        heuristics: How the tree looks for incumbents.
        x0: (..., n). A point to try as the first incumbent. If it is not feasible, a search starts from it.
        gap: The search ends when objective - bound <= gap * |objective|. Near zero, 1e-6 of the least cost will do.
        time_limit: Seconds for the whole call, compilation included.
        max_nodes: The most nodes for each member.
        progress: Whether to show a progress bar.
        callback: Gets a `Progress` after each wave of nodes, and stops the search by returning True.
        params, batched, n: Idle here, so that the global solvers' options can be passed; `params` must be None.

    Returns:
        A `SearchResult`, with the optimum between its `bound` and its `objective`. The status is OPTIMAL once the gap
        is closed, or INFEASIBLE or UNBOUNDED. At a limit or Ctrl-C it says which, and x is the best point so far.
        INACCURATE and NUMERICAL_ERROR mean that round-off kept the gap open, and INVALID_INPUT marks bad values.

    Example:
        >>> solve_mip([-6, -5, -4], 1, [[5, 4, 3]], [7], lower=0, upper=1).x.tolist()
        [0.0, 1.0, 1.0]
    """
    check_choice("method", method, get_args(IntegerMethod))
    for name in [heuristics] if isinstance(heuristics, str) else heuristics:
        check_choice("an entry of heuristics", name, get_args(Heuristic))
    if params is not None:
        raise TypeError("params was given, but solve_mip has no function to pass them to; give the arrays batch axes")
    with in_float64():
        settings = make_settings(gap, time_limit, max_nodes, progress, callback, params, batched, n, x0)
        program = make_program(
            cones,
            P=P,
            c=c,
            A_ub=A_ub,
            b_ub=b_ub,
            b_lb=b_lb,
            soft=soft,
            A_eq=A_eq,
            b_eq=b_eq,
            lower=lower,
            upper=upper,
            G=G,
            h=h,
        )
        check_both_triangles(program.P)
        longer = with_plain_rows(program)
        slacks = longer.variables - program.variables
        integer = np.pad(_mask(integrality, program.variables), (0, slacks))
        result = _solve(longer, integer, settings.with_slacks(program.variables, slacks), method, heuristics)
        return replace(result, x=result.x[..., : program.variables])


def _solve(
    program: Program, integer: np.ndarray, settings: Settings, method: str, heuristics: Collection[str]
) -> SearchResult:
    batch = common_batch({"the arrays": program.batch} | settings.batch_shapes)
    started, x0 = settings.starts(batch, program.variables)
    program = flatten_program(program, batch)
    incumbents = settings.incumbents(batch, program.variables)
    max_nodes = settings.max_nodes
    if method == "annealing" and max_nodes == settings.monitor.remaining == math.inf:
        max_nodes = _EPOCHS
    with settings.running():
        values = values_of(program)
        units = choose_units(values, integer, may_shift=False)
        values = with_tiny_rows_enlarged(in_units(values, units), integer)
        incumbents.cost_unit[:] = _least_size(values, incumbents.gap)
        problem = IntegerProblem(values, integer, incumbents)
        problem.start_from(started, x0 / for_members(units.size, started))
        if method == "auto":
            result = search_with_restart(problem, heuristics, max_nodes)
        else:
            result = search(AnnealingAlone(problem), incumbents, max_nodes)
    result = replace(result, x=result.x * units.size)
    if is_traced(program):
        changes = functools.partial(_changes, integer, np.asarray(result.x), np.isfinite(result.objective))
        x, objective = with_changes((result.x, result.objective), changes, program)
        result = replace(result, x=x, objective=objective)
    return unflatten(result, batch)


def _least_size(program: Program, gap: float) -> np.ndarray:
    """What stands in for an objective that vanishes. The largest cost may well go unused, so the least tells."""
    costs = abs(program.c) + (0 if program.P is None else abs(np.diagonal(program.P, axis1=1, axis2=2)))
    is_noise = costs <= np.finfo(float).eps * costs.max(axis=1, keepdims=True)
    return np.min(costs, axis=1, where=~is_noise, initial=1) * min(_NEAR_ZERO / gap, 1)


def _mask(integrality: ArrayLike, n: int) -> np.ndarray:
    mask = np.asarray(as_real("integrality", integrality))
    if mask.shape not in ((), (n,)):
        raise ValueError(f"integrality has shape {mask.shape}; expected ({n},), one mask for the whole family")
    if not np.isin(mask, (0, 1)).all():
        raise ValueError(f"integrality holds {mask[~np.isin(mask, (0, 1))].flat[0]}; expected a mask of zeros and ones")
    return np.broadcast_to(mask != 0, n)


@standard_settings()
def _changes(integer: np.ndarray, x: np.ndarray, found: np.ndarray, program: Program) -> tuple[Array, Array]:
    """Zeros that have the derivatives of x and the objective, with the integers held."""

    def held(member: tuple[Program, Array, Array]) -> tuple[Program, Array]:
        program, values, found = member
        free = jnp.full_like(values, jnp.inf)
        program = program.updated(
            lower=-free if program.lower is None else program.lower,
            upper=free if program.upper is None else program.upper,
        )
        own = program.c @ values + (0 if program.P is None else values @ program.P @ values / 2)
        rest = substituted(program, jnp.asarray(integer), values)
        return rest.updated(c=jnp.where(found, rest.c, jnp.nan)), jnp.where(found, own, 0)

    rest, own = vmap_members(held, 1, (program, np.where(integer & found[:, None], x, 0), found))
    result = solve_program(rest, ConvexOptions())
    has_point = jnp.isfinite(result.objective)
    moving = jnp.where(has_point[:, None] & ~integer, result.x, 0), jnp.where(has_point, result.objective, 0) + own
    return moving[0] - lax.stop_gradient(moving[0]), moving[1] - lax.stop_gradient(moving[1])
