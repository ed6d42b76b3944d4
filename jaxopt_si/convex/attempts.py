"""Runs one step of a recipe on a whole family, in one compiled call. The task's arrays may have any batch axes."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from jaxopt_si.convex.analysis.pattern import Pattern
from jaxopt_si.convex.methods.interior_point.lean import LeanSteps, lean_solver
from jaxopt_si.convex.methods.member import solver
from jaxopt_si.convex.methods.method import Method
from jaxopt_si.convex.methods.prohibitive import with_lowered_costs
from jaxopt_si.convex.methods.ranged import RangedMethod, solve_ranged
from jaxopt_si.convex.recipe.choices import proposer
from jaxopt_si.convex.recipe.recipe import Call, Careful, Proposer, Recipe
from jaxopt_si.convex.task import Solution, Task
from jaxopt_si.core.program import with_rank
from jaxopt_si.core.status import Status
from jaxopt_si.core.types import Data
from jaxopt_si.execution.batching import map_family, map_members, redo_members
from jaxopt_si.execution.chunks import count_of
from jaxopt_si.execution.compiling import Effort, compiled
from jaxopt_si.kkt.layout import Layout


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
        return map_members(_careful_solver(first.method, first.lowers_costs), first.plan, *task.aligned())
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
    match first:
        case RangedMethod():
            return solve_ranged(first, task, pattern)
        case LeanSteps():
            return map_members(lean_solver(first.finite, first.starts_in_float32), first.plan, 1, task)
        case Careful():
            return map_members(_careful_solver(first.method, first.lowers_costs), first.plan, 1, task)
    return _unsolved(task)


@compiled(static=1)
def _redone(careful: Careful, task: Task, wanted: Array, earlier: Solution) -> Solution:
    solve = _careful_solver(careful.method, careful.lowers_costs)
    return redo_members(solve, careful.plan, *task.aligned(), wanted, earlier)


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
