"""Families that are too large for one device, or for memory."""

import os
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxopt_si.core.calls import public_call
from jaxopt_si.core.inputs import check_count, to_working, without_wrapping
from jaxopt_si.core.monitor import Monitor
from jaxopt_si.core.tracing import is_traced
from jaxopt_si.core.types import PyTree
from jaxopt_si.execution.sharding import by_members
from jaxopt_si.execution.target import local_devices


def use_all_cores() -> None:
    """Gives JAX one CPU device for each core, for `spread`. Call it before anything has been computed."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    try:
        jax.config.update("jax_num_cpu_devices", cores)
    except RuntimeError:
        raise RuntimeError("JAX has already started: call use_all_cores() right after the imports") from None


@public_call
def spread(solve: Callable[[PyTree], PyTree], family: PyTree, devices: Sequence[jax.Device] | None = None) -> PyTree:
    """`solve(family)` with the members divided among the local devices. It works under `jit` and `grad`.

    Args:
        solve: A function of the family. It closes over what the members share, and returns arrays of members.
        family: A pytree whose leaves all have the members on their first axis.
        devices: All local ones by default; see `use_all_cores`.

    Returns:
        What `solve` does, with each part left on its device.

    Example:
        >>> from jaxopt_si import solve_lp
        >>> spread(lambda c: solve_lp(c, lower=0, upper=1).objective, np.array([[1.0], [-2.0]])).tolist()
        [0.0, -2.0]
    """
    devices = list(devices or local_devices())
    count = _members(family)
    sharding = by_members(devices)
    place = jax.lax.with_sharding_constraint if is_traced(family) else jax.device_put
    whole = _filled(family, count + -count % len(devices))
    solved = solve(
        place(
            jax.tree.map(lambda leaf: to_working(leaf) if leaf.dtype.kind == "f" else without_wrapping(leaf), whole),
            sharding,
        )
    )
    return jax.tree.map(lambda leaf: leaf[:count], solved) if count % len(devices) else solved


def stream(
    solve: Callable[[PyTree], PyTree],
    family: PyTree | Iterator[PyTree],
    *,
    piece: int = 2**16,
    progress: bool = False,
    time_limit: float | None = None,
) -> PyTree:
    """`solve` on one piece of the family after another, with the results joined as NumPy arrays.

    Args:
        solve: As for `spread`. To save memory, let it return only what you need.
        family: As for `spread`, perhaps memory-mapped; or an iterator of such pieces.
        piece: The members in a piece, if `family` is no iterator.
        progress: Whether to show a progress bar.
        time_limit: Seconds, after which no further piece is begun.

    Returns:
        What `solve` does. After Ctrl-C or the time limit, it holds just the members that were finished.

    Example:
        >>> from jaxopt_si import solve_lp
        >>> stream(lambda c: solve_lp(c, lower=0, upper=1).objective, np.array([[1.0], [-2.0]]), piece=1).tolist()
        [0.0, -2.0]
    """
    piece = check_count("piece", piece, 1)
    monitor = Monitor(time_limit, progress)
    pieces = family
    total = None
    if not isinstance(family, Iterator):
        total = _members(family)
        pieces = (jax.tree.map(lambda leaf, k=k: leaf[k : k + piece], family) for k in range(0, max(total, 1), piece))
    columns: list[list[np.ndarray]] = []
    done = width = 0
    with monitor.active("members", total):
        for part in pieces:
            count = _members(part)
            width = max(width, count)  # a short last piece is filled, and so compiles nothing
            leaves, structure = jax.tree.flatten(solve(_filled(part, width) if count else part))
            columns = columns or [[] for _ in leaves]
            for column, leaf in zip(columns, leaves, strict=True):
                column.append(np.array(np.asarray(leaf)[:count]))
            monitor.report(None, done := done + count)
            if monitor.stop:
                break
    if not columns:
        raise ValueError("family is an iterator with no pieces, or solve returned no arrays")
    return jax.tree.unflatten(structure, [np.concatenate(columns.pop(0)) for _ in range(len(columns))])


def _members(family: Any) -> int:
    shapes: list[Any] = [getattr(leaf, "shape", ()) for leaf in jax.tree.leaves(family)]
    if len({shape[:1] for shape in shapes}) != 1 or () in shapes:
        raise ValueError(
            f"the leaves of family have shapes {shapes[:8]}; expected arrays with the same first axis. "
            "Let solve close over what the members share."
        )
    return shapes[0][0]


def _filled(family: Any, count: int) -> Any:
    """Repeats the last member up to `count`."""

    def fill(leaf: Any) -> Any:
        library: Any = jnp if isinstance(leaf, jax.Array) else np
        return (
            leaf
            if len(leaf) == count
            else library.concatenate([leaf, library.repeat(leaf[-1:], count - len(leaf), axis=0)])
        )

    return jax.tree.map(fill, family)
