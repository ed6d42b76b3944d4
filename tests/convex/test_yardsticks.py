"""The rule for OPTIMAL, on points that are right or wrong by construction, and on solves that need it."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize, sparse

import jaxopt_si as si
from jaxopt_si.convex.analysis.form import stack
from jaxopt_si.convex.tolerances import tolerances
from jaxopt_si.convex.verify.proposals import Proposal, verified
from jaxopt_si.core.inputs import make_program
from jaxopt_si.execution.widening import data_in_float32
from scripts.checks import truth
from scripts.checks.faces import exact_solution
from scripts.problems import awkward
from tests.convex.test_linear import mixed_lps


@jax.jit
def _status(program, x, z):
    form = stack(program)
    diagonal = None if program.P is None else jnp.diagonal(program.P)
    return verified(form.system, form.c, form.b, diagonal, tolerances(x).optimal, Proposal(x, z, 0)).status


@pytest.fixture(params=[False, True], ids=["float64 data", "float32 data"])
def passes(request):
    def check(x, z, **problem):
        with data_in_float32(request.param), jax.numpy_dtype_promotion("standard"):
            return _status(make_program(**problem), np.array(x, float), np.array(z, float)) == si.Status.OPTIMAL

    return check


@pytest.mark.parametrize("unit", [1e-6, 1, 1e6])
def test_a_state_that_has_died_away_may_hold_round_off_but_no_more(passes, unit):
    """The second state is the first times 1e-20."""
    problem = {"P": np.eye(2), "c": [0, 0], "A_eq": [[1, 0], [-1e-20, 1]], "b_eq": [unit, 0]}
    assert passes([unit, 3e-16 * unit], [-unit, 2e-16 * unit], **problem)
    assert not passes([unit, 1e-5 * unit], [-unit, -1e-5 * unit], **problem)


@pytest.mark.parametrize("weight", [1e-6, 1e-15, 1e-30])
def test_a_cheap_variable_must_be_right_too(passes, weight):
    problem = {"P": np.diag([1, weight]), "c": [-1, -weight / 2], "A_eq": np.zeros((2, 2)), "b_eq": [0, 0]}
    assert passes([1, 0.5], [0, 0], **problem)
    assert not passes([1, 0.49], [0, 0], **problem)


def test_a_variable_in_tiny_units_cannot_hide_a_broken_row(passes):
    problem = {"P": np.diag([1, 0]), "c": [-1, 0], "A_eq": [[0, 1e12], [0, 0]], "b_eq": [1, 0]}
    assert passes([1, 1e-12], [0, 0], **problem)
    assert not passes([1, 0], [0, 0], **problem)


def test_huge_multipliers_prove_nothing_about_small_costs(passes):
    """x + y = 1 is stated twice, and the multipliers' round-off swallows the difference between the costs."""
    problem = {"c": [1, 2], "A_eq": np.ones((2, 2)), "b_eq": [1, 1], "lower": 0}
    assert passes([1, 0], [0, 1, -1, 0], **problem)
    assert not passes([0, 1], [0, 0, 1e18, -1e18], **problem)


def test_plants_at_any_distance_from_rest_need_no_rescue(precision):
    shared, _ = awkward.controllers(1.0, horizon=25)
    shared = {name: array.astype(precision) for name, array in shared.items()}
    size = 10.0 ** -np.arange(32.0)
    b_eq = (size[:, None] * np.eye(1, 50)).astype(precision)
    result = si.solve_qp(**shared, c=np.zeros(75, precision), b_eq=b_eq, rescue=False)
    assert result.success.all()
    # Once no bound is reached, the plan is in proportion to the start.
    plans = np.asarray(result.x)[1:10] / size[1:10, None]
    np.testing.assert_allclose(plans, np.broadcast_to(plans[0], plans.shape), atol=1e-4)


def test_tiny_residuals_do_not_excuse_a_fit_that_is_still_far_off():
    """Cubics far from zero, whose columns have a condition number of 1e8. The first point found is off by over 1e-4."""
    shared, draw = awkward.bounded_fits()
    drawn = [(draw(200, np.random.default_rng(1)), [6, 145, 153]), (draw(1500, np.random.default_rng(1)), [202])]
    members = [{name: np.float64(np.float32(own[name][k])) for name in own} for own, hard in drawn for k in hard]
    result = si.solve_qp(**shared, **jax.tree.map(lambda *arrays: np.stack(arrays), *members))
    assert result.success.all()
    for x, objective, own in zip(result.x, result.objective, members, strict=True):
        exact = exact_solution(shared | own, truth.point_of(shared | own), np.ones(24))
        np.testing.assert_allclose(x, exact.x, rtol=0, atol=1e-5 * abs(exact.x).max())
        assert objective == pytest.approx(exact.objective, rel=1e-6)


@pytest.mark.slow
def test_dust_in_the_right_hand_sides():
    """Stocks are bought and sold towards a target. Half of them are held only as dust."""
    rng, n = np.random.default_rng(3), 20
    held = np.c_[rng.random((16, n // 2)), 10.0 ** rng.uniform(-15, -8, (16, 1)) * rng.random((16, n // 2))]
    target, fee = rng.uniform(-0.5, 1, n), 0.05
    rows = sparse.hstack([sparse.eye(n), -sparse.eye(n), sparse.eye(n)])
    P, c = sparse.diags(1.0 * (np.arange(3 * n) < n)), np.r_[-target, np.full(2 * n, fee)]
    result = si.solve_qp(P, c, A_eq=rows, b_eq=held, lower=0)
    assert result.success.all()
    np.testing.assert_allclose(result.x[:, :n], np.clip(held, target - fee, target + fee).clip(0), atol=1e-6)


@pytest.mark.parametrize("transform", [lambda solve: solve, pytest.param(jax.jit, marks=pytest.mark.slow)])
def test_costs_that_only_forbid(transform):
    rng = np.random.default_rng(1)
    costs = rng.uniform(1, 10, (9, 4, 4))
    is_forbidden = (rng.random(costs.shape) < 0.4) & ~np.eye(4, dtype=bool)
    given = np.float32(np.where(is_forbidden, 10.0 ** np.arange(6, 33, 3)[:, None, None], costs))
    given[0, 0] = 1e20  # this member cannot avoid them
    shared = jax.tree.map(np.float32, awkward.assignments(4)[0])
    with jax.enable_x64(False):
        result = transform(lambda c: si.solve_lp(c, **shared))(given.reshape(9, 16))
    assert result.success.all()
    expected = [own[optimize.linear_sum_assignment(own)].sum() for own in np.float64(given)]
    np.testing.assert_allclose(result.objective, expected, rtol=1e-4)
    stationarity = given.reshape(9, 16) + np.asarray(result.dual_eq) @ shared["A_eq"] - np.asarray(result.dual_lower)
    rounding = 1e-6 * np.abs(result.dual_eq).max(axis=1, keepdims=True)
    assert np.all(abs(stationarity) <= 1e-4 * given.reshape(9, 16) + rounding)


def test_a_lone_problem_with_costs_that_only_forbid():
    shared = awkward.assignments(3)[0]
    found = si.linprog([1, 1e25, 1e25, 1e25, 3, 1, 1e25, 2, 5], A_eq=shared["A_eq"], b_eq=shared["b_eq"])
    assert found.status == 0 and found.fun == pytest.approx(4)


@pytest.mark.slow
def test_a_grid_with_lines_of_almost_no_reactance():
    rng, buses = np.random.default_rng(5), 40
    ends = np.r_[np.c_[np.arange(buses), np.roll(np.arange(buses), 1)], np.c_[np.arange(12), np.arange(12) * 2 + 15]]
    incidence = np.eye(buses)[ends[:, 0]] - np.eye(buses)[ends[:, 1]]
    reactance = np.where(np.arange(len(ends)) % 7 == 3, 1e-7, rng.uniform(0.05, 0.3, len(ends)))
    flows = np.c_[np.zeros_like(incidence), incidence / reactance[:, None]][:, :-1]
    balance = np.eye(buses, 2 * buses - 1) - incidence.T @ flows
    problem = {"c": np.r_[rng.uniform(10, 100, buses), np.zeros(buses - 1)], "A_ub": np.r_[flows, -flows]}
    problem |= {"b_ub": np.ones(2 * len(ends)), "A_eq": balance, "lower": np.repeat([0, -np.inf], buses)[:-1]}
    demand = rng.uniform(0.2, 0.8, (8, buses))
    result = si.solve_lp(**problem, b_eq=demand)
    assert result.success.all()
    np.testing.assert_allclose(result.objective, [truth.highs(problem | {"b_eq": own})[1] for own in demand], rtol=1e-5)


@pytest.mark.slow
def test_traces_of_nutrients_get_a_certificate_in_float32():
    rng = np.random.default_rng(7)
    contents = np.float32(10 ** rng.uniform(-8, 3, (48, 10, 20)) * (rng.random((48, 10, 20)) < 0.6))
    needs = np.float32(10 ** rng.uniform(-6, 3, (48, 10)))
    A, b = np.hstack([-contents, contents]), np.c_[-needs, 100 * needs]
    expected = np.array(
        [optimize.linprog(np.ones(20), *rows, bounds=(0, 1e4)).status for rows in zip(A, b, strict=True)]
    )
    with jax.enable_x64(False):
        status = np.asarray(si.solve_lp(np.ones(20, np.float32), A, b, lower=0, upper=1e4).status)
    assert np.sum(expected == 2) > 10 and np.mean(status[expected == 2] == si.Status.INFEASIBLE) > 0.9
    assert not np.any(status[expected == 2] == si.Status.OPTIMAL)


def test_margins_in_float32_are_forgiven_their_rounding_when_float64_is_on():
    shared, draw = awkward.transports(1, n=4)
    own = draw(9, np.random.default_rng(0))
    rounded = np.float32(own["b_eq"])
    assert abs(np.float64(rounded) @ np.repeat([1, -1], 4)).max() > 3e-8
    result = si.solve_lp(own["c"], b_eq=rounded, **shared)
    assert result.success.all() and result.x.dtype == np.float64
    dense = shared | {"A_eq": shared["A_eq"].toarray()}
    expected = [truth.highs(dense | {"c": c, "b_eq": b})[1] for c, b in zip(own["c"], own["b_eq"], strict=True)]
    np.testing.assert_allclose(result.objective, expected, atol=1e-6)


@pytest.mark.parametrize(("huge", "dtype"), [(1e9, np.float32), (1e9, np.float64), (1e20, np.float64)])
def test_huge_bounds_that_stand_for_none_excuse_no_error(huge, dtype):
    family, status, objective = mixed_lps()
    family = family | {"lower": np.maximum(family["lower"], -huge), "upper": np.minimum(family["upper"], huge)}
    result = si.solve_lp(**{name: array.astype(dtype) for name, array in family.items()})
    has_optimum = status == si.Status.OPTIMAL
    is_solved = np.asarray(result.status) == si.Status.OPTIMAL
    assert is_solved[has_optimum].mean() > 0.99
    both = has_optimum & is_solved
    np.testing.assert_allclose(np.asarray(result.objective)[both], objective[both], rtol=1e-4, atol=1e-4)
    if huge < 1e15:  # beyond that, a violation of one is below round-off
        assert not is_solved[status == si.Status.INFEASIBLE].any()
