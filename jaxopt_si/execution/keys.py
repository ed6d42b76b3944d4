"""The name under which a compiled program is kept: a digest of all that its code depends on.

What cannot be described in full has no name, and is compiled by each process for itself.
"""

import dataclasses
import enum
import functools
import hashlib
import os
import platform
import sys
import types
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax
import jaxlib
import numpy as np
import scipy

from jaxopt_si.execution.target import device_description

_PLAIN = (type(None), bool, int, float, complex, str, bytes, np.generic, np.dtype, enum.Enum, np.ufunc)
_OF_THE_PROCESSOR = ("model name", "flags", "Features", "CPU part")
_ENVIRONMENT = ("XLA_FLAGS", "JAXOPT_SI_MERGE_KERNELS")


class _HasNoName(Exception):
    pass


def _source_digest() -> bytes:
    package = Path(__file__).parents[1]
    digest = hashlib.sha256()
    for path in sorted(package.rglob("*.py")):
        digest.update(f"{path.relative_to(package)}:".encode() + path.read_bytes())
    return digest.digest()


_IMPORTED_SOURCE = _source_digest()
_HAS_SOURCE = Path(__file__).suffix == ".py" and Path(__file__).exists()


def is_source_unchanged() -> bool:
    """After an edit, a part that was imported late may be newer than the keys say."""
    return _source_digest() == _IMPORTED_SOURCE


@functools.cache
def _processor() -> str:
    """XLA uses every instruction that it finds, and a home folder may serve many machines."""
    try:
        lines = Path("/proc/cpuinfo").read_text().splitlines()
    except OSError:
        return repr(platform.uname())
    return repr(sorted({line for line in lines if line.startswith(_OF_THE_PROCESSOR)}))


def key_of(*parts: Any) -> str | None:
    """Of the `parts`, and of the source, libraries, hardware and settings that they meet here."""
    versions = sys.version, jax.__version__, jaxlib.__version__, np.__version__, scipy.__version__
    machine = platform.machine(), _processor(), device_description()
    flags = repr(sorted(jax.config.values.items())), *map(os.environ.get, _ENVIRONMENT)
    try:
        return _digest((_IMPORTED_SOURCE, versions, machine, flags, parts)).hex() if _HAS_SOURCE else None
    except (_HasNoName, RecursionError):
        return None


def self_named(value: Any) -> Iterator[Any]:
    """The parts that have a `lasting_key`, of a value that has a key. Equal keys have theirs in the same order."""
    if hasattr(value, "lasting_key") and not isinstance(value, type):
        yield value
    elif not isinstance(value, (*_PLAIN, np.ndarray)):
        for part in _contents(value):
            yield from self_named(part)


def _digest(value: Any) -> bytes:
    digest = hashlib.sha256(f"{type(value).__module__}.{type(value).__qualname__}:".encode())
    if isinstance(value, _PLAIN) or (isinstance(value, tuple) and all(type(v) in (int, bool) for v in value)):
        digest.update(repr(value).encode())
    else:
        digest.update(b"".join(map(_digest, _contents(value))))
    return digest.digest()


def _contents(value: Any) -> Iterator[Any]:
    """A class whose equality is its own tells what counts by a `lasting_key`, which is None if that is not known."""
    if isinstance(value, type):
        yield value.__module__, value.__qualname__
    elif hasattr(value, "lasting_key"):
        if value.lasting_key is None:
            raise _HasNoName
        yield value.lasting_key
    elif isinstance(value, tuple | list):
        yield from value
    elif isinstance(value, dict):
        yield from value.items()
    elif isinstance(value, np.ndarray) and not value.dtype.hasobject:
        yield value.shape, value.dtype, value.tobytes()
    elif isinstance(value, jax.tree_util.PyTreeDef):
        yield value.node_data(), value.children()
    elif dataclasses.is_dataclass(value):
        yield from (getattr(value, field.name) for field in dataclasses.fields(value) if field.compare)
    elif isinstance(value, functools.partial):
        yield value.func, value.args, value.keywords
    elif isinstance(value, types.MethodType):
        yield value.__func__, value.__self__
    elif isinstance(value, types.FunctionType) and value.__module__.partition(".")[0] == "jaxopt_si":
        code = value.__code__
        yield value.__module__, code.co_qualname, tuple(code.co_positions())[:3]  # lambdas differ only in their places
        yield value.__defaults__, value.__kwdefaults__, [cell.cell_contents for cell in value.__closure__ or ()]
    else:
        raise _HasNoName
