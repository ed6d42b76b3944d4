"""A compiled program for arguments of known shapes: from this process's memory, from the disk, or from the compiler."""

import contextlib
import copyreg
import functools
import io
import logging
import pickle
import sys
import threading
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jax.experimental import serialize_executable

from jaxopt_si.core.types import Data, PyTree
from jaxopt_si.execution import keys, store
from jaxopt_si.execution.target import default_device
from jaxopt_si.execution.threads import awaited, in_background

_SILENT_SECONDS = 2.0

_log = logging.getLogger("jaxopt_si")


@dataclass(frozen=True)
class Executable:
    """It takes the leaves of its arguments, and may be called from any thread."""

    run: Any  # from leaves to leaves
    results: Any  # their structure

    @functools.cached_property
    def _dtypes(self) -> list[np.dtype]:
        return [argument.dtype for argument in jax.tree.leaves(self.run.args_info)]

    def __call__(self, leaves: Sequence[Data]) -> PyTree:
        """Without float64, JAX would narrow NumPy's arrays, and so the constants of a program that came from disk."""
        typed = [
            leaf if isinstance(leaf, jax.Array) else np.asarray(leaf, dtype)
            for leaf, dtype in zip(leaves, self._dtypes, strict=True)
        ]
        with jax.enable_x64(True):
            return jax.tree.unflatten(self.results, self.run(*typed))


def obtained(
    fn: Callable[[list[Data]], PyTree],
    leaves: list[Data],
    options: Callable[[], dict[str, Any] | None],
    identity: tuple,
    name: str,
) -> Executable:
    """`fn` for such `leaves`. Its `identity` holds all that it computes, and the `name` is for people."""
    folder = store.safe_folder()
    key = folder and keys.key_of(*identity)
    if folder and key and (loaded := _loaded(folder, key, identity)):
        return Executable(*loaded)

    structures = []

    def flat(*leaves: Data) -> list[Data]:
        results, structure = jax.tree.flatten(fn(list(leaves)))
        structures.append(structure)
        return results

    with _announced(name, folder if key else None):
        lowered = jax.jit(flat, compiler_options=options()).lower(*leaves)
        run, is_fresh = awaited(in_background(functools.partial(_compile, lowered)))  # so that Ctrl-C is heard
    executable = Executable(run, structures[0])
    if folder and key and is_fresh:
        _keep(folder, key, identity, executable)
    return executable


def _compile(lowered: Any) -> tuple[Any, bool]:
    """Also whether it is fresh. One from JAX's own cache would be stored without its machine code."""
    hits = []

    def listen(event: str, **_: object) -> None:
        if event == "/jax/compilation_cache/cache_hits":
            hits.append(threading.get_ident())

    jax.monitoring.register_event_listener(listen)
    try:
        return lowered.compile(), threading.get_ident() not in hits
    finally:
        jax.monitoring.unregister_event_listener(listen)


class _Writer(pickle.Pickler):
    """The results' structure may hold a user's function. It is stored as its place in the program's identity."""

    def __init__(self, file: io.BytesIO, identity: tuple) -> None:
        super().__init__(file)
        self._parts = list(keys.self_named(identity))

    def persistent_id(self, value: Any) -> int | None:
        return self._parts.index(value) if hasattr(value, "lasting_key") and not isinstance(value, type) else None


class _Reader(pickle.Unpickler):
    """It puts this process's own functions in those places."""

    def __init__(self, content: bytes, identity: tuple) -> None:
        super().__init__(io.BytesIO(content))
        self._identity = identity

    def persistent_load(self, place: int) -> Any:
        return list(keys.self_named(self._identity))[place]


def _loaded(folder: Path, key: str, identity: tuple) -> tuple[Any, Any] | None:
    content = store.read(folder, key)
    if content is None:
        return None
    _start_lapack()
    device = default_device()
    try:
        (code, takes, gives), results = _Reader(content, identity).load()
        with jax.enable_x64(True):  # for its constants
            return serialize_executable.deserialize_and_load(code, takes, gives, device.client, [device]), results
    except Exception as error:  # whatever it is, compiling gives the answer
        _log.info("A kept program did not load: %s", error)
        return None


@functools.cache
def _start_lapack() -> None:
    """JAX links LAPACK when it first lowers a call of it. A loaded program that calls it before then crashes."""
    jax.jit(jax.lax.linalg.cholesky).lower(np.ones((1, 1), np.float32))


@functools.cache
def _do_types_survive_pickling() -> bool:
    """Otherwise a loaded program's results would match no array of this process, in a `scan` or a backward pass."""
    example = jax.typeof(np.float32(0))
    # JAX 0.12.2 compares its default layout by identity, but pickles a copy. A name stands for the object itself.
    if repr(layout := getattr(example, "layout", None)) == "AutoLayout":
        copyreg.pickle(type(layout), repr)
    try:
        return bool(pickle.loads(pickle.dumps(example)) == example)
    except pickle.PicklingError:
        return False


def _keep(folder: Path, key: str, identity: tuple, executable: Executable) -> None:
    is_spread = any(len(sharding.device_set) > 1 for sharding in executable.run.output_shardings)
    if is_spread or not _do_types_survive_pickling():
        return
    content = io.BytesIO()
    try:
        _Writer(content, identity).dump((serialize_executable.serialize(executable.run), executable.results))
    except Exception as error:  # each back end has errors of its own
        _log.info("A compiled program was not kept: %s", error)
        return
    if keys.is_source_unchanged():
        store.write(folder, key, content.getvalue())


@contextlib.contextmanager
def _announced(name: str, folder: Path | None) -> Iterator[None]:
    """Tells why the user is waiting, once that takes long."""
    kept = f"in {folder}, for later runs too" if folder else "until this process ends"
    line = f"jaxopt-si is compiling {name} for problems of this shape. The code will be kept {kept}."
    is_watched = "ipykernel" in sys.modules or bool(sys.stderr and sys.stderr.isatty())
    say = functools.partial(print, file=sys.stderr, flush=True) if is_watched else _log.info
    timer = threading.Timer(_SILENT_SECONDS, say, [line])
    timer.daemon = True
    with contextlib.suppress(RuntimeError):  # no thread is to be had
        timer.start()
    try:
        yield
    finally:
        timer.cancel()
