import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import LinearConstraint, linprog, minimize
from scipy.special import lambertw

import jaxopt_si as si
from jaxopt_si import Status
from jaxopt_si.enclosures.graph import graph_of
from jaxopt_si.enclosures.intervals import Interval
from jaxopt_si.execution.compiling import SECONDS_TO_COMPILE
from jaxopt_si.execution.target import ACCELERATOR, targeting
from jaxopt_si.search.enclosed import tree
from jaxopt_si.search.enclosed.problem import Rows
from jaxopt_si.search.enclosed.separable import SeparableBounds
from scripts.problems.nonlinear import CASES
from tests.helpers import assert_proved


@pytest.mark.parametrize("name", ["shubert", "haverly", "vessel"])
def test_classic_problems(name):
    assert_proved(CASES[name].solve(), CASES[name].optimum)


def test_a_problem_is_compiled_once_it_has_earned_that(monkeypatch, compilations):
    monkeypatch.setattr(tree, "SECONDS_A_WAVE", SECONDS_TO_COMPILE / 12)
    case = CASES["arm"]
    case.solve(max_nodes=1)
    assert_proved(case.solve(), case.optimum)
    compilations.clear()
    monkeypatch.setattr(tree, "bound_wave", None)  # so a wave in NumPy raises
    assert_proved(case.solve(), case.optimum)
    assert not compilations


@pytest.mark.slow
def test_the_accelerators_code():
    with targeting(ACCELERATOR):
        assert_proved(CASES["crescent"].solve(), CASES["crescent"].optimum)


def well(x, centre):
    return x @ x / 10 - 3 * jnp.exp(-jnp.sum((x - centre) ** 2) / 1e-10)


def test_a_narrow_well_is_found_wherever_it_lies_and_limits_keep_a_valid_bound(ctrl_c):
    centres = np.random.default_rng(0).uniform(-2, 2, (20, 3))
    optima = (centres**2).sum(axis=1) / 10 - 3
    centres[7, 0] = np.nan
    call = {"lower": -2, "upper": 2, "n": 3, "params": centres, "batched": True}
    result = si.minimize_global(well, **call)
    assert result.status[7] == Status.INVALID_INPUT
    sound = np.arange(20) != 7
    assert_proved(jax.tree.map(lambda leaf: leaf[sound], result), optima[sound])
    for limit, status in (
        ({"max_nodes": 2}, Status.ITERATION_LIMIT),
        ({"time_limit": 0}, Status.TIME_LIMIT),
        ({"callback": ctrl_c}, Status.INTERRUPTED),
    ):
        stopped = si.minimize_global(well, **call, **limit)
        assert (stopped.status == status).sum() > 10 and np.all(stopped.bound[sound] <= optima[sound])


def test_points_on_a_circle_with_their_derivatives():
    """The point of a circle that is farthest from a target, if the circle meets the box."""

    def solve(target, radius):
        return si.minimize_global(
            lambda x, p: -jnp.sum((x - p[0]) ** 2),
            equalities=lambda x, p: x @ x - p[1] ** 2,
            lower=-3,
            upper=[3, 3],
            params=(target, radius),
            batched=True,
        )

    target, radius = np.array([[0.3, 0.4], [-1, 0], [1, 1]]), np.array([2.0, 1, 5])
    result, slopes = jax.jvp(lambda r: (lambda s: (s.x, s.objective))(solve(target, r)), (radius,), (np.ones(3),))
    assert solve(target, radius).status.tolist() == [0, 0, Status.INFEASIBLE]
    np.testing.assert_allclose(result[0][:2], [[-1.2, -1.6], [1, 0]], atol=1e-8)
    np.testing.assert_allclose(slopes[0], [[-0.6, -0.8], [1, 0], [0, 0]], atol=1e-8)
    np.testing.assert_allclose(slopes[1], [-5, -4, 0], atol=1e-8)


def test_a_network_with_kinks_beats_a_fine_grid_and_a_kink_has_its_derivative():
    rng = np.random.default_rng(0)
    W, b, v = rng.standard_normal((2, 12)), rng.standard_normal(12), rng.standard_normal(12)

    def f(x, a):
        return jax.nn.relu(x[:2] @ W + b) @ v + jnp.abs(x[2] - a) + x[2] / 2

    def least(a):
        result = si.minimize_global(f, lower=-1, upper=1, n=3, params=a)
        return result.objective, result

    slope, result = jax.grad(least, has_aux=True)(0.3)
    grid = np.array(list(itertools.product(np.linspace(-1, 1, 301), repeat=2)))
    on_grid = (np.maximum(grid @ W + b, 0) @ v).min() + 0.15
    assert result.success and on_grid - 0.02 < result.bound <= result.objective <= on_grid + 1e-9
    assert slope == pytest.approx(0.5, abs=1e-6)


@pytest.mark.quick
def test_missing_bounds_follow_from_the_rest_and_undefined_points_are_not_feasible():
    """x log x + y^2 has no value for x < 0, and y is bounded by the objective alone."""
    result = si.minimize_global(
        lambda x: x[0] * jnp.log(x[0]) + (x[1] - 7) ** 2, lower=[-5, -np.inf], upper=[5, np.inf]
    )
    assert_proved(result, -1 / np.e)
    np.testing.assert_allclose(result.x, [1 / np.e, 7], atol=1e-9)
    with pytest.raises(ValueError, match=r"x\[0\] has no finite upper bound"):
        si.minimize_global(lambda x: jnp.sin(x[0]), lower=[0])


def test_a_long_loop_runs_uncompiled():
    def f(x):
        fixed_point = jax.lax.fori_loop(0, 40, lambda _, w: x[0] * jnp.exp(-w) / 2 + w / 2, 0.5)
        return (fixed_point - 0.4) ** 2 + 1e-3 * x[0]

    result = si.minimize_global(f, lower=[0.1], upper=1)
    x = np.linspace(0.1, 1, 100_001)
    assert_proved(result, ((lambertw(x).real - 0.4) ** 2 + 1e-3 * x).min())


def test_a_pole_is_never_called_optimal():
    result = si.minimize_global(lambda x: 1 / (x[0] - 0.3), lower=[-1], upper=1)
    assert result.status == Status.INACCURATE and result.bound < result.objective < -1e10


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"f": lambda x: jax.scipy.special.gammaln(x[0])}, "no rule .* `lgamma`"),
        ({"f": lambda x: x}, "one number"),
        ({"integrality": [1, 0, 1], "n": 2}, "integrality"),
        ({"lower": 0, "upper": 1, "n": 201}, "limit"),
    ],
)
def test_bad_calls(options, message):
    with pytest.raises(ValueError, match=message):
        si.minimize_global(**{"f": jnp.sum, "lower": [1, 1], "upper": 2} | options)


def dip(x):
    return 40 * jnp.exp(-jnp.sum((x - np.array([0.31, 0.47])) ** 2) / 1e-10)


@pytest.mark.parametrize(
    ("solve", "message"),
    [
        (lambda **box: si.minimize_concave(lambda x: -x @ x - dip(x), **box), "f is not concave"),
        (lambda **box: si.minimize_dc(lambda x: x @ x, lambda x: 2 * x @ x + dip(x), **box), "not convex"),
        (lambda **box: si.solve_reverse_convex([1, 1], lambda x: x @ x - 1.5 + dip(x), **box), "g is not convex"),
    ],
)
@pytest.mark.quick
def test_the_other_solvers_catch_a_narrow_break_of_their_promise(solve, message):
    with pytest.raises(ValueError, match=message):
        solve(A_ub=[[1, 1]], b_ub=[1.9], lower=0, upper=1)


def test_the_point_is_exact_where_curved_constraints_meet():
    """Hock and Schittkowski's problem 71, with their solution."""
    constraints = {"inequalities": lambda x: 25 - x.prod(), "equalities": lambda x: x @ x - 40}
    result = si.minimize_global(lambda x: x[0] * x[3] * x[:3].sum() + x[2], **constraints, lower=1, upper=5, n=4)
    assert_proved(result, 17.0140173)
    np.testing.assert_allclose(result.x, [1, 4.7429994, 3.8211503, 1.3794082], atol=1e-6)


def double_wells(x, total):
    return ((x**2 - 1) ** 2 + np.linspace(0.1, 0.5, 10) * x).sum()


def test_a_sum_is_bounded_term_by_term():
    """The truth tries each choice of wells, by a local search."""
    totals = np.array([-10.0, 1.0])
    box = {"lower": np.full(10, -3), "upper": 3, "params": totals, "batched": True}
    result = si.minimize_global(double_wells, **box, equalities=lambda x, total: x.sum() - total, max_nodes=20_000)
    starts = np.where(np.arange(10) < np.arange(11)[:, None], 1.0, -1)  # the cheapest variables rise first

    def least(start, total):
        row = LinearConstraint(np.ones(10), total, total)
        return minimize(lambda x: float(double_wells(x, total)), start, constraints=row, tol=1e-12).fun

    assert_proved(result, np.array([min(least(start, total) for start in starts) for total in totals]))


@np.errstate(all="ignore")
def test_bounds_by_terms_hold_at_every_feasible_point():
    def values(_, x):
        own = jnp.sum(jnp.sin(3 * x) + jnp.abs(x) ** 1.5) + x[0] * x[1]
        return jnp.stack([own, jnp.sum(jnp.exp(x)) - 4 + x[1] * x[2], x[0] ** 3 - x[1] + x[2]])

    rng = np.random.default_rng(0)
    x = rng.uniform(-1, 1, (3, 640))
    x[1] = x[0] ** 3 + x[2]
    found = np.asarray(jax.vmap(values, (None, 1), 1)((), x))
    reach = rng.random((2, 3, 640)) * 10 ** rng.uniform(-6, 0.5, 640)
    box = Interval(x - reach[0], x + reach[1])
    by_terms = SeparableBounds.for_graph(graph_of(values, (), 3), Rows(1, 1))
    bound, smaller = by_terms.tightened(np.zeros(640, int), box, found[0] + 1e-9)
    is_feasible = found[1] <= 0
    assert (bound <= found[0] + 1e-12)[is_feasible].all() and smaller.holds(x)[:, is_feasible].all()
    assert np.mean(smaller.radius < box.radius) > 0.1


def test_kinks_are_branched_on_in_several_variables():
    """The least total error of a linear fit is an LP, and its largest is at a corner."""
    rng = np.random.default_rng(0)
    A, b, sign = rng.standard_normal((12, 5)), rng.standard_normal(12), np.array([1.0, -1])

    def errors(x, sign):
        return sign * jnp.sum(jnp.abs(A[:8] @ x - b[:8])) + 2 * sign * jnp.sum(jnp.maximum(A[8:] @ x, b[8:])) + 3

    result = si.minimize_global(errors, [[1, 0, 0, 0, 0]], [np.inf], lower=-1, upper=1, params=sign, batched=True)
    t = np.eye(12)
    rows = np.block([[A, -t], [-A[:8], -t[:8]]]), np.r_[b[:8], np.zeros(4), -b[:8]]
    limits = [(-1, 1)] * 5 + [(None, None)] * 8 + [(low, None) for low in b[8:]]
    least = linprog(np.repeat([0, 1, 2], [5, 8, 4]), *rows, bounds=limits).fun + 3
    assert_proved(
        result, np.array([least, min(errors(np.array(x), -1) for x in itertools.product([-1.0, 1], repeat=5))])
    )
    assert result.iterations.max() < 500
