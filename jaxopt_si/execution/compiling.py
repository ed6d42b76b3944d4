"""Decides when code is worth compiling, and how hard XLA works on it. It takes options only for the outermost `jit`.

There is one rule, that of renting skis: compile once doing without has cost, or will cost, as much as compiling does.
"""

import functools
from collections.abc import Callable
from typing import Any, Literal

import jax

from jaxopt_si.core.tracing import is_staging
from jaxopt_si.execution.target import runs_on_cpu

Effort = Literal["quick", "full"]

SECONDS_TO_COMPILE = 2.0
CALLS_OF_A_FAMILY = 500  # it is solved again and again, as in training, while a file is solved once
_UNTUNED_ENTRY = 2e-7  # the seconds that unoptimised code loses in a whole solve, for each entry of its matrices
# XLA's older emitters compile sooner and run as fast. Level 3 would unroll the loop over lanes into scalar code.
_CPU_OPTIONS: dict[Effort, dict[str, Any]] = {
    "quick": {"xla_cpu_use_fusion_emitters": False, "xla_backend_optimization_level": 0},
    "full": {
        "xla_cpu_use_fusion_emitters": False,
        "xla_backend_optimization_level": 2,
        "xla_cpu_prefer_vector_width": 512,
    },
}


class Rent:
    """Adds up the seconds that are lost for want of some compiled code."""

    def __init__(self, seconds: float = 0.0) -> None:
        self._seconds = seconds

    def pay(self, seconds: float) -> None:
        self._seconds += seconds

    @property
    def is_worth_compiling(self) -> bool:
        return self._seconds >= SECONDS_TO_COMPILE

    @property
    def effort(self) -> Effort:
        return "full" if self.is_worth_compiling else "quick"


def effort_for(entries: float) -> Effort:
    """For work that is known beforehand: so many entries of matrices, over all the members of all calls."""
    return Rent(entries * _UNTUNED_ENTRY).effort


@functools.cache
def compiler_options(effort: Effort) -> dict[str, Any]:
    """For a CPU."""
    options = _CPU_OPTIONS[effort]
    return options if _are_known(options) else {name: v for name, v in options.items() if _are_known({name: v})}


def _are_known(options: dict[str, Any]) -> bool:
    """The options are XLA's own, and come and go with its releases."""
    try:
        jax.jit(lambda: 0, compiler_options=options).lower().compile()
    except jax.errors.JaxRuntimeError:
        return False
    return True


class Compiled:
    """`jax.jit(fn)` with the first `static` arguments static. Call it as `compiled[effort](*arguments)`."""

    def __init__(self, fn: Callable[..., Any], static: int) -> None:
        jit = functools.partial(jax.jit, fn, static_argnums=tuple(range(static)))
        self._at = functools.cache(lambda effort: jit(compiler_options=effort and compiler_options(effort)))

    def __getitem__(self, effort: Effort) -> Callable[..., Any]:
        return self._at(effort if runs_on_cpu() and not is_staging() else None)


def compiled(static: int = 0) -> Callable[[Callable[..., Any]], Compiled]:
    return functools.partial(Compiled, static=static)
