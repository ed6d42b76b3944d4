"""`minimax`: the best approximation in the largest error."""

import inspect
import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass, fields, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxopt_si.core.functions import Function, in_working_precision, make_params, stage
from jaxopt_si.core.inputs import as_real, check_count, working_dtype
from jaxopt_si.core.limits import check_size
from jaxopt_si.core.members import unflatten
from jaxopt_si.core.precision import in_float64
from jaxopt_si.core.tracing import is_traced, library_for
from jaxopt_si.execution.batching import vmap_members
from jaxopt_si.semi_infinite.api import solve_lsip
from jaxopt_si.semi_infinite.constraints import ForAll, make_box
from jaxopt_si.semi_infinite.result import SemiInfiniteResult


@jax.tree_util.register_dataclass
@dataclass(frozen=True, repr=False, eq=False)
class Approximation(SemiInfiniteResult):
    """`x` holds the coefficients and `objective` the largest weighted error. Call it to evaluate the fit."""

    lower: Array
    upper: Array
    model: Function

    def __call__(self, t: Any) -> Any:
        """The fit at `t`, whose last axis is the variables' if the box's ends are vectors; batch axes come first."""
        with in_float64():
            rank = self.status.ndim
            t = in_working_precision(as_real("t", t)).astype(working_dtype())
            core = self.lower.shape[rank:]
            if core and t.shape[-1:] != core:
                raise ValueError(f"t has shape {t.shape}; expected (..., {core[0]})")

            def evaluate(member: tuple[Function, Array]) -> Array:
                return jax.vmap(member[0], (None, 0))(member[1], t.reshape(-1, *core)).reshape(
                    t.shape[: t.ndim - len(core)]
                )

            values = vmap_members(evaluate, rank, (self.model, self.x))
            return values if is_traced(values) else np.asarray(values)


def minimax(
    f: Callable[..., Any],
    degree: int | None,
    lower: Any,
    upper: Any,
    *,
    basis: Callable[..., Any] | None = None,
    weight: Callable[..., Any] | None = None,
    params: Any = None,
    batched: bool = False,
    **options: Any,
) -> Approximation:
    """The fit to f(t), or f(t, params), with the least largest error weight(t) * |f(t) - fit(t)| on the box.

    The fit is a series of Chebyshev polynomials on the box, of total `degree`, or a combination of the entries of
    `basis(t)`. `basis` and `weight` may take the params too. Other options are those of `solve_lsip`.
    """
    with in_float64():
        own = make_params(params, batched)
        box = make_box("the fit", lower, upper, own)
        shape = box.lower.shape[1:]
        for name, fn in {"f": f, "weight": weight and _with_params(weight)}.items():
            if fn and math.prod(returned := stage(name, fn, (shape,), own).shape) != 1:
                raise ValueError(f"{name} returns shape {returned}; expected one number")
        if basis is None:
            count = math.comb(check_count("degree", degree) + math.prod(shape), math.prod(shape))
        else:
            count = math.prod(stage("basis", _with_params(basis), (shape,), own).shape)
        check_size(count, 4 * count)

        # As vectors, the ends stay out of the code, and another box compiles nothing.
        ends = [end if callable(end) else side[0].reshape(-1) for end, side in zip((lower, upper), box, strict=True)]

        def fit(x: Array, t: Array, *params: Any) -> Array:
            if basis is not None:
                return jnp.sum(jnp.asarray(_with_params(basis)(t, *params)).ravel() * x)
            low, high = (jnp.asarray(end(*params) if callable(end) else end, x.dtype) for end in ends)
            return _chebyshev_series(x, (2 * t - low - high) / jnp.where(high > low, high - low, 1), degree or 0)

        def slacks(x: Array, t: Array, *params: Any) -> Array:
            error = (fit(x[:-1], t, *params) - f(t, *params)) * (_with_params(weight)(t, *params) if weight else 1)
            return x[-1] + jnp.array([-1, 1]) * error.reshape(())

        found = solve_lsip(
            np.eye(count + 1)[-1], ForAll(slacks, lower, upper), params=params, batched=batched, **options
        )
        batch = found.status.shape
        extras = (*box, stage("basis", fit, ((count,), shape), own))
        extras = unflatten(jax.tree.map(lambda leaf: _repeated(leaf, math.prod(batch)), extras), batch)
        error = without_error_variable(found)
        return Approximation(*(getattr(error, field.name) for field in fields(error)), *extras)


def without_error_variable(found: SemiInfiniteResult) -> SemiInfiniteResult:
    """For a problem whose last variable bounds an error. The objective becomes the largest error that was found."""
    library = library_for(found)
    shortened = {name: getattr(found, name)[..., :-1] for name in ("x", "ray", "dual_lower", "dual_upper")}
    return replace(
        found,
        **shortened,
        objective=found.objective + library.nan_to_num(found.violation).astype(found.objective.dtype),
    )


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


def _chebyshev_series(x: Array, s: Array, degree: int) -> Array:
    """In several variables, the terms are ordered by total degree, and then with higher powers of the first first."""
    if s.size == 1:
        s = s.reshape(())
        (last, before), _ = lax.scan(
            lambda b, a: ((a + 2 * s * b[0] - b[1], b[0]), None), (0 * s, 0 * s), x, reverse=True, unroll=16
        )
        return last - s * before
    table = lax.scan(
        lambda T, _: ((T[1], 2 * s * T[1] - T[0]), T[0]), (jnp.ones_like(s), s), length=degree + 1, unroll=8
    )[1]
    terms = itertools.chain.from_iterable(
        itertools.combinations_with_replacement(range(len(s)), k) for k in range(degree + 1)
    )
    powers = np.array([np.bincount(np.array(term, int), minlength=len(s)) for term in terms])
    return jnp.sum(x * math.prod(table[powers[:, axis], axis] for axis in range(len(s))))
