"""`solve_lsip` and `solve_sip`."""

from __future__ import annotations

from collections.abc import Callable, Sequence

from jaxopt_si.convex.analysis.sides import in_own_rows, with_plain_rows
from jaxopt_si.core.calls import public_call
from jaxopt_si.core.functions import make_params
from jaxopt_si.core.inputs import make_program
from jaxopt_si.core.precision import in_float64
from jaxopt_si.core.types import ArrayLike, CuttingMethod, InnerMethod, PyTree, UserFunction
from jaxopt_si.search.quadratic import Quadratic
from jaxopt_si.semi_infinite.constraints import ForAll, make_constraints, of_first_variables
from jaxopt_si.semi_infinite.cutting.rounds import RoundProgress
from jaxopt_si.semi_infinite.epigraph import solve_curved
from jaxopt_si.semi_infinite.options import CuttingOptions
from jaxopt_si.semi_infinite.pipeline import solve_by_cuts
from jaxopt_si.semi_infinite.result import SemiInfiniteResult


@public_call
def solve_lsip(
    c: ArrayLike,
    constraints: ForAll | Sequence[ForAll],
    A_ub: ArrayLike | None = None,
    b_ub: ArrayLike | None = None,
    A_eq: ArrayLike | None = None,
    b_eq: ArrayLike | None = None,
    *,
    lower: ArrayLike | None = None,
    upper: ArrayLike | None = None,
    b_lb: ArrayLike | None = None,
    soft: ArrayLike | None = None,
    P: ArrayLike | None = None,
    params: PyTree = None,
    batched: bool = False,
    method: CuttingMethod = "auto",
    tol: ArrayLike = 1e-8,
    max_iter: int | None = None,
    resolution: int | None = None,
    prove: bool | int = True,
    rho: float = 1.0,
    beta: float = 1e-3,
    beta_decay: float = 0.5**0.5,
    inner_method: InnerMethod = "interior_point",
    time_limit: float | None = None,
    progress: bool = False,
    callback: Callable[[RoundProgress], object] | None = None,
) -> SemiInfiniteResult:
    """Minimises x'Px/2 + c'x under constraints that hold for every t in a box, by cutting planes.

    Leading axes (...) are batch axes, and broadcast. It works under `jit`, `vmap` and `grad`.

    Args:
        c: (..., n). The linear costs.
        constraints: One `ForAll`, or several.
        A_ub, b_ub: (..., m, n) and (..., m). The rows A_ub x <= b_ub; `inf` in b_ub switches one off.
        A_eq, b_eq: (..., e, n) and (..., e). The rows A_eq x == b_eq.
        lower, upper: (..., n), or one number for all. Variables are free by default.
        b_lb, soft: As in `solve_lp`: the rows' other sides, and the prices at which they may be broken.
        P: (..., n, n), positive semidefinite.
        params: A pytree that the constraints' functions then take as their last argument.
        batched: Whether every leaf of `params` has a first axis of members.
        method: "relaxed" and "inexact" are the methods of Hikima and Hayashi's paper, with one cut a round.
        tol: The violation that passes; the paper's delta and gamma.
        max_iter: The most rounds.
        resolution: The points on each axis of a box, in the last check.
        prove: Whether a direct call tries to prove that no t is violated; or the most boxes to try, for each member.
        rho, beta, beta_decay: For "inexact", whose round k solves its LP to the accuracy beta * beta_decay**k.
        inner_method: The solver of the paper's LPs.
        time_limit: Seconds for the whole call. Like the next two, it is idle under `jit`.
        progress: Whether to show a progress bar.
        callback: Gets a `RoundProgress` after each round, and stops the solve by returning True.

    Returns:
        A `SemiInfiniteResult`, with the statuses of `solve_lp`. Where `proved` is false, feasibility rests on a
        search: neither a fine grid nor a local search from its dips found a violation. At a limit, x is the least
        violated point so far.

    Example:
        >>> above_root = ForAll(lambda x, t: x[0] + x[1] * t - t**0.5, 0, 1)
        >>> solve_lsip([1, 0.25], above_root).x.round(6).tolist()
        [0.25, 1.0]
    """
    options = CuttingOptions(
        tol, max_iter, resolution, prove, time_limit, progress, callback, method, rho, beta, beta_decay, inner_method
    )
    with in_float64():
        program = make_program(
            P=P, c=c, A_ub=A_ub, b_ub=b_ub, A_eq=A_eq, b_eq=b_eq, lower=lower, upper=upper, b_lb=b_lb, soft=soft
        )
        own = make_params(params, batched)
        plain = with_plain_rows(program)
        if plain.variables > program.variables:
            constraints = of_first_variables(constraints, program.variables)
        staged = make_constraints(constraints, plain.variables, own)
        return in_own_rows(program, solve_by_cuts(plain, staged, own.batch, options))


@public_call
def solve_sip(
    f: UserFunction | Quadratic,
    constraints: ForAll | Sequence[ForAll],
    A_ub: ArrayLike | None = None,
    b_ub: ArrayLike | None = None,
    A_eq: ArrayLike | None = None,
    b_eq: ArrayLike | None = None,
    *,
    lower: ArrayLike | None = None,
    upper: ArrayLike | None = None,
    b_lb: ArrayLike | None = None,
    soft: ArrayLike | None = None,
    x0: ArrayLike | None = None,
    n: int | None = None,
    params: PyTree = None,
    batched: bool = False,
    tol: ArrayLike = 1e-8,
    max_iter: int | None = None,
    resolution: int | None = None,
    prove: bool | int = True,
    time_limit: float | None = None,
    progress: bool = False,
    callback: Callable[[RoundProgress], object] | None = None,
) -> SemiInfiniteResult:
    """Minimises a convex f(x) under constraints that are concave in x and hold for every t in a box.

    Leading axes (...) are batch axes, and broadcast. It works under `jit`, `vmap` and `grad`.

    Args:
        f: A JAX function from x of shape (n,) to a number, convex between the bounds; or a `Quadratic`.
        constraints: One `ForAll`, or several, whose functions are concave in x between the bounds.
        A_ub, b_ub: (..., m, n) and (..., m). The rows A_ub x <= b_ub; `inf` in b_ub switches one off.
        A_eq, b_eq: (..., e, n) and (..., e). The rows A_eq x == b_eq.
        lower, upper: (..., n), or one number for all. Variables are free by default.
        b_lb, soft: As in `solve_lp`: the rows' other sides, and the prices at which they may be broken.
        x0: (..., n). A start, at which the functions have values. It need not be feasible.
        n: The number of variables, if no array shows it.
        params: A pytree that f and the constraints' functions then take as their last argument.
        batched: Whether every leaf of `params` has a first axis of members.
        tol, max_iter, resolution, prove, time_limit, progress, callback: As in `solve_lsip`.

    Returns:
        A `SemiInfiniteResult`, as from `solve_lsip`. An objective that falls without end gives ITERATION_LIMIT, as
        tangents cannot prove that. If a function has a kink in x at the solution, the derivatives are NaN.

    Raises:
        ValueError: If a function is seen to curve the wrong way. In a family or under `jit`, that is INVALID_INPUT.

    Example:
        >>> import jax.numpy as jnp
        >>> covers = ForAll(lambda x, t: x[2] - jnp.hypot(x[0] - t, x[1] - t**2), -1, 1)
        >>> round(float(solve_sip(lambda x: x[2], covers, n=3).objective), 6)  # the least disc around a parabola
        1.0
    """
    options = CuttingOptions(tol, max_iter, resolution, prove, time_limit, progress, callback)
    arrays = {"A_ub": A_ub, "b_ub": b_ub, "A_eq": A_eq, "b_eq": b_eq, "lower": lower, "upper": upper}
    arrays |= {"b_lb": b_lb, "soft": soft}
    with in_float64():
        return solve_curved(f, constraints, arrays, x0, n, make_params(params, batched), options)
