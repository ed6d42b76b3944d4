"""Solves a whole family in compiled calls: one method on every member, then the next on those left unproved."""

import math
from typing import Any

import jax
from jax import Array

from jaxopt_si.convex.driver import Solution, Task, solver
from jaxopt_si.convex.fallback import fall_back
from jaxopt_si.convex.interior_point import kkt
from jaxopt_si.convex.method import Method
from jaxopt_si.convex.structure.form import Layout
from jaxopt_si.core.program import Program, with_rank
from jaxopt_si.core.tracing import is_at_hand, is_traced
from jaxopt_si.execution.batching import Plan, map_members, plan_for, redo_members
from jaxopt_si.execution.compiling import Effort, compiled, effort_for


def plan_of(program: Program) -> Plan:
    n = program.variables
    rows = program.rows
    side, other = (rows, n) if kkt.is_wide(Layout.of(program, -1), program.P) else (n, rows)
    return plan_for(side, other, program.c.dtype.itemsize)


def plan_for_method(method: Method, program: Program) -> Plan:
    return plan_for(program.variables, program.rows, program.c.dtype.itemsize) if method.pivots else plan_of(program)


def _effort(task: Task) -> Effort:
    program = task.program
    entries = math.prod(program.batch) * program.variables * (program.variables + program.rows)
    return effort_for(entries, is_traced(task))


def solve_family(methods: tuple[Method, ...], task: Task, effort: Effort | None = None) -> Solution:
    """The task's arrays may have any batch axes that broadcast. Outside `jit`, a method compiles only when needed."""
    solution = _solve_all[effort or _effort(task)](methods[0], task)
    return _rescue(methods[1:], task, solution, effort)


def solve_wanted(
    methods: tuple[Method, ...], task: Task, wanted: Any, earlier: Solution, effort: Effort | None = None
) -> Solution:
    """As `solve_family` for the `wanted` members; the others keep their `earlier` solutions."""
    if is_at_hand(wanted) and not wanted.any():
        return earlier
    solution = _solve_some[effort or _effort(task)](methods[0], task, wanted, earlier)
    return _rescue(methods[1:], task, solution, effort)


def _rescue(methods: tuple[Method, ...], task: Task, solution: Solution, effort: Effort | None) -> Solution:
    cold = task._replace(guess=None)  # the warm start may be what failed
    solve_some = _solve_some[effort or _effort(task)]
    return fall_back(methods, lambda method, wanted, earlier: solve_some(method, cold, wanted, earlier), solution)


def _aligned(task: Task) -> tuple[int, Task]:
    rank = max([task.program.rank, *(leaf.ndim - 1 for leaf in task.guess or ())])
    stopping = jax.tree.map(lambda leaf: with_rank(leaf, 0, rank), task.stopping)
    guess = jax.tree.map(lambda leaf: with_rank(leaf, 1, rank), task.guess)
    return rank, Task(task.program.with_rank(rank), stopping, guess)


@compiled(static=1)
def _solve_all(method: Method, task: Task) -> Solution:
    return map_members(solver(method), plan_for_method(method, task.program), *_aligned(task))


@compiled(static=1)
def _solve_some(method: Method, task: Task, wanted: Array, earlier: Solution) -> Solution:
    return redo_members(solver(method), plan_for_method(method, task.program), *_aligned(task), wanted, earlier)
