"""Solves K v = rhs by the generalised conjugate residual method (Eisenstat, Elman and Schultz, 1983).

A regularised factorisation misjudges only the few directions in which K is smaller than its shifts. Plain refinement
crawls along those, while this takes about one step for each. It is written for one member without lanes.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxopt_si.execution.lanes import inf_norm, put
from jaxopt_si.execution.linalg import matvec, vecmat

_MEMORY = 64  # directions; a new one then replaces the oldest
_MOST_STEPS = 256
_ROUND_OFF = 1e3  # in units of eps: the residual that a large solution leaves at best
_LARGEST_RESIDUAL = 1e-4  # of the right-hand side


class _Search(NamedTuple):
    steps: Array
    v: Array
    residual: Array
    directions: Array  # (_MEMORY, len(v))
    images: Array  # K times each; they are orthonormal


def krylov_solution(
    multiply: Callable[[Array], Array], roughly_solve: Callable[[Array], Array], rhs: Array, backward_error: float
) -> Array:
    """It stops once the residual is within that `backward_error` of rhs. NaN if the residual does not vanish."""
    eps = float(jnp.finfo(rhs.dtype).eps)
    size = inf_norm(rhs)

    def step(search: _Search) -> _Search:
        direction = roughly_solve(search.residual)
        image = multiply(direction)
        for _ in range(2):  # Gram-Schmidt needs a second pass to be orthogonal to round-off
            overlap = matvec(search.images, image)
            direction -= vecmat(overlap, search.directions)
            image -= vecmat(overlap, search.images)
        length = jnp.linalg.norm(image)
        direction, image = direction / length, image / length
        distance = jnp.sum(search.residual * image)
        slot = search.steps % _MEMORY
        return _Search(
            search.steps + 1,
            search.v + distance * direction,
            search.residual - distance * image,
            put(search.directions, slot, direction),
            put(search.images, slot, image),
        )

    def goes_on(search: _Search) -> Array:
        return (search.steps < _MOST_STEPS) & (inf_norm(search.residual) > backward_error * size)

    nothing = jnp.zeros((_MEMORY, len(rhs)), rhs.dtype)
    end = lax.while_loop(goes_on, step, _Search(jnp.int32(0), nothing[0], rhs, nothing, nothing))
    # The updated residual can vanish although the true one does not, as when rhs is outside the range of K.
    allowance = jnp.clip(_ROUND_OFF * eps * inf_norm(end.v), eps**0.5 * size, _LARGEST_RESIDUAL * size)
    is_solved = (end.steps < _MOST_STEPS) & (inf_norm(rhs - multiply(end.v)) <= allowance)
    return jnp.where(is_solved, end.v, jnp.nan)
