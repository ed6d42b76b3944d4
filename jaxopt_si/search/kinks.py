"""A convex function near a kink, as one smooth piece and equations that hold x on the kink.

A small step from x lands on one piece, so y -> fn(y + step) - slope'step is that piece, to second order in the step.
Along a kink the pieces are equal. This is gradient sampling (Burke, Lewis and Overton, 2005), used for Newton's method.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

# Slopes are sampled at two distances. Their spread grows with the distance along a smooth bend, but not across a kink.
_FARTHER = 30
_MOST_GROWTH = 6
_NOISE = 1e-9  # of the largest slope


class Kinks(NamedTuple):
    """Of a function with m entries in n variables, from k samples. All zero where it is smooth."""

    steps: Array  # (k, n); the first leads to the piece that stands for the function
    rise: Array  # (k, m): slope'step
    mixing: Array  # (m, n, k): the combinations of each entry's pieces that vanish on its kinks

    def piece(self, fn: Callable[[Array], Array], x: Array) -> Array:
        """(m,)."""
        return jnp.ravel(fn(x + self.steps[0])) - self.rise[0]

    def equations(self, fn: Callable[[Array], Array], x: Array) -> Array:
        """(m, n)."""
        pieces = jax.vmap(lambda step: jnp.ravel(fn(x + step)))(self.steps) - self.rise
        return jnp.einsum("mnk,km->mn", self.mixing, pieces - pieces[0])


def find_kinks(fn: Callable[[Array], Array], x: Array, radius: Array, lower: Array, upper: Array) -> Kinks:
    """Those within about `radius` of x. Only points between the bounds are sampled."""
    n = len(x)
    directions = np.random.default_rng(0).uniform(-1, 1, (2 * n + 16, n))
    directions = np.concatenate([directions, -directions])
    slopes_at = jax.vmap(jax.jacfwd(lambda step: jnp.ravel(fn(x + step))))

    def sampled(distance: Array) -> tuple[Array, Array]:
        """Steps and slopes (k, m, n). A step that leaves the function's domain gives way to one that does not."""
        steps = jnp.clip(x + distance * directions, lower, upper) - x
        slopes = slopes_at(steps)
        is_defined = jnp.isfinite(slopes).all(axis=(1, 2))
        source = jnp.where(is_defined, jnp.arange(len(steps)), jnp.argmax(is_defined))
        return steps[source], jnp.nan_to_num(slopes[source], posinf=0, neginf=0)

    def deviations(slopes: Array) -> Array:
        return jnp.swapaxes(slopes - slopes.mean(axis=0), 0, 1)

    steps, slopes = sampled(radius)
    U, spread, Vt = jnp.linalg.svd(deviations(slopes), full_matrices=False)
    spread_farther = jnp.linalg.norm(deviations(sampled(_FARTHER * radius)[1]) @ Vt.mT, axis=1)
    is_kink = (_MOST_GROWTH * spread > spread_farther) & (spread > _NOISE * jnp.abs(slopes).max(axis=(0, 2))[:, None])
    steps = jnp.where(is_kink.any(), steps, 0)
    return Kinks(steps, jnp.einsum("kmn,kn->km", slopes, steps), U.mT * is_kink[..., None])
