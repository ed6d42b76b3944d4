"""Balances second-order cones that stand for |w|^2 <= p q, as most that come from a model do.

Such a cone has the rows (p + q) / 2, (p - q) / 2 and w. If p is far larger than q, then q survives only in the last
digits of the first two rows. The boost (p, q) -> (a p, q / a) maps the cone onto itself, and restores the balance.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxopt_si.cones import RowMap
from jaxopt_si.cones.protocol import Diagonal, LinearMap
from jaxopt_si.cones.second_order import SecondOrderCones
from jaxopt_si.cones.stacked import flat
from jaxopt_si.convex.analysis.form import StandardForm
from jaxopt_si.execution.lanes import dot, largest, positions, total
from jaxopt_si.kkt.layout import Layout

_SAME = 1e-3  # entries of two rows that differ by a smaller fraction are taken for one term


class _Boost(NamedTuple):
    """For a group of second-order cones. Its arrays are (size, count)."""

    side: Array  # 1 on a rotated cone's first row, -1 on the row that pairs with it, and 0 elsewhere
    factor: Array | None  # a. Without it, the map gives p and q themselves

    def apply(self, v: Array) -> Array:
        v = v.reshape(self.side.shape)
        p = dot(jnp.abs(self.side), v)
        q = dot(self.side, v)
        if self.factor is None:
            return flat(jnp.where(self.side > 0, p, jnp.where(self.side < 0, q, v)))
        a = self.factor
        return flat(jnp.where((self.side != 0) & (a != 1), (a * p + self.side * q / a) / 2, v))

    def adjoint(self, v: Array) -> Array:
        return self.apply(v)


def can_rotate(layout: Layout) -> bool:
    return any(isinstance(part, SecondOrderCones) for part in layout.cone.parts)


def find_sides(form: StandardForm) -> Array:
    """`_Boost.side` for all rows. The row that pairs with a cone's first is the one that shares the most terms."""
    blocks = iter(form.system.cone_blocks())
    sides = []
    for part, b in form.cone.split(form.b):
        if not isinstance(part, SecondOrderCones):
            sides.append(jnp.zeros_like(b))
            continue
        sizes = jnp.abs(jnp.concatenate([next(blocks), b[None]]))
        sizes = sizes.reshape(len(sizes), part.size, part.count, *b.shape[1:])
        shared_terms = total((jnp.abs(sizes - sizes[:, :1]) < _SAME * sizes[:, :1]).astype(b.dtype))
        row = positions(shared_terms)
        score = jnp.where((row > 0) & (shared_terms > 0), shared_terms + row.astype(b.dtype) / (2 * part.size), 0)
        best = largest(score)
        sides.append(flat(jnp.where(best > 0, jnp.where(row == 0, 1, jnp.where(score == best, -1, 0)), 0)))
    return jnp.concatenate(sides).astype(form.b.dtype)


def boost(layout: Layout, side: Array, factor: Array | None) -> RowMap:
    """Symmetric, so it serves slacks and multipliers. Without a `factor`, it shows the sizes of p and q."""
    blocks: list[LinearMap] = []
    for part, own_side, own_factor in layout.cone.split(side, side if factor is None else factor):
        if isinstance(part, SecondOrderCones):
            own_side, own_factor = part.by_cone(own_side, own_factor)
            blocks.append(_Boost(own_side, None if factor is None else own_factor))
        else:
            blocks.append(Diagonal(jnp.ones_like(own_side)))
    return RowMap(tuple(blocks), layout.cone)


def mapped_form(form: StandardForm, by: RowMap) -> StandardForm:
    return StandardForm(form.system.mapped(by), form.c, by.apply(form.b))
