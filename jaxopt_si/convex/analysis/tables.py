"""Writes sparse arithmetic as a table that one small loop can run, so that any pattern compiles in the same time.

Every operation has the form  value[target] -= sum of first[a] * second[b],  where `second` holds earlier targets.
Targets of one level do not depend on each other. They lie side by side in slots, and a step of the table updates
`width` neighbours by `depth` terms each. `systems/sparse.py` has the loop.
"""

import itertools
from typing import NamedTuple

import numpy as np

ZERO, MINUS_ONE, ONE = range(3)
"""The first slots of every array hold these numbers."""
CONSTANTS = (0.0, -1.0, 1.0)

_WIDTHS = tuple(2**k for k in range(13))
_DEPTHS = (4, 6, 8)  # LLVM unrolls a shorter loop body across the lanes, instead of vectorising it
_MOVES = 1  # reading a target and writing it back cost about as much as a term
_DIVISION = 2  # likewise, in a table that also divides by pivots
_BLOCK = 24  # terms of each sum that a level takes before the next ones, so that their operands stay in the cache


class Table(NamedTuple):
    slot: np.ndarray  # of each target
    owner: np.ndarray  # for each slot, the target that it holds or helps to add up; or -1
    is_target: np.ndarray  # for each slot
    start: np.ndarray  # (steps,): the first slot that each step updates
    operands: np.ndarray  # (steps, depth, 2, width): the slots a and b
    work: float  # in terms


class Terms(NamedTuple):
    target: np.ndarray
    first: np.ndarray  # a slot; or a target, if the table reads its own results on both sides
    second: np.ndarray  # a target


class _Packing(NamedTuple):
    """Of the targets, followed by the partial sums into which long ones are cut."""

    width: int
    depth: int
    piece: np.ndarray  # for each target, the terms in one partial sum; zero if it is not cut
    owner: np.ndarray
    order: np.ndarray  # by slot
    packet: np.ndarray  # for each slot
    first_slot: np.ndarray  # of each packet
    steps: np.ndarray  # of each packet
    level: np.ndarray  # of each packet


def _packing(level: np.ndarray, length: np.ndarray, width: int, depth: int) -> _Packing:
    # A sum that is far longer than its level's others would leave the rest of its packet idle, so it is cut up.
    fair_share = np.maximum(np.bincount(level, length)[level] / width, np.sqrt(length))
    piece = depth * np.maximum(np.ceil(fair_share / depth), 2).astype(int)
    piece = np.where(length > 2 * piece, piece, 0)
    pieces = np.where(piece > 0, -(-length // np.maximum(piece, 1)), 0)
    owner = np.r_[np.arange(len(level)), np.repeat(np.arange(len(level)), pieces)]
    helped = owner[len(level) :]
    length = np.r_[np.where(piece > 0, pieces, length), piece[helped]]
    level = np.r_[2 * level, 2 * level[helped] - 1]

    order = np.lexsort((-length, level))
    opens_packet = rank_in_runs(level[order]) % width == 0
    first_slot = np.flatnonzero(opens_packet)
    steps = -(-length[order[first_slot]] // depth)
    return _Packing(
        width, depth, piece, owner, order, np.cumsum(opens_packet) - 1, first_slot, steps, level[order[first_slot]]
    )


def rank_in_runs(keys: np.ndarray) -> np.ndarray:
    """Each entry's place among its equal neighbours."""
    starts = np.flatnonzero(np.r_[True, keys[1:] != keys[:-1]][: len(keys)])
    return np.arange(len(keys)) - np.repeat(starts, np.diff(starts, append=len(keys)))


def tabulate(
    level: np.ndarray, terms: Terms, step_cost: float, reads_itself: bool = False, must_visit: np.ndarray | bool = False
) -> Table:
    """A target's terms may use targets of lower levels only. `step_cost` is a step's overhead, counted in terms.

    Targets of level 0 have no terms, and keep their order in the first slots. Those that `must_visit` marks get a step
    even without terms.
    """
    count = len(level)
    length = np.maximum(np.bincount(terms.target, minlength=count), must_visit)

    def work(packing: _Packing) -> float:
        return packing.steps.sum() * (step_cost + packing.width * (packing.depth + _MOVES + _DIVISION * reads_itself))

    widths = [width for width in _WIDTHS if width <= 8 * step_cost]
    packing = min((_packing(level, length, *shape) for shape in itertools.product(widths, _DEPTHS)), key=work)
    width, depth = packing.width, packing.depth
    position = np.argsort(packing.order).astype(np.int32)
    slot = len(CONSTANTS) + position

    by_target = np.argsort(terms.target, kind="stable")
    target, first, second = (part[by_target] for part in terms)
    first = slot[first] if reads_itself else first
    rank = rank_in_runs(target)
    # The terms of a long sum go to its partial sums, and it takes away minus one times each of those.
    helped = packing.owner[count:]
    is_cut = packing.piece[target] > 0
    number, rank[is_cut] = np.divmod(rank[is_cut], packing.piece[target[is_cut]])
    target[is_cut] = count + np.searchsorted(helped, target[is_cut]) + number
    joins = (helped, rank_in_runs(helped), MINUS_ONE, slot[count:])

    operands = np.full((packing.steps.sum(), depth, 2, width), ZERO, np.uint32)
    first_step = np.cumsum(packing.steps) - packing.steps
    packet_of_step = np.repeat(np.arange(len(packing.steps)), packing.steps)
    sequence = np.lexsort((rank_in_runs(packet_of_step) * depth // _BLOCK, packing.level[packet_of_step]))
    turn = np.argsort(sequence)
    for own, own_rank, a, b in (target, rank, first, slot[second]), joins:
        packet = packing.packet[position[own]]
        step = turn[first_step[packet] + own_rank // depth]
        place = position[own] - packing.first_slot[packet]
        operands[step, own_rank % depth, 0, place] = a
        operands[step, own_rank % depth, 1, place] = b

    # The last packet of a level reaches into the next one, or past the end, and takes nothing from what is there.
    margins = (len(CONSTANTS), width)
    owner = np.pad(packing.owner[packing.order], margins, constant_values=-1)
    start = len(CONSTANTS) + packing.first_slot[packet_of_step[sequence]]
    is_target = np.pad(packing.order < count, margins)
    return Table(slot[:count], owner, is_target, start.astype(np.uint32), operands, float(work(packing)))
