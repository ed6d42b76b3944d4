"""Runs a user's JAX function and its backward pass: as it is, or as compiled programs that never hold a stale value.

`jax.jit` keeps what a function closed over when it was first traced. A function of PyTorch's reads it at every call.
So the function is traced each time, what it closes over becomes arguments, and the compiled program is found again by
what it computes.
"""

import collections
import contextlib
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, jaxpr_as_fun

from jaxopt_si.core.fingerprint import fingerprint
from jaxopt_si.core.tracing import NEEDS_VALUES
from jaxopt_si.core.types import Data, PyTree
from jaxopt_si.core.watching import TracedSolve, watched
from jaxopt_si.execution.compiling import compiled
from jaxopt_si.execution.pieces import on_device

_MOST_COMPILING_CALLS = 4  # of one shape: the first, and a few that need a rescuer

Flat = Callable[[list[Data]], PyTree]
"""A function of a list of arrays."""

PullBack = Callable[[list[Data]], list[Data]]
"""From the cotangents of the results' inexact leaves to the gradients of the moving arguments."""

Run = Callable[[Flat, tuple[int, ...], list[Data]], tuple[PyTree, PullBack]]
"""From a function, the places of its moving arguments, and all its arguments."""


def is_inexact(array: Data) -> bool:
    return jnp.issubdtype(jnp.result_type(array), jnp.inexact)


def with_pull_back(fn: Flat, moving: tuple[int, ...], arrays: list[Data]) -> tuple[PyTree, Callable | None]:
    """The results, and JAX's `vjp` of their inexact leaves in the `moving` arrays."""

    def of_moving(own: list[Data]) -> tuple[list[Data], PyTree]:
        replaced = dict(zip(moving, own, strict=True))
        results = fn([replaced.get(k, array) for k, array in enumerate(arrays)])
        return on_device([leaf for leaf in jax.tree.leaves(results) if is_inexact(leaf)]), results

    if not moving:
        return fn(arrays), None
    _, pull_back, results = jax.vjp(of_moving, [arrays[k] for k in moving], has_aux=True)
    return results, pull_back


def gradients(pull_back: Callable, cotangents: list[Data]) -> list[Data]:
    """PyTorch's gradient in a complex number is the conjugate of JAX's."""
    (found,) = pull_back([v.conj() if v.dtype.kind == "c" else v for v in cotangents])
    return [v.conj() if v.dtype.kind == "c" else v for v in found]


@dataclass(frozen=True)
class _Code:
    fingerprint: bytes
    results: Any  # their structure
    jaxpr: Any = field(compare=False)
    lasting_key: ClassVar[None] = None  # its derivatives' rules are Python's, and count only by their names


@compiled(static=2, name="your function")
def _forward(code: _Code, moving: tuple[int, ...], closed_over: list[Data], arrays: list[Data]) -> tuple:
    run = jaxpr_as_fun(ClosedJaxpr(code.jaxpr, closed_over))
    return with_pull_back(lambda arrays: jax.tree.unflatten(code.results, run(*arrays)), moving, arrays)


_backward = compiled(name="your function's gradient")(gradients)


def run_as_it_is(fn: Flat, moving: tuple[int, ...], arrays: list[Data]) -> tuple[PyTree, PullBack]:
    results, pull_back = with_pull_back(fn, moving, on_device(arrays))
    return results, lambda cotangents: gradients(pull_back, cotangents)  # type: ignore[arg-type]


class Runner:
    """Runs one function as it is, unless that shows it to be better compiled as a whole.

    So it is if it calls no convex solver directly, or if JAX compiles a part of it anew each time, as it does a loop.
    """

    def __init__(self) -> None:
        self._is_whole = False
        self._compiling_calls: collections.Counter[tuple] = collections.Counter()

    def __call__(self, fn: Flat, moving: tuple[int, ...], arrays: list[Data]) -> tuple[PyTree, PullBack]:
        if not self._is_whole:
            with contextlib.suppress(TracedSolve), watched() as seen:
                found = run_as_it_is(fn, moving, arrays)
                kind_of_call = moving, *map(np.shape, arrays)
                self._compiling_calls[kind_of_call] += seen.has_compiled
                self._is_whole = not seen.has_solved or self._compiling_calls[kind_of_call] > _MOST_COMPILING_CALLS
                return found
            self._is_whole = True
        return run(fn, moving, arrays)


def run(fn: Flat, moving: tuple[int, ...], arrays: list[Data]) -> tuple[PyTree, PullBack]:
    """A function that needs its arguments' values, as a search does, runs as it is."""
    try:
        traced, shapes = jax.make_jaxpr(fn, return_shape=True)(arrays)
    except NEEDS_VALUES:
        return run_as_it_is(fn, moving, arrays)
    code = _Code(fingerprint(traced.jaxpr), jax.tree.structure(shapes), traced.jaxpr)
    closed_over = [const if isinstance(const, jax.Array) else np.array(const) for const in traced.consts]
    results, pull_back = _forward["full"](code, moving, closed_over, arrays)
    return results, lambda cotangents: _backward["full"](pull_back, cotangents)
