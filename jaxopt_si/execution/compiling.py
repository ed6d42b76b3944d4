"""Decides when code is worth compiling, and how hard XLA works on it. It takes options only for the outermost `jit`.

There is one rule, that of renting skis: compile once doing without has cost, or will cost, as much as compiling does.
"""

import functools
import threading
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, Literal

import jax
import jax.extend.backend

from jaxopt_si.core.inputs import working_dtype
from jaxopt_si.core.tracing import is_staging
from jaxopt_si.execution.programs import Executable, obtained
from jaxopt_si.execution.target import current_target, default_device, runs_on_cpu, with_exact_products
from jaxopt_si.execution.widening import has_float32_data

Effort = Literal["quick", "full"]

SECONDS_TO_COMPILE = 2.0
_MOST_IN_MEMORY = 512  # programs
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
    """`jax.jit(fn)` with the first `static` arguments static. Call it as `compiled[effort](*arguments)`.

    Called on values, it keeps its programs on disk too. A `name` tells the user what is being compiled.
    """

    def __init__(self, fn: Callable[..., Any], static: int, name: str) -> None:
        self._fn = fn
        self._static = static
        self._name = name
        jit = functools.partial(jax.jit, with_exact_products(fn), static_argnums=tuple(range(static)))
        self._jit = functools.cache(lambda effort: jit(compiler_options=effort and compiler_options(effort)))

    def __getitem__(self, effort: Effort) -> Callable[..., Any]:
        return functools.partial(self._call, effort)

    def _call(self, effort: Effort, *arguments: Any) -> Any:
        leaves, structure = jax.tree.flatten(arguments[self._static :])
        if are_values_here(leaves):
            return self._executable(effort, arguments[: self._static], structure, leaves)(leaves)
        return self._jit(effort if runs_on_cpu() and not is_staging() else None)(*arguments)

    def ready(self, effort: Effort, *arguments: Any) -> Executable:
        """For arguments like these, which must be `are_values_here`."""
        leaves, structure = jax.tree.flatten(arguments[self._static :])
        return self._executable(effort, arguments[: self._static], structure, leaves)

    def _executable(self, effort: Effort, static: tuple, structure: Any, leaves: list[Any]) -> Executable:
        settings = working_dtype(), current_target(), has_float32_data()
        identity = self._fn, static, structure, tuple(map(_type_of, leaves)), settings
        slot = _slot(identity, effort, default_device())
        if slot.executable is None:
            name = next((f"the {one.name}" for one in static if hasattr(one, "name")), self._name)
            with slot.lock:
                slot.executable = slot.executable or obtained(
                    lambda leaves: with_exact_products(self._fn)(*static, *jax.tree.unflatten(structure, leaves)),
                    leaves,
                    lambda: compiler_options(effort) if runs_on_cpu() else None,
                    (identity, _CPU_OPTIONS[effort]),
                    name,
                )
        return slot.executable


def compiled(static: int = 0, name: str = "a step of its solver") -> Callable[[Callable[..., Any]], Compiled]:
    return functools.partial(Compiled, static=static, name=name)


def are_values_here(leaves: list[Any]) -> bool:
    """Whether nothing is being traced, and no array lies anywhere but on the default device."""
    is_disabled = jax.config.jax_disable_jit  # type: ignore[attr-defined]
    if is_staging() or is_disabled or not jax.sharding.get_abstract_mesh().empty:
        return False
    here = {default_device()}
    arrays = [leaf for leaf in leaves if isinstance(leaf, jax.Array)]
    return not any(isinstance(array, jax.core.Tracer) or array.sharding.device_set != here for array in arrays)


def _type_of(leaf: Any) -> tuple:
    return (leaf.shape, leaf.dtype, getattr(leaf, "weak_type", False)) if hasattr(leaf, "shape") else (type(leaf),)


@dataclass
class _Slot:
    executable: Executable | None = None
    lock: Any = field(default_factory=threading.RLock)  # so that the user's threads compile it only once


@functools.lru_cache(maxsize=_MOST_IN_MEMORY)
def _slot(*key: Any) -> _Slot:
    return _Slot()


jax.extend.backend.register_backend_cache(_slot, "programs of jaxopt-si")  # so that `jax.clear_caches` frees them
