"""Equilibration: units for the variables, rows and cost in which the data is near one."""

from dataclasses import replace
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxopt_si.convex.structure.form import Screened, StandardForm, screen, stack
from jaxopt_si.convex.tolerances import tolerances
from jaxopt_si.core.program import Program
from jaxopt_si.execution.kernels import computed_once
from jaxopt_si.execution.lanes import choose, inf_norm, largest, total
from jaxopt_si.execution.linalg import diagonal, matvec, vecmat

_PASSES = 5
_SETTLED = 0.5  # in powers of two
_BOUND_WEIGHT = 0.25  # bounds are often far from where the solution lies
_CURVATURE_WEIGHT = 0.5
_STAND_IN_FOR_INFINITY = 1e15


class ScaledProblem(NamedTuple):
    """The equilibrated problem. The user's x is `column * x`, and their multipliers are `row * z / cost`.

    The factors are powers of two, so scaling changes no digit of the data or of the residuals.
    """

    form: StandardForm
    column: Array
    row: Array
    cost: Array
    valid: Array
    present: Array


def prepare(program: Program) -> ScaledProblem:
    return equilibrate(screen(stack(program)))


def equilibrate(screened: Screened) -> ScaledProblem:
    form = screened.form
    column_exponent, cost_exponent = _balance_logarithms(form)
    column, cost = computed_once(_power_of_two(column_exponent), _power_of_two(cost_exponent))
    A = form.A.scaled(column=column)
    size = form.cone.pool(jnp.concatenate([jnp.abs(A.edge), largest(jnp.abs(A.dense))]), largest)
    size = jnp.where(size > 0, size, form.cone.pool(jnp.abs(form.b), largest))
    (row,) = computed_once(_power_of_two(jnp.where(size > 0, -_log2(size), 0)))
    P = None if form.P is None else form.P * (cost * column)[None] * column[:, None]
    scaled = replace(form, P=P, c=cost * column * form.c, A=A.scaled(row=row), b=row * form.b)
    return ScaledProblem(scaled, column, row, cost, screened.valid, screened.present)


def _balance_logarithms(form: StandardForm) -> tuple[Array, Array]:
    """Curtis-Reid scaling: shifts that bring the logarithms of all entries towards zero, in least squares.

    b takes part as one more column and c as one more row, so that solutions and multipliers come out near one too.
    """
    A = form.A
    bounds = len(form.A.edge)
    pool = form.cone.pool
    A_weight, A_log = _logarithms(A.dense)
    c_weight, c_log = _logarithms(form.c)
    P_weight, P_log = _logarithms(jnp.zeros_like(form.c) if form.P is None else diagonal(form.P))
    P_weight = _CURVATURE_WEIGHT * P_weight
    P_log = _CURVATURE_WEIGHT * P_log
    row_count = jnp.concatenate([jnp.abs(A.edge), total(A_weight)])
    telling = (pool(row_count, total) > 0) & (jnp.abs(form.b) < _STAND_IN_FOR_INFINITY)
    b_weight, b_log = _logarithms(jnp.where(telling, form.b, 0))
    bound_weight, bound_log = (_BOUND_WEIGHT * A.per_variable(v) for v in (b_weight, b_log))
    b_weight = b_weight[bounds:]
    b_log = b_log[bounds:]

    def pooled(v: Array) -> Array:
        return pool(jnp.concatenate([A.edge, v]), total)[bounds:]

    def mean(weighted: Array, weight: Array) -> Array:
        return weighted / jnp.maximum(weight, _BOUND_WEIGHT)

    row_weight = pooled(row_count[bounds:] + b_weight)
    row_log = total(A_log) + b_log
    column_weight = total(A_weight, 1) + c_weight + bound_weight + 4 * P_weight
    column_log = total(A_log, 1) + c_log - bound_log + 2 * P_log
    rhs_weight = total(b_weight) + total(bound_weight + P_weight)
    cost_weight = total(c_weight + P_weight)

    def one_pass(
        state: tuple[Array, Array, tuple[Array, Array, Array]],
    ) -> tuple[Array, Array, tuple[Array, Array, Array]]:
        count, moving, (column, rhs, cost) = state
        row = -mean(pooled(row_log + vecmat(column, A_weight) + b_weight * rhs), row_weight)
        others = matvec(A_weight, row) + c_weight * cost - bound_weight * rhs + 2 * P_weight * (cost - rhs)
        column = -mean(column_log + others, column_weight)
        curvature = P_log + 2 * P_weight * column
        by_variable = bound_log - bound_weight * column - curvature - P_weight * cost
        rhs = -mean(total(b_log + b_weight * row) + total(by_variable), rhs_weight)
        cost = -mean(total(c_log + c_weight * column + curvature - P_weight * rhs), cost_weight)
        change = jnp.maximum(
            inf_norm(column - rhs - (state[2][0] - state[2][1])), jnp.abs(cost + rhs - state[2][2] - state[2][1])
        )
        return count + 1, moving & (change > _SETTLED), choose(moving, (column, rhs, cost), state[2])

    zero = jnp.zeros_like(form.c)
    start = jnp.int32(0), zero[0] == 0, (zero, zero[0], zero[0])
    column, rhs, cost = lax.while_loop(lambda state: (state[0] < _PASSES) & jnp.any(state[1]), one_pass, start)[2]
    return column - rhs, cost + rhs


def _logarithms(values: Array) -> tuple[Array, Array]:
    """One where an entry counts, and its logarithm there; zeros elsewhere."""
    size = jnp.abs(values)
    counts = size > tolerances(values).negligible * largest(size)
    return counts.astype(values.dtype), jnp.where(counts, _log2(size), 0)


def _log2(positive: Array) -> Array:
    """The logarithm to within 0.09, read off the bits."""
    info = jnp.finfo(positive.dtype)
    bits = lax.bitcast_convert_type(positive, jnp.dtype(f"int{info.bits}"))
    dropped = info.bits - 32  # without AVX-512, only 32-bit integers convert in vectors
    leading = (bits >> dropped).astype(jnp.int32)
    return leading.astype(positive.dtype) * 2.0 ** (dropped - info.nmant) - (info.maxexp - 1)


def _power_of_two(exponent: Array) -> Array:
    """Exactly two to the nearest whole power, within a range where products of a few stay finite."""
    info = jnp.finfo(exponent.dtype)
    biased = jnp.clip(exponent, -info.maxexp // 3, info.maxexp // 3) + (info.maxexp - 0.5)
    return lax.bitcast_convert_type(biased.astype(jnp.int32).astype(f"int{info.bits}") << info.nmant, exponent.dtype)
