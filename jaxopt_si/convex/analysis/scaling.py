"""Equilibration: units for the variables, rows and cost in which the data is near one."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxopt_si.convex.analysis import rotated
from jaxopt_si.convex.analysis.curtis_reid import Thoroughness, balancing_exponents, rough_log2
from jaxopt_si.convex.analysis.form import StandardForm, stack
from jaxopt_si.convex.analysis.screening import screen
from jaxopt_si.core.program import Program
from jaxopt_si.execution.kernels import computed_once
from jaxopt_si.execution.lanes import dot, inf_norm, largest, positions, total

_LEAST_BOOST = 2  # in powers of two; a smaller one is not worth the rounding of the data
_LEAST_DISTANCE = 1e-5  # times the least size of x; nearer rows, such as x >= 1e-12, say nothing of that size


class ScaledProblem(NamedTuple):
    """The equilibrated problem. The user's x is `column * x`, and their objective is this one over `cost`.

    The factors are powers of two, so they change no digit of the data or of the residuals.
    """

    form: StandardForm
    column: Array
    row: Array
    cost: Array
    boost: tuple[Array, Array] | None  # the sides and factors of `rotated.boost`
    valid: Array
    present: Array  # False on rows that are switched off or empty

    def users_multipliers(self, z: Array) -> Array:
        return self._boosted(z, inverse=False) * self.row / self.cost

    def own_multipliers(self, users_z: Array) -> Array:
        return self._boosted(users_z, inverse=True) * self.cost / self.row

    def users_slacks(self, s: Array) -> Array:
        return self._boosted(s, inverse=True) / self.row

    def _boosted(self, v: Array, inverse: bool) -> Array:
        if self.boost is None:
            return v
        side, factor = self.boost
        return rotated.boost(self.form.layout, side, 1 / factor if inverse else factor).apply(v)


def prepare(program: Program, how: Thoroughness) -> ScaledProblem:
    """One member's data in standard form, screened and equilibrated."""
    form, valid, present = screen(stack(program))
    boost = None
    if rotated.can_rotate(form.layout):
        bounds = form.layout.bounds
        side = rotated.find_sides(form)
        unrotated = rotated.mapped_form(form, rotated.boost(form.layout, side, None))
        exponents = balancing_exponents(unrotated, side[bounds:], how)
        assert exponents.boost is not None
        exponent = jnp.where(jnp.abs(exponents.boost) < _LEAST_BOOST, 0, exponents.boost)
        boost = side, jnp.concatenate([jnp.ones_like(side[:bounds]), _power_of_two(exponent)])
        form = rotated.mapped_form(form, rotated.boost(form.layout, *boost))
    else:
        exponents = balancing_exponents(form, None, how)
    column, cost = computed_once(
        _power_of_two(exponents.column - exponents.rhs), _power_of_two(exponents.cost + exponents.rhs)
    )
    (row,) = computed_once(_row_factors(form._replace(system=form.system.scaled(column=column))))
    return ScaledProblem(form.scaled(row, column, cost), column, row, cost, boost, valid, present)


def prepare_quickly(form: StandardForm) -> ScaledProblem:
    """In one pass, with no screening: rows get unit length, and x and the cost one unit each."""
    system, c, b = form
    squared = form.cone.pool(system.squared_norms(), largest)
    is_off = (positions(b) < form.layout.linear) & (b == jnp.inf)
    length = jnp.where(is_off, 0, lax.rsqrt(jnp.where(squared > 0, squared, 1)))
    b = jnp.where(is_off, 0, b * length)

    # The geometric mean of the rows' distances from the origin. x is at least as large as the origin's violation.
    counts = (jnp.abs(b) > _LEAST_DISTANCE * largest(form.cone.violation(b))).astype(b.dtype)
    x_unit = jnp.exp2(dot(counts, rough_log2(jnp.abs(b))) / jnp.maximum(total(counts), 1))
    slope = inf_norm(c) + inf_norm(system.curvature(jnp.ones_like(c))) * x_unit
    slope = jnp.where(slope > 0, slope, 1)

    # A row that is switched off becomes 0 <= 1.
    scaled = StandardForm(system.scaled(length, cost=x_unit / slope), c / slope, jnp.where(is_off, 1, b / x_unit))
    return ScaledProblem(scaled, x_unit, length / x_unit, 1 / (slope * x_unit), None, x_unit > 0, ~is_off)


def _row_factors(form: StandardForm) -> Array:
    """Brings each row's largest entry to one; in an empty row, its right-hand side."""
    size = jnp.concatenate([jnp.abs(form.system.edge), form.system.row_sizes()])
    size = form.cone.pool(size, largest)
    size = jnp.where(size > 0, size, form.cone.pool(jnp.abs(form.b), largest))
    return rough_reciprocal(size)


def rough_reciprocal(size: Array) -> Array:
    """As a power of two, which changes no digit of what it multiplies. One for a size of zero."""
    return _power_of_two(jnp.where(size > 0, -rough_log2(size), 0))


def _power_of_two(exponent: Array) -> Array:
    """Exactly two to the nearest whole power, within a range where products of a few stay finite."""
    info = jnp.finfo(exponent.dtype)
    biased = jnp.clip(exponent, -info.maxexp // 3, info.maxexp // 3) + (info.maxexp - 0.5)
    return lax.bitcast_convert_type(biased.astype(jnp.int32).astype(f"int{info.bits}") << info.nmant, exponent.dtype)
