"""`minimax`: the best approximation in the largest error."""

from __future__ import annotations

import inspect
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxopt_si.core.calls import public_call
from jaxopt_si.core.functions import Function, Params, in_working_precision, make_params, stage
from jaxopt_si.core.inputs import as_real, check_count, make_program, working_dtype
from jaxopt_si.core.limits import check_size
from jaxopt_si.core.members import unflatten
from jaxopt_si.core.precision import in_float64
from jaxopt_si.core.tracing import is_traced
from jaxopt_si.core.types import ArrayLike, CuttingMethod, Data, InnerMethod, OfParams, PyTree, UserFunction
from jaxopt_si.execution.batching import vmap_members
from jaxopt_si.semi_infinite.chebyshev import ChebyshevSeries
from jaxopt_si.semi_infinite.constraints import Constraints, ForAll, make_box, make_constraints
from jaxopt_si.semi_infinite.cutting.rounds import RoundProgress
from jaxopt_si.semi_infinite.fits.proposals import solve_fit
from jaxopt_si.semi_infinite.fits.remez import WeightedError
from jaxopt_si.semi_infinite.options import CuttingOptions
from jaxopt_si.semi_infinite.pipeline import solve_by_cuts
from jaxopt_si.semi_infinite.proof import Claim
from jaxopt_si.semi_infinite.result import SemiInfiniteResult, without_error_variable


@jax.tree_util.register_dataclass
@dataclass(frozen=True, repr=False, eq=False)
class Approximation(SemiInfiniteResult):
    """`x` holds the coefficients and `objective` the largest weighted error. Call it to evaluate the fit."""

    lower: Array
    upper: Array
    model: ChebyshevSeries | Function

    @public_call
    def __call__(self, t: ArrayLike) -> Data:
        """The fit at `t`, whose last axis is the variables' if the box's ends are vectors; batch axes come first."""
        with in_float64():
            rank = self.status.ndim
            points = in_working_precision(as_real("t", t)).astype(working_dtype())
            core = self.lower.shape[rank:]
            if core and points.shape[-1:] != core:
                raise ValueError(f"t has shape {points.shape}; expected (..., {core[0]})")

            def evaluate(member: tuple[ChebyshevSeries | Function, Array, Array, Array]) -> Array:
                model, x, lower, upper = member
                values = jax.vmap(model, (None, 0, None, None))(x, points.reshape(-1, *core), lower, upper)
                return values.reshape(points.shape[: points.ndim - len(core)])

            values = vmap_members(evaluate, rank, (self.model, self.x, self.lower, self.upper))
            return values if is_traced(values) else np.asarray(values)


@public_call
def minimax(
    f: UserFunction,
    degree: int | None,
    lower: ArrayLike | OfParams,
    upper: ArrayLike | OfParams,
    *,
    basis: UserFunction | None = None,
    weight: UserFunction | None = None,
    params: PyTree = None,
    batched: bool = False,
    A_ub: ArrayLike | None = None,
    b_ub: ArrayLike | None = None,
    A_eq: ArrayLike | None = None,
    b_eq: ArrayLike | None = None,
    P: ArrayLike | None = None,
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
) -> Approximation:
    """The fit to f with the least largest error weight(t) * |f(t) - fit(t)| over a box.

    Args:
        f: A JAX function from t to a number.
        degree: The total degree of the fit, a series of Chebyshev polynomials on the box. Idle with `basis`.
        lower, upper: The box: numbers, or of shape (d,) for a vector t, or functions of the params.
        basis: A function from t to a vector, whose entries the fit combines instead.
        weight: A function from t to a positive number.
        params: A pytree that f then takes as its second argument, and `basis` and `weight` may.
        batched: Whether every leaf of `params` has a first axis of members.
        A_ub, b_ub, A_eq, b_eq, P: As in `solve_lsip`, over the coefficients followed by the error.
        method, tol, max_iter, resolution, prove, rho, beta, beta_decay, inner_method: As in `solve_lsip`.
        time_limit, progress, callback: Likewise.

    Returns:
        An `Approximation`, with the statuses of `solve_lsip`. Its `objective` is the error, and calling it evaluates
        the fit.

    Example:
        >>> line = minimax(jnp.exp, 1, 0, 1)
        >>> f"{line.objective:.6f} {line(0.0):.6f}"
        '0.105933 0.894067'
    """
    options = CuttingOptions(
        tol, max_iter, resolution, prove, time_limit, progress, callback, method, rho, beta, beta_decay, inner_method
    )
    with in_float64():
        own = make_params(params, batched)
        box = make_box("the fit", lower, upper, own)
        shape = box.lower.shape[1:]
        weight_at = _with_params(weight) if weight else lambda t, *params: 1.0
        for name, fn in {"f": f, "weight": weight_at}.items():
            if math.prod(returned := stage(name, fn, (shape,), own).shape) != 1:
                raise ValueError(f"{name} returns shape {returned}; expected one number")
        count, model_at, model = _model(degree, basis, shape, own)

        # As vectors, the ends stay out of the code, and another box compiles nothing.
        ends = [end if callable(end) else side[0].reshape(-1) for end, side in zip((lower, upper), box, strict=True)]

        def error(by_angle: bool, x: Array, t: Array, *params: PyTree) -> Array:
            low, high = (jnp.asarray(end(*params) if callable(end) else end, x.dtype) for end in ends)
            if by_angle and isinstance(model, ChebyshevSeries):
                fit = model.by_angle(x, t)
                t = (low + (high - low) * jnp.sin(t / 2) ** 2).reshape(shape)
            else:
                fit = model_at(x, t, low, high, *params)
            return ((fit - jnp.asarray(f(t, *params))) * weight_at(t, *params)).reshape(())

        def staged(params: Params, by_angle: bool) -> Constraints:
            def slacks(x: Array, t: Array, *params: PyTree) -> Array:
                return x[-1] + jnp.array([-1, 1]) * error(by_angle, x[:-1], t, *params)

            ends = (np.zeros(shape), np.full(shape, np.pi)) if by_angle else (lower, upper)
            return make_constraints(ForAll(slacks, *ends), count + 1, params)

        def claim(params: Params) -> Claim:
            return Claim(staged(params, by_angle=basis is None), by_angle=basis is None)

        def by_cuts(params: Params, options: CuttingOptions) -> SemiInfiniteResult:
            limit = staged(params, by_angle=False)
            return without_error_variable(solve_by_cuts(program, limit, params.batch, options, True, claim(params)))

        on_line = stage("f", lambda x, t, band, *params: error(False, x, t, *params), ((count,), shape, ()), own)
        program = make_program(P=P, c=np.eye(count + 1, dtype=int)[-1], A_ub=A_ub, b_ub=b_ub, A_eq=A_eq, b_eq=b_eq)
        found = solve_fit(program, WeightedError(on_line, box), 1, lambda: claim(own), own, options, by_cuts)
        batch = found.status.shape
        extras = jax.tree.map(lambda leaf: _repeated(leaf, math.prod(batch)), (*box, model))
        return Approximation(
            **vars(found), **dict(zip(("lower", "upper", "model"), unflatten(extras, batch), strict=True))
        )


def _model(
    degree: int | None, basis: UserFunction | None, shape: tuple[int, ...], params: Params
) -> tuple[int, Callable[..., Array], ChebyshevSeries | Function]:
    """The number of coefficients; the fit as a function of (x, t, lower, upper, params); and that function as data."""
    if basis is None:
        series = ChebyshevSeries(check_count("degree", degree))
        count = math.comb(series.degree + math.prod(shape), series.degree)
        check_size(count, 4 * count)
        return count, lambda x, t, lower, upper, *params: series(x, t, lower, upper), series

    entries_at = _with_params(basis)
    count = math.prod(stage("basis", entries_at, (shape,), params).shape)
    check_size(count, 4 * count)

    def combination(x: Array, t: Array, lower: Array, upper: Array, *params: PyTree) -> Array:
        return jnp.sum(jnp.asarray(entries_at(t, *params)).ravel() * x)

    return count, combination, stage("basis", combination, ((count,), shape, shape, shape), params)


def _repeated(leaf: Any, count: int) -> Any:
    return (jnp if isinstance(leaf, jax.Array) else np).broadcast_to(leaf, (count, *leaf.shape[1:]))


def _with_params(fn: Callable[..., Any]) -> Callable[..., Any]:
    """Passes the params on only to a function that asks for them."""
    if not callable(fn):
        raise TypeError(f"basis and weight must be functions of t, but one is a {type(fn).__name__}")
    try:
        inspect.signature(fn).bind(None)
    except TypeError:
        return fn
    except ValueError:  # no signature to read
        pass
    return lambda t, *params: fn(t)
