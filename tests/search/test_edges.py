"""Global optima where a function or its box ends: corners, steps, poles and the edge of a domain."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxopt_si as si
from tests.helpers import assert_proved

OWNS = np.array([[1, 1, 0, 0], [0, 0, 1, 1]], bool)
GAINS = np.array([2.0, 1.5, 0.4, 0.7])


def with_fees(x):
    """Each owner is paid once, however many of their items are taken."""
    return 2.5 * jnp.sum(OWNS @ (x > 0.5), dtype=float) - GAINS @ x


def on_unit_circle(scale):
    return {"equalities": lambda x: scale * (x @ x - 1), "lower": [-2, -2], "upper": 2}


CASES = {
    "corner": (lambda x: x[0] ** 5 - 2 * x[0] + x[1] ** 3, {"lower": [1, -2], "upper": 3}, -9),
    "fixed charge": (lambda x: jnp.where(x[0] > 0, 3.0, 0) + (x[0] - 1) ** 2, {"lower": [0], "upper": 5}, 1),
    "discount": (lambda x: x[0] * jnp.where(x[0] >= 12.5, 0.7, 1.0), {"lower": [10], "upper": 20}, 8.75),
    "whole steps": (
        lambda x: jnp.ceil(x[0] / 3) - 0.5 * x[0] + (x[0] - 6) ** 2,
        {"lower": [0], "upper": 12, "integrality": [1]},
        -1,
    ),
    "fees": (
        with_fees,
        {"lower": 0, "upper": 1, "integrality": [1] * 4},
        min(2.5 * (OWNS @ np.array(x, bool)).sum() - GAINS @ x for x in itertools.product([0, 1], repeat=4)),
    ),
    "constraint with a step": (
        lambda x: x[0] + (x[1] - 0.5) ** 2,
        {"inequalities": lambda x: jnp.where(x[0] >= 0.25, -1.0, 1.0), "lower": [-1, -1], "upper": 1},
        0.25,
    ),
    "large equality": (lambda x: x[0] + 2 * jnp.abs(x[1] - 0.6), on_unit_circle(1e7), -0.8),
    "hypot": (lambda x: (jnp.hypot(x[0], x[1]) - 1) ** 2 - 2 * x[0], {"lower": [-3, -3], "upper": 3}, -3),
    "entropy from zero": (
        lambda x: x @ jnp.log(x / x.sum()),
        {"A_eq": [[1, 1]], "b_eq": [3], "lower": 0, "upper": 3},
        -3 * np.log(2),
    ),
    "0 / 0": (lambda x: jnp.where(jnp.isnan(x[0] / x[1]), -2.0, x[0] + x[1]), {"lower": [0, 0], "upper": 1}, -2),
}


@pytest.mark.parametrize("name", CASES)
def test_the_optimum_is_proved(name):
    f, problem, optimum = CASES[name]
    assert_proved(si.minimize_global(f, **problem), optimum)


def test_a_pole_on_a_face_is_not_taken_for_a_slope():
    """The function rises on each side of zero, and falls across it."""
    result = si.minimize_global(lambda x: x[0] - jnp.tanh(1 / x[0]) + x[1] ** 2, lower=[-0.5, -1], upper=[0.5, 1])
    assert result.bound <= -1 + 1e-9 and result.objective < -0.99


def test_an_optimum_follows_an_edge_that_moves():
    def least(p):
        return si.minimize_global(lambda x, p: jnp.where(x[0] <= p, -jnp.exp(x[0]), 1.0), lower=[0], upper=3, params=p)

    assert jax.grad(lambda p: least(p).objective)(1.3) == pytest.approx(-np.exp(1.3), rel=1e-6)


def test_a_kink_on_a_curved_equality_in_large_units():
    """On a circle, |y / r + 0.28| - x / (5 r) is least at r (0.96, -0.28)."""
    radius = np.array([1, 3e3, 1e6])
    result = si.minimize_global(
        lambda v, r: abs(v[1] / r + 0.28) - v[0] / (5 * r),
        lower=-np.outer(radius, [3, 3]),
        upper=np.outer(radius, [3, 3]),
        equalities=[lambda v, r: v @ v - r**2],
        params=radius,
        batched=True,
        max_nodes=20_000,
    )
    assert result.success.all()
    np.testing.assert_allclose(result.objective, -0.192, atol=1e-5)
