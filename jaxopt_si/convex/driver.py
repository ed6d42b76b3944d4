"""The path of a convex call: analyse, propose, verify, rescue and differentiate. It chooses nothing itself."""

import collections
import functools
from collections.abc import Callable, Sequence

import jax
import numpy as np

from jaxopt_si.convex.analysis.pattern import Pattern
from jaxopt_si.convex.analysis.sides import in_own_rows, with_plain_rows
from jaxopt_si.convex.attempts import proposed, redone
from jaxopt_si.convex.derivatives.implicit import differentiable
from jaxopt_si.convex.derivatives.linear_solve import Factored
from jaxopt_si.convex.methods.method import Method
from jaxopt_si.convex.methods.stepwise import solve_stepwise
from jaxopt_si.convex.options import ConvexOptions, make_task
from jaxopt_si.convex.pieces import solve_in_pieces
from jaxopt_si.convex.recipe.analyse import analyse
from jaxopt_si.convex.recipe.inner import recipe_for_rounds
from jaxopt_si.convex.recipe.recipe import Careful, Recipe
from jaxopt_si.convex.reporting import print_outcome, print_recipe
from jaxopt_si.convex.task import Solution, Task, better_of, is_unproved
from jaxopt_si.core.inputs import as_scalar
from jaxopt_si.core.monitor import Monitor
from jaxopt_si.core.program import Program
from jaxopt_si.core.result import Result
from jaxopt_si.core.tracing import is_at_hand
from jaxopt_si.core.types import Data
from jaxopt_si.execution.compiling import Effort
from jaxopt_si.execution.widening import data_in_float32
from jaxopt_si.kkt.layout import Layout

Retry = Callable[[Careful, Task, Data, Solution], Solution]
"""From a rescuer, the task, the members that it is to solve and all earlier solutions, to all solutions."""


def solve_program(program: Program, options: ConvexOptions, monitor: Monitor | None = None) -> Result:
    """With a `monitor`, a lone problem goes step by step, so that a time limit or Ctrl-C keeps its best point."""
    with data_in_float32(options.is_rounded):
        smoothing = as_scalar("smoothing", options.smoothing, may_be_zero=True)
        recipe, plain, pattern, factored = analyse(program, options, is_monitored=monitor is not None)
        task = make_task(program, plain, options)
        if options.verbose:
            print_recipe(recipe, plain, pattern)

        rescued: collections.Counter[str] = collections.Counter()
        if recipe.call.is_stepwise:
            solution = _step_by_step(recipe, task, monitor or Monitor(), options.verbose)
        else:
            solution = solve_in_pieces(
                functools.partial(_whole, recipe, pattern, rescued), recipe, task, options.progress
            )
        if options.verbose:
            print_outcome(solution.status, None if recipe.call.is_stepwise else rescued)

        if recipe.differentiation and factored:
            solution = differentiable(
                with_plain_rows(program), solution, smoothing, Factored(factored, recipe.differentiation)
            )
        return in_own_rows(program, _as_result(plain, solution))


def _whole(recipe: Recipe, pattern: Pattern, rescued: collections.Counter[str], task: Task) -> Solution:
    """Every method verifies its own proposals. `rescued` counts the members that each rescuer gets."""

    def retry(rescuer: Careful, task: Task, wanted: Data, earlier: Solution) -> Solution:
        rescued[rescuer.name] += int(wanted.sum()) if is_at_hand(wanted) else 0
        return redone(rescuer, recipe.effort, task, wanted, earlier)

    return rescue(recipe.rescuers, retry, task, proposed(recipe, task, pattern))


def _step_by_step(recipe: Recipe, task: Task, monitor: Monitor, verbose: bool) -> Solution:
    def retry(rescuer: Careful, task: Task, wanted: Data, earlier: Solution) -> Solution:
        if monitor.stop:
            return earlier
        return better_of(earlier, solve_stepwise(rescuer.method, recipe.effort, task, monitor, verbose))

    assert isinstance(recipe.first, Careful)
    return rescue(
        recipe.rescuers, retry, task, solve_stepwise(recipe.first.method, recipe.effort, task, monitor, verbose)
    )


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


def solve_wanted(
    methods: tuple[Method, ...], task: Task, wanted: Data, earlier: Solution, effort: Effort | None = None
) -> Solution:
    """For a round of cutting planes. The members that are not `wanted` keep their `earlier` solutions."""
    if is_at_hand(wanted) and not wanted.any():
        return earlier
    recipe = recipe_for_rounds(methods, task.program, wanted, effort)

    def retry(careful: Careful, task: Task, wanted: Data, earlier: Solution) -> Solution:
        return redone(careful, recipe.effort, task, wanted, earlier)

    first, *others = recipe.rescuers
    return rescue(others, retry, task, retry(first, task, wanted, earlier))


def _as_result(program: Program, solution: Solution) -> Result:
    fields = solution._asdict()
    del fields["z"], fields["unit"]
    return Result(**fields, **_split_duals(Layout.of(program, -1), solution.z))


_split_duals = jax.jit(Layout.split_duals, static_argnums=0)
