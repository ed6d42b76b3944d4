"""Solves one problem a step at a time from Python, so that a time limit or Ctrl-C keeps the best point."""

from collections.abc import Iterator
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxopt_si.convex import reporting
from jaxopt_si.convex.analysis.pattern import Pattern
from jaxopt_si.convex.analysis.scaling import ScaledProblem
from jaxopt_si.convex.analysis.sparsity import as_dense
from jaxopt_si.convex.fallback import better_of, fall_back, is_unproved
from jaxopt_si.convex.methods import driver, prohibitive
from jaxopt_si.convex.methods.driver import Solution, Task
from jaxopt_si.convex.methods.method import Method, Stopping
from jaxopt_si.convex.routes import last_resorts, methods_for
from jaxopt_si.convex.verify.optimality import check_optimality
from jaxopt_si.core.monitor import Monitor
from jaxopt_si.core.status import RUNNING, Status
from jaxopt_si.execution.compiling import Effort, compiled

_WORTH_OPTIMISING = 10**7  # matrix entries; one solve of fewer takes less time than compiling it well
_STEPS = 12  # of the interior-point method

_begin = compiled(static=1)(driver.begin)
_conclude = compiled(static=1)(driver.conclude)
_lowered_costs = compiled()(prohibitive.lowered_costs)
_for_true_costs = compiled()(prohibitive.for_true_costs)


@compiled(static=1)
def _advance(method: Method, problem: ScaledProblem, stopping: Stopping, state: Any) -> Any:
    return method.advance(problem, driver.limited(method, problem, stopping), state)


@compiled(static=1)
def _standing(method: Method, problem: ScaledProblem, stopping: Stopping, state: Any) -> tuple[Any, ...]:
    """The current point's objective and residuals."""
    if method.iterate is None:
        point = method.finish(problem, stopping, state).best
    else:
        point = check_optimality(problem, *method.iterate(state)).candidate
    return point.objective / problem.cost, point.primal, point.dual, point.gap


def _effort(method: Method, task: Task) -> Effort:
    n = task.program.variables
    # The pivots are about as many as the variables, and are all our own loops. A factorisation is the library's.
    work = n * (n + task.program.rows) * (n / _STEPS if method.pivots else 1)
    return "quick" if work < _WORTH_OPTIMISING and not task.program.is_sparse else "full"


def steps(method: Method, task: Task, singly: bool = False) -> Iterator[tuple[ScaledProblem, Any]]:
    """The method's states, from its first to its last. Pivots come many at a time, unless they are wanted `singly`."""
    problem, state = _begin[_effort(method, task)](method, task)
    yield problem, state
    most = int(driver.limited(method, problem, task.stopping).max_iter) if singly and method.pivots else 0
    pause = 1
    while int(state.status) == RUNNING:
        stopping = task.stopping._replace(max_iter=np.int32(pause)) if pause < most else task.stopping
        reached = _advance[_effort(method, task)](method, problem, stopping, state)
        if pause < most and int(reached.status) == Status.ITERATION_LIMIT:
            reached = reached._replace(status=jnp.int32(RUNNING))  # the same pivots are then run again, and one more
        else:
            state = reached
        pause = int(reached.iterations) + 1
        yield problem, reached


def solve_monitored(name: str, task: Task, monitor: Monitor, verbose: bool = False) -> Solution:
    """The first proved answer of the methods of that `name`, or else the best of their points."""
    methods = methods_for(name, task.program, warm=task.guess is not None)

    def retry(method: Method, _: Any, earlier: Solution) -> Solution:
        dense = task._replace(program=as_dense(task.program))
        return earlier if monitor.stop else better_of(earlier, _run(method, dense, monitor, verbose))

    others = methods[1:] + last_resorts(name, task.program, Pattern(), methods)
    solution = fall_back(others, retry, _run(methods[0], task, monitor, verbose))
    if verbose:
        reporting.print_statuses(solution.status)
    return solution


def _run(method: Method, task: Task, monitor: Monitor, verbose: bool) -> Solution:
    """As `prohibitive.with_lowered_costs` does in a compiled loop."""
    program, costs = task.program, task.program.c
    best = found = _attempt(method, task, monitor, verbose)
    for _ in range(1, prohibitive.MOST_ATTEMPTS):
        if not is_unproved(np.asarray(found.status)):
            break
        costs, is_wanted = _lowered_costs["quick"](program, costs, found)
        if not is_wanted:
            break
        found = _attempt(method, task._replace(program=program.updated(c=costs)), monitor, verbose)
        best = _for_true_costs["quick"](program, costs, found, best)
    return best


def _attempt(method: Method, task: Task, monitor: Monitor, verbose: bool) -> Solution:
    effort = _effort(method, task)
    shown = -1
    if verbose:
        reporting.print_heading(method)
    for problem, state in steps(method, task, singly=verbose):
        monitor.report(None, int(state.iterations))
        if verbose and int(state.iterations) > shown:
            shown = int(state.iterations)
            reporting.print_step(shown, *_standing[effort](method, problem, task.stopping, state))
        if monitor.stop and int(state.status) == RUNNING:
            state = state._replace(status=jnp.int32(monitor.stop))
            break
    solution = _conclude[effort](method, problem, task.stopping, state)
    if verbose:
        reporting.print_step("end", solution.objective, solution.primal_residual, solution.dual_residual, solution.gap)
    return solution
