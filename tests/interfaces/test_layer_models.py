"""Every kind of model that `layer` takes, against closed forms and Clarabel."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxopt_si as si
from jaxopt_si.cvxpy import JaxoptSI, layer
from tests.helpers import central_difference


def test_complex_least_squares():
    rng = np.random.default_rng(0)
    A, value, direction = (rng.standard_normal((*shape, 2)) @ [1, 1j] for shape in ((3, 2), (3,), (3,)))
    z, b = cp.Variable(2, complex=True), cp.Parameter(3, complex=True)
    solve = layer(cp.Problem(cp.Minimize(cp.sum_squares(A @ z - b))), [b], [z])
    (found,), (change,) = jax.jvp(solve, (value,), (direction,))
    np.testing.assert_allclose([found, change], [np.linalg.pinv(A) @ v for v in (value, direction)], atol=1e-7)


def test_the_least_eigenvector_of_a_hermitian_matrix():
    X, C = cp.Variable((2, 2), hermitian=True), cp.Parameter((2, 2), hermitian=True)
    solve = layer(cp.Problem(cp.Minimize(cp.real(cp.trace(C @ X))), [X >> 0, cp.trace(X) == 1]), [C], [X])

    def projector(C):
        v = np.linalg.eigh(C)[1][:, 0]
        return np.outer(v, v.conj())

    value, direction = np.array([[1, 2 + 1j], [2 - 1j, 0]]), np.array([[0.5, -1j], [1j, 1]])
    (found,), (change,) = jax.jvp(solve, (value,), (direction,))
    np.testing.assert_allclose(found, projector(value), atol=1e-6)
    np.testing.assert_allclose(change, central_difference(projector, value, direction), atol=1e-4)


def test_duals_of_every_kind_of_cone():
    x, target = cp.Variable(9), cp.Parameter(9, value=[0.1, 2, -1, 1, 1, 0.5, 0.5, 0.4, 2])
    cones = [cp.SOC(x[0], x[1:3]), cp.ExpCone(x[3], x[4], x[5]), cp.PowCone3D(x[6], x[7], x[8], 0.3)]
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x) / 2 - target @ x), cones)
    parts = [part for cone in cones for part in cone.dual_variables]
    found, *duals = layer(problem, [target], [x, *parts])(target.value)
    np.testing.assert_allclose(np.concatenate([np.ravel(dual) for dual in duals]), found - target.value, atol=1e-6)
    problem.solve(solver="CLARABEL")
    for ours, part in zip(duals, parts, strict=True):
        assert abs(ours).max() > 0.01 and ours.shape == part.shape
        np.testing.assert_allclose(ours, np.reshape(part.value, part.shape), atol=1e-3)


def test_a_symmetric_parameter_has_a_symmetric_gradient():
    x, S = cp.Variable(2), cp.Parameter((2, 2), symmetric=True)
    solve = layer(cp.Problem(cp.Minimize(cp.sum_squares(x - S @ [1, 3]))), [S], [x])
    np.testing.assert_allclose(jax.grad(lambda S: solve(S)[0][0])(np.eye(2)), [[1, 1.5], [1.5, 0]], atol=1e-8)


def test_a_value_that_breaks_its_attribute_is_invalid():
    x, weight, Q = cp.Variable(2), cp.Parameter(nonneg=True), cp.Parameter((2, 2), PSD=True)
    solve = layer(cp.Problem(cp.Minimize(cp.quad_form(x, Q) - x[0] + weight * cp.norm1(x))), [weight, Q], [x])
    forms = np.array([np.eye(2), np.eye(2), np.diag([1, -1]), [[1, 0.5], [0, 1]]])
    (found,), status = solve(np.array([0.5, -0.5, 0.5, 0.5]), forms, return_status=True)
    assert status.tolist() == [si.Status.OPTIMAL] + 3 * [si.Status.INVALID_INPUT]
    np.testing.assert_allclose(found[0], [0.25, 0], atol=1e-7)


def test_a_model_with_integers():
    take, worth = cp.Variable(3, boolean=True), cp.Parameter(3)
    solve = layer(cp.Problem(cp.Maximize(worth @ take), [[2, 3, 4] @ take <= 5]), [worth], [take])
    assert solve([[2, 2, 3], [1, 1, 3]])[0].tolist() == [[1, 1, 0], [0, 0, 1]]
    with pytest.raises(TypeError, match="jit"):
        jax.jit(solve)(jnp.ones(3))


def test_the_likeliest_precision_of_nearly_equal_series():
    covariance, X = np.array([[1, 0.9999], [0.9999, 1]]), cp.Variable((2, 2), symmetric=True)
    problem = cp.Problem(cp.Minimize(cp.trace(covariance @ X) - cp.log_det(X)))
    problem.solve(solver=JaxoptSI())
    assert problem.status == cp.OPTIMAL and problem.value == pytest.approx(2 + np.log(1 - 0.9999**2), abs=1e-6)


def test_signs_and_booleans_keep_their_bounds_beside_a_parametric_one():
    floor = cp.Parameter(2, value=[-1, 2])
    moving, fixed = cp.Variable(2, nonneg=True, bounds=[floor, 5]), cp.Variable(nonpos=True, bounds=[-9, -1])
    chosen = cp.Variable(2, boolean=True)
    problem = cp.Problem(cp.Minimize(cp.sum(moving) - fixed + chosen[0] - chosen[1]), [cp.abs(chosen) <= 7])
    variables = [moving, fixed, chosen]
    np.testing.assert_allclose(np.hstack(layer(problem, [floor], variables)(floor.value)), [0, 2, -1, 0, 1], atol=1e-8)
    problem.solve(solver=JaxoptSI())
    np.testing.assert_allclose(np.hstack([one.value for one in variables]), [0, 2, -1, 0, 1], atol=1e-8)
