"""Every LP method against HiGHS, and the QP methods against their optimality conditions, in the common shape."""

import functools

import numpy as np
import pytest

import jaxopt_si as si
from jaxopt_si import Status
from jaxopt_si.convex.methods.interior_point.careful import INTERIOR_POINT
from jaxopt_si.convex.methods.pivoting import SIMPLEX
from jaxopt_si.convex.recipe.choices import careful_methods
from jaxopt_si.core.inputs import make_program
from scripts.checks.truth import highs
from tests.helpers import EQ, UB, N, assert_certified, member, padded, small_integer_lps, stacked

pytestmark = pytest.mark.usefixtures("target")

LP_METHODS = ["auto", "interior_point", "affine_scaling", "active_set", "lp_newton"]
COUNT = 2000
PROVED = (Status.OPTIMAL, Status.INFEASIBLE, Status.UNBOUNDED)

TRANSPORT = {"c": [1, 2, 3, 1], "A_eq": [[1, 1, 0, 0], [0, 0, 1, 1], [1, 0, 1, 0], [0, 1, 0, 1]], "lower": 0}
KLEE_MINTY = np.tril(2.0 ** (np.subtract.outer(range(5), range(5)) + 1), -1) + np.eye(5)
BEALE = [[0.25, -60, -0.04, 9], [0.5, -90, -0.02, 3], [0, 0, 1, 0]]
INF = np.inf
HARD_LPS = {
    "infinite rhs": ({"c": [-1], "A_ub": [[1], [1]], "b_ub": [1, INF]}, -1),
    "rhs of minus infinity": ({"c": [-1], "A_ub": [[1], [1]], "b_ub": [1, -INF]}, INF),
    "upper bound of minus infinity": ({"c": [-1], "upper": -INF}, INF),
    "crossed bounds": ({"c": [1], "lower": 2, "upper": 1}, INF),
    "zero rows that hold": ({"c": [-1], "A_ub": [[0], [0], [1]], "b_ub": [1, 0, 3]}, -3),
    "zero row that fails": ({"c": [-1], "A_ub": [[0], [1]], "b_ub": [-1, 3]}, INF),
    "zero equality that fails": ({"c": [1], "A_eq": [[0]], "b_eq": [1], "lower": 0}, INF),
    "balanced transport": (TRANSPORT | {"b_eq": [3, 4, 5, 2]}, 11),
    "unbalanced transport": (TRANSPORT | {"b_eq": [3, 4, 5, 3]}, INF),
    "equal bounds": ({"c": [3], "lower": 2, "upper": 2}, 6),
    "two inequalities make an equality": ({"c": [3], "A_ub": [[1], [-1]], "b_ub": [2, -2]}, 6),
    "zero cost": ({"c": [0, 0], "A_ub": [[1, 1]], "b_ub": [-1]}, 0),
    "variable in no constraint": ({"c": [1, 0], "A_ub": [[-1, 0]], "b_ub": [-1]}, 1),
    "infeasible with a ray": ({"c": [-1, -1], "A_ub": [[1, -1], [-1, 1]], "b_ub": [-1, -1]}, INF),
    "unbounded": ({"c": [-1, -1], "A_ub": [[1, -1]], "b_ub": [-1], "lower": 0}, -INF),
    "many optima": ({"c": [1, 1], "A_ub": [[-1, -1]], "b_ub": [-1], "lower": 0}, 1),
    "solution near a million": ({"c": [-1, -1], "A_ub": [[1, 2], [2, 1]], "b_ub": [3e6, 3e6]}, -2e6),
    "costs near a millionth": ({"c": [-1e-6, -1e-6], "A_ub": [[1, 2], [2, 1]], "b_ub": [3, 3]}, -2e-6),
    "Klee-Minty": (
        {"c": -(2.0 ** np.arange(4, -1, -1)), "A_ub": KLEE_MINTY, "b_ub": 5.0 ** np.arange(1, 6), "lower": 0},
        -3125,
    ),
    "Beale": ({"c": [-0.75, 150, -0.02, 6], "A_ub": BEALE, "b_ub": [0, 0, 1], "lower": 0}, -0.05),
}


def solve_among(problems, solve=si.solve_lp, **options):
    """Repeats the problems up to the common batch size."""
    family = stacked([padded(**problem) for problem in problems])
    return member(solve(**member(family, np.arange(COUNT) % len(problems)), **options), slice(len(problems)))


@functools.cache
def mixed_lps():
    family = small_integer_lps(COUNT)
    return family, *map(np.array, zip(*(highs(member(family, k)) for k in range(COUNT)), strict=True))


def convex_qps():
    F = np.random.default_rng(1).integers(-2, 3, (COUNT, N, N))
    return mixed_lps()[0] | {"P": F @ F.transpose(0, 2, 1) + np.eye(N)}


def assert_agrees(result, status, objective, failures):
    proved = np.isin(result.status, PROVED)
    assert np.sum(~proved) <= failures
    np.testing.assert_array_equal(result.status[proved], status[proved])
    np.testing.assert_allclose(result.objective[proved], objective[proved], rtol=1e-6, atol=1e-6)


@pytest.mark.parametrize("method", LP_METHODS)
def test_agrees_with_highs(method):
    family, status, objective = mixed_lps()
    assert np.bincount(status)[list(PROVED)].min() > 100
    result = member(si.solve_lp(**family, method=method), ...)
    assert_agrees(result, status, objective, {"auto": 0, "affine_scaling": 20}.get(method, 10))
    for k in np.flatnonzero(np.isin(result.status, PROVED)):
        assert_certified(member(family, k), member(result, k))


@pytest.mark.parametrize("method", LP_METHODS)
def test_hard_lps(method):
    result = solve_among([problem for problem, _ in HARD_LPS.values()], method=method)
    for k, (name, (_, objective)) in enumerate(HARD_LPS.items()):
        assert result.status[k] == {INF: Status.INFEASIBLE, -INF: Status.UNBOUNDED}.get(objective, 0), name
        assert result.objective[k] == pytest.approx(objective, rel=1e-7, abs=1e-12), name
        assert np.isfinite(result.x[k]).all() == (objective < INF), name


@pytest.mark.parametrize("method", ["auto", "interior_point"])
def test_badly_scaled_data(method):
    family, status, objective = mixed_lps()
    rng = np.random.default_rng(2)
    column, ub, eq = (10 ** rng.uniform(-6, 6, (COUNT, size)) for size in (N, UB, EQ))
    scaled = {"c": family["c"] * column, "lower": family["lower"] / column, "upper": family["upper"] / column}
    for rows, factor in (("ub", ub), ("eq", eq)):
        scaled[f"A_{rows}"] = family[f"A_{rows}"] * factor[..., None] * column[:, None]
        scaled[f"b_{rows}"] = family[f"b_{rows}"] * factor
    assert_agrees(member(si.solve_lp(**scaled, method=method), ...), status, objective, 0 if method == "auto" else 30)


def test_active_set_returns_a_vertex():
    x = solve_among([HARD_LPS["many optima"][0]], method="active_set").x[0, :2]
    assert sorted(x) == [0, 1]


@pytest.mark.parametrize("method", ["active_set", "interior_point", "lp_newton"])
def test_bad_members_leave_the_others_alone(method):
    family, _status, _ = mixed_lps()
    spoilt = {name: array.copy() for name, array in family.items()}
    for k, name in enumerate(spoilt):
        spoilt[name][k].flat[0] = np.nan
    spoilt["A_ub"][7, 0, 0], spoilt["c"][8, 0], spoilt["b_eq"][9, 0] = INF, -INF, INF
    clean, result = (member(si.solve_lp(**data, method=method), ...) for data in (family, spoilt))
    assert (result.status[:10] == Status.INVALID_INPUT).all()
    np.testing.assert_array_equal(result.x[10:], clean.x[10:])


@pytest.mark.parametrize("method", ["auto", "interior_point", "active_set"])
def test_qps_meet_their_optimality_conditions(method):
    family, infeasible = convex_qps(), mixed_lps()[1] == Status.INFEASIBLE
    result = member(si.solve_qp(**family, method=method), ...)
    proved = np.isin(result.status, PROVED)
    assert np.sum(~proved) <= (0 if method == "auto" else 5)
    np.testing.assert_array_equal(result.status[proved] == Status.INFEASIBLE, infeasible[proved])
    for k in np.flatnonzero(proved):
        assert_certified(member(family, k), member(result, k))


def test_semidefinite_qps():
    F = np.random.default_rng(3).integers(-2, 3, (COUNT, N, 2))
    family = mixed_lps()[0] | {"P": F @ F.transpose(0, 2, 1)}
    result = member(si.solve_qp(**family), ...)
    assert np.sum(~np.isin(result.status, PROVED)) <= 5 and np.sum(result.status == Status.UNBOUNDED) > 10
    for k in np.flatnonzero(np.isin(result.status, PROVED)):
        assert_certified(member(family, k), member(result, k))


@pytest.mark.parametrize("method", ["auto", "interior_point", "active_set"])
def test_hard_qps(method):
    problems = [
        {"P": [[1]], "c": [0], "lower": 0},  # an active bound with a zero multiplier
        {"P": [[1, 0], [0, -1]], "c": [0, 0], "lower": -1, "upper": 1},
        {"P": [[2, 2], [0, 2]], "c": [-3, -3]},  # an upper triangle alone
    ]
    result = solve_among(problems, si.solve_qp, method=method)
    assert result.status.tolist() == [Status.OPTIMAL, Status.INVALID_INPUT, Status.OPTIMAL]
    assert abs(result.x[0, 0]) < 1e-6
    np.testing.assert_allclose(result.x[2, :2], [1, 1], atol=1e-9)


@pytest.mark.parametrize("quadratic", [False, True])
def test_warm_start_after_new_rows_and_bounds(quadratic):
    solve, family = (si.solve_qp, convex_qps()) if quadratic else (si.solve_lp, mixed_lps()[0])
    looser = family | {"b_ub": np.where(np.arange(UB) == UB - 1, INF, family["b_ub"]), "upper": family["upper"] + 1}
    exact, cold = (member(solve(**family, method=method), ...) for method in ("auto", "active_set"))
    warm = member(solve(**family, warm_start=solve(**looser, method="active_set"), method="active_set"), ...)
    again = member(solve(**family, warm_start=cold, method="active_set"), ...)
    assert_agrees(warm, exact.status, exact.objective, 10)
    assert warm.iterations[cold.success].mean() < 0.7 * cold.iterations[cold.success].mean()
    assert again.iterations[cold.success].mean() < 0.2


@pytest.mark.parametrize("method", LP_METHODS[1:])
def test_iteration_limit_keeps_a_point(method):
    result = member(si.solve_lp(**mixed_lps()[0], method=method, max_iter=1), ...)
    limited = result.status == Status.ITERATION_LIMIT
    assert limited.sum() > 100 and result.iterations.max() == 1
    assert np.isfinite(result.x[limited]).all()


def test_new_values_and_tolerances_compile_nothing(compilations):
    si.solve_lp(**small_integer_lps(COUNT, 5), method="interior_point")
    compilations.clear()
    si.solve_lp(**small_integer_lps(COUNT, 6), method="interior_point", tol=1e-6, max_iter=50)
    assert not compilations


@pytest.mark.parametrize(
    ("variables", "rows", "warm", "pivots"),
    [(40, 5, False, True), (80, 8, False, False), (80, 8, True, True), (80, 80, False, False), (80, 240, False, True)],
)
def test_auto_pivots_according_to_the_shape(variables, rows, warm, pivots, target):
    pivots &= target == "cpu"
    program = make_program(c=np.ones(variables), A_ub=np.ones((rows, variables)), b_ub=np.ones(rows))
    assert careful_methods("auto", program, warm) == ((SIMPLEX, INTERIOR_POINT) if pivots else (INTERIOR_POINT,))


def test_round_off_from_a_far_unconstrained_minimum_does_not_stop_the_active_set_method():
    """Equalities and fixed variables fix x, which is 1e9 times smaller than the point that the method starts from."""
    rng = np.random.default_rng(0)
    A, x = rng.normal(size=(50, 2, 4)), 1e-9 * rng.normal(size=(50, 4))
    ends = {"lower": np.where([1, 1, 0, 0], x, -1), "upper": np.where([1, 1, 0, 0], x, 1)}
    b = np.einsum("bij,bj->bi", A, x)
    result = si.solve_qp(np.eye(4) + 0.3, rng.normal(size=(50, 4)), A_eq=A, b_eq=b, **ends, method="active_set")
    assert result.success.all()
    np.testing.assert_allclose(result.x, x, atol=1e-18)


def test_dependent_equalities_that_are_at_odds_are_proved_infeasible():
    """Round-off in the steps keeps the iterates from ever being a certificate as they stand."""
    rng = np.random.default_rng(3)
    point = rng.integers(-2, 3, (COUNT, N, 1)) / 2
    A, E = (rng.standard_normal((COUNT, rows, N)).round(2) for rows in (UB, EQ))
    E[:, -1] = E[:, 0]
    family = {"c": rng.standard_normal((COUNT, N)), "lower": point[..., 0] - 1, "upper": point[..., 0] + 2}
    family |= {"A_ub": A, "b_ub": (A @ point)[..., 0] + 1, "A_eq": E, "b_eq": (E @ point)[..., 0]}
    family["b_eq"][:, -1] += 10 ** rng.uniform(-3, 1, COUNT)
    result = member(si.solve_lp(**family, method="interior_point"), ...)
    assert np.mean(result.status == Status.INFEASIBLE) > 0.998 and not np.any(result.status == Status.OPTIMAL)
    assert_certified(member(family, 0), member(result, 0))


@pytest.mark.parametrize("is_quadratic", [False, True])
def test_pivoting_judges_a_row_as_the_final_check_does(is_quadratic):
    """At x = (1, 1) the row is violated by less than pivots usually heed, but by more than the tolerance."""
    limit = 2 - 1e-12
    problem = {"c": [-1, -1], "A_ub": [[1, 1]], "b_ub": [limit], "lower": 0, "upper": 1}
    solve = functools.partial(si.solve_qp, np.broadcast_to(np.eye(N), (COUNT, N, N))) if is_quadratic else si.solve_lp
    result = member(solve_among([problem], solve, method="active_set", tol=1e-13), 0)
    assert result.status == Status.OPTIMAL
    assert result.x[:2].sum() == pytest.approx(limit, rel=1e-14, abs=0)


def hard_polyhedra(rng, count=200, n=12, m=30):
    """Degenerate, with free variables, and infeasible about a third of the time."""
    A = np.round(rng.normal(size=(count, m, n))) * (rng.random((count, m, n)) < 0.5)
    point = rng.integers(-2, 3, (count, n)).astype(float)
    b = np.einsum("bmn,bn->bm", A, point) + np.round(rng.uniform(-0.55, 1, (count, m)))
    c = -np.einsum("bmn,bm->bn", A, rng.integers(0, 2, (count, m)))
    return {"c": c, "A_ub": A, "b_ub": b, "lower": np.full((count, n), -INF), "upper": np.full((count, n), INF)}


@pytest.mark.parametrize("change", ["none", "no cost", "far bounds"])
def test_the_simplex_method_ends_at_a_vertex_or_a_certificate(change):
    rng = np.random.default_rng(0)
    family = hard_polyhedra(rng)
    family["c"] *= change != "no cost"
    status, objective = map(np.array, zip(*(highs(member(family, k)) for k in range(200)), strict=True))
    far = 10 ** rng.uniform(3, 30, family["c"].shape)
    given = family | ({"lower": -far, "upper": far} if change == "far bounds" else {})
    result = member(si.solve_lp(**given, method="active_set"), ...)
    assert np.sum(status == Status.INFEASIBLE) > 20
    assert_agrees(result, status, objective, 0)
    for k in np.flatnonzero(result.success):
        A, b = family["A_ub"][k], family["b_ub"][k]
        assert np.linalg.matrix_rank(A[b - A @ result.x[k] < 1e-9]) == np.linalg.matrix_rank(A)


def test_the_active_set_method_certifies_ill_conditioned_qps(precision):
    """Pivots on a Gram matrix solve hardly any of these."""
    rng = np.random.default_rng(0)
    family = hard_polyhedra(rng)
    Q = np.linalg.qr(rng.normal(size=(200, 12, 12)))[0]
    family["P"] = Q * np.geomspace(1, 1e-8 if precision == "float64" else 1e-5, 12) @ Q.mT
    given = {name: array.astype(precision) for name, array in family.items()}
    result = member(si.solve_qp(**given, method="active_set"), ...)
    is_proved = np.isin(result.status, PROVED)
    assert is_proved.mean() >= 0.99
    for k in np.flatnonzero(is_proved):
        assert_certified(member(given, k), member(result, k), 1e-7 if precision == "float64" else 1e-4)


def test_pivots_without_any_row():
    box = {"lower": [-1, -INF], "upper": [2, 3], "method": "active_set"}
    assert si.solve_lp([1, -1], **box).x.tolist() == [-1, 3]
    assert si.solve_lp([1, 1], **box).ray.tolist() == [0, -1]
    np.testing.assert_allclose(si.solve_qp(np.eye(2), [3, -1], method="active_set").x, [-3, 1])
