import inspect
import itertools

import cvxpy as cp
import jax
import numpy as np
import pytest
from cvxpy.tests import solver_test_helpers as theirs

import jaxopt_si as si
from jaxopt_si.cvxpy import JaxoptSI, layer
from scripts.problems.layer_models import MODELS
from tests.helpers import central_difference

SUITES = [suite for name, suite in inspect.getmembers(theirs) if name.startswith("StandardTest")]
STANDARD = {name: test for suite in SUITES for name, test in inspect.getmembers(suite) if name.startswith("test")}
del STANDARD["test_lp_7"]  # needs SDPA's multiple precision


@pytest.mark.parametrize("name", STANDARD)
@pytest.mark.slow
def test_cvxpys_own(name):
    STANDARD[name](solver=JaxoptSI())  # each makes its own assertions


def test_booleans_get_their_bounds():
    x = cp.Variable(2, boolean=True)
    assert cp.Problem(cp.Maximize(x[0] - x[1])).solve(solver=JaxoptSI()) == 1


@pytest.mark.parametrize("name", ["least squares", "matrices", "attributes"])
def test_layer_against_clarabel(name):
    problem, parameters, variables, draw = MODELS[name]()
    rng, solve = np.random.default_rng(0), layer(problem, parameters, variables)

    def by_clarabel(values):
        for parameter, value in zip(parameters, values, strict=True):
            parameter.value = value
        problem.solve(solver="CLARABEL", tol_gap_abs=1e-13, tol_gap_rel=1e-13, tol_feas=1e-13)
        return tuple(v.value.toarray() if hasattr(v.value, "toarray") else v.value for v in variables)

    values, direction = draw(rng), draw(rng)
    ours = jax.jvp(solve, values, direction)
    for mine, expected in zip(
        ours, (by_clarabel(values), central_difference(by_clarabel, values, direction, 1e-4)), strict=True
    ):
        for got, wanted in zip(mine, expected, strict=True):
            np.testing.assert_allclose(got, wanted, atol=1e-4)


@pytest.mark.quick
def test_layer_under_jit_and_vmap_with_statuses():
    x, target, total = cp.Variable(2, nonneg=True), cp.Parameter(2), cp.Parameter()
    solve = layer(
        cp.Problem(cp.Minimize(cp.sum_squares(x) / 2 - target @ x), [cp.sum(x) == total]),
        [target, total],
        [x],
        method="active_set",
    )

    def first(total):
        (x,), status = solve(np.array([1.0, 0.5]), total, return_status=True)
        return x[0], status

    (value, status), slope = jax.jit(jax.vmap(jax.value_and_grad(first, has_aux=True)))(np.array([1, 0.2, -1]))
    np.testing.assert_allclose([value, slope], [[0.75, 0.2, np.nan], [0.5, 1, 0]], atol=1e-9)
    assert status.tolist() == [0, 0, si.Status.INFEASIBLE]
    with pytest.raises(ValueError, match=r"has shape \(3,\); expected \(2,\)"):
        solve(np.ones(3), 1)


def test_the_gap_counts_the_objectives_constant():
    take, spare = cp.Variable(6, boolean=True), cp.Variable()
    weight, worth = np.array([12, 17, 23, 29, 31, 37]), np.array([14, 20, 25, 35, 36, 44])
    problem = cp.Problem(cp.Maximize(worth @ take + spare - 1e9), [weight @ take <= 80, spare <= 1e9])
    picks = np.array(list(itertools.product((0, 1), repeat=6)))
    assert problem.solve(solver=JaxoptSI()) == pytest.approx((picks @ worth)[picks @ weight <= 80].max(), abs=1e-3)


def test_a_risk_limit_holds_in_any_currency():
    for wealth in 1, 1e9:
        x = cp.Variable(2)
        limit = cp.sum_squares(x) <= wealth**2
        assert cp.Problem(cp.Maximize([3, 4] @ x / wealth), [limit]).solve(solver=JaxoptSI()) == pytest.approx(5)


def test_the_method_can_be_chosen_and_a_failure_names_its_cause():
    x = cp.Variable(2, bounds=[0, 1])
    problem = cp.Problem(cp.Maximize(cp.sum(x)), [cp.sum(x) <= 1])
    problem.solve(solver=JaxoptSI(method="interior_point"))
    np.testing.assert_allclose(x.value, 0.5, atol=1e-6)  # pivoting would end at a vertex
    with pytest.raises(cp.SolverError, match="not positive semidefinite"):
        cp.Problem(cp.Minimize(cp.quad_form(x, cp.psd_wrap(np.diag([1, -0.1]))))).solve(solver=JaxoptSI())


def test_a_layer_returns_duals_of_rows_bounds_and_matrices():
    x, X, scores = cp.Variable(3), cp.Variable((2, 2), symmetric=True), cp.Parameter(3, value=[2, 0.5, -1])
    rules = [cp.sum(x) == 1, 2 * x <= 1.2, x[1] - x[2] <= 0.2, X >> 0]
    problem = cp.Problem(cp.Minimize(cp.sum_squares(X - 2 + np.eye(2)) - cp.sum(cp.entr(x)) - scores @ x), rules)
    problem.solve(solver="CLARABEL", tol_gap_abs=1e-11, tol_gap_rel=1e-11)
    _, *duals = layer(problem, [scores], [x], constraints=rules)(scores.value)
    for ours, rule in zip(duals, rules, strict=True):
        assert np.max(abs(rule.dual_value)) > 0.01
        np.testing.assert_allclose(ours, rule.dual_value, atol=1e-4)


def test_a_geometric_program_as_a_layer():
    """The largest x^a y within the budget x + y spends the share a / (a + 1) on x."""
    x, y, budget, a = cp.Variable(pos=True), cp.Variable(pos=True), cp.Parameter(pos=True), cp.Parameter()
    solve = layer(cp.Problem(cp.Maximize(x**a * y), [x + y <= budget]), [budget, a], [x], gp=True)
    value, slopes = jax.value_and_grad(lambda *both: solve(*both)[0], (0, 1))(6.0, 2.0)
    np.testing.assert_allclose([value, *slopes], [4, 2 / 3, 6 / 9], rtol=1e-6)
