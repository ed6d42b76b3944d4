"""Plots of how methods work, in two dimensions. Each runs its method itself."""

from typing import Any, get_args

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import PolyCollection

from jaxopt_si.convex.lp_newton.path import lp_newton_path
from jaxopt_si.core.inputs import check_choice, make_program
from jaxopt_si.core.precision import in_float64
from jaxopt_si.core.program import Program
from jaxopt_si.core.settings import standard_settings
from jaxopt_si.core.types import ArrayLike, GlobalMethod, SplittingRule, UserFunction
from jaxopt_si.plot.canvas import axes, grid, sampled
from jaxopt_si.search.driver import search
from jaxopt_si.search.nodes import Nodes
from jaxopt_si.search.nonconvex.planning import prepare
from jaxopt_si.search.nonconvex.presolve import presolve_root
from jaxopt_si.search.options import make_settings, values_of
from jaxopt_si.search.quadratic import Quadratic
from jaxopt_si.search.region import box
from jaxopt_si.search.statement import UserProblem, make_family
from jaxopt_si.search.units import Units


class _Recorder:
    """A strategy that keeps the outline of every node that another expands."""

    def __init__(self, inner: Any) -> None:
        self.wave = inner.wave
        self.plunge = inner.plunge
        self.roots = inner.roots
        self._inner = inner
        self.outlines: list[np.ndarray] = []

    def expand(self, nodes: Nodes) -> Nodes:
        self.outlines.extend(self._inner.outlines(nodes))
        return self._inner.expand(nodes)


def _shade_region(ax: Axes, program: Program, points: np.ndarray) -> None:
    slacks = [np.reshape(program.b_ub, -1) - points @ np.reshape(program.A_ub, (-1, 2)).T]
    slacks += [
        sign * (points - np.reshape(end, -1))
        for sign, end in ((1, program.lower), (-1, program.upper))
        if end is not None
    ]
    depth = np.concatenate(slacks, axis=-1).min(axis=-1, initial=1e300)
    ax.contourf(*points.transpose(2, 0, 1), depth, [0, np.inf], colors="C0", alpha=0.2)


def _frame(lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
    margin = 0.15 * np.where(upper > lower, upper - lower, 1)
    return np.array([lower - margin, upper + margin])


@standard_settings()
def partition(
    f: UserFunction | Quadratic,
    A_ub: ArrayLike | None = None,
    b_ub: ArrayLike | None = None,
    *,
    lower: ArrayLike | None = None,
    upper: ArrayLike | None = None,
    method: GlobalMethod = "auto",
    rule: SplittingRule = "omega",
    max_nodes: int = 300,
    ax: Axes | None = None,
) -> Axes:
    """The cones, simplices or boxes that `minimize_concave` bounds, over the contours of f in two variables."""
    check_choice("method", method, get_args(GlobalMethod))
    with in_float64():
        settings = make_settings(n=2, max_nodes=max_nodes)
        batch, program, functions = make_family(
            settings, {"A_ub": A_ub, "b_ub": b_ub, "lower": lower, "upper": upper}, {"f": f}
        )
        incumbents = settings.incumbents(batch, 2)
        problem, strategy = prepare(
            values_of(UserProblem(program, tuple(functions))), Units.plain(2), incumbents, method, rule
        )
        if batch or problem.curved.tolist() != [0, 1]:
            raise ValueError("only one problem that is concave in both its variables can be drawn")
        with settings.running():
            presolve_root(problem)
            result = search(recorder := _Recorder(strategy), incumbents, settings.max_nodes)
    frame = _frame(*(side[0] for side in box(problem.region)))
    ax = axes(ax, xlabel="x[0]", ylabel="x[1]", title=f"{method}: {result.iterations[0]} nodes")
    points = grid(*frame)
    _shade_region(ax, program, points)
    ax.contour(*points.transpose(2, 0, 1), sampled(f, points)[..., 0], 12, colors="0.7", linewidths=0.6)
    ax.add_collection(PolyCollection(recorder.outlines, facecolors="none", edgecolors="C1", linewidths=0.9))
    ax.plot(*result.x[0], "*", color="C3", markersize=13)
    ax.set(xlim=frame[:, 0], ylim=frame[:, 1])
    return ax


def lp_newton_steps(
    c: ArrayLike,
    A_ub: ArrayLike | None = None,
    b_ub: ArrayLike | None = None,
    A_eq: ArrayLike | None = None,
    b_eq: ArrayLike | None = None,
    *,
    lower: ArrayLike | None = None,
    upper: ArrayLike | None = None,
    ax: Axes | None = None,
) -> Axes:
    """With one equality and finite bounds, the projections onto the zonotope; with two variables, the points x."""
    arrays: dict[str, Any] = {
        "c": c,
        "A_ub": A_ub,
        "b_ub": b_ub,
        "A_eq": A_eq,
        "b_eq": b_eq,
        "lower": lower,
        "upper": upper,
    }
    with in_float64():
        program: Any = make_program(**arrays)
    levels, x = lp_newton_path(**arrays)
    is_boxed = lower is not None and upper is not None and np.isfinite(program.upper - program.lower).all()
    if program.rows == len(program.b_eq) == 1 and is_boxed:
        image = np.array([program.A_eq[0], program.c])
        b = float(program.b_eq[0])
        turns = np.linspace(0, 2 * np.pi, 2000)
        corners = np.where(
            np.c_[np.cos(turns), np.sin(turns)] @ (image / abs(image).max(axis=1, keepdims=True)) > 0,
            program.upper,
            program.lower,
        )
        ax = axes(ax, xlabel="A_eq x", ylabel="cost")
        ax.fill(*image @ corners.T, color="C0", alpha=0.2, label="image of the box")
        ax.axvline(b, color="0.4", linewidth=0.8)
        steps = np.stack([np.c_[np.full(len(x), b), levels], x @ image.T], axis=1).reshape(-1, 2)
    elif program.variables == 2 and len(x):
        ax = axes(ax, xlabel="x[0]", ylabel="x[1]")
        steps = x
        _shade_region(ax, program, grid(*_frame(x.min(axis=0) - 1, x.max(axis=0) + 1)))
    else:
        raise ValueError("only an LP with one equality and finite bounds, or with two variables, can be drawn")
    ax.plot(*steps.T, "o-", color="C1", markersize=4, label="steps")
    ax.plot(*steps[-1:].T, "*", color="C3", markersize=13, label="last point")
    ax.legend()
    return ax
