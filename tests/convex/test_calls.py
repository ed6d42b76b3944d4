"""The rules that every convex solver follows: inputs, batches, precision and errors."""

import functools
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental import sparse as jax_sparse
from scipy import sparse

import jaxopt_si as si
from jaxopt_si.core import inputs
from jaxopt_si.execution import compiling
from jaxopt_si.execution.target import ACCELERATOR, targeting
from scripts.checks.truth import highs
from scripts.problems import families
from tests.helpers import member


def test_no_constraints_and_blocks_without_rows():
    assert float(si.solve_qp([[1]], [-1]).x[0]) == 1
    assert float(
        si.solve_qp([[1]], [-1], np.zeros((0, 1)), np.zeros(0), [], [], method="interior_point").x[0]
    ) == pytest.approx(1)
    assert si.solve_lp([1]).status == si.Status.UNBOUNDED


def test_batch_axes_broadcast_and_match_vmap():
    family = families.lp(6, 3, 8)
    A, c, b = family["A_ub"][0], -np.random.default_rng(0).random((2, 1, 8)) @ family["A_ub"][0], 1 + np.eye(3, 8)
    result = si.solve_lp(c, sparse.csr_array(A), b.tolist())
    expected = [[highs({"c": cost, "A_ub": A, "b_ub": rhs})[1] for rhs in b] for cost in c[:, 0]]
    np.testing.assert_allclose(result.objective, expected, rtol=1e-9)
    mapped = jax.vmap(jax.vmap(lambda c, b: si.solve_lp(c, A, b, method="active_set"), (None, 0)), (0, None))(
        c[:, 0], b
    )
    np.testing.assert_allclose(mapped.x, result.x, atol=1e-12)
    assert repr(result) == "Result(batch=(2, 3), OPTIMAL=6)" and "OPTIMAL" in member(result, (0, 0))._repr_html_()
    assert si.solve_lp(c[:0], A, b).x.shape == (0, 3, 3)


def test_shared_arrays_are_not_copied_even_under_vmap():
    A, c = np.ones((30, 10)), jax.ShapeDtypeStruct((100_000, 10), float)
    solve = jax.jit(jax.vmap(lambda c: si.solve_lp(c, A, np.ones(30), method="active_set").objective))
    text = solve.lower(c).as_text()
    assert "30x10xf64" in text and "100000x10xf64" in text and not re.search("100000x(30x10|10x30)", text)


@pytest.mark.quick
def test_fallback_inside_jit():
    """Pivoting needs a definite P."""
    P = np.array([np.eye(2), np.diag([1.0, 0])])
    result = jax.jit(lambda P, tol: si.solve_qp(P, [-1, 2], lower=-3, tol=tol))(P, 1e-9)
    np.testing.assert_allclose(result.x, [[1, -2], [1, -3]], atol=1e-9)


def test_more_variables_than_rows():
    rng = np.random.default_rng(0)
    family = {"c": rng.random((9, 40)), "A_eq": rng.integers(0, 3, (9, 6, 40)), "b_eq": rng.uniform(1, 2, (9, 6))}
    result = si.solve_lp(**family, lower=0, method="interior_point")
    np.testing.assert_allclose(
        result.objective, [highs(member(family, k) | {"lower": 0})[1] for k in range(9)], rtol=1e-8
    )


def test_float32_with_mixed_scales(monkeypatch):
    monkeypatch.setattr(inputs, "_warned_of_narrowing", False)
    A = np.array([[1e-17, 1e3], [1, 1e-17], [-1, -1]])
    with jax.enable_x64(False), pytest.warns(UserWarning, match="jax_enable_x64") as caught:
        for method in "auto", "interior_point":
            result = si.solve_lp(np.array([-1, -1]), A, np.array([2000, 3, 0]), method=method)
            assert result.success and result.x.dtype == np.float32 and np.allclose(result.x, [3, 2], rtol=1e-4)
    assert len(caught) == 1


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        ({"A_ub": [[1, 2, 3]], "b_ub": [1]}, ValueError, r"A_ub has shape \(1, 3\); expected \(..., rows, 2\)"),
        ({"A_ub": [[1, 2]]}, ValueError, "without b_ub"),
        ({"A_ub": np.ones((3, 1, 2)), "b_ub": np.ones((4, 1))}, ValueError, "do not broadcast"),
        ({"A_ub": [[1, 2], [1]], "b_ub": [1, 1]}, ValueError, "rectangular"),
        ({"lower": [0, None]}, TypeError, "write inf"),
        ({"upper": [1j, 0]}, TypeError, "real numbers"),
        ({"tolerance": 1}, TypeError, "unexpected keyword argument 'tolerance'"),
        ({"tol": -1}, ValueError, "tol is -1"),
        ({"method": "simplex"}, ValueError, "method is 'simplex'"),
        ({"warm_start": [0, 0]}, TypeError, "warm_start"),
        ({"A_ub": sparse.csr_array((10**8, 2)), "b_ub": 1}, ValueError, "GB.*sparse solver"),
    ],
)
def test_mistakes_raise_before_compiling(arguments, error, message, compilations):
    with pytest.raises(error, match=message):
        si.solve_lp([1, 1], **arguments)
    assert not compilations


@pytest.mark.parametrize("effort", ["quick", "full"])
def test_xla_takes_our_options(effort):
    """Only the choice of emitters is known to have left XLA."""
    dropped = compiling._CPU_OPTIONS[effort].keys() - compiling.compiler_options(effort).keys()
    assert dropped <= {"xla_cpu_use_fusion_emitters"}
    assert not compiling._are_known({"xla_cpu_no_such_option": True})


def test_every_status_has_advice():
    assert si.Status(jnp.int32(2)) is si.Status(np.array(2)) is si.Status.INFEASIBLE
    assert len({status.advice for status in si.Status}) == len(si.Status) == 11


def lsip(c):
    return si.solve_lsip(c, si.ForAll(lambda x, t: x[0] + x[1] * t - jnp.sqrt(t), 0, 1))


@pytest.mark.parametrize(
    ("solve", "family"),
    [
        *((functools.partial(si.solve_lp, method=m), families.lp(3, 3, 8)) for m in ("affine_scaling", "lp_newton")),
        (functools.partial(si.solve_lp, smoothing=0.1), families.lp(3, 20, 40)),
        (si.solve_qp, families.qp(3, 3, 8)),
        (functools.partial(si.solve_socp, cones=(3, 3)), families.socp(3, 3, 2, 3)),
        (lsip, {"c": np.array([1, 0.5])}),
    ],
)
@pytest.mark.slow
def test_lowers_for_cuda(solve, family):
    with targeting(ACCELERATOR):
        gradient = jax.jit(jax.grad(lambda d: solve(**d).x.sum()))
        module = jax.export.export(gradient, platforms=["cuda"])(family).mlir_module()
    assert "stablehlo.while" in module
    assert [word for word in ("lapack", "callback", "xla_cpu_small_call", "inlineable") if word in module] == []


def test_sparse_matrices_of_jax():
    A = jax_sparse.BCOO.fromdense(jnp.array([[1.0, 1.0]]))
    assert si.solve_lp([-1, -2], A, [4], lower=0, upper=3).x.tolist() == [1, 3]


def test_a_healthy_problem_passes_the_search_for_nan():
    def cost(b):
        return si.solve_lp([-1, -2], [[1, 1]], b, lower=0, upper=[3, np.inf], method="active_set").objective

    with jax.debug_nans(True):
        assert jax.grad(cost)(np.array([4.0])).tolist() == [-2]
        assert np.isclose(lsip(np.array([1, 0.25])).objective, 0.5)
