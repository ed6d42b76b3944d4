"""`solve_mip`."""

import functools
import math
from collections.abc import Collection, Iterable
from dataclasses import replace
from typing import Any, Unpack

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxopt_si.convex.pipeline import solve_program
from jaxopt_si.core.inputs import as_real, check_choice, make_program
from jaxopt_si.core.members import flatten_program, unflatten
from jaxopt_si.core.precision import in_float64, with_changes
from jaxopt_si.core.program import Program
from jaxopt_si.core.tracing import is_traced
from jaxopt_si.execution.batching import vmap_members
from jaxopt_si.search.bounding import substituted
from jaxopt_si.search.driver import SearchResult, Strategy, search
from jaxopt_si.search.integer.problem import IntegerProblem
from jaxopt_si.search.integer.tree import HEURISTICS, AnnealingAlone, Tree
from jaxopt_si.search.options import SearchOptions, make_settings, values_of

_EPOCHS = 20  # of annealing alone, when no limit is given


def solve_mip(
    c: Any,
    integrality: Any,
    A_ub: Any = None,
    b_ub: Any = None,
    A_eq: Any = None,
    b_eq: Any = None,
    *,
    lower: Any = None,
    upper: Any = None,
    P: Any = None,
    G: Any = None,
    h: Any = None,
    cones: Iterable[int] = (),
    method: str = "auto",
    heuristics: Collection[str] = HEURISTICS,
    **options: Unpack[SearchOptions],
) -> SearchResult:
    """An LP, convex QP or cone program whose variables are whole numbers where the mask `integrality` is set.

    The options are `gap`, `time_limit`, `max_nodes`, `progress` and `callback`. `heuristics` are those that the tree
    uses. `method="annealing"` has no tree: it runs `max_nodes` epochs, and never claims optimality.
    """
    check_choice("method", method, ("auto", "annealing"))
    for name in [heuristics] if isinstance(heuristics, str) else heuristics:
        check_choice("an entry of heuristics", name, HEURISTICS)
    if options.get("params") is not None:
        raise TypeError("params was given, but solve_mip has no function to pass them to; give the arrays batch axes")
    with in_float64():
        settings = make_settings(options)
        rows = {"A_ub": A_ub, "b_ub": b_ub, "A_eq": A_eq, "b_eq": b_eq, "lower": lower, "upper": upper, "G": G, "h": h}
        program = make_program(cones, P=P, c=c, **rows)
        integer = _mask(integrality, program.variables)
        batch = program.batch
        program = flatten_program(program, batch)
        incumbents = settings.incumbents(batch, program.variables)
        max_nodes = settings.max_nodes
        with settings.running():
            problem = IntegerProblem(values_of(program), integer, incumbents)
            strategy: Strategy = Tree(problem, heuristics) if method == "auto" else AnnealingAlone(problem)
            if method == "annealing" and max_nodes == settings.monitor.remaining == math.inf:
                max_nodes = _EPOCHS
            result = search(strategy, incumbents, max_nodes)
        if is_traced(program):
            changes = functools.partial(_changes, integer, np.asarray(result.x), np.isfinite(result.objective))
            x, objective = with_changes((result.x, result.objective), changes, program)
            result = replace(result, x=x, objective=objective)
        return unflatten(result, batch)


def _mask(integrality: Any, n: int) -> np.ndarray:
    mask = np.asarray(as_real("integrality", integrality))
    if mask.shape not in ((), (n,)):
        raise ValueError(f"integrality has shape {mask.shape}; expected ({n},), one mask for the whole family")
    if not np.isin(mask, (0, 1)).all():
        raise ValueError(f"integrality holds {mask[~np.isin(mask, (0, 1))].flat[0]}; expected a mask of zeros and ones")
    return np.broadcast_to(mask != 0, n)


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
    result = solve_program(rest, {})
    moving = (
        jnp.where(result.success[:, None] & ~integer, result.x, 0),
        jnp.where(result.success, result.objective, 0) + own,
    )
    return moving[0] - lax.stop_gradient(moving[0]), moving[1] - lax.stop_gradient(moving[1])
