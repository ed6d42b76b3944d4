"""Plots of what the solvers return."""

from collections.abc import Callable
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from jaxopt_si.core.result import Answer
from jaxopt_si.core.status import Status
from jaxopt_si.core.types import PyTree
from jaxopt_si.plot.canvas import axes, check_one, grid, sampled
from jaxopt_si.search.driver import SearchResult
from jaxopt_si.semi_infinite.constraints import ForAll
from jaxopt_si.semi_infinite.fitting import Approximation
from jaxopt_si.semi_infinite.result import SemiInfiniteResult


def batch(result: Answer, ax: Axes | None = None) -> Axes:
    """A histogram of a family's iterations, coloured by status."""
    ax = axes(ax, xlabel="iterations", ylabel="members")
    status = np.ravel(result.status)
    steps = np.ravel(result.iterations)
    edges = np.arange(steps.min(), steps.max() + 2 + np.ptp(steps) // 60, 1 + np.ptp(steps) // 60) - 0.5
    labels = [f"{Status(code).name}: {np.sum(status == code):,}" for code in np.unique(status)]
    ax.hist([steps[status == code] for code in np.unique(status)], edges.tolist(), stacked=True, label=labels)
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    ax.legend()
    return ax


def progress(result: SearchResult, ax: Axes | None = None) -> Axes:
    """A search's incumbent and bound over time."""
    check_one(result)
    ax = axes(ax, xlabel="seconds", ylabel="objective")
    history = result.history
    for values, label in (history.objective, "incumbent"), (history.bound, "bound"):
        ax.step(history.seconds, np.where(np.isfinite(values), values, np.nan), ".-", where="post", label=label)
    ax.legend()
    return ax


def _over_box(
    ax: Axes | None, points: np.ndarray, values: np.ndarray, contacts: np.ndarray, heights: Any, label: str, proved: Any
) -> Axes:
    if points.ndim == 3:
        ax = axes(ax, xlabel="t[0]", ylabel="t[1]")
        ax.figure.colorbar(ax.contourf(*points.transpose(2, 0, 1), values.min(axis=-1), 20), ax=ax, label=label)
        ax.plot(*contacts[:, :2].T, "o", color="C3", markeredgecolor="white", clip_on=False, label="contact points")
    else:
        ax = axes(ax, xlabel="t", ylabel=label)
        ax.axhline(0, color="0.6", linewidth=0.8)
        ax.plot(points.ravel(), values)
        ax.plot(contacts if contacts.ndim == 1 else contacts[:, 0], heights, "o", color="C3", label="contact points")
    ax.legend(loc="lower left", bbox_to_anchor=(0, 1), frameon=False)
    ax.set_title("proved" if proved else "not proved", loc="right", fontsize="medium")
    return ax


def slack(
    result: SemiInfiniteResult, constraint: ForAll, *, index: int = 0, params: PyTree = None, ax: Axes | None = None
) -> Axes:
    """The slack of constraint number `index` of `solve_lsip` or `solve_sip` over its box, of one or two dimensions."""
    check_one(result)
    more = () if params is None else (params,)
    points = grid(*(end(*more) if callable(end) else end for end in (constraint.lower, constraint.upper)))
    contacts = np.asarray(result.points[(result.multipliers > 0) & (result.constraints == index)])
    if points.ndim < 3:  # a contact may be on a peak that the grid misses
        own = (contacts if contacts.ndim == 1 else contacts[:, 0]).reshape(-1, *points.shape[1:])
        points = np.sort(np.concatenate([points, own]), axis=0)
    return _over_box(
        ax,
        points,
        sampled(lambda t: constraint.fn(result.x, t, *more), points),
        contacts,
        np.zeros(len(contacts)),
        "slack",
        result.proved,
    )


def fit_error(fit: Approximation, f: Callable[..., Any], *, params: PyTree = None, ax: Axes | None = None) -> Axes:
    """The error of a `minimax` fit to f, before any weight."""
    check_one(fit)

    def error(t: Any) -> Any:
        return fit(t) - (f(t) if params is None else f(t, params))

    points = grid(fit.lower, fit.upper)
    contacts = np.asarray(fit.points[fit.multipliers > 0])
    heights = sampled(error, contacts) if len(contacts) else contacts
    return _over_box(ax, points, sampled(error, points), contacts, heights, "error", fit.proved)


def response(result: SemiInfiniteResult, *, fs: float = 1.0, ax: Axes | None = None) -> Axes:
    """The gain of a filter from `design_fir`, in decibels."""
    check_one(result)
    size = max(4096, 32 * len(result.x))
    gain = 20 * np.log10(np.maximum(abs(np.fft.rfft(result.x, size)), 1e-16))
    ax = axes(ax, xlabel="frequency", ylabel="gain (dB)", xlim=(0, fs / 2))
    ax.plot(np.fft.rfftfreq(size, 1 / fs), gain)
    ax.set_ylim(bottom=max(gain.min(), np.percentile(gain, 10) - 20) - 1)
    ax.grid(alpha=0.3)
    return ax
