"""Proofs that a problem has no optimum, by Farkas's lemma:

    infeasible:   z in K*,    A'z = 0,           b'z < 0
    a ray:        -Ad in K,   Pd = 0,            c'd < 0

A proof must hold to round-off in every equation, against that equation's own terms. It is then exact for data that
differs from the user's in the last digits of each entry (Oettli and Prager, 1964), in any units. A method's iterate
holds only roughly, so it is cleaned up first.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import solve_triangular

from jaxopt_si.convex.structure.form import StandardForm
from jaxopt_si.convex.structure.scaling import ScaledProblem
from jaxopt_si.convex.tolerances import tolerances
from jaxopt_si.execution.lanes import any_entry, choose, dot, each_lane, inf_norm, total
from jaxopt_si.execution.linalg import matvec, vecmat

_ROUND_OFF = 16  # in units of eps: what is left of an equation's terms when they cancel
_CURVED_ROUND_OFF = 30  # in units of the root of eps
_CLEANING_ROUNDS = 10
_REGULARISATION = 30  # in units of eps: a projection takes smaller singular values for zero
_VANISHED = 0.05  # an entry that a projection shrinks to this share of itself is meant to be zero


class Certificates(NamedTuple):
    z: Array
    ray: Array
    proves_infeasible: Array
    proves_ray: Array


def _noise(terms: Array) -> Array:
    return _ROUND_OFF * tolerances(terms).eps * terms


def _gains(terms: Array, is_curved: Array) -> Array:
    """Whether the sum of the terms is negative by more than the round-off in a certificate could explain."""
    limits = tolerances(terms)
    margin = jnp.where(any_entry(is_curved), _CURVED_ROUND_OFF * limits.eps**0.5, limits.gain).astype(terms.dtype)
    return -total(terms) > margin * total(jnp.abs(terms))


def _outside_dual_cone(form: StandardForm, z: Array) -> Array:
    return form.cone.must_vanish(z, _noise(jnp.abs(z)), dual=True)


def proves_infeasible(form: StandardForm, z: Array) -> Array:
    terms = form.A.magnitudes().adjoint(jnp.abs(z))
    cancels = ~any_entry(jnp.abs(form.A.adjoint(z)) > _noise(terms))
    is_in_cone = ~any_entry(_outside_dual_cone(form, z) & (z != 0))
    return cancels & is_in_cone & _gains(form.b * z, form.cone.on_curved_boundary(z, _noise(jnp.abs(z)), dual=True))


def proves_ray(form: StandardForm, ray: Array) -> Array:
    slack = -form.A.times(ray)
    noise = _noise(form.A.magnitudes().times(jnp.abs(ray)))
    holds = ~any_entry(form.cone.must_vanish(slack, noise, dual=False) & (jnp.abs(slack) > noise))
    if form.P is not None:
        Pd = form.curvature(ray)
        terms = matvec(jnp.abs(form.P), jnp.abs(ray))
        holds &= ~any_entry(jnp.abs(Pd) > _noise(terms))
        # Rounding errors cancel in d'Pd, and true curvature does not.
        holds &= dot(ray, Pd) <= tolerances(ray).eps * dot(jnp.abs(ray), terms)
    return holds & _gains(form.c * ray, form.cone.on_curved_boundary(slack, noise, dual=False))


def without_noise(v: Array, share: float) -> Array:
    """Zero in the entries below that share of the largest."""
    return jnp.where(jnp.abs(v) > share * inf_norm(v), v, 0)


def with_bound_multipliers(form: StandardForm, z: Array) -> Array:
    """Chooses the multipliers of the bounds anew, to cancel what they can of A'z exactly."""
    A = form.A
    bounds = len(A.edge)
    on_bounds = z[:bounds]
    on_rows = z[bounds:]
    pull = matvec(A.dense, on_rows)
    pull = jnp.where(jnp.abs(pull) > _noise(matvec(jnp.abs(A.dense), jnp.abs(on_rows))) / 2, pull, 0)
    is_present = A.edge != 0
    cancelling = jnp.where(is_present, jnp.maximum(-A.per_bound(pull) / A.edge, 0), 0)

    # Bounds that cross, or that no number meets, are a proof by themselves.
    width = A.per_variable(jnp.where(is_present, form.b[:bounds] / jnp.abs(A.edge), jnp.inf))
    is_crossed = (A.per_bound(width) < 0) & (A.sides == 2)
    shared = A.per_bound(A.per_variable(on_bounds * jnp.abs(A.edge))) / jnp.abs(A.edge)
    is_impossible = ~is_present & (form.b[:bounds] < 0)
    on_bounds = jnp.where(is_impossible, on_bounds, cancelling + jnp.where(is_crossed, shared, 0))
    return jnp.concatenate([on_bounds, on_rows])


def cleaned(problem: ScaledProblem, z: Array, ray: Array, try_farkas: Array, try_ray: Array) -> Certificates:
    """Projects z, or else the ray, onto its equations, again and again until it is a proof or the rounds run out.

    Each entry moves in proportion to its own size, as in affine scaling. So zeros stay zeros, and entries that only
    the method's inexactness made shrink to nothing, whatever the units.
    """
    form = problem.form
    eps = tolerances(z).eps
    try_ray = try_ray & ~try_farkas

    def is_unfinished(found: Certificates) -> Array:
        return (try_farkas & ~found.proves_infeasible) | (try_ray & ~found.proves_ray)

    def one_round(state: tuple[Array, Array, Certificates]) -> tuple[Array, Array, Certificates]:
        count, tight, found = state
        z = with_bound_multipliers(form, without_noise(found.z / inf_norm(found.z), eps))
        ray = without_noise(found.ray / inf_norm(found.ray), eps)
        tight |= form.cone.must_vanish(-form.A.times(ray), _noise(form.A.magnitudes().times(jnp.abs(ray))), dual=False)

        new_z, new_ray = each_lane(_projected, z.ndim > 1)(form, z, ray, tight, try_ray)
        new_z = jnp.where(jnp.abs(new_z) > _VANISHED * jnp.abs(z), new_z, 0)
        new_z = with_bound_multipliers(form, jnp.where(_outside_dual_cone(form, new_z), 0, new_z))
        new_ray = jnp.where(jnp.abs(new_ray) > _VANISHED * jnp.abs(ray), new_ray, 0)

        is_farkas = try_farkas & proves_infeasible(form, new_z)
        tested = Certificates(new_z, new_ray, is_farkas, try_ray & proves_ray(form, new_ray))
        return count + 1, tight, choose(is_unfinished(found), tested, found)

    def goes_on(state: tuple[Array, Array, Certificates]) -> Array:
        count, _, found = state
        return (count < _CLEANING_ROUNDS) & jnp.any(is_unfinished(found))

    no = jnp.zeros_like(try_ray)
    start = (jnp.int32(0), jnp.zeros_like(z, bool), Certificates(jnp.where(problem.present, z, 0), ray, no, no))
    # Most steps need no round. XLA would move the rounds' large matrices out of a bare loop, and build them anyway.
    return lax.cond(goes_on(start), lambda: lax.while_loop(goes_on, one_round, start)[2], lambda: start[2])


def _projected(form: StandardForm, z: Array, ray: Array, tight: Array, is_ray: Array) -> tuple[Array, Array]:
    """The least relative change that gives A'z = 0, or Pd = 0 and Ad = 0 on the `tight` rows. It has no lanes.

    With M the matrix in those relative units and 1 the vector itself, the changes are M'^+ M'1 and M^+ M1. Both come
    from one QR factorisation of M, stacked on a little of the identity because M is singular.
    """
    n = len(ray)
    rows = form.A.matrix()
    P = jnp.zeros((0, n), ray.dtype) if form.P is None else form.P
    for_farkas = _normalised(jnp.concatenate([rows * z[:, None], jnp.zeros_like(P)]), axis=0)
    for_ray = _normalised(jnp.concatenate([rows * tight[:, None], P]) * ray, axis=1)
    M = jnp.where(is_ray, for_ray, for_farkas)
    Q, R = jnp.linalg.qr(jnp.concatenate([M, _REGULARISATION * tolerances(z).eps * jnp.eye(n, dtype=M.dtype)]))
    Q = Q[: len(M)]
    z_change = matvec(Q, solve_triangular(R, M.sum(axis=0), trans="T"))[: len(z)]
    ray_change = solve_triangular(R, vecmat(M.sum(axis=1), Q))
    return z - z * z_change, ray - ray * ray_change


def _normalised(M: Array, axis: int) -> Array:
    terms = jnp.abs(M).sum(axis=axis, keepdims=True)
    return M / jnp.where(terms > 0, terms, 1)
