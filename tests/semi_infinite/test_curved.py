"""`solve_sip`. `scripts.checks.curved_problems` runs the whole table of problems."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxopt_si as si
from jaxopt_si import Status
from scripts.checks.curved_problems import errors
from scripts.problems.curved import CASES


@pytest.mark.parametrize("name", ["disc around an arc of a parabola", "fractional delay", "robust entropy"])
@pytest.mark.slow
def test_values_and_derivatives_against_clarabel(name):
    result, found = errors(CASES[name])
    assert result.success.all() and result.proved.all()
    assert all(error < limit for error, limit in found.values()), found


def test_a_family_of_quadratics_under_jit_with_an_infeasible_member():
    def nearest(target, radius):
        disc = si.ForAll(lambda x, t, r: r - x[0] * jnp.cos(t) - x[1] * jnp.sin(t), 0, 7)
        return si.solve_sip(si.Quadratic(np.eye(2), -target), disc, params=radius, batched=True)

    result = jax.jit(nearest)(np.array([[3.0, 4], [0.1, 0.2], [1, 1]]), np.array([1.0, 1, -1]))
    assert result.status.tolist() == [0, 0, Status.INFEASIBLE] and not result.proved.any()
    np.testing.assert_allclose(result.x[:2], [[0.6, 0.8], [0.1, 0.2]], atol=1e-8)
    np.testing.assert_allclose([result.points[0, 0], result.multipliers[0].sum()], [np.arctan2(4, 3), 4], atol=1e-6)


@pytest.mark.quick
def test_a_kink_is_solved_but_gives_no_derivative_and_an_endless_fall_is_not_optimal():
    def solve(p):
        above = si.ForAll(lambda x, t, p: x[0] + x[1] * t - t**2, 0, 1)
        result = si.solve_sip(
            lambda x, p: jnp.abs(x[0] - 1) + p * x[0] + jnp.abs(x[1] - 2), above, n=2, params=p, max_iter=60
        )
        return result.objective, result

    slope, result = jax.grad(solve, has_aux=True)(0.5)
    assert result.success and result.objective == pytest.approx(0.5, abs=1e-8) and np.isnan(slope)
    falling = si.solve_sip(lambda x: -x[0], si.ForAll(lambda x, t: x[0] - t, 0, 1), n=1, max_iter=30)
    assert falling.status == Status.ITERATION_LIMIT


def test_the_wrong_convexity_is_an_error_with_its_evidence():
    def solve(a, b):
        limit = si.ForAll(lambda x, t, p: t - p[1] * x[0] ** 2, 1, 2)
        return si.solve_sip(lambda x, p: p[0] * x[0] ** 2 + x[0], limit, n=1, params=(a, b))

    with pytest.raises(ValueError, match=r"constraint 0 is not concave in x: at x = .* and t = .* tangents"):
        solve(1.0, -1.0)
    with pytest.raises(ValueError, match="f is not convex"):
        solve(-1.0, 1.0)
