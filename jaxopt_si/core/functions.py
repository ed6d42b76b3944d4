"""Users' functions as data: traced, so that their closures and `params` are ordinary arguments.

Compiled programs are found again by what a function computes, not by its identity. A new lambda with the same body
compiles nothing, and a function whose global variable has changed is never served stale. Tracing is skipped only
where `closures` shows that nothing has changed.
"""

import functools
import pickle
from collections.abc import Callable, Hashable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import jax.extend.backend
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import ClosedJaxpr, jaxpr_as_fun

from jaxopt_si.core.closures import snapshot
from jaxopt_si.core.extrema import with_steady_extrema
from jaxopt_si.core.fingerprint import fingerprint, is_self_contained
from jaxopt_si.core.inputs import as_real, without_wrapping, working_dtype
from jaxopt_si.core.tracing import NEEDS_VALUES, is_staging


class Params(NamedTuple):
    """Every leaf has a first axis: of the members, or of length one if it is shared."""

    leaves: list[Any]
    structure: Any  # None when there are no params
    batch: tuple[int, ...]


def make_params(params: Any, batched: bool) -> Params:
    leaves, structure = jax.tree.flatten(params)
    leaves = [in_working_precision(leaf if isinstance(leaf, float) else as_real("params", leaf)) for leaf in leaves]
    if not batched:
        return Params([leaf[None] for leaf in leaves], None if params is None else structure, ())
    lengths = {leaf.shape[:1] for leaf in leaves}
    if len(lengths) != 1 or () in lengths:
        came = f"its leaves have shapes {[leaf.shape for leaf in leaves]}" if leaves else "it has no leaves"
        raise ValueError(f"batched=True expects every leaf of params to have the same first axis, but {came}")
    return Params(leaves, structure, lengths.pop())


def in_working_precision(value: Any) -> Any:
    array = value if isinstance(value, jax.Array) else np.array(value)
    is_real = jnp.issubdtype(array.dtype, np.floating)
    return array.astype(working_dtype(), copy=False) if is_real else without_wrapping(array)


@dataclass(frozen=True)
class _Code:
    digest: bytes
    shape: tuple[int, ...]
    run: Callable[..., Array] = field(compare=False, repr=False)
    takes: tuple = field(default=(), compare=False, repr=False)  # the shapes and dtypes of `run`'s arguments
    may_last: bool = False  # whether a program that holds it may be kept on disk

    @property
    def lasting_key(self) -> tuple | None:
        return (self.digest, self.shape) if self.may_last else None

    def __reduce__(self) -> tuple:
        """Python cannot pickle a lambda, so what it computes is stored instead, as StableHLO."""
        return _Code, (self.digest, self.shape, self.run if isinstance(self.run, _Stored) else _Stored(self))


class _Stored:
    """An exported function. JAX's part is read only when it is called, so the data around it always opens."""

    def __init__(self, code: _Code) -> None:
        with jax.enable_x64(any(leaf.dtype.itemsize == 8 for leaf in jax.tree.leaves(code.takes))):
            exported = jax.export.export(jax.jit(code.run), platforms=("cpu", "cuda"))(*code.takes)
        self._serialised = bytes(exported.serialize())

    def __call__(self, *arguments: Any) -> Array:
        if hasattr(self, "_pickled"):  # as 0.2 stored it
            exported = pickle.loads(self._pickled)
        else:
            exported = jax.export.deserialize(bytearray(self._serialised))
        return jax.custom_batching.sequential_vmap(exported.call)(*arguments)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Function:
    """A family of functions. The batching layer takes off the inputs' first axis, which leaves one to call."""

    code: _Code = field(metadata={"static": True})
    inputs: list[Any]

    @property
    def shape(self) -> tuple[int, ...]:
        return self.code.shape

    def __call__(self, *arguments: Array) -> Array:
        return self.code.run(self.inputs, *arguments)

    def in_own_precision(self, *arguments: Array) -> Array:
        """For inputs and arguments that may have been widened since it was traced. The value is widened again."""
        inputs, *own = jax.tree.map(lambda v, like: v.astype(like.dtype), (self.inputs, *arguments), self.code.takes)
        return self.code.run(inputs, *own).astype(arguments[0].dtype)


def stage(name: str, fn: Callable[..., Any], shapes: tuple[Any, ...], params: Params) -> Function:
    """Traces `fn`, which takes arrays of `shapes` and then the params, if there are any. `int` stands for an index."""
    if not callable(fn):
        raise TypeError(f"{name} is a {type(fn).__name__}; expected a JAX function")
    structure = params.structure
    containers = None if structure is None else [jax.tree.unflatten(structure, [0] * len(params.leaves))]
    types = tuple((leaf.shape[1:], leaf.dtype) for leaf in params.leaves)
    seen = snapshot((fn, containers))
    kept = [] if seen is None or is_staging() else _slot(seen, shapes, types, working_dtype())
    if not kept:
        kept.append(_traced(name, fn, shapes, params))
    code, consts = kept[0]
    return Function(code, consts + params.leaves)


@functools.lru_cache(maxsize=32)
def _slot(*key: Hashable) -> list[tuple[_Code, list[Any]]]:
    return []


jax.extend.backend.register_backend_cache(_slot, "functions of jaxopt-si")  # so that `jax.clear_caches` frees them


def _traced(name: str, fn: Callable[..., Any], shapes: tuple[Any, ...], params: Params) -> tuple[_Code, list[Any]]:
    """Its code, and copies of the arrays that it closes over, with a first axis."""
    dtype = working_dtype()

    def flat(leaves: list[Array], *arguments: Array) -> Array:
        value = (
            fn(*arguments) if params.structure is None else fn(*arguments, jax.tree.unflatten(params.structure, leaves))
        )
        if value is None or jnp.iscomplexobj(jnp.asarray(value)):
            raise TypeError(f"{name} returned {'None' if value is None else 'a complex value'}; expected real numbers")
        return jnp.asarray(value).astype(dtype)

    arguments = [jax.ShapeDtypeStruct(*(((), np.int32) if shape is int else (shape, dtype))) for shape in shapes]
    leaves = [jax.ShapeDtypeStruct(leaf.shape[1:], leaf.dtype) for leaf in params.leaves]
    try:
        traced = jax.make_jaxpr(flat)(leaves, *arguments)
    except NEEDS_VALUES as error:
        raise TypeError(
            f"{name} cannot be traced by JAX: write it with jax.numpy instead of numpy or math, and with jnp.where "
            f"instead of `if`. JAX said: {str(error).splitlines()[0]}"
        ) from error
    jaxpr = traced.jaxpr
    closed_over = len(traced.consts)

    steady = functools.cache(lambda: with_steady_extrema(jaxpr))

    def run(inputs: list[Array], *arguments: Array) -> Array:
        return jaxpr_as_fun(ClosedJaxpr(steady(), inputs[:closed_over]))(*inputs[closed_over:], *arguments)[0]

    consts = [const if isinstance(const, jax.Array) else np.array(const) for const in traced.consts]
    inputs = [jax.ShapeDtypeStruct(const.shape, const.dtype) for const in consts] + leaves
    code = _Code(fingerprint(jaxpr), traced.out_avals[0].shape, run, (inputs, *arguments), is_self_contained(jaxpr))
    return code, [const[None] for const in consts]


def derived(fn: Function, label: str, compute: Callable[..., Array], shape: tuple[int, ...], *data: Any) -> Function:
    """arguments -> compute(fn, *arguments, *data). The `label` stands for `compute` in the digest."""
    own = len(fn.inputs)
    code = fn.code

    def run(inputs: list[Array], *arguments: Array) -> Array:
        return compute(Function(code, inputs[:own]), *arguments, *inputs[own:])

    return Function(_Code(code.digest + label.encode(), shape, run, may_last=code.may_last), [*fn.inputs, *data])


def after_affine_map(fn: Function, origin: np.ndarray, size: np.ndarray) -> Function:
    """y -> fn(origin + size * y)."""
    return derived(fn, "after an affine map", lambda fn, y, origin, size: fn(origin + size * y), fn.shape, origin, size)


def times_factor(fn: Function, factor: np.ndarray) -> Function:
    """x -> factor * fn(x)."""
    return derived(fn, "times a factor", lambda fn, x, factor: factor * fn(x), fn.shape, factor)
