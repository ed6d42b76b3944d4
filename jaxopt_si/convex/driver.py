"""The path of a convex call: analyse, propose, verify, rescue and differentiate. It chooses nothing itself."""

import collections

import jax.numpy as jnp

from jaxopt_si.convex.analysis.pattern import Pattern
from jaxopt_si.convex.analysis.sides import in_own_rows, with_plain_rows
from jaxopt_si.convex.attempts import proposed, redone, rescue
from jaxopt_si.convex.derivatives.direct import derivative_of, differentiable_result
from jaxopt_si.convex.derivatives.implicit import differentiable
from jaxopt_si.convex.derivatives.linear_solve import Factored
from jaxopt_si.convex.direct import solve_directly
from jaxopt_si.convex.methods.method import Method
from jaxopt_si.convex.methods.stepwise import solve_stepwise
from jaxopt_si.convex.options import ConvexOptions, make_task, make_warm_start
from jaxopt_si.convex.recipe.analyse import Analysis, analyse
from jaxopt_si.convex.recipe.inner import recipe_for_rounds
from jaxopt_si.convex.recipe.recipe import Careful, Recipe
from jaxopt_si.convex.reporting import print_outcome, print_recipe
from jaxopt_si.convex.task import Solution, Task, as_result, better_of
from jaxopt_si.core.inputs import as_scalar
from jaxopt_si.core.monitor import Monitor
from jaxopt_si.core.program import Program
from jaxopt_si.core.result import Result
from jaxopt_si.core.tracing import is_at_hand
from jaxopt_si.core.types import Data
from jaxopt_si.core.watching import note_solve
from jaxopt_si.execution.compiling import Effort
from jaxopt_si.execution.eager import Derivative
from jaxopt_si.execution.pieces import at_hand, on_device
from jaxopt_si.execution.widening import data_in_float32

_PINNED = 1e4  # a curved cone that touches the other rows holds x only in the limit of a large multiplier


def solve_program(given: Program, options: ConvexOptions, monitor: Monitor | None = None) -> Result:
    """With a `monitor`, a lone problem goes step by step, so that a time limit or Ctrl-C keeps its best point."""
    with data_in_float32(options.is_rounded):
        smoothing = as_scalar("smoothing", options.smoothing, may_be_zero=True)
        analysis = recipe, program, plain, _, factored = analyse(given, options, is_monitored=monitor is not None)
        solution = _solution(analysis, options, monitor)
        if options.tight is not None and recipe.differentiation:
            solution = _with_tight_rows(plain, solution, options.tight)
        if not (recipe.differentiation and factored):
            result = as_result(plain, solution)
        elif recipe.call.is_direct:
            result = differentiable_result(recipe, with_plain_rows(program), factored, solution, smoothing)
        else:
            how = Factored(factored, recipe.differentiation)
            result = as_result(plain, differentiable(with_plain_rows(program), solution, smoothing, how))
        return on_device(in_own_rows(program, result, given.b_ub.shape[-1]))


def solve_with_derivative(
    program: Program, options: ConvexOptions, moving: tuple[int, ...]
) -> tuple[Result, Derivative]:
    """For a caller with a backward pass of its own. The program has plain rows, and its values are at hand."""
    with data_in_float32(options.is_rounded):
        smoothing = as_scalar("smoothing", options.smoothing, may_be_zero=True)
        analysis = analyse(program, options, is_differentiated=True)
        assert analysis.to_differentiate is not None
        solution = at_hand(_solution(analysis, options, None))
        derivative = derivative_of(analysis.recipe, program, moving, analysis.to_differentiate, solution, smoothing)
        return as_result(program, solution), derivative


def _solution(analysis: Analysis, options: ConvexOptions, monitor: Monitor | None) -> Solution:
    """Every method verifies its own proposals."""
    recipe, program, plain, pattern, _ = analysis
    note_solve(not recipe.call.is_transformed)
    task = make_task(program, plain, options)
    if options.verbose:
        print_recipe(recipe, plain, pattern)

    rescued: collections.Counter[str] = collections.Counter()
    if recipe.call.is_stepwise:
        solution = _step_by_step(recipe, task, monitor or Monitor(), options.verbose)
    elif recipe.room:
        solution = solve_directly(recipe, task, pattern, rescued, options.progress)
    else:
        solution = _whole(recipe, pattern, rescued, task)
    if options.verbose:
        print_outcome(solution.status, None if recipe.call.is_stepwise else rescued)
    return solution


def _with_tight_rows(program: Program, solution: Solution, tight: Result) -> Solution:
    """Their multipliers become about as large as the objective's gradient, or the largest of the others."""
    start = make_warm_start(program, tight)
    assert start is not None
    z = jnp.nan_to_num(start.z)
    own, others, costs = (jnp.abs(v).max(axis=-1, keepdims=True, initial=0) for v in (z, solution.z, program.c))
    size = jnp.maximum(others, costs)
    size = jnp.where(size > 0, size, 1) * (_PINNED if program.cones else 1)
    return solution._replace(z=solution.z + jnp.where(own > 0, size / own, 0) * z)


def _whole(recipe: Recipe, pattern: Pattern, rescued: collections.Counter[str], task: Task) -> Solution:
    """For a small problem, or a family that is traced or divided among devices. `rescued` counts the members that each
    rescuer gets.
    """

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
