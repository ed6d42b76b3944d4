"""One node's relaxation: solved, then turned into a bound that holds however inexact the solve was."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxopt_si.convex.analysis.form import stack
from jaxopt_si.convex.analysis.pattern import Pattern
from jaxopt_si.convex.analysis.ranged import ranged_matrices, ranged_vectors, unfolded
from jaxopt_si.convex.methods.member import solver
from jaxopt_si.convex.methods.method import Method
from jaxopt_si.convex.methods.simplex import bases
from jaxopt_si.convex.methods.simplex.tableau import optimised
from jaxopt_si.convex.task import Solution, Task, WarmStart
from jaxopt_si.convex.verify.proposals import Proposal, verified
from jaxopt_si.core.program import ROW_BLOCKS, Program
from jaxopt_si.core.status import Status
from jaxopt_si.core.types import Data
from jaxopt_si.execution.lanes import dot, inf_norm, largest, total
from jaxopt_si.execution.linalg import matvec, vecmat
from jaxopt_si.kkt.operators import as_operator, without_columns

_PIVOTS_A_VARIABLE = 4  # more than this is cycling
_CANCELLED = 1e-13  # what is left of a right-hand side after such cancellation is round-off
_NOISE = 1e-6  # a reduced cost below this share of its terms is the solver's residual
_FAR = 1e3  # in units of a variable's size
_CERTAIN = 1e-12  # of its terms, by which a certificate of infeasibility must hold


class NodeBound(NamedTuple):
    x: Data
    z: Data
    bound: Data  # infinite if the node is infeasible
    reduced: Data  # the rate at which the bound rises as each variable leaves the end of its range
    status: Data


def substituted(program: Program, fixed: Array, values: Array) -> Program:
    """The `fixed` variables' terms move to the right-hand sides, and they themselves idle between -1 and 1.

    P must be dense.
    """
    assert program.lower is not None and program.upper is not None
    values = jnp.where(fixed, values, 0)
    arrays = program.arrays()
    for matrix, rhs in ROW_BLOCKS:
        M = arrays[matrix]
        rest = arrays[rhs] - as_operator(M).times(values)
        is_noise = jnp.abs(rest) < _CANCELLED * as_operator(M).map(jnp.abs).times(jnp.abs(values))
        arrays[matrix] = without_columns(M, fixed)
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
        x = jnp.where(fixed & jnp.isfinite(solution.x), program.lower, solution.x)
        node = _certified(program, solution._replace(x=x))
        return settled_by_bound(node, solution, task.stopping.tol) if method.pivots else node

    return bound


def settled_by_bound(node: NodeBound, solution: Solution, tol: Array) -> NodeBound:
    """A feasible point whose cost meets a valid bound is optimal, whatever round-off its multipliers carry."""
    is_tight = solution.objective - node.bound <= tol * jnp.abs(solution.objective)
    is_settled = (node.status == Status.INACCURATE) & (solution.primal_residual <= tol) & is_tight
    return node._replace(status=jnp.where(is_settled, jnp.int32(Status.OPTIMAL), node.status))


def bound_by_tableau(task: Task) -> NodeBound:
    """For an LP, by the lean simplex method, from the basis of the guess."""
    program, stopping, guess = task
    assert guess is not None
    form = stack(program)
    lower, upper, rows, _, equalities = form.layout.split(guess.z)
    vectors = ranged_vectors(program, Pattern())
    basis = bases.first_basis(ranged_matrices(program, Pattern()), dependent=None)
    basis = bases.basis_near(basis, vectors, guess.x, jnp.concatenate([upper - lower, rows, equalities]))
    count = sum(basis.A.shape)
    tableau, steps = optimised(bases.tableau_at(basis, vectors), jnp.int32(_PIVOTS_A_VARIABLE * count), is_sparse=False)
    leaving, is_ray = bases.most_violated(tableau)
    point = bases.restored(basis, vectors, *bases.farkas_or_multipliers(tableau, count, leaving, is_ray), steps)
    x, z = unfolded(program, Pattern(), vectors, point)

    found = verified(form.system, form.c, form.b, None, stopping.tol, Proposal(x, z, steps))
    status = jnp.where(is_ray, jnp.int32(Status.INFEASIBLE), found.status)
    return _certified(program, found._replace(x=jnp.where(is_ray, jnp.nan, x), status=status))


class Lagrangian(NamedTuple):
    """The cost plus z'(Ay - b) for any multipliers z in the dual cone, made linear in y at the point x."""

    x: Array
    slope: Array  # c + Px + A'z
    slope_terms: Array  # the sizes that were added up in it
    offset: Array  # -b'z - x'Px/2
    offset_terms: Array


def least_over_box(lagrangian: Lagrangian, lower: Array, upper: Array, is_ray: Array) -> tuple[Array, Array]:
    """A bound that holds whatever the multipliers (Neumaier and Shcherbina, 2004), and the reduced costs.

    If it `is_ray`, the Lagrangian has no cost, and a positive value proves infeasibility. The box cannot limit a
    variable whose range is all but endless: its slope must be the solver's residual, and is charged over its own size.
    """
    x, slope, terms, offset, offset_terms = lagrangian
    y = jnp.where(slope > 0, lower, upper)
    size = 1 + jnp.abs(x)
    is_residual = jnp.abs(slope) <= _NOISE * (terms + _NOISE * inf_norm(terms))
    is_noise = is_residual & (jnp.abs(y - x) > _FAR * size)
    y = jnp.where(is_noise, x - jnp.sign(slope) * size, jnp.where(slope == 0, 0, y))
    bound = dot(slope, y) + offset

    is_box_empty = largest(lower - upper) > 0
    is_proved = is_box_empty | (bound > _CERTAIN * (offset_terms + dot(terms, jnp.abs(y))))
    bound = jnp.where(is_ray, jnp.where(is_proved, jnp.inf, -jnp.inf), bound)
    bound = jnp.where(jnp.isnan(bound), -jnp.inf, bound)
    return bound, jnp.where(is_noise | ~jnp.isfinite(bound), 0, slope)


def _certified(program: Program, solution: Solution) -> NodeBound:
    assert program.lower is not None and program.upper is not None
    form = stack(program)
    infeasible = solution.status == Status.INFEASIBLE
    bounds = len(form.system.edge)
    x = jnp.where(infeasible, 0, solution.x)
    c = jnp.where(infeasible, 0, form.c)
    z = form.cone.project_dual(solution.z)[bounds:]
    b = jnp.where(z == 0, 0, form.b[bounds:])
    Px = form.system.curvature(x)
    lagrangian = Lagrangian(
        x,
        slope=c + Px + form.system.matrix_adjoint(z),
        slope_terms=jnp.abs(c) + jnp.abs(Px) + form.system.magnitudes().matrix_adjoint(jnp.abs(z)),
        offset=-dot(b, z) - dot(x, Px) / 2,
        offset_terms=total(jnp.abs(b * z)),
    )
    bound, reduced = least_over_box(lagrangian, program.lower, program.upper, infeasible)
    status = jnp.where(infeasible & (bound < jnp.inf), jnp.int32(Status.NUMERICAL_ERROR), solution.status)
    return NodeBound(solution.x, solution.z, bound, reduced, status)
