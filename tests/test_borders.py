"""What users pass arrives whole, and what they get back stays as it is."""

import itertools
import os
import subprocess
import sys
import types
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.extend.core import jaxprs_in_params
from scipy import optimize, sparse

import jaxopt_si as si
from jaxopt_si.core.fingerprint import fingerprint
from jaxopt_si.execution import target


def test_a_sparse_matrix_of_python_numbers_keeps_their_digits_and_warns_of_nothing():
    with jax.enable_x64(False), warnings.catch_warnings(action="error"):
        weight = si.Sparse([0.1], [0], [0], (1, 1))
        assert si.solve_mip([-1], 1, weight, [0.7], lower=0).x.tolist() == [7]
        assert si.solve_lp([-1], weight, [0.7]).x[0] == pytest.approx(7)


def test_whole_numbers_past_32_bits_do_not_wrap():
    with jax.enable_x64(False):
        for numbers in np.array([3, -(2**40)]), np.array([3, 2**63], np.uint64):
            np.testing.assert_allclose(si.spread(lambda v: v, numbers), numbers)
        assert si.spread(lambda v: v, np.arange(2)).dtype == np.int32


def test_results_in_numpy_cannot_be_written_to():
    with jax.enable_x64(False):
        result = si.solve_mip([-1], 1, [[0.1]], [[0.7], [0.35]], lower=0)
    for leaf in jax.tree.leaves(result):
        with pytest.raises(ValueError, match="read-only"):
            leaf[0] = 0


@pytest.mark.parametrize("convert", [np.asarray, np.transpose, sparse.csc_array, lambda P: np.stack([P, 2 * P])])
def test_one_triangle_of_p_is_refused(convert):
    P = convert(np.array([[2.0, 1, 0], [0, 2, 0], [0, 0, 1]]))
    for solve in lambda: si.solve_qp(P, np.ones(3)), lambda: si.solve_mip(np.ones(3), 1, P=P):
        with pytest.raises(ValueError, match="both triangles"):
            solve()


def test_one_triangle_of_a_traced_pattern_is_refused_but_not_a_finite_difference():
    with pytest.raises(ValueError, match="both triangles"):
        jax.jit(lambda v: si.solve_qp(si.Sparse(v, [0, 0, 1], [0, 1, 1], (2, 2)), [1, 1]))(np.ones(3))
    assert si.solve_qp([[1, 1e-6], [0, 1]], [1, 1]).success


def test_linprog_takes_semi_continuous_variables_with_one_endless_side():
    rng = np.random.default_rng(0)
    for sign in 1, -1, 1:
        c, least, need = rng.uniform(1, 3, 3), rng.uniform(1, 6, 3), rng.uniform(0.5, 5)
        bounds = [sorted([sign * low, sign * np.inf]) for low in least]
        found = si.linprog(sign * c, [[-sign] * 3], [-need], bounds=bounds, integrality=2)
        assert found.fun == pytest.approx(min(c * np.maximum(least, need)))
    assert si.linprog([1], [[-1]], [-3e6], bounds=(2, None), integrality=2).x[0] == pytest.approx(3e6)


def _knapsacks(count, worth):
    rng = np.random.default_rng(4)
    A = rng.integers(10, 60, (3, 12))
    c = -worth * (A.sum(axis=0) + rng.uniform(0, 30, 12))
    b = np.floor(A.sum(axis=1) * rng.uniform(0.3, 0.6, (count, 3)))
    choices = np.array(list(itertools.product((0, 1), repeat=12)))
    return c, A, b, np.array([(choices @ c)[(choices @ A.T <= own).all(axis=1)].min() for own in b])


def test_linprogs_gap_is_relative_however_small_the_objective():
    c, A, b, best = _knapsacks(3, 1e-5)
    for own, least in zip(b, best, strict=True):
        found = si.linprog(c, A, own, bounds=(0, 1), integrality=1, options={"mip_rel_gap": 0.005})
        assert found.fun <= least * (1 - 0.005)
        assert found.mip_gap == pytest.approx(found.mip_dual_bound / found.fun - 1, abs=1e-9)


@pytest.mark.parametrize("price", [1e2, 1e6])
def test_a_large_cost_that_goes_unused_does_not_widen_the_gap(price):
    c, A, b, best = _knapsacks(8, 1e-9)
    result = si.solve_mip(c, 1, A, b, soft=price, lower=0, upper=1)
    assert result.success.all() and result.x.shape == (8, 12)
    np.testing.assert_allclose(result.objective, best, rtol=1e-5)


def test_integer_programs_take_lower_sides_and_soft_rows():
    c, A = [3, 4], [[2, 3], [1, -1]]
    best = optimize.milp(c, integrality=1, constraints=optimize.LinearConstraint(A, [7, 0], [9, 5]))
    result = si.solve_mip(c, 1, A, [9, 5], b_lb=[7, 0], soft=[[np.inf, np.inf], [1, np.inf]], lower=0, x0=[9, 9])
    np.testing.assert_allclose(result.objective, [best.fun, 7])


@pytest.mark.slow
def test_a_family_whose_trees_grow_starts_again_with_cuts():
    """Whole packs nearest to what is wanted, with one budget. Without cuts the bound stays near zero."""
    rng, n = np.random.default_rng(2), 30
    size, wanted = rng.uniform(5, 200, n), rng.uniform(200, 2000, (3, n))
    A = np.block([[np.diag(size), -np.eye(n)], [-np.diag(size), -np.eye(n)], [size, np.zeros(n)]])
    b = np.c_[wanted, -wanted, wanted.sum(axis=1)]
    c, is_whole = np.repeat([0, 1], n), np.arange(2 * n) < n
    exactly = {"integrality": is_whole, "options": {"mip_rel_gap": 1e-8}}
    result = si.solve_mip(c, is_whole, A, b, lower=0, max_nodes=20_000)
    assert result.success.all() and (result.iterations > 2000).any()
    np.testing.assert_allclose(result.objective, [optimize.linprog(c, A, own, **exactly).fun for own in b], rtol=1e-5)
    assert np.all(np.diff(result.history.bound) >= -1e-9)


def test_the_default_device_picks_the_target(monkeypatch):
    """JAX's first device is a stand-in for a GPU."""
    cpu, real = jax.devices("cpu")[0], jax.local_devices
    gpus = [types.SimpleNamespace(platform="gpu", local_hardware_id=k) for k in range(2)]
    monkeypatch.setattr(jax, "local_devices", lambda backend=None: real() if backend == "cpu" else gpus)
    assert target.current_target() is target.ACCELERATOR
    assert target.gpu_numbered(1) is gpus[1] and target.gpu_numbered(2) is None
    for choice in cpu, "cpu":
        with jax.default_device(choice):
            assert target.current_target() is target.CPU and target.local_devices() == real()


def test_no_product_of_a_semi_infinite_solve_is_left_to_a_gpus_default_precision():
    def precisions(jaxpr):
        for equation in jaxpr.eqns:
            if equation.primitive.name == "dot_general":
                yield equation.params["precision"]
            for inner in jaxprs_in_params(equation.params):
                yield from precisions(inner)

    def solve(p):
        return si.solve_sip(lambda x: x @ x, si.ForAll(lambda x, t: x @ jnp.stack([t, 1]) - p * t, 0, 1), n=2).x

    with jax.enable_x64(False):
        found = list(precisions(jax.make_jaxpr(solve)(1.0).jaxpr))
    assert len(found) > 10 and None not in found


def test_fingerprints_tell_what_a_function_computes():
    def of(fn):
        return fingerprint(jax.make_jaxpr(fn)(np.ones(3)).jaxpr)

    table = np.arange(3.0)
    makers = [lambda k: lambda x: x * k, lambda k: lambda x: x**k, lambda k: lambda x: x[:k]]
    makers += [lambda k: jax.jit(lambda x: x + k * table), lambda k: lambda x: jax.lax.map(lambda v: v + k, x)]
    found = [(of(make(k)), of(make(k))) for make in makers for k in (1, 2)]
    assert all(first == again for first, again in found) and len(set(found)) == len(found)


@pytest.mark.slow
@pytest.mark.parametrize(("given", "expected"), [({}, "false"), ({"XLA_PYTHON_CLIENT_PREALLOCATE": "true"}, "true")])
def test_beside_pytorch_jax_takes_memory_only_as_it_needs_it(given, expected):
    """JAX reads the setting when it starts, which importing must therefore not make it do."""
    pytest.importorskip("torch")
    code = "import os, jax, jaxopt_si.torch; jax.config.update('jax_num_cpu_devices', 2)"
    code += "; print(os.environ['XLA_PYTHON_CLIENT_PREALLOCATE'])"
    others = {name: value for name, value in os.environ.items() if name != "XLA_PYTHON_CLIENT_PREALLOCATE"}
    assert subprocess.check_output([sys.executable, "-c", code], text=True, env=others | given).strip() == expected
