"""The branch-and-bound loop, for any kind of node and any number of members at once."""

from dataclasses import dataclass
from typing import NamedTuple, Protocol

import jax
import numpy as np
from jax import Array

from jaxopt_si.core.result import Answer
from jaxopt_si.core.status import RUNNING, Status
from jaxopt_si.search.ledger import Ledger
from jaxopt_si.search.nodes import Nodes, Pool, rank_within

MEMORY_BUDGET = 2**29  # bytes of open nodes, past which the deepest go first
_MOST_RECORDS = 256
_POOL_PER_WAVE = 64  # choosing a wave takes time in proportion to the pool, so a large pool gets large waves


class Strategy(Protocol):
    """A way to bound and split. It offers the points that it finds to the ledger, and closes nodes there."""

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


def search(strategy: Strategy, ledger: Ledger, max_nodes: float) -> SearchResult:
    watch, history, waves = ledger.watch, [], 0
    pool = Pool(strategy.roots())
    while True:
        slots, now = _review(pool, ledger, max_nodes)
        if waves % 2 ** (waves // _MOST_RECORDS).bit_length() == 0 or not len(slots):
            history.append(now)
        if watch.is_observed and waves:
            watch.report(now, int(now.nodes.sum()), **_summary(now))
        if not len(slots):
            return conclude(ledger, Progress(*(np.stack(column, axis=-1) for column in zip(*history, strict=True))))
        if watch.stop:
            ledger.status[ledger.running] = watch.stop
            continue
        chosen = slots[_choose(pool, slots, strategy, max_nodes - ledger.nodes)]
        wave = pool.slots[chosen]
        pool.release(chosen)
        np.add.at(ledger.nodes, wave.member, 1)
        pool.add(strategy.expand(wave))
        waves += 1


def _review(pool: Pool, ledger: Ledger, max_nodes: float) -> tuple[np.ndarray, Progress]:
    """Prunes the pool and ends the members that are done. Returns the slots still open."""
    slots = pool.open
    member, bound = pool.slots.member[slots], pool.slots.bound[slots]
    has_work = np.bincount(member[bound < ledger.cutoff[member]], minlength=len(ledger.nodes)) > 0
    ledger.status[(ledger.status == RUNNING) & has_work & (ledger.nodes >= max_nodes)] = Status.ITERATION_LIMIT
    stays = ledger.prune(member, bound)
    pool.release(slots[~stays])
    least = np.minimum(ledger.floor, ledger.objective)
    np.minimum.at(least, member[stays], bound[stays])

    found, done = np.isfinite(ledger.objective), (ledger.status == RUNNING) & ~has_work
    unproved = np.where(found, Status.INACCURATE, Status.NUMERICAL_ERROR)
    proved = np.where(found, np.where(ledger.has_ray, Status.UNBOUNDED, Status.OPTIMAL), Status.INFEASIBLE)
    ledger.status[done] = np.where(least >= ledger.cutoff, proved, unproved)[done]
    return slots[stays], _standing(ledger, least)


def _standing(ledger: Ledger, least: np.ndarray) -> Progress:
    objective = np.where(ledger.has_ray & np.isfinite(ledger.objective), -np.inf, ledger.objective)
    bound = np.where(ledger.has_ray & (ledger.status != Status.INFEASIBLE), -np.inf, np.minimum(least, objective))
    return Progress(np.full(len(bound), ledger.watch.elapsed), ledger.nodes.copy(), objective, bound)


def _choose(pool: Pool, slots: np.ndarray, strategy: Strategy, room: np.ndarray) -> np.ndarray:
    """The next wave, shared evenly among the members: mostly the lowest bounds, and some of the deepest nodes."""
    member, bound, depth = (array[slots] for array in pool.slots.arrays()[:3])
    size = int(np.clip(len(slots) // _POOL_PER_WAVE, strategy.wave, 16 * strategy.wave))
    crowded = len(slots) * pool.node_bytes > MEMORY_BUDGET
    near = np.arange(len(slots))
    if len(room) == 1 and len(slots) > size:
        near = np.union1d(np.argpartition(bound, size)[:size], np.argpartition(-depth, size)[:size])
    member, bound, depth = member[near], bound[near], depth[near]
    turn = rank_within(member, -depth, bound).astype(float)
    if not crowded:
        turn = np.minimum(
            rank_within(member, bound, -depth), turn / strategy.plunge + 0.5 if strategy.plunge else np.inf
        )
    turn = rank_within(member, turn)
    allowed = np.flatnonzero(turn < room[member])
    size = max(size, int(np.sum(turn == 0)))
    return near[allowed[np.argsort(turn[allowed], kind="stable")[:size]]]


def _gap(now: Progress) -> np.ndarray:
    gap = (now.objective - now.bound) / np.maximum(1, abs(now.objective))
    return np.where(now.objective == now.bound, 0, np.nan_to_num(gap, nan=np.inf, posinf=np.inf))


def _summary(now: Progress) -> dict[str, str]:
    worst = np.argmax(_gap(now))
    return {
        "incumbent": f"{now.objective[worst]:.7g}",
        "bound": f"{now.bound[worst]:.7g}",
        "gap": f"{_gap(now)[worst]:.1e}",
    }


def conclude(ledger: Ledger, history: Progress) -> SearchResult:
    last, invalid = _standing(ledger, ledger.floor), ledger.status == Status.INVALID_INPUT
    x, objective = np.where(invalid[:, None], np.nan, ledger.x), np.where(invalid, np.nan, last.objective)
    arrays: tuple = x, objective, ledger.status, ledger.nodes, last.bound, _gap(last), history
    return SearchResult(*arrays)
