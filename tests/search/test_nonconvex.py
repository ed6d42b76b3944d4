import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import brentq, minimize

import jaxopt_si as si
from jaxopt_si import Status
from jaxopt_si.search import driver
from scripts.checks import kkt
from scripts.problems import families
from tests.helpers import central_difference, member, stacked

PAIRS = list(itertools.product(("conical", "simplicial"), ("omega", "omega_bisection", "bisection")))
COUNT, N = 8, 4


def polytopes(seed, equality=False):
    """Half have small integer data, hence degenerate vertices."""
    rng = np.random.default_rng(seed)
    A, b = rng.uniform(-1, 2, (COUNT, 4, N)), rng.uniform(1, 3, (COUNT, 4))
    A[::2], b[::2], A[:, 0] = A[::2].round(), b[::2].round() - np.eye(4)[1], 1
    data = {"A_ub": A, "b_ub": b, "lower": np.zeros((COUNT, N))}
    return data | (
        {"A_eq": np.tile([[1.0, -1, 1, 0]], (COUNT, 1, 1)), "b_eq": np.zeros((COUNT, 1))} if equality else {}
    )


def vertices(data):
    d = kkt.complete(data | {"c": np.zeros(N)})
    A, b = np.vstack([d["A_ub"], -np.eye(N)]), np.r_[d["b_ub"], np.zeros(N)]
    bases = (
        (np.vstack([d["A_eq"], A[rows,]]), np.r_[d["b_eq"], b[rows,]])
        for rows in itertools.combinations(range(len(b)), N - len(d["b_eq"]))
    )
    points = [np.linalg.solve(*basis) for basis in bases if abs(np.linalg.det(basis[0])) > 1e-9]
    return np.array([x * (x > 1e-12) for x in points if kkt.violation(d, x) < 1e-9])


def mixed(x, p):
    return -jnp.linalg.norm(p[:2] @ x + 1) - jax.nn.logsumexp(p[2:4] @ x) + p[4] @ x


def quadratic(x, p):
    return -jnp.sum((p[:4] @ x - 0.5) ** 2) + p[4] @ x


def partly_defined(x, p):
    return jnp.sqrt(x[0] + x[1]) * p[0, 0] ** 2 + jnp.log(0.1 + x[1] + 2 * x[2]) + (p[4] - 1) @ x


def economies_of_scale(x, p):
    return jnp.sum(p[0] ** 2 * jnp.sqrt(x) + jnp.where(x > 0, 0.1, 0)) + (p[4] - 2) @ x


def assert_matches_enumeration(f, data, **options):
    params = np.random.default_rng(1).standard_normal((COUNT, 5, N))
    result = si.minimize_concave(f, **data, params=params, batched=True, max_nodes=30_000, **options)
    least = np.array(
        [np.min(jax.vmap(f, (0, None))(np.resize(vertices(member(data, k)), (70, N)), params[k])) for k in range(COUNT)]
    )
    assert result.success.all() and np.all(result.bound <= least + 1e-9)
    np.testing.assert_allclose(result.objective, least, rtol=1e-6, atol=1e-6)
    assert max(kkt.violation(member(data, k) | {"c": np.zeros(N)}, result.x[k]) for k in range(COUNT)) < 1e-8


@pytest.mark.parametrize(("method", "rule"), PAIRS)
@pytest.mark.parametrize(("f", "equality"), [(quadratic, False), (mixed, True), (partly_defined, False)])
def test_every_rule_matches_enumeration(f, equality, method, rule):
    assert_matches_enumeration(f, polytopes(0, equality), method=method, rule=rule)


@pytest.mark.parametrize("f", [quadratic, economies_of_scale])
def test_boxes_match_enumeration(f):
    assert_matches_enumeration(f, polytopes(2, equality=True), method="rectangular")


def test_a_bend_in_one_corner_is_not_missed():
    def f(x):
        return jnp.minimum(jnp.sum(x), 4000 * (3.99 - jnp.sum(x)))

    assert si.minimize_concave(f, lower=0, upper=1, n=4).objective == pytest.approx(-40)


def test_indefinite_quadratic_with_an_inner_optimum():
    def optimum(c):
        return si.minimize_concave(si.Quadratic([[2, 1], [1, -2]], c), lower=-1, upper=1)

    c = jnp.array([0.2, 0.3])
    np.testing.assert_allclose(optimum(c).x, [0.4, -1], atol=1e-9)
    np.testing.assert_allclose(jax.jacrev(lambda c: optimum(c).x)(c), [[-0.5, 0], [0, 0]], atol=1e-9)
    with pytest.raises(TypeError, match="tree in Python"):
        jax.jit(optimum)(c)


def test_derivatives_at_a_vertex_with_infinite_slopes():
    data = member(polytopes(0), 1) | {"params": np.random.default_rng(1).standard_normal((5, N)) / 2}
    direction = jax.tree.map(lambda a: np.random.default_rng(0).standard_normal(a.shape), data) | {"lower": np.zeros(N)}

    def outcome(data):
        result = si.minimize_concave(economies_of_scale, **data)
        return result.objective + result.x.sum()

    pulled = sum(map(np.vdot, jax.tree.leaves(jax.grad(outcome)(data)), jax.tree.leaves(direction)))
    assert abs(pulled) > 0.01 and pulled == pytest.approx(central_difference(outcome, data, direction), rel=1e-5)


def test_statuses_within_a_family():
    P = np.tile(np.diag([-1.0, 0]), (5, 1, 1))
    P[3, 0, 0] = np.nan
    upper = [[1, 1], [-1, 1], [1, np.inf], [1, 1], [np.inf, 1]]
    result = si.minimize_concave(si.Quadratic(P, [0, -1]), lower=0, upper=upper)
    assert result.status.tolist() == [
        0,
        Status.INFEASIBLE,
        Status.UNBOUNDED,
        Status.INVALID_INPUT,
        Status.INVALID_INPUT,
    ]
    np.testing.assert_array_equal(result.objective, [-1.5, np.inf, -np.inf, np.nan, np.nan])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: si.minimize_concave(lambda x: x @ x, lower=0, upper=[1, 1]), "f is not concave.*eigenvalue 2"),
        (lambda: si.minimize_concave(lambda x: jnp.exp(x).sum(), lower=0, upper=[1, 1]), "f is not concave.*halfway"),
        (lambda: si.minimize_concave(lambda x: jnp.sqrt(x).sum(), lower=-1, upper=[1, 1]), "f is not finite"),
        (
            lambda: si.minimize_concave(si.Quadratic(-np.eye(2)), lower=0, upper=[1, np.inf]),
            r"unbounded.*x\[1\] has no upper",
        ),
        (lambda: si.solve_reverse_convex([1, 1], lambda x: 1 - x @ x, lower=0, upper=1), "g is not convex"),
        (lambda: si.minimize_concave(jnp.min, lower=0, upper=1), "pass n="),
        (lambda: si.minimize_concave(jnp.min, lower=0, upper=[1, 1], method="rectangular"), "mix variables"),
    ],
)
def test_bad_calls(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def hard_problem(**options):
    data = families.concave(8, 6, 6, 1)
    return si.minimize_concave(si.Quadratic(data.pop("P"), data.pop("c")), **data, **options)


def test_limits_keep_an_incumbent_and_a_valid_bound(ctrl_c):
    full = hard_problem()
    stopped = {
        Status.ITERATION_LIMIT: hard_problem(max_nodes=3),
        Status.INTERRUPTED: hard_problem(callback=ctrl_c, progress=True),
    }
    for status, result in stopped.items():
        assert result.status == status and -np.inf < result.bound < full.objective <= result.objective < np.inf
    assert hard_problem(time_limit=0).status == Status.TIME_LIMIT and stopped[Status.ITERATION_LIMIT].iterations == 3
    assert np.all(np.diff(full.history.bound) >= 0) and full.history.objective[-1] == full.objective
    np.testing.assert_array_equal(hard_problem().history.bound, full.history.bound)


def test_depth_first_past_the_memory_budget(monkeypatch):
    best_first = hard_problem()
    monkeypatch.setattr(driver, "MEMORY_BUDGET", 0)
    assert hard_problem().objective == pytest.approx(float(best_first.objective), rel=1e-6)


def least_on_edges(c, g, data):
    """Every chord between two vertices is feasible, and the edges are among them."""
    points = vertices(data)
    good, bad = points[g(points) >= 0], points[g(points) < 0]
    crossings = [
        a + brentq(lambda t, a=a, b=b: g(a + t * (b - a)), 0, 1, xtol=1e-14) * (b - a) for a in bad for b in good
    ]
    return min((c @ x for x in [*good, *crossings]), default=np.inf)


def test_reverse_convex_and_the_lagrangian_bound():
    rng, data = np.random.default_rng(3), stacked([member(polytopes(seed), k) for seed in (3, 4) for k in range(COUNT)])
    F, c = rng.standard_normal((2 * COUNT, N, N)), rng.uniform(-0.3, 1, (2 * COUNT, N))
    g = si.Quadratic(F @ F.mT / N + np.eye(N), np.zeros((2 * COUNT, N)), -rng.uniform(1, 4, 2 * COUNT))
    least = [least_on_edges(c[k], member(g, k), member(data, k)) for k in range(2 * COUNT)]
    boxes = si.solve_reverse_convex(c, g, **data)
    plain, stronger = (
        si.solve_reverse_convex(c, g, **data, method="conical", rule="bisection", lagrangian_bound=on)
        for on in (False, True)
    )
    for result in boxes, plain, stronger, si.solve_reverse_convex(c, g, **data, method="conical"):
        np.testing.assert_allclose(result.objective, least, rtol=1e-6, atol=1e-6)
        assert np.all(result.bound <= np.add(least, 1e-9)) and np.all(g(result.x)[result.success] > -1e-8)
        np.testing.assert_array_equal(result.status, np.where(np.isinf(least), Status.INFEASIBLE, 0))
    assert stronger.iterations.sum() < 0.95 * plain.iterations.sum()


def test_reverse_convex_with_any_function_and_its_derivative():
    def least(radius):
        return si.solve_reverse_convex(
            [0.1, 2], lambda x: jnp.linalg.norm(x + 1) - radius, lower=-1, upper=[0, 3]
        ).objective

    value, slope = jax.value_and_grad(least)(2.0)
    assert float(value) == pytest.approx(2 * 3**0.5 - 2) and float(slope) == pytest.approx(4 / 3**0.5)


@pytest.mark.parametrize("method", ["auto", "simplicial", "conical"])
def test_difference_of_convex_functions_on_a_disc(method):
    def g(x):
        return jnp.sum(x**4) + jnp.exp(x[0] - x[1]) / 5

    def h(x):
        return 3 * jnp.sum(x**2) + x[0] * x[1]

    result = si.minimize_dc(g, h, convex_constraints=[lambda x: x @ x - 2], n=2, method=method)
    disc, objective = {"type": "ineq", "fun": lambda x: 2 - x @ x}, jax.jit(lambda x: g(x) - h(x))
    local = [
        minimize(objective, np.array(x), constraints=disc, tol=1e-12) for x in itertools.product((-0.9, 0.9), repeat=2)
    ]
    best = min(local, key=lambda found: found.fun)
    assert result.success and result.bound <= best.fun + 1e-9 and result.x @ result.x <= 2 + 1e-8
    assert result.objective == pytest.approx(best.fun, abs=1e-7)


def test_double_well_and_an_empty_convex_set():
    def well(tilt, **more):
        return si.minimize_dc(lambda x: x[0] ** 4 + tilt * x[0], lambda x: 2 * x[0] ** 2, lower=[-3], upper=3, **more)

    x = np.roots([4, 0, -4, 0.3]).min()
    assert well(0.3).x[0] == pytest.approx(x, abs=1e-9)
    assert float(jax.grad(lambda tilt: well(tilt).x[0])(0.3)) == pytest.approx(-1 / (12 * x**2 - 4))
    assert well(0.3, convex_constraints=[lambda x: (x[0] - 5) ** 2 - 1]).status == Status.INFEASIBLE
