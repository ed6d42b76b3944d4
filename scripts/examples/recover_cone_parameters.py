"""Recovers the two discs that confine an agent, from the points it chose under known costs."""

import jax
import jax.numpy as jnp
import numpy as np
import optax

import jaxopt_si as si
from jaxopt_si.training import fit


def choices(discs, costs):
    """Each row of `discs` is a radius and a centre: exactly the h of |x - centre| <= radius."""
    G = jnp.tile(jnp.eye(3, 2, -1), (2, 1))
    return si.solve_socp(costs, G, discs.ravel(), (3, 3)).x


def main(steps=400, progress=True):
    """Returns the true discs and the recovered ones."""
    costs = np.random.default_rng(0).standard_normal((64, 2))
    true, start = jnp.array([[1.0, 0.4, 0.1], [1.3, -0.6, -0.2]]), jnp.array([[1.5, 0.5, 0.0], [1.5, -0.5, 0.0]])

    def loss(discs, batch):
        return jnp.sum((choices(discs, batch[0]) - batch[1]) ** 2, axis=-1)

    adam = optax.adam(optax.cosine_decay_schedule(0.05, steps))
    return true, fit(loss, start, (costs, choices(true, costs)), adam, steps=steps, progress=progress).params


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    true, recovered = main()
    print(f"true\n{true}\nrecovered\n{recovered}\nlargest error {abs(true - recovered).max():.1e}")
