"""`minimize_global`."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np

from jaxopt_si.core.calls import public_call
from jaxopt_si.core.inputs import as_real
from jaxopt_si.core.precision import in_float64
from jaxopt_si.core.types import ArrayLike, PyTree, UserFunction
from jaxopt_si.search.driver import Progress, SearchResult
from jaxopt_si.search.enclosed.pipeline import solve_enclosed
from jaxopt_si.search.options import make_settings
from jaxopt_si.search.quadratic import Quadratic
from jaxopt_si.search.statement import UserProblem, by_name, make_family

_MOST_VARIABLES = 200


@public_call
def minimize_global(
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
    inequalities: Sequence[UserFunction | Quadratic] = (),
    equalities: Sequence[UserFunction | Quadratic] = (),
    integrality: ArrayLike | None = None,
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
    """The proved global minimum of any JAX function of a few variables, under any constraints.

    The bounds come from the functions' own operations, so nothing need be convex or smooth. A point at which a
    function is NaN is not feasible. Leading axes (...) are batch axes, and broadcast. It cannot run under `jit`, but
    `jax.grad` works.

    Args:
        f: A JAX function from x of shape (n,) to a number, or a `Quadratic`.
        A_ub, b_ub: (..., m, n) and (..., m). The rows A_ub x <= b_ub; `inf` in b_ub switches one off.
        A_eq, b_eq: (..., e, n) and (..., e). The rows A_eq x == b_eq.
        lower, upper: (..., n), or one number for all. Where one is missing, it must follow from the rest.
        b_lb, soft: As in `solve_lp`: the rows' other sides, and the prices at which they may be broken.
        inequalities: Functions of x, each held to fn(x) <= 0 in every entry of its value.
        equalities: Functions of x, each held to fn(x) == 0.
        integrality: (n,). True for the variables that must be whole numbers.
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
        is closed, or INFEASIBLE. At a limit or Ctrl-C it says which, and x is the best point so far. INACCURATE and
        NUMERICAL_ERROR mean that a pole or round-off kept the gap open, and INVALID_INPUT marks bad values.

    Raises:
        ValueError: If an operation has no rule for its bounds, or a variable has no finite bound. The error names it.
            In a family, only the member without a bound fails.

    Example:
        >>> import jax.numpy as jnp
        >>> minimize_global(lambda x: jnp.sin(3 * x[0]) + x[0] ** 2 / 10, lower=[-5], upper=5).x.round(4).tolist()
        [-0.5122]
    """
    arrays = {"A_ub": A_ub, "b_ub": b_ub, "A_eq": A_eq, "b_eq": b_eq, "lower": lower, "upper": upper}
    arrays |= {"b_lb": b_lb, "soft": soft}
    at_most_zero = by_name("inequalities", inequalities)
    named = {"f": f} | at_most_zero | by_name("equalities", equalities)
    mask = np.asarray(as_real("integrality", 0 if integrality is None else integrality))
    with in_float64():
        n = len(mask) if n is None and mask.ndim == 1 and len(mask) > 1 else n
        settings = make_settings(gap, time_limit, max_nodes, progress, callback, params, batched, n, x0)
        batch, program, (objective, *constraints) = make_family(settings, arrays, named)
        n = program.variables
        if n > _MOST_VARIABLES:
            raise ValueError(f"there are {n} variables; the limit of minimize_global is {_MOST_VARIABLES}")
        if mask.shape not in ((), (1,), (n,)) or not np.isin(mask, (0, 1)).all():
            raise ValueError(f"integrality is {mask}; expected a mask of shape ({n},), the same for every member")
        count = len(at_most_zero)
        given = UserProblem(program, (objective,), (), tuple(constraints[:count]), (), tuple(constraints[count:]))
        return solve_enclosed(given, np.broadcast_to(mask != 0, n), batch, settings)
