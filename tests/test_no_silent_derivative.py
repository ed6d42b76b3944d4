"""A derivative is right, or NaN, or refused in words."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxopt_si as si


def nearest_in_disc(target, steps):
    disc = {"G": -np.eye(3, 2, -1), "h": [1, 0, 0], "cones": [3]}
    return si.solve_socp(-target, **disc, P=np.eye(2), max_iter=steps)


def test_a_point_that_is_nearly_right_has_nearly_its_derivative_and_a_rough_one_has_nan():
    target, seen = jnp.array([3.0, 4.0]), set()
    exact = (np.eye(2) - np.outer(target, target) / 25)[0] / 5

    def first(target, steps):
        result = nearest_in_disc(target, steps)
        return result.x[0], result

    for steps in range(8):
        gradient, result = jax.grad(first, has_aux=True)(target, steps)
        if not result.success:
            seen.add(bool(np.isnan(gradient).all()))
            assert np.isnan(gradient).all() or np.allclose(gradient, exact, atol=0.01), steps
    assert seen == {True, False}


def test_a_loss_that_leaves_a_rough_member_out_stays_finite():
    def loss(target, counts):
        result = nearest_in_disc(target, 1)
        return jnp.where(counts, result.x[0] + result.objective, 0)

    target = jnp.array([3.0, 4.0])
    assert jax.grad(loss)(target, False).tolist() == [0, 0] and np.isnan(jax.grad(loss)(target, True)).all()
    assert np.isnan(jax.jvp(lambda v: nearest_in_disc(v, 1).objective, (target,), (jnp.array([1.0, -1.0]),))[1])


def test_an_unfinished_projection_has_no_zero_derivative():
    def distance(point):
        result = si.project_cone(np.eye(3), point, max_iter=1)
        return result.objective, result.status

    gradient, status = jax.grad(distance, has_aux=True)(jnp.array([1.0, 2.0, 3.0]))
    assert status == si.Status.ITERATION_LIMIT and np.isnan(gradient).all()


def lowest_wave(shift, **options):
    return si.minimize_global(
        lambda x: jnp.sin(5 * x[0]) * x[1] + (x[0] - shift) ** 2 + x[1] ** 2, lower=[-3, -3], upper=3, **options
    )


def test_a_search_that_was_cut_short_has_no_zero_derivative():
    def found(shift):
        result = lowest_wave(shift, max_nodes=1, x0=[1, 1])
        return result.objective, result.status

    gradient, status = jax.grad(found, has_aux=True)(0.5)
    assert status == si.Status.ITERATION_LIMIT and np.isnan(gradient)


FIRST_ORDER_ONLY = {
    "global": lambda p: lowest_wave(p).objective,
    "concave": lambda p: si.minimize_concave(si.Quadratic(-np.eye(1)), lower=0, upper=p).objective,
    "semi-infinite": lambda p: si.solve_lsip([1.0], si.ForAll(lambda x, t: x[0] - p * t + t**2, 0, 1)).objective,
}


@pytest.mark.parametrize("name", ["global", "concave", pytest.param("semi-infinite", marks=pytest.mark.slow)])
def test_second_derivatives_are_refused_where_there_are_none(name):
    solve = FIRST_ORDER_ONLY[name]
    for second in jax.grad(jax.grad(solve)), lambda p: jax.jvp(jax.grad(solve), (p,), (1.0,)):
        with pytest.raises(TypeError, match="second derivatives"):
            second(0.5)
    # What only scales the answer has second derivatives as ever.
    assert jax.grad(jax.grad(lambda w: w**2 * solve(0.5)))(1.0) == pytest.approx(2 * solve(0.5))


def test_an_integer_program_has_its_second_derivatives():
    """With the integer at one, the other variable is p, and costs -p^2 / 2."""

    def least(p):
        return si.solve_mip(jnp.array([-p, -1]), [0, 1], P=np.diag([1, 0]), lower=[-9, 0], upper=[9, 1]).objective

    assert jax.grad(jax.grad(least))(0.5) == pytest.approx(-1)


def test_a_gradient_in_rows_that_have_two_sides_and_a_slack():
    """x - s <= 0 and -1 <= y <= 1 both bind, where the rows are multiplied by a and b."""

    def total(scales):
        A = scales[:, None] * np.array([[1, 0, 0], [0, 1, 0]], float) - np.eye(2, 3, 2)
        c = np.tile([-3.0, 4, 1], (8, 1))
        result = si.solve_qp(np.diag([1, 1, 0]), c, A, [0, 1], b_lb=[-np.inf, -1], lower=[-np.inf, -np.inf, 0])
        return result.objective.mean()

    # The objective is -(3 - a)^2 / 2 + 1 / (2 b^2) - 4 / b.
    np.testing.assert_allclose(jax.grad(total)(jnp.ones(2)), [2, 3], atol=1e-7)
