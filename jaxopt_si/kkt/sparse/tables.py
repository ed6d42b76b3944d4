"""Writes a sparse recurrence as a table that one small loop can run, so any pattern compiles in the same time.

Every operation has the form  value[target] = value[source] - sum of multiplier * value[operand],  where the operands
are inputs or earlier targets. A target may be a tile of several values that share their multipliers, as the rows of a
dense block do. Targets of one level do not depend on each other. They lie side by side in slots, and a step of the
table updates `width` neighbours by `depth` terms each. `table_loop.py` has the loop.
"""

import itertools
from typing import NamedTuple

import numpy as np

from jaxopt_si.core.types import Data

ZERO, MINUS_ONE, ONE = range(3)
"""The first slots of every array hold these numbers."""
CONSTANTS = (0.0, -1.0, 1.0)
DIAGONAL, PIVOT = range(3, 5)
"""The next slots among the weights of a factorisation, for entries that are left to a dense one and for pivots."""

_WIDTHS = tuple(2**k for k in range(13))
_DEPTHS = (4, 6, 8)  # LLVM unrolls a shorter loop body across the lanes, instead of vectorising it
_BLOCK = 24  # terms of each sum that a level takes before the next ones, so that their operands stay in the cache

# Costs, counted in indexed multiply-adds.
_READ = 1 / 2
_VISIT = 3 / 2  # to read a target and its weight, and to write it back


class Operations(NamedTuple):
    """Slots."""

    source: np.ndarray  # (targets, tile)
    weight: np.ndarray  # (targets, tile): of a number that goes with each target
    operand: np.ndarray  # (terms, tile)
    multiplier: np.ndarray  # (terms, parts): it is their product


class Step(NamedTuple):
    """The operations of one step. With a first axis of steps, they are the whole table."""

    source: Data  # (width, tile)
    weight: Data  # (width, tile)
    operand: Data  # (depth, width, tile)
    multiplier: Data  # (depth, width, parts)
    is_last: Data  # (1,): whether the step finishes its targets


class Table(NamedTuple):
    start: np.ndarray  # (steps,): the first slot that each step writes
    steps: Step
    end: int  # no step writes this slot, or a later one
    work: float


class Schedule(NamedTuple):
    """Of the targets, followed by the partial sums into which long ones are cut."""

    width: int
    depth: int
    piece: np.ndarray  # for each target, the terms in one partial sum; zero if it is not cut
    helped: np.ndarray  # for each partial sum, its target
    position: np.ndarray  # of each, among all
    packet: np.ndarray  # for each position
    first_position: np.ndarray  # of each packet
    steps: np.ndarray  # of each packet
    level: np.ndarray  # of each packet
    work: float = 0

    def slots(self, first_slot: int, tile: int) -> np.ndarray:
        """(targets and partial sums, tile)."""
        return (first_slot + tile * self.position[:, None] + np.arange(tile)).astype(np.int32)


def rank_in_runs(keys: np.ndarray) -> np.ndarray:
    """Each entry's place among its equal neighbours."""
    starts = np.flatnonzero(np.r_[True, keys[1:] != keys[:-1]][: len(keys)])
    return np.arange(len(keys)) - np.repeat(starts, np.diff(starts, append=len(keys)))


def narrowest(slots: np.ndarray) -> np.ndarray:
    """XLA clamps every index, and has less to do for a narrow one."""
    return slots.astype(np.uint16 if slots.max(initial=0) < 2**16 else np.uint32)


def tile_work(terms: float, visits: float, tile: int, parts: int) -> float:
    """Of so many terms of tiles, and visits to them."""
    return terms * (parts + tile) * _READ + visits * tile * _VISIT


def schedule(level: np.ndarray, target: np.ndarray, step_cost: float, tile: int = 1, parts: int = 1) -> Schedule:
    """The cheapest, for terms with those targets. Each target has some, and they read lower levels only."""
    length = np.bincount(target, minlength=len(level))

    def costed(width: int, depth: int) -> Schedule:
        packed = _packed(level, length, width, depth)
        return packed._replace(work=packed.steps.sum() * (step_cost + tile_work(width * depth, width, tile, parts)))

    widths = [width for width in _WIDTHS if width * tile <= 8 * step_cost] or [1]
    return min(itertools.starmap(costed, itertools.product(widths, _DEPTHS)), key=lambda own: own.work)


def _packed(level: np.ndarray, length: np.ndarray, width: int, depth: int) -> Schedule:
    # A sum that is far longer than its level's others would leave the rest of its packet idle, so it is cut up.
    fair_share = np.maximum(np.bincount(level, length)[level] / width, np.sqrt(length))
    piece = depth * np.maximum(np.ceil(fair_share / depth), 2).astype(int)
    piece = np.where(length > 2 * piece, piece, 0)
    pieces = np.where(piece > 0, -(-length // np.maximum(piece, 1)), 0)
    helped = np.repeat(np.arange(len(level)), pieces)
    length = np.r_[np.where(piece > 0, pieces, length), piece[helped]]
    level = np.r_[2 * level, 2 * level[helped] - 1]

    order = np.lexsort((-length, level))
    opens_packet = rank_in_runs(level[order]) % width == 0
    leaders = order[opens_packet]
    position = np.empty(len(order), int)
    position[order] = np.arange(len(order))
    packet = np.cumsum(opens_packet) - 1
    steps = -(-length[leaders] // depth)
    return Schedule(width, depth, piece, helped, position, packet, np.flatnonzero(opens_packet), steps, level[leaders])


def tabulate(plan: Schedule, first_slot: int, target: np.ndarray, given: Operations) -> Table:
    count, tile = given.source.shape
    parts = given.multiplier.shape[1]
    slots = plan.slots(first_slot, tile)
    packet_of_step = np.repeat(np.arange(len(plan.steps)), plan.steps)
    sequence = np.lexsort((rank_in_runs(packet_of_step) * plan.depth // _BLOCK, plan.level[packet_of_step]))
    turn = np.argsort(sequence)
    first_step = np.cumsum(plan.steps) - plan.steps

    def place(own: np.ndarray, rank: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The step, the depth and the column of a term with that rank in its sum."""
        packet = plan.packet[plan.position[own]]
        step, depth = np.divmod(rank, plan.depth)
        return turn[first_step[packet] + step], depth, plan.position[own] - plan.first_position[packet]

    # The terms of a long sum go to its partial sums, and it takes away minus one times each of those.
    rank = np.empty(len(target), int)
    by_target = np.argsort(target, kind="stable")
    rank[by_target] = rank_in_runs(target[by_target])
    is_cut = plan.piece[target] > 0
    number, rank[is_cut] = np.divmod(rank[is_cut], plan.piece[target[is_cut]])
    target = target.copy()
    target[is_cut] = count + np.searchsorted(plan.helped, target[is_cut]) + number
    terms, joins = place(target, rank), place(plan.helped, rank_in_runs(plan.helped))

    shape = (len(sequence), plan.depth, plan.width)
    operand = np.full((*shape, tile), ZERO, np.uint32)
    operand[terms], operand[joins] = given.operand, slots[count:]
    multiplier = np.broadcast_to(np.array([ZERO, ONE], np.uint32)[:parts], (*shape, parts)).copy()
    multiplier[terms], multiplier[joins] = given.multiplier, (MINUS_ONE, ONE)[:parts]

    # The last packet of a level reaches into the next one, which has not begun, or past the end.
    start = first_slot + tile * plan.first_position[packet_of_step[sequence]]
    source = start[:, None, None] + np.arange(plan.width * tile).reshape(plan.width, tile)
    step, _, column = place(np.arange(count), np.zeros(count, int))
    source[step, column] = given.source
    end = first_slot + tile * (len(slots) + plan.width)
    weight = np.full(end, ONE)
    weight[slots[:count]] = given.weight
    weight = weight[start[:, None, None] + np.arange(plan.width * tile).reshape(plan.width, tile)]
    is_last = np.isin(sequence, first_step + plan.steps - 1)[:, None]
    steps = Step(*map(narrowest, (source, weight, operand, multiplier, is_last)))
    return Table(start.astype(np.uint32), steps, end, plan.work)
