"""Learns the edge costs of a grid from features, so that the shortest paths come out right.

The model is linear and the true costs are not, so the best fit of the costs is not the best guide to the paths.
"""

import functools

import jax
import numpy as np
import optax

import jaxopt_si as si
from jaxopt_si.training import fit, regret, spo_plus


def grid_flow(side):
    """The rows that send one unit from a corner to the opposite one, moving east or south."""
    node = np.arange(side * side).reshape(side, side)
    tails = np.concatenate([node[:, :-1].ravel(), node[:-1].ravel()])
    heads = np.concatenate([node[:, 1:].ravel(), node[1:].ravel()])
    at = np.eye(side * side)
    return at[:, tails] - at[:, heads], at[0] - at[-1]


def observations(rng, mixing, count):
    features = rng.standard_normal((count, len(mixing)))
    costs = ((features @ mixing / np.sqrt(len(mixing)) + 3) / 3.5) ** 6 + 0.01
    return np.c_[features, np.ones(count)], costs * rng.uniform(0.75, 1.25, costs.shape)


def main(side=5, count=1000, steps=400, progress=True):
    """Returns the relative regret on unseen data of least squares, and of SPO+."""
    rng = np.random.default_rng(0)
    A, b = grid_flow(side)
    solver = functools.partial(si.solve_lp, A_eq=A, b_eq=b, lower=0)
    mixing = rng.integers(0, 2, (5, A.shape[1]))
    (features, costs), (new_features, new_costs) = observations(rng, mixing, count), observations(rng, mixing, count)
    least_squares = np.linalg.lstsq(features, costs)[0]

    def loss(weights, batch):
        features, costs, best = batch
        return spo_plus(solver, features @ weights, costs, best)

    data, adam = (features, costs, solver(costs).x), optax.adam(optax.cosine_decay_schedule(0.05, steps))
    learned = fit(loss, least_squares, data, adam, steps=steps, batch_size=64, progress=progress).params
    least_total = solver(new_costs).objective.sum()
    return [float(regret(solver, new_features @ w, new_costs).sum() / least_total) for w in (least_squares, learned)]


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    print("regret on unseen data: least squares {:.2%}, SPO+ {:.2%}".format(*main()))
