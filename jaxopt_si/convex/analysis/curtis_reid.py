"""Curtis and Reid's scaling (1972): exponents that bring the logarithms of all entries towards zero.

b takes part as one more column and c as one more row, so that solutions and multipliers come out near one too. The
sum of the squares of these residuals is minimised, one block of unknowns at a time:

    A:        log|A_ij|    + row_i + column_j
    b:        log|b_i|     + row_i + rhs
    bounds:   log|bound_j| - column_j + rhs
    c:        log|c_j|     + column_j + cost
    P:        log P_jj     + 2 column_j + cost - rhs

The rows of a cone share their exponent, but for the boost of a rotated one: plus for p, and minus for q.
"""

from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxopt_si.convex.analysis.form import StandardForm
from jaxopt_si.convex.tolerances import tolerances
from jaxopt_si.execution.lanes import choose, inf_norm, positions, total
from jaxopt_si.kkt.system import System

_BOUND_WEIGHT = 0.25  # bounds are often far from where the solution lies
_CURVATURE_WEIGHT = 0.5
_STAND_IN_FOR_INFINITY = 5e18  # 2^63, 1e20 and 1e30 are the usual ones; a squared budget can be 1e18
# A limit that leaves the origin this much room, and much more than the other data suggests, is taken for loose.
_LOOSE_LIMIT = 1e3
_LOOSE_EXCESS = 7  # in powers of two
_LOOSE_WEIGHT = 1e-3  # not zero, as such limits may be all that tells the size of the solution
_LEAST_WEIGHT = 1e-6


class Thoroughness(NamedTuple):
    most_passes: int
    settled: float  # the change of an exponent at which to stop
    is_careful: bool  # whether passes gather momentum, and loose limits are looked for


ROUGH = Thoroughness(5, 0.5, is_careful=False)
# Along a chain of n equations such as x[k + 1] = 2 x[k], sizes spread by one link a pass.
CONVERGED = Thoroughness(300, 0.02, is_careful=True)


class Exponents(NamedTuple):
    column: Array
    rhs: Array
    cost: Array
    boost: Array | None  # for each row of the matrix


class _Logarithms(NamedTuple):
    """Of an array's entries. Both are zero where an entry does not count."""

    weight: Array
    value: Array


class _Data(NamedTuple):
    counts: System  # one for each entry of the matrix that counts
    b: _Logarithms  # bounds first
    c: _Logarithms
    P: _Logarithms  # of the diagonal
    may_be_loose: Array
    # Sums over A, which every pass needs.
    by_row: _Logarithms
    by_column: _Logarithms


class _Search(NamedTuple):
    passes: Array
    is_moving: Array
    exponents: Exponents
    ahead: Exponents  # where the next pass starts
    is_loose: Array


def balancing_exponents(form: StandardForm, side: Array | None, how: Thoroughness) -> Exponents:
    """`side` marks the rows p and q of rotated cones, which `form` must hold as such."""
    data = _data(form)

    def one_pass(search: _Search) -> _Search:
        old = search.exponents
        new, is_loose = _minimise_blocks(form, data, side, search.ahead, search.is_loose)
        ahead = new
        change = jnp.maximum(
            inf_norm((new.column - new.rhs) - (old.column - old.rhs)),
            jnp.abs((new.cost + new.rhs) - (old.cost + old.rhs)),
        )
        if how.is_careful:
            # Nesterov's momentum, which takes n passes over a chain where plain ones take n^2.
            momentum = (jnp.maximum(search.passes - 2, 0) / (search.passes + 2)).astype(form.c.dtype)
            ahead = jax.tree.map(lambda now, before: now + momentum * (now - before), new, old)
        else:
            is_loose = search.is_loose
        is_moving = search.is_moving & (change > how.settled)
        return _Search(search.passes + 1, is_moving, choose(search.is_moving, new, old), ahead, is_loose)

    def goes_on(search: _Search) -> Array:
        return (search.passes < how.most_passes) & jnp.any(search.is_moving)

    zero = jnp.zeros_like(form.c)
    first = Exponents(zero, zero[0], zero[0], None if side is None else jnp.zeros_like(side))
    is_loose = data.may_be_loose if how.is_careful else jnp.zeros_like(data.may_be_loose)
    return lax.while_loop(goes_on, one_pass, _Search(jnp.int32(0), zero[0] == 0, first, first, is_loose)).exponents


def _data(form: StandardForm) -> _Data:
    system = form.system
    sizes = system.magnitudes()
    ones = jnp.ones_like(form.b[len(system.edge) :])
    # A whole column may be tiny, in a variable's own units.
    neighbours = jnp.minimum(system.by_row(system.row_sums(sizes.rows)), system.by_column(sizes.matrix_adjoint(ones)))
    counts, logarithms = (replace(system, rows=entries, P=None) for entries in _logarithms(system.rows, neighbours))
    by_row = _Logarithms(system.row_sums(counts.rows), system.row_sums(logarithms.rows))
    by_column = _Logarithms(counts.matrix_adjoint(ones), logarithms.matrix_adjoint(ones))

    has_entries = form.cone.pool(jnp.concatenate([jnp.abs(form.system.edge), by_row.weight]), total) > 0
    is_linear = positions(form.b) < form.layout.linear
    is_absent = is_linear & (form.b >= _STAND_IN_FOR_INFINITY)
    b = jnp.where(has_entries & ~is_absent, form.b, 0)
    may_be_loose = is_linear & (b > _LOOSE_LIMIT)
    sure_sizes = jnp.where(may_be_loose, _LOOSE_LIMIT, b)
    P = _logarithms(jnp.zeros_like(form.c) if system.P is None else system.diagonal())
    return _Data(counts, _logarithms(b, inf_norm(sure_sizes)), _logarithms(form.c), P, may_be_loose, by_row, by_column)


def _minimise_blocks(
    form: StandardForm, data: _Data, side: Array | None, start: Exponents, is_loose: Array
) -> tuple[Exponents, Array]:
    """Sets the rows, boosts, columns, rhs and cost in turn to their best. Also tells which limits now look loose."""
    column, rhs, cost, boost = start
    A = form.system
    bounds = len(A.edge)
    pool = replace(form.layout, lower=0, upper=0).cone.pool
    limit_weight = data.b.weight * jnp.where(is_loose, _LOOSE_WEIGHT, 1).astype(column.dtype)
    b_weight = limit_weight[bounds:]
    b_log = data.b.value[bounds:]
    bound_weight = _BOUND_WEIGHT * A.per_variable(limit_weight)
    bound_sum = _BOUND_WEIGHT * A.per_variable(limit_weight * data.b.value)
    P_weight = _CURVATURE_WEIGHT * data.P.weight

    row_weight = data.by_row.weight + b_weight
    row_sum = data.by_row.value + data.counts.matrix_times(column) + b_weight * (b_log + rhs)
    if side is None or boost is None:
        row = -_mean(pool(row_sum, total), pool(row_weight, total))
    else:
        shared = -_mean(pool(row_sum + row_weight * side * boost, total), pool(row_weight, total))
        boost = -_mean(pool(side * (row_sum + row_weight * shared), total), pool(side**2 * row_weight, total))
        row = shared + side * boost

    column_sum = data.by_column.value + data.counts.matrix_adjoint(row)
    column_sum += data.c.value + data.c.weight * cost
    column_sum -= bound_sum + bound_weight * rhs
    column_sum += 2 * P_weight * (data.P.value + cost - rhs)
    column = -_mean(column_sum, data.by_column.weight + data.c.weight + bound_weight + 4 * P_weight)

    curvature = data.P.value + 2 * column
    rhs_terms = [b_weight * (b_log + row), bound_sum - bound_weight * column - P_weight * (curvature + cost)]
    rhs = -_mean(total(jnp.concatenate(rhs_terms)), total(jnp.concatenate([b_weight, bound_weight + P_weight])))
    cost_sum = total(data.c.value + data.c.weight * column + P_weight * (curvature - rhs))
    cost = -_mean(cost_sum, total(data.c.weight + P_weight))

    excess = data.b.value + jnp.concatenate([-A.per_bound(column), row]) + rhs
    return Exponents(column, rhs, cost, boost), data.may_be_loose & (excess > _LOOSE_EXCESS)


def _mean(weighted_sum: Array, weight: Array) -> Array:
    return weighted_sum / jnp.maximum(weight, _LEAST_WEIGHT)


def _logarithms(values: Array, neighbour: Array | None = None) -> _Logarithms:
    """An entry counts unless it is noise beside its largest `neighbour`, by default the largest of the values."""
    size = jnp.abs(values)
    counts = size > tolerances(values).negligible * (inf_norm(values) if neighbour is None else neighbour)
    return _Logarithms(counts.astype(values.dtype), jnp.where(counts, rough_log2(size), 0))


def rough_log2(positive: Array) -> Array:
    """The logarithm to within 0.09, read off the bits."""
    info = jnp.finfo(positive.dtype)
    bits = lax.bitcast_convert_type(positive, jnp.dtype(f"int{info.bits}"))
    dropped = info.bits - 32  # without AVX-512, only 32-bit integers convert in vectors
    leading = (bits >> dropped).astype(jnp.int32)
    return leading.astype(positive.dtype) * 2.0 ** (dropped - info.nmant) - (info.maxexp - 1)
