"""Judges a point: the one place that decides between optimal, infeasible and unbounded."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxopt_si.convex.structure.scaling import ScaledProblem
from jaxopt_si.convex.tolerances import tolerances
from jaxopt_si.execution.lanes import dot, inf_norm, largest, total
from jaxopt_si.execution.linalg import matvec


class Candidate(NamedTuple):
    """A point, with multipliers in the dual cone, and how good it is."""

    x: Array
    z: Array
    objective: Array
    primal: Array
    dual: Array
    gap: Array

    @property
    def error(self) -> Array:
        worst = jnp.maximum(jnp.maximum(self.primal, self.dual), self.gap)
        return jnp.where(jnp.isnan(worst), jnp.inf, worst)


class Residuals(NamedTuple):
    candidate: Candidate
    slack: Array  # b - Ax
    stationarity: Array  # Px + c + A'z
    proves_infeasible: Array  # z is a Farkas certificate
    proves_ray: Array  # x is a direction of endless descent


def unchecked(x: Array, z: Array) -> Candidate:
    """A candidate that any other beats."""
    unknown = jnp.full_like(x[0], jnp.inf)
    return Candidate(x, z, unknown, unknown, unknown, unknown)


def check_optimality(problem: ScaledProblem, x: Array, z: Array) -> Residuals:
    """Measures each equation against the size of its own terms, so that no row hides behind a larger one.

    Where all terms are tiny, the yardstick is one unit: the user's or the equilibrated one, whichever is smaller.
    """
    form = problem.form
    limits = tolerances(x)
    cone = form.cone
    magnitudes = form.A.magnitudes()
    Ax = form.A.times(x)
    Atz = form.A.adjoint(z)
    Px = form.curvature(x)
    slack = form.b - Ax
    stationarity = Px + form.c + Atz
    x_size = inf_norm(x)
    z_size = inf_norm(z)

    def unit(users: Array, size: Array) -> Array:
        return jnp.minimum(jnp.maximum(users, limits.resolution * size), 1)

    row_terms = cone.pool(jnp.maximum(magnitudes.times(jnp.abs(x)), jnp.abs(form.b)), largest)
    primal = largest(cone.violation(slack) / jnp.maximum(row_terms, unit(problem.row, x_size)))

    cost_terms = jnp.abs(form.c) if form.P is None else jnp.abs(form.c) + matvec(jnp.abs(form.P), jnp.abs(x))
    column_terms = jnp.maximum(magnitudes.adjoint(jnp.abs(z)), cost_terms)
    dual = largest(jnp.abs(stationarity) / jnp.maximum(column_terms, unit(problem.cost * problem.column, z_size)))

    cx = dot(form.c, x)
    bz = dot(form.b, z)
    objective = cx if form.P is None else cx + dot(x, Px) / 2
    # The two halves of the duality gap are not allowed to cancel.
    gap = jnp.abs(dot(x, stationarity)) + jnp.abs(dot(z, slack))
    if x.dtype == jnp.float32:  # so loose a tolerance lets violated rows hide the slack of others
        gap += dot(jnp.abs(z), cone.violation(slack))
    gap_unit = jnp.maximum(jnp.minimum(problem.cost, 1), limits.cancellation * total(jnp.abs(form.c * x)))
    gap_unit = jnp.maximum(jnp.abs(objective), gap_unit)
    if form.P is not None:  # far out along a null vector of P, the objective is mere round-off
        noise = limits.eps * dot(cost_terms, jnp.abs(x))
        gap += jnp.where(noise > limits.inaccurate * gap_unit, noise, 0)
    candidate = Candidate(x, z, objective, primal, dual, gap / gap_unit)

    column_defect = largest(jnp.abs(Atz) / _strictness(problem.column))
    row_defect = largest(cone.violation(-Ax) / _strictness(problem.row))
    # Px shrinks only with the root of the distance run, so the curvature along x is the sharper test.
    row_defect = row_defect if form.P is None else jnp.maximum(row_defect, inf_norm(Px) / 10)
    is_flat = dot(x, Px) <= limits.flat * cx**2
    infeasible = _certifies(-bz, total(jnp.abs(form.b * z)), column_defect, z_size)
    has_ray = _certifies(-cx, total(jnp.abs(form.c * x)), row_defect, x_size)
    return Residuals(candidate, slack, stationarity, infeasible, has_ray if form.P is None else has_ray & is_flat)


def _strictness(factor: Array) -> Array:
    """Tightens a certificate's test towards the user's units, as far as round-off allows."""
    return jnp.clip(factor, min(100 * tolerances(factor).resolution, 1), 1)


def _certifies(gain: Array, gain_terms: Array, defect: Array, size: Array) -> Array:
    """Whether a direction gains more than round-off could explain, while all but satisfying its equations."""
    threshold = tolerances(gain).certificate
    return (gain > threshold / 10 * gain_terms) & (defect <= threshold * jnp.minimum(gain, size))
