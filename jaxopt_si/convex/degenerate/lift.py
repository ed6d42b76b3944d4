"""Wakita's lifted form: new variables y lie in the cones, and the equalities Gx + y = h tie them to x.

Round-off then falls on equalities, which an iterate need not satisfy, and not on the cones, which it must.
"""

from dataclasses import replace

import jax
import jax.numpy as jnp

from jaxopt_si.convex.analysis.extending import in_first_variables, joined, with_more_variables
from jaxopt_si.convex.driver import solve_program
from jaxopt_si.convex.options import ConvexOptions
from jaxopt_si.core.limits import MEMORY_LIMIT, bytes_needed
from jaxopt_si.core.program import Program
from jaxopt_si.core.result import Result


def solve_lifted(program: Program, options: ConvexOptions) -> Result:
    if not can_lift(program):  # the plain method has y too, as its slack, but never stores y's columns
        return solve_program(program, options)
    equalities = program.b_eq.shape[-1]
    found = solve_program(lifted(program), options._replace(warm_start=None))
    # The multipliers of y's cones are those of the user's, as stationarity in y makes them equal to its equalities'.
    return replace(in_first_variables(found, program.variables), dual_eq=found.dual_eq[..., :equalities])


def can_lift(program: Program) -> bool:
    """Whether the lifted form is within the size limit."""
    rows = program.h.shape[-1]
    equalities = program.b_eq.shape[-1]
    return bytes_needed(program.variables + rows, program.rows + rows, equalities + rows) <= MEMORY_LIMIT


@jax.jit
def lifted(program: Program) -> Program:
    """The program in (x, y)."""
    n = program.variables
    rows = program.h.shape[-1]
    picks_y = jnp.eye(rows, n + rows, n, program.c.dtype)
    arrays = with_more_variables(program, rows).arrays()
    arrays["A_eq"] = joined(arrays["A_eq"], arrays["G"] + picks_y, -2, 2)
    arrays["b_eq"] = joined(program.b_eq, program.h)
    return program.updated(**arrays | {"G": -picks_y, "h": jnp.zeros(rows, program.c.dtype)})
