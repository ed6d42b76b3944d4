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


def main():
    margins, failed, solved = [], [], 0
    for numtaps, count in (15, 2), (32, 3), (63, 4), (100, 2), (151, 3):
        family = specifications(40, numtaps, count, seed=numtaps)
        result = si.design_fir(numtaps, *family[:2], weight=family[2])
        solved += result.success.sum()
        for taps, *spec in zip(result.x, *family, strict=True):
            try:
                margins.append(ripple(taps, *spec) - ripple(remez(numtaps, *spec[:2], weight=spec[2]), *spec))
            except ValueError:
                failed.append(ripple(taps, *spec))
    print(f"{solved} of 200 OPTIMAL; our ripple less remez's is at most {np.max(margins):.1e}")
    print(f"remez failed on {len(failed)}, where our ripples are {failed}")
    return int(not np.max(margins) <= 1e-8)


if __name__ == "__main__":
    raise SystemExit(main())
