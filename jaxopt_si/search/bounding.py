"""One node's relaxation: solved, then turned into a bound that holds however inexact the solve was."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxopt_si.convex.driver import Solution, Task, solver
from jaxopt_si.convex.method import Method, WarmStart
from jaxopt_si.convex.structure.form import stack
from jaxopt_si.core.program import Program
from jaxopt_si.core.status import Status
from jaxopt_si.execution.lanes import dot, inf_norm, largest, total
from jaxopt_si.execution.linalg import matvec, vecmat

_CANCELLED = 1e-13  # what is left of a right-hand side after such cancellation is round-off
_NOISE = 1e-6  # a reduced cost below this share of its terms is the solver's residual
_FAR = 1e3  # in units of a variable's size
_CERTAIN = 1e-12  # of its terms, by which a certificate of infeasibility must hold


class NodeBound(NamedTuple):
    x: Array
    z: Array
    bound: Array  # infinite if the node is infeasible
    reduced: Array  # the rate at which the bound rises as each variable leaves the end of its range
    status: Array


def substituted(program: Program, fixed: Array, values: Array) -> Program:
    """The `fixed` variables' terms move to the right-hand sides, and they themselves idle between -1 and 1."""
    assert program.lower is not None and program.upper is not None
    values = jnp.where(fixed, values, 0)
    arrays = program.arrays()
    for matrix, rhs in (("A_ub", "b_ub"), ("A_eq", "b_eq"), ("G", "h")):
        rest = arrays[rhs] - matvec(arrays[matrix], values)
        is_noise = jnp.abs(rest) < _CANCELLED * matvec(jnp.abs(arrays[matrix]), jnp.abs(values))
        arrays[matrix] = jnp.where(fixed[None], 0, arrays[matrix])
        arrays[rhs] = without_value(rest, is_noise)
    if program.P is not None:
        arrays["c"] = program.c + (matvec(program.P, values) + vecmat(values, program.P)) / 2
        arrays["P"] = jnp.where(fixed[None] | fixed[:, None], 0, program.P)
    idle = {"c": 0, "lower": -1, "upper": 1}
    return program.updated(**arrays | {name: jnp.where(fixed, value, arrays[name]) for name, value in idle.items()})


def without_value(v: Array, where: Array) -> Array:
    """Zero there, with its derivative kept."""
    return v - lax.stop_gradient(jnp.where(where, v, 0))


@functools.cache
def bounder(method: Method) -> Callable[[Task], NodeBound]:
    def bound(task: Task) -> NodeBound:
        program = task.program
        guess = task.guess
        assert program.lower is not None and program.upper is not None and guess is not None
        fixed = program.lower == program.upper
        if not method.pivots:  # fixed variables would leave no interior
            task = Task(
                substituted(program, fixed, program.lower),
                task.stopping,
                WarmStart(jnp.where(fixed, 0, guess.x), guess.z),
            )
        solution = solver(method)(task)
        return _certified(
            program, solution._replace(x=jnp.where(fixed & jnp.isfinite(solution.x), program.lower, solution.x))
        )

    return bound


def _certified(program: Program, solution: Solution) -> NodeBound:
    """The Lagrangian, made linear at x, is minimised over the box: a bound for any multipliers in the dual cone.

    The box cannot limit a variable whose range is all but endless. Its reduced cost must be the solver's residual,
    and is charged over the variable's own size.
    """
    assert program.lower is not None and program.upper is not None
    form = stack(program)
    infeasible = solution.status == Status.INFEASIBLE
    bounds = len(form.A.edge)
    x = jnp.where(infeasible, 0, solution.x)
    z = form.cone.project_dual(solution.z)
    on_rows = z[bounds:]
    dense = form.A.dense
    b = jnp.where(z == 0, 0, form.b)[bounds:]
    Px = form.curvature(x)
    c = jnp.where(infeasible, 0, form.c)
    reduced = c + Px + matvec(dense, on_rows)
    terms = jnp.abs(c) + jnp.abs(Px) + matvec(jnp.abs(dense), jnp.abs(on_rows))

    end = jnp.where(reduced > 0, program.lower, program.upper)
    size = 1 + jnp.abs(x)
    is_noise = (jnp.abs(reduced) <= _NOISE * (terms + _NOISE * inf_norm(terms))) & (jnp.abs(end - x) > _FAR * size)
    end = jnp.where(is_noise, x - jnp.sign(reduced) * size, jnp.where(reduced == 0, 0, end))
    bound = dot(reduced, end) - dot(b, on_rows) - dot(x, Px) / 2
    crossed = largest(program.lower - program.upper) > 0
    proved = crossed | (bound > _CERTAIN * (total(jnp.abs(b * on_rows)) + total(terms * jnp.abs(end))))
    bound = jnp.where(infeasible, jnp.where(proved, jnp.inf, -jnp.inf), jnp.where(jnp.isnan(bound), -jnp.inf, bound))
    status = jnp.where(infeasible & ~proved, jnp.int32(Status.NUMERICAL_ERROR), solution.status)
    return NodeBound(solution.x, solution.z, bound, jnp.where(is_noise | ~jnp.isfinite(bound), 0, reduced), status)
