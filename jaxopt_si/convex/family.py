"""Solves a whole family in compiled calls: one method on every member, then the next on those left unproved."""

import functools
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxopt_si.convex.analysis.layout import Layout
from jaxopt_si.convex.analysis.pattern import Pattern
from jaxopt_si.convex.analysis.sparsity import as_dense, restricted
from jaxopt_si.convex.fallback import better_of, fall_back
from jaxopt_si.convex.methods.driver import Solution, Task, solver
from jaxopt_si.convex.methods.interior_point.careful import INTERIOR_POINT
from jaxopt_si.convex.methods.interior_point.lean import lean_solver
from jaxopt_si.convex.methods.method import Method
from jaxopt_si.convex.methods.prohibitive import with_lowered_costs
from jaxopt_si.convex.methods.ranged import solve_ranged
from jaxopt_si.convex.reporting import FamilyLog
from jaxopt_si.convex.routes import Route, last_resorts, methods_for, plan_of, route_for
from jaxopt_si.core.program import with_rank
from jaxopt_si.core.status import Status
from jaxopt_si.core.tracing import is_at_hand, is_staging, is_traced
from jaxopt_si.core.types import Data
from jaxopt_si.execution.batching import for_rescue, map_family, map_members, redo_members
from jaxopt_si.execution.chunks import count_of
from jaxopt_si.execution.compiling import Effort, compiled, effort_for
from jaxopt_si.execution.target import current_target


def _effort(task: Task) -> Effort:
    program = task.program
    entries = math.prod(program.batch) * program.variables * (program.variables + program.rows)
    return effort_for(entries, is_traced(task) or program.is_sparse)


def solve_family(
    name: str, task: Task, pattern: Pattern, rescue: bool = True, log: FamilyLog | None = None
) -> Solution:
    """By the method of that `name`. The task's arrays may have any batch axes that broadcast.

    A lean method proposes where one suits the family, and the careful ones rescue what it leaves. Called directly,
    they compile only when they are needed. Under a transformation, only the last of them rescues.
    """
    methods = methods_for(name, task.program, warm=task.guess is not None)
    if name == "auto" and not pattern.may_be_definite:  # pivoting could only fail
        methods = methods[-1:]
    effort = _effort(task)
    route = route_for(name, task.program, pattern, task.guess is not None, rescue)
    if log:
        log.began(route, methods[0], task.program)

    if name not in ("auto", "interior_point"):
        return _solve_all[effort](methods[0], task)
    if not rescue:
        return _first_attempt[effort](name, (), False, task, pattern)
    if is_traced(task) or is_staging():
        # An enclosing `vmap` may yet add members, so the choice is left to the compiled program.
        solution = _first_attempt[effort](name, methods[:-1], True, task, pattern)
        return _rescue(methods[-1:], task, solution, None, keeps_guess=len(methods) == 1 and task.guess is not None)
    if route is None:
        solution = _rescue(methods[1:], task, _solve_all[effort](methods[0], task), None, log=log)
    else:
        solution = _rescue(methods, task, _first_attempt[effort](name, (), True, task, pattern), None, log=log)
    return _with_last_resorts(last_resorts(name, task.program, pattern, methods), task, solution, log)


def _with_last_resorts(methods: tuple[Method, ...], task: Task, solution: Solution, log: FamilyLog | None) -> Solution:
    """A member keeps its earlier point unless these do better."""
    if not is_at_hand(solution.status):
        return solution

    def retry(method: Method, wanted: Data, earlier: Solution) -> Solution:
        dense = task._replace(program=as_dense(task.program))
        return better_of(earlier, _rescue((method,), dense, earlier, None, log=log))

    return fall_back(methods, retry, solution)


@compiled(static=3)
def _first_attempt(name: str, careful: tuple[Method, ...], rescue: bool, task: Task, pattern: Pattern) -> Solution:
    """The lean method, or else the first of the `careful` ones, if there is any."""
    rank, task = aligned(task)

    def attempt(family: tuple[Task, Pattern]) -> Solution:
        task, pattern = family
        program = task.program
        pattern = jax.tree.map(lambda leaf: leaf[0], pattern)
        route = route_for(name, program, pattern, task.guess is not None, rescue)
        if route == Route.RANGED:
            return solve_ranged(task, pattern)
        if route == Route.INTERIOR:
            return (_by_likely_zeros if pattern.likely else _by_lean_steps)(task, pattern)
        if careful:
            return map_members(solver(careful[0]), plan_of(careful[0], program), 1, task)
        return _unsolved(task)

    return map_family(attempt, rank, (task, jax.tree.map(lambda leaf: with_rank(leaf, leaf.ndim, rank), pattern)))


def _by_lean_steps(task: Task, pattern: Pattern) -> Solution:
    plan = plan_of(INTERIOR_POINT, task.program, count_of(task))
    if not (current_target().chunks_fit_cache or task.program.is_sparse):
        # An accelerator's own Cholesky is one launch, and its float32 is worth a few more rescues.
        plan = plan._replace(lanes=False, widens=False)
    return map_members(lean_solver(pattern.finite), plan, 1, task)


def _by_likely_zeros(task: Task, pattern: Pattern) -> Solution:
    """Both storages are compiled, and the values choose."""
    assert pattern.likely is not None
    program, fits = restricted(task.program, pattern.likely)
    sparse = task._replace(program=program)
    return lax.cond(fits, lambda: _by_lean_steps(sparse, pattern), lambda: _by_lean_steps(task, Pattern()))


def _unsolved(task: Task) -> Solution:
    layout = Layout.of(task.program, -1)
    count = count_of(task)
    number, x, z = (
        jnp.zeros((count, *core), task.program.c.dtype) for core in ((), (layout.variables,), (layout.cone.rows,))
    )
    status = jnp.full(count, Status.NUMERICAL_ERROR, jnp.int32)
    return Solution(x, z, number, x, status, status, number, number, number, x)


def solve_wanted(
    methods: tuple[Method, ...], task: Task, wanted: Data, earlier: Solution, effort: Effort | None = None
) -> Solution:
    """As `solve_family` for the `wanted` members; the others keep their `earlier` solutions."""
    if is_at_hand(wanted) and not wanted.any():
        return earlier
    solution = _solve_some[effort or _effort(task)](methods[0], False, False, task, wanted, earlier)
    return _rescue(methods[1:], task, solution, effort)


def _rescue(
    methods: tuple[Method, ...],
    task: Task,
    solution: Solution,
    effort: Effort | None,
    keeps_guess: bool = False,
    log: FamilyLog | None = None,
) -> Solution:
    cold = task if keeps_guess else task._replace(guess=None)  # the warm start may be what failed

    def retry(method: Method, wanted: Data, earlier: Solution) -> Solution:
        if log:
            log.rescued(method, wanted)
        return _solve_some[effort or _effort(task)](
            method, not keeps_guess, not is_at_hand(wanted), cold, wanted, earlier
        )

    return fall_back(methods, retry, solution)


def aligned(task: Task) -> tuple[int, Task]:
    rank = max([task.program.rank, *(leaf.ndim - 1 for leaf in task.guess or ())])
    stopping = jax.tree.map(lambda leaf: with_rank(leaf, 0, rank), task.stopping)
    guess = jax.tree.map(lambda leaf: with_rank(leaf, 1, rank), task.guess)
    return rank, Task(task.program.with_rank(rank), stopping, guess)


@functools.cache
def _persistent(method: Method) -> Callable[[Task], Solution]:
    return functools.partial(with_lowered_costs, solver(method))


@compiled(static=1)
def _solve_all(method: Method, task: Task) -> Solution:
    plan = plan_of(method, task.program)
    # An accelerator's wide chunk sheds its finished members, which it can do only in a single loop.
    return map_members(_persistent(method) if plan == for_rescue(plan) else solver(method), plan, *aligned(task))


@compiled(static=3)
def _solve_some(
    method: Method, is_rare: bool, is_compiled_anyway: bool, task: Task, wanted: Array, earlier: Solution
) -> Solution:
    plan = plan_of(method, task.program)
    plan = for_rescue(plan, is_compiled_anyway) if is_rare else plan
    return redo_members(_persistent(method) if is_rare else solver(method), plan, *aligned(task), wanted, earlier)
