"""`linprog`, with the arguments and the result of `scipy.optimize.linprog`."""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy import sparse

from jaxopt_si.convex.recipe.choices import NAMES
from jaxopt_si.core.inputs import dense
from jaxopt_si.core.limits import check_sparse_size
from jaxopt_si.core.result import Result
from jaxopt_si.core.status import Status
from jaxopt_si.core.types import ArrayLike
from jaxopt_si.formats import Problem
from jaxopt_si.formats.problem import changed, stored_arrays
from jaxopt_si.formats.text import INFINITY
from jaxopt_si.search.driver import SearchResult
from jaxopt_si.solving import solve

if TYPE_CHECKING:  # importing it takes a while
    from scipy.optimize import OptimizeResult

_Pair = Sequence[float | None]

# SciPy's names all ask for a reliable vertex or interior solution, which "auto" gives.
_METHODS: dict[str, Any] = dict.fromkeys(
    ("highs", "highs-ds", "highs-ipm", "simplex", "revised simplex", "interior-point"), "auto"
)
_METHODS |= {name: name for name in NAMES}
_OPTIONS = {
    "maxiter": "max_iter",
    "time_limit": "time_limit",
    "mip_rel_gap": "gap",
    "mip_max_nodes": "max_nodes",
    "disp": "progress",
}
_TOLERANCES = ("tol", "primal_feasibility_tolerance", "dual_feasibility_tolerance", "ipm_optimality_tolerance")
_IDLE_OPTIONS = {"presolve", "simplex_dual_edge_weight_strategy", "autoscale", "rr", "rr_method", "bland", "sparse"}
_CODES = {Status.OPTIMAL: 0, Status.INFEASIBLE: 2, Status.UNBOUNDED: 3}
_CODES |= dict.fromkeys((Status.ITERATION_LIMIT, Status.TIME_LIMIT, Status.INTERRUPTED), 1)
_MESSAGES = {
    0: "Optimization terminated successfully.",
    2: "The problem is infeasible.",
    3: "The problem is unbounded.",
}


def linprog(
    c: ArrayLike,
    A_ub: ArrayLike | None = None,
    b_ub: ArrayLike | None = None,
    A_eq: ArrayLike | None = None,
    b_eq: ArrayLike | None = None,
    bounds: _Pair | Sequence[_Pair] | np.ndarray | None = (0, None),
    method: str = "highs",
    callback: None = None,
    options: dict[str, Any] | None = None,
    x0: ArrayLike | None = None,
    integrality: ArrayLike | None = None,
) -> OptimizeResult:
    """A stand-in for `scipy.optimize.linprog`: minimises c'x for one problem, in float64.

    Args:
        c: (n,). The costs.
        A_ub, b_ub: (m, n) and (m,). The rows A_ub x <= b_ub.
        A_eq, b_eq: (e, n) and (e,). The rows A_eq x == b_eq.
        bounds: One (lower, upper) pair, or one for each variable. None, or 1e20 and more, is no limit. Unlike
            everywhere else in this library, variables are nonnegative by default.
        method: Any of SciPy's names, which all mean "auto", or one of `solve_lp`'s.
        callback, x0: Not taken and ignored, as in SciPy's HiGHS methods.
        options: `maxiter`, `time_limit`, `disp`, `mip_rel_gap`, `mip_max_nodes`, and tolerances below 1e-8.
        integrality: (n,), or one number for all: 0 continuous, 1 integer, 2 semi-continuous, 3 semi-integer.

    Returns:
        SciPy's `OptimizeResult`. Its status is 0 if optimal, 1 at a limit, 2 if infeasible, 3 if unbounded, or else 4.

    Example:
        >>> linprog([-1, -2], A_ub=[[1, 1]], b_ub=[4], bounds=(0, 3)).fun
        -7.0
    """
    from scipy.optimize import OptimizeWarning

    if not isinstance(method, str) or method.lower() not in _METHODS:
        raise ValueError(f"Unknown solver '{method}'; expected one of {', '.join(_METHODS)}")
    if callback is not None:
        raise NotImplementedError("linprog takes no callback, as with SciPy's HiGHS methods")
    options = dict(options or {})
    method = method.lower()
    ignored = [f"the option {name!r}" for name in options.keys() - _OPTIONS.keys() - _IDLE_OPTIONS - set(_TOLERANCES)]
    ignored += ["x0"] * (x0 is not None)
    has_integers = integrality is not None and np.asarray(integrality).any()
    if has_integers and method not in ("highs", "auto"):
        ignored.append("integrality, which only the method 'highs' takes")
        has_integers = False
    if ignored:
        warnings.warn(f"linprog ignores {' and '.join(ignored)}", OptimizeWarning, stacklevel=2)
    given = {ours: options[theirs] for theirs, ours in _OPTIONS.items() if options.get(theirs) is not None}

    problem = _checked(c, A_ub, b_ub, A_eq, b_eq, bounds)
    if has_integers:
        return _as_scipy(problem, solve(_with_integers(_with_infinities(problem), integrality), **given))
    is_empty, is_point = _at_a_glance(_with_infinities(problem)) if options.get("presolve", True) else (False, False)
    if is_empty:
        return _as_scipy(problem, None)
    # A looser tolerance would save next to nothing.
    tol = max(min([1e-8, *(options[name] for name in _TOLERANCES if options.get(name))]), 1e-12)
    found = solve(_with_infinities(problem), method=_METHODS[method], tol=tol, **given)
    # SciPy counts the steps that move x. Where presolving has fixed it, ours only find the marginals.
    return _as_scipy(problem, replace(found, iterations=found.iterations * (not is_point)))


def _array(name: str, value: Any, ndim: int, empty: tuple[int, ...]) -> Any:
    try:
        is_kept = ndim == 2 and sparse.issparse(value)
        array = (
            sparse.csr_array(value, dtype=float)
            if is_kept
            else np.array(np.zeros(empty) if value is None else dense(value), float)
        )
    except (ValueError, TypeError) as error:
        raise TypeError(f"Invalid input for linprog: {name} must be a {ndim}-D array of numerical values") from error
    array = np.atleast_1d(array.squeeze()) if ndim == 1 else array
    if array.ndim != ndim:
        raise ValueError(f"Invalid input for linprog: {name} has shape {array.shape}; expected {ndim} dimension(s)")
    if not np.isfinite(array.data if is_kept else array).all():
        raise ValueError(f"Invalid input for linprog: {name} must not contain values inf, nan, or None")
    return array


def _checked(c: Any, A_ub: Any, b_ub: Any, A_eq: Any, b_eq: Any, bounds: Any) -> Problem:
    if c is None:
        raise TypeError("Invalid input for linprog: c must be a 1-D array of numerical coefficients")
    arrays = {"c": _array("c", c, 1, (0,))}
    if not (n := len(arrays["c"])):
        raise ValueError("Invalid input for linprog: c is empty")
    check_sparse_size(n, sum(getattr(A, "shape", (0,))[0] for A in (A_ub, A_eq)))
    for kind, A, b in ("ub", A_ub, b_ub), ("eq", A_eq, b_eq):
        A = _array(f"A_{kind}", A, 2, (0, n))
        b = _array(f"b_{kind}", b, 1, (0,))
        if A.shape != (len(b), n):
            expected = f"{(len(b), n)}, to match b_{kind} and c"
            raise ValueError(f"Invalid input for linprog: A_{kind} has shape {A.shape}; expected {expected}")
        arrays |= {f"A_{kind}": A, f"b_{kind}": b}
    try:
        pairs = np.atleast_2d(np.array((0, None) if bounds is None else bounds, float))
    except (ValueError, TypeError) as error:
        raise type(error)(f"Invalid input for linprog: unable to interpret bounds: {error}") from error
    pairs = pairs if pairs.size else np.array([[0, np.inf]])
    if pairs.shape not in ((n, 2), (1, 2), (2, 1)):
        raise ValueError(f"Invalid input for linprog: bounds has shape {pairs.shape}; expected one pair, or {(n, 2)}")
    lower, upper = np.where(np.isnan(pairs := pairs.reshape(-1, 2)), [-np.inf, np.inf], pairs).T + np.zeros(n)
    return Problem.of(
        **arrays,
        lower=lower,
        upper=upper,
        P=None,
        G=np.zeros((0, n)),
        h=np.zeros(0),
        cones=(),
        integrality=np.zeros(n, bool),
    )


def _with_infinities(p: Problem) -> Problem:
    """As in HiGHS, a limit of 1e20 or more is none."""
    limits: dict[str, Any] = {name: getattr(p, name) for name in ("b_ub", "lower", "upper")}
    limits = {name: np.where(abs(v) >= INFINITY, np.copysign(np.inf, v), v) for name, v in limits.items()}
    return changed(p, **limits)


def _at_a_glance(p: Problem) -> tuple[bool, bool]:
    """Whether the bounds and the rows of one entry leave no point, and whether they leave just one."""
    A_ub, A_eq = (sparse.csr_array(stored_arrays(p)[name]) for name in ("A_ub", "A_eq"))
    b = np.r_[p.b_ub, p.b_eq, -p.b_eq]
    row, column, entry = sparse.find(sparse.vstack([A_ub, A_eq, -A_eq]))
    is_single = np.bincount(row, minlength=len(b))[row] == 1
    lower, upper = p.lower.copy(), p.upper.copy()
    np.maximum.at(lower, column, np.where(is_single & (entry < 0), b[row] / entry, -np.inf))
    np.minimum.at(upper, column, np.where(is_single & (entry > 0), b[row] / entry, np.inf))
    if np.any((lower == np.inf) | (upper == -np.inf)) or np.any(lower - upper > 1e-7 * (1 + abs(lower))):
        return True, False
    least = entry * np.where(entry > 0, lower[column], upper[column])
    total, size = (np.bincount(row, terms, len(b)) for terms in (least, abs(least)))
    return bool(np.any(total - b > 1e-7 * (1 + size))), bool(np.all(lower == upper))


def _with_integers(p: Problem, integrality: Any) -> Problem:
    """Kinds 2 and 3 may also be zero. Each gets a whole number k, with lower k <= x <= upper k.

    Between finite bounds k is binary. An endless range is the union of [l k, 2 l k] over all k, which needs no big M.
    """
    kinds = np.broadcast_to(integrality, p.c.shape)
    if not np.isin(kinds, range(4)).all():
        raise ValueError("Invalid input for linprog: integrality must hold 0 to 3")
    n = len(p.c)
    semi = np.flatnonzero((kinds >= 2) & ((p.lower > 0) | (p.upper < 0)))
    lower, upper = p.lower[semi], p.upper[semi]
    most = np.where(np.isinf(lower) | np.isinf(upper), np.inf, 1)
    lower, upper = np.where(np.isinf(lower), 2 * upper, lower), np.where(np.isinf(upper), 2 * lower, upper)
    own = np.eye(n)[semi]
    k = len(semi)
    wider: dict[str, Any] = {name: np.pad(getattr(p, name), ((0, 0), (0, k))) for name in ("A_ub", "A_eq", "G")}
    wider["A_ub"] = np.r_[wider["A_ub"], np.c_[own, -np.diag(upper)], np.c_[-own, np.diag(lower)]]
    return replace(
        p,
        **wider,
        c=np.pad(p.c, (0, k)),
        b_ub=np.pad(p.b_ub, (0, 2 * k)),
        lower=np.r_[np.where(kinds >= 2, np.minimum(p.lower, 0), p.lower), np.zeros(k)],
        upper=np.r_[np.where(kinds >= 2, np.maximum(p.upper, 0), p.upper), most],
        integrality=np.r_[kinds % 2 == 1, np.ones(k, bool)],
    )


def _as_scipy(p: Problem, found: Result | SearchResult | None) -> Any:
    from scipy.optimize import OptimizeResult

    status = Status.INFEASIBLE if found is None else Status(int(found.status))
    code = _CODES.get(status, 4)
    out = OptimizeResult(x=None, fun=None, slack=None, con=None, status=code, success=code == 0, crossover_nit=0)
    out.update(message=_MESSAGES.get(code, status.advice), nit=0 if found is None else int(found.iterations))
    out.update({name: OptimizeResult(residual=None, marginals=None) for name in ("ineqlin", "eqlin", "lower", "upper")})
    if found is None or code in (2, 3) or not np.isfinite(found.x).all():
        return out
    x = np.array(found.x[: len(p.c)])
    arrays = stored_arrays(p)
    out.update(x=x, fun=float(p.c @ x), slack=p.b_ub - arrays["A_ub"] @ x, con=p.b_eq - arrays["A_eq"] @ x)
    sides = {
        "ineqlin": (out.slack, "ub", -1),
        "eqlin": (out.con, "eq", -1),
        "lower": (x - p.lower, "lower", 1),
        "upper": (p.upper - x, "upper", -1),
    }
    for name, (residual, dual, sign) in sides.items():
        out[name].update(residual=residual, marginals=sign * getattr(found, f"dual_{dual}", np.zeros_like(residual)))
    if isinstance(found, SearchResult):
        out.update(mip_node_count=int(found.iterations), mip_dual_bound=float(found.bound), mip_gap=float(found.gap))
    return out
