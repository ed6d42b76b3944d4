"""The branch-and-bound loop, for any kind of node and any number of members at once."""

from dataclasses import dataclass
from typing import NamedTuple, Protocol

import jax
import numpy as np
from jax import Array

from jaxopt_si.convex.verify.rays import status_with_ray
from jaxopt_si.core.members import rank_within
from jaxopt_si.core.result import Answer
from jaxopt_si.core.status import RUNNING, Status
from jaxopt_si.search.incumbents import Incumbents
from jaxopt_si.search.nodes import Nodes, Pool

MEMORY_BUDGET = 2**29  # bytes of open nodes, past which the deepest go first
_MOST_RECORDS = 256
_POOL_PER_WAVE = 64  # choosing a wave takes time in proportion to the pool, so a large pool gets large waves


class Strategy(Protocol):
    """A way to bound and split. It offers the points that it finds to the `Incumbents`, and closes nodes there."""

    wave: int  # how many nodes to take at once
    plunge: float  # the share of a wave that goes to the deepest nodes, where incumbents are found

    def roots(self) -> Nodes: ...

    def expand(self, nodes: Nodes) -> Nodes:
        """Bounds the nodes, and returns the children of those that stay open."""


class Progress(NamedTuple):
    """What a callback gets after each wave, with one entry for each member. As a `history`, a last axis is time."""

    seconds: np.ndarray
    nodes: np.ndarray
    objective: np.ndarray
    bound: np.ndarray


@jax.tree_util.register_dataclass
@dataclass(frozen=True, repr=False, eq=False)
class SearchResult(Answer):
    """The optimum lies between `bound` and `objective`, and `iterations` counts nodes.

    A member for which no feasible point was found has NaN for `x` and an infinite objective.
    """

    bound: Array
    gap: Array
    history: Progress


def search(strategy: Strategy, incumbents: Incumbents, max_nodes: float) -> SearchResult:
    monitor = incumbents.monitor
    history = []
    waves = 0
    pool = Pool(strategy.roots())
    while True:
        slots, now = _review(pool, incumbents, max_nodes)
        if waves % 2 ** (waves // _MOST_RECORDS).bit_length() == 0 or not len(slots):
            history.append(now)
        if monitor.is_observed and waves:
            monitor.report(now, int(now.nodes.sum()), **_summary(now, incumbents))
        if not len(slots):
            return conclude(incumbents, Progress(*(np.stack(column, axis=-1) for column in zip(*history, strict=True))))
        if monitor.stop:
            incumbents.status[incumbents.running] = monitor.stop
            continue
        chosen = slots[_choose(pool, slots, strategy, max_nodes - incumbents.nodes)]
        wave = pool.slots[chosen]
        pool.release(chosen)
        np.add.at(incumbents.nodes, wave.member, 1)
        pool.add(strategy.expand(wave))
        waves += 1


def _review(pool: Pool, incumbents: Incumbents, max_nodes: float) -> tuple[np.ndarray, Progress]:
    """Prunes the pool and ends the members that are done. Returns the slots still open."""
    slots = pool.open
    member = pool.slots.member[slots]
    bound = pool.slots.bound[slots]
    has_work = np.bincount(member[bound < incumbents.cutoff[member]], minlength=len(incumbents.nodes)) > 0
    is_out_of_nodes = (incumbents.status == RUNNING) & has_work & (incumbents.nodes >= max_nodes)
    incumbents.status[is_out_of_nodes] = Status.ITERATION_LIMIT
    stays = incumbents.prune(member, bound)
    pool.release(slots[~stays])
    least_bound = np.minimum(incumbents.floor, incumbents.objective)
    np.minimum.at(least_bound, member[stays], bound[stays])

    has_point = np.isfinite(incumbents.objective)
    if_gap_is_closed = status_with_ray(np.where(has_point, Status.OPTIMAL, Status.INFEASIBLE), incumbents.has_ray)
    otherwise = np.where(has_point, Status.INACCURATE, Status.NUMERICAL_ERROR)
    is_done = (incumbents.status == RUNNING) & ~has_work
    incumbents.status[is_done] = np.where(least_bound >= incumbents.cutoff, if_gap_is_closed, otherwise)[is_done]
    return slots[stays], _standing(incumbents, least_bound)


def _standing(incumbents: Incumbents, least_bound: np.ndarray) -> Progress:
    has_ray = incumbents.has_ray
    objective = np.where(has_ray & np.isfinite(incumbents.objective), -np.inf, incumbents.objective)
    bound = np.where(has_ray & (incumbents.status != Status.INFEASIBLE), -np.inf, np.minimum(least_bound, objective))
    seconds = np.full(len(bound), incumbents.monitor.elapsed)
    return Progress(seconds, incumbents.nodes.copy(), objective + incumbents.constant, bound + incumbents.constant)


def _choose(pool: Pool, slots: np.ndarray, strategy: Strategy, room: np.ndarray) -> np.ndarray:
    """The next wave, shared evenly among the members: mostly the lowest bounds, and some of the deepest nodes."""
    size = int(np.clip(len(slots) // _POOL_PER_WAVE, strategy.wave, 16 * strategy.wave))
    shortlist = np.arange(len(slots))
    if len(room) == 1 and len(slots) > size:  # spares sorting the whole pool
        lowest = np.argpartition(pool.slots.bound[slots], size)[:size]
        deepest = np.argpartition(-pool.slots.depth[slots], size)[:size]
        shortlist = np.union1d(lowest, deepest)
    member = pool.slots.member[slots[shortlist]]
    bound = pool.slots.bound[slots[shortlist]]
    depth = pool.slots.depth[slots[shortlist]]

    # Each node gets a turn among its member's: the earlier of those by bound and, thinned out, by depth.
    turn = rank_within(member, -depth, bound).astype(float)
    if len(slots) * pool.node_bytes <= MEMORY_BUDGET:
        by_depth = turn / strategy.plunge + 0.5 if strategy.plunge else np.inf
        turn = np.minimum(rank_within(member, bound, -depth), by_depth)
    turn = rank_within(member, turn)
    allowed = np.flatnonzero(turn < room[member])
    size = max(size, int(np.sum(turn == 0)))
    return shortlist[allowed[np.argsort(turn[allowed], kind="stable")[:size]]]


def _gap(now: Progress, incumbents: Incumbents) -> np.ndarray:
    gap = (now.objective - now.bound) / np.maximum(incumbents.cost_unit, abs(now.objective))
    return np.where(now.objective == now.bound, 0, np.nan_to_num(gap, nan=np.inf, posinf=np.inf))


def _summary(now: Progress, incumbents: Incumbents) -> dict[str, str]:
    gap = _gap(now, incumbents)
    worst = np.argmax(gap)
    return {
        "incumbent": f"{now.objective[worst]:.7g}",
        "bound": f"{now.bound[worst]:.7g}",
        "gap": f"{gap[worst]:.1e}",
    }


def conclude(incumbents: Incumbents, history: Progress) -> SearchResult:
    last = _standing(incumbents, incumbents.floor)
    invalid = incumbents.status == Status.INVALID_INPUT
    x = np.where(invalid[:, None], np.nan, incumbents.x)
    objective = np.where(invalid, np.nan, last.objective)
    arrays: tuple = x, objective, incumbents.status, incumbents.nodes, last.bound, _gap(last, incumbents), history
    return SearchResult(*arrays)
