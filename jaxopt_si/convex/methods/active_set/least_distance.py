"""Turns a QP whose P is definite on the equalities' null space into a search for the nearest point to the origin.

With Z a basis of that space for which Z'PZ = I, and x0 the minimum under the equalities alone, x = x0 + Zu costs
|u|^2 / 2 more than x0. The rows become low <= Mu <= high, where M depends on the matrices alone.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxopt_si.convex.analysis.elimination import Elimination, eliminate
from jaxopt_si.convex.analysis.ranged import Matrices, RangedPoint, Vectors, without_noise
from jaxopt_si.convex.methods.active_set.gram_pivots import Ranges
from jaxopt_si.convex.tolerances import tolerances
from jaxopt_si.execution.lanes import inf_norm, largest
from jaxopt_si.execution.linalg import add_diagonal, cholesky_for_solves, matmul, row_norms, transposed_copy


class Reduced(NamedTuple):
    """What depends on the matrices alone."""

    elimination: Elimination
    Z: Array  # NaN if P is not definite on the null space
    M: Array  # with rows of unit length
    row_unit: Array


def _curved(P: Array, v: Array) -> Array:
    """P v, for a P that may be given as its diagonal."""
    return P @ v if P.ndim == 2 else (P * v.T).T


def reduce(matrices: Matrices, has_bounds: bool, dependent: int, is_shared: bool = True) -> Reduced:
    P, A, E = matrices
    assert P is not None
    elimination = eliminate(E, dependent, is_shared)
    if len(E):
        Z = elimination.null_space()
        H = add_diagonal(Z.T @ _curved(P, Z), (elimination.free == len(P)).astype(P.dtype))  # one in a spare slot
        Z = cholesky_for_solves(H).on_the_right(Z)
    else:
        Z = transposed_copy(cholesky_for_solves(jnp.diag(P) if P.ndim == 1 else P).inverse_factor())
    M = jnp.concatenate([Z, matmul(A, Z)]) if has_bounds else matmul(A, Z)
    length = row_norms(M)
    row_unit = 1 / jnp.where(length > 0, length, 1)
    return Reduced(elimination, Z, M * row_unit[:, None], row_unit)


def shifted(matrices: Matrices, reduced: Reduced, vectors: Vectors) -> tuple[Array, Ranges]:
    """x0, and the ranges of Mu."""
    P, A, E = matrices
    assert P is not None
    x = reduced.elimination.particular(vectors.b) if len(E) else jnp.zeros_like(vectors.c)
    slope = vectors.c + _curved(P, x) if len(E) else vectors.c
    x -= reduced.Z @ (slope @ reduced.Z)
    values = jnp.concatenate([x, A @ x]) if len(reduced.M) > len(A) else A @ x
    unit = reduced.row_unit
    low = (vectors.low - values) * unit
    high = (vectors.high - values) * unit
    price_low, price_high = (
        None if price is None else price / unit for price in (vectors.price_low, vectors.price_high)
    )
    size = largest(jnp.maximum(low, -high))
    return x, Ranges(low, high, price_low, price_high, tolerances(x).pivot_feasible * size)


def restored(matrices: Matrices, reduced: Reduced, c: Array, x0: Array, y: Array, steps: Array) -> RangedPoint:
    """From the multipliers of M's rows."""
    P, A, E = matrices
    assert P is not None
    move = reduced.Z @ (y @ reduced.M)
    x = without_noise(x0 - move, inf_norm(move))
    y = without_noise(y, inf_norm(y)) * reduced.row_unit
    if not len(E):
        return RangedPoint(x, y, x[:0], steps)
    on_bounds, on_rows = jnp.split(y, [len(y) - len(A)])
    gradient = _curved(P, x) + c + on_rows @ A + (on_bounds if len(on_bounds) else 0)
    y_eq = reduced.elimination.multipliers(gradient)
    return RangedPoint(x, y, without_noise(y_eq, inf_norm(y_eq)), steps)
