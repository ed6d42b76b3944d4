"""What the release b36a66e wrote with `pickle` still opens, whole."""

import dataclasses
import pickle
from pathlib import Path

import jax
import numpy as np
import pytest

import jaxopt_si as si

OBJECTIVES = {"lp": [-7, -7], "file": 7.75, "search": 7, "penalty": -1, "projection": 1, "lsip": 0.5}


@pytest.fixture(scope="module")
def stored():
    return pickle.loads((Path(__file__).parent / "stored" / "format_1.pickle").read_bytes())


@pytest.mark.parametrize("name", [*OBJECTIVES, "fir"])
def test_results_have_every_field(stored, name):
    result = stored[name]
    assert getattr(si, type(result).__name__) is type(result) and np.all(result.success) and "OPTIMAL" in repr(result)
    assert all(getattr(result, field.name) is not None for field in dataclasses.fields(result))
    np.testing.assert_allclose(jax.tree.map(np.asarray, result).objective, OBJECTIVES.get(name, result.objective))


def test_they_can_be_used_again(stored):
    assert si.solve(stored["problem"]).objective == 7 and stored["problem"].variables == ("x", "y")
    assert si.minimize_concave(stored["quadratic"], lower=-1, upper=1).objective == 0
    again = si.solve_lp([[-1, -2], [-2, -1]], [[1, 1]], [4], lower=0, upper=3, warm_start=stored["lp"])
    assert again.iterations.tolist() == [0, 0]
    assert stored["status"] is si.Status.UNBOUNDED and stored["linprog"].fun == -7
    assert stored["path"].levels[-1] == pytest.approx(-7) and stored["search"].history.objective[-1] == 7
