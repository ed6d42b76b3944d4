import itertools

import jax
import numpy as np
import pytest
from scipy.optimize import Bounds, LinearConstraint, milp

import jaxopt_si as si
from jaxopt_si import Status
from jaxopt_si.convex.recipe import inner
from jaxopt_si.search.integer.plunger import Plunger
from scripts.benchmarks import rivals
from scripts.checks import kkt
from scripts.checks.truth import by_clarabel
from scripts.problems import families, integer_workloads
from tests.helpers import central_difference, member

INTEGER = np.array([1, 1, 1, 0, 0], bool)


def small_problems(kind, count=100):
    rng = np.random.default_rng(len(kind))
    data = {
        "c": rng.standard_normal((count, 5)),
        "A_ub": rng.integers(-4, 5, (count, 4, 5)) / 2,
        "b_ub": rng.uniform(-1.5, 3, (count, 4)),
    }
    data |= {"A_eq": rng.integers(-2, 3, (count, 1, 5)), "b_eq": rng.integers(-2, 3, (count, 1)) / 2}
    data |= {"lower": np.tile([0, -1, 0, -1, -0.5], (count, 1)), "upper": np.tile([1, 1, 3, 1, 2], (count, 1))}
    if kind == "quadratic":
        F = rng.standard_normal((count, 5, 5))
        data["P"] = F @ F.mT / 5
    if kind == "cone":
        data |= {"G": rng.standard_normal((count, 3, 5)), "h": rng.standard_normal((count, 3)) + np.array([2, 0, 0])}
    return data, {"cones": (3,)} if kind == "cone" else {}


def by_enumeration(problem):
    least, full = np.inf, kkt.complete(problem)
    for values in itertools.product(range(2), range(-1, 2), range(4)):
        fixed = {"A_eq": np.r_[full["A_eq"], np.eye(5)[:3]], "b_eq": np.r_[full["b_eq"], values]}
        found = by_clarabel(
            problem
            | fixed
            | {side: np.where(INTEGER, end, full[side]) for side, end in (("lower", -np.inf), ("upper", np.inf))}
        )
        least = min(least, found.obj_val) if "Solved" in str(found.status) else least
    return least


@pytest.mark.parametrize("kind", ["linear", "quadratic", "cone"])
def test_agrees_with_enumeration(kind):
    data, cones = small_problems(kind)
    result = si.solve_mip(**data, integrality=INTEGER, **cones)
    least = np.array([by_enumeration(member(data, k) | cones) for k in range(100)])
    assert 5 < np.isinf(least).sum() < 70
    np.testing.assert_array_equal(result.status, np.where(np.isinf(least), Status.INFEASIBLE, Status.OPTIMAL))
    np.testing.assert_allclose(result.objective, least, rtol=2e-6, atol=2e-6)
    assert np.all(result.bound <= least + 1e-7)
    for k in np.flatnonzero(result.success):
        assert kkt.violation(member(data, k) | cones, result.x[k]) < 1e-7 and not np.any(result.x[k, :3] % 1)


def test_portfolios_branch_on_the_assets_that_are_held():
    family = families.portfolios(8, assets=8, most_held=3)
    result = si.solve_mip(**family)
    subsets = [np.isin(np.arange(8), held) for held in itertools.combinations(range(8), 3)]
    for k in range(8):
        weights = {"c": family["c"][k, :8], "G": family["G"][k, :, :8], "h": family["h"], "cones": family["cones"]}
        weights |= {"A_eq": np.ones((1, 8)), "b_eq": np.ones(1), "lower": np.zeros(8)}
        found = [by_clarabel(weights | {"upper": 1.0 * held}) for held in subsets]
        least = min((one.obj_val for one in found if "Solved" in str(one.status)), default=np.inf)
        assert result.objective[k] == pytest.approx(least, abs=2e-6)
    assert result.iterations.mean() < 22  # 30 when every fractional indicator counts alike


def test_cuts_and_presolve_agree_with_highs():
    """One problem a call, as only a lone LP gets cuts."""
    rng = np.random.default_rng(0)
    for _ in range(60):
        A, c = (
            rng.integers(-6, 12, (5, 8)) * rng.choice([1, 1, 0.37], (5, 1)),
            -rng.integers(1, 20, 8) * rng.choice([1, 0.13]),
        )
        b, integer, lower, upper = (
            rng.uniform(5, 40, 5),
            rng.random(8) < 0.8,
            rng.choice([0, -2], 8),
            rng.choice([1, 4, 30], 8),
        )
        expected = milp(
            c,
            constraints=LinearConstraint(A, ub=b),
            integrality=integer,
            bounds=Bounds(lower, upper),
            options={"mip_rel_gap": 0},
        )
        result = si.solve_mip(c, integer, A, b, lower=lower, upper=upper)
        assert result.success and result.objective == pytest.approx(expected.fun, rel=3e-6, abs=1e-5)


@pytest.mark.parametrize("big", [1e6, 1e9, 1e12])
@pytest.mark.parametrize("upper", [5, np.inf])
@pytest.mark.quick
def test_big_m(big, upper):
    # Making anything costs 10 to set up, and at least one unit is needed.
    result = si.solve_mip([1, 10], [0, 1], [[1, -big]], [0], lower=[1, 0], upper=[upper, 1])
    assert result.success and result.x.tolist() == [1, 1]


def test_redundant_equalities_with_rounded_data():
    A = [[1, 1, 0, 0, 0], [0, 0, 1, 1, 0], [1, 0, 1, 0, 0], [0, 1, 0, 1, 0]]
    result = si.solve_mip([1, 2, 3, 1, 1], [0, 0, 0, 0, 1], A_eq=A, b_eq=[1 / 3, 2 / 3, 0.5, 0.5 + 1e-10], lower=0)
    assert result.success and result.objective == pytest.approx(4 / 3)


def test_statuses_within_a_family():
    c, b = [[0, 1], [0, -1], [0, 1], [0, -1], [np.nan, 0]], [[2], [2], [1], [1], [2]]
    result = si.solve_mip(c, [1, 0], A_eq=[[2, 0]], b_eq=b, lower=0)
    assert result.status.tolist() == [0, Status.UNBOUNDED, Status.INFEASIBLE, Status.INFEASIBLE, Status.INVALID_INPUT]
    np.testing.assert_array_equal(result.objective, [0, -np.inf, np.inf, np.inf, np.nan])


def test_limit_with_no_incumbent():
    result = si.solve_mip([1, 1], 1, A_eq=[[2, -2]], b_eq=[1], heuristics=(), max_nodes=5)
    assert result.status in (Status.ITERATION_LIMIT, Status.INFEASIBLE) and np.isnan(result.x).all()
    stopped = si.solve_mip(**small_problems("linear")[0], integrality=INTEGER, max_nodes=0)
    assert np.sum(stopped.status == Status.ITERATION_LIMIT) > 30 and np.isinf(stopped.objective).all()


def test_annealing_finds_optima_but_never_claims_them():
    data, _ = small_problems("linear")
    proved, annealed = (
        si.solve_mip(**data, integrality=INTEGER, **more) for more in ({}, {"method": "annealing", "max_nodes": 5})
    )
    assert not annealed.success.any() and np.all(annealed.objective >= proved.bound - 1e-9)
    assert np.mean(annealed.objective[proved.success] < proved.objective[proved.success] + 1e-6) > 0.7


def test_derivatives_hold_the_integers():
    data = jax.tree.map(np.float64, small_problems("quadratic")[0])
    solved = si.solve_mip(**data, integrality=INTEGER).success & (data["A_eq"][:, 0, 3:] != 0).all(axis=1)
    varied = {name: data[name] for name in ("c", "P", "b_ub")}
    direction = {name: np.random.default_rng(0).uniform(size=array.shape) for name, array in varied.items()} | {
        "P": data["P"]
    }

    def outcome(varied):
        result = si.solve_mip(**data | varied, integrality=INTEGER, gap=0)
        return result.x[solved], result.objective[solved]

    for ours, expected in zip(
        jax.jvp(outcome, (varied,), (direction,))[1], central_difference(outcome, varied, direction), strict=True
    ):
        np.testing.assert_allclose(ours, expected, rtol=1e-5, atol=1e-6)


@pytest.mark.parametrize(("integrality", "message"), [([1], "shape"), ([2, 0], "zeros and ones")])
def test_bad_masks(integrality, message):
    with pytest.raises(ValueError, match=message):
        si.solve_mip([1, 1], integrality)


def fixed_charge_transport(seed, sources=4, sinks=6):
    """Flows, then whether each route is open. Demands span four decades."""
    rng = np.random.default_rng(seed)
    demand = 10.0 ** rng.uniform(0, 4, sinks)
    routes = sources * sinks
    only_if_open = np.c_[np.eye(routes), -demand.sum() * np.eye(routes)]
    supplies = np.c_[np.kron(np.eye(sources), np.ones(sinks)), np.zeros((sources, routes))]
    return {
        "c": np.r_[rng.uniform(1, 2, routes), rng.uniform(100, 5000, routes)],
        "A_ub": np.r_[only_if_open, supplies],
        "b_ub": np.r_[np.zeros(routes), np.full(sources, demand.sum() / 3)],
        "A_eq": np.c_[np.tile(np.eye(sinks), sources), np.zeros((sinks, routes))],
        "b_eq": demand,
        "lower": 0,
        "upper": np.repeat([np.inf, 1], routes),
        "integrality": np.repeat([False, True], routes),
    }


def test_sound_vertices_are_not_solved_again(monkeypatch):
    monkeypatch.setattr(inner, "INTERIOR_POINT", inner.INTERIOR_POINT._replace(start=None))  # so a second solve raises
    for seed in 5, 14:
        data = fixed_charge_transport(seed)
        rows = [
            LinearConstraint(data["A_ub"], ub=data["b_ub"]),
            LinearConstraint(data["A_eq"], data["b_eq"], data["b_eq"]),
        ]
        box = Bounds(0, data["upper"])
        exact = milp(
            data["c"], constraints=rows, integrality=data["integrality"], bounds=box, options={"mip_rel_gap": 0}
        )
        result = si.solve_mip(**data)
        assert result.success and float(result.objective) == pytest.approx(exact.fun, rel=1e-6)


@pytest.mark.parametrize("make", integer_workloads.WORKLOADS)
def test_plunges_agree_with_highs_or_with_a_search_by_levels(make, monkeypatch):
    data = make(8, seed=3)
    result = si.solve_mip(**data)
    stopped = si.solve_mip(**data, max_nodes=9)
    assert stopped.iterations.max() <= 9 and (stopped.bound <= result.objective + 1e-9).all()
    if "P" in data:
        monkeypatch.setattr(Plunger, "for_problem", lambda *_: None)
        expected = si.solve_mip(**data).objective
    else:
        expected = rivals.objectives(data, rivals.highs_integer(data)())
    assert result.success.all()
    np.testing.assert_allclose(result.objective, expected, rtol=2e-6)


def test_sparse_matrices():
    A = si.Sparse([[5, 4, 3], [5, 2, 2]], [0, 0, 0], [0, 1, 2], (1, 3))
    assert si.solve_mip([-6, -5, -4], 1, A, [7], lower=0, upper=1).objective.tolist() == [-9, -11]
