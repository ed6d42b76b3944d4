"""Learns the limits behind observed decisions, from a first guess under which most problems have no answer.

Each decision is the nearest point to a wish within l <= x <= u and a budget. The closest points keep the loss finite,
and their violations tell which way the limits must move.
"""

import jax
import numpy as np
import optax

import jaxopt_si as si

jax.config.update("jax_enable_x64", True)
rng = np.random.default_rng(0)
wishes, budgets = rng.uniform(-1, 2, (128, 3)), rng.uniform(1, 2, (128, 1))


def decide(least):
    """Each of three goods has a least amount, and together they must stay within the budget."""
    rows, limits = np.r_[-np.eye(3), np.ones((1, 3))], jax.numpy.c_[jax.numpy.tile(-least, (128, 1)), budgets]
    return si.solve_qp(np.eye(3), -wishes, rows, limits, if_infeasible="closest")


def loss(least):
    found = decide(least)
    return ((found.x - observed) ** 2).mean() + (found.violation_ub**2).mean()


observed = decide(np.array([0.1, 0.3, 0.2])).x
least, optimiser = np.full(3, 0.65), optax.adam(optax.cosine_decay_schedule(0.03, 120))
print("At first:", decide(least))
state = optimiser.init(least)
for _ in range(120):
    updates, state = optimiser.update(jax.grad(loss)(least), state)
    least = optax.apply_updates(least, updates)
print("At last:", decide(least), "with least amounts", least.round(2))
