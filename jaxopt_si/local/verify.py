"""The test of a local optimum, on the user's own functions and in their units. It knows nothing of the steps.

First order: the rows hold, the Lagrangian is stationary, and multipliers vanish away from their constraints. Second
order: the Hessian has no negative curvature along the active constraints (Nocedal and Wright, 2006, section 12.5).
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxopt_si.convex.tolerances import tolerances
from jaxopt_si.execution.lanes import inf_norm, largest
from jaxopt_si.local.matrices import Matrices
from jaxopt_si.local.models import Expansion

_ROUND_OFF = 4  # in units of eps: the fraction of its terms by which a computed value may be off
_WEAKLY_ACTIVE = 1e-2  # of the curvature: a barrier that is at least so stiff belongs to an active constraint
_SPARE_DIGITS = 1e-8  # an eps below which there is room to ask for more
_FLAT = 2 / 5  # of the digits: curvature below that fraction of a variable's own counts as none
_STIFF = 0.47  # of the arithmetic's digits: how far an active row's weight exceeds the curvature


class Point(NamedTuple):
    x: Array
    distance: Array  # (2, n): from the lower and the upper bounds, or one where there is none
    z: Array  # (2, n): their multipliers, or zero
    slack: Array  # of each row; zero for an equality
    y: Array


class Units(NamedTuple):
    """Of the objective and of each row: what counts as one."""

    objective: Array
    rows: Array


class Errors(NamedTuple):
    primal: Array
    dual: Array
    gap: Array


def variable_unit(x: Array) -> Array:
    return jnp.maximum(jnp.abs(x), 1)


def magnitudes(matrices: Matrices) -> Matrices:
    return jax.tree.map(jnp.abs, matrices)


def stationarity(at: Expansion, weight: Array, point: Point) -> Array:
    return weight * at.gradient + at.matrices.adjoint(point.y) - point.z[0] + point.z[1]


def violation(c: Array, is_equality: np.ndarray) -> Array:
    return jnp.where(is_equality, c, jnp.maximum(c, 0))


def objective_floor(at: Expansion, point: Point, unit: Array) -> Array:
    """What counts as one in the objective. It is less where the terms at this point are, as far as the digits allow."""
    size, sizes = jnp.abs(point.x), magnitudes(at.matrices)
    terms = largest(size * (jnp.abs(at.gradient) + sizes.curvature(size)))
    most = jnp.minimum(unit, 1)
    return jnp.clip(terms, most * min(tolerances(size).data_eps / _SPARE_DIGITS, 1) ** 0.5, most)


def errors(
    at: Expansion, weight: Array, point: Point, is_equality: np.ndarray, is_fixed: Array, units: Units
) -> Errors:
    """A residual counts as it stands, unless its function's unit is less than one. Round-off is taken off it first.

    Stationarity is measured for a relative change of each variable, and against that variable's terms if they are
    large.
    """
    x, noise = point.x, _ROUND_OFF * tolerances(point.x).data_eps
    sizes = magnitudes(at.matrices)
    floor = objective_floor(at, point, units.objective)

    row_floor = jnp.minimum(jnp.maximum(units.rows, sizes.times(variable_unit(x))), 1)
    row_noise = noise * sizes.times(jnp.abs(x))
    primal = largest((jnp.abs(violation(at.c, is_equality)) - row_noise) / row_floor)

    terms = weight * jnp.abs(at.gradient) + sizes.adjoint(jnp.abs(point.y))
    left = jnp.abs(stationarity(at, weight, point)) - noise * sizes.curvature(jnp.abs(x))
    dual = largest(jnp.where(is_fixed, 0, left) / jnp.maximum(terms, floor / variable_unit(x)))

    # Either a constraint holds with equality, or its multiplier is worth next to nothing.
    room = jnp.where(is_equality, 0, -at.c - row_noise)
    by_row = room * jnp.minimum(1 / row_floor, point.y / floor)
    by_bound = (point.distance - noise * jnp.abs(x)) * jnp.minimum(1, point.z / floor)
    return Errors(primal, dual, jnp.maximum(largest(by_row), largest(by_bound.ravel())))


class Stiffness(NamedTuple):
    """Curvatures against which those of constraints are judged."""

    variables: Array
    rows: Array  # the weight with which a row is as stiff as its variables

    @staticmethod
    def of(matrices: Matrices, x: Array, unit: Array, more: Array | float = 0) -> "Stiffness":
        """`unit` is the objective's. The Hessian's diagonal has so much `more`."""
        size = variable_unit(x)
        variables = (magnitudes(matrices).curvature(size) + unit / size) / size + more
        compliance = jax.tree.map(jnp.square, matrices).times(1 / variables)
        return Stiffness(variables, jnp.where(compliance > 0, 1 / compliance, unit))

    @property
    def of_active_rows(self) -> Array:
        """Round-off grows with this weight, and the error of treating a row as a spring falls with it."""
        return self.rows * tolerances(self.rows).eps ** -_STIFF

    def active(self, point: Point, is_equality: np.ndarray, least: float = 1) -> tuple[Array, Array]:
        """The bounds and the rows whose barriers are at `least` so many times as stiff."""
        bounds = point.z > least * self.variables * point.distance
        return bounds, is_equality | (point.y > least * self.rows * point.slack)

    def holding(self, is_held: Array, is_active: Array | np.ndarray) -> tuple[Array, Array]:
        """The diagonal and the weights that keep those variables and rows in place."""
        diagonal = jnp.where(is_held, self.variables / tolerances(self.rows).eps ** 2, 0)
        return diagonal, jnp.where(is_active, self.of_active_rows, 0)

    def curvature_test(self, point: Point, is_equality: np.ndarray, is_fixed: Array) -> tuple[Array, Array]:
        """The diagonal and the weights with which the condensed matrix is definite unless the point is a saddle."""
        bounds, rows = self.active(point, is_equality, _WEAKLY_ACTIVE)
        diagonal, weight = self.holding(bounds.any(axis=0) | is_fixed, rows)
        return diagonal + tolerances(diagonal).data_eps ** _FLAT * self.variables, weight


def is_finite(at: Expansion) -> Array:
    """NaN and infinities survive a sum."""
    return jnp.isfinite(sum(inf_norm(leaf.ravel()) for leaf in jax.tree.leaves(at) if leaf.size))
