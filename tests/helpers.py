"""Oracles and generators. Most tests share a few shapes, as each new shape costs a compilation."""

import jax
import numpy as np

from jaxopt_si import Status
from scripts.checks import kkt

N, UB, EQ = 5, 6, 4  # the common shape


def member(family, index):
    return jax.tree.map(lambda leaf: np.asarray(leaf)[index], family)


def stacked(problems):
    return {name: np.stack([problem[name] for problem in problems]) for name in problems[0]}


def padded(**problem):
    """The problem in the common shape: new variables are fixed at zero and new rows are switched off."""
    full = kkt.complete(problem)
    n, ub, eq = (size - len(full[name]) for size, name in ((N, "c"), (UB, "b_ub"), (EQ, "b_eq")))
    out = {name: np.pad(full[name], (0, n)) for name in ("c", "lower", "upper")}
    out |= {"A_ub": np.pad(full["A_ub"], ((0, ub), (0, n))), "A_eq": np.pad(full["A_eq"], ((0, eq), (0, n)))}
    out |= {"b_ub": np.pad(full["b_ub"], (0, ub), constant_values=np.inf), "b_eq": np.pad(full["b_eq"], (0, eq))}
    return out | ({"P": np.pad(full["P"], (0, n)) + np.diag(np.arange(N) >= N - n)} if "P" in problem else {})


def small_integer_lps(count, seed=0):
    """A mix of feasible, infeasible, unbounded and degenerate LPs in the common shape."""
    rng = np.random.default_rng(seed)

    def integers(*shape):
        return (rng.integers(-3, 4, (count, *shape)) * (rng.random((count, *shape)) < 0.7)).astype(float)

    def sometimes(share, length, then, otherwise):
        return np.where(rng.random((count, length)) < share * rng.uniform(0.5, 1.5, (count, 1)), then, otherwise)

    A_ub, A_eq, point = integers(UB, N), integers(EQ, N) * sometimes(0.3, EQ, 1, 0)[..., None], integers(N)
    b_ub = np.einsum("bmn,bn->bm", A_ub, point) + sometimes(0.5, UB, rng.integers(-4, 5, (count, UB)), 0)
    b_eq = np.einsum("bmn,bn->bm", A_eq, point) + sometimes(0.02, EQ, 1, 0)
    lower = sometimes(0.5, N, point - rng.integers(0, 3, (count, N)), -np.inf)
    upper = sometimes(0.4, N, point + rng.integers(0, 3, (count, N)), np.inf)
    rows = {"A_ub": A_ub, "b_ub": sometimes(0.1, UB, np.inf, b_ub), "A_eq": A_eq, "b_eq": b_eq}
    return {"c": integers(N), **rows, "lower": lower, "upper": upper}


def assert_certified(problem, result, tol=1e-7):
    """The status is one of the three proved ones, and NumPy agrees with its proof."""
    if result.status == Status.OPTIMAL:
        assert kkt.kkt_error(problem, result) < tol
    elif result.status == Status.INFEASIBLE:
        assert kkt.proves_infeasible(problem, result, 10 * tol)
        assert result.objective == np.inf and np.isnan(result.x).all()
    else:
        assert result.status == Status.UNBOUNDED
        assert kkt.proves_unbounded(problem, result, 10 * tol) and result.objective == -np.inf


def assert_proved(result, optimum):
    size = np.maximum(1, np.abs(optimum))
    assert np.all(result.success)
    assert np.all(result.bound <= optimum + 2e-8 * size) and np.all(result.objective - result.bound <= 1e-6 * size)
    np.testing.assert_allclose(result.objective, optimum, 1e-6, 1e-6)


def central_difference(fn, at, direction, step=1e-6):
    ahead, behind = (fn(jax.tree.map(lambda a, d, s=s: a + s * d, at, direction)) for s in (step, -step))
    return jax.tree.map(lambda a, b: (np.asarray(a) - np.asarray(b)) / (2 * step), ahead, behind)
