"""Float64 inside a scope, for the work that needs it whether or not the user has switched it on.

JAX narrows float64 whenever it runs, maps or lowers something outside `enable_x64`. So work that outlives the scope, as
a backward pass or a part of the user's `jit` does, becomes one primitive that opens the scope again.
"""

import contextlib
import functools
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Primitive, jaxpr_as_fun
from jax.interpreters import ad, batching, mlir

from jaxopt_si.core.derivatives import refuse_second_derivatives
from jaxopt_si.core.inputs import working_dtype
from jaxopt_si.core.settings import standard_settings
from jaxopt_si.core.tracing import is_staging
from jaxopt_si.core.types import PyTree

_is_scoped = ContextVar("is_scoped", default=False)


@contextlib.contextmanager
def in_float64() -> Iterator[None]:
    """Switches float64 on for a block, unless the user's own `jit` is recording: its precision then holds."""
    if is_staging() or working_dtype() == np.float64:
        yield
        return
    token = _is_scoped.set(True)
    try:
        with jax.enable_x64(True):
            yield
    finally:
        _is_scoped.reset(token)


def keeping_float64(fn: Callable[[PyTree], PyTree], argument: PyTree) -> PyTree:
    """`fn(argument)`, traced and lowered with float64 switched on, wherever either happens."""
    with jax.enable_x64(True):
        traced, shapes = jax.make_jaxpr(fn, return_shape=True)(argument)
    results = _call_p.bind(*jax.tree.leaves(argument), fn=traced, avals=tuple(traced.out_avals))
    return jax.tree.unflatten(jax.tree.structure(shapes), results)


def with_changes(values: tuple[Any, ...], changes: Callable[..., tuple[Any, ...]], *arguments: Any) -> tuple[Any, ...]:
    """`values` plus `changes(*arguments)`, which are zeros that carry derivatives.

    Reverse mode runs after the scope has closed, where JAX would narrow every operation. So if the user works in
    float32, the linear map becomes one primitive that opens the scope again, and the sums are handed back in float32.
    """
    if not _is_scoped.get():
        return tuple(value + change for value, change in zip(values, changes(*arguments), strict=True))
    leaves, structure = jax.tree.flatten(arguments)
    moving = [k for k, leaf in enumerate(leaves) if isinstance(leaf, jax.core.Tracer) and leaf.dtype.kind == "f"]

    def of_moving(*given: Any) -> tuple[Any, ...]:
        replaced = dict(zip(moving, given, strict=True))
        moved = changes(*jax.tree.unflatten(structure, [replaced.get(k, leaf) for k, leaf in enumerate(leaves)]))
        return tuple(change.astype(jnp.float32) for change in moved)

    zeros = tuple(jnp.zeros(value.shape, jnp.float32) for value in values)
    opaque = jax.custom_jvp(lambda *given: zeros)
    avals = tuple(map(jax.typeof, zeros))
    opaque.defjvp(lambda at, along: (zeros, tuple(_tangent_p.bind(*at, *along, fn=of_moving, avals=avals))))
    moved = opaque(*(leaves[k] for k in moving))
    return tuple(jnp.asarray(value, jnp.float32) + change for value, change in zip(values, moved, strict=True))


def _push(*operands: Any, fn: Callable, avals: tuple) -> list[Any]:
    """The operands are a point and then a direction."""
    at = operands[: len(operands) // 2]
    # The user's `jit` narrows a direction on its way here.
    along = tuple(jnp.asarray(v, point.dtype) for point, v in zip(at, operands[len(at) :], strict=True))
    return list(jax.jvp(fn, at, along)[1])


def _pull(*operands: Any, fn: Callable, avals: tuple) -> list[Any]:
    """The operands are a point and then the cotangents."""
    at = (jnp.asarray(v, aval.dtype) for v, aval in zip(operands, avals, strict=False))
    return list(jax.vjp(fn, *at)[1](operands[len(avals) :]))


def _transpose(cotangents: list[Any], *operands: Any, fn: Callable, avals: tuple) -> list[Any]:
    at = operands[: len(operands) // 2]
    along = operands[len(operands) // 2 :]
    with jax.enable_x64(True):
        own_avals = tuple(map(jax.typeof, at))
        pulled = _cotangent_p.bind(*at, *map(ad.instantiate_zeros, cotangents), fn=fn, avals=own_avals)
    return [None] * len(at) + [own if ad.is_undefined_primal(v) else None for v, own in zip(along, pulled, strict=True)]


class _Opaque(Primitive):
    def is_high(self, *avals: Any, **params: Any) -> bool:
        """JAX must not expand composite operations, such as `nonzero`, until lowering has opened the scope again."""
        return False


def _scoped_primitive(name: str, compute: Callable[..., list[Any]]) -> Primitive:
    """It opens the scope whenever it is run, mapped or lowered. Its parameter `avals` describes its results."""

    @standard_settings()
    def run(*operands: Any, **params: Any) -> list[Any]:
        with jax.enable_x64(True):
            return compute(*operands, **params)

    def run_many(operands: list[Any], axes: list[int | None], **params: Any) -> tuple[list[Any], list[int]]:
        with jax.enable_x64(True):
            mapped = jax.vmap(functools.partial(run, **params), tuple(axes))
            return mapped(*operands), [0] * len(params["avals"])

    def lower(context: Any, *operands: Any, **params: Any) -> Any:
        with jax.enable_x64(True):
            return mlir.lower_fun(run, multiple_results=True)(context, *operands, **params)

    primitive = _Opaque(name)
    primitive.multiple_results = True
    primitive.def_impl(run)
    primitive.def_abstract_eval(lambda *_, fn, avals: list(avals))
    ad.primitive_jvps[primitive] = refuse_second_derivatives
    batching.primitive_batchers[primitive] = run_many
    mlir.register_lowering(primitive, lower)
    return primitive


_call_p = _scoped_primitive("in_float64", lambda *operands, fn, avals: jaxpr_as_fun(fn)(*operands))
_tangent_p = _scoped_primitive("float64_tangent", _push)
_cotangent_p = _scoped_primitive("float64_cotangent", _pull)
ad.primitive_transposes[_tangent_p] = _transpose
