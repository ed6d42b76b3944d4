"""Runs a method on one member: from the user's data, through equilibration, back to the user's units."""

import functools
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp

from jaxopt_si.convex.analysis.reconciling import reconciled
from jaxopt_si.convex.analysis.scaling import ScaledProblem, prepare
from jaxopt_si.convex.methods.method import Method
from jaxopt_si.convex.task import METHOD_DEFAULT, Solution, Stopping, Task, WarmStart
from jaxopt_si.convex.verify.rays import reported_objective
from jaxopt_si.core.status import RUNNING, Status
from jaxopt_si.execution.lanes import inf_norm
from jaxopt_si.execution.loops import Loop


def begin(method: Method, task: Task) -> tuple[ScaledProblem, Any]:
    """The equilibrated problem, and the method's first state."""
    problem = prepare(task.program, method.scaling)
    if not method.pivots:
        problem = problem._replace(form=reconciled(problem.form))
    guess = task.guess
    if guess is not None:
        guess = WarmStart(guess.x / problem.column, problem.present * problem.own_multipliers(guess.z))
    return problem, method.start(problem, guess)


def limited(method: Method, problem: ScaledProblem, stopping: Stopping) -> Stopping:
    default = method.default_max_iter(len(problem.form.c), len(problem.form.b))
    return stopping._replace(max_iter=jnp.where(stopping.max_iter == METHOD_DEFAULT, default, stopping.max_iter))


def conclude(method: Method, problem: ScaledProblem, stopping: Stopping, state: Any) -> Solution:
    """The method's last state as an answer in the user's units. Certificates get a largest entry of one."""
    best, ray, status, iterations = method.finish(problem, stopping, state)
    infeasible = status == Status.INFEASIBLE
    unbounded = status == Status.UNBOUNDED
    invalid = status == Status.INVALID_INPUT
    has_no_point = infeasible | invalid
    z = jnp.where(problem.present, problem.users_multipliers(best.z), 0)
    ray = ray * problem.column
    return Solution(
        x=jnp.where(has_no_point, jnp.nan, best.x * problem.column),
        z=jnp.where(unbounded | invalid, jnp.nan, z / jnp.where(infeasible, inf_norm(z), 1)),
        objective=reported_objective(best.objective / problem.cost, status),
        ray=jnp.where(unbounded, ray / inf_norm(ray), 0),
        status=status,
        iterations=iterations,
        primal_residual=jnp.where(has_no_point, jnp.nan, best.primal),
        dual_residual=jnp.where(has_no_point | unbounded, jnp.nan, best.dual),
        gap=jnp.where(has_no_point | unbounded, jnp.nan, best.gap),
        unit=problem.column * jnp.sqrt(problem.cost),
    )


@functools.cache
def solver(method: Method) -> Callable[[Task], Solution]:
    """A function from a `Task` to its `Solution`."""

    def start(task: Task) -> tuple[tuple[ScaledProblem, Stopping], Any]:
        problem, state = begin(method, task)
        return (problem, limited(method, problem, task.stopping)), state

    loop = Loop(
        start,
        lambda given, state: method.advance(given[0], given[1], state),
        lambda state: state.status == RUNNING,
        lambda given, state: conclude(method, given[0], given[1], state),
    )
    return loop if method.has_lanes else loop.__call__  # those take one long pass, so a chunk has nothing to narrow
