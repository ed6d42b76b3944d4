"""The methods by name, and which of them `"auto"` tries."""

from typing import get_args

from jaxopt_si.convex.active_set.dual_qp import DUAL_QP
from jaxopt_si.convex.active_set.dual_simplex import DUAL_SIMPLEX
from jaxopt_si.convex.interior_point.steps import AFFINE_SCALING, INTERIOR_POINT
from jaxopt_si.convex.lp_newton.steps import LP_NEWTON
from jaxopt_si.convex.method import Method
from jaxopt_si.core.inputs import check_choice
from jaxopt_si.core.program import Program
from jaxopt_si.core.types import ConvexMethod
from jaxopt_si.execution.target import current_target

NAMES = get_args(ConvexMethod)


_METHODS = {
    "LP": {
        "interior_point": INTERIOR_POINT,
        "affine_scaling": AFFINE_SCALING,
        "active_set": DUAL_SIMPLEX,
        "lp_newton": LP_NEWTON,
    },
    "QP": {"interior_point": INTERIOR_POINT, "active_set": DUAL_QP},
    "cone program": {"interior_point": INTERIOR_POINT},
}


def methods_for(name: str, program: Program, warm: bool = False) -> tuple[Method, ...]:
    """The methods to run in turn, each on the members that those before it left unproved."""
    check_choice("method", name, NAMES)
    kind = "cone program" if program.cones else "LP" if program.P is None else "QP"
    available = _METHODS[kind]
    if name != "auto":
        if name not in available:
            raise ValueError(f"method {name!r} solves no {kind}; expected one of {('auto', *available)}")
        return (available[name],)
    if "active_set" in available and program.variables <= pivoting_limit(program, warm):
        return available["active_set"], INTERIOR_POINT
    return (INTERIOR_POINT,)


def pivoting_limit(program: Program, warm: bool = False) -> int:
    """The most variables at which pivoting beats the interior-point method."""
    target = current_target()
    if warm:
        return target.pivot_limit_when_warm
    if program.rows >= 2 * program.variables:
        return target.pivot_limit_when_tall
    is_wide = program.P is None and 4 * program.rows <= program.variables
    return target.pivot_limit_when_wide if is_wide else target.pivot_limit
