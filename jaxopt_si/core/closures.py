"""Tells when a Python function must trace as it did before, since nothing that it can read has changed.

That is known only for plain code: functions, numbers, small arrays and containers of those, and the mathematics of JAX
and NumPy. One that can reach anything else, such as an object of the user's or a random generator, has no snapshot.
"""

import builtins
import collections
import dis
import functools
import sys
import types
from collections.abc import Hashable
from typing import Any

import jax
import numpy as np

_LIBRARIES = "jax", "numpy", "math"
_IMPURE = {"random", "config", "debug", "experimental", "load", "loadtxt", "genfromtxt", "fromfile", "memmap", "empty"}
_PURE: set[Any] = {abs, all, any, bool, complex, dict, divmod, enumerate, float, int, isinstance, len, list, map}
_PURE |= {max, min, pow, range, reversed, round, slice, sorted, sum, tuple, zip}
_NUMBERS = bool, int, float, complex, str, range, type(None)
_OF_ANY_NAMED_TUPLE = set(vars(collections.namedtuple("Empty", ())))
_MOST_PARTS = 2000
_MOST_BYTES = 2**20  # of arrays, which a snapshot copies


class _Unknown(Exception):
    pass


def snapshot(value: Any) -> Hashable | None:
    """Equal snapshots mean equal behaviour. None if that cannot be told."""
    try:
        return _Reader().read(value)
    except (_Unknown, RecursionError):
        return None


class _Reader:
    def __init__(self) -> None:
        self._parts = 0
        self._bytes = 0
        self._functions: dict[types.FunctionType, int] = {}

    def read(self, value: Any) -> Hashable:
        self._parts += 1
        kind: Any = type(value)
        if self._parts > _MOST_PARTS or isinstance(value, jax.core.Tracer):
            raise _Unknown
        if kind in _NUMBERS:
            return kind, repr(value)
        if kind is np.ndarray or isinstance(value, np.number | np.bool_ | jax.Array):
            return self._array(value)
        if kind in (tuple, list) or _is_plain_named_tuple(kind):
            return kind, *map(self.read, value)
        if kind is dict:
            return kind, *map(self.read, value.items())
        if kind is functools.partial:
            return kind, self.read((value.func, value.args, value.keywords, vars(value)))
        if _is_mathematics(value):
            return value
        if kind is types.FunctionType:
            return self._function(value)
        raise _Unknown

    def _array(self, value: Any) -> Hashable:
        is_numeric = isinstance(value.dtype, np.dtype) and value.dtype.kind in "biufc"
        self._bytes += value.nbytes if is_numeric else 0
        if not is_numeric or self._bytes > _MOST_BYTES or (isinstance(value, jax.Array) and value.is_deleted()):
            raise _Unknown
        return str(type(value)), str(jax.typeof(value)), value.dtype.str, np.asarray(value).tobytes()

    def _function(self, fn: types.FunctionType) -> Hashable:
        if fn in self._functions:
            return self._functions[fn]
        self._functions[fn] = len(self._functions)
        names = _globals_read(fn.__code__)
        try:
            cells = [cell.cell_contents for cell in fn.__closure__ or ()]
            read = [fn.__globals__[name] if name in fn.__globals__ else vars(builtins)[name] for name in names]
        except (ValueError, KeyError):  # it has no value yet
            raise _Unknown from None
        return fn.__code__, self.read((cells, read, fn.__defaults__, fn.__kwdefaults__, vars(fn)))


@functools.lru_cache(maxsize=256)
def _globals_read(code: types.CodeType) -> tuple[str, ...]:
    """Also by the functions that it defines."""
    steps = list(dis.get_instructions(code))
    has_effects = any(step.opname in ("IMPORT_NAME", "STORE_GLOBAL", "LOAD_NAME") for step in steps)
    if has_effects or any(name in _IMPURE or name.startswith("__") for name in code.co_names):
        raise _Unknown
    inner = [name for part in code.co_consts if isinstance(part, types.CodeType) for name in _globals_read(part)]
    return tuple(dict.fromkeys([*(step.argval for step in steps if step.opname == "LOAD_GLOBAL"), *inner]))


def _is_plain_named_tuple(kind: type) -> bool:
    """With no methods or constants of its own."""
    if kind.__bases__ != (tuple,) or not hasattr(kind, "_fields"):
        return False
    own = vars(kind).keys() - _OF_ANY_NAMED_TUPLE - set(kind._fields)
    return all(name.startswith("__") and not callable(vars(kind)[name]) for name in own)


def _is_mathematics(value: Any) -> bool:
    """A library's module, or a function that it exports. What `jax.vmap` makes of a user's function is neither."""
    if isinstance(value, types.ModuleType):
        path = value.__name__.split(".")
    elif isinstance(value, type | types.BuiltinFunctionType) and value in _PURE:
        return True
    elif callable(value):
        module, name = str(getattr(value, "__module__", "")), str(getattr(value, "__name__", ""))
        path = [*module.split("."), name] if getattr(sys.modules.get(module), name, None) is value else [""]
    else:
        return False
    return path[0] in _LIBRARIES and not _IMPURE.intersection(path)
