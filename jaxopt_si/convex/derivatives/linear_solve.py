"""Solves the linearised optimality conditions of a family: one factorisation for each member, and refinement."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxopt_si.cones import RowMap
from jaxopt_si.convex.analysis.form import stack
from jaxopt_si.convex.derivatives.null_space import solve_by_null_space
from jaxopt_si.convex.derivatives.reduced import ReducedSystem
from jaxopt_si.convex.methods.ranged import symmetrised
from jaxopt_si.convex.recipe.choices import differentiation
from jaxopt_si.convex.recipe.recipe import DerivativeRescuer, Differentiation
from jaxopt_si.convex.tolerances import of_arithmetic, tolerances
from jaxopt_si.core.program import Program
from jaxopt_si.execution.batching import (
    in_chunks,
    map_family,
    map_members,
    redo_members,
    width_for_shared_work,
)
from jaxopt_si.execution.chunks import count_of, from_lanes, in_lanes
from jaxopt_si.execution.lanes import largest, positions
from jaxopt_si.execution.target import product_precision
from jaxopt_si.execution.widening import narrowed, widened, with_float64
from jaxopt_si.kkt.krylov import krylov_solution
from jaxopt_si.kkt.least_squares import Refined, least_squares
from jaxopt_si.kkt.operators import Unstacked
from jaxopt_si.kkt.storage import Storage
from jaxopt_si.kkt.system import Regularisation, System

_CANCELLED_DIGITS = 3 / 4  # a row that has lost this fraction of its digits is zero
_KRYLOV_RELIEF = 1e-2  # it needs fewer digits of the factorisation than refinement does
_FINEST_RESIDUAL = 1e-2  # in units of eps: about one pass beyond round-off, which still mends the small entries
_LP_SHIFT = 1e-4  # its square is the root of eps: that is both the rate of refinement and the noise at a tie


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Factored:
    """The program's values, stored as they are best factored."""

    program: Program
    how: Differentiation = field(metadata={"static": True})


class Linearised(NamedTuple):
    factored: Factored
    M: RowMap
    dual_diagonal: Array
    unit: Array  # of each variable
    solved: Array
    is_rough: Array  # see `Anchor`


Member = tuple[Linearised, Array]
"""With its right-hand side."""


@jax.jit  # JAX asks for it several times over
def solve_linearised(system: Linearised, rhs: Array) -> Array:
    """(dx, w) as one vector, for one member of a family that `jax.vmap` makes. NaN if it cannot be found."""
    member = system, jnp.where(system.solved, rhs, 0)
    found, has_converged = map_family(_first_attempt, 0, member)
    how = system.factored.how
    if how.rescuer is not None:
        rescue = _by_krylov if how.rescuer is DerivativeRescuer.KRYLOV else _by_null_space
        rescued = redo_members(rescue, how.rescue_plan, 0, member, system.solved & ~has_converged, found)
        found = jnp.where(jnp.isnan(rescued), found, rescued)
    is_unknown = system.is_rough & jnp.any(rhs != 0)
    return jnp.where(system.solved, found, jnp.where(is_unknown, jnp.nan, 0))


def _first_attempt(family: Member) -> Refined:
    """`jacobian` and `vmap` add members, so the table is read again with those."""
    program, planned = family[0].factored.program, family[0].factored.how
    how = differentiation(program, count_of(family), planned.may_reduce, rescue=planned.rescuer is not None)
    return with_float64(_by_reduction)(family) if how.reduces else map_members(_by_factoring, how.plan, 1, family)


def _on_face(system: Linearised, storage: Storage | None = None) -> tuple[System, Array]:
    """The rows MA, in units in which no variable's curvature exceeds one; and those units."""
    matrices = stack(system.factored.program, None, storage).system
    unit = system.unit
    if matrices.P is not None:
        unit = jnp.where(matrices.diagonal() * unit**2 > 1, lax.rsqrt(matrices.diagonal()), unit)
    matrices = matrices.scaled(column=unit)
    on_face = matrices.mapped(system.M)
    if not matrices.layout.cones:
        return on_face, unit
    # A cone's face mixes its rows. Where they cancel, as in a Hermitian matrix, round-off must not become a constraint.
    noise = tolerances(unit).data_eps ** _CANCELLED_DIGITS
    is_noise = on_face.squared_norms() < noise**2 * matrices.layout.cone.pool(matrices.squared_norms(), largest)
    return on_face.scaled(row=jnp.where(is_noise & (system.dual_diagonal == 0), 0, 1).astype(unit.dtype)), unit


class _Balanced(NamedTuple):
    """The system in units in which its largest entries are near one."""

    units: Array  # of (dx, w)
    multiply: Callable[[Array], tuple[Array, Array]]  # as `least_squares` takes it
    roughly_solve: Callable[[Array], Array]
    diagonal: Array | None  # of P
    grading: Array | float  # see `_grading`


def _by_factoring(member: Member) -> Refined:
    system, rhs = member
    units, multiply, roughly_solve, diagonal, grading = _balanced(system, 1, system.factored.how.storage)
    found, has_converged = least_squares(multiply, roughly_solve, units * rhs, *_accuracy(rhs, grading), diagonal)
    return Refined(units * found, has_converged)


def _by_krylov(member: Member) -> Array:
    system, rhs = member
    units, multiply, roughly_solve, *_ = _balanced(system, _KRYLOV_RELIEF)
    return units * krylov_solution(
        lambda v: jnp.add(*multiply(v)), roughly_solve, units * rhs, tolerances(rhs).backward_error
    )


def _grading(matrices: System, unit: Array) -> Array:
    """How far the units pull the entries of any one row apart: the largest |a unit| |a / unit| / |a|^2.

    A variable with little curvature has a large unit. Rows that share it then look that much nearer to dependent.
    """
    squares = jax.tree.map(jnp.square, matrices)  # of a unit, where the rows have unit length
    plain, reciprocal = jax.vmap(squares.times)(jnp.stack([unit**-2, unit**-4]))
    return largest(jnp.where(plain > 0, jnp.sqrt(reciprocal) / plain, 0), 1.0)


def _accuracy(like: Array, grading: Array | float = 1.0) -> tuple[Array, Array]:
    """The backward error at which refinement stops, and what counts as a null vector."""
    limits, finest = tolerances(like), of_arithmetic(like)
    backward_error = jnp.maximum(limits.backward_error / grading**2, _FINEST_RESIDUAL * finest.eps)
    return backward_error, jnp.maximum(limits.null / grading, finest.null)


def _balanced(system: Linearised, relief: float, storage: Storage | None = None) -> _Balanced:
    """The factorisation's shifts are multiplied by `relief`."""
    limits = tolerances(system.unit)
    dtype = system.unit.dtype
    matrices, unit = _on_face(system, storage)
    layout = matrices.layout
    n = len(unit)

    # Hard rows get unit length, and soft ones no more than that.
    squared = jnp.maximum(matrices.squared_norms(), system.dual_diagonal)
    row_unit = lax.rsqrt(jnp.where(squared > 0, squared, 1))
    matrices = matrices.scaled(row=row_unit)
    dual_diagonal = system.dual_diagonal * row_unit**2

    is_equality = positions(dual_diagonal) >= len(dual_diagonal) - layout.equalities
    diagonal = None if matrices.P is None else matrices.diagonal()
    is_curved = False if diagonal is None else diagonal > 0
    dual_shift = jnp.where(is_equality, limits.small_shift, limits.row_shift).astype(dtype)
    primal_shift = jnp.where(is_curved, limits.small_shift, limits.flat_shift).astype(dtype)
    if matrices.P is None and not layout.cones:  # with no curvature to swamp, only the product of the shifts counts
        dual_shift = primal_shift = jnp.full_like(unit[0], max(_LP_SHIFT, limits.flat_shift))
    factor = matrices.factor(
        Regularisation.convex(relief * primal_shift, jnp.maximum(dual_diagonal, relief * dual_shift))
    )

    def multiply(v: Array) -> tuple[Array, Array]:
        x, w = jnp.split(v, [n])
        return jnp.concatenate([matrices.curvature(x), matrices.times(x)]), jnp.concatenate(
            [matrices.adjoint(w), -dual_diagonal * w]
        )

    def roughly_solve(v: Array) -> Array:
        return jnp.concatenate(factor.solve(*jnp.split(v, [n])))

    grading = 1.0 if diagonal is None else _grading(matrices, unit)
    return _Balanced(jnp.concatenate([unit, row_unit]), multiply, roughly_solve, diagonal, grading)


def _by_reduction(family: Member) -> Refined:
    """For a whole family. On a polyhedron, M only switches rows on and off."""
    system, rhs = family
    shared = symmetrised(widened(jax.tree.map(lambda leaf: leaf[:1], system.factored.program)))
    n = shared.variables
    matrices = Unstacked.of_chunk(shared)

    def on_chunk(chunk: tuple[Array, Array, Array]) -> Refined:
        dual_diagonal, unit, rhs = in_lanes(widened(chunk), count_of(chunk))
        is_hard = 1 - dual_diagonal
        faces = jax.vmap(reduced.factor, -1)(is_hard[: len(reduced.M)] > 0)
        row_size = is_hard * matrices.magnitudes().times(unit)
        units = jnp.concatenate([unit, 1 / jnp.where(row_size > 0, row_size, 1)])

        def multiply(v: Array) -> tuple[Array, Array]:
            x, w = jnp.split(units * v, [n])
            by_x = jnp.concatenate([matrices.curvature(x), is_hard * matrices.times(x)])
            return units * by_x, units * jnp.concatenate([matrices.adjoint(is_hard * w), -dual_diagonal * w])

        def roughly_solve(v: Array) -> Array:
            return jnp.concatenate(jax.vmap(reduced.solve, (0, -1, -1), -1)(faces, *jnp.split(v / units, [n]))) / units

        found, has_converged = least_squares(multiply, roughly_solve, units * rhs, *_accuracy(rhs))
        return narrowed(from_lanes(Refined(units * found, has_converged)))

    with jax.default_matmul_precision(product_precision()):
        reduced = ReducedSystem.of(jax.tree.map(lambda leaf: leaf[0], shared))
        own = (system.dual_diagonal, system.unit, rhs)
        entries = min(reduced.M.shape) ** 2 // 2 + sum(part.shape[1] for part in own if len(part) > 1)
        return in_chunks(on_chunk, width_for_shared_work(entries), own)


def _by_null_space(member: Member) -> Array:
    system, rhs = member
    matrices, unit = _on_face(system)
    dual_rhs, primal_rhs = jnp.split(rhs, [len(unit)])
    x, w = solve_by_null_space(matrices, unit, system.dual_diagonal, unit * dual_rhs, primal_rhs)
    return jnp.concatenate([unit * x, w])
