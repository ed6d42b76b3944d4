"""The path of a convex call, from a checked program to its result."""

import functools
import math

import jax
from jax import lax

from jaxopt_si.convex.derivatives.implicit import differentiable
from jaxopt_si.convex.driver import Solution, Task
from jaxopt_si.convex.family import solve_family
from jaxopt_si.convex.lean.routes import FEWEST_MEMBERS
from jaxopt_si.convex.methods import NAMES, methods_for
from jaxopt_si.convex.options import ConvexOptions, make_stopping, make_warm_start
from jaxopt_si.convex.pieces import solve_in_pieces
from jaxopt_si.convex.reporting import FamilyLog, print_sizes
from jaxopt_si.convex.stepping import solve_monitored
from jaxopt_si.convex.structure.form import Layout
from jaxopt_si.convex.structure.pattern import Pattern, find_pattern
from jaxopt_si.core.inputs import as_scalar, check_choice
from jaxopt_si.core.monitor import Monitor
from jaxopt_si.core.program import Program
from jaxopt_si.core.result import Result
from jaxopt_si.core.tracing import is_staging, is_traced


def solve_program(program: Program, options: ConvexOptions) -> Result:
    check_choice("method", options.method, NAMES)
    guess = make_warm_start(program, options.warm_start)
    smoothing = as_scalar("smoothing", options.smoothing, may_be_zero=True)
    task = Task(program, make_stopping(program, options.tol, options.max_iter), guess)
    pattern = options.pattern or pattern_for(program)
    solution = _solve(lax.stop_gradient(task) if is_traced(task) else task, pattern, options)
    if is_traced(program):
        solution = differentiable(program, solution, smoothing, pattern)
    return as_result(program, solution)


def _solve(task: Task, pattern: Pattern, options: ConvexOptions) -> Solution:
    program = task.program
    log = FamilyLog() if options.verbose else None
    if log:
        print_sizes(program)
    is_alone = not program.batch and (task.guess is None or task.guess.x.ndim == 1)
    if log and is_alone and not (is_traced(task) or is_staging()):
        methods = methods_for(options.method, program, warm=task.guess is not None)
        return solve_monitored(methods, task, Monitor(), verbose=True)
    solve = functools.partial(solve_family, options.method, pattern=pattern, log=log)
    solution = solve_in_pieces(solve, task, options.progress)
    if log:
        log.print(program, pattern, solution.status)
    return solution


def pattern_for(program: Program) -> Pattern:
    """A few members are not worth the analysis, unless a transformation may be hiding more."""
    return (
        find_pattern(program)
        if is_traced(program) or is_staging() or math.prod(program.batch) >= FEWEST_MEMBERS
        else Pattern()
    )


def as_result(program: Program, solution: Solution) -> Result:
    fields = solution._asdict()
    del fields["z"], fields["unit"]
    return Result(**fields, **_split_duals(Layout.of(program, -1), solution.z))


_split_duals = jax.jit(Layout.split_duals, static_argnums=0)
