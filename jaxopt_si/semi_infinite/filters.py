"""`design_fir`: linear-phase filters with the least ripple."""

from __future__ import annotations

import functools
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxopt_si.core.functions import make_params
from jaxopt_si.core.inputs import as_real, as_vector, check_count, common_batch, make_program, to_working
from jaxopt_si.core.limits import check_size
from jaxopt_si.core.members import unflatten
from jaxopt_si.core.precision import in_float64
from jaxopt_si.core.program import Program
from jaxopt_si.core.settings import standard_settings
from jaxopt_si.core.tracing import is_traced, library_for
from jaxopt_si.core.types import ArrayLike, CuttingMethod, InnerMethod
from jaxopt_si.execution.batching import map_members, plan_for_any_function
from jaxopt_si.execution.compiling import compiled
from jaxopt_si.execution.linalg import matvec
from jaxopt_si.semi_infinite.constraints import ForAll
from jaxopt_si.semi_infinite.fitting import without_error_variable
from jaxopt_si.semi_infinite.pipeline import CuttingOptions, solve_by_cuts
from jaxopt_si.semi_infinite.result import SemiInfiniteResult
from jaxopt_si.semi_infinite.rounds import RoundProgress

_NEGLIGIBLE_RIPPLE = 1e-11  # of the largest weighted gain; below it, the minimax filter is decided by round-off


class _Bands(NamedTuple):
    start: Array  # in cycles a sample
    stop: Array
    gain: Array
    weight: Array


@standard_settings()
def design_fir(
    numtaps: int,
    bands: ArrayLike,
    desired: ArrayLike,
    *,
    weight: ArrayLike | None = None,
    fs: ArrayLike = 1.0,
    A_ub: ArrayLike | None = None,
    b_ub: ArrayLike | None = None,
    A_eq: ArrayLike | None = None,
    b_eq: ArrayLike | None = None,
    P: ArrayLike | None = None,
    lower: ArrayLike | None = None,
    upper: ArrayLike | None = None,
    method: CuttingMethod = "auto",
    tol: ArrayLike = 1e-8,
    max_iter: int | None = None,
    resolution: int | None = None,
    rho: float = 1.0,
    beta: float = 1e-3,
    beta_decay: float = 0.5**0.5,
    inner_method: InnerMethod = "interior_point",
    time_limit: float | None = None,
    progress: bool = False,
    callback: Callable[[RoundProgress], object] | None = None,
) -> SemiInfiniteResult:
    """The symmetric filter with the least largest weighted error. The first five arguments are `scipy.signal.remez`'s.

    Leading axes (...) are batch axes, and broadcast.

    Args:
        numtaps: The filter's length.
        bands: (..., 2 k). The two edges of each of k bands, rising from 0 to at most fs / 2.
        desired: (..., k). The gain in each band.
        weight: (..., k), positive. The weight of each band's error.
        fs: (...). The sampling frequency.
        A_ub, b_ub, A_eq, b_eq, P, lower, upper: As in `solve_lsip`, over the taps from the middle outwards followed
            by the ripple.
        method, tol, max_iter, resolution, rho, beta, beta_decay, inner_method: As in `solve_lsip`.
        time_limit, progress, callback: Likewise.

    Returns:
        A `SemiInfiniteResult`, with the statuses of `solve_lsip`. `x` holds the taps, `objective` the ripple, and
        `points` the frequencies at which it is reached.

    Example:
        >>> f"{design_fir(31, [0, 0.2, 0.25, 0.5], [1, 0]).objective:.6f}"
        '0.024181'
    """
    options = CuttingOptions(
        method, tol, max_iter, resolution, rho, beta, beta_decay, inner_method, time_limit, progress, callback
    )
    numtaps = check_count("numtaps", numtaps, 1)
    n = (numtaps + 1) // 2
    with in_float64():
        batch, rate, spec = _specification(bands, desired, weight, fs)
        check_size(n, 8 * n * spec.gain.shape[1])
        program = make_program(
            P=P, c=np.eye(n + 1)[-1], A_ub=A_ub, b_ub=b_ub, A_eq=A_eq, b_eq=b_eq, lower=lower, upper=upper
        )
        found = _least_ripple(numtaps, spec, program, options)

        library = library_for((spec, found))
        band = found.entries // 2
        start, stop = (library.take_along_axis(edge, band, axis=1) for edge in (spec.start, spec.stop))
        found = replace(
            found,
            x=library.concatenate([found.x[:, ::-1], found.x[:, numtaps % 2 :]], axis=1),
            points=rate * (start + found.points * (stop - start)),
            constraints=band,
            entries=found.entries % 2,
        )
        return unflatten(found, batch)


def _least_ripple(numtaps: int, spec: _Bands, program: Program, options: CuttingOptions) -> SemiInfiniteResult:
    """Where least squares leaves no ripple but round-off, its filter is the answer, and the rounds get a zero one."""
    plain = _least_squares["quick"](numtaps, lax.stop_gradient(spec) if is_traced(spec) else spec)
    library = library_for((spec, plain))
    taps, ripple, suffices = map(library.asarray, plain)
    suffices = suffices & program.is_unconstrained
    rest = make_params(spec._replace(gain=library.where(suffices[:, None], 0, spec.gain)), batched=True)
    limit = ForAll(functools.partial(_slacks, numtaps), 0.0, 1.0)
    found = without_error_variable(solve_by_cuts(program, limit, rest, options, is_fit=True))
    library = library_for((found, plain))
    x = library.where(suffices[:, None], taps, found.x)
    return replace(found, x=x, objective=library.where(suffices, ripple, found.objective))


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
