"""Plain models that are hard on an interior-point method, or on its derivative."""

import jax
import numpy as np
import pytest
import scipy.linalg
from scipy.optimize import lsq_linear

import jaxopt_si as si
from jaxopt_si import Status
from jaxopt_si.execution.target import ACCELERATOR, targeting
from scripts.checks import float32, kkt
from scripts.problems import workloads
from tests.helpers import assert_certified, member

BASIS = np.array([kkt.as_matrix(rows) for rows in np.eye(6)])  # of the symmetric matrices of order 3


def as_rows(M):
    return np.einsum("...ij,kij->...k", M, BASIS)


@pytest.mark.filterwarnings("ignore:float64 data")
def test_only_stable_plants_have_a_lyapunov_matrix(precision):
    """X >= I with A'X + XA <= -I."""
    A = np.random.default_rng(0).standard_normal((50, 3, 3)) - 0.7 * np.eye(3)
    decay = as_rows(A.mT[:, None] @ BASIS + BASIS @ A[:, None]).mT
    G = np.concatenate([np.broadcast_to(-np.eye(6), decay.shape), decay], axis=1)
    data = {"c": np.zeros(6), "h": -np.tile(as_rows(np.eye(3)), 2), "cones": (si.Semidefinite(3),) * 2}
    result = si.solve_conic(G=G.astype(precision), **data)
    is_stable = np.linalg.eigvals(A).real.max(axis=1) < 0
    assert 10 < is_stable.sum() < 40
    np.testing.assert_array_equal(result.status, np.where(is_stable, Status.OPTIMAL, Status.INFEASIBLE))
    for k in range(50):
        assert_certified(data | {"G": G[k]}, member(result, k), 1e-6 if precision == "float64" else 1e-3)


def test_a_semidefinite_projection_curves_rightly_where_eigenvalues_repeat():
    M = np.diag([3.0, -1, -1])
    move = BASIS.sum(axis=0) + np.diag([0, 1, 0])

    def by_eigenvalues(t):
        values, Q = np.linalg.eigh(M + t * move)
        return as_rows(Q * values.clip(0) @ Q.T).sum()

    def by_solver(t):
        c = -as_rows(M) - t * as_rows(move)
        return si.solve_conic(c, -np.eye(6), np.zeros(6), [si.Semidefinite(3)], P=np.eye(6)).x.sum()

    expected = (by_eigenvalues(1e-4) - 2 * by_eigenvalues(0) + by_eigenvalues(-1e-4)) / 1e-8
    assert jax.jacfwd(jax.jacfwd(by_solver))(0.0) == pytest.approx(expected, rel=1e-4)


def falling_pole(steps=28):
    """An upright pole pushed by a weak motor: the states, and then the inputs."""
    A, B = np.split(scipy.linalg.expm(0.1 * np.array([[0, 1, 0], [22, 0, 2], [0, 0, 0]]))[:2], [2], axis=1)
    E = np.c_[np.eye(2 * steps) - np.kron(np.eye(steps, k=-1), A), -np.kron(np.eye(steps), B)]
    weights = np.r_[np.tile([50, 1], steps), np.full(steps, 0.1)]
    return weights, E, np.r_[A[:, 0], np.zeros(2 * steps - 2)], np.arange(3 * steps) >= 2 * steps


def test_an_unstable_plant_that_cannot_be_held_still_has_a_best_plan():
    weights, E, start, is_input = falling_pole()
    angles, limit = np.array([0.2, 0.37, 0.38]), np.where(is_input, 4, np.inf)
    result = si.solve_qp(np.diag(weights), 0 * weights, A_eq=E, b_eq=np.outer(angles, start), lower=-limit, upper=limit)
    response = np.linalg.solve(E[:, ~is_input], np.c_[start, -E[:, is_input]])
    terms = np.sqrt(weights)[:, None] * np.r_[response, np.eye(28, 29, 1)]
    best = [lsq_linear(terms[:, 1:], -a * terms[:, 0], (-4, 4), method="bvls", tol=1e-14).cost for a in angles]
    assert result.success.all()
    np.testing.assert_allclose(result.objective, best, rtol=1e-3)


def test_infeasible_control_in_float32():
    weights, E, start, is_input = jax.tree.map(np.float32, falling_pole())
    limit, b = 1 + 3 * is_input, np.outer(np.float32([0.2, 0.5, 0.7]), start)
    limit[1:56:2] = np.inf
    with jax.enable_x64(False):
        result = si.solve_qp(np.diag(weights), 0 * weights, A_eq=E, b_eq=b, lower=-limit, upper=limit)
    assert result.status.tolist() == [Status.OPTIMAL, Status.INFEASIBLE, Status.INFEASIBLE]


def test_a_stiff_spring_is_convex_in_float32():
    P = np.float32(2e5 * np.array([[1, -1], [-1, 1]]) + np.eye(2))
    with jax.enable_x64(False):
        np.testing.assert_allclose(si.solve_qp(P, np.float32([-3, -3]), lower=0).x, 3, atol=0.05)


@pytest.mark.parametrize("make", [workloads.foot_forces, workloads.landing, workloads.transport])
@pytest.mark.slow
def test_families_and_their_gradients_in_float32(make):
    share, error = float32.compared(make(50))
    assert share >= 0.98 and error.max() < 1e-3


@pytest.mark.slow
def test_an_accelerator_finds_the_face_of_float32_data():
    """Some feet are lifted, with multipliers that float32 cannot tell from zero."""
    with targeting(ACCELERATOR):
        share, error = float32.compared(workloads.foot_forces(32))
    assert share == 1 and error.max() < 1e-3


@pytest.mark.parametrize("members", [slice(None), 3], ids=["lean", "careful"])
def test_margins_that_rounding_has_put_at_odds_keep_their_vertex_and_its_gradient(members):
    data, weights = workloads.transport(80), np.cos(np.arange(144))

    def loss(margins, **options):
        b = margins / margins.sum(axis=-1, keepdims=True)
        result = si.solve_lp(**data | {"b_eq": b.reshape(*b.shape[:-2], 24)}, **options)
        return (result.x * weights.astype(b.dtype).reshape(*[1] * (b.ndim - 2), -1)).sum(), result.success

    margins = data["b_eq"].reshape(-1, 2, 12)
    by_simplex = jax.grad(loss, has_aux=True)(margins)[0][members]
    data = jax.tree.map(np.float32, data)
    with jax.enable_x64(False):
        found, success = jax.grad(loss, has_aux=True)(np.float32(margins[members]), method="interior_point")
    assert np.all(success)
    np.testing.assert_allclose(found, by_simplex, atol=1e-3)


def dispatch(cost, demand):
    """Each plant gives up to one unit, and the last any amount."""
    upper = np.array([1, 1, 1, 1, np.inf], demand.dtype)
    return si.solve_lp(cost, A_eq=np.ones((1, 5), demand.dtype), b_eq=demand, lower=0, upper=upper).x


def test_a_huge_price_spoils_no_other_gradient():
    demand = np.linspace(0.2, 3.8, 8, dtype=np.float32)[:, None]
    with jax.enable_x64(False):
        moved = jax.jvp(lambda b: dispatch(np.float32([3, 3.1, 4, 7, 1e7]), b), (demand,), (1 + 0 * demand,))[1]
    np.testing.assert_allclose(moved, np.eye(5)[demand[:, 0].astype(int)], atol=1e-3)


def test_both_modes_share_a_change_alike_between_tied_costs():
    demand, cost = np.linspace(0.2, 3.8, 8)[:, None], np.array([2.0, 2, 2, 5, 5])
    forward = jax.jvp(lambda b: dispatch(cost, b), (demand,), (1 + 0 * demand,))[1]
    reverse = jax.grad(lambda b: (dispatch(cost, b) @ np.arange(5.0)).sum())(demand)
    np.testing.assert_allclose(forward.sum(axis=1), 1)
    np.testing.assert_allclose(forward @ np.arange(5.0), reverse[:, 0], atol=1e-8)
