import jax
import numpy as np
import pytest

import jaxopt_si as si
from jaxopt_si.convex.degenerate.lift import lifted
from jaxopt_si.core.inputs import make_program
from scripts.checks import kkt
from scripts.checks.truth import by_clarabel
from scripts.experiments.cones_without_interior import generate
from tests.helpers import member, stacked


def family(n, count=6):
    problems, reduced = zip(*(generate(3, 5, 3, n, seed) for seed in range(count)), strict=True)
    return stacked(problems) | {"cones": problems[0]["cones"]}, problems, [by_clarabel(one).obj_val for one in reduced]


def test_dimacs_errors_are_small():
    """Under `jit` no member moves to a face, where it would have no exact multipliers."""
    data, _, _ = family(4, 30)
    assert abs(si.dimacs_errors(data, jax.jit(lambda: si.solve_socp(**data))())).max() < 1e-7


def test_the_lifted_form_is_another_program_with_the_same_answer():
    data, problems, exact = family(4, 30)
    rows = sum(data["cones"])
    larger = lifted(make_program(**problems[0]))
    assert larger.variables == 4 + rows and len(larger.b_eq) == 3 + rows and not larger.G[:, :4].any()
    plain, result = (si.solve_socp(**data, degeneracy=name) for name in ("none", "lift"))
    assert result.x.shape == plain.x.shape and not np.array_equal(result.x, plain.x)
    assert abs(si.dimacs_errors(data, result)).max() < 1e-6
    np.testing.assert_allclose(result.objective, exact, atol=1e-4)


def test_a_problem_too_large_to_lift_is_still_solved():
    """Of 2,000 discs about the origin, only the smallest binds."""
    radii = np.linspace(1, 2, 2000)
    G = np.tile(np.eye(3, 2, -1), (len(radii), 1))
    h = np.outer(radii, [1, 0, 0]).ravel()
    result = si.solve_socp([3, 4], G, h, (3,) * len(radii), degeneracy="lift")
    assert result.success
    np.testing.assert_allclose(result.x, [-0.6, -0.8], atol=1e-6)


def test_reduce_restores_the_objective():
    data, problems, exact = family(30)
    mixed = np.random.default_rng(0).standard_normal((3, 3))  # no single row is a supporting hyperplane
    data |= {"A_eq": mixed @ data["A_eq"], "b_eq": data["b_eq"] @ mixed.T}
    result = member(si.solve_socp(**data, degeneracy="reduce"), ...)
    assert result.success.all() and abs(si.dimacs_errors(data, result)[:, [0, 1, 2, 4]]).max() < 1e-8
    np.testing.assert_allclose(result.objective, exact, atol=1e-8)
    assert max(kkt.violation(problem, x) for problem, x in zip(problems, result.x, strict=True)) < 1e-9


def test_one_row_confines_two_cones():
    """With (x0, x1, x2) and (x3, x4, x5) in cones: a sum of two supporting hyperplanes, and a sum of two heads."""
    data = {"G": -np.eye(6), "h": np.zeros(6), "cones": (3, 3), "upper": 1, "b_eq": [0]}
    c, A_eq = np.array([-1.0, 0, 1, -1, 1, 0]), np.array([[[1, -1, 0, 1, 0, -1]], [[1, 0, 0, 1, 0, 0]]])
    result = si.solve_socp(c, **data, A_eq=A_eq, degeneracy="reduce")
    np.testing.assert_allclose(result.x, [[1, 1, 0, 1, 0, 1], np.zeros(6)], atol=1e-10)
    slope = jax.grad(lambda c: si.solve_socp(c, **data, A_eq=A_eq, degeneracy="reduce").objective[0])(c)
    np.testing.assert_allclose(slope, result.x[0], atol=1e-9)
    with pytest.raises(TypeError, match="outside jit"):
        jax.jit(lambda A_eq: si.solve_socp(c, **data, A_eq=A_eq, degeneracy="reduce"))(A_eq)


def test_penalty_is_optimal_only_without_slack():
    # The least x with |x - 1| <= 2 has the multiplier 1.
    def solve(penalty):
        return si.solve_socp([1], [[0], [1]], [2, 1], (2,), lower=-5, degeneracy="penalty", penalty=penalty)

    enough, too_small = solve(10), solve(0.5)
    assert (
        enough.success
        and enough.x.shape == (1,)
        and float(enough.objective) == pytest.approx(-1)
        and enough.slacks[0] < 1e-9
    )
    assert too_small.status == si.Status.INACCURATE
    np.testing.assert_allclose([too_small.objective, too_small.slacks[0]], [-5, 4])


def test_dimacs_errors_of_a_wrong_point():
    problem = {"c": [3, 0], "G": -np.eye(2), "h": [0, 0], "cones": (2,), "A_eq": [[0, 1]], "b_eq": [1], "upper": np.inf}
    zero, none = np.zeros(2), np.zeros(0)
    wrong = si.Result(
        np.array([1.0, 2]), 3, 0, 0, none, np.array([-1.0]), zero, zero, np.array([3.0, -5]), zero, 0, 0, 0
    )
    np.testing.assert_allclose(si.dimacs_errors(problem, wrong), [1 / 2, 1 / 2, 4 / 4, 2 / 4, 2 / 5, -7 / 5])


def test_a_direct_call_reduces_the_members_that_stall():
    data, problems, exact = family(30)
    assert not si.solve_socp(**data, rescue=False).success.all()
    result = member(si.solve_socp(**data), ...)
    assert result.success.all()
    np.testing.assert_allclose(result.objective, exact, atol=1e-6)
    assert max(kkt.violation(problem, x) for problem, x in zip(problems, result.x, strict=True)) < 1e-7
