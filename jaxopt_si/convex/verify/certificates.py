"""Proofs that a problem has no optimum, by Farkas's lemma:

    infeasible:   z in K*,    A'z = 0,           b'z < 0
    a ray:        -Ad in K,   Pd = 0,            c'd < 0

A proof must hold to round-off in every equation, against that equation's own terms. It is then exact for data that
differs from the user's in the last digits of each entry (Oettli and Prager, 1964), in any units. A method's iterate
holds only roughly, so it is first polished as a solution of the problem with b = 0 and c = 0, and then tidied.
"""

import jax.numpy as jnp
from jax import Array

from jaxopt_si.convex.analysis.form import StandardForm
from jaxopt_si.convex.tolerances import tolerances
from jaxopt_si.convex.verify.optimality import Products
from jaxopt_si.execution.lanes import any_entry, total

_ROUND_OFF = 16  # in units of eps: what is left of an equation's terms when they cancel
_CURVED_ROUND_OFF = 30  # in units of the root of eps
_VANISHED = 0.05  # an entry that polishing shrinks to this fraction of itself is meant to be zero


def _noise(terms: Array) -> Array:
    return _ROUND_OFF * tolerances(terms).data_eps * terms


def _gains(terms: Array, is_curved: Array) -> Array:
    """Whether the sum of the terms is negative by more than the round-off in a certificate could explain."""
    limits = tolerances(terms)
    margin = jnp.where(any_entry(is_curved), _CURVED_ROUND_OFF * limits.data_eps**0.5, limits.gain).astype(terms.dtype)
    return -total(terms) > margin * total(jnp.abs(terms))


def _outside_dual_cone(form: StandardForm, z: Array) -> Array:
    return form.cone.must_vanish(z, _noise(jnp.abs(z)), dual=True)


def proves_infeasible(form: StandardForm, z: Array, terms: Products) -> Array:
    is_wrong = jnp.concatenate([jnp.abs(terms.Atz) > _noise(terms.in_columns), _outside_dual_cone(form, z) & (z != 0)])
    return ~any_entry(is_wrong) & _gains(form.b * z, form.cone.on_curved_boundary(z, _noise(jnp.abs(z)), dual=True))


def proves_ray(form: StandardForm, ray: Array, terms: Products) -> Array:
    slack = -terms.Ax
    noise = _noise(terms.in_rows)
    holds = ~any_entry(form.cone.must_vanish(slack, noise, dual=False) & (jnp.abs(slack) > noise))
    if terms.Px is not None:
        in_curvature = jnp.asarray(terms.in_curvature)
        holds &= ~any_entry(jnp.abs(terms.Px) > _noise(in_curvature))
        # Rounding errors cancel in d'Pd, and true curvature does not.
        holds &= total(ray * terms.Px - tolerances(ray).data_eps * jnp.abs(ray) * in_curvature) <= 0
    return holds & _gains(form.c * ray, form.cone.on_curved_boundary(slack, noise, dual=False))


def crossed_bounds(form: StandardForm) -> Array:
    """A certificate if some variable's range is empty, and otherwise zero."""
    A = form.system
    lower, upper = form.box()
    on_bounds, on_rows = jnp.split(form.b, [len(A.edge)])
    crossed = jnp.where(A.edge != 0, A.per_bound(lower > upper) / jnp.abs(A.edge), on_bounds < 0)
    return jnp.concatenate([crossed, jnp.zeros_like(on_rows)])


def with_bound_multipliers(form: StandardForm, z: Array) -> Array:
    """Chooses the multipliers of the bounds anew, to cancel what they can of A'z exactly."""
    A = form.system
    bounds = len(A.edge)
    if not bounds:
        return z
    on_bounds = z[:bounds]
    on_rows = z[bounds:]
    pull = A.matrix_adjoint(on_rows)
    pull = jnp.where(jnp.abs(pull) > _noise(A.magnitudes().matrix_adjoint(jnp.abs(on_rows))) / 2, pull, 0)
    is_present = A.edge != 0
    cancelling = jnp.where(is_present, jnp.maximum(-A.per_bound(pull) / A.edge, 0), 0)

    # Bounds that cross, or that no number meets, are a proof by themselves.
    width = A.per_variable(jnp.where(is_present, form.b[:bounds] / jnp.abs(A.edge), jnp.inf))
    is_crossed = (A.per_bound(width) < 0) & (bounds == 2 * len(form.c))
    shared = A.per_bound(A.per_variable(on_bounds * jnp.abs(A.edge))) / jnp.abs(A.edge)
    is_impossible = ~is_present & (form.b[:bounds] < 0)
    on_bounds = jnp.where(is_impossible, on_bounds, cancelling + jnp.where(is_crossed, shared, 0))
    return jnp.concatenate([on_bounds, on_rows])


def without_vanished(before: Array, after: Array) -> Array:
    """Zero where polishing has all but removed an entry. An equation whose terms are mere noise would never hold."""
    return jnp.where((jnp.abs(after) > _VANISHED * jnp.abs(before)) & (before != 0), after, 0)


def tidied_farkas(form: StandardForm, z: Array) -> Array:
    """For z in the dual cone: within it beyond doubt, and with the bounds' multipliers exact."""
    return with_bound_multipliers(form, jnp.where(_outside_dual_cone(form, z), 0, z))
