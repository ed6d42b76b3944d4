"""The path of a convex call, from a checked program to its result."""

import jax
from jax import lax

from jaxopt_si.convex.derivatives.implicit import differentiable
from jaxopt_si.convex.driver import Solution, Task
from jaxopt_si.convex.family import solve_family
from jaxopt_si.convex.methods import methods_for
from jaxopt_si.convex.options import ConvexOptions, make_stopping, make_warm_start
from jaxopt_si.convex.structure.form import Layout
from jaxopt_si.core.inputs import as_scalar
from jaxopt_si.core.program import Program
from jaxopt_si.core.result import Result
from jaxopt_si.core.tracing import is_traced


def solve_program(program: Program, options: ConvexOptions) -> Result:
    guess = make_warm_start(program, options.warm_start)
    methods = methods_for(options.method, program, warm=guess is not None)
    smoothing = as_scalar("smoothing", options.smoothing, may_be_zero=True)
    task = Task(program, make_stopping(program, options.tol, options.max_iter), guess)
    solution = solve_family(methods, lax.stop_gradient(task) if is_traced(task) else task)
    if is_traced(program):
        solution = differentiable(program, solution, smoothing)
    return as_result(program, solution)


def as_result(program: Program, solution: Solution) -> Result:
    fields = solution._asdict()
    del fields["z"], fields["unit"]
    return Result(**fields, **_split_duals(Layout.of(program, -1), solution.z))


_split_duals = jax.jit(Layout.split_duals, static_argnums=0)
