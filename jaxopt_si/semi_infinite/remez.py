"""Remez's exchange (1934), for a fit on a line or on a few bands: one small linear solve a round, and no LP.

The constraint's entries are r - e and r + e for the weighted error e on each band, with r the last variable. A
reference has as many points as there are variables. The error is levelled on it, with alternating signs, and its
points move to the error's peaks. Nonnegative multipliers then prove that no fit does better, whatever the basis.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.linalg import lu_factor, lu_solve, solve_triangular

from jaxopt_si.core.status import Status
from jaxopt_si.execution.kernels import computed_once
from jaxopt_si.execution.linalg import matvec, vecmat
from jaxopt_si.semi_infinite.constraints import Constraints, into_cube
from jaxopt_si.semi_infinite.result import SemiInfiniteResult
from jaxopt_si.semi_infinite.start import TINY_MARGIN
from jaxopt_si.semi_infinite.state import Limits

_MOST_ROUNDS = 30
_POINTS_A_VARIABLE = 8  # on each band, in the rounds
_SHRINKING = 10  # of the stencil, from one parabola to the next
_PARABOLAS_IN_ROUNDS = 1
_PARABOLAS_IN_CHECK = 5
_SURELY_BELOW = 4  # times a peak's drop to its neighbours on the grid, is more than it can rise between them
_LEAST_ERROR = 1e-11  # of the terms; a smaller one is left to the cutting planes, which work with differences


class Sizes(NamedTuple):
    variables: int
    fine: int  # points on each band, in the last check


class _Peaks(NamedTuple):
    """In the order of the bands, and along each. An empty slot has the height minus infinity."""

    u: Array
    label: Array
    height: Array
    ceiling: Array  # that the error near it does not pass; infinite if that is in doubt


def _errors(constraints: Constraints, x: Array, u: Array) -> Array:
    """(bands, points)."""
    slacks = jax.vmap(lambda at: constraints.each[0].slacks(x.at[-1].set(0), at[None]), out_axes=1)(u)
    return computed_once(slacks[1::2])[0]


def _peaks(constraints: Constraints, x: Array, resolution: int, parabolas: int) -> _Peaks:
    """The highest local maxima of |e| on a grid, each refined by parabolas on ever smaller stencils."""
    spacing = 1 / (resolution - 1)
    errors = _errors(constraints, x, spacing * np.r_[1, np.arange(resolution), resolution - 2])  # mirrored at the ends
    count = len(x) + 4 * len(errors) + 8
    sign = jnp.where(errors[:, 1:-1] < 0, -1.0, 1.0)
    before, middle, after = (sign * errors[:, k : k + resolution] for k in range(3))
    is_peak = ((middle > before) | (np.arange(resolution) == 0)) & (middle >= after)
    guess = middle + _SURELY_BELOW * (2 * middle - before - after)
    rank = jnp.where(is_peak, guess if parabolas == _PARABOLAS_IN_CHECK else middle, -jnp.inf).ravel()
    ranked, index = lax.top_k(jnp.where(jnp.isnan(middle).ravel(), jnp.inf, rank).astype(jnp.float32), count + 1)
    index = (-lax.top_k(-index[:-1].astype(jnp.float32), count)[0]).astype(jnp.int32)
    sign, is_peak, guess, *stencil = (part.ravel()[index] for part in (sign, is_peak, guess, before, middle, after))
    band, place = jnp.divmod(index, resolution)

    def vertex(values: Array) -> Array:
        drop = 2 * values[1] - values[0] - values[2]
        return jnp.clip(
            jnp.where(drop > 0, (values[2] - values[0]) / (2 * drop), jnp.sign(values[2] - values[0])), -1, 1
        )

    def closer(_: Array, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        u, width, values = state
        u = u + width * vertex(values)
        width = width / _SHRINKING
        errors = _errors(constraints, x, (u + width * np.array([[-1], [0], [1]])).ravel()).reshape(-1, 3, count)
        return u, width, sign * jnp.sum(jnp.where(np.arange(len(errors))[:, None, None] == band, errors, 0), axis=0)

    u, width, values = lax.fori_loop(0, parabolas, closer, (spacing * place, jnp.array(spacing), jnp.stack(stencil)))
    step = vertex(values)
    height = values[1] + step * (values[2] - values[0]) / 2 - step**2 * (2 * values[1] - values[0] - values[2]) / 2
    # A stencil that has lost its peak has a slope, which is followed back across the grid's own spacing.
    slope = jnp.where(jnp.abs(step) < 1, 0, jnp.abs(values[2] - values[0]) / 2)
    reach = jnp.where(slope > 1e-10 * values[1], spacing / width, 1)
    ceiling = jnp.minimum(guess, values.max(axis=0) + reach * (values.max(axis=0) - values.min(axis=0)))
    ceiling = jnp.maximum(jnp.where(is_peak, jnp.maximum(ceiling, stencil[1]), -jnp.inf), ranked[-1].astype(x.dtype))
    ceiling = jnp.where(ranked[0] < jnp.inf, ceiling, jnp.inf)
    label = 2 * band + (sign < 0)
    return _Peaks(into_cube(u + width * step), label, jnp.where(is_peak, height, -jnp.inf), ceiling)


def _alternating(peaks: _Peaks, count: int) -> tuple[Array, Array]:
    """The slots of so many peaks with alternating signs, the highest among them; and whether there are that many."""
    slots = jnp.arange(len(peaks.u))
    exists = peaks.height > -jnp.inf
    side = peaks.label % 2
    previous = lax.cummax(jnp.append(-1, jnp.where(exists, slots, -1)[:-1]))
    run = jnp.cumsum(exists & (side != side[previous]))
    is_beaten = (peaks.height > peaks.height[:, None]) | (
        (peaks.height == peaks.height[:, None]) & (slots < slots[:, None])
    )
    kept = exists & ~jnp.any((run == run[:, None]) & is_beaten, axis=1)

    def drop(kept: Array) -> Array:
        """The lowest goes, and with it the lower of its neighbours. If only one may go, it is an end."""
        heights = jnp.where(kept, peaks.height, jnp.inf)
        is_end = (slots == jnp.argmax(kept)) | (slots == jnp.max(jnp.where(kept, slots, 0)))
        lowest = jnp.argmin(jnp.where(is_end | (kept.sum() > count + 1), heights, jnp.inf))
        left = jnp.max(jnp.where(kept & (slots < lowest), slots, 0))
        right = jnp.argmax(kept & (slots > lowest))
        neighbour = jnp.where(is_end[lowest], lowest, jnp.where(heights[left] < heights[right], left, right))
        return kept & (slots != lowest) & (slots != neighbour)

    kept = lax.while_loop(lambda kept: kept.sum() > count, drop, kept)
    return lax.top_k(jnp.where(kept, -slots, -len(slots)).astype(jnp.float32), count)[1], kept.sum() == count


def _least_squares(constraints: Constraints, n: int) -> Array:
    """Its error is orthogonal to the basis, so it changes sign often enough to give a first reference."""
    bands = constraints.entries[0] // 2
    points = 2 * n + 4
    u = jnp.tile((jnp.arange(points) + 0.4) / points, bands)[:, None]
    a, b = constraints.rows(jnp.zeros(n), u, jnp.repeat(2 * jnp.arange(bands), points))
    R = jnp.linalg.qr(a.at[:, -1].set(-b), mode="r")
    return jnp.append(solve_triangular(R[:-1, :-1], R[:-1, -1]), 0)


def remez(sizes: Sizes, member: tuple[Constraints, Limits]) -> tuple[SemiInfiniteResult, Array]:
    """A result that is OPTIMAL only if it passed the check, and the size of the constraint's terms."""
    constraints, limits = member
    n = sizes.variables
    eps = jnp.finfo(limits.tol.dtype).eps

    def allowance(x: Array, terms: Array) -> Array:
        return jnp.maximum(limits.tol * jnp.minimum(TINY_MARGIN * x[-1], 1), (8 + n / 8) * eps * terms)

    def one_round(state: tuple) -> tuple:
        rounds, _, x, *_ = state
        peaks = _peaks(constraints, x, _POINTS_A_VARIABLE * n + 32, _PARABOLAS_IN_ROUNDS)
        chosen, is_enough = _alternating(peaks, n)
        a, b = constraints.rows(jnp.zeros(n), peaks.u[chosen, None], peaks.label[chosen])
        factors = lu_factor(a)
        levelled = lu_solve(factors, -b)
        # Convergence is quadratic, so this last step leaves the square of the share by which the peaks differed.
        is_level = peaks.height.max() - x[-1] <= jnp.sqrt(1e-3 * limits.tol) * x[-1]
        goes_on = (
            is_enough & (levelled[-1] > x[-1]) & ~is_level & (rounds + 1 < jnp.minimum(limits.max_iter, _MOST_ROUNDS))
        )
        return rounds + 1, goes_on, levelled, peaks.u[chosen], peaks.label[chosen], a, b, factors

    first = (jnp.int32(0), jnp.array(True), _least_squares(constraints, n))
    blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(one_round, first)[3:])
    rounds, _, x, u, label, a, b, factors = lax.while_loop(lambda state: state[1], one_round, first + blank)

    cost = jnp.zeros(n).at[-1].set(1)
    multipliers = jnp.maximum(lu_solve(factors, cost, trans=1), 0)
    stationarity = vecmat(multipliers, a) - cost
    dual = jnp.max(jnp.abs(stationarity) / jnp.abs(a).max(axis=0))
    terms = jnp.max(matvec(jnp.abs(a), jnp.abs(x)) + jnp.abs(b))
    gap = jnp.abs(jnp.sum(stationarity * x)) + jnp.sum(multipliers * jnp.abs(matvec(a, x) + b))
    peaks = _peaks(constraints, x, sizes.fine, _PARABOLAS_IN_CHECK)
    allowed = allowance(x, terms)
    is_optimal = (peaks.ceiling.max() - x[-1] <= allowed) & (gap <= allowed) & (dual <= 1e3 * n * eps)
    is_optimal &= constraints.is_sound & (x[-1] > _LEAST_ERROR * terms)

    worst = jnp.argmax(peaks.height)
    violation = jnp.maximum(peaks.height[worst] - x[-1], 0)
    order = jnp.argsort(u)
    nothing = x[:0]
    result = SemiInfiniteResult(
        x=x,
        objective=x[-1],
        status=jnp.where(is_optimal, jnp.int32(Status.OPTIMAL), jnp.int32(Status.NUMERICAL_ERROR)),
        iterations=rounds,
        **dict.fromkeys(("dual_ub", "dual_lb", "dual_eq", "dual_cone"), nothing),
        **dict.fromkeys(("dual_lower", "dual_upper", "ray"), 0 * x),
        primal_residual=limits.tol * violation / allowed,
        dual_residual=dual,
        gap=limits.tol * gap / allowed,
        bound=x[-1] - gap,
        violation=violation,
        worst_point=constraints.point(peaks.u[worst, None], peaks.label[worst]),
        points=jax.vmap(constraints.point)(u[order, None], label[order]),
        multipliers=multipliers[order],
        constraints=jnp.zeros(n, jnp.int32),
        entries=label[order].astype(jnp.int32),
        inner_iterations=jnp.int32(0),
        proved=jnp.array(False),
    )
    return result, terms
