"""Planted conflicts, confirmed by HiGHS and Clarabel."""

import json
import pickle

import numpy as np
import pytest

import jaxopt_si as si
from jaxopt_si import Status, cli
from scripts.checks import truth
from scripts.checks.conflicts import faults_of, masks_of

N, ROWS, MEMBERS = 6, 12, 24


def planted(seed):
    """A few rows, an equality and a bound add up to 0 <= -1, among rows that hold at a point. Every sixth is feasible.

    The numbers are whole, and the units powers of two, so float32 holds the conflict exactly.
    """
    rng = np.random.default_rng(seed)
    A, E = (rng.integers(-3, 4, (MEMBERS, rows, N)).astype(float) for rows in (ROWS, 2))
    point = rng.integers(-2, 3, (MEMBERS, N))
    y = rng.integers(0, 3, (MEMBERS, 3))
    A[:, 3] = np.eye(N)[0] + E[:, 0] - np.einsum("bm,bmn->bn", y, A[:, :3])
    b, e = np.einsum("bmn,bn->bm", A, point), np.einsum("bmn,bn->bm", E, point)
    b[:, 4:] += rng.integers(0, 5, (MEMBERS, ROWS - 4))
    b[:, 3] -= np.arange(MEMBERS) % 6 > 0
    A[:, 4], b[:, 4] = 2 * A[:, 3], 2 * b[:, 3]  # a duplicate
    b[::2, -1] = np.inf
    lower, upper = point - np.r_[0, np.full(N - 1, 9)], point + np.r_[np.inf, np.full(N - 1, 9)]
    plain = {"A_ub": A, "b_ub": b, "A_eq": E, "b_eq": e, "lower": lower, "upper": upper}
    row, unit = (
        2.0 ** (rng.integers(-16, 17, (MEMBERS, size)) * (np.arange(MEMBERS) % 2)[:, None]) for size in (ROWS, N)
    )
    odd = {"A_ub": row[..., None] * A * unit[:, None], "b_ub": row * b, "A_eq": E * unit[:, None]}
    return plain, plain | odd | {"lower": lower / unit, "upper": upper / unit}


@pytest.mark.parametrize("seed", [0, 1])
def test_planted_conflicts_are_found_and_irreducible(seed, precision):
    plain, odd = planted(seed)
    found = si.find_conflict(**{name: array.astype(precision) for name, array in odd.items()})
    is_infeasible = np.arange(MEMBERS) % 6 > 0
    np.testing.assert_array_equal(found.status, np.where(is_infeasible, Status.INFEASIBLE, Status.OPTIMAL))
    np.testing.assert_array_equal(found.is_irreducible, is_infeasible)
    for k in range(MEMBERS):
        member = {name: array[k] for name, array in plain.items()}
        assert not faults_of(member, masks_of(found, k)) if is_infeasible[k] else not found.constraints(k)


def test_cones_count_as_constraints():
    """Three discs meet in pairs but have no common point; or the first misses a row. A large disc is idle."""
    centres = np.array([[1, 0], [-0.5, 0.87], [-0.5, -0.87], [0, 0]])
    G = np.tile([[0, 0], [1, 0], [0, 1]], (4, 1))
    h = np.array([np.c_[[radius] * 3 + [9], centres].ravel() for radius in (0.95, 1.1, 1.1)])
    found = si.find_conflict([[1, 0], [0, 1]], [[9, 9], [-0.3, 9], [9, 9]], G=G, h=h, cones=(3,) * 4, lower=-5)
    assert found.status.tolist() == [Status.INFEASIBLE] * 2 + [Status.OPTIMAL] and found.is_irreducible[:2].all()
    assert [[name for _, name in found.constraints(k)] for k in range(3)] == [
        ["cone 0", "cone 1", "cone 2"],
        ["A_ub row 0", "cone 0"],
        [],
    ]
    assert truth.convex_truth({"c": np.zeros(2), "G": G[:9], "h": h[0, :9], "cones": (3,) * 3})[0] == Status.INFEASIBLE


def test_two_sides_crossed_bounds_and_bad_members():
    b_lb, lower = [[3], [0], [0], [np.nan]], [[0, 0], [0, 2], [0, 0], [0, 0]]
    found = si.find_conflict([[1, 1]], [9], b_lb=b_lb, lower=lower, upper=1)
    assert found.status.tolist() == [Status.INFEASIBLE] * 2 + [Status.OPTIMAL, Status.INVALID_INPUT]
    assert [kind for kind, _ in found.constraints(0)] == ["lb", "upper", "upper"]
    assert found.constraints(1) == [("lower", "x[1]"), ("upper", "x[1]")]
    assert repr(found) == "Conflict(batch=(4,), OPTIMAL=1, INFEASIBLE=2, INVALID_INPUT=1)"


def test_at_a_limit_the_set_still_conflicts():
    plain, _ = planted(0)
    found = si.find_conflict(**plain, time_limit=0)
    assert found.is_irreducible.sum() < 10  # those of one row and its bounds take no time
    for k in np.flatnonzero(found.status == Status.INFEASIBLE)[:5]:
        assert "the set is Optimal" not in faults_of(
            {name: array[k] for name, array in plain.items()}, masks_of(found, k)
        )
    assert np.sum(found.status == Status.INFEASIBLE) == 20


@pytest.mark.quick
def test_files_keep_their_names_as_text(tmp_path, capsys):
    path = tmp_path / "plan.mps"
    rows = "ROWS\n N cost\n G <b>need\n L spare\n E link\nCOLUMNS\n x <b>need 1 link 1\n y link -1 spare 1\n"
    path.write_text(f"NAME plan\n{rows}RHS\n r <b>need 3 spare 9\nBOUNDS\n UP b y 2\nENDATA\n")
    found = pickle.loads(pickle.dumps(si.find_conflict(si.read(path))))
    assert str(found).splitlines()[1:] == ["  <b>need", "  link", "  the upper bound of y"]
    assert "<li>&lt;b&gt;need</li>" in found._repr_html_()
    assert cli.main(["solve", "--explain", str(path)]) == 0 and str(found) in capsys.readouterr().out
    assert cli.main(["solve", "--explain", "--json", str(path)]) == 0
    told = json.loads(capsys.readouterr().out)["conflict"]
    assert told["is_irreducible"] and told["constraints"][2] == {"kind": "upper", "name": "y"}


def test_it_says_when_only_the_integers_are_at_fault(tmp_path):
    (tmp_path / "odd.lp").write_text("Minimize\n x\nSubject To\n half: 2 x + 2 y = 3\nGeneral\n x y\nEnd\n")
    problem = si.read(tmp_path / "odd.lp")
    found = si.find_conflict(problem)
    assert problem.equalities == ("half",) and found.status == Status.INFEASIBLE and "Only the integers" in str(found)
    assert str(si.find_conflict(problem.relaxation())) == "No constraints conflict."
