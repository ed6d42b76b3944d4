"""Solves a family of local problems, which has one batch axis, and attaches its derivatives."""

import functools
import time
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxopt_si.convex.reporting import print_outcome
from jaxopt_si.convex.tolerances import tolerances
from jaxopt_si.core.inputs import as_scalar, check_count
from jaxopt_si.core.status import Status
from jaxopt_si.core.tracing import is_at_hand, is_traced, without_derivatives
from jaxopt_si.core.types import ArrayLike, Data
from jaxopt_si.core.watching import note_solve
from jaxopt_si.execution.batching import Plan, map_first, map_members, plan_for_any_function, vmap_members
from jaxopt_si.execution.chunks import count_of
from jaxopt_si.execution.compiling import are_values_here, compiled
from jaxopt_si.execution.eager import Derivative, with_derivative
from jaxopt_si.execution.pieces import Interrupted, Pieces, at_hand, in_pieces, is_worth_keeping
from jaxopt_si.execution.target import current_target
from jaxopt_si.local.derivatives import Moving, moving_parts
from jaxopt_si.local.method import Solution, solve_member
from jaxopt_si.local.models import ControlModel, Model
from jaxopt_si.local.state import Start, Task

_MOST_ITERATIONS = 500
_WORK_AN_ENTRY = 2000  # indexed multiply-adds of a whole solve, for each entry of the matrices


def solve_family(
    model: Model, start: Start, tol: ArrayLike | None, max_iter: Any, progress: bool, verbose: bool
) -> Solution:
    tol = as_scalar("tol", tolerances(model.lower).optimal if tol is None else tol)
    if not is_traced(max_iter):
        max_iter = np.int32(min(check_count("max_iter", _MOST_ITERATIONS if max_iter is None else max_iter), 2**30))
    task = without_derivatives(Task(model, start, tol.reshape(1), max_iter.astype(np.int32).reshape(1)))
    is_direct = are_values_here(jax.tree.leaves(task))
    note_solve(is_direct)
    solution = _directly(at_hand(task), progress) if is_direct else _solve["full"](task, None)
    if verbose:
        _print_outcome(model, solution)
    if not is_traced(model):
        return solution
    x, z, y, objective = _with_direct_derivative(model, solution) if is_direct else _moving(model, solution)
    return solution._replace(point=solution.point._replace(x=x, z=z, y=y), objective=objective)


def _plan(model: Model) -> Plan:
    """The user's functions are vectorised across members, or on a CPU across a controller's stages.

    Such a member is alone, and takes only the phases that it needs.
    """
    side, entries = model.sizes
    plan = plan_for_any_function(side, entries // side - side, 8)._replace(merges=True, widens=True)
    return plan._replace(width=1) if isinstance(model, ControlModel) and current_target().chunks_fit_cache else plan


def _pieces(model: Model) -> Pieces:
    return Pieces.of(int(current_target().piece_work / (_WORK_AN_ENTRY * model.sizes[1])), _plan(model).width)


@compiled(name="the interior-point method for your functions")
def _solve(task: Task, held: Array | None) -> Solution:
    """Of a whole family, or of the first `held` members of a piece."""
    plan = _plan(task.model)
    return map_members(solve_member, plan, 1, task) if held is None else map_first(solve_member, plan, task, held)


def _directly(task: Task, progress: bool) -> Solution:
    """After Ctrl-C, the members that were not finished are INTERRUPTED."""
    count, started = count_of(task), time.monotonic()
    try:
        return in_pieces(functools.partial(_solve.ready, "full"), _pieces(task.model), task, range(count), progress)
    except Interrupted as stop:
        if not is_worth_keeping(started, progress):
            raise KeyboardInterrupt from None
        return stop.completed()


@jax.jit
def _moving(model: Model, solution: Solution) -> Moving:
    return vmap_members(lambda member: moving_parts(*member), 1, (model, solution))


def _moved(places: tuple[int, ...], model: Model, solution: Solution, moving: list[Array]) -> list[Array]:
    """As a function of the model's leaves in those `places`."""
    leaves, structure = jax.tree.flatten(model)
    given = dict(zip(places, moving, strict=True))
    return list(_moving(jax.tree.unflatten(structure, [given.get(k, leaf) for k, leaf in enumerate(leaves)]), solution))


@compiled(static=2, name="the derivative")
def _applied(is_transposed: bool, places: tuple[int, ...], piece: tuple, held: Array) -> list[Array]:
    """Past the first `held` members none has a point, and so nothing moves."""
    model, solution, vectors = piece
    is_member = jnp.arange(len(solution.status)) < held
    status = jnp.where(is_member, solution.status, jnp.int32(Status.INVALID_INPUT))
    solution = solution._replace(status=status, objective=jnp.where(is_member, solution.objective, jnp.nan))
    moved, at = functools.partial(_moved, places, model, solution), [jax.tree.leaves(model)[k] for k in places]
    if not is_transposed:
        return jax.jvp(moved, (at,), (vectors,))[1]
    used = {k: cotangent for k, cotangent in enumerate(vectors) if cotangent is not None}
    return jax.vjp(lambda at: {k: v for k, v in enumerate(moved(at)) if k in used}, at)[1](used)[0]


def _with_direct_derivative(model: Model, solution: Solution) -> list[Data]:
    leaves = jax.tree.leaves(model)
    places = tuple(k for k, leaf in enumerate(leaves) if is_traced(leaf))
    values = at_hand(without_derivatives(model))

    def applied(is_transposed: bool, vectors: list) -> list[Data]:
        prepare = functools.partial(_applied.ready, "full", is_transposed, places)
        return in_pieces(prepare, _pieces(values), (values, solution, at_hand(vectors)), range(len(solution.status)))

    plain = functools.partial(_moved, places, values, solution)
    derivative = Derivative(plain, functools.partial(applied, False), functools.partial(applied, True))
    point = solution.point
    return with_derivative([point.x, point.z, point.y, solution.objective], [leaves[k] for k in places], derivative)


def _print_outcome(model: Model, solution: Solution) -> None:
    equalities = int(model.is_equality.sum())
    sizes = f"variables: {model.lower.shape[-1]:,}, inequalities: {len(model.is_equality) - equalities:,}"
    print(f"Nonlinear program in {model.lower.dtype}; {sizes}, equalities: {equalities:,}")
    if is_at_hand(solution.status) and len(solution.status):
        print(f"Iterations: {np.mean(solution.iterations):.1f} in the mean, and {np.max(solution.iterations)} at most")
    print_outcome(solution.status, None)
