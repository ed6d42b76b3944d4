"""A tree's relaxations, by each way that they are solved, against independent solvers."""

from types import SimpleNamespace

import numpy as np
import pytest

import jaxopt_si as si
from jaxopt_si import Status
from jaxopt_si.core.inputs import make_program
from jaxopt_si.core.monitor import Monitor
from jaxopt_si.core.settings import standard_settings
from jaxopt_si.search import bounding, relaxations
from scripts.checks.truth import highs
from tests.helpers import member

COUNT = 60


def nodes(rng):
    """Whole numbers make many of them degenerate, and some infeasible."""
    lower = rng.integers(-2, 1, (COUNT, 7)).astype(float)
    shapes = {"c": (7,), "A_ub": (9, 7), "b_ub": (9,), "A_eq": (2, 7), "b_eq": (2,)}
    data = {name: rng.integers(-2, 3, (COUNT, *shape)).astype(float) for name, shape in shapes.items()}
    return data | {"b_ub": data["b_ub"] + 3, "lower": lower, "upper": lower + rng.integers(0, 5, lower.shape)}


@standard_settings()
def test_the_tableau_settles_linear_nodes_from_any_start(monkeypatch):
    monkeypatch.setattr(relaxations, "bounder", None)  # so a careful method raises
    rng = np.random.default_rng(0)
    solver = relaxations.RelaxationSolver(7, 9, 2, Monitor())
    parents = nodes(rng)
    children = parents | {"upper": np.where(rng.random((COUNT, 7)) < 0.2, parents["lower"], parents["upper"])}
    guess = None
    for data in parents, children, nodes(rng):
        found = solver.solve(make_program(**data).with_rank(1), guess)
        status, objective = zip(*(highs(member(data, k)) for k in range(COUNT)), strict=True)
        assert {Status.OPTIMAL, Status.INFEASIBLE} == set(status)
        np.testing.assert_array_equal(found.status, status)
        np.testing.assert_allclose(found.bound, objective, atol=1e-9)
        guess = found.guess


@pytest.mark.slow
def test_cone_nodes_on_the_sparse_system(monkeypatch):
    """The nearest whole point to a target, with |x_j - target_j| <= t_j as a cone for each coordinate."""
    n = 24
    target = np.r_[0.3, -0.8, 1.6, np.arange(n - 3) % 3]
    G = -np.kron(np.eye(n), [[0, 1], [1, 0]])
    h = np.c_[0 * target, -target].ravel()
    stored = []
    convert = relaxations.sparse_if_cheaper
    monkeypatch.setattr(relaxations, "SECONDS_A_TERM", 1.0)
    monkeypatch.setattr(relaxations, "sparse_if_cheaper", lambda program: stored.append(convert(program)) or stored[-1])
    result = si.solve_mip(np.tile([0, 1], n), np.tile([1, 0], n), G=G, h=h, cones=(2,) * n, lower=-4, upper=4)
    assert stored[0].is_sparse and result.success
    np.testing.assert_array_equal(result.x[::2], np.round(target))
    assert result.bound == pytest.approx(0.9, abs=1e-5)


@pytest.mark.parametrize(
    ("bound", "primal_residual", "status"),
    [(17 - 1e-9, 1e-12, Status.OPTIMAL), (17 - 1e-6, 1e-12, Status.INACCURATE), (17.0, 1e-6, Status.INACCURATE)],
)
def test_a_feasible_vertex_that_meets_its_bound_is_not_solved_again(bound, primal_residual, status):
    node = bounding.NodeBound(None, None, bound, None, np.int32(Status.INACCURATE))
    solution = SimpleNamespace(objective=17.0, primal_residual=primal_residual)
    assert bounding.settled_by_bound(node, solution, 1e-9).status == status
