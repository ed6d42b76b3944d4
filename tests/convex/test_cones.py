import jax
import numpy as np
import pytest

import jaxopt_si as si
from jaxopt_si import Status
from scripts.checks.truth import by_clarabel
from scripts.problems import families
from tests.helpers import assert_certified, member

pytestmark = pytest.mark.usefixtures("target")

MIXED = (3, 1, 5, 2, 3, 7)


def mixed_programs(count=300):
    """Cones of several sizes beside every other kind of row; some are infeasible and some unbounded."""
    rng, n = np.random.default_rng(0), 6
    point = rng.standard_normal((count, n))
    G, A_ub, A_eq = (rng.standard_normal((count, rows, n)) for rows in (sum(MIXED), 2, 1))
    heads = np.cumsum((0, *MIXED[:-1]))
    slack = 0.3 * rng.standard_normal((count, sum(MIXED)))
    slack[:, heads] = rng.uniform(-1.5, 3, (count, len(MIXED)))
    G[::5, heads, 0], A_ub[::5, :, 0], A_eq[::5, :, 0] = -10, -1, 0
    h, b_ub, b_eq = (np.einsum("bmn,bn->bm", matrix, point) for matrix in (G, A_ub, A_eq))
    rows = {"G": G, "h": h + slack, "A_ub": A_ub, "b_ub": b_ub + 1, "A_eq": A_eq, "b_eq": b_eq}
    return {"c": rng.standard_normal((count, n)), **rows, "lower": point - 2}


def test_mixed_cones_agree_with_clarabel():
    family = mixed_programs()
    result = member(si.solve_socp(**family, cones=MIXED), ...)
    assert np.bincount(result.status)[[0, 2, 3]].min() > 5
    for k in range(len(result.x)):
        problem = member(family, k) | {"cones": MIXED}
        assert_certified(problem, member(result, k))
        if result.success[k]:
            assert result.objective[k] == pytest.approx(by_clarabel(problem).obj_val, rel=1e-7, abs=1e-7)


@pytest.mark.quick
def test_nearly_collapsed_cone_and_a_tip(precision):
    # Over (x, y, t): |(x, y) - (1, 2)| <= radius + slope * t.
    def solve(c, h, slope):
        G = jax.numpy.array([[0.0, 0, 0], [1, 0, 0], [0, 1, 0]]).at[0, 2].set(-slope)
        result = si.solve_socp(c, G, h, (3,))
        return result.x[:2].sum() + result.objective, result

    c, h = np.array([[3, 4, 0], [0, 0, 1]], precision), np.array([[1e-6, 1, 2], [0, 1, 2]], precision)
    gradients, result = jax.jit(jax.vmap(jax.grad(solve, (0, 1), has_aux=True)))(c, h, np.array([0, 1], precision))
    atol = 1e-9 if precision == "float64" else 1e-3
    assert result.success.all() and all(np.isfinite(g).all() for g in gradients)
    np.testing.assert_allclose(result.x[:, :2], [[1 - 0.6e-6, 2 - 0.8e-6], [1, 2]], atol=atol)
    np.testing.assert_allclose(gradients[1][:, 1:], [[4, 5], [1, 1]], atol=1e-6 if precision == "float64" else 1e-1)


@pytest.mark.parametrize("kind", ["lp", "qp", "socp"])
def test_small_families_in_both_precisions(kind):
    family = families.socp(2000, 10, 8, 4) if kind == "socp" else getattr(families, kind)(2000, 10, 30)
    extra = {"cones": (4,) * 8} if kind == "socp" else {}
    solve = getattr(si, f"solve_{kind}")
    exact = member(solve(**family, **extra), ...)
    assert exact.success.all()
    for k in range(0, 2000, 20):
        assert_certified(member(family, k) | extra, member(exact, k))
    with jax.enable_x64(False):
        rough = member(solve(**jax.tree.map(np.float32, family), **extra), ...)
    error = abs(rough.objective - exact.objective) / np.maximum(1, abs(exact.objective))
    assert rough.x.dtype == np.float32 and np.mean(error < 1e-3) >= 0.99
    assert error[rough.status == Status.OPTIMAL].max() < 2e-4
