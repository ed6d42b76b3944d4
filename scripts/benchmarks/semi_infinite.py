"""Minimax fits against the exchange method over warm-started HiGHS and one LP on a grid; filters against SciPy."""

import functools

import highspy
import jax.numpy as jnp
import numpy as np
from numpy.polynomial.chebyshev import chebvander
from scipy import signal

import jaxopt_si as si
from scripts.benchmarks.timing import Entry, race
from scripts.checks.semi_infinite_problems import cosine_problem


def new_model(n):
    model = highspy.Highs()
    for name, value in ("output_flag", False), ("presolve", "off"), ("primal_feasibility_tolerance", 1e-9):
        model.setOptionValue(name, value)
    model.addCols(n + 1, np.eye(n + 1)[-1], np.full(n + 1, -np.inf), np.full(n + 1, np.inf), 0, [], [], [])
    return model


def solve_with_cuts(model, rows, values, signs):
    """Adds sign * (row @ x - value) <= eta, and returns (x, eta)."""
    A = np.c_[signs[:, None] * rows, -np.ones(len(rows))]
    m, n = A.shape
    model.addRows(m, np.full(m, -np.inf), signs * values, A.size, np.arange(m) * n, np.tile(np.arange(n), m), A.ravel())
    model.run()
    solution = np.array(model.getSolution().col_value)
    return solution[:-1], solution[-1]


def on_grid(basis, f, t):
    model, both = new_model(basis(t[:1]).shape[1]), np.tile(t, 2)
    return model, *solve_with_cuts(model, basis(both), f(both), np.repeat([1.0, -1], len(t)))


def exchange(basis, f, grid, table):
    """Every violated local maximum of the error each round, refined by parabolas. `table` is the basis on the grid."""
    model, x, eta = on_grid(basis, f, grid[np.linspace(0, len(grid) - 1, 2 * table.shape[1] + 3).astype(int)])
    values = f(grid)
    for _ in range(100):
        error = np.pad(abs(table @ x - values), 1)
        peaks = np.flatnonzero((error[1:-1] >= error[:-2]) & (error[1:-1] > error[2:]))
        t, width = grid[peaks], np.gradient(grid)[peaks]
        for _ in range(2):
            near = np.clip(t + np.outer([-1, 0, 1], width), grid[0], grid[-1]).ravel()
            left, middle, right = abs(basis(near) @ x - f(near)).reshape(3, -1)
            step = np.clip((right - left) / np.maximum(2 * (2 * middle - left - right), 1e-300), -1, 1)
            t, width = np.where(peaks % (len(grid) - 1), np.clip(t + step * width, grid[0], grid[-1]), t), width / 16
        rows, wanted = basis(t), f(t)
        error = rows @ x - wanted
        violated = abs(error) > eta + 1e-8
        if not violated.any():
            return eta
        x, eta = solve_with_cuts(model, rows[violated], wanted[violated], np.sign(error[violated]))
    return np.nan


def cosine(scale, n=250):
    def basis(t):
        return np.cos(np.outer(t, np.arange(n)))

    def f(t):
        return -np.sqrt(t * (2 * np.pi - t))

    grid = np.linspace(0, 2 * np.pi, 32 * n + 1)
    entries = [
        Entry("solve_lsip", lambda: [cosine_problem(n).solve(prove=False).objective], True),
        Entry("exchange over HiGHS", lambda: [exchange(basis, f, grid, basis(grid))]),
        Entry("one LP on 1,000 points", lambda: [on_grid(basis, f, np.linspace(0, 2 * np.pi, 1000))[2]]),
    ]
    race(entries, tol=1e-7, repeats=1)


def fits(scale):
    slopes, grid = np.linspace(2, 6, int(1000 * scale)), -np.cos(np.linspace(0, np.pi, 2001))
    table = chebvander(grid, 10)

    def basis(t):
        return chebvander(t, 10)

    def f(a, library=np):
        return lambda t: library.exp(t) / (1 + (a * t) ** 2)

    def ours(prove):
        return si.minimax(lambda t, a: f(a, jnp)(t), 10, -1, 1, params=slopes, batched=True, prove=prove)

    entries = [
        *(Entry(f"minimax, prove={p}", lambda p=p: ours(p).objective, True) for p in (False, True)),
        Entry("exchange over HiGHS", lambda: [exchange(basis, f(a), grid, table) for a in slopes[:100]]),
        Entry("one LP on 1,001 points", lambda: [on_grid(basis, f(a), grid[::2])[2] for a in slopes[:20]]),
    ]
    race(entries, tol=2e-8)
    print(f"  {ours(True)}")


def filters(numtaps, count, transition, scale):
    """Low-pass filters. Each side's ripple is measured from its taps, on 262,144 frequencies."""
    edges = np.linspace(0.1, 0.3, max(int(count * scale), 1))
    bands = np.c_[0 * edges, edges, edges + transition, 0 * edges + 0.5]

    def ours(prove):
        return si.design_fir(numtaps, bands, [1, 0], prove=prove)

    def theirs():
        return np.array([signal.remez(numtaps, own, [1, 0], maxiter=100) for own in bands])

    def ripples(taps):
        frequency = np.fft.rfftfreq(2**19)
        gains = (abs(np.fft.rfft(own, 2**19)) for own in taps)
        errors = (np.r_[g[frequency <= b[1]] - 1, g[frequency >= b[2]]] for g, b in zip(gains, bands, strict=True))
        return np.array([abs(error).max() for error in errors])

    entries = [Entry(f"design_fir, prove={p}", lambda p=p: ours(p).x, True) for p in (False, True)]
    race([*entries, Entry("scipy.signal.remez", theirs)], tol=1e-3)
    print(f"  {ours(True)}; our ripple is at most {np.max(ripples(ours(False).x) / ripples(theirs())):.4f} of theirs")


CASES = {"cosine problem, n = 250": cosine, "1,000 minimax fits of degree 10": fits}
CASES |= {"256 filters of 101 taps": functools.partial(filters, 101, 256, 0.04)}
CASES |= {"one filter of 1,001 taps": functools.partial(filters, 1001, 1, 0.004)}
