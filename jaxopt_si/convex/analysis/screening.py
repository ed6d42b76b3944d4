"""Finds invalid data and switched-off rows, and leaves only finite numbers for the methods."""

from dataclasses import replace
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxopt_si.convex.analysis.form import StandardForm
from jaxopt_si.convex.tolerances import tolerances
from jaxopt_si.execution.lanes import largest, positions, total
from jaxopt_si.kkt.system import System

_COMPUTED_DIGITS = 0.55  # the fraction of its digits that a computed P is trusted to have kept


class Screened(NamedTuple):
    form: StandardForm  # every number finite
    valid: Array
    present: Array  # False on rows that are switched off or empty


def screen(form: StandardForm) -> Screened:
    """Rewrites a row that always holds as 0 <= 1, one that never does as 0 <= -1, and invalid data as zeros."""
    A = form.system
    b = form.b
    bounds = len(A.edge)
    is_linear = positions(b) < form.layout.linear
    is_unlimited = is_linear & jnp.isinf(b)
    row_size = jnp.concatenate([jnp.abs(A.edge), A.row_sums(jnp.abs(A.rows))])
    # NaN and infinities survive a sum, and 0 * b keeps them without overflowing.
    valid = jnp.isfinite(total(jnp.concatenate([row_size + jnp.where(is_unlimited, 0, 0 * b), 0 * form.c])))
    if A.P is not None:
        valid &= is_convex(A)

    is_empty = is_linear & (row_size == 0)
    kept = valid & ~is_unlimited & ~is_empty
    stand_in = jnp.where(is_linear, jnp.where(valid & (b < 0), -1, 1), 0).astype(b.dtype)
    b = jnp.where(kept, b, stand_in)
    rows = jnp.where(A.by_row(kept[bounds:].astype(b.dtype)) > 0, A.rows, 0)
    P = None if A.P is None else jnp.where(valid, A.P, 0)
    system = replace(A, edge=jnp.where(kept[:bounds], A.edge, 0), rows=rows, P=P)
    return Screened(StandardForm(system, jnp.where(valid, form.c, 0), b), valid, kept | (b < 0))


def is_convex(system: System) -> Array:
    """Whether P is finite and positive semidefinite, but for the round-off of computing or storing it in float32."""
    size = jnp.abs(system.diagonal())
    n = len(size)
    eps = tolerances(size).data_eps
    # Each entry's rounding moves an eigenvalue by a few eps of the diagonal, and n of them add up like a random walk.
    stored_error = 2 * (2 + n**0.5) * float(jnp.finfo(jnp.float32).eps)
    shift = max(eps**_COMPUTED_DIGITS, stored_error) * size + n * eps * largest(size) + jnp.finfo(size.dtype).tiny
    return system.is_definite(shift) & jnp.all(jnp.isfinite(size), axis=0)
