"""`minimize_local` against closed forms, differences, and the conditions of a minimum in NumPy."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxopt_si as si
from jaxopt_si import Status
from scripts.checks import local
from scripts.checks.local_optima import faults_of


def test_random_problems_get_no_false_claim(precision, target):
    counts, false = local.outcome(60, 0, precision)
    assert not false
    assert counts.pop("infeasible") == {"LOCALLY_INFEASIBLE": 10}
    assert sum(own["LOCALLY_OPTIMAL"] for own in counts.values()) >= 47


def troubled(x, p):
    """Its terms are a saddle, a logarithm, and a slope."""
    return p[0] * (x[0] ** 2 - x[1] ** 2 + x[1] ** 4) + p[1] * (x @ x - jnp.log(x[0] + p[2])) + p[3] * x[0]


@pytest.mark.quick
def test_each_member_gets_its_own_status():
    cases = [
        ([1, 0, 9, 0], [0, 0], -np.inf, Status.LOCALLY_OPTIMAL, [0, 0.5**0.5]),  # from a saddle
        ([0, 1, 0, 100], [30, 1], -np.inf, Status.LOCALLY_OPTIMAL, [(10008**0.5 - 100) / 4, 0]),  # steps meet NaN
        ([1, 0, 9, 1], [1, 1], 2, Status.LOCALLY_OPTIMAL, [2, 2]),
        ([0, 1, 0, 0], [-1, 1], -np.inf, Status.INVALID_INPUT, None),
        ([1, 0, 9, 0], [0, 0], np.inf, Status.INVALID_INPUT, None),
        ([1, 0, 9, np.nan], [0, 0], 0, Status.INVALID_INPUT, None),
        ([0, 0, 9, -1], [0, 0], -np.inf, Status.NUMERICAL_ERROR, None),  # it diverges
    ]
    p, x0, lower, statuses, points = zip(*cases, strict=True)
    found = si.minimize_local(troubled, x0, lower=np.array(lower)[:, None], params=np.array(p, float), batched=True)
    assert found.status.tolist() == list(statuses) and found.success.tolist() == [True] * 3 + [False] * 4
    np.testing.assert_allclose(abs(found.x[:3]), points[:3], atol=1e-7)
    assert np.isnan(found.x[3:6]).all() and "LOCALLY_OPTIMAL=3" in repr(pickle.loads(pickle.dumps(found)))
    given = {"lower": np.array(lower)[:, None], "params": np.array(p, float), "batched": True}
    assert si.minimize_local(troubled, x0, **given, max_iter=1).status[1] == Status.ITERATION_LIMIT
    again = si.minimize_local(troubled, x0, **given, warm_start=found)
    assert again.status.tolist() == list(statuses) and again.iterations[:3].max() <= 1


def on_sphere(p, b, upper):
    """The nearest point to p[:3], on a sphere and below a curve. A bound, a row and the curve are active."""
    given = {
        "f": lambda x: jnp.sum((x - p[:4]) ** 2) + x[0] * x[1] / 2,
        "equalities": [lambda x: x @ x - p[4]],
        "inequalities": [lambda x: jnp.stack([x[1] - jnp.sin(x[3]) - p[5], -x[3] - 9])],
        "upper": upper,
    }
    return given, si.minimize_local(x0=np.ones(4), **given, A_ub=[[0, 0, 1, 0], [1, 0, 0, 0]], b_ub=b)


POINT = np.array([3, 2, -1, 0.1, 2, 0.1]), np.array([np.inf, 5.0]), np.array([0.5, np.inf, np.inf, np.inf])


def outputs(*arguments):
    found = on_sphere(*arguments)[1]
    return jnp.hstack([found.x, found.objective, found.dual_upper[0], *found.dual_equalities, *found.dual_inequalities])


def test_derivatives_in_both_modes_and_of_second_order():
    given, found = on_sphere(*POINT)
    assert not faults_of(given | {"A_ub": [[0, 0, 1, 0], [1, 0, 0, 0]], "b_ub": np.array([9, 5])}, found)
    assert found.dual_upper[0] > 0.1 and found.dual_inequalities[0][0] > 0.1
    rng = np.random.default_rng(0)
    along = tuple(np.where(np.isfinite(v), rng.standard_normal(v.shape), 0) for v in POINT)

    def at(t):
        return outputs(*(v + t * d for v, d in zip(POINT, along, strict=True)))

    ahead, here, behind = (np.asarray(at(t)) for t in (1e-3, 0.0, -1e-3))
    slope = (ahead - behind) / 2e-3
    np.testing.assert_allclose(jax.jvp(at, (0.0,), (1.0,))[1], slope, atol=1e-4)
    weights = rng.standard_normal(len(slope))
    first, second = jax.jit(jax.value_and_grad(jax.grad(lambda t: at(t) @ weights)))(0.0)
    assert first == pytest.approx(slope @ weights, abs=1e-4)
    assert second == pytest.approx((ahead - 2 * here + behind) @ weights / 1e-6, rel=1e-2)


def test_a_derivative_that_does_not_exist_is_nan_and_harms_no_other_member(precision):
    """The second member's minimum is a whole line, the third is stopped short, and the last has no point."""

    def solved(shift):
        def f(x, p):
            return (x[0] - shift) ** 2 + p[0] * (x[1] - 2 * shift) ** 2 + p[1] * jnp.exp(-x[1])

        p = np.array([[1, 0], [0, 0], [1e-9, 1], [np.nan, 0]], precision)
        return si.minimize_local(f, np.zeros(2, precision), params=p, batched=True, max_iter=5)

    _, pull_back = jax.vjp(lambda shift: (lambda found: (found.x[:, 1], found.objective))(solved(shift)), jnp.ones(()))
    each, none = np.eye(4, dtype=precision), np.zeros(4, precision)
    np.testing.assert_allclose([pull_back((own, none))[0] for own in each], [2, np.nan, np.nan, 0], rtol=1e-5)
    np.testing.assert_allclose([pull_back((none, own))[0] for own in each], [0, 0, np.nan, 0], atol=1e-3)


def test_many_starts_quadratics_and_fixed_variables(compilations):
    bowls = si.Quadratic(-np.eye(3), np.array([[[0.1, 0, 1]], [[-0.1, 0, 1]]]))

    def solved(starts):
        return si.minimize_local(bowls, starts, lower=[-1, -1, 2], upper=[1, 1, 2])

    found = solved(np.array([[0.9, 0.9, 0], [-0.9, -0.9, 0], [0.9, -0.9, 7]]))
    np.testing.assert_allclose(found.x, [[[1, 1, 2], [-1, -1, 2], [1, -1, 2]]] * 2, atol=1e-7)
    np.testing.assert_allclose(found.dual_upper[..., 2], 1, atol=1e-7)
    compilations.clear()
    assert (np.asarray(solved(np.ones((50, 3))).status) == Status.LOCALLY_OPTIMAL).all() and not compilations


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"f": lambda x: x}, r"f returned shape \(2,\); expected one number"),
        ({"inequalities": [lambda x: x[0], lambda x: x @ np.ones(3)]}, r"inequalities\[1\] failed .* shape \(2,\)"),
        ({"equalities": [lambda x: np.sin(x)]}, r"equalities\[0\] cannot be traced"),
        ({"A_ub": [[1, 2, 3]], "b_ub": [1]}, "as x0 has 2 entries"),
        ({"x0": np.zeros(2001)}, "limit of 2,000"),
        ({"warm_start": 3}, "expected the LocalResult"),
    ],
)
def test_mistakes_are_refused_before_compiling(changes, message, compilations):
    with pytest.raises((ValueError, TypeError), match=message):
        si.minimize_local(**{"f": lambda x: x @ x, "x0": [1, 2]} | changes)
    assert not compilations
