"""Turns a function of one problem into a function of a family: broadcasting, chunks and `jax.vmap`.

Every leaf of a family has the same number of leading batch axes, its `rank`; an axis of length one is shared.
"""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import custom_vmap

from jaxopt_si.core.members import flatten
from jaxopt_si.core.settings import standard_settings
from jaxopt_si.core.types import PyTree
from jaxopt_si.execution.chunks import each_member
from jaxopt_si.execution.kernels import in_few_kernels
from jaxopt_si.execution.lanes import pick, put, rows_at
from jaxopt_si.execution.loops import Loop, on_wide_chunk
from jaxopt_si.execution.sharding import alike, where_it_lies
from jaxopt_si.execution.target import current_target, device_bytes, with_exact_products
from jaxopt_si.execution.widening import keeping_data_precision, narrowed, widened, with_float64

LANE_SIDE = 16  # past this, LAPACK on each member beats elimination across lanes
_LANE_ROWS = 128
_CACHE_BYTES = 2**17  # of matrices in a chunk; working copies make that about half of a core's L2 cache
_WIDEST_CPU_CHUNK = 32  # a chunk waits for its slowest member
_EVEN_CPU_CHUNK = 64  # where none waits. LLVM unrolls a loop over fewer lanes, which then compiles slowly
_WIDEST_RESCUE = 256  # few members need it, so it need not take memory for all
_TABLE_COPIES = 4  # likewise, of a sparse factor
_WORKING_COPIES = 16  # arrays of a member's size that a solver keeps alive at once


class Plan(NamedTuple):
    """How members are grouped: `width` at a time, along a last axis (`lanes`) or under `jax.vmap`."""

    width: int
    lanes: bool
    merges: bool = True  # whether to use `in_few_kernels`, which is tested on our own code only
    widens: bool = False  # whether float32 data is worked on in float64


def plan_for(side: int, rows: int, itemsize: int) -> Plan:
    """The plan for members that hold a `side` x `rows` matrix and factor one of `side` x `side`."""
    width = _most_members(side, rows, itemsize)
    lanes = side <= LANE_SIDE and rows <= _LANE_ROWS
    if not current_target().chunks_fit_cache:
        return Plan(width, lanes)
    # Alone, a larger member's loops need no masks, and stay within one kernel.
    return Plan(max(width, LANE_SIDE) if lanes else 1, lanes)


def plan_for_tables(entries: int, count: int) -> Plan:
    """The plan for `count` members that each hold so many entries of sparse matrices and factors."""
    fitting = device_bytes() // (8 * _TABLE_COPIES * entries)
    if current_target().chunks_fit_cache:
        # LLVM vectorises a loop over sixteen lanes, but unrolls a shorter one into scalar code.
        return Plan(LANE_SIDE, True) if count > 1 and fitting >= 4 * LANE_SIDE else Plan(1, False)
    return Plan(max(fitting, 1), fitting > 1)


def without_lanes(plan: Plan) -> Plan:
    """On a CPU the members then go one at a time, so that their loops need no masks."""
    return plan._replace(width=1 if current_target().chunks_fit_cache else plan.width, lanes=False)


def for_rescue(plan: Plan, is_compiled_anyway: bool = False) -> Plan:
    """Under `jit` a rescue is compiled even if no member needs it. Without lanes, that takes a third as long."""
    if is_compiled_anyway and current_target().chunks_fit_cache:
        return without_lanes(plan)
    return plan._replace(width=min(plan.width, _WIDEST_RESCUE))


def for_even_work(plan: Plan) -> Plan:
    """For dense members that all take about as many steps."""
    if not current_target().chunks_fit_cache:  # an accelerator's own Cholesky is one launch
        return plan._replace(lanes=False)
    return plan._replace(width=_EVEN_CPU_CHUNK) if plan.lanes else plan


def width_for_shared_work(entries: int) -> int:
    """For `in_chunks`, with so many `entries` of each member's own data and work."""
    member_bytes = 8 * max(entries, 1)
    if not current_target().chunks_fit_cache:
        return max(1, device_bytes() // (2 * _WORKING_COPIES * member_bytes))
    # Products with a shared matrix gain from wider chunks than loops across lanes do.
    return 2 ** int(math.log2(min(max(4 * _CACHE_BYTES // member_bytes, 4), _EVEN_CPU_CHUNK)))


def plan_for_any_function(side: int, rows: int, itemsize: int) -> Plan:
    """As `plan_for`, for code that knows nothing of lanes, such as a user's."""
    return Plan(_most_members(side, rows, itemsize), lanes=False, merges=False)


def _most_members(side: int, rows: int, itemsize: int) -> int:
    member_bytes = max(side * (side + rows), 1) * itemsize
    if not current_target().chunks_fit_cache:
        return max(1, device_bytes() // (2 * _WORKING_COPIES * member_bytes))
    return 2 ** int(math.log2(min(max(1, _CACHE_BYTES // member_bytes), _WIDEST_CPU_CHUNK)))


def map_members(fn: Callable[[PyTree], PyTree], plan: Plan, rank: int, family: PyTree) -> PyTree:
    """`fn` of each member."""
    return _intercept_vmap(_map_all, fn, plan, rank)(family)


def map_first(fn: Callable[[PyTree], PyTree], plan: Plan, piece: PyTree, held: Array) -> PyTree:
    """`fn` of the first `held` members of a piece, and of the rest of their last chunk."""
    return _map_all(fn, plan, 1, piece, held)


def redo_members(
    fn: Callable[[PyTree], PyTree], plan: Plan, rank: int, family: PyTree, wanted: Array, earlier: PyTree
) -> PyTree:
    """`earlier`, with the `wanted` members replaced by `fn` of them. The cost is in proportion to their number."""
    return _intercept_vmap(_map_wanted, fn, plan, rank)((family, wanted, earlier))


def vmap_members(fn: Callable[[PyTree], PyTree], rank: int, family: PyTree) -> PyTree:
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


def batch_shape(family: PyTree, rank: int) -> tuple[int, ...]:
    return jnp.broadcast_shapes(*(leaf.shape[:rank] for leaf in jax.tree.leaves(family)))


def _intercept_vmap(mapper: Callable, fn: Callable, plan: Plan | None, rank: int) -> Callable[[PyTree], PyTree]:
    """Makes the axis of an enclosing `jax.vmap` one more batch axis, so that it too is solved in chunks."""
    mapped = custom_vmap(lambda family: where_it_lies(functools.partial(mapper, fn, plan, rank), rank, family))

    @mapped.def_vmap
    @keeping_data_precision
    @standard_settings()
    def with_one_more_axis(size: int, is_batched: list, family: PyTree) -> tuple[PyTree, PyTree]:
        family = jax.tree.map(lambda leaf, batched: leaf if batched else leaf[None], family, is_batched[0])
        out = _intercept_vmap(mapper, fn, plan, rank + 1)(family)
        return out, jax.tree.map(lambda _: True, out)

    return mapped


@functools.lru_cache(maxsize=256)
def _on_chunk(fn: Callable, plan: Plan) -> Callable[[PyTree], PyTree]:
    """`fn` for a chunk of members along a first axis; jitted so that it is traced once."""

    @with_exact_products
    def on_chunk(chunk: PyTree) -> PyTree:
        if isinstance(fn, Loop) and plan.width > _WIDEST_RESCUE:
            return on_wide_chunk(fn, plan.lanes, plan.width, chunk)
        return each_member(fn, plan.width, plan.lanes, chunk)

    def in_float64(chunk: PyTree) -> PyTree:
        return narrowed(on_chunk(widened(chunk)))

    return jax.jit(in_float64 if plan.widens else on_chunk, inline=True)


def _as_planned(plan: Plan, over_chunks: Callable[[PyTree], PyTree]) -> Callable[[PyTree], PyTree]:
    """The whole loop is merged, as the slices in and out of a chunk would otherwise be a kernel each."""
    merged = in_few_kernels(over_chunks) if plan.merges else over_chunks
    return with_float64(merged) if plan.widens else merged


def _chunk_of(family: PyTree, shape: tuple[int, ...], members: Array, are_neighbours: bool = False) -> PyTree:
    """The `members`, numbered in row-major order, along one first axis. A shared leaf stays shared."""
    rank = len(shape)

    def part(leaf: Array) -> Array:
        own = leaf.shape[:rank]
        flat = leaf.reshape(math.prod(own), *leaf.shape[rank:])
        if len(flat) == 1 or flat.size == 0:
            return flat[:1]
        if own != shape:
            return rows_at(flat, jnp.ravel_multi_index(jnp.unravel_index(members, shape), own, mode="clip"))
        if are_neighbours:
            return lax.dynamic_slice_in_dim(flat, members[0], len(members), allow_negative_indices=False)
        return rows_at(flat, members)

    return jax.tree.map(part, family)


def in_chunks(fn: Callable[[PyTree], PyTree], width: int, family: PyTree, held: Array | None = None) -> PyTree:
    """`fn` of `width` members at a time, for a family with one batch axis. It returns arrays of those members."""
    on_chunk = jax.jit(with_exact_products(fn), inline=True)
    return in_few_kernels(functools.partial(_over_chunks, on_chunk, width, 1))((family, held))


def _over_chunks(on_chunk: Callable[[PyTree], PyTree], width: int, rank: int, arguments: tuple) -> PyTree:
    """The `arguments` are the family, and the number of its members that count, or None for all."""
    family, held = arguments
    shape = batch_shape(family, rank)
    count = math.prod(shape)
    width = max(1, min(width, count))

    def chunk_at(first: Array | int) -> PyTree:
        return _chunk_of(family, shape, first + jnp.arange(width, dtype=jnp.int32), are_neighbours=True)

    def solve_chunk(number: Array, out: PyTree) -> PyTree:
        first = jnp.minimum(number * width, count - width)  # the last chunk overlaps its neighbour
        solved = on_chunk(chunk_at(first))
        return jax.tree.map(lambda whole, part: lax.dynamic_update_slice_in_dim(whole, part, first, 0), out, solved)

    if count == width:
        out = on_chunk(chunk_at(0))
    else:
        first = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct((1, *leaf.shape[rank:]), leaf.dtype), family)
        parts = jax.eval_shape(on_chunk, jax.eval_shape(chunk_at, jnp.int32(0)) if count else first)
        out = jax.tree.map(lambda part: jnp.zeros((count, *part.shape[1:]), part.dtype), parts)
        if count:
            out = lax.fori_loop(
                jnp.int32(0), jnp.int32(-(-(count if held is None else held) // width)), solve_chunk, out
            )
    return jax.tree.map(lambda leaf: leaf.reshape(shape + leaf.shape[1:]), out)


def _map_all(fn: Callable, plan: Plan, rank: int, family: PyTree, held: Array | None = None) -> PyTree:
    width = max(1, min(plan.width, math.prod(batch_shape(family, rank))))
    on_chunk = _on_chunk(fn, plan._replace(width=width))
    return _as_planned(plan, functools.partial(_over_chunks, on_chunk, width, rank))((family, held))


def _map_wanted(fn: Callable, plan: Plan, rank: int, arguments: tuple[PyTree, Array, PyTree]) -> PyTree:
    family, wanted, earlier = arguments
    shape = batch_shape(arguments, rank)
    count = math.prod(shape)
    earlier = jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, shape + leaf.shape[rank:]), earlier)
    if count == 0:
        return earlier
    width = min(plan.width, count)
    on_chunk = _on_chunk(fn, plan._replace(width=width))
    wanted = jnp.broadcast_to(wanted, shape).ravel()
    flat = jax.tree.map(lambda leaf: leaf.reshape(count, *leaf.shape[rank:]), earlier)
    if not current_target().chunks_fit_cache:  # XLA would spend seconds on folding a wide chunk's constant matrices
        family = lax.optimization_barrier(family)

    over_wanted = functools.partial(_one_by_one if width == 1 else _chunk_by_chunk, on_chunk, width, shape)
    out = _as_planned(plan, over_wanted)((family, wanted, flat))
    return jax.tree.map(lambda leaf: leaf.reshape(shape + leaf.shape[1:]), out)


def _chunk_by_chunk(on_chunk: Callable, width: int, shape: tuple[int, ...], arguments: tuple) -> PyTree:
    family, wanted, earlier = arguments
    chosen = jnp.flatnonzero(wanted, size=len(wanted)).astype(jnp.int32)
    last = wanted.sum(dtype=jnp.int32) - 1

    def solve_chunk(number: Array, out: PyTree) -> PyTree:
        members = chosen[jnp.minimum(number * width + jnp.arange(width, dtype=jnp.int32), last)]
        solved = on_chunk(_chunk_of(family, shape, members))
        return jax.tree.map(lambda whole, part: whole.at[members].set(part), out, solved)

    return lax.fori_loop(jnp.int32(0), last // width + 1, solve_chunk, earlier)


def _one_by_one(on_chunk: Callable, width: int, shape: tuple[int, ...], arguments: tuple) -> PyTree:
    """The same with slices in place of gathers and scatters, which compile sooner."""
    family, wanted, earlier = arguments
    count = len(wanted)

    def next_after(member: Array) -> Array:
        return lax.while_loop(lambda k: (k < count) & ~pick(wanted, k), lambda k: k + 1, member + 1)

    def solve_one(state: tuple[Array, PyTree]) -> tuple[Array, PyTree]:
        member, out = state
        solved = on_chunk(_chunk_of(family, shape, member[None], are_neighbours=True))
        return next_after(member), jax.tree.map(lambda whole, part: put(whole, member, part), out, solved)

    return lax.while_loop(lambda state: state[0] < count, solve_one, (next_after(jnp.int32(-1)), earlier))[1]


def map_family(fn: Callable[[PyTree], PyTree], rank: int, family: PyTree) -> PyTree:
    """`fn` of the whole family, with one batch axis. It sees every member, also those of an enclosing `jax.vmap`."""
    return _intercept_vmap(_map_flat, fn, None, rank)(family)


def _map_flat(fn: Callable, _: None, rank: int, family: PyTree) -> PyTree:
    shape = batch_shape(family, rank)
    flat = jax.tree.map(lambda leaf: flatten(leaf, leaf.ndim - rank, shape), family)
    return jax.tree.map(lambda leaf: leaf.reshape(shape + leaf.shape[1:]), fn(flat))
