"""Balances second-order cones that stand for |w|^2 <= p q, as most that come from a model do.

Such a cone has the rows (p + q) / 2, (p - q) / 2 and w. If p is far larger than q, then q survives only in the last
digits of the first two rows. The boost (p, q) -> (a p, q / a) maps the cone onto itself, and restores the balance.
"""

from dataclasses import replace
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxopt_si.cones.product import ProductCone
from jaxopt_si.cones.second_order import SecondOrderCones
from jaxopt_si.convex.structure.form import Layout, Rows, StandardForm
from jaxopt_si.execution.lanes import largest, positions, total
from jaxopt_si.execution.linalg import transpose

_SAME = 1e-3  # entries of two rows that differ by a smaller share are taken for one term


class Boost(NamedTuple):
    """One entry for each row of the matrix, bounds apart."""

    side: Array  # 1 on a rotated cone's first row, -1 on the row that pairs with it, and 0 elsewhere
    factor: Array  # a, the same throughout a cone

    def inverse(self) -> "Boost":
        return Boost(self.side, 1 / self.factor)


def matrix_cone(layout: Layout) -> ProductCone:
    """The cone of the matrix's rows."""
    return replace(layout, lower=0, upper=0).cone


def _augmented(form: StandardForm) -> Array:
    """[A, b] without the bounds, with the rows along the first axis."""
    return transpose(jnp.concatenate([form.A.dense, form.b[None, len(form.A.edge) :]]))


def _with_augmented(form: StandardForm, rows: Array) -> StandardForm:
    b = jnp.concatenate([form.b[: len(form.A.edge)], rows[:, -1]])
    return replace(form, A=Rows(form.A.edge, transpose(rows[:, :-1])), b=b)


def find_sides(form: StandardForm) -> Array:
    """`Boost.side`. The row that pairs with a cone's first is the one that shares the most terms with it."""
    cone = matrix_cone(form.layout)
    sizes = jnp.abs(_augmented(form))
    is_second_order = np.repeat(
        [isinstance(part, SecondOrderCones) for part in cone.parts], [part.rows for part in cone.parts]
    )
    is_first = (cone.identity(sizes[:, 0]) > 0) & is_second_order.reshape(-1, *[1] * (sizes.ndim - 2))
    first = cone.pool(jnp.where(is_first[:, None], sizes, 0), total)
    shared_terms = total((jnp.abs(sizes - first) < _SAME * first).astype(sizes.dtype), 1)
    tie_break = positions(shared_terms).astype(sizes.dtype) / (2 * len(sizes))
    score = jnp.where(~is_first & (shared_terms > 0), shared_terms + tie_break, 0)
    best = cone.pool(score, largest)
    return jnp.where(best > 0, jnp.where(is_first, 1, jnp.where(score == best, -1, 0)), 0).astype(sizes.dtype)


def _p_and_q(cone: ProductCone, side: Array, v: Array) -> tuple[Array, Array]:
    first = cone.pool(jnp.where(side > 0, v, 0), total)
    second = cone.pool(jnp.where(side < 0, v, 0), total)
    return first + second, first - second


def unrotated(form: StandardForm, side: Array) -> StandardForm:
    """With p and q in place of their sum and difference. It shows their sizes, but is another problem."""
    rows = _augmented(form)
    side = side[:, None]
    p, q = _p_and_q(matrix_cone(form.layout), side, rows)
    return _with_augmented(form, jnp.where(side > 0, p, jnp.where(side < 0, q, rows)))


def _boosted(cone: ProductCone, boost: Boost, v: Array) -> Array:
    side, a = boost
    p, q = _p_and_q(cone, side, v)
    return jnp.where((side != 0) & (a != 1), (a * p + side * q / a) / 2, v)


def boosted_form(form: StandardForm, boost: Boost) -> StandardForm:
    for_columns = Boost(boost.side[:, None], boost.factor[:, None])
    return _with_augmented(form, _boosted(matrix_cone(form.layout), for_columns, _augmented(form)))


def boosted_vector(layout: Layout, boost: Boost, v: Array) -> Array:
    """For slacks or multipliers: the map is symmetric."""
    bounds = layout.lower + layout.upper
    return jnp.concatenate([v[:bounds], _boosted(matrix_cone(layout), boost, v[bounds:])])
