"""Seeded filter specifications. Run it to compare `design_fir` with `scipy.signal.remez` on 200 of them."""

import numpy as np
from scipy.signal import freqz, remez

import jaxopt_si as si


def specifications(count, numtaps, bands, seed):
    """(bands, desired, weight), each with a first axis of `count`. The last band stops, as even lengths need."""
    rng = np.random.default_rng(seed)
    centres = (np.arange(1, bands) + rng.uniform(-0.25, 0.25, (count, bands - 1))) / (2 * bands)
    half_width = np.minimum(rng.uniform(0.4, 3.5, centres.shape) / numtaps, 0.11 / bands)
    inner = np.stack([centres - half_width, centres + half_width], axis=-1).reshape(count, -1)
    desired = np.arange(bands)[::-1] % 2 * rng.uniform(0.5, 2, (count, bands))
    return np.c_[np.zeros(count), inner, np.full(count, 0.5)], desired, 10 ** rng.uniform(-1, 1, (count, bands))


def ripple(taps, bands, desired, weight):
    frequencies = np.linspace(bands[::2], bands[1::2], 20_001)
    response = freqz(taps, worN=frequencies.ravel(), fs=1)[1].reshape(frequencies.shape)
    return np.max(abs(abs(response) - desired) * weight)


def remez_ripple(numtaps, bands, desired, weight):
    """Infinite where `remez` fails to converge."""
    try:
        return ripple(remez(numtaps, bands, desired, weight=weight), bands, desired, weight)
    except ValueError:
        return np.inf


def main():
    margins, solved = [], 0
    for numtaps, count in (15, 2), (32, 3), (63, 4), (100, 2), (151, 3):
        family = specifications(40, numtaps, count, seed=numtaps)
        result = si.design_fir(numtaps, *family[:2], weight=family[2])
        solved += result.success.sum()
        for taps, *spec in zip(result.x, *family, strict=True):
            margins.append(ripple(taps, *spec) - remez_ripple(numtaps, *spec))
    print(f"{solved} of 200 OPTIMAL; our ripple less remez's is at most {np.max(margins):.1e}")
    for numtaps, stop_edge in (63, 0.4), (101, 0.3), (101, 0.4):  # transitions so wide that remez breaks down
        spec = [0, 0.1, stop_edge, 0.5], [1, 0], [1, 1]
        ours, theirs = ripple(si.design_fir(numtaps, *spec[:2]).x, *spec), remez_ripple(numtaps, *spec)
        print(f"{numtaps} taps, transition from 0.1 to {stop_edge}: our ripple {ours:.1e}, remez's {theirs:.1e}")
        margins.append(ours - theirs)
    return int(not np.max(margins) <= 1e-8)


if __name__ == "__main__":
    raise SystemExit(main())
