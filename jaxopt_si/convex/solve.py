"""The path of a convex call: analyse, propose, verify, rescue and differentiate."""

import functools
import math
from dataclasses import replace

import jax

from jaxopt_si.convex.analysis.layout import Layout
from jaxopt_si.convex.analysis.pattern import Pattern
from jaxopt_si.convex.derivatives.implicit import differentiable
from jaxopt_si.convex.derivatives.linear_solve import analysed_for_derivatives
from jaxopt_si.convex.family import solve_family
from jaxopt_si.convex.methods.driver import Solution, Task
from jaxopt_si.convex.options import ConvexOptions, make_stopping, make_warm_start
from jaxopt_si.convex.pieces import solve_in_pieces
from jaxopt_si.convex.reporting import FamilyLog, print_sizes
from jaxopt_si.convex.routes import FEWEST_MEMBERS, NAMES, stored
from jaxopt_si.convex.stepping import solve_monitored
from jaxopt_si.core.inputs import as_scalar, check_choice, check_flag
from jaxopt_si.core.monitor import Monitor
from jaxopt_si.core.program import Program
from jaxopt_si.core.result import Result
from jaxopt_si.core.tracing import is_staging, is_traced, without_derivatives
from jaxopt_si.execution.widening import data_in_float32


def solve_program(program: Program, options: ConvexOptions) -> Result:
    with data_in_float32(options.is_rounded):
        return _solve(program, options)


def _solve(program: Program, options: ConvexOptions) -> Result:
    check_choice("method", options.method, NAMES)
    check_flag("rescue", options.rescue)
    guess = make_warm_start(program, options.warm_start)
    smoothing = as_scalar("smoothing", options.smoothing, may_be_zero=True)
    task = without_derivatives(Task(program, make_stopping(program, options.tol, options.max_iter), guess))

    # A few members are not worth a lean method's analysis, unless a transformation may be hiding more.
    is_family = math.prod(program.batch) >= FEWEST_MEMBERS or is_traced(task) or is_staging() or not options.rescue
    analysed, pattern = task.program, Pattern()
    if not options.stays_dense:
        analysed, pattern = stored(options.method, task.program, is_family, guess is not None)
    if options.pattern and not analysed.is_sparse:
        pattern = replace(options.pattern, finite=pattern.finite, likely=pattern.likely)
    solution = _propose_verify_and_rescue(task._replace(program=analysed), pattern, options)

    if is_traced(program):
        factored = analysed_for_derivatives(analysed, pattern, options.rescue)
        solution = differentiable(program, solution, smoothing, factored)
    return as_result(program, solution)


def _propose_verify_and_rescue(task: Task, pattern: Pattern, options: ConvexOptions) -> Solution:
    program = task.program
    log = FamilyLog() if options.verbose else None
    if log:
        print_sizes(program)
    is_alone = not program.batch and (task.guess is None or task.guess.x.ndim == 1)
    if log and is_alone and options.rescue and not (is_traced(task) or is_staging()):
        return solve_monitored(options.method, task, Monitor(), verbose=True)

    solve = functools.partial(solve_family, options.method, pattern=pattern, rescue=options.rescue, log=log)
    solution = solve_in_pieces(solve, task, options.progress)
    if log:
        log.print(program, pattern, solution.status)
    return solution


def as_result(program: Program, solution: Solution) -> Result:
    fields = solution._asdict()
    del fields["z"], fields["unit"]
    return Result(**fields, **_split_duals(Layout.of(program, -1), solution.z))


_split_duals = jax.jit(Layout.split_duals, static_argnums=0)
