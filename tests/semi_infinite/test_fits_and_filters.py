import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.signal import freqz, remez

import jaxopt_si as si
from scripts.checks.filter_specifications import ripple, specifications
from tests.helpers import central_difference


def test_family_of_fits_with_closed_form_errors():
    poles, t = np.linspace(1.2, 3, 7), np.linspace(-1, 1, 2001)
    fit = si.minimax(lambda t, a: 1 / (a - t), 10, -1, 1, params=poles, batched=True)
    assert fit.success.all()
    np.testing.assert_allclose(fit.objective, (poles - np.sqrt(poles**2 - 1)) ** 10 / (poles**2 - 1), rtol=1e-5)
    np.testing.assert_allclose(abs(fit(t) - 1 / (poles[:, None] - t)).max(axis=1), fit.objective, rtol=1e-5)
    np.testing.assert_allclose(fit(t)[2], np.polynomial.chebyshev.chebval(t, fit.x[2]), atol=1e-12)


def test_weighted_fit_in_a_given_basis():
    fit = si.minimax(jnp.exp, None, 0, 1, basis=lambda t: jnp.ones(1), weight=lambda t: jnp.exp(-t))
    assert fit.objective == pytest.approx(np.tanh(0.5), abs=1e-9) and fit(0.3) == pytest.approx(2 / (1 + np.exp(-1)))


def test_a_pullback_can_be_compiled_in_float32():
    """The best constant through rate * t on [0, 1] is off by half the rate."""
    with jax.enable_x64(False):
        pull_back = jax.vjp(lambda rate: si.minimax(lambda t: rate * t, 0, 0, 1).objective, 3.0)[1]
        assert jax.jit(pull_back)(jnp.float32(1))[0] == pytest.approx(0.5, abs=1e-5)


def test_fit_in_two_variables():
    fit = si.minimax(lambda t: jnp.log(t.sum()) * jnp.sin(t[0]), 4, [0, 1], [1, 2.5])
    assert fit.success and fit.objective == pytest.approx(0.0006961855879, abs=2e-8)
    assert abs(fit([0.5, 1.5]) - np.log(2) * np.sin(0.5)) <= fit.objective


@pytest.mark.parametrize(("numtaps", "count"), [(40, 3)])
@pytest.mark.slow
def test_never_worse_than_remez(numtaps, count):
    bands, desired, weight = specifications(12, numtaps, count, seed=numtaps)
    bands[0, :2] = 0.01, 0.01 + 1e-7  # a very narrow band
    result = si.design_fir(numtaps, bands, desired, weight=weight)
    assert result.success.all()
    for k, spec in enumerate(zip(bands, desired, weight, strict=True)):
        assert ripple(result.x[k], *spec) == pytest.approx(result.objective[k], rel=1e-4, abs=2e-8)
        assert k == 0 or ripple(result.x[k], *spec) <= ripple(remez(numtaps, *spec[:2], weight=spec[2]), *spec) + 1e-8


def test_ripple_moves_with_a_band_edge():
    def least_ripple(edge):
        return si.design_fir(31, [0, edge, 250, 500], [1, 0], fs=1000).objective

    assert least_ripple(200.0) == pytest.approx(0.0241806612602, abs=1e-9)
    assert float(jax.grad(least_ripple)(200.0)) == pytest.approx(
        central_difference(least_ripple, 200.0, 1.0, 1e-2), rel=1e-4
    )


@pytest.mark.slow
def test_ripple_below_round_off():
    spec = [0, 0.155, 0.2, 0.5], [1, 0], [1, 1]
    result = si.design_fir(543, *spec[:2], prove=False)
    assert result.success and ripple(result.x, *spec) < 1e-9 and abs(freqz(result.x, worN=8192)[1]).max() < 1.01


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((0, [0, 0.5], [1]), "numtaps"),
        ((9, [0, 0.3, 0.2, 0.5], [1, 0]), "rise"),
        ((9, [0, 0.6], [1]), "fs / 2"),
        ((9, [0, 0.1, 0.2], [1]), "two edges"),
    ],
)
def test_bad_specifications(arguments, message):
    with pytest.raises(ValueError, match=message):
        si.design_fir(*arguments)


def test_a_tiny_error_is_still_the_least():
    """The best error of degree d for t^(d + 1) on [-1, 1] is 2^-d, whatever is added and however it is weighted."""
    params = {"size": np.array([1, 1e-11, 1e13, 1]), "offset": np.array([0, 1, 0, 1e6])}
    fit = si.minimax(lambda t, p: p["size"] * t**6 + p["offset"], 5, -1, 1, params=params, batched=True)
    assert fit.success.all()
    np.testing.assert_allclose(fit.objective, params["size"] / 32, rtol=2e-2)


def test_a_ridge_does_not_crowd_out_a_higher_hill():
    def height(t):
        return jnp.maximum(2 - 30 * jnp.abs(t[0] + t[1] - 1), 2.03 - jnp.sum((t - 0.2) ** 2))

    result = si.solve_lsip([1], si.ForAll(lambda x, t: x[0] - height(t), [0, 0], [1, 1]))
    assert result.success and result.objective == pytest.approx(2.03, abs=1e-7)


def test_a_formula_that_fails_only_at_zero():
    fit = si.minimax(lambda t: jnp.sin(t) / t, 2, 0, 2)
    t = np.linspace(0, 2, 2001)
    assert fit.success and abs(fit(t) - np.sinc(t / np.pi)).max() == pytest.approx(fit.objective, rel=1e-5)


@pytest.mark.parametrize("basis", [None, lambda t: jnp.stack([1 + 0 * t, t])], ids=["default", "own"])
def test_a_fit_can_be_pickled(basis):
    fit = si.minimax(jnp.exp, None if basis else 1, 0, 1, basis=basis)
    t = np.linspace(0, 1, 5)
    np.testing.assert_allclose(pickle.loads(pickle.dumps(fit))(t), fit(t), rtol=1e-14)


@pytest.mark.filterwarnings("error")
def test_float32_under_jit_brings_no_warning_about_float64(monkeypatch):
    monkeypatch.setattr("jaxopt_si.core.inputs._warned_of_narrowing", False)
    with jax.enable_x64(False):
        fit = jax.eval_shape(lambda a: si.minimax(lambda t: jnp.exp(a * t), 2, 0, 1).x, 1.0)
        taps = jax.eval_shape(lambda edge: si.design_fir(5, [0, edge, 0.4, 0.5], [1, 0]).x, 0.2)
        point = jax.eval_shape(lambda a: si.solve_sip(jnp.sum, si.ForAll(lambda x, t: x[0] - a * t, 0, 1), n=1).x, 1.0)
    assert fit.dtype == taps.dtype == point.dtype == np.float32
