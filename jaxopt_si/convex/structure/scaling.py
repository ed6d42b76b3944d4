"""Equilibration: units for the variables, rows and cost in which the data is near one."""

from dataclasses import replace
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxopt_si.convex.structure import rotated
from jaxopt_si.convex.structure.curtis_reid import Thoroughness, balancing_exponents, rough_log2
from jaxopt_si.convex.structure.form import StandardForm, stack
from jaxopt_si.convex.structure.screening import screen
from jaxopt_si.core.program import Program
from jaxopt_si.execution.kernels import computed_once
from jaxopt_si.execution.lanes import largest

_LEAST_BOOST = 2  # in powers of two; a smaller one is not worth the rounding of the data


class ScaledProblem(NamedTuple):
    """The equilibrated problem. The user's x is `column * x`, and their objective is this one over `cost`.

    The factors are powers of two, so they change no digit of the data or of the residuals.
    """

    form: StandardForm
    column: Array
    row: Array
    cost: Array
    boost: rotated.Boost | None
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
        return rotated.boosted_vector(self.form.layout, self.boost.inverse() if inverse else self.boost, v)


def prepare(program: Program, how: Thoroughness) -> ScaledProblem:
    """One member's data in standard form, screened and equilibrated."""
    form, valid, present = screen(stack(program))
    boost = None
    if form.layout.cones:
        side = rotated.find_sides(form)
        exponents = balancing_exponents(rotated.unrotated(form, side), side, how)
        assert exponents.boost is not None
        boost = rotated.Boost(
            side, _power_of_two(jnp.where(jnp.abs(exponents.boost) < _LEAST_BOOST, 0, exponents.boost))
        )
        form = rotated.boosted_form(form, boost)
    else:
        exponents = balancing_exponents(form, None, how)
    column, cost = computed_once(
        _power_of_two(exponents.column - exponents.rhs), _power_of_two(exponents.cost + exponents.rhs)
    )
    A = form.A.scaled(column=column)
    (row,) = computed_once(_row_factors(replace(form, A=A)))
    P = None if form.P is None else form.P * (cost * column)[None] * column[:, None]
    scaled = replace(form, P=P, c=cost * column * form.c, A=A.scaled(row=row), b=row * form.b)
    return ScaledProblem(scaled, column, row, cost, boost, valid, present)


def _row_factors(form: StandardForm) -> Array:
    """Brings each row's largest entry to one; in an empty row, its right-hand side."""
    size = jnp.concatenate([jnp.abs(form.A.edge), largest(jnp.abs(form.A.dense))])
    size = form.cone.pool(size, largest)
    size = jnp.where(size > 0, size, form.cone.pool(jnp.abs(form.b), largest))
    return _power_of_two(jnp.where(size > 0, -rough_log2(size), 0))


def _power_of_two(exponent: Array) -> Array:
    """Exactly two to the nearest whole power, within a range where products of a few stay finite."""
    info = jnp.finfo(exponent.dtype)
    biased = jnp.clip(exponent, -info.maxexp // 3, info.maxexp // 3) + (info.maxexp - 0.5)
    return lax.bitcast_convert_type(biased.astype(jnp.int32).astype(f"int{info.bits}") << info.nmant, exponent.dtype)
