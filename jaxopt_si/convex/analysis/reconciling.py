"""Moves the right sides of dependent equalities by the rounding that has put them at odds.

Margins that should have the same sum differ by 1e-7 in float32. No step can remove that residual. It drives the
multipliers along a null vector, and keeps a point from its face, where the derivative is taken.
"""

import jax.numpy as jnp
from jax import Array, lax

from jaxopt_si.convex.analysis.form import StandardForm
from jaxopt_si.convex.tolerances import tolerances
from jaxopt_si.execution.lanes import choose, dot, inf_norm, positions
from jaxopt_si.kkt.system import Regularisation

_ROUNDING = 16  # in units of the data's eps
_SOFTNESS = 1e-8  # of a row in the least-squares problem: well above round-off, and well below a singular value squared
_LEAST_SHARE = 1e-4  # of the largest right side
_NULL = 1e-3  # a unit vector that A' shrinks to this is a null vector
_NOISE = 1e-12  # a smaller fraction of the right sides harms nothing


def may_be_at_odds(form: StandardForm) -> bool:
    limits = tolerances(form.b)
    return form.layout.equalities > 1 and limits.data_eps > limits.eps


def _is_equality(form: StandardForm) -> Array:
    return positions(form.b) >= len(form.b) - form.layout.equalities


def reconciled(form: StandardForm) -> StandardForm:
    """Beforehand, by one factorisation. Each right side gives way in proportion to its size, as its rounding does."""
    if not may_be_at_odds(form):
        return form
    is_equality = _is_equality(form)
    b = jnp.where(is_equality, form.b, 0)
    size = inf_norm(b)
    share = jnp.maximum(jnp.abs(b) / jnp.where(size > 0, size, 1), _LEAST_SHARE)
    softness = jnp.where(is_equality, _SOFTNESS * share, 1)
    rows = form.system.scaled(row=is_equality.astype(b.dtype), cost=jnp.zeros_like(size))
    factor = rows.factor(Regularisation.convex(1.0, softness))

    def unreached(_: Array, residual: Array) -> Array:
        x, _ = factor.solve(jnp.zeros_like(form.c), residual)
        return residual - rows.times(x)

    odds = lax.fori_loop(0, 3, unreached, b)
    is_rounding = inf_norm(odds / share) <= _ROUNDING * tolerances(b).data_eps * size
    return form._replace(b=jnp.where(is_rounding & (inf_norm(odds) > _NOISE * size), form.b - odds, form.b))


def reconciled_at(form: StandardForm, x: Array, z: Array, last_z: Array) -> tuple[StandardForm, Array]:
    """Afterwards, with no factorisation. Once all else has converged, z still moves along the null vector.

    So the residual's part along that move is the odds. Also gives z without its drift.
    """
    is_equality = _is_equality(form)
    move = jnp.where(is_equality, z - last_z, 0)
    null = move * lax.rsqrt(dot(move, move))
    odds = dot(form.b - form.system.times(x), null) * null
    size = inf_norm(jnp.where(is_equality, form.b, 0))
    is_rounding = inf_norm(odds) <= _ROUNDING * tolerances(x).data_eps * size
    are_at_odds = is_rounding & (inf_norm(form.system.adjoint(null)) <= _NULL) & (inf_norm(odds) > _NOISE * size)
    b, z = choose(are_at_odds, (form.b - odds, z - dot(z, null) * null), (form.b, z))
    return form._replace(b=b), z
