"""`if_infeasible="closest"` against two solves by Clarabel, and differences."""

import runpy

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import linalg

import jaxopt_si as si
from jaxopt_si import Status
from jaxopt_si.core.settings import standard_settings
from scripts.checks import plain, truth
from tests.project.pages import ROOT


def by_clarabel(one):
    """The least move, and the optimum after it."""
    (m, n), e = one["A_ub"].shape, len(one["b_eq"])
    free = np.full(m + e, np.inf)
    first = one | {"P": linalg.block_diag(np.zeros((n, n)), np.eye(m + e)), "c": np.zeros(n + m + e)}
    first |= {"A_ub": np.c_[one["A_ub"], -np.eye(m, m + e)], "A_eq": np.c_[one["A_eq"], -np.eye(e, m + e, m)]}
    first |= {"lower": np.r_[one["lower"], -free], "upper": np.r_[one["upper"], free]}
    first |= {"G": np.pad(one["G"], ((0, 0), (0, m + e)))} if "G" in one else {}
    x = np.array(truth.by_clarabel(first, 1e-12).x[:n])
    moves = np.maximum(one["A_ub"] @ x - one["b_ub"], 0), one["A_eq"] @ x - one["b_eq"]
    return moves, truth.by_clarabel(
        one | {"b_ub": one["b_ub"] + moves[0] + 1e-11, "b_eq": one["b_eq"] + moves[1]}
    ).obj_val


def mostly_infeasible(kind, members=24):
    rng = np.random.default_rng(0)
    data = plain.polyhedra(members, rng, rows=5, bounded=True)
    data["b_ub"] -= 2 * (np.arange(members) % 4 > 0)[:, None]
    data |= {"P": np.eye(4) + plain.with_curvature(data, rng)["P"]} if kind != "lp" else {}
    if kind == "socp":
        data |= {"G": np.r_[np.zeros((1, 4)), np.eye(4)][None].repeat(members, 0)}
        data["h"] = np.c_[np.full(members, 0.8), (data["lower"] + data["upper"]) / 2]
    return jax.tree.map(lambda array: np.float64(np.float32(array)), data)


SOLVERS = {"lp": si.solve_lp, "qp": si.solve_qp, "socp": lambda **data: si.solve_socp(**data, cones=(5,))}


@pytest.mark.parametrize(
    ("kind", "precision"), [("lp", "float32"), ("qp", "float64"), ("socp", "float64")], indirect=["precision"]
)
def test_closest_points_agree_with_two_solves(kind, precision):
    data = mostly_infeasible(kind)
    given = jax.tree.map(lambda array: array.astype(precision), data)
    found, usual = jax.device_get((SOLVERS[kind](**given, if_infeasible="closest"), SOLVERS[kind](**given)))
    assert 12 <= np.sum(found.status == Status.INFEASIBLE) == np.sum(~usual.success) < 24
    np.testing.assert_array_equal(found.x[usual.success], usual.x[usual.success])
    np.testing.assert_array_equal(found.dual_ub, usual.dual_ub)
    tol = 2e-5 if (kind, precision) == ("qp", "float64") else 2e-3
    for k in range(len(found.x)):
        one = {name: array[k] for name, array in data.items()} | ({"cones": (5,)} if kind == "socp" else {})
        moves, objective = by_clarabel(one)
        np.testing.assert_allclose(np.r_[found.violation_ub[k], found.violation_eq[k]], np.concatenate(moves), atol=tol)
        np.testing.assert_allclose(np.maximum(one["A_ub"] @ found.x[k] - one["b_ub"], 0), moves[0], atol=tol)
        assert found.objective[k] == pytest.approx(objective, rel=tol, abs=tol)


@pytest.mark.parametrize(
    ("kind", "transform"),
    [
        ("qp", lambda fn: fn),
        pytest.param("lp", jax.jit, marks=pytest.mark.slow),
        pytest.param("socp", lambda fn: fn, marks=pytest.mark.slow),
    ],
    ids=["qp", "lp-jit", "socp"],
)
def test_gradients_agree_with_differences(kind, transform):
    data = mostly_infeasible(kind)
    rng = np.random.default_rng(1)
    along = {name: rng.standard_normal(data[name].shape) for name in ("c", "A_ub", "b_ub", "b_eq", "upper")}

    def by_member(t):
        moved = {name: data[name] + t.reshape(-1, *[1] * (v.ndim - 1)) * v for name, v in along.items()}
        found = SOLVERS[kind](**data | moved, if_infeasible="closest")
        parts = jnp.hstack([found.x, found.violation_ub, found.violation_eq, found.objective[:, None]])
        return parts @ np.cos(np.arange(parts.shape[1]))

    zero, step = np.zeros(24), 1e-5 if kind != "socp" else 1e-3
    gradient = transform(jax.grad(lambda t: by_member(t).sum()))(zero)
    ahead, here, behind = (np.asarray(by_member(zero + t)) for t in (step, 0, -step))
    tol = 1e-3 if kind != "socp" else 5e-2
    is_smooth = abs(ahead - 2 * here + behind) / step < tol * (1 + abs(ahead - behind) / step)
    assert is_smooth.sum() >= 20
    np.testing.assert_allclose(gradient[is_smooth], ((ahead - behind) / (2 * step))[is_smooth], rtol=tol, atol=tol)


@pytest.mark.quick
def test_rows_that_pin_x_move_it_although_the_objective_is_at_rest():
    def solved(b_lb, lower=-9):
        return si.solve_qp([[1]], [0], [[1]], [-1], b_lb=b_lb, lower=lower, upper=9, if_infeasible="closest")

    assert solved(np.array([[-2.0], [-3]])).violation_ub.tolist() == [[0], [0]]
    found = solved(np.array([[1.0], [1]]), [[-9], [10]])
    assert found.status.tolist() == [Status.INFEASIBLE] * 2
    np.testing.assert_allclose(np.c_[found.x, found.violation_ub], [[0, 2], [np.nan, np.nan]], atol=1e-8)
    np.testing.assert_allclose(jax.grad(lambda b_lb: solved(b_lb).x.sum())(np.ones((2, 1))), 0.5, atol=1e-6)
    with pytest.raises(ValueError, match="if_infeasible is 'nearest'"):
        si.solve_lp([1], if_infeasible="nearest")


@pytest.mark.slow
def test_the_example_learns_its_way_to_feasible_problems(capsys):
    with standard_settings():
        runpy.run_path(str(ROOT / "scripts" / "examples" / "learn_constraints.py"))
    first, last = capsys.readouterr().out.splitlines()
    assert int(first.split("INFEASIBLE=")[1].rstrip(")")) > 100 and "OPTIMAL=128" in last and "[0.1 0.3 0.2]" in last
