"""The strategy of `minimize_global`: bounds waves of boxes, looks for points in them, and splits what is left."""

import functools

import jax
import numpy as np

from jaxopt_si.core.members import rank_within
from jaxopt_si.core.padding import chunks_of_width
from jaxopt_si.core.status import Status
from jaxopt_si.core.types import PyTree
from jaxopt_si.enclosures.graph import Graph
from jaxopt_si.enclosures.intervals import EPS, Interval, select
from jaxopt_si.execution.target import current_target
from jaxopt_si.search.enclosed.bounding import Bounded, Wave, bound_wave, bound_wave_compiled, with_whole_ends
from jaxopt_si.search.enclosed.points import Points
from jaxopt_si.search.enclosed.separable import SeparableBounds
from jaxopt_si.search.enclosed.usage import SECONDS_A_WAVE
from jaxopt_si.search.nodes import Nodes

_WAVE_ENTRIES = 2**14  # boxes times nodes of the graph, on a CPU
_MOST_SPLITS = 4  # of one box at once, to fill a wave
_FINEST = 1e-30  # of the first box's width
_BY_WIDTH = 0.05  # a variable's claim to be split for its width alone
_AFTER_SPLIT = 1 / 3  # what is left of its claim
_SEARCH_GROWTH = 2  # a member gets a local search whenever its nodes have grown so many times
_MOST_DIGITS = 10
_FIRST_BY_TERMS = 1000  # nodes for each member; a smaller tree is over before the multipliers' LP has compiled
_WORTHWHILE_VOLUME = 1 / 4  # of a box that is left, as after two splits
_WORTHWHILE_SHARE = 1 / 4  # of the boxes
_PATIENCE = 20_000  # nodes after a proof has become impossible


class EnclosedBoxes:
    plunge = 0.1

    def __init__(self, points: Points, graph: Graph) -> None:
        self._points = points
        self._incumbents = points.incumbents
        members = len(points.root.lower)
        self._next_search = np.zeros(members)
        self._last_node = np.full(members, np.inf)
        self._graph = graph
        self._separable = SeparableBounds.for_graph(graph, points.rows)
        self._next_by_terms = float(_FIRST_BY_TERMS)
        target = current_target()
        self._width = target.widest_wave
        if target.chunks_fit_cache and graph.suits_compiling:
            fitting = 2 ** int(np.log2(max(_WAVE_ENTRIES // graph.nodes, 32)))
            self._width = min(fitting, 64 if members == 1 else self._width)
        self.wave = self._width * (1 if members == 1 else 16)

    @functools.cached_property
    def _on_device(self) -> Graph:
        return jax.device_put(self._graph)

    def roots(self) -> Nodes:
        member = self._incumbents.running
        root = self._points.root[member]
        return Nodes.roots(member, lower=root.lower, upper=root.upper)

    def expand(self, nodes: Nodes) -> Nodes:
        incumbents = self._incumbents
        fills_wave = len(nodes) >= self._width
        cutoff = incumbents.cutoff[nodes.member]
        if self._separable and incumbents.nodes.mean() >= self._next_by_terms:
            nodes = self._by_terms(self._separable, nodes, cutoff)
        found = self._bounded(nodes, cutoff)
        incumbents.close(nodes.member, cutoff)  # what was cut from the boxes is no better than this
        widths = nodes.data["upper"] - nodes.data["lower"]
        value = self._points.checked(nodes.member, found.values, found.terms)
        # A point needs no enclosure, whose rounding could blur a step.
        bound = np.where(widths.any(axis=1), found.bound, value)
        nodes = nodes.updated(bound, lower=found.box.lower, upper=found.box.upper)
        self._find_points(nodes, found, value, widths)

        claims = self._claims(nodes, found)
        # A box that cannot be split is bounded once more, if its bound is that of a larger one.
        has_shrunk = (found.box.upper - found.box.lower < widths / 2).any(axis=1)
        stays = incumbents.keep(nodes, (claims.max(axis=1) > 0) | has_shrunk)
        self._give_up_where_stuck()
        nodes = nodes[stays].updated(claims=claims[stays], relaxed=found.relaxed[stays])
        for _ in range(_MOST_SPLITS):
            nodes = self._split(nodes)
            if fills_wave or 2 * len(nodes) >= self._width:
                break
        return Nodes(nodes.member, nodes.bound, nodes.depth, {side: nodes.data[side] for side in ("lower", "upper")})

    def _by_terms(self, separable: SeparableBounds, nodes: Nodes, cutoff: np.ndarray) -> Nodes:
        """This costs several times what the usual bound does, so it pauses when it does little."""
        box = Interval(nodes.data["lower"], nodes.data["upper"])
        parts = [
            separable.tightened(nodes.member[k], box[k].transposed(), cutoff[k])
            for k in chunks_of_width(len(nodes), self._width)
        ]
        bound, smaller = _joined(parts, len(nodes))
        whole = with_whole_ends(smaller, self._points.is_integer)
        bound = np.where(whole.is_empty.any(axis=1), np.maximum(bound, cutoff), bound)
        smaller = select(whole.is_empty, box, whole)
        volume = np.prod(np.where(box.radius > 0, smaller.radius / box.radius, 1), axis=1)
        if np.mean((bound >= cutoff) | (volume < _WORTHWHILE_VOLUME)) < _WORTHWHILE_SHARE:
            self._next_by_terms = _SEARCH_GROWTH * self._incumbents.nodes.mean()
        return nodes.updated(bound, lower=smaller.lower, upper=smaller.upper)

    def _bounded(self, nodes: Nodes, cutoff: np.ndarray) -> Bounded:
        points = self._points
        parts = []
        for k in chunks_of_width(len(nodes), self._width):
            member = nodes.member[k]
            box = Interval(nodes.data["lower"], nodes.data["upper"])[k].transposed()
            root = points.root[member].transposed()
            wave = Wave(member, box, root, cutoff[k], points.is_integer[:, None])
            if points.usage.is_worth_compiling and self._graph.suits_compiling:
                parts.append(bound_wave_compiled["full"](points.rows, "full", points.given, self._on_device, wave))
            else:
                parts.append(bound_wave(points.rows, points.usage.effort, points.given, self._graph, wave))
            points.usage.pay(SECONDS_A_WAVE)
        return _joined(parts, len(nodes))

    def _find_points(self, nodes: Nodes, found: Bounded, value: np.ndarray, widths: np.ndarray) -> None:
        """A local search starts from each new incumbent, and now and then from the most promising boxes."""
        points = self._points
        incumbents = self._incumbents
        improved = incumbents.offer(nodes.member, found.x, value)
        is_due = incumbents.nodes >= self._next_search
        open_ = np.flatnonzero(is_due[nodes.member] & (nodes.bound < incumbents.cutoff[nodes.member]))
        members = np.unique(nodes.member[open_])
        self._next_search[members] = _SEARCH_GROWTH * incumbents.nodes[members]
        each = max((points.width - 1) // max(len(members), 1), 1)
        starts = np.union1d(improved, open_[rank_within(nodes.member[open_], nodes.bound[open_]) < each])
        points.search(nodes.member[starts], found.x[starts], widths[starts])
        if self._graph.has_jumps:
            self._try_steps(nodes, found, widths, starts)

    def _try_steps(self, nodes: Nodes, found: Bounded, widths: np.ndarray, starts: np.ndarray) -> None:
        """A fixed charge or a step may be least at one number alone, which no slope leads to."""
        points = self._points
        is_open = nodes.bound < self._incumbents.cutoff[nodes.member]
        on_step = np.isinf(found.nonlinearity) & ~points.is_integer & is_open[:, None]
        k = np.flatnonzero(on_step.any(axis=1))
        if not len(k):
            return
        member = nodes.member[k]
        x = np.where(on_step[k], _likeliest(found.box[k], points.root[member]), found.x[k])
        improved = self._incumbents.offer(member, x, points.value_at(member, x))
        chosen = np.union1d(improved, np.flatnonzero(np.isin(k, starts)))
        points.search(member[chosen], x[chosen], widths[k][chosen], is_held=on_step[k][chosen])

    def _claims(self, nodes: Nodes, found: Bounded) -> np.ndarray:
        """How much each variable deserves to be split; zero where that is impossible or cannot help."""
        is_integer = self._points.is_integer
        root = self._points.root[nodes.member]
        width = found.box.upper - found.box.lower
        share = width / (root.upper - root.lower)
        can_split = (width > 4 * EPS * found.box.magnitude) & (share > _FINEST) & (is_integer | self._graph.is_curved)
        share = np.where(can_split, share, 0)

        error = np.where(can_split, np.minimum(found.nonlinearity * width, 1e300), 0)
        error = np.where(error < 1e300, error, 1e300 * share)
        share = np.nan_to_num(share / share.max(axis=1, keepdims=True))
        error = np.nan_to_num(error / error.max(axis=1, keepdims=True))
        fraction = np.where(is_integer & can_split, abs(found.relaxed - found.x), 0)
        return error * share**0.25 + _BY_WIDTH * share + 2 * fraction

    def _split(self, nodes: Nodes) -> Nodes:
        """In halves, or for an integer beside the relaxation's value. A box that is too small stays whole."""
        data = nodes.data
        at = (np.arange(len(nodes)), np.argmax(data["claims"], axis=1))
        lower = data["lower"][at]
        upper = data["upper"][at]
        relaxed = data["relaxed"][at]
        is_integer = self._points.is_integer[at[1]]
        is_fractional = is_integer & (lower < relaxed) & (relaxed < upper) & (abs(relaxed - np.round(relaxed)) > 1e-6)
        middle = np.where(is_fractional & (upper - lower < 8), relaxed, lower / 2 + upper / 2)
        is_halved = (upper > lower) & (data["claims"][at] > 0)
        middle = np.where(is_halved, middle, upper)
        data["claims"][at] *= np.where(is_halved, _AFTER_SPLIT, 0)

        halved = np.flatnonzero(is_halved)
        children = nodes.children(np.r_[at[0], halved])
        children.data["upper"][at] = np.where(is_integer, np.floor(middle), middle)
        second = (len(nodes) + np.arange(len(halved)), at[1][halved])
        children.data["lower"][second] = np.where(is_integer, np.floor(middle) + 1, middle)[halved]
        return children

    def _give_up_where_stuck(self) -> None:
        """Near a pole, or a 0 / 0, boxes keep a useless bound however small they are, and there are ever more."""
        incumbents = self._incumbents
        is_stuck = (incumbents.floor < incumbents.cutoff) & np.isinf(self._last_node)
        self._last_node = np.where(is_stuck, 2 * incumbents.nodes + _PATIENCE, self._last_node)
        is_over = (incumbents.nodes > self._last_node) & (incumbents.floor < incumbents.cutoff)
        has_point = np.isfinite(incumbents.objective)
        incumbents.end(np.flatnonzero(is_over & has_point), Status.INACCURATE)
        incumbents.end(np.flatnonzero(is_over & ~has_point), Status.NUMERICAL_ERROR)


def _joined(chunks: list[PyTree], count: int) -> PyTree:
    """With the boxes along the first axis."""
    return jax.tree.map(lambda *leaves: np.concatenate(leaves, axis=-1).T[:count], *chunks)


def _likeliest(box: Interval, root: Interval) -> np.ndarray:
    """In each range, the place where a user would have put a step: a bound, or else the shortest decimal."""
    x = box.centre
    for digits in range(_MOST_DIGITS, -_MOST_DIGITS, -1):
        rounded = np.round(box.centre, digits) + 0.0
        x = np.where(box.holds(rounded), rounded, x)
    at_bound = np.where(box.lower == root.lower, root.lower, np.where(box.upper == root.upper, root.upper, x))
    return np.where(x == 0, 0, at_bound)
