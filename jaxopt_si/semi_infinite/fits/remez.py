"""Remez's exchange (1934), for a fit on a line or on a few bands: one small linear solve a round, and no LP.

The labels 2 b and 2 b + 1 stand for e <= r and -e <= r, with e the weighted error on band b and r the last variable. A
reference has as many points as there are variables. The error is levelled on it, with alternating signs, and its
points move to the error's peaks. Nonnegative multipliers then prove that no fit does better, whatever the basis.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.linalg import solve_triangular

from jaxopt_si.core.functions import Function
from jaxopt_si.core.status import Status
from jaxopt_si.execution.kernels import computed_once
from jaxopt_si.execution.linalg import matvec, vecmat
from jaxopt_si.semi_infinite.constraints import Box, into_cube
from jaxopt_si.semi_infinite.cutting.start import TINY_MARGIN
from jaxopt_si.semi_infinite.cutting.state import Limits
from jaxopt_si.semi_infinite.result import SemiInfiniteResult

_MOST_ROUNDS = 30
_MOST_FINE_ROUNDS = 3
_POINTS_A_VARIABLE = 5  # on each band, in the rounds
_SHRINKING = 10  # of the stencil, from one parabola to the next
_PARABOLAS_IN_ROUNDS = 1
_PARABOLAS_IN_CHECK = 5
_SURELY_BELOW = 4  # times a peak's drop to its neighbours on the grid, is more than it can rise between them
_LEAST_ERROR = 1e-11  # of the terms; a smaller one is left to the cutting planes, which work with differences


class Sizes(NamedTuple):
    variables: int
    bands: int
    fine: int  # points on each band, in the last check


class _Peaks(NamedTuple):
    """In the order of the bands, and along each. An empty slot has the height minus infinity."""

    u: Array
    label: Array
    height: Array
    ceiling: Array  # that the error near it does not pass; infinite if that is in doubt


class WeightedError(NamedTuple):
    fn: Function  # of (x, t, band)
    box: Box

    def at(self, x: Array, u: Array, band: Array) -> Array:
        """For vectors of positions and bands."""
        return jax.vmap(lambda u, band: self.fn(x[:-1], self.box.at(u[None]), band.astype(x.dtype)))(u, band)

    def rows(self, n: int, u: Array, label: Array) -> tuple[Array, Array]:
        """(a, b), where the slack is a'x + b."""
        at_one = jax.value_and_grad(lambda x, u, band: self.at(x, u[None], band[None])[0])
        b, a = jax.vmap(at_one, (None, 0, 0))(jnp.zeros(n), u, label // 2)
        sign = 2.0 * (label % 2) - 1
        return (sign[:, None] * a).at[:, -1].set(1), sign * b


def _peaks(error: WeightedError, x: Array, bands: int, resolution: int, parabolas: int) -> _Peaks:
    """The highest local maxima of |e| on a grid, each refined by parabolas on ever smaller stencils."""
    spacing = 1 / (resolution - 1)
    grid = spacing * np.r_[1, np.arange(resolution), resolution - 2]  # mirrored at the ends
    (errors,) = computed_once(error.at(x, jnp.tile(grid, bands), jnp.repeat(jnp.arange(bands), len(grid))))
    errors = errors.reshape(bands, -1)
    count = len(x) + 4 * bands + 4
    sign = jnp.where(errors[:, 1:-1] < 0, -1.0, 1.0)
    before, middle, after = (sign * errors[:, k : k + resolution] for k in range(3))
    is_peak = ((middle > before) | (np.arange(resolution) == 0)) & (middle >= after)
    guess = middle + _SURELY_BELOW * (2 * middle - before - after)
    rank = jnp.where(is_peak, guess if parabolas == _PARABOLAS_IN_CHECK else middle, -jnp.inf).ravel()
    ranked, index = lax.top_k(jnp.where(jnp.isnan(middle).ravel(), jnp.inf, rank).astype(jnp.float32), count + 1)
    ranked, index = lax.optimization_barrier((ranked, index))  # or XLA sorts the whole grid
    index = _sorted(index[:-1])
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
        errors = error.at(x, (u + width * np.array([[-1], [0], [1]])).ravel(), jnp.tile(band, 3))
        return u, width, sign * errors.reshape(3, count)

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


def _sorted(distinct: Array) -> Array:
    """By counting, which for a few dozen whole numbers takes less time than XLA's sort."""
    distinct = distinct.astype(jnp.int32)
    rank = jnp.sum(distinct[:, None] < distinct, axis=0, dtype=jnp.int32)
    return jnp.zeros_like(distinct).at[rank].set(distinct, mode="promise_in_bounds", unique_indices=True)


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
    return _sorted(jnp.where(kept, slots, len(slots) + slots))[:count] % len(slots), kept.sum() == count


def _least_squares(error: WeightedError, n: int, bands: int) -> Array:
    """Its error is orthogonal to the basis, so it changes sign often enough to give a first reference."""
    points = 5 * n // 4 + 6
    u = jnp.tile((jnp.arange(points) + 0.4) / points, bands)
    a, b = error.rows(n, u, jnp.repeat(2 * jnp.arange(bands), points))
    R = jnp.linalg.qr(a.at[:, -1].set(-b), mode="r")
    return jnp.append(solve_triangular(R[:-1, :-1], R[:-1, -1]), 0)


def _solved(A: Array, b: Array) -> Array:
    """Eliminates in [A, b] at once. JAX would spend as long again on turning the pivots into a permutation of b."""
    U = lax.linalg.lu(jnp.column_stack([A, b]))[0]
    return solve_triangular(U[:, :-1], U[:, -1])


class _Reference(NamedTuple):
    """With its rows, and the x at which all their slacks are zero."""

    u: Array
    label: Array
    a: Array
    b: Array
    x: Array

    @property
    def terms(self) -> Array:
        return jnp.max(matvec(jnp.abs(self.a), jnp.abs(self.x)) + jnp.abs(self.b))

    def allowance(self, tol: Array) -> Array:
        round_off = (8 + len(self.x) / 8) * jnp.finfo(tol.dtype).eps * self.terms
        return jnp.maximum(tol * jnp.minimum(TINY_MARGIN * self.x[-1], 1), round_off)


def _exchanged(error: WeightedError, peaks: _Peaks, old: _Reference) -> tuple[_Reference, Array]:
    """Also tells whether the level rose, as it must."""
    chosen, is_enough = _alternating(peaks, len(old.x))
    u = peaks.u[chosen]
    label = peaks.label[chosen]
    a, b = error.rows(len(old.x), u, label)
    new = _Reference(u, label, a, b, _solved(a, -b))
    return new, is_enough & (new.x[-1] > old.x[-1])


def remez(sizes: Sizes, member: tuple[WeightedError, Limits]) -> tuple[SemiInfiniteResult, Array]:
    """A result that is OPTIMAL only if it passed the check, and the size of the error's terms."""
    error, limits = member
    n, bands, fine = sizes
    most_rounds = jnp.minimum(limits.max_iter, _MOST_ROUNDS)

    def one_round(state: tuple[Array, Array, _Reference]) -> tuple[Array, Array, _Reference]:
        rounds, _, old = state
        peaks = _peaks(error, old.x, bands, _POINTS_A_VARIABLE * n + 32, _PARABOLAS_IN_ROUNDS)
        new, has_risen = _exchanged(error, peaks, old)
        # Convergence is quadratic, so this last step leaves about the square of the share by which the peaks differed.
        is_level = peaks.height.max() - old.x[-1] <= jnp.sqrt(10 * limits.tol) * old.x[-1]
        return rounds + 1, has_risen & ~is_level & (rounds + 1 < most_rounds), new

    def check(reference: _Reference) -> _Peaks:
        return _peaks(error, reference.x, bands, fine, _PARABOLAS_IN_CHECK)

    def fine_round(state: tuple[Array, _Reference, _Peaks]) -> tuple[Array, _Reference, _Peaks]:
        rounds, old, peaks = state
        new, _ = _exchanged(error, peaks, old)
        return rounds + 1, new, check(new)

    zero = jnp.zeros(n)
    start = _Reference(zero, zero.astype(jnp.int32), jnp.zeros((n, n)), zero, _least_squares(error, n, bands))
    coarse_rounds, _, reference = lax.while_loop(
        lambda state: state[1], one_round, (jnp.int32(0), jnp.array(True), start)
    )

    def is_violated(state: tuple[Array, _Reference, _Peaks]) -> Array:
        rounds, reference, peaks = state
        has_rounds = rounds < jnp.minimum(coarse_rounds + _MOST_FINE_ROUNDS, limits.max_iter)
        return has_rounds & (peaks.height.max() - reference.x[-1] > reference.allowance(limits.tol) / 2)

    rounds, reference, peaks = lax.while_loop(is_violated, fine_round, (coarse_rounds, reference, check(reference)))
    return _concluded(error.box, reference, peaks, limits.tol, rounds), reference.terms


def _concluded(box: Box, reference: _Reference, peaks: _Peaks, tol: Array, rounds: Array) -> SemiInfiniteResult:
    u, label, a, b, x = reference
    n = len(x)
    cost = jnp.zeros(n).at[-1].set(1)
    multipliers = jnp.maximum(_solved(a.T, cost), 0)
    stationarity = vecmat(multipliers, a) - cost
    dual = jnp.max(jnp.abs(stationarity) / jnp.abs(a).max(axis=0))
    gap = jnp.abs(jnp.sum(stationarity * x)) + jnp.sum(multipliers * jnp.abs(matvec(a, x) + b))
    allowed = reference.allowance(tol)
    is_optimal = (
        (peaks.ceiling.max() - x[-1] <= allowed) & (gap <= allowed) & (dual <= 1e3 * n * jnp.finfo(x.dtype).eps)
    )
    is_optimal &= jnp.all(box.lower <= box.upper) & (x[-1] > _LEAST_ERROR * reference.terms)

    worst = jnp.argmax(peaks.height)
    violation = jnp.maximum(peaks.height[worst] - x[-1], 0)
    order = jnp.argsort(u)
    return SemiInfiniteResult(
        x=x,
        objective=x[-1],
        status=jnp.where(is_optimal, jnp.int32(Status.OPTIMAL), jnp.int32(Status.NUMERICAL_ERROR)),
        iterations=rounds,
        **dict.fromkeys(("dual_ub", "dual_lb", "dual_eq", "dual_cone"), x[:0]),
        **dict.fromkeys(("dual_lower", "dual_upper", "ray"), 0 * x),
        primal_residual=tol * violation / allowed,
        dual_residual=dual,
        gap=tol * gap / allowed,
        bound=x[-1] - gap,
        violation=violation,
        worst_point=box.at(peaks.u[worst, None]),
        points=jax.vmap(box.at)(u[order, None]),
        multipliers=multipliers[order],
        constraints=jnp.zeros(n, jnp.int32),
        entries=label[order],
        inner_iterations=jnp.int32(0),
        proved=jnp.array(False),
    )
