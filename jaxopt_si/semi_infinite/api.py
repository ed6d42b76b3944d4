"""`solve_lsip`."""

from __future__ import annotations

from collections.abc import Callable, Sequence

from jaxopt_si.core.functions import make_params
from jaxopt_si.core.inputs import make_program
from jaxopt_si.core.precision import in_float64
from jaxopt_si.core.settings import standard_settings
from jaxopt_si.core.types import ArrayLike, CuttingMethod, InnerMethod, PyTree
from jaxopt_si.semi_infinite.constraints import ForAll
from jaxopt_si.semi_infinite.pipeline import CuttingOptions, solve_by_cuts
from jaxopt_si.semi_infinite.result import SemiInfiniteResult
from jaxopt_si.semi_infinite.rounds import RoundProgress


@standard_settings()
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
    P: ArrayLike | None = None,
    params: PyTree = None,
    batched: bool = False,
    method: CuttingMethod = "auto",
    tol: ArrayLike = 1e-8,
    max_iter: int | None = None,
    resolution: int | None = None,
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
        P: (..., n, n), positive semidefinite.
        params: A pytree that the constraints' functions then take as their last argument.
        batched: Whether every leaf of `params` has a first axis of members.
        method: "relaxed" and "inexact" are the methods of Hikima and Hayashi's paper, with one cut a round.
        tol: The violation that passes; the paper's delta and gamma.
        max_iter: The most rounds.
        resolution: The points on each axis of a box, in the last check.
        rho, beta, beta_decay: For "inexact", whose round k solves its LP to the accuracy beta * beta_decay**k.
        inner_method: The solver of the paper's LPs.
        time_limit: Seconds for the whole call. Like the next two, it is idle under `jit`.
        progress: Whether to show a progress bar.
        callback: Gets a `RoundProgress` after each round, and stops the solve by returning True.

    Returns:
        A `SemiInfiniteResult`, with the statuses of `solve_lp`. Feasibility rests on a search: OPTIMAL means that
        neither a fine grid nor a local search from its dips found a violation. At a limit, x is the least violated
        point so far.

    Example:
        >>> above_root = ForAll(lambda x, t: x[0] + x[1] * t - t**0.5, 0, 1)
        >>> solve_lsip([1, 0.25], above_root).x.round(6).tolist()
        [0.25, 1.0]
    """
    options = CuttingOptions(
        method, tol, max_iter, resolution, rho, beta, beta_decay, inner_method, time_limit, progress, callback
    )
    with in_float64():
        program = make_program(P=P, c=c, A_ub=A_ub, b_ub=b_ub, A_eq=A_eq, b_eq=b_eq, lower=lower, upper=upper)
        return solve_by_cuts(program, constraints, make_params(params, batched), options)
