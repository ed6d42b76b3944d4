"""What the plots share."""

from collections.abc import Callable
from typing import Any

import jax
import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes

from jaxopt_si.core.precision import in_float64
from jaxopt_si.core.result import Answer


def axes(ax: Axes | None, **labels: Any) -> Axes:
    ax = plt.subplots(figsize=(6, 3.6), layout="constrained")[1] if ax is None else ax
    ax.set(**labels)
    return ax


def grid(lower: Any, upper: Any) -> np.ndarray:
    """Points along an interval, or over a rectangle with their two coordinates last."""
    lower, upper = np.broadcast_arrays(lower, upper)
    if lower.size > 2:
        raise ValueError(f"the box has {lower.size} dimensions; only one or two can be drawn")
    if lower.size == 1:
        return np.linspace(lower, upper, 4001)
    return np.stack(np.meshgrid(*np.linspace(lower, upper, 161).T), axis=-1)


def sampled(fn: Callable[..., Any], points: np.ndarray) -> np.ndarray:
    """`fn` at the points of a `grid`, with one last axis for its entries."""
    shape = points.shape[: 2 if points.ndim == 3 else 1]
    with in_float64():
        values = jax.vmap(lambda t: jax.numpy.asarray(fn(t)))(points.reshape(-1, *points.shape[len(shape) :]))
    return np.asarray(values).reshape(*shape, -1)


def check_one(result: Answer) -> None:
    if np.ndim(result.status):
        raise ValueError("this draws one member; pick it with jax.tree.map(lambda leaf: leaf[k], result)")
