"""Two-sided and soft rows mean the same in every solver."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxopt_si as si

BOX = {"lower": 0, "upper": 4}
LOOSE = si.ForAll(lambda x, t: x[0] + t + 1, 0, 1)
# Each minimises x[0] + 2 x[1] over the box.
SOLVERS = {
    "concave": lambda **rows: si.minimize_concave(lambda x: x[0] + 2 * x[1], **BOX, **rows),
    "quadratic": lambda **rows: si.minimize_concave(si.Quadratic(np.zeros((2, 2)), [1, 2]), **BOX, **rows),
    "reverse": lambda **rows: si.solve_reverse_convex([1, 2], lambda x: (x + 1) @ (x + 1) - 1, **BOX, **rows),
    "dc": lambda **rows: si.minimize_dc(lambda x: x @ x + x[0] + 2 * x[1], lambda x: x @ x, **BOX, gap=1e-3, **rows),
    "global": lambda **rows: si.minimize_global(lambda x: x[0] + 2 * x[1], **BOX, x0=[1, 1], **rows),
    "lsip": lambda **rows: si.solve_lsip([1, 2], LOOSE, **BOX, **rows),
    "sip": lambda **rows: si.solve_sip(lambda x: x[0] + 2 * x[1], LOOSE, **BOX, **rows),
}


@pytest.mark.parametrize("name", SOLVERS)
def test_a_row_is_kept_if_breaking_it_costs_more(name):
    """With 2 <= x[0] + x[1] <= 3, a unit of the row costs 1 to keep."""
    result = SOLVERS[name](A_ub=[[1, 1]], b_ub=[3], b_lb=[2], soft=np.array([[np.inf], [10], [0.25]]))
    assert np.all(result.success)
    np.testing.assert_allclose(result.x, [[2, 0], [2, 0], [0, 0]], atol=1e-5)
    np.testing.assert_allclose(result.objective, [2, 2, 0.5], atol=1e-5)


@pytest.mark.parametrize("name", ["quadratic", "global", "lsip"])
def test_the_gradient_in_a_side_and_in_a_price(name):
    def objective(side, price):
        return SOLVERS[name](A_ub=[[1, 1]], b_ub=[3], b_lb=side, soft=price).objective.sum()

    in_side, in_price = jax.grad(objective, (0, 1))(jnp.array([[2.0], [2.0]]), jnp.array([[10.0], [0.25]]))
    np.testing.assert_allclose(in_side[:, 0], [1, 0.25], atol=1e-6)
    np.testing.assert_allclose(in_price[:, 0], [0, 2], atol=1e-6)


@pytest.mark.parametrize("solve", [si.minimize_concave, si.minimize_global])
def test_random_concave_problems_against_a_grid(solve):
    rng = np.random.default_rng(0)
    A, centre, price = rng.normal(size=(12, 2, 2)), rng.uniform(0, 4, (12, 2)), rng.uniform(0.5, 8, (12, 2))
    result = solve(lambda x, at: -(x - at) @ (x - at), A, 1, b_lb=-1, soft=price, **BOX, params=centre, batched=True)

    def paid(x):
        broken = np.maximum(abs(x @ A.mT) - 1, 0)
        return (broken * price[:, None]).sum(axis=2) - ((x - centre[:, None]) ** 2).sum(axis=2)

    grid = np.stack(np.meshgrid(*[np.linspace(0, 4, 201)] * 2), axis=-1).reshape(1, -1, 2)
    assert result.success.all() and (result.objective <= paid(grid).min(axis=1) + 1e-5).all()
    np.testing.assert_allclose(result.objective, paid(result.x[:, None])[:, 0], atol=1e-5)
