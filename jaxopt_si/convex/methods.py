"""The methods by name, and which of them `"auto"` tries."""

import jax

from jaxopt_si.convex.dual_qp import DUAL_QP
from jaxopt_si.convex.dual_simplex import DUAL_SIMPLEX
from jaxopt_si.convex.interior_point import AFFINE_SCALING, INTERIOR_POINT
from jaxopt_si.convex.lp_newton import LP_NEWTON
from jaxopt_si.convex.method import Method
from jaxopt_si.core.inputs import check_choice
from jaxopt_si.core.program import Program

NAMES = ("auto", "interior_point", "affine_scaling", "active_set", "lp_newton")

# The most variables at which pivoting beats the interior-point method; docs/benchmarks.md has the measurements.
_PIVOT_UP_TO = 64
_PIVOT_UP_TO_WHEN_TALL = 96
_PIVOT_UP_TO_WHEN_WIDE = 48  # an interior-point step then factors only the rows, while a pivot costs the same
_PIVOT_UP_TO_WHEN_WARM = 400
_PIVOT_UP_TO_ON_ACCELERATORS = 16  # there a step's cost is its launches, and pivots are many

_METHODS = {
    "LP": dict(zip(NAMES[1:], (INTERIOR_POINT, AFFINE_SCALING, DUAL_SIMPLEX, LP_NEWTON), strict=True)),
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
    if "active_set" in available and program.variables <= _pivoting_limit(program, warm):
        return available["active_set"], INTERIOR_POINT
    return (INTERIOR_POINT,)


def _pivoting_limit(program: Program, warm: bool) -> int:
    if jax.default_backend() != "cpu":
        return _PIVOT_UP_TO_ON_ACCELERATORS
    if warm:
        return _PIVOT_UP_TO_WHEN_WARM
    if program.rows >= 2 * program.variables:
        return _PIVOT_UP_TO_WHEN_TALL
    is_wide = program.P is None and 4 * program.rows <= program.variables
    return _PIVOT_UP_TO_WHEN_WIDE if is_wide else _PIVOT_UP_TO
