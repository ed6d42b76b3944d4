"""A linear-phase filter's specification, and its weighted error on each band."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxopt_si.core.inputs import as_real, as_vector, common_batch, to_working
from jaxopt_si.core.tracing import library_for
from jaxopt_si.core.types import FilterType
from jaxopt_si.semi_infinite.chebyshev import clenshaw

_LEAST_SLOPE = 1e-4  # as in `scipy.signal.remez`: a differentiator's band with less, of either sign, is a stopband
_SINE_TERMS = 12  # the next is below 1e-20
_NEAR_ZERO = 1e-9  # the frequency that stands for zero in a relative error

Shapes = tuple[Callable[[Array], Any] | None, ...]
"""For each band, a function of frequency that multiplies its number, or None."""


class Bands(NamedTuple):
    start: Array  # in cycles a sample
    stop: Array
    gain: Array
    weight: Array
    has_slope: Array
    rate: Array  # (1,)


class Filter(NamedTuple):
    """The variables are the taps before the middle, from there outwards, and then the ripple."""

    numtaps: int
    type: FilterType
    gains: Shapes
    weights: Shapes

    @property
    def delays(self) -> np.ndarray:
        """Of those taps from the middle, which is itself zero in an antisymmetric filter."""
        delays = np.arange((self.numtaps + 1) // 2) + (0 if self.numtaps % 2 else 0.5)
        return delays if self.type == "bandpass" else delays[delays > 0]

    def taps(self, x: Any) -> Any:
        library = library_for(x)
        if self.type == "bandpass":
            return library.concatenate([x[:, ::-1], x[:, self.numtaps % 2 :]], axis=1)
        return library.concatenate([x[:, ::-1], 0 * x[:, : self.numtaps % 2], -x], axis=1)

    def slacks(self, x: Array, t: Array, bands: Bands) -> Array:
        """(bands, 2)."""
        errors = jax.vmap(lambda band: self.error(False, x[:-1], t, band, bands))(np.arange(len(bands.gain)))
        return x[-1] + errors[:, None] * jnp.array([-1, 1])

    def error(self, by_recurrence: bool, x: Array, t: Array, band: Array, bands: Bands) -> Array:
        """That share of the way along one band. The recurrence is the faster, and the plain sum encloses better."""
        start, stop, gain, weight, has_slope = (_picked(list(field), band) for field in bands[:-1])
        frequency = start + t * (stop - start)
        gain = gain * _shaped(self.gains, band, frequency * bands.rate[0])
        weight = weight * _shaped(self.weights, band, frequency * bands.rate[0])
        if self.type == "differentiator":
            frequency = jnp.maximum(frequency, _NEAR_ZERO)
            gain = gain * frequency
            weight = weight / jnp.where(has_slope, frequency, 1)

        wave = jnp.cos if self.type == "bandpass" else jnp.sin
        delays = self.delays.astype(x.dtype)
        amplitudes = x * np.where(delays > 0, 2, 1).astype(x.dtype)
        angle = 2 * np.pi * frequency
        if not by_recurrence:
            return weight * (jnp.sum(wave(angle * delays) * amplitudes) - gain)
        cosine = _cosine(frequency)
        first_waves = (1, cosine) if delays[0] == 0 else (wave(delays[0] * angle), wave((delays[0] - 1) * angle))
        return weight * (clenshaw(amplitudes, cosine, *first_waves) - gain)


def _cosine(frequency: Array) -> Array:
    """cos(2 pi f) = sin(pi / 2 - 2 pi f) by Taylor's series, for f from 0 to 1/2. XLA's own is not vectorised."""
    angle = 2 * np.pi * (1 / 4 - frequency)
    series = jnp.zeros_like(angle)
    for k in reversed(range(_SINE_TERMS)):
        series = 1 / math.factorial(2 * k + 1) - angle**2 * series
    return angle * series


def _picked(values: list[Any], band: Array) -> Array:
    picked = values[0]
    for k, value in enumerate(values[1:], 1):
        picked = jnp.where(band == k, value, picked)
    return picked


def _shaped(shapes: Shapes, band: Array, frequency: Array) -> Array | float:
    return _picked([jnp.reshape(fn(frequency), ()) if fn else 1.0 for fn in shapes], band) if any(shapes) else 1.0


def _numbers_and_shapes(name: str, given: Any, count: int) -> tuple[Any, Shapes]:
    entries = [given] * count if callable(given) else given
    if not (isinstance(entries, list | tuple) and any(map(callable, entries))):
        return as_real(name, given), (None,) * count
    numbers = [as_real(name, 1 if callable(entry) else entry) for entry in entries]
    library = library_for(numbers)
    shapes = tuple(entry if callable(entry) else None for entry in entries)
    return library.stack(library.broadcast_arrays(*numbers), axis=-1), shapes


def specification(
    numtaps: int, kind: FilterType, bands: Any, desired: Any, weight: Any, fs: Any
) -> tuple[tuple[int, ...], Filter, Bands]:
    """A lone filter's bad bands raise. In a family, they get a gain of NaN."""
    edges = as_real("bands", bands)
    count = edges.shape[-1] // 2 if edges.ndim else 0
    gain, gain_shapes = _numbers_and_shapes("desired", desired, count)
    weights, weight_shapes = _numbers_and_shapes("weight", 1 if weight is None else weight, count)
    rate = as_real("fs", fs)
    if not count or gain.ndim == 0 or edges.shape[-1] != 2 * gain.shape[-1]:
        raise ValueError(f"bands has shape {edges.shape} and desired {gain.shape}; expected two edges for each gain")
    arrays = {
        "bands": edges,
        "desired": gain,
        "weight": as_vector("weight", weights, count, "band"),
        "fs": rate[..., None],
    }
    batch = common_batch({name: array.shape[:-1] for name, array in arrays.items()})
    library = library_for(arrays)
    edges, gain, weights, rate = (
        library.broadcast_to(to_working(a), batch + a.shape[-1:]).reshape(-1, a.shape[-1]) for a in arrays.values()
    )
    ordered = (library.diff(edges, axis=1, prepend=0, append=rate / 2) >= 0).all(axis=1) & (rate[:, 0] > 0)
    weighted = (weights > 0).all(axis=1)
    if not batch and library is np:
        if not ordered[0]:
            raise ValueError(
                f"bands is {edges[0]}; expected edges that rise from at least 0 to at most fs / 2 = {rate[0, 0] / 2}"
            )
        if not weighted[0]:
            raise ValueError(f"weight is {weights[0]}; expected numbers above 0")
    gain = library.where((ordered & weighted)[:, None], gain, np.nan)
    spec = Bands(edges[:, ::2] / rate, edges[:, 1::2] / rate, gain, weights, abs(gain) >= _LEAST_SLOPE, rate)
    return batch, Filter(numtaps, kind, gain_shapes, weight_shapes), spec
