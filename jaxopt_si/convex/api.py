"""`solve_lp` and `solve_qp`, and the path that `solve_socp` shares with them."""

from collections.abc import Iterable
from typing import Any, Unpack

from jaxopt_si.convex.degenerate.penalty import solve_penalised
from jaxopt_si.convex.degenerate.reduction import solve_reduced
from jaxopt_si.convex.options import Options
from jaxopt_si.convex.pipeline import solve_program
from jaxopt_si.core.inputs import as_scalar, check_choice, make_program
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


def solve_socp(
    c: Any,
    G: Any,
    h: Any,
    cones: Iterable[int],
    A_ub: Any = None,
    b_ub: Any = None,
    A_eq: Any = None,
    b_eq: Any = None,
    *,
    P: Any = None,
    lower: Any = None,
    upper: Any = None,
    degeneracy: str = "none",
    penalty: Any = 100.0,
    **options: Unpack[Options],
) -> Result:
    """As `solve_qp`, with h - Gx in second-order cones of the sizes `cones`, each with its scalar entry first.

    `degeneracy` is for problems without a strictly feasible point. "reduce" replaces the cones that the equalities
    confine to a ray or their tip, and restores full accuracy; "penalty" lets each cone give way at the price `penalty`.
    """
    check_choice("degeneracy", degeneracy, ("none", "penalty", "lift", "reduce"))
    rows = {"A_ub": A_ub, "b_ub": b_ub, "A_eq": A_eq, "b_eq": b_eq, "lower": lower, "upper": upper}
    program = make_program(cones, P=P, c=c, G=G, h=h, **rows)
    if degeneracy == "penalty":
        return solve_penalised(program, as_scalar("penalty", penalty), options)
    if degeneracy == "reduce" and program.cones:
        return solve_reduced(program, options)
    # The lifted form has a variable y = h - Gx in the cones. The interior-point method iterates on just that y, with
    # the equation's own residual, and eliminates it from each Newton system: so lifting costs nothing further.
    return solve_program(program, options)
