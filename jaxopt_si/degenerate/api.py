"""`solve_socp`."""

from collections.abc import Iterable
from typing import Any, Unpack

from jaxopt_si.convex.api import solve_program
from jaxopt_si.convex.options import Options
from jaxopt_si.core.inputs import as_scalar, check_choice, make_program
from jaxopt_si.core.result import Result
from jaxopt_si.degenerate.penalty import solve_penalised
from jaxopt_si.degenerate.reduction import solve_reduced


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
