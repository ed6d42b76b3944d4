"""Solves a long family a piece at a time from Python, so that it can show progress and be stopped by Ctrl-C."""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp

from jaxopt_si.convex.recipe.recipe import Recipe
from jaxopt_si.convex.task import Solution, Task
from jaxopt_si.core.members import flatten
from jaxopt_si.core.monitor import Monitor
from jaxopt_si.core.status import Status
from jaxopt_si.execution.batching import batch_shape
from jaxopt_si.execution.sharding import is_divided


def solve_in_pieces(solve: Callable[[Task], Solution], recipe: Recipe, task: Task, progress: bool) -> Solution:
    """Members that were not reached are INTERRUPTED, and hold NaN."""
    size = recipe.piece
    if recipe.call.is_transformed or is_divided(task) or (math.prod(task.program.batch) <= size and not progress):
        return solve(task)
    rank, task = task.aligned()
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
