"""`design_fir`: linear-phase filters with the least ripple."""

from __future__ import annotations

import functools
from collections.abc import Callable
from dataclasses import replace
from typing import get_args

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxopt_si.core.calls import public_call
from jaxopt_si.core.functions import Params, make_params, stage
from jaxopt_si.core.inputs import (
    check_choice,
    check_count,
    make_program,
    working_dtype,
)
from jaxopt_si.core.limits import check_size
from jaxopt_si.core.members import unflatten
from jaxopt_si.core.precision import in_float64
from jaxopt_si.core.program import Program
from jaxopt_si.core.tracing import is_traced, library_for
from jaxopt_si.core.types import ArrayLike, ByBand, CuttingMethod, FilterType, InnerMethod
from jaxopt_si.execution.batching import map_members, plan_for_any_function
from jaxopt_si.execution.compiling import compiled
from jaxopt_si.execution.linalg import matvec
from jaxopt_si.semi_infinite import proof
from jaxopt_si.semi_infinite.constraints import Constraints, ForAll, make_box, make_constraints
from jaxopt_si.semi_infinite.cutting.rounds import RoundProgress
from jaxopt_si.semi_infinite.fits import ripple
from jaxopt_si.semi_infinite.fits.proposals import solve_fit
from jaxopt_si.semi_infinite.fits.remez import WeightedError
from jaxopt_si.semi_infinite.fits.response import Filter, specification
from jaxopt_si.semi_infinite.options import CuttingOptions
from jaxopt_si.semi_infinite.pipeline import solve_by_cuts
from jaxopt_si.semi_infinite.proof import Claim
from jaxopt_si.semi_infinite.result import SemiInfiniteResult, without_error_variable

_NEGLIGIBLE_RIPPLE = 1e-11  # of the largest weighted gain; below it, the minimax filter is decided by round-off


@public_call
def design_fir(
    numtaps: int,
    bands: ArrayLike,
    desired: ByBand,
    *,
    weight: ByBand | None = None,
    type: FilterType = "bandpass",
    fs: ArrayLike | None = 1.0,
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
    prove: bool | int = True,
    rho: float = 1.0,
    beta: float = 1e-3,
    beta_decay: float = 0.5**0.5,
    inner_method: InnerMethod = "interior_point",
    time_limit: float | None = None,
    progress: bool = False,
    callback: Callable[[RoundProgress], object] | None = None,
) -> SemiInfiniteResult:
    """The linear-phase filter with the least largest weighted error. It starts with `scipy.signal.remez`'s arguments.

    Leading axes (...) are batch axes, and broadcast.

    Args:
        numtaps: The filter's length.
        bands: (..., 2 k). The two edges of each of k bands, rising from 0 to at most fs / 2.
        desired: (..., k). The gain in each band. It may be a JAX function of frequency, or a list with some.
        weight: Likewise, and positive. The weight of each band's error.
        type: "hilbert" and "differentiator" are antisymmetric. A differentiator's gain is `desired` times the
            frequency in cycles a sample, and its error is relative except in a stopband.
        fs: (...). The sampling frequency.
        A_ub, b_ub, A_eq, b_eq, P, lower, upper: As in `solve_lsip`, over the taps from the middle to the first,
            followed by the ripple.
        method, tol, max_iter, resolution, prove, rho, beta, beta_decay, inner_method: As in `solve_lsip`.
        time_limit, progress, callback: Likewise.

    Returns:
        A `SemiInfiniteResult`, with the statuses of `solve_lsip`. `x` holds the taps, `objective` the ripple, and
        `points` the frequencies at which it is reached.

    Example:
        >>> f"{design_fir(31, [0, 0.2, 0.25, 0.5], [1, 0]).objective:.6f}"
        '0.024181'
    """
    options = CuttingOptions(
        tol, max_iter, resolution, prove, time_limit, progress, callback, method, rho, beta, beta_decay, inner_method
    )
    check_choice("type", type, get_args(FilterType))
    numtaps = check_count("numtaps", numtaps, 1 if type == "bandpass" else 2)
    with in_float64():
        batch, design, spec = specification(numtaps, type, bands, desired, weight, 1.0 if fs is None else fs)
        n = len(design.delays)
        check_size(n, 8 * n * spec.gain.shape[1])
        program = make_program(
            P=P, c=np.eye(n + 1, dtype=int)[-1], A_ub=A_ub, b_ub=b_ub, A_eq=A_eq, b_eq=b_eq, lower=lower, upper=upper
        )
        params = make_params(spec, batched=True)
        error = stage("desired or weight", functools.partial(design.error, True), ((n,), (), ()), params)
        found = solve_fit(
            program,
            WeightedError(error, make_box("a band", 0.0, 1.0, params)),
            len(design.gains),
            lambda: Claim(_staged(design, params)),
            params,
            options,
            functools.partial(_by_cuts, design, program),
            is_polynomial=not any(design.gains + design.weights),
            quick_proof=functools.partial(ripple.holds, design, spec) if ripple.applies_to(design) else None,
        )

        library = library_for((spec, found))
        band = found.entries // 2
        start, stop = (library.take_along_axis(edge, band, axis=1) for edge in (spec.start, spec.stop))
        found = replace(
            found,
            x=design.taps(found.x),
            points=spec.rate * (start + found.points * (stop - start)),
            constraints=band,
            entries=found.entries % 2,
        )
        return unflatten(found, batch)


def _staged(design: Filter, params: Params) -> Constraints:
    return make_constraints(ForAll(design.slacks, 0.0, 1.0), len(design.delays) + 1, params)


def _by_cuts(design: Filter, program: Program, params: Params, options: CuttingOptions) -> SemiInfiniteResult:
    """Where least squares leaves no ripple but round-off, its filter is the answer, and the rounds get a zero one."""
    limit = _staged(design, params)
    plain = _least_squares["quick"](program.variables, lax.stop_gradient(limit) if is_traced(limit) else limit)
    library = library_for((limit, plain))
    x, suffices = map(library.asarray, plain)
    suffices = suffices & program.is_unconstrained
    spec = params.structure.unflatten(params.leaves)
    rest = make_params(spec._replace(gain=library.where(suffices[:, None], 0, spec.gain)), batched=True)
    found = without_error_variable(solve_by_cuts(program, _staged(design, rest), rest.batch, options, is_fit=True))

    proved = found.proved & ~suffices
    if library is np and not is_traced(found) and options.prove and suffices.any():
        member = np.flatnonzero(suffices)
        allowed = np.full((len(x), limit.entries[0]), options.tol)
        proved[member], _ = proof.prove(Claim(limit), x, allowed, member, options.prove, options.monitor())
    library = library_for((found, plain))
    objective = library.where(suffices, x[:, -1], found.objective)
    return replace(found, x=library.where(suffices[:, None], x[:, :-1], found.x), objective=objective, proved=proved)


@compiled(static=1)
def _least_squares(variables: int, family: Constraints) -> tuple[Array, Array]:
    """The shortest taps that fit the bands with their ripple on a finer grid, and whether that is negligible."""
    bands = family.entries[0] // 2
    dtype = working_dtype()

    def fit(limit: Constraints) -> tuple[Array, Array]:
        def sample(count: int) -> tuple[Array, Array]:
            u = jnp.tile(jnp.linspace(0, 1, count, dtype=dtype), bands)[:, None]
            waves, at_zero = limit.rows(jnp.zeros(variables, dtype), u, jnp.repeat(2 * jnp.arange(bands), count))
            return waves[:, :-1], -at_zero

        half = jnp.linalg.lstsq(*sample(2 * variables), rcond=jnp.finfo(dtype).eps ** 0.75)[0]
        waves, gains = sample(8 * variables + 1)
        error = jnp.abs(matvec(waves, half) - gains).max()
        return jnp.append(half, error), error <= _NEGLIGIBLE_RIPPLE * jnp.abs(gains).max()

    return map_members(fit, plan_for_any_function(2 * variables, 8 * variables * bands, dtype.itemsize), 1, family)
