"""`solve_lp` and `solve_qp`, and the path that `solve_socp` shares with them."""

from typing import Any, Unpack

import jax
from jax import lax

from jaxopt_si.convex.derivatives import differentiable
from jaxopt_si.convex.driver import Solution, Task
from jaxopt_si.convex.family import solve_family
from jaxopt_si.convex.form import Layout
from jaxopt_si.convex.methods import methods_for
from jaxopt_si.convex.options import Options, check_names, make_guess, make_stopping
from jaxopt_si.core.inputs import as_scalar, is_traced, make_program
from jaxopt_si.core.program import Program
from jaxopt_si.core.result import Result


def solve_lp(
    c: Any,
    A_ub: Any = None,
    b_ub: Any = None,
    A_eq: Any = None,
    b_eq: Any = None,
    *,
    lower: Any = None,
    upper: Any = None,
    **options: Unpack[Options],
) -> Result:
    """Minimises c'x with A_ub x <= b_ub, A_eq x == b_eq and lower <= x <= upper. Variables are free by default.

    Extra leading axes are batch axes and broadcast. The options are `method`, `tol`, `max_iter`, `warm_start` (an
    earlier result) and `smoothing` (the barrier weight at which derivatives are taken; 0 for exact ones).

    >>> solve_lp([-1, -2], [[1, 1]], [4], lower=0, upper=3).x.tolist()
    [1.0, 3.0]
    """
    return solve_program(
        make_program(c=c, A_ub=A_ub, b_ub=b_ub, A_eq=A_eq, b_eq=b_eq, lower=lower, upper=upper), options
    )


def solve_qp(
    P: Any,
    c: Any,
    A_ub: Any = None,
    b_ub: Any = None,
    A_eq: Any = None,
    b_eq: Any = None,
    *,
    lower: Any = None,
    upper: Any = None,
    **options: Unpack[Options],
) -> Result:
    """As `solve_lp`, for the objective x'Px/2 + c'x. The symmetric part of P is used, and must be semidefinite."""
    program = make_program(P=P, c=c, A_ub=A_ub, b_ub=b_ub, A_eq=A_eq, b_eq=b_eq, lower=lower, upper=upper)
    return solve_program(program, options)


def solve_program(program: Program, options: Options) -> Result:
    check_names(options)
    guess = make_guess(program, options.get("warm_start"))
    methods = methods_for(options.get("method", "auto"), program, warm=guess is not None)
    smoothing = as_scalar("smoothing", options.get("smoothing", 0.0), may_be_zero=True)
    task = Task(program, make_stopping(program, options.get("tol"), options.get("max_iter")), guess)
    solution = solve_family(methods, lax.stop_gradient(task) if is_traced(task) else task)
    return as_result(program, differentiable(program, solution, smoothing) if is_traced(program) else solution)


def as_result(program: Program, solution: Solution) -> Result:
    fields = solution._asdict()
    del fields["z"], fields["unit"]
    return Result(**fields, **_split_duals(Layout.of(program, -1), solution.z))


_split_duals = jax.jit(Layout.split_duals, static_argnums=0)
