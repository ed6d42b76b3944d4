"""The nearest point to a target in the cone M K, where K is known only through an oracle for its edges.

This is Wilhelmsen's algorithm. Run on the cone over a polytope, it visits the corrals of Wolfe's.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxopt_si.core.frame import STEPS_BETWEEN_REPAIRS, Frame, directions_for, is_consistent, step
from jaxopt_si.core.lanes import argmax, contract, each_lane, positions
from jaxopt_si.core.linalg import matvec, on_diagonal, outer_sum, vecmat

Oracle = Callable[[Array], Array]
"""Given scores M'r, the edge of K that scores highest."""

_ALIGNED = 1000  # in units of round-off: an edge at a smaller cosine to the residual brings no gain
_INSIDE = 20  # in units of round-off: a shorter residual is zero


class Corral(NamedTuple):
    frame: Frame  # its x is the residual, and its y weighs the edges
    edges: Array  # (slots, entries of K), scaled so that their images have unit length
    entering: Array  # an edge on its way in
    entering_weight: Array
    done: Array
    steps: Array


def best_column(scores: Array) -> Array:
    """The oracle of the nonnegative orthant."""
    return (positions(scores) == argmax(jnp.maximum(scores, 0))[0]).astype(scores.dtype)


def _length(v: Array) -> Array:
    return jnp.sqrt(contract(v, v))


def _reciprocal(length: Array) -> Array:
    return jnp.where(length > 0, 1 / length, 0)


def empty(M: Array, target: Array) -> Corral:
    square = jnp.broadcast_to(target, (len(target), *target.shape))
    frame = Frame(on_diagonal(square).astype(M.dtype), jnp.zeros_like(target, bool), jnp.zeros_like(target), target)
    zero = jnp.zeros_like(target[0])
    return Corral(frame, jnp.zeros_like(M), jnp.zeros_like(M[0]), zero, zero > 0, zero.astype(jnp.int32))


def rebuilt(M: Array, target: Array, edges: Array, held: Array, steps: Array) -> Corral:
    """A corral of the `held` edges, factored afresh. M and the target may have changed since they were found."""

    def factor(M: Array, edges: Array, held: Array) -> tuple[Array, Array, Array]:
        order = jnp.argsort(~held)
        images = outer_sum(edges[order], M)
        scale = _reciprocal(jnp.linalg.norm(images, axis=1))[:, None]
        return *directions_for(jnp.eye(len(M), dtype=M.dtype), images * scale, held[order]), edges[order] * scale

    T, held, edges = each_lane(factor, target.ndim > 1)(M, edges, held)
    along = matvec(T, target)
    frame = Frame(T, held, jnp.where(held, along, 0), vecmat(jnp.where(held, 0, along), T))
    return empty(M, target)._replace(frame=frame, edges=edges, steps=steps)


def is_inside(corral: Corral, target: Array) -> Array:
    return _length(corral.frame.x) <= _INSIDE * jnp.finfo(target.dtype).eps * _length(target)


def approach(M: Array, target: Array, oracle: Oracle, corral: Corral, max_steps: Array, wanted: Array) -> Corral:
    """Steps until the corral is `done`, out of steps, or due to be rebuilt."""
    eps, most = jnp.finfo(M.dtype).eps, max(STEPS_BETWEEN_REPAIRS, 2 * len(M))

    def one_step(carry: tuple[Array, Array, Corral]) -> tuple[Array, Array, Corral]:
        count, running, corral = carry
        frame, pending = corral.frame, corral.entering_weight > 0
        unlocked = jnp.zeros_like(frame.held)
        edge = jnp.where(pending, corral.entering, oracle(vecmat(frame.x, M)))
        image = matvec(M, edge)
        scale = _reciprocal(_length(image))
        gain = contract(image, frame.x) * scale
        improves = (gain > _ALIGNED * eps * _length(frame.x)) & ~is_inside(corral, target)
        unfinished = pending | improves | ~is_consistent(frame, unlocked)
        moves = running & unfinished & (corral.steps < max_steps)
        move = step(frame, None, unlocked, image * scale, gain, jnp.ones_like(gain), moves)

        weight, placed = corral.entering_weight + move.length, move.slot & move.entered
        T, held, y, x = move.frame
        # Projected again, a short residual keeps its direction to full precision.
        x = vecmat(jnp.where(held, 0, matvec(T, x)), T)
        corral = Corral(
            Frame(T, held, jnp.where(placed, weight, y), jnp.where(moves, x, frame.x)),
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
    T, held, y, _ = corral.frame
    defect = target - matvec(M, vecmat(y, corral.edges))
    return vecmat(jnp.where(held, jnp.maximum(y + matvec(T, defect), 0), 0), corral.edges)
