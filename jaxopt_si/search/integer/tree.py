"""The strategy for integer variables, and annealing alone."""

from collections.abc import Collection
from dataclasses import replace

import numpy as np

from jaxopt_si.core.members import rank_within
from jaxopt_si.core.status import Status
from jaxopt_si.search.driver import Progress, SearchResult, search
from jaxopt_si.search.integer.annealing import Annealer
from jaxopt_si.search.integer.branching import PseudoCosts, split
from jaxopt_si.search.integer.cuts import has_room_for_cuts, with_root_cuts
from jaxopt_si.search.integer.heuristics import dive, round_off
from jaxopt_si.search.integer.plunger import Plunger
from jaxopt_si.search.integer.problem import IntegerProblem
from jaxopt_si.search.nodes import Nodes, joined
from jaxopt_si.search.propagation import by_reduced_costs, rounded_in
from jaxopt_si.search.region import box

_FIRST_ANNEALING = 300  # nodes for each member: a smaller tree is over before the chains have compiled
_LEARNING = 200  # nodes of a lone problem, whose strong branching gives plunges their pseudo-costs
_FEWEST_MEMBERS = 8  # that learn enough from each other to plunge from the start
_LARGE_TREE = 5000  # nodes for each member, past which the heuristics are worth compiling
_WORTH_CUTTING = 2000  # nodes for each member, which take about as long as its cuts do
_LEAST_MOVE = 1e-3  # as a share of the distance, for a branch that the parent's point can follow at no cost
_EFFORT_GROWTH = 2  # heuristics run again when the tree has grown by this factor


def _first_nodes(problem: IntegerProblem) -> Nodes:
    member = problem.incumbents.running
    lower, upper = problem.first_box(member)
    none = np.zeros(len(member), np.int32)
    zero = np.zeros(len(member))
    return Nodes.roots(
        member,
        lower=lower,
        upper=upper,
        guess=problem.relaxations.cold(len(member)),
        column=none,
        side=none,
        moved=zero,
        before=zero,
        is_hard=np.zeros(len(member), bool),
    )


def _settle_roots(problem: IntegerProblem, nodes: Nodes, status: np.ndarray) -> np.ndarray:
    """Acts on what only a root can show. Tells which must be solved again, having lost their cost."""
    problem.incumbents.end(nodes.member[(nodes.depth == 0) & (status == Status.INVALID_INPUT)], Status.INVALID_INPUT)
    again = (nodes.depth == 0) & (status == Status.UNBOUNDED) & ~problem.incumbents.has_ray[nodes.member]
    if again.any():
        problem.drop_cost(nodes.member[again])
    return again


class Tree:
    plunge = 0.25

    def __init__(self, problem: IntegerProblem, heuristics: Collection[str], max_nodes: float) -> None:
        self._problem = problem
        self._incumbents = problem.incumbents
        self._heuristics = heuristics
        if len(problem.incumbents.status) == len(problem.incumbents.running) == 1 and has_room_for_cuts(problem):
            with_root_cuts(problem)
        self.wave = problem.relaxations.width
        self._costs = PseudoCosts(problem)
        self._plunger = Plunger.for_problem(problem, self._costs, max_nodes)
        self.root_bounds = np.full(len(problem.incumbents.status), -np.inf)
        self._next_careful_wave = 0.0
        self._annealer: Annealer | None = None
        self._next_dive = 0.0
        self._next_annealing = float(_FIRST_ANNEALING)

    def roots(self) -> Nodes:
        nodes = _first_nodes(self._problem)
        return nodes.updated(self.root_bounds[nodes.member])

    def expand(self, nodes: Nodes) -> Nodes:
        """Plunges do the bulk of the work. Careful waves add strong branching and heuristics, and take hard nodes."""
        size = self._incumbents.nodes.mean()
        is_family = len(self._incumbents.nodes) >= _FEWEST_MEMBERS
        if self._plunger is None or (size < _LEARNING and not is_family):
            return self._expand_carefully(nodes)
        if size >= max(self._next_careful_wave, _LARGE_TREE):
            self._next_careful_wave = _EFFORT_GROWTH * size
            return self._expand_carefully(nodes)
        is_hard = nodes.data["is_hard"]
        children = [self._plunger.expand(nodes[~is_hard])]
        if is_hard.any():
            children.append(self._expand_carefully(nodes[is_hard]))
        self.wave = self._problem.relaxations.width if is_hard.mean() > 0.5 else self._plunger.width
        return joined(*children)

    def _expand_carefully(self, nodes: Nodes) -> Nodes:
        """One level: propagates, solves the relaxations, looks for incumbents and branches."""
        nodes = nodes.updated(is_hard=np.zeros(len(nodes), bool))
        problem = self._problem
        incumbents = self._incumbents
        columns = self._problem.columns
        lower, upper, holds = problem.propagate(nodes.member, nodes.data["lower"], nodes.data["upper"])
        nodes = nodes.updated(lower=lower, upper=upper)[holds]
        if problem.is_pure:  # a single point needs no relaxation, whose tolerance could leave it in doubt
            is_point = (nodes.data["lower"] == nodes.data["upper"]).all(axis=1)
            problem.offer(nodes.member[is_point], nodes.data["lower"][is_point])
            nodes = nodes[~is_point]
        member = nodes.member
        data = nodes.data
        found = problem.relax(member, data["lower"], data["upper"], data["guess"])
        if incumbents.monitor.stop:
            return nodes.updated(problem.rounded_up(member, found.bound))
        again = _settle_roots(problem, nodes, found.status)
        self._costs.observe(
            member, data["side"], data["column"], data["moved"], found.bound - np.nan_to_num(data["before"])
        )
        nodes = nodes.updated(problem.rounded_up(member, found.bound), guess=found.guess)
        self._find_incumbents(nodes, found.x)

        known = np.isfinite(found.bound)
        room = np.where(known, problem.ceiling()[member] - np.where(known, found.bound, 0), np.inf)
        lower, upper = rounded_in(
            *by_reduced_costs(data["lower"], data["upper"], found.reduced[:, columns], room), True
        )
        nodes = nodes.updated(lower=lower, upper=upper)
        # A box that has just shrunk to a point has not been solved as one.
        again |= (lower == upper).all(axis=1) & (data["lower"] < data["upper"]).any(axis=1)
        stays = incumbents.keep(nodes, again | (lower < upper).any(axis=1))
        k = np.flatnonzero(stays & ~again)
        return joined(
            nodes.updated(moved=0 * data["moved"])[stays & again], self._branch(nodes[k], found.x[k], found.bound[k])
        )

    def _find_incumbents(self, nodes: Nodes, x: np.ndarray) -> None:
        problem = self._problem
        incumbents = self._incumbents

        def hopeful() -> np.ndarray:
            return np.flatnonzero((nodes.bound < incumbents.cutoff[nodes.member]) & np.isfinite(x).all(axis=1))

        k = hopeful()
        k = k[~problem.fractions(x[k]).any(axis=1)]
        problem.offer(nodes.member[k], x[k])
        k = np.intersect1d(k, hopeful())  # whole only within the tolerance, which a big-M row magnifies
        problem.complete(nodes.member[k], np.round(x[k][:, problem.columns]), nodes.data["guess"][k])
        if "rounding" in self._heuristics:
            round_off(problem, nodes[hopeful()], x[hopeful()])

        size = incumbents.nodes.sum() / len(incumbents.nodes)
        k = hopeful()
        if "diving" in self._heuristics and size >= self._next_dive and len(k):
            alone = len(incumbents.nodes) < 8
            best = k[rank_within(nodes.member[k], nodes.bound[k]) < (2 if alone else 1)]
            upward = np.arange(len(best) * (1 + alone)) < len(best)
            dive(problem, nodes[np.resize(best, len(upward))], x[np.resize(best, len(upward))], upward)
            self._next_dive = _EFFORT_GROWTH * size + 100
        if "annealing" in self._heuristics and size >= self._next_annealing and len(k):
            best = k[rank_within(nodes.member[k], nodes.bound[k]) == 0]
            self._annealer = self._annealer or Annealer(problem, nodes.member[best], x[best])
            self._annealer.epoch()
            self._next_annealing = _EFFORT_GROWTH * size

    def _branch(self, nodes: Nodes, x: np.ndarray, bound: np.ndarray) -> Nodes:
        if not len(nodes):
            return nodes
        lower = nodes.data["lower"]
        upper = nodes.data["upper"]
        node = np.arange(len(nodes))
        values = np.clip(np.nan_to_num(x[:, self._problem.columns]), lower, upper)
        distance = abs(values - np.round(values))
        fractional = distance > 1e-6
        # With nothing fractional and the gap still open, any variable with room will do, the least whole first.
        forced = np.argmax(np.where(lower < upper, distance, -1), axis=1)
        k = np.flatnonzero(~fractional.any(axis=1))
        at = values[k, forced[k]]
        values[k, forced[k]] = np.minimum(np.floor(at), upper[k, forced[k]] - 1) + 0.5
        fractional[k, forced[k]] = True
        moves = np.stack([values - np.floor(values), np.ceil(values) - values], axis=1)
        moves = np.maximum(moves - self._problem.play(nodes.member, x), _LEAST_MOVE * moves)
        column, proved = self._costs.choose(nodes, values, moves, fractional, bound)

        parent = np.tile(node, 2)
        side = np.repeat([0, 1], len(nodes)).astype(np.int32)
        value = values[node, column][parent]
        column = column[parent].astype(np.int32)
        children = split(nodes.children(parent), column, side, value)
        moved = np.where(np.isfinite(bound[parent]), moves[parent, side, column], 0)
        proved = self._problem.rounded_up(children.member, proved[parent, side])
        # The nearer child comes first, and so is the one that a plunge follows.
        return children.updated(proved, column=column, side=side, moved=moved, before=bound[parent])[
            np.argsort(abs(value - np.floor(value) - side), kind="stable")
        ]


def search_with_restart(problem: IntegerProblem, heuristics: Collection[str], max_nodes: float) -> SearchResult:
    """A lone problem gets its cuts at once. A family's members get theirs, and start again, if their trees grow."""
    incumbents = problem.incumbents
    if len(incumbents.status) == 1 or max_nodes < 2 * _WORTH_CUTTING or not has_room_for_cuts(problem):
        return search(Tree(problem, heuristics, max_nodes), incumbents, max_nodes)
    first = search(Tree(problem, heuristics, _WORTH_CUTTING), incumbents, _WORTH_CUTTING)
    unfinished = np.flatnonzero(incumbents.status == Status.ITERATION_LIMIT)
    if not len(unfinished):
        return first
    proved = incumbents.floor[unfinished]
    incumbents.reopen(unfinished)
    plain = problem.program
    if not with_root_cuts(problem):
        problem.use(plain)
    tree = Tree(problem, heuristics, max_nodes)
    tree.root_bounds[unfinished] = proved
    second = search(tree, incumbents, max_nodes)
    history = (np.concatenate(pair, axis=-1) for pair in zip(first.history, second.history, strict=True))
    return replace(second, history=Progress(*history))


class AnnealingAlone:
    """Each member's root stays open for ever, and each visit to it is one epoch: nothing is proved optimal."""

    plunge = 0.0
    wave = 1

    def __init__(self, problem: IntegerProblem) -> None:
        self._problem = problem
        self._annealer: Annealer | None = None

    def roots(self) -> Nodes:
        problem = self._problem
        nodes = _first_nodes(self._problem)
        found = problem.relax(nodes.member, nodes.data["lower"], nodes.data["upper"])
        _settle_roots(problem, nodes, found.status)
        lower, upper = (side[nodes.member] for side in box(problem.program))
        self._annealer = Annealer(problem, nodes.member, np.clip(np.nan_to_num(found.x), lower, upper))
        return nodes.updated(np.where(found.bound == np.inf, np.inf, -np.inf))

    def expand(self, nodes: Nodes) -> Nodes:
        assert self._annealer is not None
        self._annealer.epoch()
        return nodes
