"""Derivatives of a projection: on its face it is a least-squares fit of the weights that are free to move."""

import functools

import jax
import jax.numpy as jnp
from jax import Array

from jaxopt_si.core.settings import standard_settings
from jaxopt_si.execution.batching import vmap_members
from jaxopt_si.execution.lanes import choose
from jaxopt_si.execution.linalg import matvec, vecmat
from jaxopt_si.projection.sets import Kind, ProjectionData


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def follow(
    kind: Kind, data: ProjectionData, found: tuple[Array, Array, Array], solved: Array
) -> tuple[Array, Array, Array]:
    """`found` is (x, weights, objective), returned as a function of `data`."""
    return found


@follow.defjvp
@standard_settings()
def _follow_jvp(kind: Kind, primals: tuple, tangents: tuple) -> tuple:
    data, _, solved = primals
    found = follow(kind, *primals)
    return found, vmap_members(functools.partial(_tangent, kind), solved.ndim, (data, tangents[0], found[1], solved))


def _tangent(kind: Kind, member: tuple[ProjectionData, ProjectionData, Array, Array]) -> tuple[Array, Array, Array]:
    solved = member[3]
    data, d, weights = choose(solved, member[:3], jax.tree.map(jnp.zeros_like, member[:3]))
    residual = data.point - matvec(data.columns, weights)
    free = weights > 0
    pinned = jnp.zeros_like(weights)
    if data.lower is not None and data.upper is not None and d.lower is not None and d.upper is not None:
        free = (weights > data.lower) & (weights < data.upper)
        at_upper = jnp.where(data.lower == data.upper, vecmat(residual, data.columns) > 0, weights >= data.upper)
        pinned = jnp.where(free, 0, jnp.where(at_upper, d.upper, d.lower))

    def on_face(v: Array) -> Array:
        """Projects changes of the weights, along the last axis, onto those that the face allows."""
        v = jnp.where(free, v, 0)
        return v - free * jnp.sum(v, axis=-1, keepdims=True) / jnp.maximum(free.sum(), 1) if kind == "hull" else v

    face = on_face(data.columns)
    lengths = jax.lax.stop_gradient(jnp.linalg.norm(face, axis=0)) if kind != "hull" else jnp.ones_like(weights)
    scale = 1 / jnp.where(lengths > 0, lengths, 1)
    inverse = scale[:, None] * jnp.linalg.pinv(face * scale, rtol=jnp.finfo(face.dtype).eps ** 0.7)
    carried = matvec(d.columns, weights) + matvec(data.columns, pinned)
    moved = matvec(inverse, d.point - carried + vecmat(on_face(vecmat(residual, d.columns)), inverse))
    tangent = carried + matvec(data.columns, moved), pinned + moved, jnp.sum(residual * (d.point - carried))
    return choose(solved, tangent, jax.tree.map(jnp.zeros_like, tangent))
