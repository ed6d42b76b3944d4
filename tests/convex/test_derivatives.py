import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxopt_si as si
from scripts.problems import families
from tests.helpers import central_difference, member

pytestmark = pytest.mark.usefixtures("target")

FIELDS = ("x", "objective", "dual_ub", "dual_eq", "dual_lower", "dual_upper", "dual_cone")
CONES = (3, 3)


def random_program(kind, batch=6, n=5):
    """Nondegenerate, with every kind of constraint active somewhere. `A_eq` is shared."""
    rng = np.random.default_rng(4)
    data = {"c": 3 * rng.standard_normal((batch, n)), "A_ub": rng.standard_normal((batch, 4, n))}
    data |= {"b_ub": rng.uniform(0.3, 1, (batch, 4)), "A_eq": rng.standard_normal((1, n)), "b_eq": np.array([0.05])}
    data |= {"lower": -rng.uniform(0.3, 1, (batch, n)), "upper": rng.uniform(0.3, 1, n)}
    if kind != "lp":
        data["P"] = families.qp(batch, n, 1)["P"]
    if kind == "socp":
        data |= {"G": rng.standard_normal((batch, 6, n)), "h": np.tile([1.0, 0.1, -0.1], (batch, 2))}
    return data


def solver(kind, **options):
    return functools.partial(getattr(si, f"solve_{kind}"), **options, **({"cones": CONES} if kind == "socp" else {}))


def like(tree, seed):
    rng = np.random.default_rng(seed)
    return jax.tree.map(lambda leaf: rng.standard_normal(np.shape(leaf)), tree)


def dot(a, b):
    return sum(np.vdot(u, v) for u, v in zip(jax.tree.leaves(a), jax.tree.leaves(b), strict=True))


@pytest.mark.parametrize(("kind", "method"), [("lp", "active_set"), ("qp", "interior_point"), ("socp", "auto")])
def test_every_argument_in_both_modes(kind, method):
    data = random_program(kind)

    def outputs(data):
        result = solver(kind, method=method)(**data)
        return {name: getattr(result, name) for name in FIELDS}

    assert solver(kind, method=method)(**data).success.all()
    weights = like(outputs(data), 0)
    (pulled,) = jax.vjp(outputs, data)[1](weights)
    for name in data:
        direction = jax.tree.map(np.zeros_like, data) | {name: like(data[name], 1)}
        pushed, differences = jax.jvp(outputs, (data,), (direction,))[1], central_difference(outputs, data, direction)
        assert abs(dot(pushed, weights)) > 1e-4, name
        assert dot(pushed, weights) == pytest.approx(dot(pulled, direction), rel=1e-9), name
        for field in FIELDS:
            np.testing.assert_allclose(pushed[field], differences[field], rtol=1e-5, atol=1e-7, err_msg=name + field)


def test_gradient_for_a_right_hand_side_alone():
    def first(total):
        return si.solve_qp(np.eye(2), [-1, -0.5], A_eq=[[1, 1]], b_eq=total[None], method="active_set").x[0]

    np.testing.assert_allclose(jax.jit(jax.vmap(jax.grad(first)))(jnp.array([1.0, 2.0])), 0.5)


def test_hessian_of_a_qp(precision):
    P, A = families.qp(1, 4, 1)["P"][0], np.array([[1.0, 2, 0, -1]])
    hessian = jax.jit(
        jax.hessian(lambda c: si.solve_qp(P.tolist(), c, A_eq=A.tolist(), b_eq=[1], method="active_set").objective)
    )
    expected = -np.linalg.inv(np.block([[P, A.T], [A, np.zeros((1, 1))]]))[:4, :4]
    np.testing.assert_allclose(hessian(jnp.ones(4)), expected, atol=1e-9 if precision == "float64" else 1e-3)


def test_second_derivatives_on_a_cone_under_vmap_and_scan():
    def point(c):  # the unit ball's is -c / |c|
        return si.solve_socp(c, np.eye(3, 2, -1), [1, 0, 0], (3,)).x

    def walk(point, c):
        return jax.lax.scan(lambda c, _: (c + 0.3 * point(c)[::-1], None), c, length=2)[0]

    costs = jnp.array([[1.0, 2.0], [-3.0, 0.5]])
    ours, exact = (
        jax.jit(jax.vmap(jax.jacrev(jax.jacfwd(functools.partial(walk, fn)))))(costs)
        for fn in (point, lambda c: -c / jnp.linalg.norm(c))
    )
    np.testing.assert_allclose(ours, exact, atol=1e-8)


def barrier_minimum(data, weight):
    """Damped Newton steps on c'x - weight * sum(log(b - Ax)), from the origin."""
    c, A, b, x = data["c"], data["A_ub"], data["b_ub"], np.zeros(len(data["c"]))
    for _ in range(500):
        rows = A / (b - A @ x)[:, None]
        step = -np.linalg.solve(rows.T @ rows, c / weight + rows.sum(axis=0))
        x = x + step / (1 + np.linalg.norm(rows @ step))
    return x


def test_smoothing_follows_the_central_path(precision):
    data = member(families.lp(1, 3, 8), 0) | {"b_ub": np.linspace(0.5, 1.5, 8)}
    direction, narrow = like(data, 2), functools.partial(jax.tree.map, lambda leaf: leaf.astype(precision))

    @jax.jit
    def moved(direction, smoothing):
        return jax.jvp(
            lambda d: si.solve_lp(**d, method="active_set", smoothing=smoothing).x, (narrow(data),), (direction,)
        )

    only_cost = jax.tree.map(np.zeros_like, data) | {"c": direction["c"]}
    (exact_x, stalled), (smooth_x, useful) = (moved(narrow(only_cost), weight) for weight in (0.0, 0.1))
    np.testing.assert_array_equal(smooth_x, exact_x)
    assert abs(stalled).max() < (1e-12 if precision == "float64" else 1e-5) and abs(useful).max() > 1e-2
    expected = central_difference(lambda d: barrier_minimum(d, 0.1), data, direction)
    np.testing.assert_allclose(
        moved(narrow(direction), 0.1)[1], expected, rtol=1e-6 if precision == "float64" else 5e-3
    )


@pytest.mark.parametrize("smoothing", [0.0, 0.1])
def test_failed_members_contribute_nothing(precision, smoothing):
    A = np.array([[1, 2], [2, 1], [-1, -1]], precision)
    c = np.array([[-1, -1], [np.nan, 0], [-1, -1], [1, 2]], precision)
    b = np.array([[3, 3, np.inf], [3, 3, 0], [3, 3, -9], [3, 3, np.inf]], precision)

    def loss(c, A, b):
        result = si.solve_lp(c, A, b, method="active_set", smoothing=smoothing)
        return jnp.sum(result.x**2) + jnp.sum(result.objective**2) + jnp.sum(result.dual_ub**2), result.status

    gradient = jax.jit(jax.grad(loss, (0, 1, 2), has_aux=True))
    (dc, dA, db), status = gradient(c, A, b)
    assert status.tolist() == [0, si.Status.INVALID_INPUT, si.Status.INFEASIBLE, si.Status.UNBOUNDED]
    assert not dc[1:].any() and not db[1:].any() and db[0, 2] == 0 and abs(dA).max() > 0.1
    np.testing.assert_allclose(4 * dA, gradient(c[[0] * 4], A, b[[0] * 4])[0][1], rtol=1e-5)


def test_degenerate_solutions(precision):
    """Many optima, a repeated row, and a zero multiplier."""
    P = np.array([np.zeros((2, 2)), np.zeros((2, 2)), np.eye(2)], precision)
    c = np.array([[1, 1], [1, 2], [0, 1]], precision)
    b = np.array([[-1, np.inf], [-1, -1], [5, 5]], precision)

    def solve(P, c, b, lower):
        result = si.solve_qp(P, c, -np.ones((2, 2), precision), b, lower=lower, method="interior_point")
        return result.x, result.objective

    dx, dobjective = jax.jit(jax.vmap(jax.jacrev(solve, (0, 1, 2, 3))))(P, c, b, jnp.zeros((3, 2)))
    assert all(abs(leaf).max() < 100 for leaf in jax.tree.leaves((dx, dobjective)))
    np.testing.assert_allclose(dobjective[2].sum(axis=1), [-1, -1, 0], atol=1e-3)
    np.testing.assert_allclose(dx[2].sum(axis=(1, 2)), [-1, -1, 0], atol=1e-4 if precision == "float64" else 2e-2)
