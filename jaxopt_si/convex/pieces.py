"""Solves a long family a piece at a time from Python, so that it can show progress and be stopped by Ctrl-C."""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp

from jaxopt_si.convex.analysis.symbolic import symbolic_of
from jaxopt_si.convex.family import aligned
from jaxopt_si.convex.methods.driver import Solution, Task
from jaxopt_si.core.members import flatten
from jaxopt_si.core.monitor import Monitor
from jaxopt_si.core.status import Status
from jaxopt_si.core.tracing import is_staging, is_traced
from jaxopt_si.execution.batching import batch_shape
from jaxopt_si.execution.sharding import is_divided
from jaxopt_si.execution.target import current_target

_FEWEST_IN_A_PIECE = 8
_FEWEST_SPARSE = 64  # a few chunks, as a part of one takes as long as the whole
_SPARSE_WORK = 3  # a dozen steps, at a quarter of the time for each unit


def piece_size(task: Task) -> int:
    """About a second's work."""
    n = task.program.variables
    work = 500 + n * (n + task.program.rows) * (1 + n / 30)
    if task.program.is_sparse:
        work = symbolic_of(task.program).step_work + n + task.program.rows
        return max(int(current_target().work_a_second / (_SPARSE_WORK * work)), _FEWEST_SPARSE)
    return max(int(current_target().work_a_second / work), _FEWEST_IN_A_PIECE)


def solve_in_pieces(solve: Callable[[Task], Solution], task: Task, progress: bool) -> Solution:
    """Members that were not reached are INTERRUPTED, and hold NaN."""
    size = piece_size(task)
    if is_traced(task) or is_staging() or is_divided(task) or (math.prod(task.program.batch) <= size and not progress):
        return solve(task)
    rank, task = aligned(task)
    shape = batch_shape(task, rank)
    count = math.prod(shape)
    flat = jax.tree.map(lambda leaf: flatten(leaf, leaf.ndim - rank, shape), task)
    size = math.ceil(count / math.ceil(count / size)) if count else 1

    monitor = Monitor(progress=progress)
    parts = []
    with monitor.active("members", count):
        for done in range(0, max(count, 1), size):
            first = max(min(done, count - size), 0)  # the last piece overlaps its neighbour, and so compiles nothing
            found = jax.block_until_ready(solve(_members(flat, slice(first, first + size))))
            parts.append(found if first == done else jax.tree.map(lambda leaf, skip=done - first: leaf[skip:], found))
            monitor.report(None, first + size)
            if monitor.stop:
                parts.append(_not_reached(found, count - first - size))
                break
    return jax.tree.map(lambda *leaves: jnp.concatenate(leaves).reshape(shape + leaves[0].shape[1:]), *parts)


def _members(task: Task, members: slice) -> Task:
    return jax.tree.map(lambda leaf: leaf[members] if len(leaf) > 1 else leaf, task)


def _not_reached(like: Solution, count: int) -> Solution:
    blank = jax.tree.map(
        lambda leaf: jnp.full((count, *leaf.shape[1:]), jnp.nan if leaf.dtype.kind == "f" else 0, leaf.dtype), like
    )
    return blank._replace(status=jnp.full(count, Status.INTERRUPTED, jnp.int32), ray=jnp.zeros_like(blank.ray))
