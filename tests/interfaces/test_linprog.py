import numpy as np
import pytest
from scipy import optimize
from scipy.optimize.tests import test_linprog as theirs

import jaxopt_si as si


class TestSciPysOwn(theirs.LinprogCommonTests):
    method, options = "highs", {}
    # Callbacks, and the iteration count of the retired methods.
    test_callback = test_maxiter = None

    @pytest.fixture(autouse=True)
    def _ours(self, monkeypatch):
        monkeypatch.setattr(theirs, "linprog", si.linprog)

    def test_integrality_without_highs(self):
        self.method = "highs-ds"
        super().test_integrality_without_highs()


@pytest.mark.quick
def test_marginals_match_scipy():
    rng = np.random.default_rng(0)
    problem = rng.standard_normal(6), rng.standard_normal((4, 6)), rng.uniform(size=4), np.ones((1, 6)), [1], (-0.5, 1)
    ours, expected = si.linprog(*problem), optimize.linprog(*problem)
    for side in "ineqlin", "eqlin", "lower", "upper":
        assert abs(expected[side].marginals).max() > 0
        for field in "marginals", "residual":
            np.testing.assert_allclose(ours[side][field], expected[side][field], atol=1e-9)


@pytest.mark.parametrize("integrality", [1, [0, 1, 0], [2, 3, 1]])
def test_integrality_matches_scipy(integrality):
    problem = {"c": [3, -2, -1.3], "A_ub": [[-1, 2, 3]], "b_ub": [9.5], "bounds": [(1.5, 4), (2, 6), (0, 7)]}
    ours, expected = (solve(**problem, integrality=integrality) for solve in (si.linprog, optimize.linprog))
    assert ours.fun == pytest.approx(expected.fun, abs=1e-6) and ours.mip_gap <= 1e-6


def test_iteration_limit():
    c, A_ub, b_ub, *_ = theirs.lpgen_2d(3, 4)[2], *theirs.lpgen_2d(3, 4)[:2]
    limited = si.linprog(c, A_ub, b_ub, options={"maxiter": 1})
    assert (limited.status, limited.nit, limited.success) == (1, 1, False)


def test_huge_limits_are_infinite():
    problem = {"c": [-1], "A_ub": [[1]], "b_ub": [1e20], "bounds": (0, 1e25)}
    assert si.linprog(**problem).status == optimize.linprog(**problem).status == 3
