"""Runs one compiled program over a family of any size, a piece at a time, on every core.

A piece has room for a fixed number of members, and its program is told how many it holds. So the number of members is
never a shape. Where the pieces begin depends on nothing but that room, so the threads have no say in the answers.
"""

import contextlib
import math
import time
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxopt_si.core.monitor import Monitor
from jaxopt_si.core.status import Status
from jaxopt_si.core.tracing import is_at_hand
from jaxopt_si.core.types import Data, PyTree
from jaxopt_si.execution.target import current_target
from jaxopt_si.execution.threads import one_blas_thread, side_by_side, thread_count

_ALIGNMENT = 64  # bytes
_SHORT_WORK = 2**16  # bytes of a piece that is solved sooner than anyone presses Ctrl-C
_LONG_CALL = 1.0  # seconds
_NARROWEST = 64  # members on an accelerator, where fewer take as long

Prepare = Callable[[PyTree, Data], Callable[[list[Data]], PyTree]]
"""From a piece and its count, to the program for their leaves."""


class Pieces(NamedTuple):
    room: int  # for so many members
    width: int  # of the chunks in which the program takes them

    @staticmethod
    def of(room: int, width: int) -> "Pieces":
        """About that room, in whole chunks. An axis of length one would pass for a shared one."""
        if not current_target().chunks_fit_cache:
            width = min(width, room)
        return Pieces(max(round(room / width) * width, width, 2), width)


class Interrupted(KeyboardInterrupt):
    """Ctrl-C, with the results of the first `count` members. Those of the others are zero."""

    def __init__(self, results: PyTree, count: int) -> None:
        super().__init__()
        self.results = results
        self.count = count

    def completed(self) -> PyTree:
        """The results, with NaN and the `status` INTERRUPTED for the members that were not reached."""
        rest = np.arange(self.count, len(self.results.status))

        def filled(leaf: Data, value: float) -> Data:
            return with_members(leaf, rest, np.full((len(rest), *leaf.shape[1:]), value, leaf.dtype))

        found = jax.tree.map(lambda leaf: filled(leaf, np.nan) if leaf.dtype.kind == "f" else leaf, self.results)
        return found._replace(status=filled(found.status, Status.INTERRUPTED))


def is_worth_keeping(started: float, progress: bool) -> bool:
    """Whether a call that began then should outlive Ctrl-C. If it is short, that was meant for the loop around it."""
    return progress or time.monotonic() - started >= _LONG_CALL


def aligned_zeros(shape: tuple[int, ...], dtype: Any) -> np.ndarray:
    """A CPU device reads such an array in place. Its memory costs nothing until it is used."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    room = np.zeros(size + _ALIGNMENT, np.uint8)
    first = -room.ctypes.data % _ALIGNMENT
    return room[first : first + size].view(dtype).reshape(shape)


def at_hand(tree: PyTree) -> PyTree:
    """In the library that rearranges members best: NumPy compiles nothing, but an accelerator's arrays stay there."""
    if not current_target().host_is_near:
        return tree
    return jax.tree.map(lambda leaf: np.asarray(leaf) if is_at_hand(leaf) else leaf, tree)


def on_device(tree: PyTree) -> PyTree:
    """Undoes `at_hand`."""
    leaves, structure = jax.tree.flatten(tree)
    on_host = [leaf for leaf in leaves if not isinstance(leaf, jax.Array)]
    moved = iter(jax.device_put(on_host) if on_host else ())
    return jax.tree.unflatten(structure, [leaf if isinstance(leaf, jax.Array) else next(moved) for leaf in leaves])


def with_members(whole: Data, members: np.ndarray, part: Data) -> Data:
    """A copy, in which those members are the first ones of `part`."""
    if isinstance(whole, jax.Array):
        return whole.at[members].set(part[: len(members)])
    whole = whole.copy()
    whole[members] = part[: len(members)]
    return whole


def in_pieces(
    prepare: Prepare, pieces: Pieces, family: PyTree, members: np.ndarray | range, progress: bool = False
) -> PyTree:
    """The program's results for those members. One with a first axis of length one is summed over the pieces.

    The family's leaves are `at_hand`, with a first axis of members, or of length one if they share it.
    """
    leaves, structure = jax.tree.flatten(family)
    count = len(members)
    is_alone = all(len(leaf) == 1 for leaf in leaves)
    room = 1 if is_alone else _room_for(count, pieces)

    def piece_at(first: int) -> list[Data]:
        own = members[first : first + room]
        filled = min(-(-len(own) // pieces.width) * pieces.width, room)
        return [*(leaf if len(leaf) == 1 else _part(leaf, own, filled, room) for leaf in leaves), np.int32(len(own))]

    *example, held = head = piece_at(0)
    program = prepare(jax.tree.unflatten(structure, example), held)
    is_on_host = current_target().host_is_near

    def solve(first: int) -> PyTree:
        found = program(piece_at(first) if first else head)
        return jax.tree.map(np.asarray, found) if is_on_host else jax.block_until_ready(found)

    starts = range(0, max(count, 1), room)
    is_short = len(starts) == 1 and sum(leaf.nbytes for leaf in example) < _SHORT_WORK * room and not progress
    with contextlib.nullcontext() if is_alone else one_blas_thread():
        if is_short:
            return _joined([solve(0)], count, room)
        threads = thread_count() if is_on_host and len(starts) > 1 else 1
        with side_by_side(solve, starts, threads) as solved:
            return _collected(solved, count, room, Monitor(progress=progress))


def in_whole_pieces(members: np.ndarray, pieces: Pieces) -> np.ndarray:
    """On an accelerator, the last one is repeated to fill the room. Picking them then compiles for few lengths."""
    if current_target().host_is_near:
        return members
    return np.pad(members, (0, -len(members) % _room_for(len(members), pieces)), mode="edge")


def _room_for(count: int, pieces: Pieces) -> int:
    """An accelerator works on all the room at once, so it has a few sizes."""
    if current_target().chunks_fit_cache:
        return pieces.room
    return min(max(2 ** (count - 1).bit_length(), _NARROWEST), pieces.room)


def _part(leaf: Data, members: np.ndarray | range, filled: int, room: int) -> Data:
    """The last member is repeated up to `filled`, since a chunk waits for its slowest."""
    index = slice(members.start, members.stop) if isinstance(members, range) else members
    if len(members) == room:
        return leaf[index]
    if isinstance(leaf, jax.Array) and len(members):
        return leaf[np.asarray(members)[np.minimum(np.arange(room), len(members) - 1)]]
    part = aligned_zeros((room, *leaf.shape[1:]), leaf.dtype)
    part[: len(members)] = leaf[index]
    part[len(members) : filled] = part[len(members) - 1]
    return part


def _collected(solved: Iterator[PyTree], count: int, room: int, monitor: Monitor) -> PyTree:
    parts = []
    try:
        with monitor.shown("members", count):
            for part in solved:
                parts.append(part)
                monitor.report(None, min(len(parts) * room, count))
    except KeyboardInterrupt:
        if not parts:
            raise
        raise Interrupted(_joined(parts, count, room), min(len(parts) * room, count)) from None
    return _joined(parts, count, room)


def _joined(parts: Sequence[PyTree], count: int, room: int) -> PyTree:
    def join(*own: Data) -> Data:
        if len(own[0]) != room:
            return sum(own[1:], own[0])
        if len(own) == 1 and count <= room:
            return own[0] if count == room else own[0][:count].copy()  # a view would keep all the room alive
        if isinstance(own[0], jax.Array):
            missing = jnp.zeros((max(count - len(own) * room, 0), *own[0].shape[1:]), own[0].dtype)
            return jnp.concatenate([*own, missing])[:count]
        whole = aligned_zeros((count, *own[0].shape[1:]), own[0].dtype)
        for first, part in zip(range(0, count, room), own, strict=False):
            whole[first : first + room] = part[: count - first]
        return whole

    return jax.tree.map(join, *parts)
