"""The one pool of threads, on which compiled calls run side by side. They let go of Python's lock while they run."""

import concurrent.futures
import contextlib
import functools
import os
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, TypeVar

import threadpoolctl

Item = TypeVar("Item")
Output = TypeVar("Output")

_LONGEST_WAIT = 0.2  # seconds. On Windows, and for a signal that another thread took, Ctrl-C ends no wait


def thread_count() -> int:
    given = os.environ.get("JAXOPT_SI_THREADS", "")
    if not given:
        return _usable_cores(len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else None)
    if not given.strip().isdecimal() or int(given) < 1:
        raise ValueError(f"JAXOPT_SI_THREADS is {given!r}; expected a whole number, at least 1")
    return int(given)


@functools.cache
def _usable_cores(affinity: int | None) -> int:
    """Within the `affinity` and the container's quota."""
    import joblib

    return int(joblib.cpu_count())


@functools.cache
def _pool(threads: int) -> ThreadPoolExecutor:
    return ThreadPoolExecutor(threads, thread_name_prefix="jaxopt-si")


class _BlasLimit:
    """BLAS has one setting for the whole process. So the first call to come lowers it, and the last puts it back."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._calls = 0
        self._limiter: Any = None

    @functools.cached_property
    def _libraries(self) -> Any:
        import scipy.linalg  # noqa: F401  (it loads the LAPACK that JAX calls)

        return threadpoolctl.ThreadpoolController().select(user_api="blas")

    def __enter__(self) -> None:
        with self._lock:
            if not self._calls:
                self._limiter = self._libraries.limit(limits=1)
            self._calls += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._calls -= 1
            if not self._calls:
                self._limiter.restore_original_limits()


one_blas_thread = functools.cache(_BlasLimit)
"""A context for work on many small matrices, where BLAS's own threads would only spin against ours."""


def _forget_threads() -> None:
    _pool.cache_clear()
    one_blas_thread.cache_clear()


if hasattr(os, "register_at_fork"):  # a child has none of its parent's threads
    os.register_at_fork(after_in_child=_forget_threads)


def awaited(future: Future[Output]) -> Output:
    """Its result. Ctrl-C ends the wait, though not the work."""
    while not future.done():
        concurrent.futures.wait([future], _LONGEST_WAIT)
    return future.result()


def _started(pool: ThreadPoolExecutor, fn: Callable[[], Output]) -> Future[Output]:
    try:
        return pool.submit(fn)
    except RuntimeError:  # the main thread has ended while a user's thread goes on, or no thread is to be had
        done: Future[Output] = Future()
        done.set_result(fn())
        return done


def in_background(fn: Callable[[], Output]) -> Future[Output]:
    """On a thread of its own."""
    pool = ThreadPoolExecutor(1, thread_name_prefix="jaxopt-si")
    future = _started(pool, fn)
    pool.shutdown(wait=False)
    return future


def on_threads(fn: Callable[[Item], Output], items: Sequence[Item]) -> list[Output]:
    """`side_by_side`, for a few items that are all needed."""
    if len(items) == 1:
        return [fn(items[0])]
    with one_blas_thread(), side_by_side(fn, items, thread_count()) as found:
        return list(found)


@contextlib.contextmanager
def side_by_side(fn: Callable[[Item], Output], items: Sequence[Item], threads: int) -> Iterator[Iterator[Output]]:
    """Gives `fn` of each item, in their order. Those that have not begun when the block ends never do.

    `fn` runs on other threads, and so outside JAX's scoped settings.
    """
    futures: list[Future[Output]] = []
    try:
        futures.extend(_started(_pool(threads), functools.partial(fn, item)) for item in items)
        futures.reverse()
        yield (awaited(futures.pop()) for _ in items)
    finally:
        for future in futures:
            future.cancel()
