"""The nearest point to a target in the cone M K, where K is known only through an oracle for its edges.

A corral is a set of independent edges whose least-squares fit to the target has positive weights. The edge at the
smallest angle to the residual joins it, and edges whose weights reach zero leave: Wilhelmsen (1976). Run on the cone
over a polytope, that visits the corrals of Wolfe (1976).
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxopt_si.execution.lanes import argmax, dot, each_lane, positions
from jaxopt_si.execution.linalg import matvec, on_diagonal, outer_sum, vecmat
from jaxopt_si.projection.working_set import STEPS_BETWEEN_REPAIRS, WorkingSet, directions_for, is_consistent, step

Oracle = Callable[[Array], Array]
"""Given scores M'r, the edge of K that scores highest."""

_ALIGNED = 1000  # in units of round-off: an edge at a smaller cosine to the residual brings no gain
_INSIDE = 20  # in units of round-off: a shorter residual is zero


class Corral(NamedTuple):
    working_set: WorkingSet  # its x is the residual, and its y weighs the edges
    edges: Array  # (slots, entries of K), scaled so that their images have unit length
    entering: Array  # an edge on its way in
    entering_weight: Array
    done: Array
    steps: Array


def best_column(scores: Array) -> Array:
    """The oracle of the nonnegative orthant."""
    return (positions(scores) == argmax(jnp.maximum(scores, 0))[0]).astype(scores.dtype)


def _length(v: Array) -> Array:
    return jnp.sqrt(dot(v, v))


def _reciprocal(length: Array) -> Array:
    return jnp.where(length > 0, 1 / length, 0)


def empty(M: Array, target: Array) -> Corral:
    square = jnp.broadcast_to(target, (len(target), *target.shape))
    working_set = WorkingSet(
        on_diagonal(square).astype(M.dtype), jnp.zeros_like(target, bool), jnp.zeros_like(target), target
    )
    zero = jnp.zeros_like(target[0])
    return Corral(working_set, jnp.zeros_like(M), jnp.zeros_like(M[0]), zero, zero > 0, zero.astype(jnp.int32))


def rebuilt(M: Array, target: Array, edges: Array, held: Array, steps: Array) -> Corral:
    """A corral of the `held` edges, factored afresh. M and the target may have changed since they were found."""

    def factor(M: Array, edges: Array, held: Array) -> tuple[Array, Array, Array]:
        order = jnp.argsort(~held)
        images = outer_sum(edges[order], M)
        scale = _reciprocal(jnp.linalg.norm(images, axis=1))[:, None]
        return *directions_for(images * scale, held[order]), edges[order] * scale

    T, held, edges = each_lane(factor, target.ndim > 1)(M, edges, held)
    along = matvec(T, target)
    working_set = WorkingSet(T, held, jnp.where(held, along, 0), vecmat(jnp.where(held, 0, along), T))
    return empty(M, target)._replace(working_set=working_set, edges=edges, steps=steps)


def is_inside(corral: Corral, target: Array) -> Array:
    return _length(corral.working_set.x) <= _INSIDE * jnp.finfo(target.dtype).eps * _length(target)


def advance(M: Array, target: Array, oracle: Oracle, corral: Corral, max_steps: Array, wanted: Array) -> Corral:
    """Steps until the corral is `done`, out of steps, or due to be rebuilt."""
    eps = jnp.finfo(M.dtype).eps
    most = max(STEPS_BETWEEN_REPAIRS, 2 * len(M))

    def one_step(carry: tuple[Array, Array, Corral]) -> tuple[Array, Array, Corral]:
        count, running, corral = carry
        working_set = corral.working_set
        pending = corral.entering_weight > 0
        unlocked = jnp.zeros_like(working_set.held)
        edge = jnp.where(pending, corral.entering, oracle(vecmat(working_set.x, M)))
        image = matvec(M, edge)
        scale = _reciprocal(_length(image))
        gain = dot(image, working_set.x) * scale
        improves = (gain > _ALIGNED * eps * _length(working_set.x)) & ~is_inside(corral, target)
        unfinished = pending | improves | ~is_consistent(working_set, unlocked)
        moves = running & unfinished & (corral.steps < max_steps)
        move = step(working_set, unlocked, image * scale, gain, moves)

        weight = corral.entering_weight + move.length
        placed = move.slot & move.entered
        T, held, y, x = move.working_set
        # Projected again, a short residual keeps its direction to full precision.
        x = vecmat(jnp.where(held, 0, matvec(T, x)), T)
        corral = Corral(
            WorkingSet(T, held, jnp.where(placed, weight, y), jnp.where(moves, x, working_set.x)),
            jnp.where(placed[:, None], (edge * scale)[None], corral.edges),
            edge,
            jnp.where(move.entered, 0, weight),
            corral.done | (running & (~unfinished | move.blocked)),
            corral.steps + moves,
        )
        return count + 1, moves & ~move.blocked, corral

    start = jnp.int32(0), wanted & ~corral.done, corral
    return lax.while_loop(lambda carry: (carry[0] < most) & jnp.any(carry[1]), one_step, start)[2]


def combination(M: Array, target: Array, corral: Corral) -> Array:
    """The point of K whose image is nearest, refined against the data."""
    T, held, y, _ = corral.working_set
    defect = target - matvec(M, vecmat(y, corral.edges))
    return vecmat(jnp.where(held, jnp.maximum(y + matvec(T, defect), 0), 0), corral.edges)
