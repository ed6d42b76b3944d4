"""Proves a filter's ripple where its gains and weights are constant, so that its error is a trigonometric polynomial.

The frequencies are cut into equal cells. One FFT for each derivative gives a Taylor polynomial in every cell, and the
sizes of the taps bound what that leaves out. In a cell, u runs from -1 to 1. Coefficients lie along the first axis.
"""

import math

import jax
import numpy as np
from numpy.polynomial.polynomial import polyder, polyval
from scipy import fft

from jaxopt_si.enclosures.intervals import EPS
from jaxopt_si.semi_infinite.fits.response import Bands, Filter

_CELLS_A_RIPPLE = 8  # so that the fastest wave turns by at most pi / 16 from a cell's centre to its end
_ORDER = 8  # (pi / 16)^9 / 9! is 1e-12
_NEWTON_STEPS = 3
_CELLS_AT_ONCE = 2**14  # these stay in the cache


def applies_to(design: Filter) -> bool:
    return design.type != "differentiator" and not any(design.gains + design.weights)


def holds(design: Filter, bands: Bands, x: np.ndarray, allowed: np.ndarray) -> np.ndarray:
    """For each member, whether no weighted error passes the last entry of x by more than is allowed."""
    cells = fft.next_fast_len(_CELLS_A_RIPPLE * len(design.delays))
    parts = np.array_split(np.arange(len(x)), min(math.ceil(len(x) * cells / _CELLS_AT_ONCE), len(x)))
    bands = jax.device_get(bands)
    return np.concatenate([_holds(design, Bands(*(f[k] for f in bands)), x[k], allowed[k], cells) for k in parts])


def _holds(design: Filter, bands: Bands, x: np.ndarray, allowed: np.ndarray, cells: int) -> np.ndarray:
    series, remainder = _taylor_series(design, x[:, :-1], cells)
    spread = abs(series[1:]).sum(axis=0)
    is_proved = np.ones(len(x), bool)
    for start, stop, gain, weight in zip(*(np.transpose(field) for field in bands[:4]), strict=True):
        room = (x[:, -1] + allowed) / weight * (1 - 4 * EPS) - remainder - 2 * EPS * abs(gain)
        low, high = (4 * cells * edge[:, None] - 2 * np.arange(cells + 1) for edge in (start, stop))
        for sign in 1, -1:
            error = sign * (series[0] - gain[:, None])
            member, cell = near = np.nonzero((low <= 1) & (high >= -1) & ~(error + spread <= room[:, None]))
            own = np.r_[error[near][None], sign * series[1:, member, cell]]
            is_within = _upper_bound(own, np.maximum(low[near], -1), np.minimum(high[near], 1)) <= room[member]
            is_proved[member[~is_within]] = False
    return is_proved


def _taylor_series(design: Filter, taps: np.ndarray, cells: int) -> tuple[np.ndarray, np.ndarray]:
    """Of the response around the angles pi k / cells, as (order + 1, members, cells + 1), and each member's error."""
    delays = design.delays
    amplitudes = taps * np.where(delays > 0, 2, 1)
    turn = delays * np.pi / (2 * cells)
    powers = np.array([turn**k / math.factorial(k) for k in range(_ORDER + 2)])

    # The response is the real part of the sum of amplitude exp(-i delay angle), times i if its waves are sines.
    sums = fft.rfft(powers[:-1, None] * amplitudes, 2 * cells)
    quarter_turns = np.arange(_ORDER + 1) - (design.type != "bandpass")
    phase = np.array([1, -1j, -1, 1j])[quarter_turns % 4, None] * np.exp(
        -1j * np.pi * delays[0] * np.arange(cells + 1) / cells
    )

    # Round-off moves an angle by a few epsilons, which each wave magnifies by its delay. The FFT's own is smaller.
    round_off = 16 * EPS * (delays + math.log2(cells) + _ORDER)
    return (sums * phase[:, None]).real, abs(amplitudes) @ (powers[-1] + round_off)


@np.errstate(all="ignore")
def _upper_bound(series: np.ndarray, low: np.ndarray, high: np.ndarray) -> np.ndarray:
    """On each polynomial between low and high. For any u there, p(u + d) <= p(u) + p'(u) d + max p'' d^2 / 2."""
    first, second = polyder(series), polyder(series, 2)
    u = np.clip(0, low, high)
    for _ in range(_NEWTON_STEPS):
        slope, curvature = (polyval(u, own, tensor=False) for own in (first, second))
        u = np.clip(np.where(curvature < 0, u - slope / curvature, np.sign(slope)), low, high)

    slope = polyval(u, first, tensor=False)
    curvature = second[0] + abs(second[1:]).sum(axis=0)
    vertex = np.clip(np.where(curvature < 0, -slope / curvature, 0), low - u, high - u)
    moves = np.array([low - u, vertex, high - u])
    return polyval(u, series, tensor=False) + np.max(moves * (slope + curvature * moves / 2), axis=0)
