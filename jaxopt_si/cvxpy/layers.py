"""`layer`: a parametrised CVXPY problem as a pure JAX function."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, get_args

import cvxpy as cp

from jaxopt_si.convex.options import ConvexOptions
from jaxopt_si.core.calls import public_call
from jaxopt_si.core.inputs import check_choice
from jaxopt_si.core.result import Result
from jaxopt_si.core.types import ArrayLike, ConvexMethod, IfInfeasible
from jaxopt_si.cvxpy.model import make_model


def layer(
    problem: cp.Problem,
    parameters: Sequence[cp.Parameter],
    variables: Sequence[cp.Variable],
    *,
    constraints: Sequence[cp.Constraint] = (),
    gp: bool = False,
    method: ConvexMethod = "auto",
    tol: ArrayLike | None = None,
    max_iter: ArrayLike | None = None,
    warm_start: Result | None = None,
    smoothing: ArrayLike = 0.0,
    rescue: bool = True,
    if_infeasible: IfInfeasible = "certify",
) -> Callable[..., Any]:
    """Turns a parametrised CVXPY problem into a JAX function, which works under `jit`, `vmap` and `grad`.

    Args:
        problem: It must follow CVXPY's DPP rules. With integers it goes to `solve_mip`, and so not under `jit`.
        parameters: Each of its parameters, in the order in which the function is to take their values.
        variables: Those whose values the function is to return. A constraint's `dual_variables` may be among them.
        constraints: Those whose dual values it is to return after them: a pair for a `cp.SOC`, and else one array.
        gp: Whether the problem is a geometric program. Its duals are those of the problem in logarithms.
        method, tol, max_iter, warm_start, smoothing, rescue: As in `solve_qp`. A problem with integers ignores them.
        if_infeasible: Likewise. What may move are the linear rows into which CVXPY rewrites the problem.

    Returns:
        A function from the parameters' values, which may have leading batch axes, to a tuple of the variables' values.
        Called with `return_status=True`, it returns that tuple and the statuses, which are those of `solve_qp`.
        A member whose values break a parameter's attributes is INVALID_INPUT.

    Example:
        >>> x, target = cp.Variable(2, nonneg=True), cp.Parameter(2)
        >>> nearest = layer(cp.Problem(cp.Minimize(cp.sum_squares(x) / 2 - target @ x)), [target], [x])
        >>> nearest([1, -2])[0].tolist()
        [1.0, 0.0]
    """
    options = ConvexOptions(
        method, tol, max_iter, warm_start, smoothing, rescue=rescue, if_infeasible=if_infeasible, rows_may_grow=False
    )
    check_choice("if_infeasible", if_infeasible, get_args(IfInfeasible))
    model = make_model(problem, parameters, variables, constraints, gp)

    @public_call
    def solve(*values: ArrayLike, return_status: bool = False) -> Any:
        outputs, status = model.solve(values, options)
        return (outputs, status) if return_status else outputs

    return solve
