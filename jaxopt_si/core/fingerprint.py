"""Recognises a traced function by what it computes."""

import hashlib
import weakref
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jax.extend.core import Literal

_known: "weakref.WeakKeyDictionary[Any, bytes]" = weakref.WeakKeyDictionary()  # JAX reuses what a `jit` has traced


def fingerprint(jaxpr: Any) -> bytes:
    """Of an open jaxpr. The values that it closes over do not count, but those of the jaxprs inside it do."""
    if jaxpr not in _known:
        digest = hashlib.sha256()
        for part in _parts(jaxpr):
            digest.update(part if isinstance(part, bytes) else f"{part};".encode())
        _known[jaxpr] = digest.digest()
    return _known[jaxpr]


def is_self_contained(jaxpr: Any) -> bool:
    """Whether its fingerprint tells all that it computes, and its compiled code would hold no array of the user's."""
    return all(_is_plain(value) for equation in jaxpr.eqns for value in equation.params.values())


def _is_plain(setting: Any) -> bool:
    if hasattr(setting, "eqns"):
        return not len(getattr(setting, "consts", ())) and is_self_contained(getattr(setting, "jaxpr", setting))
    if isinstance(setting, list | tuple):
        return all(map(_is_plain, setting))
    is_function = callable(setting) and not isinstance(setting, jax.sharding.Mesh)
    if is_function or hasattr(setting, "call_wrapped"):  # JAX's own rules go with its version
        return _source_file(setting).is_relative_to(Path(jax.__file__).parent)
    return True


def _source_file(rule: Any) -> Path:
    return Path(getattr(getattr(rule, "debug_info", None), "func_filename", None) or "")


def _parts(jaxpr: Any) -> Iterator[Any]:
    places = {v: k for k, v in enumerate([*jaxpr.constvars, *jaxpr.invars])}
    yield len(jaxpr.constvars), [v.aval for v in places]

    def operands(variables: list[Any]) -> Iterator[Any]:
        for v in variables:
            yield from (v.aval, _bytes_of(v.val)) if isinstance(v, Literal) else (places[v],)

    for equation in jaxpr.eqns:
        yield equation.primitive.name, [v.aval for v in equation.outvars]
        yield from operands(equation.invars)
        for name, value in equation.params.items():
            yield name
            yield from _setting(value)
        for v in equation.outvars:
            places[v] = len(places)
    yield from operands(jaxpr.outvars)


def _setting(value: Any) -> Iterator[Any]:
    """A Python function, such as the rule of a custom derivative, counts by its name."""
    if hasattr(value, "eqns"):
        yield from map(_bytes_of, getattr(value, "consts", ()))
        yield fingerprint(getattr(value, "jaxpr", value))
    elif isinstance(value, list | tuple):
        yield len(value)
        for entry in value:
            yield from _setting(entry)
    elif isinstance(value, np.ndarray):
        yield _bytes_of(value)
    elif callable(value) or hasattr(value, "call_wrapped"):
        named = getattr(value, "callback_func", getattr(value, "f", value))
        yield getattr(named, "__qualname__", type(named).__name__)
    else:
        yield value


def _bytes_of(value: Any) -> bytes:
    is_key = isinstance(value, jax.Array) and jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key)
    return np.asarray(jax.random.key_data(value) if is_key else value).tobytes()
