"""The sparse path against the dense one, and against NumPy's own check of its proofs."""

import functools

import jax
import numpy as np
import pytest
from scipy import sparse

import jaxopt_si as si
from jaxopt_si import Status
from jaxopt_si.convex.driver import solve_program
from jaxopt_si.convex.options import ConvexOptions
from jaxopt_si.convex.recipe import storing
from jaxopt_si.convex.recipe.analyse import analyse
from jaxopt_si.core.inputs import make_program, make_program_keeping_sparsity
from jaxopt_si.core.settings import standard_settings
from jaxopt_si.execution.target import CPU, targeting
from jaxopt_si.kkt.sparse import symbolic
from jaxopt_si.kkt.sparse.finite_bounds import finite_bounds
from jaxopt_si.kkt.storage import Storage
from scripts.checks import kkt
from scripts.problems import sparse_workloads, workloads
from tests.helpers import assert_certified, member

COUNT, N = 12, 70
CONES = {"lp": (), "cones": (5, 5)}
MATRICES = ("P", "A_ub", "A_eq", "G")


def random_family(kind):
    """A row and a column are empty, and an equality is repeated. The first members are NaN, infeasible, unbounded."""
    rng = np.random.default_rng(len(kind))

    def matrix(rows):
        is_entry = (rng.random((rows, N)) < 2.5 / N) | np.eye(rows, N, rng.integers(1, N - rows), dtype=bool)
        is_entry[:, 0] = False
        return (rng.standard_normal((COUNT, rows, N)) * is_entry).round(2)

    point = rng.integers(-2, 3, (COUNT, N, 1)) / 2
    A, E = matrix(25), matrix(15)
    A[:, 3] = 0
    E[:, 5] = E[:, 4]
    data = {"c": rng.standard_normal((COUNT, N)), "A_ub": A, "b_ub": (A @ point)[..., 0] + rng.random((COUNT, 25))}
    data |= {"A_eq": E, "b_eq": (E @ point)[..., 0], "lower": point[..., 0] - 1, "upper": point[..., 0] + 2}
    if kind == "cones":
        factor = matrix(20)
        data["P"] = factor.mT @ factor + np.diag(rng.random(N) * (np.arange(N) % 3 > 0))
        data["G"] = matrix(10)
        data["h"] = (data["G"] @ point)[..., 0] + np.array([1, 0, 0, 0, 0] * 2)[None]
    data["c"][0, 1] = np.nan
    data["b_eq"][1, 5] += 1
    data["c"][2, 0], data["upper"][2, 0] = -1, np.inf
    return data


def as_sparse(data):
    def convert(matrix):
        rows, columns = np.nonzero(matrix.any(axis=0))
        return si.Sparse(matrix[:, rows, columns], rows, columns, matrix.shape[1:])

    return data | {name: convert(data[name]) for name in MATRICES if name in data}


def with_gradient(solve, data):
    """Of the objective and of x, in every array."""

    def loss(data):
        result = solve(data)
        own = result.objective + result.x @ np.cos(np.arange(N)).astype(result.x.dtype)
        return jax.numpy.where(result.success, own, 0).sum(), result

    return jax.device_get(jax.grad(loss, has_aux=True)(data))


@functools.cache
def by_dense_path(kind):
    @standard_settings()
    def solve(data):
        return solve_program(
            make_program(CONES[kind], **data), ConvexOptions(method="interior_point", stays_dense=True)
        )

    with jax.enable_x64(True), targeting(CPU):
        return with_gradient(solve, random_family(kind))


@pytest.mark.parametrize(
    ("kind", "precision", "target"),
    [
        ("lp", "float64", "cpu"),
        ("cones", "float32", "cpu"),
        pytest.param("lp", "float32", "accelerator", marks=pytest.mark.slow),
        pytest.param("cones", "float64", "accelerator", marks=pytest.mark.slow),
    ],
    indirect=["precision", "target"],
)
def test_values_duals_certificates_and_derivatives(kind, precision, target, monkeypatch):
    data, cones = random_family(kind), CONES[kind]
    expected_gradient, expected = by_dense_path(kind)
    if target == "accelerator":  # where so small a problem would stay dense
        monkeypatch.setattr(storing, "dense_solve_work", lambda program: np.inf)
    given = jax.tree.map(lambda array: array.astype(precision), as_sparse(data))
    with standard_settings():
        assert analyse(make_program_keeping_sparsity(cones, **given), ConvexOptions()).plain.is_sparse
    solve = functools.partial(si.solve_socp, cones=cones) if cones else si.solve_lp
    gradient, result = with_gradient(lambda data: solve(**data), given)

    tol = 1e-7 if precision == "float64" else 1e-3
    assert result.status.tolist() == [Status.INVALID_INPUT, Status.INFEASIBLE, Status.UNBOUNDED] + [0] * (COUNT - 3)
    np.testing.assert_allclose(result.objective, expected.objective, rtol=tol)
    for name in "x", "dual_ub", "dual_cone":
        np.testing.assert_allclose(getattr(result, name)[3:], getattr(expected, name)[3:], atol=100 * tol)
    for k in range(1, COUNT):
        assert_certified(member(data, k) | {"cones": cones}, member(result, k), tol)
    for name, found in gradient.items():
        own = expected_gradient[name]
        if name in MATRICES:
            found, own = found.todense(), own * data[name].any(axis=0)
        if name in ("A_eq", "b_eq"):  # the repeated rows can only move together
            found, own = (np.add.reduceat(v, np.delete(np.arange(15), 5), axis=1) for v in (found, own))
        np.testing.assert_allclose(found, own, atol=100 * tol * max(1, abs(own).max()), err_msg=name)


def test_a_member_outside_the_others_pattern():
    data = sparse_workloads.quadrotor(9, steps=6)
    data["A_eq"][5, 70, 0] = 0.3
    result = si.solve_qp(**data)
    assert kkt.kkt_error(data | {name: data[name][5] for name in ("A_eq", "b_eq")}, member(result, 5)) < 1e-7


def test_a_large_problem_is_never_dense_and_is_analysed_once(monkeypatch):
    """A chain of springs between two walls sags to a parabola. Dense, its P alone would take 3 GB."""
    n = 20_000
    P = sparse.diags_array([-1.0, 2, -1], offsets=[-1, 0, 1], shape=(n, n))
    k = np.arange(1, n + 1)
    for load in 1e-6, 2e-6:
        result = si.solve_qp(P, np.full(n, load))
        np.testing.assert_allclose(result.x, -load * k * (n + 1 - k) / 2, rtol=1e-5)
        monkeypatch.setattr(symbolic, "minimum_degree", None)  # so a second analysis raises


def test_too_much_fill_is_refused_before_compiling(compilations):
    n, rng = 60_000, np.random.default_rng(0)
    A = si.Sparse(np.ones(8 * n), np.repeat(np.arange(n), 8), rng.integers(0, n, 8 * n), (n, n))
    with pytest.raises(ValueError, match="factor"):
        si.solve_lp(np.ones(n), A, np.ones(n), lower=0)
    assert not compilations


def test_repeats_add_up_and_sides_and_prices_keep_a_matrix_sparse():
    """As -1 <= x <= 1, where the first variable may leave at a price of 1."""
    A = si.Sparse([0.25, 1, 0.75], [0, 1, 0], [0, 1, 0], (2, 2))
    result = si.solve_qp(np.eye(2), [4, -3], A, 1, b_lb=-1, soft=[1, np.inf])
    np.testing.assert_allclose(result.x, [-3, 1], atol=1e-8)


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        (([1], [2], [0], (2, 2)), ValueError, "rows holds the index 2"),
        (([1], [0], [-1], (2, 2)), ValueError, "columns holds the index -1"),
        (([1, 2], [0], [0], (2, 2)), ValueError, "have shapes"),
        (([1], [0.5], [0], (2, 2)), TypeError, "whole numbers"),
    ],
)
def test_bad_patterns(arguments, error, message):
    with pytest.raises(error, match=message):
        si.Sparse(*arguments)


def test_states_that_die_away_need_no_rescue():
    """An integrator under unit weights, whose least cost is known. Its last states are far below round-off."""
    n = 300
    E = sparse.hstack([sparse.eye_array(n) - sparse.eye_array(n, k=-1), -sparse.eye_array(n)])
    start = np.linspace(0.1, 1, 8)[:, None] * np.eye(n)[0]
    result = si.solve_qp(sparse.eye_array(2 * n), np.zeros(2 * n), A_eq=E, b_eq=start, lower=-2, upper=2, rescue=False)
    assert result.success.all()
    np.testing.assert_allclose(result.objective, start[:, 0] ** 2 * (5**0.5 - 1) / 4)


@pytest.mark.parametrize("sides", [("lower", "upper"), ("upper",)])
def test_steps_leave_out_the_bounds_that_are_infinite_in_every_member(sides):
    """A point is projected on a box, and two free entries are made equal. Only one member bounds the sixth entry."""
    point = 3 * np.random.default_rng(0).standard_normal((COUNT, N))
    lower, upper = np.full((COUNT, N), -np.inf), np.full((COUNT, N), np.inf)
    upper[:, 3:5], upper[7, 5] = 1, point[7, 5] - 1
    if "lower" in sides:
        lower[:, 2], lower[:, 4] = -1, 1
    data = {name: {"lower": lower, "upper": upper}[name] for name in sides}
    data |= {"P": np.eye(N), "c": -point, "A_eq": np.eye(N)[:1] - np.eye(N)[1], "b_eq": np.zeros(1)}
    with standard_settings():
        program = analyse(make_program_keeping_sparsity((), **data), ConvexOptions()).plain
    assert program.is_sparse
    assert len(finite_bounds(program).rows) == (5 if "lower" in sides else 3)

    result = si.solve_qp(**data, rescue=False)
    nearest = point.clip(lower, upper)
    np.testing.assert_allclose(result.dual_upper - result.dual_lower, point - nearest, atol=1e-7)
    nearest[:, :2] = point[:, :2].mean(axis=1, keepdims=True)
    assert result.success.all()
    np.testing.assert_allclose(result.x, nearest, atol=1e-8)


def test_a_large_grid_is_polished_without_rescue():
    """Among thousands of limits several are nearly reached. The face of these loads takes over four rounds to find."""
    data = sparse_workloads.power_flow(256, seed=5, buses=1000)
    data["b_eq"] = data["b_eq"][[78, 97, 167, 192, 231]]
    result = si.solve_qp(**data, rescue=False)
    assert result.success.all()
    assert kkt.kkt_error(data | {"b_eq": data["b_eq"][0]}, member(result, 0)) < 1e-7


def test_traced_rows_with_slacks_stay_sparse_if_they_come_with_their_pattern():
    data = workloads.svm(COUNT)
    rows, columns = np.nonzero(data["A_ub"].any(axis=0))

    @jax.jit
    def solve(values):
        given = data | {"A_ub": si.Sparse(values, rows, columns, data["A_ub"].shape[1:])}
        with standard_settings():
            assert analyse(make_program_keeping_sparsity((), **given), ConvexOptions()).recipe.storage is Storage.SPARSE
        return si.solve_qp(**given, rescue=False)

    result = member(solve(data["A_ub"][:, rows, columns]), ...)
    for k in range(COUNT):
        assert_certified(data | {"A_ub": data["A_ub"][k]}, member(result, k))
