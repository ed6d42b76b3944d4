"""`verbose` and `progress`."""

import re

import jax
import numpy as np
import pytest

import jaxopt_si as si
from tests.helpers import member, small_integer_lps


@pytest.mark.parametrize("method", ["interior_point", "active_set"])
def test_one_problem_prints_every_step_and_gets_the_same_answer(method, capsys):
    problem = member(small_integer_lps(300), 1)
    result = si.solve_lp(**problem, method=method, verbose=True)
    printed = capsys.readouterr().out
    assert result.iterations >= 2 and printed.endswith("Status: OPTIMAL\n")
    assert re.findall(r"^ *(\d+|end) ", printed, re.MULTILINE) == [*map(str, range(result.iterations + 1)), "end"]
    assert float(printed.splitlines()[-2].split()[1]) == pytest.approx(float(result.objective), abs=1e-6)
    np.testing.assert_allclose(result.x, si.solve_lp(**problem, method=method).x, atol=1e-9)


@pytest.mark.quick
def test_a_family_tells_its_structure_and_rescues(capsys):
    def solve(b):
        return si.solve_qp(np.eye(2), [1, 1], [[1, 1], [-1, -1]], b, verbose=True, progress=True)

    b = np.tile([1.0, 1], (10, 1))
    b[:3] = -1
    solve(b)
    printed = capsys.readouterr()
    assert "shared matrices, 1 two-sided rows" in printed.out and "Rescued: 3 by" in printed.out
    assert "INFEASIBLE 3, OPTIMAL 7" in printed.out and "10/10" in printed.err
    jax.eval_shape(solve, b)
    assert "not known while JAX traces" in capsys.readouterr().out
