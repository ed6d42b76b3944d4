"""Tells a caller what a user's function does when it is run as it is: whether it solves, and whether it compiles."""

import contextlib
import threading
from collections.abc import Iterator
from contextvars import ContextVar
from dataclasses import dataclass

import jax

_LOWERING = "/jax/core/compile/jaxpr_to_mlir_module_duration"


class TracedSolve(BaseException):
    """A solver was met inside a `jit`, a loop or a `vmap`. It is no `Exception`, so that the user's code lets it by."""


@dataclass
class Seen:
    has_solved: bool = False
    has_compiled: bool = False


_seen: ContextVar[Seen | None] = ContextVar("seen", default=None)


@contextlib.contextmanager
def watched() -> Iterator[Seen]:
    """Raises `TracedSolve` before the block has spent any time on tracing a solver."""
    seen = Seen()
    thread = threading.get_ident()

    def listen(event: str, *_: object, **__: object) -> None:
        seen.has_compiled |= event == _LOWERING and threading.get_ident() == thread

    jax.monitoring.register_event_duration_secs_listener(listen)
    token = _seen.set(seen)
    try:
        yield seen
    finally:
        _seen.reset(token)
        jax.monitoring.unregister_event_duration_listener(listen)


def note_solve(is_direct: bool) -> None:
    seen = _seen.get()
    if seen is None:
        return
    if not is_direct:
        raise TracedSolve
    seen.has_solved = True
