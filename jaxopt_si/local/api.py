"""`minimize_local`."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from jaxopt_si.core.calls import public_call
from jaxopt_si.core.functions import Function, Params, make_params, stage
from jaxopt_si.core.inputs import as_real, common_batch, make_program, to_working
from jaxopt_si.core.members import flatten, flatten_program
from jaxopt_si.core.types import ArrayLike, PyTree, UserFunction
from jaxopt_si.execution.pieces import at_hand
from jaxopt_si.local.driver import solve_family
from jaxopt_si.local.models import DenseModel
from jaxopt_si.local.results import LocalResult, by_function, common_fields, with_batch
from jaxopt_si.local.statement import batch_of_start, make_start, staged
from jaxopt_si.search.quadratic import Quadratic
from jaxopt_si.search.statement import by_name

_MOST_VARIABLES = 2000  # the Hessian is dense, and takes a sweep over the functions for each
_MOST_ROWS = 10_000


@public_call
def minimize_local(
    f: UserFunction | Quadratic,
    x0: ArrayLike,
    A_ub: ArrayLike | None = None,
    b_ub: ArrayLike | None = None,
    A_eq: ArrayLike | None = None,
    b_eq: ArrayLike | None = None,
    *,
    lower: ArrayLike | None = None,
    upper: ArrayLike | None = None,
    inequalities: Sequence[UserFunction | Quadratic] = (),
    equalities: Sequence[UserFunction | Quadratic] = (),
    params: PyTree = None,
    batched: bool = False,
    tol: ArrayLike | None = None,
    max_iter: ArrayLike | None = None,
    warm_start: LocalResult | None = None,
    progress: bool = False,
    verbose: bool = False,
) -> LocalResult:
    """A local minimum of a smooth JAX function under smooth constraints, by an interior-point method.

    Leading axes (...) are batch axes, and broadcast. It works under `jit`, `vmap`, `scan`, `grad` and `jvp`, with
    derivatives in `params`, in what the functions close over, and in every array but `x0`.

    Args:
        f: A JAX function from x of shape (n,) to a number, or a `Quadratic`. It needs two derivatives.
        x0: (..., n). The start, which need not be feasible. Batch axes are many starts.
        A_ub, b_ub: (..., m, n) and (..., m). The rows A_ub x <= b_ub; `inf` in b_ub switches one off.
        A_eq, b_eq: (..., e, n) and (..., e). The rows A_eq x == b_eq.
        lower, upper: (..., n), or one number for all. The functions are never called outside them.
        inequalities: Functions of x, each held to fn(x) <= 0 in every entry of its value.
        equalities: Functions of x, each held to fn(x) == 0.
        params: A pytree that every function then takes as its second argument.
        batched: Whether every leaf of `params` has a first axis of members.
        tol: The largest residual: 1e-8 by default, or 1e-4 in float32.
        max_iter: The most iterations; 500 by default.
        warm_start: An earlier result for a problem of these shapes. Its point replaces `x0`.
        progress: Whether a direct call shows a progress bar. After Ctrl-C, unfinished members are INTERRUPTED.
        verbose: Whether to print the sizes, the iterations and the statuses.

    Returns:
        A `LocalResult`. A member is LOCALLY_OPTIMAL; LOCALLY_INFEASIBLE at a point of least violation; INACCURATE,
        ITERATION_LIMIT or NUMERICAL_ERROR at its last point; or INVALID_INPUT if the start gives NaN or bounds cross.

    Example:
        >>> on_circle = [lambda x: x @ x - 2]
        >>> minimize_local(lambda x: x.sum(), [1, 0], equalities=on_circle).x.round(3).tolist()
        [-1.0, -1.0]
    """
    x0 = to_working(as_real("x0", x0))
    if x0.ndim == 0 or not 0 < x0.shape[-1] <= _MOST_VARIABLES:
        raise ValueError(
            f"x0 has shape {x0.shape}; expected (..., n), with n from 1 to the limit of {_MOST_VARIABLES:,}"
        )
    n = x0.shape[-1]
    sides = {"lower": -np.inf if lower is None else lower, "upper": np.inf if upper is None else upper}
    try:
        program = at_hand(make_program((), c=x0, A_ub=A_ub, b_ub=b_ub, A_eq=A_eq, b_eq=b_eq, **sides))
    except ValueError as error:  # the start has stood in for the costs
        raise ValueError(str(error).replace(" c has ", " x0 has ")) from None
    own = make_params(params, batched)
    below, equal = by_name("inequalities", inequalities), by_name("equalities", equalities)
    named = {"f": f} | below | equal
    parts = {name: _parts(fn, n) for name, fn in named.items() if isinstance(fn, Quadratic)}
    batches = {name: np.broadcast_shapes(P.shape[:-2], c.shape[:-1], k.shape) for name, (P, c, k) in parts.items()}
    starts = batch_of_start(warm_start, LocalResult)
    batch = common_batch({"the arrays": program.batch, "params": own.batch, "warm_start": starts} | batches)

    def function(name: str) -> Function:
        returns = () if name == "f" else None
        if name not in parts:
            return staged(name, named[name], ((n,),), own, batch, returns)
        leaves = [flatten(part, core, batch) for part, core in zip(parts[name], (2, 1, 0), strict=True)]
        as_params = Params(leaves, jax.tree.structure(parts[name]), ())
        return stage(name, lambda x, parts: Quadratic(*parts)(x), ((n,),), as_params)

    program = flatten_program(program, batch)
    groups = tuple(map(function, below)), tuple(map(function, equal))
    rows = program.A_ub, program.b_ub, groups[0], program.A_eq, program.b_eq, groups[1]
    assert program.lower is not None and program.upper is not None
    model = DenseModel(program.lower, program.upper, function("f"), *rows)
    if len(model.is_equality) > _MOST_ROWS:
        raise ValueError(f"there are {len(model.is_equality):,} rows; the limit of minimize_local is {_MOST_ROWS:,}")
    duals = (
        []
        if warm_start is None
        else [warm_start.dual_ub, *warm_start.dual_inequalities, warm_start.dual_eq, *warm_start.dual_equalities]
    )
    start = make_start(program.c, len(model.is_equality), warm_start, duals, batch)

    solution = solve_family(model, start, tol, max_iter, progress, verbose)
    y = solution.point.y
    dual_ub, y = y[:, : program.b_ub.shape[-1]], y[:, program.b_ub.shape[-1] :]
    dual_inequalities, y = by_function(y, model.inequalities)
    dual_eq, y = y[:, : program.b_eq.shape[-1]], y[:, program.b_eq.shape[-1] :]
    result = LocalResult(
        **common_fields(solution),
        dual_ub=dual_ub,
        dual_eq=dual_eq,
        dual_inequalities=dual_inequalities,
        dual_equalities=by_function(y, model.equalities)[0],
    )
    return with_batch(result, batch)


def _parts(given: Quadratic, n: int) -> tuple[Any, ...]:
    c = np.zeros(n, np.int32) if given.c is None else given.c
    P, c, constant = (at_hand(to_working(as_real("a Quadratic", part))) for part in (given.P, c, given.constant))
    if P.shape[-2:] != (n, n) or c.shape[-1:] != (n,):
        raise ValueError(f"a Quadratic has P and c of shapes {P.shape} and {c.shape}; expected {n} variables, as in x0")
    return P, c, constant
