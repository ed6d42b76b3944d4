"""`design_fir`: linear-phase filters with the least ripple."""

import functools
from dataclasses import replace
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxopt_si.core.inputs import as_real, as_vector, check_count, common_batch, to_working
from jaxopt_si.core.limits import check_size
from jaxopt_si.core.members import unflatten
from jaxopt_si.core.precision import in_float64
from jaxopt_si.core.tracing import is_traced, library_for
from jaxopt_si.execution.batching import map_members, plan_for_any_function
from jaxopt_si.execution.compiling import compiled
from jaxopt_si.execution.linalg import matvec
from jaxopt_si.semi_infinite.api import solve_lsip
from jaxopt_si.semi_infinite.constraints import ForAll
from jaxopt_si.semi_infinite.fitting import without_error_variable
from jaxopt_si.semi_infinite.result import SemiInfiniteResult

_NEGLIGIBLE_RIPPLE = 1e-9  # of the largest weighted gain; below it, the minimax filter is decided by round-off


class _Bands(NamedTuple):
    start: Array  # in cycles a sample
    stop: Array
    gain: Array
    weight: Array


def design_fir(
    numtaps: int, bands: Any, desired: Any, *, weight: Any = None, fs: Any = 1.0, **options: Any
) -> SemiInfiniteResult:
    """The symmetric filter with the least largest weighted error; the arguments are those of `scipy.signal.remez`.

    `bands` lists each band's two edges, and `desired` and `weight` hold one number a band; all take batch axes.
    `.x` holds the taps, `.objective` the ripple, and `.points` the frequencies at which it is reached.
    """
    numtaps = check_count("numtaps", numtaps, 1)
    n = (numtaps + 1) // 2
    with in_float64():
        batch, rate, spec = _specification(bands, desired, weight, fs)
        check_size(n, 8 * n * spec.gain.shape[1])
        plain, ripple, suffices = _least_squares["quick"](numtaps, lax.stop_gradient(spec) if is_traced(spec) else spec)
        library = library_for((spec, plain))
        plain, ripple, suffices = map(library.asarray, (plain, ripple, suffices))
        # Where least squares leaves no ripple worth the name, there is nothing left to solve.
        rest = spec._replace(gain=library.where(suffices[:, None], 0, spec.gain))
        limit = ForAll(functools.partial(_slacks, numtaps), 0.0, 1.0)
        found = without_error_variable(solve_lsip(np.eye(n + 1)[-1], limit, params=rest, batched=True, **options))
        half = library.where(suffices[:, None], plain, found.x)
        band = found.entries // 2
        start, stop = (library.take_along_axis(edge, band, axis=1) for edge in (spec.start, spec.stop))
        found = replace(
            found,
            x=library.concatenate([half[:, ::-1], half[:, numtaps % 2 :]], axis=1),
            objective=library.where(suffices, ripple, found.objective),
            points=rate * (start + found.points * (stop - start)),
            constraints=band,
            entries=found.entries % 2,
        )
        return unflatten(found, batch)


def _specification(bands: Any, desired: Any, weight: Any, fs: Any) -> tuple[tuple[int, ...], Any, _Bands]:
    edges = as_real("bands", bands)
    gain = as_real("desired", desired)
    rate = as_real("fs", fs)
    if edges.ndim == 0 or gain.ndim == 0 or edges.shape[-1] != 2 * gain.shape[-1] or not gain.shape[-1]:
        raise ValueError(f"bands has shape {edges.shape} and desired {gain.shape}; expected two edges for each gain")
    weights = as_vector("weight", as_real("weight", 1 if weight is None else weight), gain.shape[-1], "band")
    arrays = {"bands": edges, "desired": gain, "weight": weights, "fs": rate[..., None]}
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
    return batch, rate, _Bands(edges[:, ::2] / rate, edges[:, 1::2] / rate, gain, weights)


def _waves(numtaps: int, frequency: Array) -> Array:
    """The response to each tap from the middle outwards, together with its mirror image."""
    delay = np.arange((numtaps + 1) // 2) + (0 if numtaps % 2 else 0.5)
    return jnp.cos(frequency[..., None] * (2 * np.pi * delay).astype(frequency.dtype)) * np.where(
        delay > 0, 2, 1
    ).astype(frequency.dtype)


def _slacks(numtaps: int, x: Array, t: Array, spec: _Bands) -> Array:
    error = spec.weight * (matvec(_waves(numtaps, spec.start + t * (spec.stop - spec.start)), x[:-1]) - spec.gain)
    return x[-1] + error[:, None] * jnp.array([-1, 1])


@compiled(static=1)
def _least_squares(numtaps: int, family: _Bands) -> tuple[Array, Array, Array]:
    """The shortest taps that fit the bands, their ripple on a finer grid, and whether that is negligible."""

    def fit(spec: _Bands) -> tuple[Array, Array, Array]:
        def sample(count: int) -> tuple[Array, Array]:
            t = np.sin(np.linspace(0, np.pi / 2, count))[:, None].astype(spec.gain.dtype) ** 2
            waves = _waves(numtaps, spec.start + t * (spec.stop - spec.start)) * spec.weight[:, None]
            return waves.reshape(-1, waves.shape[-1]), jnp.tile(spec.weight * spec.gain, count)

        half = jnp.linalg.lstsq(*sample(numtaps + 2), rcond=jnp.finfo(spec.gain.dtype).eps ** 0.75)[0]
        waves, gains = sample(4 * numtaps + 3)
        ripple = jnp.abs(matvec(waves, half) - gains).max()
        return half, ripple, ripple <= _NEGLIGIBLE_RIPPLE * jnp.abs(gains).max()

    plan = plan_for_any_function(numtaps, 4 * numtaps * family.gain.shape[1], family.gain.dtype.itemsize)
    return map_members(fit, plan, 1, family)
