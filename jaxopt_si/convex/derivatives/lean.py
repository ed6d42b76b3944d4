"""The linearised optimality conditions, solved by the lean methods and checked by their residual.

On a face of a polyhedron they are those of an LP or QP whose active rows are equalities, and whose other rows are gone.
So the methods for ranges solve them as they are, with the same work shared.
"""

import functools
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxopt_si.cones import RowMap
from jaxopt_si.convex.lean.arrow import Arrow, ArrowData, bound_entries
from jaxopt_si.convex.lean.face import face_solver
from jaxopt_si.convex.lean.family import most_pivots, width_for
from jaxopt_si.convex.lean.routes import Route, arrow_reader, factored_side, ranged_solver, symmetrised
from jaxopt_si.convex.structure.blocks import Blocks
from jaxopt_si.convex.structure.elimination import eliminate
from jaxopt_si.convex.structure.form import Layout
from jaxopt_si.convex.structure.pattern import Pattern
from jaxopt_si.convex.structure.ranged import RangedPoint, Vectors, from_ranges, in_ranges
from jaxopt_si.convex.structure.unstacked import UnstackedRows
from jaxopt_si.convex.tolerances import tolerances
from jaxopt_si.core.program import Program
from jaxopt_si.execution.chunks import count_of, factoring, in_chunks, in_lanes, together
from jaxopt_si.execution.lanes import dot, inf_norm
from jaxopt_si.execution.linalg import Matrix, matvec, vecmat

_REFINEMENTS = 4

Pair = tuple[Array, Array]


class Linearised(NamedTuple):
    program: Program
    M: RowMap
    softness: Array
    unit: Array  # of each variable
    norms: Array  # of the rows, in those units
    solved: Array


def propose_and_check(route: Route, pattern: Pattern, system: Linearised, rhs: Pair) -> tuple[Pair, Array]:
    """For a family with one batch axis: (dx, w), and whether each member's is accurate."""
    with jax.default_matmul_precision("highest"):
        program = symmetrised(system.program)
        route = route if pattern.slacks is None else Route.INTERIOR
        propose = (_by_ranges if route == Route.RANGED else _by_factoring)(program, pattern)
        consistent = _without_contradictions(program, pattern.dependent)

        def on_chunk(chunk: tuple[Linearised, Pair]) -> tuple[Pair, Array]:
            system, (f, g) = chunk
            rhs = (f, consistent(g))
            dx, w = (jnp.broadcast_to(part, (count_of(chunk), part.shape[1])) for part in propose(system, rhs))
            return (dx, consistent(w)), _is_accurate(system, rhs, (dx, w))

        family = (system._replace(program=program), rhs)
        return in_chunks(on_chunk, width_for(route, program, pattern), family)


def _without_contradictions(program: Program, dependent: int) -> Callable[[Array], Array]:
    """Projects the entries of shared, dependent equalities onto their range, which gives the least-squares answer."""
    if not dependent or len(program.A_eq) > 1:
        return lambda v: v
    projector = eliminate(program.A_eq[0], dependent).onto_range()
    first = -len(projector)
    return lambda v: jnp.concatenate([v[:, :first], v[:, first:] @ projector], axis=1)


def _is_accurate(system: Linearised, rhs: Pair, found: Pair) -> Array:
    """Whether the backward error is round-off, with every variable and row in its own unit."""
    program = system.program
    A = UnstackedRows.of(program, Layout.of(program, -1), Matrix.of_chunk)
    M, softness, unit, norms, f, g, dx, w = in_lanes((*system[1:-1], *rhs, *found), len(found[0]))
    Px = 0 if program.P is None else Matrix.of_chunk(program.P).times(dx)
    dual = unit * (Px + A.adjoint(M.adjoint(w)) - f)
    primal = M.apply(A.times(dx)) - softness * w - g
    norms = jnp.where(softness > 0, 1, norms)
    size = inf_norm(jnp.concatenate([dx / unit, w * norms, f * unit]))
    return inf_norm(jnp.concatenate([dual, primal / norms])) <= tolerances(dx).backward_error * size


def _by_ranges(family: Program, pattern: Pattern) -> Callable[[Linearised, Pair], Pair]:
    layout = Layout.of(family, -1)
    matrices_of, solve = ranged_solver(family, pattern, None, tolerances(family.c).backward_error)

    def on_face(softness: Array, f: Array, g: Array) -> tuple[Vectors, Array]:
        """Also tells which ranges are held at their upper end."""
        lower, upper, rows, _, equalities = layout.split(jnp.where(softness == 0, g, jnp.inf))
        minus_low, high = in_ranges(layout, pattern, lower, upper, rows, jnp.inf)
        value = jnp.where(high < jnp.inf, high, -minus_low)
        return Vectors(-f, value, jnp.where(value == -jnp.inf, jnp.inf, value), equalities), high < jnp.inf

    def in_rows(is_high: Array, point: RangedPoint) -> Pair:
        on_ends = from_ranges(layout, pattern, jnp.where(is_high, 0, -point.y), jnp.where(is_high, point.y, 0))
        return point.x, layout.join(*on_ends, point.x[:0], point.y_eq)

    def propose(system: Linearised, rhs: Pair) -> Pair:
        vectors, is_high = together(on_face, system.softness, *rhs)
        point = solve(matrices_of(system.program), vectors, jnp.full(1, most_pivots(family), jnp.int32))
        dx, w = together(in_rows, is_high, point)
        return dx, jnp.where(system.softness == 0, w, -rhs[1])

    return propose


def _by_factoring(family: Program, pattern: Pattern) -> Callable[[Linearised, Pair], Pair]:
    layout = Layout.of(family, -1)
    data_of = arrow_reader(family, pattern)

    def propose(system: Linearised, rhs: Pair) -> Pair:
        member = (data_of(system.program), system.M, system.softness, system.unit, rhs)
        return factoring(functools.partial(_refined, layout, pattern.blocks), factored_side(layout, pattern), member)

    return propose


def _refined(layout: Layout, blocks: Blocks | None, member: tuple[ArrowData, RowMap, Array, Array, Pair]) -> Pair:
    data, M, softness, unit, (f, g) = member
    rows = len(g) - layout.equalities
    squared = dot(data.E, data.E)
    eq_unit = lax.rsqrt(jnp.where(squared > 0, squared, 1))
    E = data.E * eq_unit
    cone = replace(layout, equalities=0).cone
    A = Arrow(data._replace(E=E), bound_entries(layout, f), blocks).mapped(RowMap(M.blocks[: len(cone.parts)], cone))
    softness = softness[:rows]
    solve = face_solver(A, softness, 1 / inf_norm(unit) ** 2)

    def refine(_: Array, found: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        x, w, y = found
        dual_residual = f - A.curvature(x) - A.adjoint(w) - matvec(E, y)
        change = solve(dual_residual, g[:rows] - A.times(x) + softness * w, g[rows:] * eq_unit - vecmat(x, E))
        return jax.tree.map(jnp.add, found, change)

    x, w, y = lax.fori_loop(0, _REFINEMENTS, refine, jax.tree.map(jnp.zeros_like, (f, g[:rows], g[rows:])))
    return x, jnp.concatenate([w, y * eq_unit])
