"""Runs a careful method on one problem a step at a time from Python, so that it can be shown or stopped."""

from collections.abc import Iterator
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxopt_si.convex.analysis.scaling import ScaledProblem
from jaxopt_si.convex.methods import member, prohibitive
from jaxopt_si.convex.methods.method import Method
from jaxopt_si.convex.task import Solution, Stopping, Task, is_unproved
from jaxopt_si.convex.verify.optimality import check_optimality
from jaxopt_si.core.monitor import Monitor
from jaxopt_si.core.status import RUNNING, Status
from jaxopt_si.core.types import Data
from jaxopt_si.execution.compiling import Effort, compiled

_begin = compiled(static=1)(member.begin)
_conclude = compiled(static=1)(member.conclude)
_lowered_costs = compiled()(prohibitive.lowered_costs)
_for_true_costs = compiled()(prohibitive.for_true_costs)


@compiled(static=1)
def _advance(method: Method, problem: ScaledProblem, stopping: Stopping, state: Any) -> Any:
    return method.advance(problem, member.limited(method, problem, stopping), state)


@compiled(static=1)
def _standing(method: Method, problem: ScaledProblem, stopping: Stopping, state: Any) -> tuple[Any, ...]:
    """The current point's objective and residuals."""
    if method.iterate is None:
        point = method.finish(problem, stopping, state).best
    else:
        point = check_optimality(problem, *method.iterate(state)).candidate
    return point.objective / problem.cost, point.primal, point.dual, point.gap


def steps(method: Method, effort: Effort, task: Task, singly: bool = False) -> Iterator[tuple[ScaledProblem, Any]]:
    """The method's states, from its first to its last. Pivots come many at a time, unless they are wanted `singly`."""
    problem, state = _begin[effort](method, task)
    yield problem, state
    most = int(member.limited(method, problem, task.stopping).max_iter) if singly and method.pivots else 0
    pause = 1
    while int(state.status) == RUNNING:
        stopping = task.stopping._replace(max_iter=np.int32(pause)) if pause < most else task.stopping
        reached = _advance[effort](method, problem, stopping, state)
        if pause < most and int(reached.status) == Status.ITERATION_LIMIT:
            reached = reached._replace(status=jnp.int32(RUNNING))  # the same pivots are then run again, and one more
        else:
            state = reached
        pause = int(reached.iterations) + 1
        yield problem, reached


def solve_stepwise(method: Method, effort: Effort, task: Task, monitor: Monitor, verbose: bool) -> Solution:
    """As `prohibitive.with_lowered_costs` does in a compiled loop."""
    program, costs = task.program, task.program.c
    best = found = _attempt(method, effort, task, monitor, verbose)
    for _ in range(1, prohibitive.MOST_ATTEMPTS):
        if not is_unproved(np.asarray(found.status)):
            break
        costs, is_wanted = _lowered_costs["quick"](program, costs, found)
        if not is_wanted:
            break
        found = _attempt(method, effort, task._replace(program=program.updated(c=costs)), monitor, verbose)
        best = _for_true_costs["quick"](program, costs, found, best)
    return best


def _attempt(method: Method, effort: Effort, task: Task, monitor: Monitor, verbose: bool) -> Solution:
    shown = -1
    if verbose:
        print(f"Steps of the {method.name}\n step      objective   primal     dual      gap")
    for problem, state in steps(method, effort, task, singly=verbose):
        monitor.report(None, int(state.iterations))
        if verbose and int(state.iterations) > shown:
            shown = int(state.iterations)
            _print_step(shown, *_standing[effort](method, problem, task.stopping, state))
        if monitor.stop and int(state.status) == RUNNING:
            state = state._replace(status=jnp.int32(monitor.stop))
            break
    solution = _conclude[effort](method, problem, task.stopping, state)
    if verbose:
        _print_step("end", solution.objective, solution.primal_residual, solution.dual_residual, solution.gap)
    return solution


def _print_step(step: int | str, objective: Data, *residuals: Data) -> None:
    print(f"{step:>5} {float(objective):14.7e}", *(f"{float(value):8.1e}" for value in residuals))
