"""`solve_ocp` against Riccati's solution, SciPy and differences."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize

import jaxopt_si as si

STAGES = 12


def step(x, u, k, p, library=jnp):
    return library.stack([x[0] + 0.3 * x[1], x[1] + 0.3 * (u[0] + p[0] * library.sin(x[0]))])


def cost(x, u, k, p):
    return (x[0] - 0.01 * k.astype(x.dtype)) ** 2 + 0.1 * x[1] ** 2 + p[1] * u[0] ** 2


def power(x, u, k, p):
    return u[0] * x[1] - 0.25


def pendulum(start, p, limit=1.5, **more):
    """It starts near its unstable rest. Its force, speed and power are limited, and it must end at rest."""
    return si.solve_ocp(
        step,
        cost,
        start,
        np.zeros((STAGES, 1), start.dtype),
        terminal_cost=lambda x, p: x @ x,
        inequalities=[power],
        terminal_inequalities=[lambda x, p: 0.15 - x[0]],
        terminal_equalities=[lambda x, p: x[1]],
        control_bounds=(-limit, limit),
        state_bounds=([-np.inf, -0.33], None),
        params=p,
        **more,
    )


def by_shooting(start, p, guess):
    def states(u):
        xs = [start]
        for k in range(STAGES):
            xs.append(step(xs[-1], u[k : k + 1], k, p, np))
        return np.array(xs)

    def total(u):
        xs = states(u)
        return sum(cost(xs[k], u[k : k + 1], np.int32(k), p) for k in range(STAGES)) + xs[-1] @ xs[-1]

    rows = [
        {
            "type": "ineq",
            "fun": lambda u: np.r_[0.25 - u * states(u)[:-1, 1], states(u)[1:, 1] + 0.33, states(u)[-1, 0] - 0.15],
        },
        {"type": "eq", "fun": lambda u: states(u)[-1, 1]},
    ]
    return optimize.minimize(total, guess, bounds=[(-1.5, 1.5)] * STAGES, constraints=rows, tol=1e-13), states


STARTS, PARAMS = np.array([[1, 0], [0.8, 0.1], [1, 9]]), np.array([1, 0.05])


def test_a_pendulum_agrees_with_single_shooting(precision, target):
    found = jax.device_get(pendulum(STARTS.astype(precision), PARAMS.astype(precision)))
    assert found.status.tolist() == [si.Status.LOCALLY_OPTIMAL] * 2 + [si.Status.LOCALLY_INFEASIBLE]
    assert found.dual_lower[0].reshape(-1, 3).max(axis=0)[[0, 2]].min() > 1e-3 < found.dual_inequalities[0][0].max()
    tol = 1e-6 if precision == "float64" else 1e-3
    for k in range(2):
        expected, states = by_shooting(STARTS[k], PARAMS, np.float64(found.controls[k, :, 0]) + 0.01)
        assert expected.success and found.objective[k] == pytest.approx(expected.fun, abs=tol)
        np.testing.assert_allclose(found.states[k], states(expected.x), atol=30 * tol)


def test_gradients_through_a_family():
    def loss(t):
        found = pendulum(STARTS[:2] + t * np.array([[0.3, -0.2]]), PARAMS + t * np.array([0.5, 0.1]), 1.5 + t)
        return (
            jnp.sum(jnp.sin(found.states)) + jnp.sum(found.controls**2) + found.objective.sum() + found.costates.sum()
        )

    assert jax.grad(loss)(0.0) == pytest.approx(float(loss(1e-4) - loss(-1e-4)) / 2e-4, rel=1e-4)


@pytest.mark.slow
def test_a_closed_loop_takes_few_iterations_and_has_a_gradient():
    @jax.jit
    def closed_loop(p):
        def one_step(carry, _):
            x, plan = carry
            plan = pendulum(x, p, warm_start=plan.shifted())
            return (step(x, plan.controls[0], 0, PARAMS), plan), plan.iterations

        first = pendulum(jnp.asarray(STARTS[0]), PARAMS)
        (x, last), iterations = jax.lax.scan(one_step, (first.states[1], first), length=6)
        return x[0], (iterations, first.iterations, last.success)

    both = jax.jit(jax.value_and_grad(closed_loop, has_aux=True))
    (_, (warm, cold, success)), gradient = both(PARAMS)
    assert success and np.median(np.asarray(warm)) <= 0.7 * int(cold)
    along = np.array([1, 0.3])
    assert gradient @ along == pytest.approx(
        float(both(PARAMS + 1e-4 * along)[0][0] - both(PARAMS - 1e-4 * along)[0][0]) / 2e-4, rel=1e-3
    )


@pytest.mark.quick
def test_an_unstable_plant_over_a_long_horizon():
    """x' = 3 x + u, at the cost x^2 + u^2. Riccati's equation gives the cost to go V x^2."""
    found = si.solve_ocp(lambda x, u, k: 3 * x + u, lambda x, u, k: x @ x + u @ u, [1.0], np.zeros((800, 1)))
    V = (9 + 85**0.5) / 2
    assert found.success and found.objective == pytest.approx(V, rel=1e-8)
    assert found.costates[0, 0] == pytest.approx(2 * V * float(found.states[1, 0]), rel=1e-7)
    later = found.shifted()
    np.testing.assert_array_equal(later.controls[:-1], found.controls[1:])
    np.testing.assert_array_equal(later.x[:2], [found.controls[1, 0], found.states[2, 0]])


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"dynamics": lambda x, u, k: u}, r"dynamics returned shape \(1,\); expected \(2,\)"),
        ({"cost": lambda x, u: x @ x}, "cost failed when it was given .* the stage's number"),
        ({"terminal_cost": lambda x: x}, "terminal_cost returned shape"),
        ({"controls": [0, 0]}, r"expected \(..., nx\) and \(..., N, nu\)"),
        ({"control_bounds": 3}, "expected a pair"),
        ({"state_bounds": (np.zeros(3), 1)}, r"state_bounds has shape \(3,\)"),
        ({"states": np.zeros((3, 2))}, r"broadcasts to \(..., 4, 2\)"),
        ({"initial_state": np.zeros(64)}, "limit of solve_ocp is 64"),
    ],
)
def test_mistakes_are_refused_before_compiling(changes, message, compilations):
    given = {"dynamics": lambda x, u, k: x + u, "cost": lambda x, u, k: x @ x, "initial_state": [1, 2]}
    with pytest.raises((ValueError, TypeError), match=message):
        si.solve_ocp(**given | {"controls": np.zeros((3, 1))} | changes)
    assert not compilations
