"""From an LP to a tableau and back. Members that share their matrices all start from the basis of their centre.

The tableau's variables are numbered: first x, then the rows' values in units of each row's length. One more number
stands for an artificial variable, which is in no row and has no cost.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxopt_si.convex.analysis.elimination import Elimination, eliminate
from jaxopt_si.convex.analysis.ranged import Matrices, RangedPoint, Vectors, without_noise
from jaxopt_si.convex.analysis.scaling import rough_reciprocal
from jaxopt_si.convex.methods.simplex.tableau import Tableau, Variables, crashed, laid_out, optimised, violation
from jaxopt_si.execution.lanes import argmax, inf_norm, pick, positions, put, rows_at, scattered

_CENTRE_SAMPLE = 64
_TIGHT = 1e-9  # an earlier solution's slack or multiplier is zero if it is a smaller fraction of the largest
_PREFERENCE = 1e3  # a pivot may be so much weaker, to grant a wish of the next rank
_FEASIBLE = 1e-9  # as a fraction of the largest value


class Basis(NamedTuple):
    """What depends on the matrices alone, and on a choice of basic variables."""

    elimination: Elimination
    A: Array  # with rows of about unit length, and with the equalities that were not eliminated
    row_unit: Array
    T: Array
    basic: Array
    others: Array
    is_at_high: Array | None  # for the others; None if each member is to choose by its costs


def first_basis(matrices: Matrices, dependent: int | None) -> Basis:
    """The rows' values are basic. So is a variable for each equality, unless `dependent` is None: they stay rows."""
    _, A, E = matrices
    n = A.shape[1]
    if dependent is None:
        A = jnp.concatenate([A, E])
    elimination = eliminate(E[:0] if dependent is None else E, dependent or 0)
    row_unit = rough_reciprocal(jnp.linalg.norm(A, axis=1))  # so that whole numbers give exact vertices
    A = A * row_unit[:, None]
    T = jnp.concatenate([elimination.by_free, A @ elimination.null_space()]) if len(elimination.basic) else A
    artificial = n + len(A)
    basic, others = (jnp.where(index < n, index, artificial) for index in (elimination.basic, elimination.free))
    return Basis(
        elimination,
        A,
        row_unit,
        laid_out(T),
        jnp.concatenate([basic, n + jnp.arange(len(A), dtype=jnp.int32)]),
        others,
        None,
    )


def shared_basis(matrices: Matrices, centre: Vectors | None, dependent: int, is_sparse: bool) -> Basis:
    """The optimal basis of the `centre`, or the last one if it has no optimum."""
    first = first_basis(matrices, dependent)
    if centre is None:
        return first
    tableau, _ = optimised(tableau_at(first, centre), jnp.int32(10 * sum(first.T.shape)), is_sparse)
    others = tableau.others
    return first._replace(
        T=tableau.T, basic=tableau.basic.number, others=others.number, is_at_high=others.value > others.low
    )


def basis_near(first: Basis, vectors: Vectors, x: Array, y: Array) -> Basis:
    """That of an earlier solution, which may be NaN. `y` is for all the variables; equalities stayed rows."""
    m, n = first.A.shape
    low, high = (ends[:-1] for ends in _ranges(first, vectors))
    values = jnp.concatenate([x, first.A @ x])
    is_at_low, is_at_high = (jnp.abs(values - end) <= _TIGHT * inf_norm(x) for end in (low, high))
    is_active = (jnp.abs(y) > _TIGHT * inf_norm(y)) | (low == high)
    has_end = (low > -jnp.inf) | (high < jnp.inf)
    # Who should be at an end: those with multipliers, then tight ones, then variables, and then rows.
    wishes = [is_active, is_at_low | is_at_high, has_end & (positions(y) < n), has_end]
    weight = jnp.select(wishes, [_PREFERENCE**rank for rank in (4, 3, 2, 1)], 1.0)
    T, basic, others = crashed(first.T, first.basic, first.others, weight.astype(x.dtype))

    by_cost = jnp.isnan(values) & (jnp.pad(vectors.c, (0, m)) < 0)
    wants_high = is_at_high | by_cost | (is_active & (y > 0) & ~is_at_low)
    return first._replace(T=T, basic=basic, others=others, is_at_high=rows_at(wants_high, others))


def centre(family: dict[str, Array], count: Array | int) -> dict[str, Array]:
    """A weighted mean of the first `count` members, which is feasible if they are. Those far out weigh nothing."""

    def mean(v: Array) -> Array:
        evenly = jnp.arange(_CENTRE_SAMPLE, dtype=jnp.float32) / _CENTRE_SAMPLE
        v = v[(evenly * jnp.float32(count)).astype(jnp.int32)]
        finite = jnp.where(jnp.isfinite(v), v, 0)
        log_size = jnp.log(jnp.abs(finite).max(axis=1, initial=0) + jnp.finfo(v.dtype).tiny)
        weight = jax.nn.sigmoid(4 * (log_size.mean() + 2 - log_size))[:, None] * jnp.isfinite(v)
        return jnp.where(
            jnp.isfinite(v).mean(axis=0) > 0.5,
            (weight * finite).sum(axis=0) / weight.sum(axis=0),
            jnp.nanmean(v, axis=0),
        )[None]

    return jax.tree.map(lambda v: mean(v) if len(v) > 1 else v, family)


def _ranges(basis: Basis, vectors: Vectors) -> tuple[Array, Array]:
    """Of all the tableau's variables."""
    n = len(vectors.c)
    as_rows = vectors.b[len(basis.elimination.basic) :]

    def of_all(limits: Array, endless: float) -> Array:
        limits = jnp.concatenate([limits, as_rows])
        own, rows = jnp.split(limits, [len(limits) - len(basis.A)])
        return jnp.concatenate(
            [
                own if len(own) else jnp.full(n, endless, own.dtype),
                rows * basis.row_unit,
                jnp.full(1, endless, own.dtype),
            ]
        )

    return of_all(vectors.low, -jnp.inf), of_all(vectors.high, jnp.inf)


def _in_basis(basis: Basis) -> Array:
    """T as (basic, others)."""
    return basis.T.T if len(basis.basic) > len(basis.others) else basis.T


def tableau_at(basis: Basis, vectors: Vectors, start: Vectors | None = None) -> Tableau:
    """The others are at ends of the ranges of `start`, if that is given, or at zero if those have none."""
    low, high = _ranges(basis, vectors)
    T = _in_basis(basis)
    cost = jnp.concatenate([vectors.c, jnp.zeros(len(basis.A) + 1, T.dtype)])
    reduced = cost[basis.others]
    if basis.is_at_high is not None or len(basis.elimination.basic):
        reduced += cost[basis.basic] @ T

    others_low, others_high = (ends[basis.others] for ends in (_ranges(basis, start) if start else (low, high)))
    wants_high = reduced < 0 if basis.is_at_high is None else basis.is_at_high
    value = jnp.where(wants_high & (others_high < jnp.inf) | (others_low == -jnp.inf), others_high, others_low)
    value = jnp.where(jnp.isinf(value), 0, value)

    # Any one solution of the equalities tells where the basic variables are.
    basic_value = T @ value
    if len(basis.elimination.basic):
        x = basis.elimination.particular(vectors.b)
        known = jnp.concatenate([x, basis.A @ x, jnp.zeros(1, T.dtype)])
        basic_value = known[basis.basic] + T @ (value - known[basis.others])
    basic = Variables(basis.basic, basic_value, low[basis.basic], high[basis.basic])
    return Tableau(basis.T, basic, Variables(basis.others, value, low[basis.others], high[basis.others]), reduced)


def values_and_multipliers(tableau: Tableau, count: int) -> tuple[Array, Array]:
    """Of the `count` variables of the tableau, in their own order."""
    zeros = jnp.zeros(count + 1, tableau.cost.dtype)
    values = scattered(
        scattered(zeros, tableau.basic.number, tableau.basic.value), tableau.others.number, tableau.others.value
    )
    return values[:count], scattered(zeros, tableau.others.number, -tableau.cost)[:count]


def farkas_or_multipliers(tableau: Tableau, count: int, leaving: Array, is_ray: Array) -> tuple[Array, Array]:
    """As `values_and_multipliers`. If it `is_ray`, the `leaving` row is beyond mending, and so is a certificate."""
    basic = tableau.basic
    sign = jnp.where(pick(basic.value, leaving) > pick(basic.high, leaving), 1.0, -1.0)
    by_others = jnp.where(is_ray, sign * tableau.row(leaving), tableau.cost)
    values, y = values_and_multipliers(tableau._replace(cost=by_others), count)
    return values, put(y, pick(basic.number, leaving), sign * is_ray.astype(y.dtype))


def most_violated(tableau: Tableau, fraction: Array | float = _FEASIBLE) -> tuple[Array, Array]:
    """The basic variable that is furthest from its range, and whether that is more than round-off."""
    excess = violation(tableau.basic)
    size = jnp.maximum(inf_norm(tableau.basic.value), inf_norm(tableau.others.value))
    return argmax(jnp.where(excess > fraction * size, excess, 0))


def restored(basis: Basis, vectors: Vectors, values: Array, y: Array, steps: Array) -> RangedPoint:
    n = len(vectors.c)
    x = without_noise(values[:n], jnp.abs(values[:n]).max())
    on_bounds, on_rows = jnp.split(without_noise(y, jnp.abs(vectors.c).max()), [n])
    y_eq = x[:0]
    if len(basis.elimination.basic):
        y_eq = basis.elimination.multipliers(vectors.c + on_bounds + on_rows @ basis.A)
        y_eq = without_noise(y_eq, jnp.abs(y_eq).max())
    y = jnp.concatenate([on_bounds, on_rows * basis.row_unit, y_eq])
    y, y_eq = jnp.split(y, [len(y) - len(vectors.b)])
    return RangedPoint(x, y[len(y) - len(vectors.low) :], y_eq, steps)
