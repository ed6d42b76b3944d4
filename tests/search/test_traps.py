"""Small problems on which a tolerance, a unit or a kink once decided the answer."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxopt_si as si
from jaxopt_si.core.functions import make_params, stage
from jaxopt_si.execution.compiling import compiler_options


def assert_optimal(result, value):
    assert np.all(result.success), result
    np.testing.assert_allclose(result.objective, value, rtol=1e-5)
    assert np.all(result.bound <= value + 1e-6 * np.maximum(1, np.abs(value)))


def test_a_quadratic_in_mixed_units_is_priced_as_the_user_wrote_it():
    """2uv - u^2 + v^2/2 on the unit square around zero, with v in units from 1 to 1e9."""
    unit = np.c_[np.ones(4), 10.0 ** np.arange(0, 12, 3)]
    f = si.Quadratic(np.array([[-2, 2], [2, 1]]) / unit[:, None] / unit[..., None])
    result = si.minimize_concave(f, lower=-unit, upper=unit)
    assert_optimal(result, -2.5)
    np.testing.assert_allclose(f(result.x), result.objective, rtol=1e-12)


def test_a_keep_out_disc_of_any_size():
    radius = 10.0 ** np.arange(-8, 9, 4)
    inside = si.Quadratic(2 * np.eye(2), constant=-(radius**2))
    assert_optimal(si.solve_reverse_convex([3, 1] / radius[:, None], inside, lower=0, upper=5 * radius[:, None]), 1)


def test_a_machine_that_is_off_makes_nothing():
    """Over (x, t, z): x^2 <= t z with a roomy t. Making one unit needs z = 1, at the price 5."""
    G = [[0, -1, -1], [0, -1, 1], [-2, 0, 0]]
    upper = np.c_[np.full(4, np.inf), 10.0 ** np.arange(2, 10, 2), np.ones(4)]
    result = si.solve_mip([1, 0, 5], [0, 0, 1], G=G, h=[0, 0, 0], cones=(3,), lower=[0.01, 0, 0], upper=upper)
    assert_optimal(result, 5.01)


def test_a_demand_just_past_a_whole_number_of_loads():
    load = 10.0 ** np.arange(3, 8)
    assert_optimal(si.solve_mip([1], 1, -load[:, None, None], -(2 * load + 1)[:, None], lower=0), 3)


@pytest.mark.parametrize(("A", "b"), [([[6, 9, 0]], [4]), ([[1, -2, 0], [1, 0, -2]], [0, 1])])
def test_equalities_that_no_whole_numbers_meet(A, b):
    assert si.solve_mip([0, 0, 0], 1, A_eq=A, b_eq=b, max_nodes=500).status == si.Status.INFEASIBLE


def test_derivatives_where_the_optimum_is_on_a_kink():
    """|x0 - a| + 2 |x1| - x'x / 20 is least at (a, 0)."""

    def solved(a):
        g, h = (lambda x, a: jnp.abs(x[0] - a) + 2 * jnp.abs(x[1])), (lambda x, a: x @ x / 20)
        result = si.minimize_dc(g, h, lower=-2, upper=2, n=2, params=a)
        return result.objective + 3 * result.x[0]

    assert float(jax.grad(solved)(0.5)) == pytest.approx(3 - 0.05, rel=1e-5)


def test_a_constraint_that_is_steep_at_a_bound():
    def product_at_least_four(x):
        return jnp.log(4.0) - jnp.log(x).sum()

    box = {"lower": 0, "upper": 4, "n": 2}
    result = si.minimize_dc(jnp.sum, lambda x: x @ x / 50, convex_constraints=[product_at_least_four], **box)
    assert_optimal(result, 4 - 8 / 50)


def test_a_function_that_its_own_best_point_shows_not_to_be_concave():
    with pytest.raises(ValueError, match="not concave"):
        si.minimize_concave(lambda x: jnp.sum(jnp.log(x) + 2 / x), lower=0.01, upper=1e5, n=2)


@pytest.mark.quick
def test_a_maximum_keeps_its_slope_when_compiled():
    """XLA may round the two copies of an operand differently."""

    def f(x, t):
        a, b = x[0] - t, x[1] - 1.4 * t**2
        return jnp.hypot(a, b) + jnp.max(jnp.stack([a, b])) - jnp.minimum(a, 3 * b)

    staged = jax.tree.map(lambda leaf: leaf[0], stage("f", f, ((2,), ()), make_params(None, False)))
    x, t = np.array([0.3, 0.7]), np.linspace(0, 1, 200)
    compiled = jax.jit(jax.vmap(jax.grad(staged), (None, 0)), compiler_options=compiler_options("quick"))
    np.testing.assert_allclose(compiled(x, t), jax.vmap(jax.grad(f), (None, 0))(x, t), atol=1e-12)


def test_a_vertex_is_not_lost_by_moving_it_onto_a_bound_that_it_nearly_meets():
    """That move of 9e-14 would break the steep row."""
    f = si.Quadratic(np.diag([-2.0, 0]), np.array([0, -1.0]))
    result = si.minimize_concave(f, [[-1, 1e7]], [1e7 - 1], lower=0, upper=[1, 1 + 9e-14], max_nodes=100)
    assert result.status == si.Status.OPTIMAL
    np.testing.assert_allclose(result.x, [1, 1], rtol=1e-12)
