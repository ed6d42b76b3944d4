"""What lets a loop in Python stop early and keep its work: a time limit, Ctrl-C, a callback and a progress bar."""

import contextlib
import math
import numbers
import signal
import threading
import time
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from jaxopt_si.core.status import Status


class Monitor:
    """Asked between steps whether to stop. The first Ctrl-C waits for the step to end; a second one raises."""

    def __init__(
        self, time_limit: float | None = None, progress: bool = False, callback: Callable[[Any], Any] | None = None
    ) -> None:
        if time_limit is not None and not (isinstance(time_limit, numbers.Real) and time_limit >= 0):
            raise ValueError(f"time_limit is {time_limit!r}; expected None or a number of seconds, at least 0")
        if callback is not None and not callable(callback):
            raise TypeError(f"callback is {callback!r}; expected None or a function of one argument")
        self._started = time.monotonic()
        self._limit = math.inf if time_limit is None else time_limit
        self._progress = progress
        self._callback = callback
        self._interrupted = False
        self._bar: Any = None

    @property
    def elapsed(self) -> float:
        return time.monotonic() - self._started

    @property
    def remaining(self) -> float:
        return self._limit - self.elapsed

    @property
    def stop(self) -> Status | None:
        """Why to stop now, if at all."""
        if self._interrupted:
            return Status.INTERRUPTED
        return Status.TIME_LIMIT if self.remaining <= 0 else None

    @property
    def is_observed(self) -> bool:
        return self._progress or self._callback is not None

    def report(self, news: Any, count: int, **shown: Any) -> None:
        """Sets the bar to `count` and passes `news` to the callback, which stops the loop by returning True."""
        if self._bar is not None:
            self._bar.set_postfix(shown, refresh=False)
            self._bar.update(count - self._bar.n)
        try:
            if self._callback and isinstance(answer := self._callback(news), bool | np.bool_) and answer:
                self._interrupted = True
        except KeyboardInterrupt:
            self._interrupted = True

    @contextlib.contextmanager
    def active(self, unit: str, total: int | None = None) -> Iterator[None]:
        with contextlib.ExitStack() as stack:
            in_main_thread = threading.current_thread() is threading.main_thread()
            if in_main_thread and signal.getsignal(signal.SIGINT) is signal.default_int_handler:
                stack.callback(signal.signal, signal.SIGINT, signal.signal(signal.SIGINT, self._interrupt))
            stack.enter_context(self.shown(unit, total))
            yield

    def shown(self, unit: str, total: int | None = None) -> contextlib.AbstractContextManager:
        """The progress bar alone."""
        if not self._progress:
            return contextlib.nullcontext()
        from tqdm.auto import tqdm

        self._bar = tqdm(unit=f" {unit}", total=total)
        return self._bar

    def _interrupt(self, *_: Any) -> None:
        if self._interrupted:
            raise KeyboardInterrupt
        self._interrupted = True
