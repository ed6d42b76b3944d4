"""The lean methods against the careful ones, on families with every kind of structure and every kind of member."""

import functools

import jax
import numpy as np
import pytest
from jax.extend.core import jaxprs_in_params

import jaxopt_si as si
from jaxopt_si import Status
from jaxopt_si.convex.analysis.pattern import Pattern, find_pattern
from jaxopt_si.convex.attempts import _by_proposer, proposed
from jaxopt_si.convex.methods.interior_point.careful import INTERIOR_POINT
from jaxopt_si.convex.methods.interior_point.lean import LeanSteps
from jaxopt_si.convex.methods.ranged import RangedMethod
from jaxopt_si.convex.options import ConvexOptions, make_stopping
from jaxopt_si.convex.recipe.analyse import analyse
from jaxopt_si.convex.recipe.choices import wanted_only
from jaxopt_si.convex.task import Task
from jaxopt_si.core.inputs import make_program
from jaxopt_si.core.settings import standard_settings
from jaxopt_si.execution.target import ACCELERATOR, CPU, targeting
from scripts.benchmarks.rivals import varying
from scripts.problems import families, workloads
from tests.helpers import assert_certified, central_difference, member

COUNT = 40


def mixed_lp(count):
    """Shared rows of small whole numbers, some of them dependent; costs and right-hand sides both differ."""
    rng = np.random.default_rng(0)
    A, E, point = rng.integers(-2, 3, (5, 9)), rng.integers(-1, 2, (3, 9)), rng.integers(0, 3, (count, 9))
    E = np.r_[E, E[:1] + E[1:2]]
    room = rng.integers(0, 3, (count, 8))
    rows = {"A_ub": np.r_[A, -A[:3]], "b_ub": point @ np.r_[A, -A[:3]].T + room, "A_eq": E, "b_eq": point @ E.T}
    return {"c": rng.standard_normal((count, 9)), **rows, "lower": 0, "upper": np.tile([4, np.inf, 3], 3)}


def control(count):
    """States and inputs interleaved, and a P that is definite only where the dynamics hold."""
    data = workloads.mpc_staged(count, horizon=2)
    order = np.random.default_rng(0).permutation(30)
    moved = {name: data[name][..., order] for name in ("c", "A_eq", "lower", "upper")}
    return data | moved | {"P": np.diag(1.0 * (order >= 24) + (order < 6))}


def soft_control(count):
    data = workloads.mpc_condensed(count, horizon=2)
    loosened = np.c_[data["A_ub"], -np.tile(np.eye(24), (2, 1))]
    box = {"lower": np.r_[np.full(6, -0.5), np.zeros(24)], "upper": np.r_[np.full(6, 0.5), np.full(24, np.inf)]}
    c = np.c_[data["c"], np.full((count, 24), 0.7)]
    return {"P": np.pad(data["P"], (0, 24)), "c": c, "A_ub": loosened, "b_ub": data["b_ub"] - 3.5, **box}


FAMILIES = {
    "shared LP": (mixed_lp, RangedMethod),
    "own LP": (workloads.collision, RangedMethod),
    "eliminated QP": (control, RangedMethod),
    "own equalities": (functools.partial(workloads.mpc_varying, horizon=2), RangedMethod),
    "slack columns": (soft_control, RangedMethod),
    "split QP": (workloads.markowitz, RangedMethod),
    "linked blocks": (workloads.svm, LeanSteps),
    "blocks of cones": (workloads.landing, LeanSteps),
}


def spoilt(data):
    """The first members become invalid, far out, infeasible, degenerate and, if bounds allow, unbounded."""
    data = {name: value if name == "cones" else np.array(value, float) for name, value in data.items()}
    n = data["c"].shape[-1]
    data["c"] = data["c"] + np.zeros((COUNT, n))
    data |= {side: data.get(side, end) + np.zeros((COUNT, n)) for side, end in (("lower", -np.inf), ("upper", np.inf))}
    data["c"][0, 0] = np.nan
    data["c"][1] *= 1e9
    data["lower"][2, 0], data["upper"][2, 0] = 2, 1
    data["c"][3] = 0
    data["lower"][4], data["upper"][4], data["c"][4] = -np.inf, np.inf, np.arange(n) % 3
    return data


def solver(data):
    return si.solve_socp if "cones" in data else si.solve_qp if "P" in data else si.solve_lp


def in_stages(data):
    """The kind of lean method, the lean method's verified answers, and the careful method's."""
    with standard_settings():
        program = make_program(**data)
        first = wanted_only(INTERIOR_POINT, program)
        careful = _by_proposer["quick"](first, Task(program, make_stopping(program), None), Pattern())
        return type(analyse(program, ConvexOptions()).recipe.first), *member(
            (solver(data)(**data, rescue=False), careful), ...
        )


@functools.cache
def truth(name):
    with jax.enable_x64(True), targeting(CPU):
        return in_stages(spoilt(FAMILIES[name][0](COUNT)))


def assert_agrees(lean, careful, tol, least_share):
    claims = lean.status == Status.OPTIMAL
    is_comparable = claims & (careful.status == Status.OPTIMAL)
    assert not np.isin(careful.status[claims], [Status.INFEASIBLE, Status.UNBOUNDED, Status.INVALID_INPUT]).any()
    np.testing.assert_allclose(lean.objective[is_comparable], careful.objective[is_comparable], rtol=tol, atol=tol)
    assert claims[5:][careful.status[5:] == Status.OPTIMAL].mean() >= least_share


@pytest.mark.parametrize("name", FAMILIES)
def test_proposals_agree_with_the_careful_method(name):
    route, lean, careful = truth(name)
    assert route == FAMILIES[name][1] and careful.status[[0, 2]].tolist() == [Status.INVALID_INPUT, Status.INFEASIBLE]
    assert_agrees(lean, careful, 1e-7, 1)


def lean_answers(name):
    data = spoilt(FAMILIES[name][0](COUNT))
    return member(solver(data)(**data, rescue=False), ...)


@pytest.mark.filterwarnings("ignore:float64 data")
@pytest.mark.parametrize("name", FAMILIES)
def test_proposals_in_float32(name):
    careful = truth(name)[2]
    with jax.enable_x64(False):
        assert_agrees(lean_answers(name), careful, 3e-4, 0.98 if FAMILIES[name][1] == LeanSteps else 0.7)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["shared LP", "eliminated QP", "slack columns", "linked blocks"])
def test_an_accelerator_proposes_in_float32_and_finishes_in_float64(name):
    careful = truth(name)[2]
    with targeting(ACCELERATOR):
        assert_agrees(lean_answers(name), careful, 1e-7, 0.9)


def test_every_member_ends_with_its_own_proof():
    data = spoilt(mixed_lp(COUNT))
    result = member(si.solve_lp(**data), ...)
    assert result.status[:5].tolist() == [Status.INVALID_INPUT, 0, Status.INFEASIBLE, 0, Status.UNBOUNDED]
    for k in range(2, COUNT):
        assert_certified(data | {name: data[name][k] for name in varying(data)}, member(result, k))


def test_a_member_that_breaks_the_pattern_is_rescued():
    data = workloads.safety_filter(COUNT)
    data["A_ub"][:, 10:] = -data["A_ub"][:, :10]
    data["A_ub"][1, 10:] *= 7  # not among the members that are sampled
    assert find_pattern(make_program(**data)).mirrors is not None
    assert_certified(data | {name: data[name][1] for name in varying(data)}, member(si.solve_qp(**data), 1))


@pytest.mark.parametrize("name", ["shared LP", "eliminated QP", "slack columns"])
def test_gradients_in_shared_and_own_arrays_with_traced_matrices(name):
    data = {key: np.array(value, float) for key, value in FAMILIES[name][0](COUNT).items()}
    rng = np.random.default_rng(1)
    if name == "shared LP":  # off its degenerate vertices, with independent equalities
        data |= {"A_eq": data["A_eq"][:3], "b_eq": data["b_eq"][:, :3] + rng.random((COUNT, 3)) / 9}
        data["b_ub"] += rng.random((COUNT, 8))
    moving = {key: data.pop(key) for key in data.keys() - {"lower", "upper"}}
    weights = rng.standard_normal(moving["c"].shape[-1])

    def loss(moving):
        result = (si.solve_qp if "P" in moving else si.solve_lp)(**moving, **data)
        return jax.numpy.where(result.success, result.x @ weights + result.objective, 0).sum()

    direction = {key: rng.standard_normal(value.shape) * (value != 0) for key, value in moving.items()}
    direction |= {"P": moving["P"]} if "P" in moving else {}
    gradient = (jax.jit(jax.grad(loss)) if name == "eliminated QP" else jax.grad(loss))(moving)
    slope = sum(np.vdot(gradient[key], direction[key]) for key in moving)
    assert slope == pytest.approx(central_difference(loss, moving, direction, 1e-7), rel=1e-5)


def test_traced_equalities_may_depend_on_each_other():
    """There are enough of them for a few artificial variables to serve all. The answer is a projection."""
    rng = np.random.default_rng(0)
    E = rng.standard_normal((8, 14, 20))
    E[:, 3], E[:, 9] = E[:, 0] - E[:, 1], E[:, 2]
    point = rng.standard_normal((8, 20, 1))
    solve = jax.jit(
        lambda E: si.solve_qp(np.eye(20), np.zeros(20), None, None, E, (E @ point)[..., 0], upper=99, rescue=False)
    )
    result = solve(E)
    assert result.success.all()
    np.testing.assert_allclose(result.x, (np.linalg.pinv(E, rtol=1e-10) @ E @ point)[..., 0], atol=1e-9)


def test_float32_rounding_of_dependent_equalities_seldom_needs_a_rescue():
    data = jax.tree.map(np.float32, workloads.transport(256))
    with jax.enable_x64(False):
        assert si.solve_lp(**data, rescue=False).success.mean() > 0.9


def test_no_member_gets_a_copy_of_a_shared_matrix_or_of_its_gradient():
    data = workloads.mpc_condensed(1000, horizon=2)

    def loss(A, c):
        return jax.vmap(lambda c: si.solve_qp(data["P"], c, A, data["b_ub"][0]).x)(c).sum()

    text = jax.jit(jax.grad(loss)).lower(data["A_ub"], data["c"]).as_text()
    assert "1000x48x6x" not in text and "1000x6x48x" not in text and "1000x48x" in text


def test_two_sided_and_soft_rows_against_a_closed_form():
    """The nearest x to a target, with -1 <= x <= 1 at a price: it gives way once the pull exceeds that."""
    target, price = np.linspace(-4, 4, 23)[:, None] + np.zeros(2), np.array([1.5, np.inf])
    beyond = np.maximum(abs(target) - 1, 0)

    def solve(b_lb, price, A):
        return si.solve_qp(np.eye(2), -target, A, 1, b_lb=b_lb, soft=price)

    broken = np.maximum(beyond - price, 0)
    x = np.sign(target) * (np.minimum(abs(target), 1) + broken)
    for result in solve(-1, price, np.eye(2)), jax.jit(solve)(-np.ones(2), price, np.eye(2)):
        np.testing.assert_allclose(result.x, x, atol=1e-12)
        np.testing.assert_allclose(result.objective, (x * (x / 2 - target)).sum(axis=1) + 1.5 * broken[:, 0])
        np.testing.assert_allclose(result.dual_ub - result.dual_lb, target - x, atol=1e-12)
    by_side, by_price = jax.grad(lambda *both: solve(*both, np.eye(2)).objective.sum(), (0, 1))(-np.ones(2), price)
    np.testing.assert_allclose([by_side, by_price], [result.dual_lb.sum(axis=0), broken.sum(axis=0)], atol=1e-10)
    by_rows = jax.grad(lambda A: solve(-np.ones(2), price, A).objective.sum())(np.eye(2))
    np.testing.assert_allclose(by_rows, (target - x).T @ x, atol=1e-10)


def test_soft_rows_leave_no_member_infeasible_and_bad_prices_are_invalid():
    def solve(**more):
        return si.solve_lp([0.1], [[1], [-1]], b_lb=[2, 1], soft=[[1, 3], [np.inf, np.inf], [-1, 1]], **more)

    result = solve()
    assert result.status.tolist() == [0, Status.INFEASIBLE, Status.INVALID_INPUT] and result.dual_lb[1].min() > 0
    np.testing.assert_allclose([result.objective[0], solve(warm_start=result).x[0, 0]], [2.9, -1])
    with pytest.raises(ValueError, match="soft has shape"):
        si.solve_lp([1], [[1]], [1], soft=[1, 2])
    with pytest.raises(ValueError, match="b_lb was given without A_ub"):
        si.solve_lp([1], b_lb=[1])


def loops_in(jaxpr, inside=()):
    """Each loop or branch that the data decides, as the list of such primitives around it and itself."""
    for equation in jaxpr.eqns:
        own = (*inside, equation.primitive.name) if equation.primitive.name in ("while", "cond") else inside
        yield from [own] * (own != inside)
        for inner in jaxprs_in_params(equation.params):
            yield from loops_in(inner, own)


@pytest.mark.parametrize(
    ("data", "phases"),
    [
        (families.qp(16, 40, 120), 2),
        (workloads.foot_forces(16), 2),
        (workloads.mpc_condensed(16), 1),
        (workloads.svm(16), 2),
    ],
    ids=["dense", "cones", "shared", "blocks"],
)
@pytest.mark.filterwarnings("ignore:float64 data")
def test_on_an_accelerator_each_phase_is_one_loop_with_none_inside(data, phases):
    """Interior-point steps start in float32 and finish in float64."""
    with targeting(ACCELERATOR), jax.enable_x64(False), standard_settings():
        recipe, _, program, pattern, _ = analyse(make_program(**data), ConvexOptions())
        traced = jax.make_jaxpr(lambda task: proposed(recipe, task, pattern))(
            Task(program, make_stopping(program), None)
        )
    assert [path for path in loops_in(traced.jaxpr) if "while" in path] == [("while",)] * phases


@pytest.mark.slow
def test_rounds_and_waves_on_an_accelerator():
    with targeting(ACCELERATOR):
        assert si.minimax(jax.numpy.exp, 1, 0, 1).objective == pytest.approx(0.105933, abs=1e-6)
        assert si.solve_mip([-6, -5, -4], 1, [[5, 4, 3]], [7], lower=0, upper=1).objective == -9


def test_the_gradient_just_beside_a_kink():
    """This member has a row with a slack of 4e-5, and the interior-point steps leave it a multiplier as large."""
    data = {name: leaf[[2768] * 8] for name, leaf in families.qp(5000, 10, 30).items()}

    def total(c):
        x = si.solve_qp(**data | {"c": c}, method="interior_point").x
        return x.sum(), x[0]

    found, x = jax.grad(total, has_aux=True)(data["c"])
    active = data["A_ub"][0, data["b_ub"][0] - data["A_ub"][0] @ x < 1e-7]
    system = np.block([[data["P"][0], active.T], [active, np.zeros((9, 9))]])
    np.testing.assert_allclose(found[0], -np.linalg.solve(system, np.r_[np.ones(10), np.zeros(9)])[:10], atol=1e-8)
