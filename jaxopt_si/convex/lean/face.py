"""The optimality conditions on a face, with a fixed number of refinements: for polishing and for derivatives.

Rows that must hold get a large weight, and each refinement corrects their multipliers: the method of multipliers.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxopt_si.cones import ProductCone
from jaxopt_si.convex.lean.arrow import Arrow
from jaxopt_si.convex.tolerances import tolerances
from jaxopt_si.execution.lanes import choose, inf_norm
from jaxopt_si.execution.linalg import matvec, vecmat
from jaxopt_si.execution.target import current_target

_ROUNDS = 2  # each is a factorisation


class Sides(NamedTuple):
    c: Array
    b: Array
    d: Array  # of the equalities


class Point(NamedTuple):
    x: Array
    s: Array
    z: Array
    y: Array  # the equalities' multipliers


_Polishing = tuple[Point, tuple[Array, Array, Array]]  # with the residuals


def face_solver(
    on_face: Arrow, softness: Array, stiffness: Array
) -> Callable[[Array, Array, Array], tuple[Array, Array, Array]]:
    """Roughly solves Px + A'w + E'y = f, Ax - softness w = g, Ex = h. `stiffness` is a typical slope over x."""
    limits = tolerances(softness)
    norms = on_face.squared_norms()
    root_weight = lax.rsqrt(softness + limits.face_dual / stiffness * jnp.where(norms > 0, norms, 1))
    system = on_face.scaled(root_weight).factored(limits.face_primal * stiffness, stiffness / limits.face_dual)

    def solve(f: Array, g: Array, h: Array) -> tuple[Array, Array, Array]:
        x, w, y = system.solve(f, root_weight * g, h)
        return x, root_weight * w, y

    return solve


def polished(cone: ProductCone, arrow: Arrow, sides: Sides, at: Point) -> Point:
    """Semismooth Newton steps, each from a complementary s and z. It is kept if it does better."""
    E = arrow.data.E
    limits = tolerances(at.x)
    stiffness = (inf_norm(at.z) + inf_norm(at.y) + limits.resolution) / (inf_norm(at.x) + limits.resolution)

    def complementary(x: Array, z: Array, y: Array) -> _Polishing:
        slack = sides.b - arrow.times(x)
        s, z = cone.complementary(stiffness * slack, z)
        s /= stiffness
        stationarity = arrow.curvature(x) + sides.c + arrow.adjoint(z) + matvec(E, y)
        return Point(x, s, z, y), (-stationarity, slack - s, sides.d - vecmat(x, E))

    def is_polished(state: _Polishing) -> Array:
        point, (f, g, h) = state
        error = inf_norm(jnp.concatenate([f / stiffness, g, h]))
        return error <= limits.polished * (inf_norm(point.x) + limits.resolution)

    is_flat = len(cone.parts) == 1 and at.x.dtype == jnp.float64

    def one_round(start: _Polishing) -> _Polishing:
        face, softness = cone.face(start[0].s, start[0].z, stiffness, 0.0)
        solve = face_solver(arrow.mapped(face), softness, stiffness)

        def step(_: Array, state: _Polishing) -> _Polishing:
            point, (f, g, h) = state
            dx, w, dy = solve(f, face.apply(g), h)
            return complementary(point.x + dx, point.z + face.adjoint(w), point.y + dy)

        return lax.fori_loop(0, limits.polishing_steps + is_flat, step, start)

    def needs_round(counted: tuple[Array, _Polishing]) -> Array:
        count, state = counted
        return (count == 0) | ((count < _ROUNDS) & ~jnp.all(is_polished(state)))

    state = complementary(at.x, at.z, at.y)
    if is_flat and current_target().host_is_near:
        # One round is enough, unless a row with little slack and a small multiplier was misjudged.
        _, state = lax.while_loop(needs_round, lambda last: (last[0] + 1, one_round(last[1])), (jnp.int32(0), state))
    else:
        state = lax.fori_loop(0, _ROUNDS, lambda _, state: one_round(state), state)
    end = state[0]
    x_size = inf_norm(end.x) + limits.resolution
    x = jnp.where(jnp.abs(end.x) > limits.noise * x_size, end.x, 0)
    z, y = (jnp.where(jnp.abs(v) > limits.noise * x_size * stiffness, v, 0) for v in (end.z, end.y))
    return choose(is_polished(state), Point(x, end.s, z, y), at)
