"""Runs one step of a recipe in one compiled call: on a whole family, with any batch axes, or on a piece of one."""

import functools
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxopt_si.convex.analysis.pattern import Pattern
from jaxopt_si.convex.methods.interior_point.lean import LeanSteps, lean_solver
from jaxopt_si.convex.methods.member import solver
from jaxopt_si.convex.methods.method import Method
from jaxopt_si.convex.methods.prohibitive import with_lowered_costs
from jaxopt_si.convex.methods.ranged import RangedMethod, Shared, shared_work, solve_ranged
from jaxopt_si.convex.recipe.choices import proposer
from jaxopt_si.convex.recipe.recipe import Call, Careful, Proposer, Recipe
from jaxopt_si.convex.recipe.work import shares_matrices
from jaxopt_si.convex.task import Solution, Task, better_of, is_unproved
from jaxopt_si.core.program import with_rank
from jaxopt_si.core.status import Status
from jaxopt_si.core.tracing import is_at_hand
from jaxopt_si.core.types import Data
from jaxopt_si.execution.batching import map_family, map_first, map_members, redo_members
from jaxopt_si.execution.chunks import count_of
from jaxopt_si.execution.compiling import Effort, compiled
from jaxopt_si.kkt.layout import Layout

Retry = Callable[[Careful, Task, Data, Solution], Solution]
"""From a rescuer, the task, the members that it is to solve and all earlier solutions, to all solutions."""


def rescue(rescuers: Sequence[Careful], retry: Retry, task: Task, solution: Solution) -> Solution:
    """Each rescuer gets the members that are still unproved. Outside `jit`, one that gets none is not even compiled."""
    for rescuer in rescuers:
        wanted = is_unproved(np.asarray(solution.status) if is_at_hand(solution.status) else solution.status)
        if is_at_hand(wanted) and not wanted.any():
            break
        own = Task(rescuer.storage.stored(task.program), task.stopping, task.guess if rescuer.keeps_guess else None)
        found = retry(rescuer, own, wanted, solution)
        solution = better_of(solution, found) if rescuer.is_last_resort else found
    return solution


def on_piece(method: Proposer, effort: Effort, pattern: Pattern, piece: Task, held: Data) -> Callable[[list], Solution]:
    """As `in_pieces` takes it."""
    shared = None
    if isinstance(method, RangedMethod) and shares_matrices(piece.program):
        shared = _shared_work[effort](method, piece, pattern, held)
    executable = _on_piece.ready(effort, method, pattern, shared, piece, held)
    common = jax.tree.leaves((pattern, shared))
    return lambda leaves: executable(common + leaves)


_shared_work = compiled(static=1)(shared_work)


@compiled(static=1)
def _on_piece(method: Proposer, pattern: Pattern, shared: Shared | None, piece: Task, held: Array) -> Solution:
    if isinstance(method, RangedMethod):
        return solve_ranged(method, piece, pattern, held, shared)
    return map_first(_member_solver(method), method.plan, piece, held)


def proposed(recipe: Recipe, task: Task, pattern: Pattern) -> Solution:
    """The verified answers of the recipe's first method."""
    if recipe.call.is_transformed:
        return _by_best_proposer[recipe.effort](recipe.call, task, pattern)
    return _by_proposer[recipe.effort](recipe.first, task, pattern)


def redone(careful: Careful, effort: Effort, task: Task, wanted: Data, earlier: Solution) -> Solution:
    """`earlier`, with the `wanted` members solved by that method."""
    return _redone[effort](careful, task, wanted, earlier)


@compiled(static=1)
def _by_proposer(first: Proposer, task: Task, pattern: Pattern) -> Solution:
    if isinstance(first, Careful):
        return map_members(_member_solver(first), first.plan, *task.aligned())
    return _flattened(functools.partial(_on_flat_family, first), task, pattern)


@compiled(static=1)
def _by_best_proposer(call: Call, task: Task, pattern: Pattern) -> Solution:
    """An enclosing `vmap` adds members, and may unshare matrices. So the table is read again with its axes."""
    return _flattened(lambda *flat: _on_flat_family(proposer(flat[0].program, flat[1], call), *flat), task, pattern)


def _flattened(solve: Callable[[Task, Pattern], Solution], task: Task, pattern: Pattern) -> Solution:
    """`solve` of the family with one batch axis."""
    rank, task = task.aligned()
    shared = jax.tree.map(lambda leaf: with_rank(leaf, leaf.ndim, rank), pattern)
    return map_family(lambda flat: solve(flat[0], jax.tree.map(lambda leaf: leaf[0], flat[1])), rank, (task, shared))


def _on_flat_family(first: Proposer | None, task: Task, pattern: Pattern) -> Solution:
    if isinstance(first, RangedMethod):
        return solve_ranged(first, task, pattern)
    return _unsolved(task) if first is None else map_members(_member_solver(first), first.plan, 1, task)


@compiled(static=1)
def _redone(careful: Careful, task: Task, wanted: Array, earlier: Solution) -> Solution:
    return redo_members(_member_solver(careful), careful.plan, *task.aligned(), wanted, earlier)


def _member_solver(method: LeanSteps | Careful) -> Callable[[Task], Solution]:
    if isinstance(method, LeanSteps):
        return lean_solver(method)
    return _careful_solver(method.method, method.lowers_costs)


@functools.cache
def _careful_solver(method: Method, lowers_costs: bool) -> Callable[[Task], Solution]:
    return functools.partial(with_lowered_costs, solver(method)) if lowers_costs else solver(method)


def _unsolved(task: Task) -> Solution:
    layout = Layout.of(task.program, -1)
    count = count_of(task)
    number, x, z = (
        jnp.zeros((count, *core), task.program.c.dtype) for core in ((), (layout.variables,), (layout.cone.rows,))
    )
    status = jnp.full(count, Status.NUMERICAL_ERROR, jnp.int32)
    return Solution(x, z, number, x, status, status, number, number, number, x)
