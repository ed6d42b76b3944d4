"""Exponential, power and semidefinite cones."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxopt_si as si
from jaxopt_si import Status
from jaxopt_si.execution import kernels
from scripts.checks import kkt
from scripts.checks.truth import by_clarabel
from scripts.problems.conic_models import as_arrays, log_optimal_portfolio
from tests.helpers import assert_certified, central_difference, member

MIXED = (si.Exponential(), si.Power(0.3), 3, si.Semidefinite(3), si.Exponential(), si.Power(0.8))
INSIDE = np.concatenate([[-1, 1, 1], [1, 1, 0], [1, 0, 0], [1, 0, 1, 0, 0, 1], [-1, 1, 1], [1, 1, 0]])
COUNT = 200


def mixed_programs(seed=0):
    """Some are infeasible and some unbounded."""
    rng, n = np.random.default_rng(seed), 5
    point = rng.standard_normal((COUNT, n))
    G, A_eq = (rng.standard_normal((COUNT, rows, n)) for rows in (len(INSIDE), 1))
    slack = rng.uniform(-0.5, 3, (COUNT, 1)) * INSIDE + 0.3 * rng.standard_normal((COUNT, len(INSIDE)))
    G[::5, :, 0], A_eq[::5, :, 0] = -INSIDE, 0
    h, b_eq = (np.einsum("bmn,bn->bm", matrix, point) for matrix in (G, A_eq))
    return {
        "c": rng.standard_normal((COUNT, n)),
        "G": G,
        "h": h + slack,
        "A_eq": A_eq,
        "b_eq": b_eq,
        "lower": point - 2,
    }


def solve_mixed(family):
    return member(si.solve_conic(**family, cones=MIXED), ...)


def test_mixed_cones_agree_with_clarabel():
    family = mixed_programs()
    result = solve_mixed(family)
    assert np.bincount(result.status)[[0, 2, 3]].min() > 5
    for k in range(COUNT):
        problem = member(family, k) | {"cones": MIXED}
        assert_certified(problem, member(result, k))
        if result.success[k]:
            assert result.objective[k] == pytest.approx(by_clarabel(problem).obj_val, rel=1e-6, abs=1e-6)


def test_badly_scaled_members_get_the_same_answer_or_an_honest_status():
    family, rng = mixed_programs(1), np.random.default_rng(1)
    plain = solve_mixed(family)
    unit, cost = 10 ** rng.uniform(-5, 5, (COUNT, 5)), 10 ** rng.uniform(0, 5, (COUNT, 1))
    rows = np.repeat(10 ** rng.uniform(-5, 5, (COUNT, len(MIXED))), list(map(kkt.rows_of, MIXED)), axis=1)
    scaled = family | {"c": family["c"] * unit * cost, "h": family["h"] * rows, "lower": family["lower"] / unit}
    scaled |= {"G": family["G"] * rows[..., None] * unit[:, None], "A_eq": family["A_eq"] * unit[:, None]}
    result = solve_mixed(scaled)
    is_proved = np.isin(result.status, [Status.OPTIMAL, Status.INFEASIBLE, Status.UNBOUNDED])
    assert is_proved.mean() > 0.97
    np.testing.assert_array_equal(result.status[is_proved], plain.status[is_proved])
    np.testing.assert_allclose((result.objective / cost[:, 0])[is_proved], plain.objective[is_proved], 1e-6, 1e-6)


def test_derivatives_in_all_the_data_match_finite_differences():
    rng = np.random.default_rng(2)
    family = mixed_programs()
    direction = jax.tree.map(lambda leaf: rng.standard_normal(leaf.shape), family)
    expected = central_difference(lambda data: solve_mixed(data).x, family, direction)
    _, slope = jax.jvp(lambda data: si.solve_conic(**data, cones=MIXED).x, (family,), (direction,))
    is_solved = solve_mixed(family).success
    error = abs(np.asarray(slope) - expected).max(axis=1) / (1 + abs(expected).max(axis=1))
    assert np.quantile(error[is_solved], 0.97) < 1e-5


def softmax_layer(scores, **options):
    """The largest scores'p + entropy, over (p, t) with t <= -p log p."""
    n = scores.shape[-1]
    G = -np.stack([np.eye(n, 2 * n, n), np.eye(n, 2 * n), np.zeros((n, 2 * n))], axis=1).reshape(3 * n, 2 * n)
    c = -jnp.concatenate([scores, jnp.ones_like(scores)], axis=-1)
    total = {"A_eq": [[1] * n + [0] * n], "b_eq": [1]}
    return si.solve_conic(c, G.astype(int), [0, 0, 1] * n, [si.Exponential()] * n, **total, **options)


def test_softmax_and_sigmoid_with_their_gradients(precision):
    scores = np.random.default_rng(0).normal(0, 2, (16, 3)).astype(precision)
    scores[:4, 1:] = [0, -40]  # the first share is then a sigmoid

    def first_share(scores, smoothing):
        return softmax_layer(scores, smoothing=smoothing).x[0]

    solve = jax.jit(jax.vmap(jax.value_and_grad(first_share), (0, None)))
    expected = jax.vmap(jax.value_and_grad(lambda scores: jax.nn.softmax(scores)[0]))(scores)
    atol = 1e-7 if precision == "float64" else 3e-3
    for ours, truth in zip(solve(scores, 0.0), expected, strict=True):
        np.testing.assert_allclose(ours, truth, atol=atol)
    smoothed = solve(scores[4:].repeat(2, axis=0)[:16], 1e-3)[1][::2]
    assert 1e-5 < abs(smoothed - expected[1][4:12]).max() < 2e-2


def test_exponents_from_minus_to_plus_twenty():
    """The least t with exp(x) <= t, and the largest x with exp(x) <= t."""
    exponents = np.linspace(-20, 20, 41)
    cone = {"G": [[-1, 0], [0, 0], [0, -1]], "h": [0, 1, 0], "cones": [si.Exponential()]}
    c, A_eq = np.repeat([[0, 1], [-1, 0]], 41, axis=0), np.repeat([[[1, 0]], [[0, 1]]], 41, axis=0)
    result = member(si.solve_conic(c, **cone, A_eq=A_eq, b_eq=np.r_[exponents, np.exp(exponents)][:, None]), ...)
    assert not np.isin(result.status, [Status.INFEASIBLE, Status.UNBOUNDED]).any()
    assert result.success.mean() > 0.85
    expected = np.r_[np.exp(exponents), -exponents]
    np.testing.assert_allclose(result.objective[result.success], expected[result.success], 1e-6, 1e-7)


@pytest.mark.quick
def test_projection_onto_the_semidefinite_cone_and_its_derivative():
    def by_eigenvalues(rows):
        values, vectors = np.linalg.eigh(kkt.as_matrix(rows))
        nearest = (vectors * np.maximum(values, 0)) @ vectors.T
        return (nearest * np.where(np.eye(4), 1, 2**0.5))[np.tril_indices(4)]

    def project(rows):
        return si.solve_conic(-rows, -np.eye(10), np.zeros(10), [si.Semidefinite(4)], P=np.eye(10)).x

    points, directions = np.random.default_rng(0).standard_normal((2, 12, 10))
    nearest, slopes = jax.jvp(project, (points,), (directions,))
    np.testing.assert_allclose(nearest, [by_eigenvalues(point) for point in points], atol=1e-7)
    for point, direction, slope in zip(points, directions, slopes, strict=True):
        np.testing.assert_allclose(slope, central_difference(by_eigenvalues, point, direction), atol=1e-6)


def test_an_integer_program_over_an_exponential_cone():
    """The least exp(x) - 9x over whole numbers."""
    cone = {"G": [[-1, 0], [0, 0], [0, -1]], "h": [0, 1, 0], "cones": [si.Exponential()]}
    result = si.solve_mip([-9, 1], [True, False], **cone, lower=[-5, 0], upper=[5, 1000])
    assert result.success and result.x[0] == 2 and result.objective == pytest.approx(np.exp(2) - 18)


@pytest.mark.parametrize(
    ("cones", "message"),
    [
        (lambda: [si.Power(1.0)], "alpha"),
        (lambda: [si.Power(float("nan"))], "alpha"),
        (lambda: [si.Semidefinite(33)], "32"),
        (lambda: [si.Exponential(), 2], "3"),
    ],
)
def test_bad_cones_are_named(cones, message):
    with pytest.raises(ValueError, match=message):
        si.solve_conic(np.ones(3), np.eye(3), np.zeros(3), cones())


def test_steps_do_not_stall_when_kernels_are_not_merged(monkeypatch):
    """Near the boundary, every loop must see the same rounding of a cone's margin."""
    monkeypatch.setattr(kernels, "_may_merge", lambda: False)
    problem, returns, _, values = log_optimal_portfolio(16, np.random.default_rng(0))
    result = si.solve_conic(**as_arrays(problem, returns, values))
    assert result.success.all() and result.iterations.mean() < 20
