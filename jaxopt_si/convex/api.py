"""`solve_lp`, `solve_qp`, `solve_socp` and `solve_conic`."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from typing import get_args

from jaxopt_si.convex.analysis.triangles import check_both_triangles
from jaxopt_si.convex.closest import as_asked
from jaxopt_si.convex.degenerate.lift import solve_lifted
from jaxopt_si.convex.degenerate.penalty import solve_penalised
from jaxopt_si.convex.degenerate.reduction import solve_reduced, solve_with_faces_in_reserve
from jaxopt_si.convex.driver import solve_program
from jaxopt_si.convex.options import ConvexOptions
from jaxopt_si.convex.reporting import print_sizes
from jaxopt_si.core.calls import public_call
from jaxopt_si.core.cone_types import ConeLike, SecondOrder, are_second_order
from jaxopt_si.core.inputs import as_scalar, check_choice, is_rounded, make_program_keeping_sparsity
from jaxopt_si.core.program import Program
from jaxopt_si.core.result import Result
from jaxopt_si.core.types import ArrayLike, ConvexMethod, Degeneracy, IfInfeasible
from jaxopt_si.kkt.storage import as_dense


@public_call
def solve_lp(
    c: ArrayLike,
    A_ub: ArrayLike | None = None,
    b_ub: ArrayLike | None = None,
    A_eq: ArrayLike | None = None,
    b_eq: ArrayLike | None = None,
    *,
    lower: ArrayLike | None = None,
    upper: ArrayLike | None = None,
    b_lb: ArrayLike | None = None,
    soft: ArrayLike | None = None,
    method: ConvexMethod = "auto",
    tol: ArrayLike | None = None,
    max_iter: ArrayLike | None = None,
    warm_start: Result | None = None,
    smoothing: ArrayLike = 0.0,
    progress: bool = False,
    verbose: bool = False,
    rescue: bool = True,
    if_infeasible: IfInfeasible = "certify",
) -> Result:
    """Minimises c'x subject to A_ub x <= b_ub, A_eq x == b_eq and lower <= x <= upper.

    Leading axes (...) are batch axes, and broadcast. Matrices may be sparse. It works under `jit`, `vmap`, `grad`,
    `jvp` and `scan`.

    Args:
        c: (..., n). The costs.
        A_ub, b_ub: (..., m, n) and (..., m). The rows A_ub x <= b_ub; `inf` in b_ub switches one off.
        A_eq, b_eq: (..., e, n) and (..., e). The rows A_eq x == b_eq.
        lower, upper: (..., n), or one number for all. Variables are free by default.
        b_lb: (..., m). The other side of the same rows, b_lb <= A_ub x. With it, b_ub may be left out.
        soft: (..., m), or one number for all. The price, for each unit, at which a row of A_ub may be broken. The
            objective includes what is paid, and `inf` keeps a row hard.
        method: "auto" picks by the problem's shape, and falls back on the interior-point method.
        tol: The largest relative residual and gap: 1e-8 by default, or 1e-4 for float32 data. It may be traced.
        max_iter: The most steps or pivots. By default each method has its own.
        warm_start: An earlier result. Its problem may have had other data, and fewer rows.
        smoothing: 0 for exact derivatives; above 0, those of the central-path point with that barrier weight.
        progress: Whether a direct call shows a progress bar. After Ctrl-C, unfinished members are INTERRUPTED.
        verbose: Whether to print each step of one problem; or a family's structure, method and rescues.
        rescue: With False, only the fast method and the check are compiled. A member that does not pass is then
            INACCURATE or NUMERICAL_ERROR, even if it has no optimum.
        if_infeasible: With "closest", an INFEASIBLE member's x and objective are those for the nearest right sides that
            are feasible. The result is then a `ClosestResult`, which tells how far they moved.

    Returns:
        A `Result` with the family's batch axes in front. Trouble in a member's values never raises, but is its status:
        OPTIMAL if the residuals meet `tol`; INFEASIBLE with a certificate in the duals; UNBOUNDED with a feasible x
        and a `ray`; INACCURATE, ITERATION_LIMIT or NUMERICAL_ERROR with the best point so far; or INVALID_INPUT.

    Example:
        >>> solve_lp([-1, -2], [[1, 1]], [4], lower=0, upper=3).x.tolist()
        [1.0, 3.0]
    """
    program = make_program_keeping_sparsity(
        c=c,
        A_ub=A_ub,
        b_ub=b_ub,
        b_lb=b_lb,
        soft=soft,
        A_eq=A_eq,
        b_eq=b_eq,
        lower=lower,
        upper=upper,
    )
    rounded = is_rounded(A_ub, b_ub, b_lb, A_eq, b_eq, lower, upper)
    options = ConvexOptions(
        method, tol, max_iter, warm_start, smoothing, progress, verbose, rescue, rounded, if_infeasible
    )
    return _solve(solve_program, program, options)


@public_call
def solve_qp(
    P: ArrayLike,
    c: ArrayLike,
    A_ub: ArrayLike | None = None,
    b_ub: ArrayLike | None = None,
    A_eq: ArrayLike | None = None,
    b_eq: ArrayLike | None = None,
    *,
    lower: ArrayLike | None = None,
    upper: ArrayLike | None = None,
    b_lb: ArrayLike | None = None,
    soft: ArrayLike | None = None,
    method: ConvexMethod = "auto",
    tol: ArrayLike | None = None,
    max_iter: ArrayLike | None = None,
    warm_start: Result | None = None,
    smoothing: ArrayLike = 0.0,
    progress: bool = False,
    verbose: bool = False,
    rescue: bool = True,
    if_infeasible: IfInfeasible = "certify",
) -> Result:
    """Minimises x'Px/2 + c'x subject to A_ub x <= b_ub, A_eq x == b_eq and lower <= x <= upper.

    Leading axes (...) are batch axes, and broadcast. Matrices may be sparse. It works under `jit`, `vmap`, `grad`,
    `jvp` and `scan`.

    Args:
        P: (..., n, n), with both triangles. Its symmetric part is used, and must be positive semidefinite.
        c: (..., n). The linear costs.
        A_ub, b_ub: (..., m, n) and (..., m). The rows A_ub x <= b_ub; `inf` in b_ub switches one off.
        A_eq, b_eq: (..., e, n) and (..., e). The rows A_eq x == b_eq.
        lower, upper: (..., n), or one number for all. Variables are free by default.
        b_lb: (..., m). The other side of the same rows, b_lb <= A_ub x. With it, b_ub may be left out.
        soft: (..., m), or one number for all. The price, for each unit, at which a row of A_ub may be broken. The
            objective includes what is paid, and `inf` keeps a row hard.
        method: "auto", "interior_point", or "active_set", which needs a definite P.
        tol: The largest relative residual and gap: 1e-8 by default, or 1e-4 for float32 data. It may be traced.
        max_iter: The most steps or pivots. By default each method has its own.
        warm_start: An earlier result. Its problem may have had other data, and fewer rows.
        smoothing: 0 for exact derivatives; above 0, those of the central-path point with that barrier weight.
        progress: Whether a direct call shows a progress bar. After Ctrl-C, unfinished members are INTERRUPTED.
        verbose: Whether to print each step of one problem; or a family's structure, method and rescues.
        rescue: With False, only the fast method and the check are compiled. A member that does not pass is then
            INACCURATE or NUMERICAL_ERROR, even if it has no optimum.
        if_infeasible: With "closest", an INFEASIBLE member's x and objective are those for the nearest right sides that
            are feasible. The result is then a `ClosestResult`, which tells how far they moved.

    Returns:
        A `Result` with the family's batch axes in front. Trouble in a member's values never raises, but is its status:
        OPTIMAL if the residuals meet `tol`; INFEASIBLE with a certificate in the duals; UNBOUNDED with a feasible x
        and a `ray`; INACCURATE, ITERATION_LIMIT or NUMERICAL_ERROR with the best point so far; or INVALID_INPUT.

    Example:
        >>> solve_qp([[1, 0], [0, 1]], [-1, 2], lower=0).x.tolist()
        [1.0, 0.0]
    """
    program = make_program_keeping_sparsity(
        P=P,
        c=c,
        A_ub=A_ub,
        b_ub=b_ub,
        b_lb=b_lb,
        soft=soft,
        A_eq=A_eq,
        b_eq=b_eq,
        lower=lower,
        upper=upper,
    )
    rounded = is_rounded(A_ub, b_ub, b_lb, A_eq, b_eq, lower, upper)
    options = ConvexOptions(
        method, tol, max_iter, warm_start, smoothing, progress, verbose, rescue, rounded, if_infeasible
    )
    return _solve(solve_program, program, options)


@public_call
def solve_socp(
    c: ArrayLike,
    G: ArrayLike,
    h: ArrayLike,
    cones: Iterable[int | SecondOrder],
    A_ub: ArrayLike | None = None,
    b_ub: ArrayLike | None = None,
    A_eq: ArrayLike | None = None,
    b_eq: ArrayLike | None = None,
    *,
    P: ArrayLike | None = None,
    lower: ArrayLike | None = None,
    upper: ArrayLike | None = None,
    b_lb: ArrayLike | None = None,
    soft: ArrayLike | None = None,
    degeneracy: Degeneracy = "none",
    penalty: ArrayLike = 100.0,
    method: ConvexMethod = "auto",
    tol: ArrayLike | None = None,
    max_iter: ArrayLike | None = None,
    warm_start: Result | None = None,
    smoothing: ArrayLike = 0.0,
    progress: bool = False,
    verbose: bool = False,
    rescue: bool = True,
    if_infeasible: IfInfeasible = "certify",
) -> Result:
    """Minimises x'Px/2 + c'x with h - Gx in second-order cones, beside the constraints of `solve_lp`.

    Leading axes (...) are batch axes, and broadcast. Matrices may be sparse. It works under `jit`, `vmap`, `grad`,
    `jvp` and `scan`.

    Args:
        c: (..., n). The linear costs.
        G, h: (..., k, n) and (..., k).
        cones: The cones' sizes, which add up to k. A cone is |s[1:]| <= s[0].
        A_ub, b_ub: (..., m, n) and (..., m). The rows A_ub x <= b_ub; `inf` in b_ub switches one off.
        A_eq, b_eq: (..., e, n) and (..., e). The rows A_eq x == b_eq.
        lower, upper: (..., n), or one number for all. Variables are free by default.
        b_lb: (..., m). The other side of the same rows, b_lb <= A_ub x. With it, b_ub may be left out.
        soft: (..., m), or one number for all. The price, for each unit, at which a row of A_ub may be broken. The
            objective includes what is paid, and `inf` keeps a row hard.
        P: (..., n, n), positive semidefinite.
        degeneracy: For problems without a strictly feasible point. "reduce" replaces the cones that the equalities
            confine to a ray or their tip, outside `jit` only, as a direct call does anyway for members that stall;
            "penalty" lets each cone give way; "lift" gives h - Gx variables of its own.
        penalty: The price at which a cone gives way.
        method: "auto" or "interior_point", which are the same here.
        tol: The largest relative residual and gap: 1e-8 by default, or 1e-4 for float32 data. It may be traced.
        max_iter: The most steps or pivots. By default each method has its own.
        warm_start: An earlier result. Its problem may have had other data, and fewer rows.
        smoothing: 0 for exact derivatives; above 0, those of the central-path point with that barrier weight.
        progress: Whether a direct call shows a progress bar. After Ctrl-C, unfinished members are INTERRUPTED.
        verbose: Whether to print each step of one problem; or a family's structure, method and rescues.
        rescue: With False, only the fast method and the check are compiled. A member that does not pass is then
            INACCURATE or NUMERICAL_ERROR, even if it has no optimum.
        if_infeasible: With "closest", an INFEASIBLE member's x and objective are those for the nearest right sides that
            are feasible. The result is then a `ClosestResult`, which tells how far they moved.

    Returns:
        A `Result` with the family's batch axes in front. Trouble in a member's values never raises, but is its status:
        OPTIMAL if the residuals meet `tol`; INFEASIBLE with a certificate in the duals; UNBOUNDED with a feasible x
        and a `ray`; INACCURATE, ITERATION_LIMIT or NUMERICAL_ERROR with the best point so far; or INVALID_INPUT.

    Example:
        >>> disc = {"G": [[0, 0], [1, 0], [0, 1]], "h": [1, 0, 0], "cones": (3,)}
        >>> round(float(solve_socp([3, 4], **disc).objective), 3)
        -5.0
    """
    check_choice("degeneracy", degeneracy, get_args(Degeneracy))
    program = make_program_keeping_sparsity(
        cones,
        P=P,
        c=c,
        G=G,
        h=h,
        A_ub=A_ub,
        b_ub=b_ub,
        b_lb=b_lb,
        soft=soft,
        A_eq=A_eq,
        b_eq=b_eq,
        lower=lower,
        upper=upper,
    )
    if not are_second_order(program.cones):
        raise TypeError("solve_socp takes second-order cones only; use solve_conic for the others")
    if if_infeasible == "closest" and degeneracy != "none":
        raise ValueError(f"degeneracy is {degeneracy!r} beside if_infeasible='closest'; expected 'none'")
    solve = _remedy(degeneracy, penalty, program)
    rounded = is_rounded(A_ub, b_ub, b_lb, A_eq, b_eq, lower, upper, G, h)
    options = ConvexOptions(
        method, tol, max_iter, warm_start, smoothing, progress, verbose, rescue, rounded, if_infeasible
    )
    return _solve(solve, program, options)


@public_call
def solve_conic(
    c: ArrayLike,
    G: ArrayLike,
    h: ArrayLike,
    cones: Iterable[ConeLike],
    A_ub: ArrayLike | None = None,
    b_ub: ArrayLike | None = None,
    A_eq: ArrayLike | None = None,
    b_eq: ArrayLike | None = None,
    *,
    P: ArrayLike | None = None,
    lower: ArrayLike | None = None,
    upper: ArrayLike | None = None,
    b_lb: ArrayLike | None = None,
    soft: ArrayLike | None = None,
    method: ConvexMethod = "auto",
    tol: ArrayLike | None = None,
    max_iter: ArrayLike | None = None,
    warm_start: Result | None = None,
    smoothing: ArrayLike = 0.0,
    progress: bool = False,
    verbose: bool = False,
    rescue: bool = True,
    if_infeasible: IfInfeasible = "certify",
) -> Result:
    """Minimises x'Px/2 + c'x with h - Gx in a product of cones, beside the constraints of `solve_lp`.

    Leading axes (...) are batch axes, and broadcast. Matrices may be sparse. It works under `jit`, `vmap`, `grad`,
    `jvp` and `scan`.

    Args:
        c: (..., n). The linear costs.
        G, h: (..., k, n) and (..., k).
        cones: `SecondOrder`, `Exponential`, `Power` and `Semidefinite` cones, in the order of their rows, which add
            up to k. A whole number is a second-order cone of that size.
        A_ub, b_ub: (..., m, n) and (..., m). The rows A_ub x <= b_ub; `inf` in b_ub switches one off.
        A_eq, b_eq: (..., e, n) and (..., e). The rows A_eq x == b_eq.
        lower, upper: (..., n), or one number for all. Variables are free by default.
        b_lb: (..., m). The other side of the same rows, b_lb <= A_ub x. With it, b_ub may be left out.
        soft: (..., m), or one number for all. The price, for each unit, at which a row of A_ub may be broken. The
            objective includes what is paid, and `inf` keeps a row hard.
        P: (..., n, n), positive semidefinite.
        method: "auto" or "interior_point", which are the same here.
        tol: The largest relative residual and gap: 1e-8 by default, or 1e-4 for float32 data. It may be traced.
        max_iter: The most steps or pivots. By default each method has its own.
        warm_start: An earlier result. Its problem may have had other data, and fewer rows.
        smoothing: 0 for exact derivatives; above 0, those of the central-path point with that barrier weight.
        progress: Whether a direct call shows a progress bar. After Ctrl-C, unfinished members are INTERRUPTED.
        verbose: Whether to print each step of one problem; or a family's structure, method and rescues.
        rescue: With False, only the fast method and the check are compiled. A member that does not pass is then
            INACCURATE or NUMERICAL_ERROR, even if it has no optimum.
        if_infeasible: With "closest", an INFEASIBLE member's x and objective are those for the nearest right sides that
            are feasible. The result is then a `ClosestResult`, which tells how far they moved.

    Returns:
        A `Result` with the family's batch axes in front. Trouble in a member's values never raises, but is its status:
        OPTIMAL if the residuals meet `tol`; INFEASIBLE with a certificate in the duals; UNBOUNDED with a feasible x
        and a `ray`; INACCURATE, ITERATION_LIMIT or NUMERICAL_ERROR with the best point so far; or INVALID_INPUT.

    Example:
        >>> from jaxopt_si import Exponential
        >>> exp_x_below_t = {"G": [[-1, 0], [0, 0], [0, -1]], "h": [0, 1, 0], "cones": [Exponential()]}
        >>> round(float(solve_conic([-2, 1], **exp_x_below_t).x[0]), 3)  # the least exp(x) - 2x is at log 2
        0.693
    """
    program = make_program_keeping_sparsity(
        cones,
        P=P,
        c=c,
        G=G,
        h=h,
        A_ub=A_ub,
        b_ub=b_ub,
        b_lb=b_lb,
        soft=soft,
        A_eq=A_eq,
        b_eq=b_eq,
        lower=lower,
        upper=upper,
    )
    rounded = is_rounded(A_ub, b_ub, b_lb, A_eq, b_eq, lower, upper, G, h)
    options = ConvexOptions(
        method, tol, max_iter, warm_start, smoothing, progress, verbose, rescue, rounded, if_infeasible
    )
    return _solve(solve_with_faces_in_reserve, program, options)


def _solve(solve: Callable[[Program, ConvexOptions], Result], program: Program, options: ConvexOptions) -> Result:
    check_both_triangles(program.P)
    if options.verbose:
        print_sizes(program)
    return as_asked(solve, program, options)


def _remedy(degeneracy: Degeneracy, penalty: ArrayLike, program: Program) -> Callable[[Program, ConvexOptions], Result]:
    if degeneracy == "penalty":
        price = as_scalar("penalty", penalty)
        return lambda program, options: solve_penalised(as_dense(program), price, options._replace(stays_dense=True))
    if degeneracy == "none" or not program.cones:
        return solve_with_faces_in_reserve
    solve = solve_reduced if degeneracy == "reduce" else solve_lifted
    return lambda program, options: solve(as_dense(program), options._replace(stays_dense=True))
