"""Lets each device solve its own part of a sharded family, with no communication."""

from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental.custom_partitioning import custom_partitioning
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxopt_si.core.inputs import working_dtype
from jaxopt_si.core.precision import keeping_float64
from jaxopt_si.core.settings import standard_settings
from jaxopt_si.core.types import PyTree
from jaxopt_si.execution.target import local_devices
from jaxopt_si.execution.widening import keeping_data_precision


def where_it_lies(fn: Callable[[PyTree], PyTree], rank: int, family: PyTree) -> PyTree:
    """`fn(family)`, for a function that treats members apart. XLA would otherwise gather them to run its loops."""
    if jax.device_count() == 1 or rank == 0 or jax.sharding.get_abstract_mesh().manual_axes:
        return fn(family)
    leaves = jax.tree.leaves(family)
    count = max(len(leaf) for leaf in leaves)
    if count == 1 or min(len(leaf) for leaf in leaves) == 0:
        return fn(family)
    if (sharding := _explicit_sharding(leaves)) is not None:
        family = alike(family)
        specs = jax.tree.map(lambda leaf: jax.typeof(leaf).sharding.spec, family)
        return jax.shard_map(fn, mesh=sharding.mesh, in_specs=(specs,), out_specs=sharding.spec, check_vma=False)(
            family
        )
    return _partitioned(fn, family, count)


def by_members(devices: Sequence[jax.Device]) -> NamedSharding:
    return NamedSharding(Mesh(np.array(devices), ("members",)), PartitionSpec("members"))


def dealt(fn: Callable[[PyTree], PyTree], wave: PyTree) -> PyTree:
    """`fn(wave)`, with the nodes dealt to the local devices in turn, so that a short wave too is shared evenly."""
    devices = local_devices()
    if len(devices) == 1:
        return fn(wave)
    order = np.arange(max(map(len, jax.tree.leaves(wave)))).reshape(-1, len(devices)).T.ravel()
    sharding = by_members(devices)
    specs = jax.tree.map(lambda leaf: sharding.spec if len(leaf) > 1 else PartitionSpec(), wave)
    on_parts = jax.shard_map(fn, mesh=sharding.mesh, in_specs=(specs,), out_specs=sharding.spec, check_vma=False)
    solved = on_parts(jax.tree.map(lambda leaf: leaf[order] if len(leaf) > 1 else leaf, wave))
    return jax.tree.map(lambda leaf: leaf[np.argsort(order)], solved)


def _explicit_sharding(leaves: list[PyTree]) -> NamedSharding | None:
    """How the members are divided, on a mesh whose axes show in types."""
    shardings = (jax.typeof(leaf).sharding for leaf in leaves)
    return next((NamedSharding(s.mesh, PartitionSpec(s.spec[0])) for s in shardings if s.spec[0] is not None), None)


def alike(family: PyTree) -> PyTree:
    """If one leaf is divided explicitly, so are all that are not shared."""
    if jax.device_count() == 1 or (sharding := _explicit_sharding(jax.tree.leaves(family))) is None:
        return family
    whole = NamedSharding(sharding.mesh, PartitionSpec())
    return jax.tree.map(lambda leaf: jax.sharding.reshard(leaf, sharding if len(leaf) > 1 else whole), family)


def _partitioned(fn: Callable[[PyTree], PyTree], family: PyTree, count: int) -> PyTree:
    """With automatic axes, only the compiler knows the division, and asks for `fn` on each part."""
    leaves, structure = jax.tree.flatten(family)
    outputs, out_structure = jax.tree.flatten(jax.eval_shape(fn, family))
    # Empty arrays have no layout to speak of, and are made again on each side.
    used, kept = ([k for k, leaf in enumerate(side) if leaf.size] for side in (leaves, outputs))
    shapes = [(leaf.shape, leaf.dtype) for leaf in leaves]
    is_float64 = working_dtype() == np.float64

    # The compiler traces and lowers it in a thread of its own, which is outside the user's `enable_x64`.
    @keeping_data_precision
    @standard_settings()
    @jax.enable_x64(is_float64)
    def on_part(*parts: jax.Array) -> tuple[jax.Array, ...]:
        given = dict(zip(used, parts, strict=True))
        own = [given[k] if k in given else jnp.zeros((1, *shape[1:]), dtype) for k, (shape, dtype) in enumerate(shapes)]
        part = jax.tree.unflatten(structure, own)
        out = jax.tree.leaves(keeping_float64(fn, part) if is_float64 else fn(part))
        return tuple(out[k] for k in kept)

    def partition(mesh: PyTree, arguments: tuple, results: tuple) -> tuple:
        specs = (leaf.sharding.spec for leaf in (*arguments, *results) if leaf.shape[0] == count)
        axes = next((spec[0] for spec in specs if len(spec) and spec[0] is not None), None)
        sides = (
            tuple(NamedSharding(mesh, PartitionSpec(axes if leaf.shape[0] == count else None)) for leaf in side)
            for side in (results, arguments)
        )
        return mesh, on_part, *sides

    def factors(side: str, arrays: list[PyTree]) -> str:
        names = (
            [("members" if (axis, size) == (0, count) else f"{side}{k}x{axis}") for axis, size in enumerate(a.shape)]
            for k, a in enumerate(arrays)
        )
        return ", ".join(map(" ".join, names))

    operands = [leaves[k] for k in used]
    partitioned: PyTree = custom_partitioning(jax.jit(on_part))  # it allows constant arrays only inside a `jit`
    partitioned.def_partition(
        partition, sharding_rule=f"{factors('i', operands)} -> {factors('o', [outputs[k] for k in kept])}"
    )
    solved = dict(zip(kept, partitioned(*operands), strict=True))
    return jax.tree.unflatten(
        out_structure, [solved[k] if k in solved else jnp.zeros(out.shape, out.dtype) for k, out in enumerate(outputs)]
    )
