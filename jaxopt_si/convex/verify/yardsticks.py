"""What a residual is measured against when the terms of its own equation vanish.

A controller's late states die away, until their equations hold nothing but the round-off of larger ones. So every
variable has a scale, and an equation may also be off by what a tiny fraction of those scales would explain:

    a row, by that fraction of its reach, the sum of |A_ij| scale_j;
    a variable's stationarity, by a slope that costs that fraction of the objective over its scale,
        but never by more than a small part of the variable's own slope, |c_j| + P_jj scale_j.

The second limit keeps a cheap variable, such as a heavily discounted input, as accurate as a dear one. Arioli, Demmel
and Duff (1989) treat the vanishing rows of a linear system in the same way.

The scales come from the point itself. One that has run off along a ray must not excuse its own errors, so they follow
it only a little farther than the data explains. Bounds often stand for infinity, so they count only if nothing else
does.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxopt_si.convex.analysis.scaling import ScaledProblem
from jaxopt_si.convex.tolerances import tolerances
from jaxopt_si.execution.lanes import inf_norm, largest, positions, total
from jaxopt_si.kkt.operators import Unstacked
from jaxopt_si.kkt.system import System

_FARTHEST = 1e4  # times the balanced scale. Beyond that, allowances would fall below round-off
_BEYOND_DATA = 1e3  # times the size that the data explains


class Scales(NamedTuple):
    """A variable's scale is the largest entry of x, in the user's units and in balanced ones. The stricter counts."""

    users: Array
    balanced: Array
    least_fraction: Array  # the fraction of those scales that holds whatever x is
    row_unit: Array | float  # a violation of one, in the user's units
    column_unit: Array | float  # likewise, a gradient of one
    cost_unit: Array | float  # the objective's size, if no variable has a cost

    @staticmethod
    def of_users_data(
        matrices: System | Unstacked, P_diagonal: Array, x: Array, z: Array, least: Array | float
    ) -> "Scales":
        """Balanced units give all columns one size. The `least` scale stands in for an x that vanishes."""
        in_matrix = (positions(z) >= matrices.layout.bounds).astype(z.dtype)
        column_size = matrices.magnitudes().adjoint(in_matrix) + jnp.sqrt(jnp.abs(P_diagonal))
        users = jnp.maximum(inf_norm(x), least)
        balanced = jnp.where(column_size > 0, jnp.maximum(inf_norm(column_size * x) / column_size, least), users)
        return Scales(users, balanced, least / jnp.where(users > 0, users, 1), 1.0, 1.0, 1.0)

    @staticmethod
    def of_equilibrated(problem: ScaledProblem, x: Array) -> "Scales":
        """Its units are balanced, and the data is near one in them. That stands in for an x that vanishes."""
        users = jnp.maximum(inf_norm(x * problem.column), 1) / problem.column
        balanced = jnp.maximum(inf_norm(x), 1)
        column_unit = problem.cost * problem.column
        return Scales(users, balanced, 1 / balanced, problem.row, column_unit, jnp.minimum(problem.cost, 1))


class Allowances(NamedTuple):
    """What passes the default tolerance even where an equation has no terms at all. None is zero."""

    violation: Array  # of each row
    stationarity: Array  # of each variable
    idle_force: Array  # what each variable draws from the multipliers of rows with slack
    gap: Array
    scale: Array  # of each variable
    credible: Array  # the fraction of the point's size that the data explains
    credible_terms: Array  # of each row: the largest that the data explains


def allowances(
    matrices: System | Unstacked, c: Array, b: Array, P_diagonal: Array, x: Array, scales: Scales
) -> Allowances:
    limits = tolerances(x)
    tiny = float(jnp.finfo(x.dtype).tiny) ** 0.5

    near = jnp.minimum(scales.users, scales.balanced)
    far = jnp.clip(scales.users, scales.balanced, _FARTHEST * scales.balanced)
    reach = matrices.magnitudes().times(near)
    is_bound = positions(b) < matrices.layout.bounds
    by_row = _ratios(b, reach)
    explained = jnp.maximum(largest(jnp.where(is_bound, 0, by_row)), largest(_ratios(c, P_diagonal * near)))
    explained = jnp.where(explained > 0, explained, largest(by_row))
    credible = jnp.clip(_BEYOND_DATA * explained, scales.least_fraction, 1)
    # A quadratic cost squares the scale, so there it goes only the root as far beyond the data.
    in_squares = near * jnp.clip(_BEYOND_DATA**0.5 * explained, scales.least_fraction, 1)
    near *= credible

    def also_in_users_units(fraction: float, size: Array, unit: Array | float) -> Array:
        """That fraction of the size, and of one in the user's units, as far as round-off lets it."""
        return jnp.maximum(fraction * jnp.minimum(size, unit), limits.noise * size)

    violation = also_in_users_units(limits.row_fraction, credible * reach, scales.row_unit)

    # Where the objective's terms vanish, the cheapest variable tells its size.
    slope = jnp.abs(c) + P_diagonal * near
    cost = jnp.abs(c) * near + P_diagonal * in_squares**2
    least_cost = -largest(jnp.where(slope > 0, -cost, -jnp.inf), -jnp.inf)
    least_cost = jnp.where(least_cost < jnp.inf, least_cost, scales.cost_unit)
    # Along a flat ray, only the linear part of the objective moves.
    linear_cost = total(jnp.abs(c) * near)
    least_cost = jnp.where(linear_cost > 0, jnp.minimum(least_cost, linear_cost), least_cost)
    objective = jnp.maximum(total((jnp.abs(c) + P_diagonal * jnp.abs(x)) * jnp.abs(x)), least_cost)
    by_objective = objective / (far + tiny)

    has_own_cost = (P_diagonal > 0) | (slope > limits.noise * by_objective)
    by_own_cost = jnp.where(has_own_cost, limits.slope_fraction * slope, jnp.inf)
    stationarity = also_in_users_units(limits.cost_fraction, by_objective, scales.column_unit)
    return Allowances(
        violation=violation + tiny,
        stationarity=jnp.minimum(stationarity, by_own_cost) + tiny,
        idle_force=jnp.minimum(stationarity / limits.cost_fraction**0.5, by_own_cost) + tiny,
        gap=limits.cost_fraction * least_cost + tiny,
        scale=scales.balanced,
        credible=credible,
        credible_terms=jnp.where(credible < 1, credible * reach, jnp.inf),
    )


def _ratios(data: Array, terms: Array) -> Array:
    """Rows that are switched off have the largest number for their data, and do not count."""
    counts = (terms > 0) & (jnp.abs(data) < jnp.finfo(data.dtype).max)
    return jnp.where(counts, jnp.abs(data) / terms, 0)
