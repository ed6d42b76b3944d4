import functools
import gc

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from jaxopt_si.execution import kernels, lanes
from jaxopt_si.execution.logarithm import log

pytestmark = pytest.mark.quick


def churn(v, start):
    for k in range(8):
        start = jnp.where(v > k, start * v, start - k)
    return start


def with_a_constant(v):
    # The sort keeps the mask outside the kernel, where XLA folds it.
    mask = jnp.arange(len(v)) < 3
    return churn(jnp.where(mask, jnp.sort(v), 1), v)


def with_an_idle_argument(v):
    whole = jnp.argsort(v)
    return churn(v, v) + (whole * 0).astype(v.dtype)


def with_an_empty_argument(v):
    nothing = v[:0]
    return churn(jnp.concatenate([nothing, jnp.sort(v)]), v)


def with_a_library_call_in_a_loop(v):
    return lax.fori_loop(0, 3, lambda _, w: lax.cond(w[0] > 0, jnp.sort, jnp.negative, churn(v, w) / 9), v)


@pytest.mark.parametrize(
    "fn", [with_a_constant, with_an_idle_argument, with_an_empty_argument, with_a_library_call_in_a_loop]
)
def test_merging_kernels_changes_no_value(fn):
    v = np.random.default_rng(0).uniform(0, 3, 7)
    merged = jax.jit(kernels.in_few_kernels(fn))
    np.testing.assert_allclose(merged(v), fn(jnp.asarray(v)), rtol=1e-12)
    is_used = jax.default_backend() == "cpu" and jax.__version_info__ < kernels._FIRST_UNTESTED_JAX
    assert ("xla_cpu_small_call" in merged.lower(v).as_text()) == is_used


def test_a_kernel_may_hold_loops_that_xla_would_give_to_several_threads():
    v = np.random.default_rng(0).uniform(0, 3, 300_000)
    merged = jax.jit(kernels.in_few_kernels(lambda v: churn(v, v)))
    np.testing.assert_allclose(merged(v), churn(v, v), rtol=1e-9, atol=1e-9)


@pytest.mark.parametrize("shape", [(0,), (33,), (200,), (3, 5), (17, 5), (81, 5), (161, 5)])
def test_reductions_in_pieces_agree_with_numpy(shape):
    a, b = np.random.default_rng(0).standard_normal((2, *shape))
    found = jax.jit(lambda a, b: (lanes.dot(a, b), lanes.total(a), lanes.inf_norm(a)))(a, b)
    np.testing.assert_allclose(found, [(a * b).sum(0), a.sum(0), abs(a).max(0, initial=0)], atol=1e-12)


def test_the_plain_logarithm_is_numpys():
    rng = np.random.default_rng(0)
    v = np.r_[10 ** rng.uniform(-300, 300, 1000), rng.uniform(0.5, 2, 1000), 0, -1, np.inf, np.nan]
    small = 10 ** rng.uniform(-20, 1, 1000)
    with np.errstate(all="ignore"):
        np.testing.assert_allclose(jax.jit(log)(v), np.log(v), rtol=1e-15)
    np.testing.assert_allclose(jax.jit(log)(1 + small, small), np.log1p(small), rtol=1e-15)


def test_an_untested_release_of_jax_warns_once_and_can_be_told_to_merge(monkeypatch):
    monkeypatch.setattr(kernels, "_FIRST_UNTESTED_JAX", (0,))
    monkeypatch.delenv("JAXOPT_SI_MERGE_KERNELS", raising=False)
    may_merge = functools.cache(kernels._may_merge.__wrapped__)
    with pytest.warns(UserWarning, match="JAXOPT_SI_MERGE_KERNELS=1") as caught:
        assert not may_merge() and not may_merge()
    monkeypatch.setenv("JAXOPT_SI_MERGE_KERNELS", "1")
    assert len(caught) == 1 and kernels._may_merge.__wrapped__()


@pytest.mark.parametrize("is_enabled", [True, False])
def test_the_collector_is_left_as_it_was_even_after_an_error(is_enabled):
    def fails(_):
        raise ValueError(f"enabled: {gc.isenabled()}")

    try:
        gc.enable() if is_enabled else gc.disable()
        with pytest.raises(ValueError, match="enabled: False"):
            kernels.in_few_kernels(fails)(1.0)
        assert gc.isenabled() == is_enabled
    finally:
        gc.enable()
