"""Finds invalid data and switched-off rows, and leaves only finite numbers for the methods."""

from dataclasses import replace
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxopt_si.convex.structure.form import Rows, StandardForm
from jaxopt_si.execution.lanes import largest, positions, total
from jaxopt_si.execution.linalg import add_diagonal, cholesky, diagonal


class Screened(NamedTuple):
    form: StandardForm  # every number finite
    valid: Array
    present: Array  # False on rows that are switched off or empty


def screen(form: StandardForm) -> Screened:
    """Rewrites a row that always holds as 0 <= 1, one that never does as 0 <= -1, and invalid data as zeros."""
    A = form.A
    b = form.b
    bounds = len(A.edge)
    is_linear = positions(b) < form.layout.linear
    is_unlimited = is_linear & jnp.isinf(b)
    row_size = jnp.concatenate([jnp.abs(A.edge), total(jnp.abs(A.dense))])
    cost_size = jnp.abs(form.c) if form.P is None else jnp.abs(form.c) + total(jnp.abs(form.P))
    # NaN and infinities survive a sum, and 0 * b keeps them without overflowing.
    valid = jnp.isfinite(total(row_size + jnp.where(is_unlimited, 0, 0 * b)) + total(cost_size))
    if form.P is not None:
        valid &= is_convex(form.P)

    is_empty = is_linear & (row_size == 0)
    kept = valid & ~is_unlimited & ~is_empty
    stand_in = jnp.where(is_linear, jnp.where(valid & (b < 0), -1, 1), 0).astype(b.dtype)
    b = jnp.where(kept, b, stand_in)
    A = Rows(jnp.where(kept[:bounds], A.edge, 0), jnp.where(kept[None, bounds:], A.dense, 0))
    P = None if form.P is None else jnp.where(valid, form.P, 0)
    return Screened(replace(form, P=P, c=jnp.where(valid, form.c, 0), A=A, b=b), valid, kept | (b < 0))


def is_convex(P: Array) -> Array:
    """Whether P is positive semidefinite, give or take the round-off of having computed or stored it in float32."""
    info = jnp.finfo(P.dtype)
    size = jnp.abs(diagonal(P))
    stored_error = (4 + 2 * len(P) ** 0.5) * float(jnp.finfo(jnp.float32).eps)
    shift = max(float(info.eps) ** 0.55, stored_error) * size + len(P) * info.eps * largest(size) + info.tiny
    return cholesky(add_diagonal(P, shift)).exists
