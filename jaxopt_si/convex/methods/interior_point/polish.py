"""Lands a point on its face, so that x and the multipliers are as accurate as the objective.

A step is one of the semismooth Newton method on the optimality conditions. The slack and the multiplier are first
made complementary, which picks a face: a map M, and rows that are hard where they must hold. Then

    P dx + (MA)'w = -(Px + c + A'z),      (MA) dx - dual_diagonal w = M (b - Ax - s),      dz = M'w.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxopt_si.cones import RowMap
from jaxopt_si.convex.analysis.form import StandardForm
from jaxopt_si.convex.tolerances import tolerances
from jaxopt_si.execution.lanes import choose, inf_norm
from jaxopt_si.execution.target import current_target
from jaxopt_si.kkt.refinement import Shifts, regularised
from jaxopt_si.kkt.system import System

_ROUNDS = 2  # each is a factorisation
_MOST_ROUNDS = 4  # where they are taken only as needed, for up to `_FEW_ROWS`
_FEW_ROWS = 256


class Complementary(NamedTuple):
    """A point whose s and z are orthogonal, and what is then left of the other conditions."""

    x: Array
    s: Array
    z: Array
    dual_residual: Array
    primal_residual: Array


class Face(NamedTuple):
    M: RowMap
    system: System  # with the rows MA
    dual_diagonal: Array


class Polished(NamedTuple):
    x: Array
    z: Array
    creep: Array | None  # as in a `Proposal`


class _Progress(NamedTuple):
    rounds: Array
    point: Complementary
    last_move: Array


def complementary(form: StandardForm, x: Array, slack: Array, z: Array, ratio: Array | float = 1.0) -> Complementary:
    """`ratio` is a typical multiplier over a typical slack."""
    s, z = form.cone.complementary(ratio * slack, z)
    s = s / ratio
    return Complementary(x, s, z, -(form.slope(x) + form.system.adjoint(z)), slack - s)


def face_at(form: StandardForm, point: Complementary, ratio: Array | float = 1.0) -> Face:
    M, dual_diagonal = form.cone.face(point.s, point.z, ratio, 0.0)
    return Face(M, form.system.mapped(M), dual_diagonal)


def face_shifts(like: Array, ratio: Array | float = 1.0) -> Shifts:
    limits = tolerances(like)
    return Shifts(limits.face_primal * ratio, limits.face_dual / ratio)


def _on_active_bounds(form: StandardForm, point: Complementary) -> Array:
    system, bounds = form.system, form.layout.bounds
    if not bounds:
        return point.x
    is_active = point.z[:bounds] > 0
    count = system.per_variable(is_active.astype(point.x.dtype))  # two, where the bounds meet
    limits = system.per_variable(jnp.where(is_active, form.b[:bounds] / system.edge, 0))
    return jnp.where(count > 0, limits / count, point.x)


def polished(form: StandardForm, x: Array, z: Array) -> Polished:
    """For the lean method: a fixed number of steps with each factorisation. If they fail, the point stays as it is."""
    limits = tolerances(x)
    ratio = (inf_norm(z) + limits.least_size) / (inf_norm(x) + limits.least_size)
    is_flat = not form.layout.cones and x.dtype == jnp.float64

    # More rows bring more near ties, which settle one after another. So each doubling is allowed another round.
    most_rounds = _MOST_ROUNDS + (len(z) // _FEW_ROWS).bit_length()

    def point_at(x: Array, z: Array) -> Complementary:
        return complementary(form, x, form.b - form.system.times(x), z, ratio)

    def error(point: Complementary) -> Array:
        return inf_norm(jnp.concatenate([point.dual_residual / ratio, point.primal_residual]))

    def is_polished(point: Complementary) -> Array:
        return error(point) <= limits.polished * (inf_norm(point.x) + limits.least_size)

    def one_round(start: _Progress) -> _Progress:
        face = face_at(form, start.point, ratio)
        factor, _ = regularised(face.system, face.dual_diagonal, face_shifts(x, ratio))

        def step(number: Array, so_far: _Progress) -> _Progress:
            point = so_far.point
            dx, w = factor.solve(point.dual_residual, face.M.apply(point.primal_residual))
            moved = point_at(point.x + dx, point.z + face.M.adjoint(w))
            # If the first step has left the face, later ones would lead astray. The next round starts from there.
            is_taken = (number == 0) | (error(moved) < error(point))
            return _Progress(so_far.rounds, choose(is_taken, moved, point), inf_norm(dx))

        # In a loop, an accelerator would keep one more copy of the whole family's matrices, for the face's rows.
        unroll = not current_target().chunks_fit_cache
        end = lax.fori_loop(0, limits.polishing_steps + is_flat, step, start, unroll=unroll)
        return end._replace(rounds=start.rounds + 1)

    def needs_round(so_far: _Progress) -> Array:
        return (so_far.rounds == 0) | ((so_far.rounds < most_rounds) & ~jnp.all(is_polished(so_far.point)))

    start = _Progress(jnp.int32(0), point_at(x, z), jnp.zeros_like(ratio))
    if is_flat and current_target().host_is_near:
        # One round is enough, unless a row with little slack and a small multiplier was misjudged.
        _, end, last_move = lax.while_loop(needs_round, one_round, start)
    else:
        _, end, last_move = lax.fori_loop(0, _ROUNDS, lambda _, so_far: one_round(so_far), start)

    # Verification measures an equation against its own terms, which must then not be mere round-off.
    size = inf_norm(end.x) + limits.least_size
    noise = limits.noise * size
    tidy = (
        jnp.where(jnp.abs(end.x) > noise, _on_active_bounds(form, end), 0),
        jnp.where(jnp.abs(end.z) > noise * ratio, end.z, 0),
    )
    # Nearly dependent columns leave less curvature than the shift. Tiny residuals then hide an x that is still far off.
    creep = jnp.where(is_polished(end), last_move / size, 0) if is_flat and form.system.P is not None else None
    return Polished(*choose(is_polished(end), tidy, (x, z)), creep)
