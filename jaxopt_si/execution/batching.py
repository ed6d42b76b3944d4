"""Turns a function of one problem into a function of a family: broadcasting, chunks and `jax.vmap`.

Every leaf of a family has the same number of leading batch axes, its `rank`; an axis of length one is shared.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import custom_vmap

from jaxopt_si.core.members import flatten
from jaxopt_si.core.settings import standard_settings
from jaxopt_si.execution.kernels import in_few_kernels
from jaxopt_si.execution.loops import Loop, on_wide_chunk
from jaxopt_si.execution.sharding import alike, where_it_lies
from jaxopt_si.execution.target import current_target, device_bytes

LANE_SIDE = 16  # past this, LAPACK on each member beats elimination across lanes
_LANE_ROWS = 128
_CACHE_BYTES = 2**17  # of matrices in a chunk; working copies make that about half of a core's L2 cache
_WIDEST_CPU_CHUNK = 32  # a chunk waits for its slowest member
_WIDEST_RESCUE = 256  # few members need it, so it need not take memory for all
_WORKING_COPIES = 16  # arrays of a member's size that a solver keeps alive at once


class Plan(NamedTuple):
    """How members are grouped: `width` at a time, along a last axis (`lanes`) or under `jax.vmap`."""

    width: int
    lanes: bool
    merges: bool = True  # whether to use `in_few_kernels`, which is tested on our own code only


def plan_for(side: int, rows: int, itemsize: int) -> Plan:
    """The plan for members that hold a `side` x `rows` matrix and factor one of `side` x `side`."""
    width = _most_members(side, rows, itemsize)
    lanes = side <= LANE_SIDE and rows <= _LANE_ROWS
    if not current_target().chunks_fit_cache:
        return Plan(width, lanes)
    # Alone, a larger member's loops need no masks, and stay within one kernel.
    return Plan(max(width, 8) if lanes else 1, lanes)


def for_rescue(plan: Plan) -> Plan:
    return plan._replace(width=min(plan.width, _WIDEST_RESCUE))


def plan_for_any_function(side: int, rows: int, itemsize: int) -> Plan:
    """As `plan_for`, for code that knows nothing of lanes, such as a user's."""
    return Plan(_most_members(side, rows, itemsize), lanes=False, merges=False)


def _most_members(side: int, rows: int, itemsize: int) -> int:
    member_bytes = max(side * (side + rows), 1) * itemsize
    if not current_target().chunks_fit_cache:
        return max(1, device_bytes() // (2 * _WORKING_COPIES * member_bytes))
    return 2 ** int(math.log2(min(max(1, _CACHE_BYTES // member_bytes), _WIDEST_CPU_CHUNK)))


def map_members(fn: Callable[[Any], Any], plan: Plan, rank: int, family: Any) -> Any:
    """`fn` of each member."""
    return _intercept_vmap(_map_all, fn, plan, rank)(family)


def redo_members(fn: Callable[[Any], Any], plan: Plan, rank: int, family: Any, wanted: Array, earlier: Any) -> Any:
    """`earlier`, with the `wanted` members replaced by `fn` of them. The cost is in proportion to their number."""
    return _intercept_vmap(_map_wanted, fn, plan, rank)((family, wanted, earlier))


def vmap_members(fn: Callable[[Any], Any], rank: int, family: Any) -> Any:
    """`fn` of each member by plain `jax.vmap`: differentiable, and shared leaves stay shared."""
    if rank == 0:
        return fn(family)
    leaves, structure = jax.tree.flatten(alike(family))
    axes = [None if len(leaf) == 1 else 0 for leaf in leaves]
    size = batch_shape(leaves, 1)[0]
    leaves = [leaf[0] if axis is None else leaf for leaf, axis in zip(leaves, axes, strict=True)]
    return jax.vmap(
        lambda *inner: vmap_members(fn, rank - 1, jax.tree.unflatten(structure, inner)), axes, axis_size=size
    )(*leaves)


def batch_shape(family: Any, rank: int) -> tuple[int, ...]:
    return jnp.broadcast_shapes(*(leaf.shape[:rank] for leaf in jax.tree.leaves(family)))


def _intercept_vmap(mapper: Callable, fn: Callable, plan: Plan | None, rank: int) -> Callable[[Any], Any]:
    """Makes the axis of an enclosing `jax.vmap` one more batch axis, so that it too is solved in chunks."""
    mapped = custom_vmap(lambda family: where_it_lies(functools.partial(mapper, fn, plan, rank), rank, family))

    @mapped.def_vmap
    @standard_settings()
    def with_one_more_axis(size: int, is_batched: list, family: Any) -> tuple[Any, Any]:
        family = jax.tree.map(lambda leaf, batched: leaf if batched else leaf[None], family, is_batched[0])
        out = _intercept_vmap(mapper, fn, plan, rank + 1)(family)
        return out, jax.tree.map(lambda _: True, out)

    return mapped


@functools.lru_cache(maxsize=256)
def _on_chunk(fn: Callable, plan: Plan) -> Callable[[Any], Any]:
    """`fn` for a chunk of members along a first axis; jitted so that it is traced once."""
    width, lanes, merges = plan

    def on_chunk(chunk: Any) -> Any:
        if width == 1:
            return jax.tree.map(lambda leaf: leaf[None], fn(jax.tree.map(lambda leaf: leaf[0], chunk)))
        together = fn if lanes else jax.vmap(fn)
        if isinstance(fn, Loop) and width > _WIDEST_RESCUE:
            together = functools.partial(on_wide_chunk, fn, lanes)
        if not lanes:
            return together(chunk)
        out = together(jax.tree.map(lambda leaf: jnp.moveaxis(leaf, 0, -1), chunk))
        return jax.tree.map(lambda leaf: jnp.moveaxis(leaf, -1, 0), out)

    return jax.jit(in_few_kernels(on_chunk) if merges else on_chunk)


def _gather(family: Any, shape: tuple[int, ...], members: Array) -> Any:
    """The chunk of `members`, numbered in row-major order. Only here is a shared leaf repeated."""
    rank = len(shape)

    def gather(leaf: Array) -> Array:
        own = leaf.shape[:rank]
        core = leaf.shape[rank:]
        flat = leaf.reshape(math.prod(own), *core)
        if len(flat) == 1 or flat.size == 0:
            return jnp.broadcast_to(flat[:1], members.shape + core)
        index = members
        if own != shape:
            index = jnp.ravel_multi_index(jnp.unravel_index(members, shape), own, mode="clip")
        return flat.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)

    return jax.tree.map(gather, family)


def _map_all(fn: Callable, plan: Plan, rank: int, family: Any) -> Any:
    shape = batch_shape(family, rank)
    count = math.prod(shape)
    width = max(1, min(plan.width, count))
    on_chunk = _on_chunk(fn, plan._replace(width=width))
    offsets = jnp.arange(width, dtype=jnp.int32)

    def solve_chunk(number: Array, out: Any) -> Any:
        first = jnp.minimum(number * width, count - width)  # the last chunk overlaps its neighbour
        solved = on_chunk(_gather(family, shape, first + offsets))
        return jax.tree.map(lambda whole, part: lax.dynamic_update_slice_in_dim(whole, part, first, 0), out, solved)

    if count == width:
        out = on_chunk(_gather(family, shape, offsets))
    else:
        chunk = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct((width, *leaf.shape[rank:]), leaf.dtype), family)
        out = jax.tree.map(lambda s: jnp.zeros((count, *s.shape[1:]), s.dtype), jax.eval_shape(on_chunk, chunk))
        if count:
            out = lax.fori_loop(jnp.int32(0), jnp.int32(-(-count // width)), solve_chunk, out)
    return jax.tree.map(lambda leaf: leaf.reshape(shape + leaf.shape[1:]), out)


def _map_wanted(fn: Callable, plan: Plan, rank: int, arguments: tuple[Any, Array, Any]) -> Any:
    family, wanted, earlier = arguments
    shape = batch_shape(arguments, rank)
    count = math.prod(shape)
    earlier = jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, shape + leaf.shape[rank:]), earlier)
    if count == 0:
        return earlier
    width = min(plan.width, count)
    wanted = jnp.broadcast_to(wanted, shape).ravel()
    chosen = jnp.flatnonzero(wanted, size=count).astype(jnp.int32)
    last = wanted.sum(dtype=jnp.int32) - 1
    if not current_target().chunks_fit_cache:  # XLA would spend seconds on folding a wide chunk's constant matrices
        family = lax.optimization_barrier(family)

    def solve_chunk(number: Array, out: Any) -> Any:
        members = chosen[jnp.minimum(number * width + jnp.arange(width, dtype=jnp.int32), last)]
        solved = _on_chunk(fn, plan._replace(width=width))(_gather(family, shape, members))
        return jax.tree.map(lambda whole, part: whole.at[members].set(part), out, solved)

    flat = jax.tree.map(lambda leaf: leaf.reshape(count, *leaf.shape[rank:]), earlier)
    out = lax.fori_loop(jnp.int32(0), last // width + 1, solve_chunk, flat)
    return jax.tree.map(lambda leaf: leaf.reshape(shape + leaf.shape[1:]), out)


def map_family(fn: Callable[[Any], Any], rank: int, family: Any) -> Any:
    """`fn` of the whole family, with one batch axis. It sees every member, also those of an enclosing `jax.vmap`."""
    return _intercept_vmap(_map_flat, fn, None, rank)(family)


def _map_flat(fn: Callable, _: None, rank: int, family: Any) -> Any:
    shape = batch_shape(family, rank)
    flat = jax.tree.map(lambda leaf: flatten(leaf, leaf.ndim - rank, shape), family)
    return jax.tree.map(lambda leaf: leaf.reshape(shape + leaf.shape[1:]), fn(flat))
