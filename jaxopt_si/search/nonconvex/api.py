"""`minimize_concave`, `solve_reverse_convex` and `minimize_dc`."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import get_args

from jaxopt_si.core.calls import public_call
from jaxopt_si.core.inputs import check_choice
from jaxopt_si.core.precision import in_float64
from jaxopt_si.core.types import ArrayLike, GlobalMethod, PyTree, ReverseMethod, SplittingRule, UserFunction
from jaxopt_si.search.driver import Progress, SearchResult
from jaxopt_si.search.nonconvex.pipeline import solve_nonconvex
from jaxopt_si.search.options import make_settings
from jaxopt_si.search.quadratic import Quadratic
from jaxopt_si.search.statement import UserProblem, by_name, make_family


@public_call
def minimize_concave(
    f: UserFunction | Quadratic,
    A_ub: ArrayLike | None = None,
    b_ub: ArrayLike | None = None,
    A_eq: ArrayLike | None = None,
    b_eq: ArrayLike | None = None,
    *,
    lower: ArrayLike | None = None,
    upper: ArrayLike | None = None,
    b_lb: ArrayLike | None = None,
    soft: ArrayLike | None = None,
    method: GlobalMethod = "auto",
    rule: SplittingRule = "omega",
    x0: ArrayLike | None = None,
    gap: float = 1e-6,
    time_limit: float | None = None,
    max_nodes: int | None = None,
    progress: bool = False,
    callback: Callable[[Progress], object] | None = None,
    params: PyTree = None,
    batched: bool = False,
    n: int | None = None,
) -> SearchResult:
    """The global minimum of a concave function over a polytope, which must bound the variables it is curved in.

    Leading axes (...) are batch axes, and broadcast. It cannot run under `jit`, but `jax.grad` works.

    Args:
        f: A concave JAX function from x of shape (n,) to a number, or any `Quadratic`, even an indefinite one.
        A_ub, b_ub: (..., m, n) and (..., m). The rows A_ub x <= b_ub; `inf` in b_ub switches one off.
        A_eq, b_eq: (..., e, n) and (..., e). The rows A_eq x == b_eq.
        lower, upper: (..., n), or one number for all. Variables are free by default.
        b_lb, soft: As in `solve_lp`: the rows' other sides, and the prices at which they may be broken.
        method: Boxes ("rectangular") need a quadratic or separable function, and are taken wherever they can be.
        rule: Where a node is split: at the relaxation's point, on an edge near it, or halfway along the longest.
        x0: (..., n). A point to try as the first incumbent. If it is not feasible, a search starts from it.
        gap: The search ends when objective - bound <= gap * max(1, |objective|).
        time_limit: Seconds for the whole call, compilation included.
        max_nodes: The most nodes for each member.
        progress: Whether to show a progress bar.
        callback: Gets a `Progress` after each wave of nodes, and stops the search by returning True.
        params: A pytree that every function then takes as its second argument.
        batched: Whether every leaf of `params` has a first axis of members.
        n: The number of variables, if no array shows it.

    Returns:
        A `SearchResult`, with the optimum between its `bound` and its `objective`. The status is OPTIMAL once the gap
        is closed, or INFEASIBLE or UNBOUNDED. At a limit or Ctrl-C it says which, and x is the best point so far.
        INACCURATE and NUMERICAL_ERROR mean that round-off kept the gap open, and INVALID_INPUT marks bad values.

    Raises:
        ValueError: If f is seen not to be concave, or the region is unbounded. In a family, only that member fails.

    Example:
        >>> minimize_concave(lambda x: -x @ x, [[1, 1]], [4], lower=0, upper=[3, 2]).x.tolist()
        [3.0, 1.0]
    """
    check_choice("method", method, get_args(GlobalMethod))
    arrays = {"A_ub": A_ub, "b_ub": b_ub, "A_eq": A_eq, "b_eq": b_eq, "lower": lower, "upper": upper}
    arrays |= {"b_lb": b_lb, "soft": soft}
    with in_float64():
        settings = make_settings(gap, time_limit, max_nodes, progress, callback, params, batched, n, x0)
        batch, program, functions = make_family(settings, arrays, {"f": f})
        return solve_nonconvex(UserProblem(program, plus=tuple(functions)), batch, settings, method, rule)


@public_call
def solve_reverse_convex(
    c: ArrayLike,
    g: UserFunction | Quadratic,
    A_ub: ArrayLike | None = None,
    b_ub: ArrayLike | None = None,
    A_eq: ArrayLike | None = None,
    b_eq: ArrayLike | None = None,
    *,
    lower: ArrayLike | None = None,
    upper: ArrayLike | None = None,
    b_lb: ArrayLike | None = None,
    soft: ArrayLike | None = None,
    method: ReverseMethod = "auto",
    rule: SplittingRule = "omega",
    lagrangian_bound: bool = True,
    x0: ArrayLike | None = None,
    gap: float = 1e-6,
    time_limit: float | None = None,
    max_nodes: int | None = None,
    progress: bool = False,
    callback: Callable[[Progress], object] | None = None,
    params: PyTree = None,
    batched: bool = False,
    n: int | None = None,
) -> SearchResult:
    """The global minimum of c'x over the part of a polytope where g(x) >= 0, for a convex g.

    Leading axes (...) are batch axes, and broadcast. It cannot run under `jit`, but `jax.grad` works.

    Args:
        c: (..., n). The costs.
        g: A convex JAX function from x of shape (n,) to a number, or a `Quadratic`.
        A_ub, b_ub: (..., m, n) and (..., m). The rows A_ub x <= b_ub; `inf` in b_ub switches one off.
        A_eq, b_eq: (..., e, n) and (..., e). The rows A_eq x == b_eq.
        lower, upper: (..., n), or one number for all. Variables are free by default.
        b_lb, soft: As in `solve_lp`: the rows' other sides, and the prices at which they may be broken.
        method: Boxes ("rectangular") need a quadratic or separable function, and are taken wherever they can be.
        rule: Where a node is split: at the relaxation's point, on an edge near it, or halfway along the longest.
        lagrangian_bound: Whether the conical method strengthens its bounds as Nagai and Kuno do.
        x0: (..., n). A point to try as the first incumbent. If it is not feasible, a search starts from it.
        gap: The search ends when objective - bound <= gap * max(1, |objective|).
        time_limit: Seconds for the whole call, compilation included.
        max_nodes: The most nodes for each member.
        progress: Whether to show a progress bar.
        callback: Gets a `Progress` after each wave of nodes, and stops the search by returning True.
        params: A pytree that every function then takes as its second argument.
        batched: Whether every leaf of `params` has a first axis of members.
        n: The number of variables, if no array shows it.

    Returns:
        A `SearchResult`, with the optimum between its `bound` and its `objective`. The status is OPTIMAL once the gap
        is closed, or INFEASIBLE or UNBOUNDED. At a limit or Ctrl-C it says which, and x is the best point so far.
        INACCURATE and NUMERICAL_ERROR mean that round-off kept the gap open, and INVALID_INPUT marks bad values.

    Raises:
        ValueError: If g is seen not to be convex, or the region is unbounded. In a family, only that member fails.

    Example:
        >>> solve_reverse_convex([1, 2], lambda x: x @ x - 1, lower=0, upper=2).x.round(6).tolist()
        [1.0, 0.0]
    """
    check_choice("method", method, get_args(ReverseMethod))
    arrays = {"c": c, "A_ub": A_ub, "b_ub": b_ub, "A_eq": A_eq, "b_eq": b_eq, "lower": lower, "upper": upper}
    arrays |= {"b_lb": b_lb, "soft": soft}
    with in_float64():
        settings = make_settings(gap, time_limit, max_nodes, progress, callback, params, batched, n, x0)
        batch, program, functions = make_family(settings, arrays, {"g": g})
        given = UserProblem(program, at_least_zero=tuple(functions))
        return solve_nonconvex(given, batch, settings, method, rule, lagrangian_bound)


@public_call
def minimize_dc(
    g: UserFunction | Quadratic,
    h: UserFunction | Quadratic,
    A_ub: ArrayLike | None = None,
    b_ub: ArrayLike | None = None,
    A_eq: ArrayLike | None = None,
    b_eq: ArrayLike | None = None,
    *,
    lower: ArrayLike | None = None,
    upper: ArrayLike | None = None,
    b_lb: ArrayLike | None = None,
    soft: ArrayLike | None = None,
    convex_constraints: Sequence[UserFunction | Quadratic] = (),
    method: GlobalMethod = "auto",
    rule: SplittingRule = "omega",
    x0: ArrayLike | None = None,
    gap: float = 1e-6,
    time_limit: float | None = None,
    max_nodes: int | None = None,
    progress: bool = False,
    callback: Callable[[Progress], object] | None = None,
    params: PyTree = None,
    batched: bool = False,
    n: int | None = None,
) -> SearchResult:
    """The global minimum of g(x) - h(x), a difference of convex functions, over a bounded convex set.

    Leading axes (...) are batch axes, and broadcast. It cannot run under `jit`, but `jax.grad` works.

    Args:
        g, h: Convex JAX functions from x of shape (n,) to a number, or `Quadratic`s. They may have kinks.
        A_ub, b_ub: (..., m, n) and (..., m). The rows A_ub x <= b_ub; `inf` in b_ub switches one off.
        A_eq, b_eq: (..., e, n) and (..., e). The rows A_eq x == b_eq.
        lower, upper: (..., n), or one number for all. Variables are free by default.
        b_lb, soft: As in `solve_lp`: the rows' other sides, and the prices at which they may be broken.
        convex_constraints: Convex functions of x, each held to fn(x) <= 0 in every entry of its value.
        method: Boxes ("rectangular") need a quadratic or separable function, and are taken wherever they can be.
        rule: Where a node is split: at the relaxation's point, on an edge near it, or halfway along the longest.
        x0: (..., n). A point to try as the first incumbent. If it is not feasible, a search starts from it.
        gap: The search ends when objective - bound <= gap * max(1, |objective|).
        time_limit: Seconds for the whole call, compilation included.
        max_nodes: The most nodes for each member.
        progress: Whether to show a progress bar.
        callback: Gets a `Progress` after each wave of nodes, and stops the search by returning True.
        params: A pytree that every function then takes as its second argument.
        batched: Whether every leaf of `params` has a first axis of members.
        n: The number of variables, if no array shows it.

    Returns:
        A `SearchResult`, with the optimum between its `bound` and its `objective`. The status is OPTIMAL once the gap
        is closed, or INFEASIBLE or UNBOUNDED. At a limit or Ctrl-C it says which, and x is the best point so far.
        INACCURATE and NUMERICAL_ERROR mean that round-off kept the gap open, and INVALID_INPUT marks bad values.

    Raises:
        ValueError: If a function is seen not to be convex, or the set is unbounded. In a family, only that one fails.

    Example:
        >>> minimize_dc(lambda x: x[0] ** 4, lambda x: 2 * x[0] ** 2, lower=[-0.5], upper=3).x.round(6).tolist()
        [1.0]
    """
    check_choice("method", method, get_args(GlobalMethod))
    arrays = {"A_ub": A_ub, "b_ub": b_ub, "A_eq": A_eq, "b_eq": b_eq, "lower": lower, "upper": upper}
    arrays |= {"b_lb": b_lb, "soft": soft}
    named = {"g": g, "h": h} | by_name("convex_constraints", convex_constraints)
    with in_float64():
        settings = make_settings(gap, time_limit, max_nodes, progress, callback, params, batched, n, x0)
        batch, program, (plus, minus, *constraints) = make_family(settings, arrays, named)
        given = UserProblem(program, (plus,), (minus,), tuple(constraints))
        return solve_nonconvex(given, batch, settings, method, rule)
