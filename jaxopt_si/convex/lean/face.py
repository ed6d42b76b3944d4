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

_ROUNDS = 2  # each is a factorisation; in float64, a flat face needs only one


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

    def one_round(_: Array, state: _Polishing) -> _Polishing:
        start = state[0]
        face, softness = cone.face(start.s, start.z, stiffness, 0.0)
        solve = face_solver(arrow.mapped(face), softness, stiffness)

        def step(_: Array, state: _Polishing) -> _Polishing:
            point, (f, g, h) = state
            dx, w, dy = solve(f, face.apply(g), h)
            return complementary(point.x + dx, point.z + face.adjoint(w), point.y + dy)

        return lax.fori_loop(0, limits.polishing_steps + (rounds == 1), step, state)

    rounds = _ROUNDS if len(cone.parts) > 1 or at.x.dtype == jnp.float32 else 1
    end, (f, g, h) = lax.fori_loop(0, rounds, one_round, complementary(at.x, at.z, at.y))
    x_size = inf_norm(end.x) + limits.resolution
    is_better = inf_norm(jnp.concatenate([f / stiffness, g, h])) <= limits.polished * x_size
    x = jnp.where(jnp.abs(end.x) > limits.noise * x_size, end.x, 0)
    z, y = (jnp.where(jnp.abs(v) > limits.noise * x_size * stiffness, v, 0) for v in (end.z, end.y))
    return choose(is_better, Point(x, end.s, z, y), at)
