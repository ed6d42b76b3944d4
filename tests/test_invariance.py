"""Other units, another origin and loose bounds must not change an answer. `scripts/checks/invariance.py` runs more."""

import pytest

from scripts.checks.invariance import SOLVERS, trial

BY_SEARCH = ("mip", "quadratic", "concave", "reverse", "dc", "global", "sip")


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.slow
def test_a_problem_in_disguise_gets_its_answer(solver):
    counts = trial(solver, 6 if solver in BY_SEARCH else 24).values()
    assert [member for _, _, wrong in counts for member in wrong] == []
    assert [member for _, failed, _ in counts for member in failed] == []
