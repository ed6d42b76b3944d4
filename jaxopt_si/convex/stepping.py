"""Solves one problem a step at a time from Python, so that a time limit or Ctrl-C keeps the best point."""

from collections.abc import Iterator
from typing import Any

import jax.numpy as jnp

from jaxopt_si.convex import driver
from jaxopt_si.convex.driver import Solution, Task
from jaxopt_si.convex.fallback import fall_back, is_unproved
from jaxopt_si.convex.method import Method, Stopping
from jaxopt_si.convex.structure.scaling import ScaledProblem
from jaxopt_si.core.monitor import Monitor
from jaxopt_si.core.status import RUNNING
from jaxopt_si.execution.compiling import Effort, compiled

_WORTH_OPTIMISING = 10**7  # matrix entries; one solve of fewer takes less time than compiling it well

_begin = compiled(static=1)(driver.begin)
_conclude = compiled(static=1)(driver.conclude)


@compiled(static=1)
def _advance(method: Method, problem: ScaledProblem, stopping: Stopping, state: Any) -> Any:
    return method.advance(problem, driver.limited(method, problem, stopping), state)


def _effort(task: Task) -> Effort:
    n = task.program.variables
    return "quick" if n * (n + task.program.rows) < _WORTH_OPTIMISING else "full"


def steps(method: Method, task: Task) -> Iterator[tuple[ScaledProblem, Any]]:
    """The method's states, from its first to its last."""
    problem, state = _begin[_effort(task)](method, task)
    yield problem, state
    while int(state.status) == RUNNING:
        state = _advance[_effort(task)](method, problem, task.stopping, state)
        yield problem, state


def solve_monitored(methods: tuple[Method, ...], task: Task, monitor: Monitor) -> Solution:
    """The first proved answer of the methods, or else the best of their points."""

    def retry(method: Method, _: Any, earlier: Solution) -> Solution:
        solution = _run(method, task, monitor)
        is_worse = is_unproved(solution.status) and _error(solution) >= _error(earlier)
        return earlier if is_worse else solution

    return fall_back(methods[1:], retry, _run(methods[0], task, monitor))


def _run(method: Method, task: Task, monitor: Monitor) -> Solution:
    for problem, state in steps(method, task):  # noqa: B007
        monitor.report(None, int(state.iterations))
        if monitor.stop and int(state.status) == RUNNING:
            state = state._replace(status=jnp.int32(monitor.stop))
            break
    return _conclude[_effort(task)](method, problem, task.stopping, state)


def _error(solution: Solution) -> float:
    return float(solution.primal_residual) + float(solution.dual_residual) + float(solution.gap)
