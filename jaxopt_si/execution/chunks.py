"""The ways to arrange one chunk's members: in lanes, under `jax.vmap`, or one by one.

A chunk has a first axis of members, which has length one in a shared leaf. Under `together`, a product with a shared
matrix is one matrix product for the whole chunk, and a function of shared leaves alone is computed once.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import custom_vmap

from jaxopt_si.core.types import PyTree


def count_of(family: PyTree) -> int:
    return jnp.broadcast_shapes(*(leaf.shape[:1] for leaf in jax.tree.leaves(family)))[0]


def _apart(fn: Callable[..., PyTree], chunk: PyTree) -> tuple[Callable[[list[Array]], PyTree], list[Array]]:
    """`fn` as a function of the leaves that differ between members, and those leaves."""
    leaves, structure = jax.tree.flatten(chunk)
    shared = [leaf[0] if len(leaf) == 1 else None for leaf in leaves]

    def of_own(own: list[Array]) -> PyTree:
        given = iter(own)
        return fn(*jax.tree.unflatten(structure, [next(given) if leaf is None else leaf for leaf in shared]))

    return of_own, [leaf for leaf in leaves if len(leaf) != 1]


def together(fn: Callable[..., PyTree], *chunk: PyTree) -> PyTree:
    """`fn` of each member, under `jax.vmap`. An output that depends on shared leaves alone stays shared."""
    of_own, own = _apart(fn, chunk)
    if not own:
        return jax.tree.map(lambda leaf: leaf[None], of_own(own))
    differs: list[bool] = []

    @custom_vmap
    def observed(out: PyTree) -> PyTree:
        return out

    @observed.def_vmap
    def _(size: int, is_batched: list, out: PyTree) -> tuple[PyTree, PyTree]:
        differs.extend(jax.tree.leaves(is_batched))
        return out, is_batched[0]

    leaves, structure = jax.tree.flatten(jax.vmap(lambda own: observed(of_own(own)))(own))
    kept = [leaf if is_own else leaf[:1] for leaf, is_own in zip(leaves, differs or [False] * len(leaves), strict=True)]
    return jax.tree.unflatten(structure, kept)


def one_by_one(fn: Callable[..., PyTree], *chunk: PyTree) -> PyTree:
    """`fn` of each member in turn, so that its loops take only their own steps. On a CPU that is one kernel."""
    of_own, own = _apart(fn, chunk)
    return lax.map(of_own, own) if own else together(fn, *chunk)


def in_lanes(chunk: PyTree, count: int) -> PyTree:
    """With the members along a last axis, shared leaves too."""
    return jax.tree.map(lambda leaf: jnp.moveaxis(leaf, 0, -1), repeated(chunk, count))


def from_lanes(chunk: PyTree) -> PyTree:
    return jax.tree.map(lambda leaf: jnp.moveaxis(leaf, -1, 0), chunk)


def repeated(chunk: PyTree, count: int) -> PyTree:
    return jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, (count, *leaf.shape[1:])), chunk)


def each_member(fn: Callable[[PyTree], PyTree], count: int, lanes: bool, chunk: PyTree) -> PyTree:
    """`fn` of all `count` members at once. With `lanes`, it must be written for them."""
    if lanes and count > 1:
        return from_lanes(fn(in_lanes(chunk, count)))
    of_own, own = _apart(fn, (chunk,))
    return jax.vmap(of_own, axis_size=count)(own) if count > 1 else jax.tree.map(lambda leaf: leaf[None], of_own(own))
