"""The first box of each member. Where the user gave no finite bound, one is sought in the rest of the problem."""

import numpy as np

from jaxopt_si.convex.api import solve_lp
from jaxopt_si.core.status import Status
from jaxopt_si.enclosures.graph import Graph
from jaxopt_si.enclosures.intervals import Interval, select
from jaxopt_si.enclosures.sweeps import contract, enclose
from jaxopt_si.search.enclosed.bounding import with_whole_ends
from jaxopt_si.search.enclosed.points import Points
from jaxopt_si.search.units import cost_unit

_ROUNDS = 8
_LP_MARGIN = 1e-5  # far more than an LP's error
_FIRST_STARTS = 8


def settle_root(points: Points, graph: Graph, started: np.ndarray, x0: np.ndarray) -> None:
    """Makes `points.root` finite, or ends the member. Sets the tolerances, and tries the `started` members' points."""
    incumbents = points.incumbents
    is_idle = ~np.any(graph.depends, axis=0) & (points.root.magnitude == np.inf)
    zero = np.clip(0, points.root.lower, points.root.upper)
    _narrow(points, select(is_idle, Interval(zero, zero), points.root))
    for remedy in (_by_propagation, _by_linear_rows, _by_propagation, _by_first_points, _by_propagation):
        if _is_endless(points).any():
            remedy(points, graph)

    for member, j in np.argwhere(_is_endless(points)):
        side = "lower" if points.root.lower[member, j] == -np.inf else "upper"
        incumbents.reject(member, f"x[{j}] has no finite {side} bound, and none follows from the problem; give it one")
    is_running = np.isin(np.arange(len(zero)), incumbents.running)[:, None]
    points.root = select(is_running, points.root, Interval(0.0, 0.0))

    values = enclose(graph, points.root.transposed(), order=1).outputs.range
    incumbents.cost_unit[:] = cost_unit(values.magnitude[0])
    points.allowance *= cost_unit(values.magnitude[1:].T)
    k = np.isin(started, incumbents.running)
    if k.any():
        _start_from(points, started[k], x0[k])


def _start_from(points: Points, member: np.ndarray, x: np.ndarray) -> None:
    root = points.root[member]
    x = np.clip(np.where(points.is_integer, np.round(x), x), root.lower, root.upper)
    points.incumbents.offer(member, x, points.value_at(member, x))
    points.search(member, x, np.inf)


def _is_endless(points: Points) -> np.ndarray:
    is_running = np.isin(np.arange(len(points.root.lower)), points.incumbents.running)
    return (points.root.magnitude == np.inf) & is_running[:, None]


def _narrow(points: Points, box: Interval, is_empty: np.ndarray | bool = False) -> None:
    box &= points.root
    box = with_whole_ends(box, points.is_integer)
    is_empty = is_empty | box.is_empty.any(axis=1)
    has_point = np.isfinite(points.incumbents.objective)
    points.incumbents.end(np.flatnonzero(is_empty & ~has_point), Status.INFEASIBLE)
    best = Interval(points.incumbents.x, points.incumbents.x)
    box = select(is_empty[:, None], select(has_point[:, None], best, points.root), box)
    points.root = select(has_point[:, None], box | best, box)


def _by_propagation(points: Points, graph: Graph) -> None:
    for _ in range(_ROUNDS):
        sweep = enclose(graph, points.root.transposed(), order=1)
        box, is_empty = contract(graph, sweep, points.rows.wanted(points.incumbents.objective))
        _narrow(points, box.transposed(), is_empty)


def _by_linear_rows(points: Points, graph: Graph) -> None:
    """Each variable is minimised and maximised over the polyhedron."""
    program = points.given.program
    if not program.rows:
        return
    n = program.variables
    rows = (program.A_ub, program.b_ub, program.A_eq, program.b_eq)
    found = solve_lp(np.r_[np.eye(n), -np.eye(n)][:, None], *rows, lower=points.root.lower, upper=points.root.upper)
    least = np.asarray(found.objective)
    least = np.where(found.success, least - _LP_MARGIN * (1 + abs(least)), -np.inf).T
    _narrow(points, Interval(least[:, :n], -least[:, n:]), np.any(np.asarray(found.status) == Status.INFEASIBLE, 0))


def _by_first_points(points: Points, graph: Graph) -> None:
    """An incumbent rules out whatever is worse, which may be all that is far away."""
    member = np.repeat(points.incumbents.running, _FIRST_STARTS)
    root = points.root[member]
    near = np.clip(0, root.lower, root.upper)
    steps = np.random.default_rng(0).normal(size=(_FIRST_STARTS, near.shape[1]))
    x = np.clip(near + np.resize(steps, near.shape), root.lower, root.upper)
    points.search(member, np.where(points.is_integer, np.round(x), x), np.inf)
