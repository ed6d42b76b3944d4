"""Other units, another origin and loose bounds must not change an answer. `scripts/checks/invariance.py` runs more."""

import pytest

from scripts.checks.invariance import SOLVERS, trial

BY_SEARCH = ("mip", "quadratic", "concave", "reverse", "dc", "global", "sip")


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.slow
def test_a_problem_in_disguise_gets_its_answer(solver):
    for kind, (_, failed, wrong) in trial(solver, 6 if solver in BY_SEARCH else 24).items():
        assert list(wrong) == [], kind
        assert len(failed) <= ((solver, kind) == ("sip", "origin")), kind  # a limit that the manual states
