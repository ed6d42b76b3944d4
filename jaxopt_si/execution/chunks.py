"""Work on a family with one batch axis, in which what the members share is never repeated.

A shared leaf has a first axis of length one. Under `together`, a product with a shared matrix is one matrix product
for a whole chunk, and a function of shared leaves alone is computed once.
"""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import custom_vmap

from jaxopt_si.execution.batching import LANE_SIDE
from jaxopt_si.execution.kernels import in_few_kernels
from jaxopt_si.execution.target import current_target, device_bytes

_CACHE_BYTES = 2**18  # of the members' own data in a chunk
_WIDEST_CPU_CHUNK = 64
_WORKING_COPIES = 32  # of a member's own data, on an accelerator


def count_of(family: Any) -> int:
    return jnp.broadcast_shapes(*(leaf.shape[:1] for leaf in jax.tree.leaves(family)))[0]


def is_shared(family: Any) -> bool:
    return all(len(leaf) == 1 for leaf in jax.tree.leaves(family))


def chunk_width(family: Any, entries: int) -> int:
    """For work that holds so many `entries` for each member, beside the member's own data."""
    own = [leaf for leaf in jax.tree.leaves(family) if len(leaf) > 1]
    member_bytes = 8 * (entries + sum(math.prod(leaf.shape[1:]) for leaf in own))
    if not current_target().chunks_fit_cache:
        return max(1, device_bytes() // (_WORKING_COPIES * member_bytes))
    return 2 ** int(math.log2(min(max(_CACHE_BYTES // member_bytes, 1), _WIDEST_CPU_CHUNK)))


def in_chunks(fn: Callable[[Any], Any], width: int, family: Any) -> Any:
    """`fn` of `width` members at a time. It returns arrays of those members."""
    count = count_of(family)
    fn = jax.jit(in_few_kernels(fn))
    if count <= width:
        return fn(family)

    def chunk_at(first: Array | int) -> Any:
        return jax.tree.map(
            lambda leaf: lax.dynamic_slice_in_dim(leaf, first, width) if len(leaf) > 1 else leaf, family
        )

    def one_chunk(number: Array, out: Any) -> Any:
        first = jnp.minimum(number * width, count - width)  # the last chunk overlaps its neighbour
        return jax.tree.map(
            lambda whole, part: lax.dynamic_update_slice_in_dim(whole, part, first, 0), out, fn(chunk_at(first))
        )

    shapes = jax.eval_shape(lambda: fn(chunk_at(0)))
    out = jax.tree.map(lambda part: jnp.zeros((count, *part.shape[1:]), part.dtype), shapes)
    return lax.fori_loop(jnp.int32(0), jnp.int32(-(-count // width)), one_chunk, out)


def _apart(fn: Callable[..., Any], chunk: Any) -> tuple[Callable[[list[Array]], Any], list[Array]]:
    """`fn` as a function of the leaves that differ between members, and those leaves."""
    leaves, structure = jax.tree.flatten(chunk)
    shared = [leaf[0] if len(leaf) == 1 else None for leaf in leaves]

    def of_own(own: list[Array]) -> Any:
        given = iter(own)
        return fn(*jax.tree.unflatten(structure, [next(given) if leaf is None else leaf for leaf in shared]))

    return of_own, [leaf for leaf in leaves if len(leaf) != 1]


def together(fn: Callable[..., Any], *chunk: Any) -> Any:
    """`fn` of each member, under `jax.vmap`. An output that depends on shared leaves alone stays shared."""
    of_own, own = _apart(fn, chunk)
    if not own:
        return jax.tree.map(lambda leaf: leaf[None], of_own(own))
    differs: list[bool] = []

    @custom_vmap
    def observed(out: Any) -> Any:
        return out

    @observed.def_vmap
    def _(size: int, is_batched: list, out: Any) -> tuple[Any, Any]:
        differs.extend(jax.tree.leaves(is_batched))
        return out, is_batched[0]

    leaves, structure = jax.tree.flatten(jax.vmap(lambda own: observed(of_own(own)))(own))
    kept = [leaf if is_own else leaf[:1] for leaf, is_own in zip(leaves, differs or [False] * len(leaves), strict=True)]
    return jax.tree.unflatten(structure, kept)


def one_by_one(fn: Callable[..., Any], *chunk: Any) -> Any:
    """`fn` of each member in turn, so that its loops take only their own steps. On a CPU that is one kernel."""
    of_own, own = _apart(fn, chunk)
    return lax.map(of_own, own) if own else together(fn, *chunk)


def in_lanes(chunk: Any, count: int) -> Any:
    """With the members along a last axis, shared leaves too."""
    return jax.tree.map(lambda leaf: jnp.moveaxis(jnp.broadcast_to(leaf, (count, *leaf.shape[1:])), 0, -1), chunk)


def from_lanes(chunk: Any) -> Any:
    return jax.tree.map(lambda leaf: jnp.moveaxis(leaf, -1, 0), chunk)


def factoring(fn: Callable[[Any], Any], side: int, chunk: Any) -> Any:
    """`fn` of each member, for code that is written for lanes and factors matrices of up to that `side`."""
    if not current_target().chunks_fit_cache:
        return together(fn, chunk)
    return from_lanes(fn(in_lanes(chunk, count_of(chunk)))) if side <= LANE_SIDE else one_by_one(fn, chunk)
