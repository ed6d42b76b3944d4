"""Plain random problems against independent truth. `scripts/checks/plain.py` runs every solver, in every mode."""

import pytest

from scripts.checks.plain import LEAST_SHARE, Trial

MEMBERS = 50
SOON_COMPILED = ("lp", "qp", "sparse qp", "cone", "hull", "zonotope", "integer lp", "integer qp", "global, box")
SOON_COMPILED += ("global, rows", "concave", "dc", "reverse", "fir")
SOON_COMPILED += ("convex fits", "quantile fits", "weighted targets", "discounted", "peaked transport")
MORE_MODES = {"lp": [("alone, jit", "float32")], "qp": [("alone", "float32")], "integer lp": [("alone", "float32")]}
MORE_MODES |= {name: [("family", "float64")] for name in ("convex fits", "quantile fits", "weighted targets")}
OTHER_MEMBERS = {"weighted targets": 200, "fir": 10}


@pytest.mark.parametrize("name", SOON_COMPILED)
@pytest.mark.slow
def test_none_is_wrong_and_nearly_all_are_solved(name):
    trial = Trial(name, OTHER_MEMBERS.get(name, MEMBERS))
    for mode, precision in ("family", "float32"), *MORE_MODES.get(name, ()):
        compared, unsolved, wrong = trial.outcome(mode, precision)
        assert compared >= 0.9 * len(trial.status) and not len(wrong)
        assert len(unsolved) <= (1 - LEAST_SHARE[precision]) * compared
