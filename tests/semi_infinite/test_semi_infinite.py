import math
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.interpolate import KroghInterpolator

import jaxopt_si as si
from jaxopt_si import Status
from jaxopt_si.core.functions import make_params, stage
from jaxopt_si.core.settings import standard_settings
from jaxopt_si.semi_infinite.cutting.exchange import _exchanged
from jaxopt_si.semi_infinite.cutting.state import Cuts
from scripts.checks.semi_infinite_problems import CASES, cosine_problem
from tests.helpers import central_difference


@pytest.mark.parametrize("name", ["one-sided tan 20", "one-sided 1/(1+t^2) 20", "Reemtsen 3D 2"])
@pytest.mark.slow
def test_known_optima(name):
    case = CASES[name]
    result = case.solve()
    assert result.success and result.objective == pytest.approx(case.optimum, rel=1e-7, abs=1e-7)
    assert case.violation(result.x, 10**5) < 1e-7 and result.bound <= case.optimum + 1e-9 * case.optimum


@pytest.mark.slow
def test_a_symmetric_problem():
    """An evenly spread start would give each cut twice, and too few to bound the relaxations."""
    result = CASES["cosine 50"].solve()
    assert result.success and result.iterations < 8 and result.objective == pytest.approx(0.1247564840006, abs=1e-9)


def test_tan_matches_its_hermite_interpolant():
    result = CASES["one-sided tan 8"].solve()
    inner = (np.polynomial.Legendre.basis(4).deriv().roots() + 1) / 2  # Lobatto's points
    nodes, values = (
        np.r_[0, np.repeat(inner, 2), 1],
        np.r_[0, np.c_[np.tan(inner), np.cos(inner) ** -2].ravel(), np.tan(1)],
    )
    expected = KroghInterpolator(nodes, values).derivatives(0, 8) / [math.factorial(k) for k in range(8)]
    np.testing.assert_allclose(result.x, expected, atol=1e-6)
    np.testing.assert_allclose(result.points[:5], np.r_[0, inner, 1], atol=1e-6)
    np.testing.assert_allclose(result.multipliers[:5], [1 / 20, 49 / 180, 16 / 45, 49 / 180, 1 / 20], atol=1e-6)


@pytest.mark.slow
def test_the_papers_methods():
    case = cosine_problem(8)
    auto, relaxed, inexact = (case.solve(method=method, tol=1e-6) for method in ("auto", "relaxed", "inexact"))
    for result in relaxed, inexact:
        assert result.success and result.objective == pytest.approx(float(auto.objective), abs=2e-6)
        assert result.iterations > 2 * auto.iterations
    assert inexact.inner_iterations / inexact.iterations < relaxed.inner_iterations / relaxed.iterations


def above(x, t, p):
    """One function of two variables, whose parameters turn it into each hard case."""
    shapes = jnp.array([1, jnp.sqrt(t), -jnp.abs(t - 0.3), jnp.exp(-(((t - 0.61803) / 5e-4) ** 2)), t**2])
    return p["level"] * x[0] + (t - p["pivot"]) * x[1] - p["mix"] @ shapes + 0 * jnp.sqrt(p["defined_to"] - t)


HARD = {  # c, level, pivot, mix, defined_to; then the optimum
    "infinite slope": ([1, 0.01], 1, 0, [0, 1, 0, 0, 0], 2, 0.1),
    "kink": ([1, 0.3], 1, 0, [1, 0, 1, 0, 0], 2, 1),
    "narrow bump": ([1, 0], 1, 0.61803, [0, 0, 0, 1, 0], 2, 1),
    "unbounded first relaxation": ([1, 1e-4], 1, 0, [0, 1, 0, 0, 0], 2, 0.01),
    "infeasible": ([1, 0], 0, 0.5, [1, 0, 0, 0, 0], 2, np.inf),
    "unbounded": ([1, 2], 1, 0, [0, 1, 0, 0, 0], 2, -np.inf),
    "undefined": ([1, 0.5], 1, 0, [1, 0, 0, 0, 0], 0.7, np.nan),
}


def solve_hard(**options):
    c, *params = (np.array(column, float) for column in list(zip(*HARD.values(), strict=True))[:5])
    params = dict(zip(("level", "pivot", "mix", "defined_to"), params, strict=True))
    return si.solve_lsip(c, si.ForAll(lambda *a: above(*a), 0, 1), params=params, batched=True, **options)


def test_hard_members_of_one_family(compilations):
    result = solve_hard()
    assert result.status.tolist() == [0, 0, 0, 0, Status.INFEASIBLE, Status.UNBOUNDED, Status.INVALID_INPUT]
    np.testing.assert_allclose(result.objective, [case[-1] for case in HARD.values()], atol=2e-8)
    assert (
        result.worst_point[-1] > 0.7
        and result.ray[5] @ [1, 2] < 0
        and min(result.ray[5][0], result.ray[5].sum()) > -1e-7
    )
    compilations.clear()
    solve_hard(tol=1e-7)
    assert not compilations


def test_limits_keep_the_best_point(ctrl_c):
    seen = []
    stopped = {
        Status.ITERATION_LIMIT: solve_hard(max_iter=1),
        Status.TIME_LIMIT: solve_hard(time_limit=0, progress=True),
        Status.INTERRUPTED: solve_hard(callback=lambda news: seen.append(news) or ctrl_c()),
    }
    for status, result in stopped.items():
        assert result.status[0] == status and np.isfinite(result.x[0]).all()
        assert result.violation[0] > 1e-6 and 0 < result.bound[0] < 0.1
    assert [news.iterations for news in seen] == [1]


def test_derivatives_with_few_contact_points():
    """Three variables and one inner contact point beside an end, a second constraint, a kink, and a quadratic cost."""

    def solve(data):
        def kinked(x, t, p):
            return x[3] + jnp.abs(t - p[1]) * (1 + t) - t / 2

        smooth = si.ForAll(
            lambda x, t, p: x[0] + x[1] * t + x[2] * t**2 - jnp.exp(p[0] * t) * data["closed"], data["end"], 1.0
        )
        rows = {"A_ub": jnp.array([[0, 0, 0, 0, -1.0]]), "b_ub": data["b"], "P": jnp.diag(data["P"])}
        result = si.solve_lsip(data["c"], [smooth, si.ForAll(kinked, 0, lambda p: 1 + p[1])], **rows, params=data["p"])
        return jnp.append(result.x, result.objective)

    data = {
        "c": np.array([1, 1 / 2, 1 / 3, 1, 1]),
        "p": np.array([-1.2, 0.4]),
        "closed": np.array(1.0),
        "end": np.array(0.05),
    }
    data |= {"b": np.array([1.0]), "P": np.array([0.01, 0, 0.01, 0, 0.1])}
    direction = jax.tree.map(lambda leaf: np.random.default_rng(leaf.size).uniform(0.5, 1, leaf.shape), data)
    direction["P"] *= data["P"]
    pushed = jax.jvp(solve, (data,), (direction,))[1]
    np.testing.assert_allclose(pushed, central_difference(solve, data, direction, 1e-4), rtol=1e-4, atol=1e-6)
    pulled = jax.grad(lambda data: solve(data).sum())(data)
    assert sum(map(np.vdot, jax.tree.leaves(pulled), jax.tree.leaves(direction))) == pytest.approx(
        float(pushed.sum()), abs=1e-6
    )


def tangent_line(at):
    """The lowest line above sqrt at `at` has the value sqrt(at) there."""
    return si.solve_lsip(jnp.array([1, at]), si.ForAll(lambda x, t: x[0] + x[1] * t - jnp.sqrt(t), 0, 1)).objective


def test_under_jit_and_vmap_with_a_failed_member():
    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(tangent_line)))(jnp.array([0.25, 0.64, jnp.nan]))
    np.testing.assert_allclose(values, [0.5, 0.8, np.nan], atol=1e-8)
    np.testing.assert_allclose(slopes, [1, 0.625, 0], atol=1e-6)


@pytest.mark.filterwarnings("error")
def test_float64_without_the_switch():
    with jax.enable_x64(False):
        value, slope = tangent_line(0.25), jax.grad(tangent_line)(0.25)
        assert float(jax.jacfwd(tangent_line)(0.25)) == pytest.approx(float(slope))
    assert value.dtype == np.float64 and abs(value - 0.5) < 1e-9 and abs(float(slope) - 1) < 1e-6


def test_functions_are_told_apart_by_their_numbers():
    def code(number, table):
        inner = jax.jit(lambda x: x @ np.array(table))
        return stage("f", lambda x: number * inner(x), ((2,),), make_params(None, False))

    def same(one, other):
        return one.code == other.code and all(map(np.array_equal, one.inputs, other.inputs))

    assert same(code(0.1, [1.0, 2]), code(0.1, [1.0, 2]))
    assert not same(code(0.1, [1.0, 2]), code(np.nextafter(0.1, 1).item(), [1.0, 2]))
    assert not same(code(0.1, [1.0, 2]), code(0.1, [1.0, 3]))


def test_four_dimensions():
    ball = si.ForAll(lambda x, t: x[0] + jnp.sum((t - 0.3) ** 2) - jnp.sum(t), np.zeros(4), 1)
    assert si.solve_lsip([1], ball).objective == pytest.approx(4 * 0.55, abs=1e-8)


@pytest.mark.parametrize(
    ("fn", "lower", "upper", "error", "message"),
    [
        (lambda x, t: x[1] - jnp.abs(x[0] - t), 0, 1, ValueError, "not affine"),
        (lambda x, t: x[0] - np.sin(t), 0, 1, TypeError, "jax.numpy"),
        (lambda x, t: x[0] if t > 0 else x[1], 0, 1, TypeError, "jnp.where"),
        (lambda x, t: x[0], 1, 0, ValueError, "empty"),
        (lambda x, t: x[0], 0, np.inf, ValueError, "not finite"),
        (lambda x, t: x[0], [0, 0], [1, 1, 1], ValueError, "shapes"),
    ],
)
def test_bad_constraints(fn, lower, upper, error, message):
    with pytest.raises(error, match=message):
        si.solve_lsip([1, 1], si.ForAll(fn, lower, upper))


@standard_settings()
def test_the_worst_violation_enters_although_every_cut_has_a_multiplier():
    slots, fresh_slots = np.zeros(4, np.int32), np.zeros(2, np.int32)
    cuts = Cuts(np.zeros((4, 1)), slots, np.ones((4, 1)), np.array([1.0, 1.1, 3.0, 1.2]), slots)
    fresh = Cuts(np.ones((2, 1)), fresh_slots, np.ones((2, 1)), np.array([0.9, 0.5]), fresh_slots)
    design, state = SimpleNamespace(method="inexact", is_curved=False), SimpleNamespace(cuts=cuts, rounds=7)
    kept, _ = _exchanged(design, state, jnp.ones(1), jnp.ones(4), fresh, jnp.array([1.0, 5.0]))
    assert sorted(kept.b.tolist()) == [0.5, 1.0, 1.1, 1.2]
