"""What earlier releases wrote with `pickle` still opens, whole. Formats 1, 2 and 3 are those of 0.1 to 0.3."""

import dataclasses
import pickle
from pathlib import Path

import jax
import numpy as np
import pytest

import jaxopt_si as si

LINE = np.e - 1  # the slope of the best line through exp on [0, 1]
LEVEL = (1 - LINE + LINE * np.log(LINE)) / 2
COMMON = {"lp": [-7, -7], "file": 7.75, "search": 7, "penalty": -1, "lsip": 0.5}
OBJECTIVES = {
    1: COMMON | {"projection": 1},
    2: COMMON | {"projection": 0.5, "fit": LEVEL, "fit with a basis": LEVEL, "global": 2},
}
OBJECTIVES[3] = OBJECTIVES[2] | {"sides": 2}


def stored(version):
    return pickle.loads((Path(__file__).parent / "stored" / f"format_{version}.pickle").read_bytes())


@pytest.mark.quick
@pytest.mark.parametrize("version", OBJECTIVES)
def test_results_have_every_field(version):
    results = stored(version)
    for name in *OBJECTIVES[version], "fir":
        result = results[name]
        assert getattr(si, type(result).__name__) is type(result) and "OPTIMAL" in repr(result)
        assert all(getattr(result, field.name) is not None for field in dataclasses.fields(result))
    for name, objective in OBJECTIVES[version].items():
        np.testing.assert_allclose(jax.tree.map(np.asarray, results[name]).objective, objective)


@pytest.mark.parametrize("version", OBJECTIVES)
def test_a_filters_taps_have_the_ripple_that_it_states(version):
    """Zero is in the passband, and half the sampling rate in the stopband. No gain passes one by more."""
    fir = stored(version)["fir"]
    gain = abs(np.fft.rfft(fir.x, 2**18))
    assert gain.max() - 1 == pytest.approx(fir.objective, rel=1e-6) and gain[-1] <= fir.objective * (1 + 1e-6)


@pytest.mark.parametrize("version", OBJECTIVES)
def test_they_can_be_used_again(version):
    old = stored(version)
    assert si.solve(old["problem"]).objective == 7 and old["problem"].variables == ("x", "y")
    assert si.minimize_concave(old["quadratic"], lower=-1, upper=1).objective == 0
    again = si.solve_lp([[-1, -2], [-2, -1]], [[1, 1]], [4], lower=0, upper=3, warm_start=old["lp"])
    assert again.iterations.tolist() == [0, 0]
    assert old["status"] is si.Status.UNBOUNDED and old["linprog"].fun == -7
    assert old["path"].levels[-1] == pytest.approx(-7) and old["search"].history.objective[-1] == 7


@pytest.mark.quick
@pytest.mark.parametrize("version", [2, 3])
def test_fits_can_be_called_and_stored_again(version):
    old, t = stored(version), np.linspace(0, 1, 5)
    assert old["cones"] == (si.SecondOrder(3), si.Exponential(), si.Power(0.3), si.Semidefinite(2))
    for fit in old["fit"], old["fit with a basis"], pickle.loads(pickle.dumps(old["fit with a basis"])):
        np.testing.assert_allclose(fit(t), 1 - LEVEL + LINE * t)


def test_a_sparse_matrix_can_be_solved_with():
    matrix = stored(3)["sparse"]
    np.testing.assert_array_equal(matrix.todense(), np.diag([1, 2]))
    np.testing.assert_allclose(si.solve_lp([-1, -1], matrix, [2, 2]).x, [2, 1])
