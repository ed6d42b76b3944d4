"""`solve_socp`."""

from collections.abc import Iterable
from typing import Any, Unpack

from jaxopt_si.convex.api import solve_program
from jaxopt_si.convex.options import Options
from jaxopt_si.core.inputs import make_program
from jaxopt_si.core.result import Result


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
    **options: Unpack[Options],
) -> Result:
    """As `solve_qp`, with h - Gx in second-order cones of the sizes `cones`, each with its scalar entry first."""
    rows = {"A_ub": A_ub, "b_ub": b_ub, "A_eq": A_eq, "b_eq": b_eq, "lower": lower, "upper": upper}
    return solve_program(make_program(cones, P=P, c=c, G=G, h=h, **rows), options)
