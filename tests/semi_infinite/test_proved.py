"""`proved`, and the peaks that no grid would find."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import signal

import jaxopt_si as si
from jaxopt_si.semi_infinite.fits import ripple
from jaxopt_si.semi_infinite.fits.response import specification


def above_peak(x, t, p):
    centre, width, height = p
    return x[0] - jnp.sum(t) / 10 - height * jnp.exp(-jnp.sum((t - centre) ** 2) / width**2)


@pytest.mark.parametrize(("dimension", "width"), [(1, 1e-6), (3, 1e-4)])
def test_hidden_peaks_are_found_and_nothing_is_proved_wrongly(dimension, width):
    rng = np.random.default_rng(dimension)
    centres, heights = rng.random((24, dimension)), 10 ** rng.uniform(-2, 1, 24)
    centres[:2] = [[0], [1]]
    optima = np.maximum(centres.sum(axis=1) / 10 + heights, dimension / 10)
    call = {"params": (centres, np.full(24, width), heights), "batched": True}
    limit = si.ForAll(above_peak, np.zeros(dimension), np.ones(dimension))
    result = si.solve_lsip([1], limit, **call)
    assert result.success.all() and result.proved.all()
    np.testing.assert_allclose(result.objective, optima, atol=3e-8)
    for effort in False, 3, 40, 200:
        limited = si.solve_lsip([1], limit, **call, prove=effort)
        assert np.all(limited.objective[limited.proved] >= optima[limited.proved] - 1e-8)
        assert effort > 3 or (limited.objective < optima - 1e-3).any()


@pytest.mark.quick
def test_a_fit_with_a_hidden_peak_falls_back_on_cuts():
    def f(t, height):
        return t**2 + height * jnp.exp(-(((t - 0.3137) / 1e-6) ** 2))

    result = si.minimax(f, 1, -1, 1, params=np.array([0.0, 3, 0]), batched=True)
    assert result.proved.all()
    np.testing.assert_allclose(result.objective, [0.5, (3 + 0.3137**2) / 2, 0.5], rtol=0.04)
    assert abs(result(0.3137)[1] - f(0.3137, 3)) <= result.objective[1] + 1e-8


def test_a_stretch_without_values_is_never_proved():
    hole = si.ForAll(lambda x, t: x[0] - t + jnp.sqrt(jnp.abs(t - 0.6181) - 1e-7) / 10, 0, 1)
    assert not si.solve_lsip([1], hole).proved


def test_what_cannot_be_enclosed_keeps_its_answer_unproved():
    result = si.minimax(jax.scipy.special.gammaln, 3, 1, 2)
    assert result.success and not result.proved and "proved=False" in repr(result)
    with pytest.raises(ValueError, match="prove"):
        si.minimax(jnp.exp, 3, 1, 2, prove=-1)


@pytest.mark.parametrize(
    ("numtaps", "bands", "desired", "kind"),
    [
        (21, [0.05, 0.45], [1], "hilbert"),
        (20, [0.05, 0.5], [1], "hilbert"),
        (21, [0, 0.2, 0.3, 0.5], [2, 0], "differentiator"),
        (12, [0, 0.45], [1], "differentiator"),
    ],
)
@pytest.mark.quick
def test_antisymmetric_filters_are_scipys(numtaps, bands, desired, kind):
    result = si.design_fir(numtaps, bands, desired, type=kind)
    assert result.success and result.proved
    np.testing.assert_allclose(result.x, signal.remez(numtaps, bands, desired, type=kind, grid_density=512), atol=2e-6)


def test_a_falling_slope_turns_the_taps_over_and_the_rate_may_be_none():
    rising, falling = (si.design_fir(21, [0, 0.2, 0.3, 0.5], [s, 0], type="differentiator", fs=None) for s in (2, -2))
    np.testing.assert_allclose(falling.x, -rising.x, atol=1e-9)


def test_gains_and_weights_that_vary_by_either_method():
    def design(**options):
        return si.design_fir(25, [0, 2, 3, 5], [lambda f: 1 + f / 4, 0], weight=lambda f: 1 + f**2, fs=10, **options)

    result, by_cuts = design(), design(callback=lambda _: None)
    assert result.proved and result.inner_iterations == 0 < by_cuts.inner_iterations
    np.testing.assert_allclose(result.x, by_cuts.x, atol=1e-8)
    f = np.r_[np.linspace(0, 2, 20_000), np.linspace(3, 5, 20_000)]
    error = (abs(signal.freqz(result.x, worN=f, fs=10)[1]) - np.where(f < 2.5, 1 + f / 4, 0)) * (1 + f**2)
    assert abs(error).max() == pytest.approx(result.objective, rel=1e-6)


@pytest.mark.parametrize("kind", ["bandpass", "hilbert"])
@pytest.mark.parametrize("numtaps", [3, 14, 41])
def test_the_bound_on_any_taps_is_their_largest_error(kind, numtaps):
    rng = np.random.default_rng(numtaps)
    edges = np.sort(rng.uniform(-0.1, 0.6, (30, 4))).clip(0, 0.5)
    _, design, bands = specification(numtaps, kind, edges, rng.standard_normal((30, 2)), rng.uniform(1, 5, (30, 2)), 1)
    taps = rng.standard_normal((30, len(design.delays))) / numtaps
    wave = np.cos if kind == "bandpass" else np.sin

    def error(frequency):
        waves = wave(2 * np.pi * frequency[..., None] * design.delays) * np.where(design.delays > 0, 2, 1)
        return bands.weight * abs(np.sum(waves * taps[None, :, None], axis=-1) - bands.gain)

    grid = np.linspace(bands.start, bands.stop, 2001)
    for _ in range(2):
        peak, step = np.take_along_axis(grid, error(grid).argmax(axis=0)[None], 0)[0], grid[1] - grid[0]
        grid = np.linspace(peak - step, peak + step, 201).clip(bands.start, bands.stop)
    x = np.c_[taps, error(grid).max(axis=(0, 2))]
    assert ripple.holds(design, bands, x, np.full(30, 1e-9)).mean() > 0.9
    assert not ripple.holds(design, bands, x, np.full(30, -1e-12)).any()
