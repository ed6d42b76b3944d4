"""Problems that have an optimum, and come near to having a certificate that they do not."""

import functools
from fractions import Fraction

import jax
import numpy as np
import pytest

import jaxopt_si as si
from jaxopt_si import Status
from jaxopt_si.convex.methods.interior_point.careful import INTERIOR_POINT
from jaxopt_si.convex.methods.member import begin
from jaxopt_si.convex.options import make_stopping
from jaxopt_si.convex.task import Task
from jaxopt_si.core.inputs import make_program
from jaxopt_si.core.settings import standard_settings
from tests.helpers import member, padded, stacked

DISPROVED = (Status.INFEASIBLE, Status.UNBOUNDED)


def second_differences(n):
    D = np.diff(np.eye(n), 2, axis=0)
    return D.T @ D


def test_a_stiff_definite_qp_has_no_ray(precision):
    weights = 10.0 ** np.linspace(1, 4 if precision == "float32" else 10, 7)
    P = (np.eye(20) + weights[:, None, None] * second_differences(20)).astype(precision)
    signal = (3 + np.cos(np.arange(20) / 4)).astype(precision)
    result = si.solve_qp(P, -signal, lower=0)
    assert np.isin(result.status, [Status.OPTIMAL, Status.INACCURATE]).all()
    np.testing.assert_allclose(result.x, np.linalg.solve(P.astype(float), signal[:, None])[..., 0], atol=0.1)


def test_compound_growth_is_neither_infeasible_nor_unbounded():
    """x[k + 1] = rate x[k] from a first entry between 1 and 2, with the last minimised and maximised."""
    n, rates = 26, np.array([1.5, 2, 3, 4])
    A = rates[:, None, None] * np.eye(n)[:-1] - np.eye(n)[1:]
    box = {"lower": np.eye(n)[0], "upper": np.r_[2, np.full(n - 1, np.inf)]}
    result = si.solve_lp(np.array([1, -1])[:, None, None] * np.eye(n)[-1], A_eq=A, b_eq=np.zeros(n - 1), **box)
    np.testing.assert_allclose(result.objective, np.outer([1, -2], rates ** (n - 1)), rtol=1e-7)


def test_a_square_far_from_the_origin():
    """The least t >= u^2 with u >= floor, as the cone |(t - 1, 2u)| <= t + 1."""
    floor = 10.0 ** np.arange(1, 7)
    lower = np.c_[floor, np.full(6, -np.inf)]
    result = si.solve_socp([0, 1], [[0, -1], [0, -1], [-2, 0]], [1, -1, 0], (3,), lower=lower)
    assert result.success.all()
    np.testing.assert_allclose(result.objective, floor**2, rtol=1e-6)


def test_a_cone_that_an_equality_flattens_has_no_ray():
    result = si.solve_socp([0, 1, 0], -np.eye(3), np.zeros(3), (3,), A_eq=[[1, 0, -1]], b_eq=[0])
    assert result.status not in DISPROVED and (not result.success or abs(result.objective) < 1e-6)


@pytest.mark.parametrize("method", ["active_set", "interior_point"])
def test_a_small_cost_on_a_variable_that_can_go_far(method):
    """The second variable is worth as much as the first, in units that are ever further apart."""
    units = 10.0 ** np.arange(4, 15)
    problems = [{"c": [-1, -1 / u], "A_ub": [[1, 0], [1, 1 / u]], "b_ub": [1, 3]} for u in units]
    result = member(si.solve_lp(**stacked([padded(**one) for one in problems]), method=method), ...)
    assert not np.isin(result.status, DISPROVED).any() and result.success[:7].all()
    np.testing.assert_allclose(result.objective[result.success], -3, rtol=1e-7)


def test_one_huge_weight_hides_no_other_variable():
    weights = 10.0 ** np.arange(6, 25, 3)
    P = np.eye(2) * np.c_[weights, 0 * weights + 2][:, None]
    result = member(si.solve_qp(P, np.c_[-2 * weights, 0 * weights - 1], lower=-1, upper=1), ...)
    assert result.success[:6].all()
    np.testing.assert_allclose(result.x[result.success], [[1, 0.5]] * result.success.sum(), atol=1e-4)


def test_a_covariance_that_was_stored_in_float32():
    returns = np.random.default_rng(1).standard_normal((20, 3, 8))
    P = (returns.mT @ returns).astype(np.float32).astype(float)
    assert np.linalg.eigvalsh(P).min() < -1e-8
    assert si.solve_qp(P, np.zeros(8), A_eq=np.ones((1, 8)), b_eq=[1], lower=0).success.all()


def test_the_point_at_a_limit_rests_on_no_artificial_bound():
    problem = padded(c=[-1, -1, -1], A_ub=[[1, 2, 1], [2, 1, 1], [1, 1, 3]], b_ub=[4, 4, 4], lower=0)
    result = si.solve_lp(**stacked([problem] * 11), method="active_set", max_iter=1)
    assert (result.status == int(Status.ITERATION_LIMIT)).all() and abs(result.x).max() < 100


@pytest.mark.parametrize("stiff", ["cost", "rows"])
def test_the_error_of_a_gradient_grows_with_the_condition_number(stiff, precision):
    """With equalities alone, x is linear in the data, and its gradient is one solve of the KKT matrix."""
    rng, n, eps = np.random.default_rng(0), 8, np.finfo(precision).eps
    condition = np.geomspace(10, 0.003 / eps, 8)
    U, V = np.linalg.qr(rng.standard_normal((2, 8, n, n)))[0]
    spectrum = condition[:, None] ** -np.linspace(0, 1, n if stiff == "cost" else 3)
    P = (U * spectrum[:, None] @ U.mT if stiff == "cost" else U @ U.mT).astype(precision)
    A = (V[:, :3] if stiff == "cost" else np.linalg.qr(U[:, :3, :3])[0] * spectrum[:, None] @ V[:, :3]).astype(
        precision
    )
    P, x, weights = (P + P.mT) / 2, rng.standard_normal((8, n, 1)).astype(precision), rng.standard_normal(n)

    def loss(c, b):
        result = si.solve_qp(P, c, A_eq=A, b_eq=b, method="interior_point")
        return (result.x @ weights.astype(precision)).sum(), result.success

    (dc, db), solved = jax.grad(loss, (0, 1), has_aux=True)(-(P @ x)[..., 0], (A @ x)[..., 0])
    K = np.block([[P, A.mT], [A, np.zeros((8, 3, 3))]])
    exact = np.array([exactly_solved(one, np.r_[weights, 0, 0, 0]) for one in K])
    error = abs(np.c_[-dc, db] - exact).max(axis=1) / abs(exact).max(axis=1)
    assert solved.all()
    np.testing.assert_array_less(error, 100 * eps * condition)


def exactly_solved(K, rhs):
    """Gauss-Jordan elimination in fractions."""
    rows = np.array([[Fraction(float(entry)) for entry in row] for row in np.c_[K, rhs]])
    for j in range(len(rows)):
        pivot = j + np.argmax(abs(rows[j:, j]))
        rows[[j, pivot]] = rows[[pivot, j]]
        rows[j] /= rows[j, j]
        others = np.arange(len(rows)) != j
        rows[others] -= np.outer(rows[others, j], rows[j])
    return rows[:, -1].astype(float)


@standard_settings()
def test_a_pass_of_the_careful_method_has_one_factorisation():
    """Steps, polishing and the cleaning of certificates share it."""
    program = make_program(P=np.eye(23), c=np.ones(23), A_ub=np.ones((3, 23)), b_ub=np.ones(3), lower=0)
    stopping = make_stopping(program)
    problem, state = jax.eval_shape(functools.partial(begin, INTERIOR_POINT), Task(program, stopping, None))
    text = str(jax.make_jaxpr(INTERIOR_POINT.advance)(problem, stopping, state))
    assert text.count("= cholesky") == 1 and "= qr" not in text
