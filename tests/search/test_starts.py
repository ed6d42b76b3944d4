"""`x0` gives a search its first incumbent."""

import numpy as np
import pytest

import jaxopt_si as si

BOX = {"lower": 0, "upper": [3, 2]}
ROW = {"A_ub": [[1, 1]], "b_ub": [4]}
CAP = si.Quadratic(-2 * np.eye(2))
SOLVERS = {
    "mip": (lambda **more: si.solve_mip([-3, -1], 1, **ROW, **BOX, **more), -10),
    "global": (lambda **more: si.minimize_global(CAP, **ROW, **BOX, **more), -10),
    "concave": (lambda **more: si.minimize_concave(CAP, **ROW, **BOX, **more), -10),
    "dc": (
        lambda **more: si.minimize_dc(si.Quadratic(np.eye(2)), si.Quadratic(3 * np.eye(2)), **ROW, **BOX, **more),
        -10,
    ),
    "reverse": (
        lambda **more: si.solve_reverse_convex([1, 0], si.Quadratic(2 * np.eye(2), constant=-9), **ROW, **BOX, **more),
        2 + 0.5**0.5,
    ),
}


@pytest.mark.parametrize("name", SOLVERS)
def test_a_feasible_start_is_kept_and_no_start_changes_the_optimum(name):
    solve, optimum = SOLVERS[name]
    starts = np.array([[3, 1], [3, 2], [-7, 0.5], [np.nan, 0]])  # feasible, then past a row, past a bound, and none
    stopped = solve(x0=starts, max_nodes=0)
    assert stopped.objective[0] <= (3 if name == "reverse" else optimum) and (stopped.objective >= optimum - 1e-6).all()
    result = solve(x0=starts)
    assert result.success.all()
    np.testing.assert_allclose(result.objective, optimum, rtol=1e-6)
    with pytest.raises(ValueError, match="x0 has shape"):
        solve(x0=[1, 2, 3])


def test_the_continuous_part_of_a_start_is_completed():
    result = si.solve_mip(
        [1, 10], [0, 1], [[1, -5], [1, 1]], [0, 7], lower=[1, 0], upper=[5, 3], x0=[9, 2], max_nodes=0
    )
    assert result.objective <= 21
