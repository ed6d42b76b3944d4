"""Derivatives outside `jit`, by code of our own choosing.

JAX would derive and compile them anew for each shape, and keep nothing. Here a linear map is one primitive. Run on
values, it calls a `Derivative`'s own `push` or `pull`. Under any further transformation, it is what JAX makes of
`plain`.
"""

import contextlib
import functools
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

import jax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from jaxopt_si.core.inputs import working_dtype
from jaxopt_si.core.settings import standard_settings
from jaxopt_si.core.tracing import is_staging, is_traced
from jaxopt_si.core.types import Data
from jaxopt_si.execution.target import current_target, default_device, targeting
from jaxopt_si.execution.widening import data_in_float32, has_float32_data


def _settings_of_now() -> Callable[[], contextlib.AbstractContextManager]:
    """A backward pass runs after the call has returned."""
    is_float64, is_rounded = working_dtype().itemsize == 8, has_float32_data()
    target, device = current_target(), default_device()

    @contextlib.contextmanager
    def again() -> Iterator[None]:
        there = contextlib.nullcontext() if device == default_device() else jax.default_device(device)
        with there, standard_settings(), jax.enable_x64(is_float64), data_in_float32(is_rounded), targeting(target):
            yield

    return again


@dataclass(frozen=True, eq=False)
class Derivative:
    """Of a function from a list of arrays to another, at one point."""

    plain: Callable[[list[Data]], list[Data]]  # the function, in JAX
    push: Callable[[list[Data]], list[Data]]  # from tangents to tangents
    pull: Callable[[list[Data | None]], list[Data]]  # its transpose; None stands for zeros
    settings: Callable[[], contextlib.AbstractContextManager] = field(default_factory=_settings_of_now)


def with_derivative(values: Sequence[Data], arguments: Sequence[Data], derivative: Derivative) -> list[Data]:
    """The `values` that the function has at the `arguments`, as functions of those."""
    placed = jax.device_put(list(values))

    @jax.custom_jvp
    def known(*_: Data) -> list[Data]:
        return placed

    @known.defjvp
    def _(at: tuple, along: tuple) -> tuple[list[Data], list[Data]]:
        shapes = tuple(map(jax.typeof, placed))
        return known(*at), _push_p.bind(*at, *along, derivative=derivative, count=len(at), shapes=shapes)

    return known(*arguments)


def _run(*operands: Data, derivative: Derivative, count: int, shapes: tuple) -> list[Data]:
    """The operands are a point, of `count` arrays, and then a direction. The results have those `shapes`."""
    with derivative.settings():
        return jax.device_put(derivative.push(list(operands[count:])))


def _in_jax(*operands: Data, derivative: Derivative, count: int, shapes: tuple) -> list[Data]:
    with derivative.settings():
        return list(jax.jvp(derivative.plain, (list(operands[:count]),), (list(operands[count:]),))[1])


def _differentiated(operands: tuple, tangents: tuple, **params: Any) -> tuple:
    return jax.jvp(functools.partial(_in_jax, **params), tuple(operands), tuple(map(ad.instantiate_zeros, tangents)))


def _mapped(operands: list[Data], axes: list[int | None], **params: Any) -> tuple[list[Data], list[int]]:
    return jax.vmap(functools.partial(_in_jax, **params), tuple(axes))(*operands), [0] * len(params["shapes"])


def _transposed(cotangents: list[Any], *operands: Any, derivative: Derivative, count: int, shapes: tuple) -> list[Any]:
    at, along = list(operands[:count]), operands[count:]
    given = [None if isinstance(v, ad.Zero) else v for v in cotangents]
    with derivative.settings():
        if is_traced((at, given)) or is_staging():
            (pulled,) = jax.vjp(derivative.plain, at)[1](list(map(ad.instantiate_zeros, cotangents)))
        else:
            pulled = jax.device_put(derivative.pull(given))
    return [None] * count + [own if ad.is_undefined_primal(v) else None for v, own in zip(along, pulled, strict=True)]


_push_p = Primitive("eager_tangent")
_push_p.multiple_results = True
_push_p.def_impl(_run)
_push_p.def_abstract_eval(lambda *_, derivative, count, shapes: list(shapes))
ad.primitive_jvps[_push_p] = _differentiated
ad.primitive_transposes[_push_p] = _transposed
batching.primitive_batchers[_push_p] = _mapped
mlir.register_lowering(_push_p, mlir.lower_fun(_in_jax, multiple_results=True))
