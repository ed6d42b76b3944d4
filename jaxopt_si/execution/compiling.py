"""Chooses how hard XLA works on a function. It takes such options only for the outermost `jit`."""

import functools
from collections.abc import Callable
from typing import Any, Literal

import jax

from jaxopt_si.core.tracing import is_staging
from jaxopt_si.execution.target import runs_on_cpu

Effort = Literal["quick", "full"]

_SMALL_WORK = 20_000  # matrix entries in a whole call; below this, dispatch outweighs unoptimised arithmetic
# XLA's older emitters compile sooner and run as fast. Level 3 would unroll the loop over lanes into scalar code.
_CPU_OPTIONS: dict[Effort, dict[str, Any]] = {
    "quick": {"xla_cpu_use_fusion_emitters": False, "xla_backend_optimization_level": 0},
    "full": {
        "xla_cpu_use_fusion_emitters": False,
        "xla_backend_optimization_level": 2,
        "xla_cpu_prefer_vector_width": 512,
    },
}


def effort_for(entries: int, is_mapped: bool) -> Effort:
    """Under `jax.vmap` the number of members is unknown, and may be large."""
    return "quick" if entries < _SMALL_WORK and not is_mapped else "full"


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
