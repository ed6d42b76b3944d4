"""The tables that factor a sparse symmetric matrix K as U D^-1 U', and solve with it. D is the diagonal of U:

    factor:     U_ij = K_ij - sum over k < j of U_ik (U_jk / D_k)
    forward:    y_i = b_i / D_i - sum over k < i of U_ik y_k / D_i
    backward:   x_k = y_k - sum over i > k of U_ik x_i / D_k

The entries of a column share their multipliers U_jk / D_k, so where there is fill they go in tiles. The last nodes,
which fill in most, only gather their Schur complement this way, and are left to a dense factorisation.
"""

from typing import NamedTuple

import numpy as np

from jaxopt_si.kkt.sparse.ordering import Ordering
from jaxopt_si.kkt.sparse.tables import (
    CONSTANTS,
    DIAGONAL,
    ONE,
    PIVOT,
    ZERO,
    Operations,
    Table,
    narrowest,
    rank_in_runs,
    schedule,
    tabulate,
    tile_work,
)

_TILES = (1, 2, 3, 4, 6, 8)
_USUAL_DEPTH = 6
_FIRST = len(CONSTANTS)


class FactorTables(NamedTuple):
    """The factor's slots begin with the constants, K's diagonal and its stored entries; a solve's with b / D."""

    table: Table
    entries: int
    pivot: np.ndarray  # the slot of each node's reciprocal; ONE in the dense part
    is_leaf: np.ndarray  # for each node, whether its pivot is just its own diagonal entry
    dense_nodes: np.ndarray  # the variables first
    dense: np.ndarray  # the slots of their Schur complement
    sweeps: tuple[Table, ...]  # both in one; or else the dense nodes' solution belongs at the first one's end
    dense_rhs: np.ndarray
    solution: np.ndarray  # the slot of each node's


class _Updates(NamedTuple):
    """U[target] -= U[lower] (U[upper] / U[pivot]), by `upper` and then by `target`."""

    target: np.ndarray
    lower: np.ndarray
    upper: np.ndarray


def factor_tables(
    K_row: np.ndarray,
    K_column: np.ndarray,
    K_source: np.ndarray,
    stored: int,
    ordering: Ordering,
    count: int,
    step_cost: float,
) -> FactorTables:
    """For `count` nodes. K's entries off the diagonal, each given once, are among `stored` values.

    Below, rows and columns are numbered by their turn, and entries by their place in column-major order.
    """
    sparse = len(ordering.order)
    dense_nodes = np.setdiff1d(np.arange(count), ordering.order)
    node = np.r_[ordering.order, dense_nodes]
    turn = np.argsort(node)

    def place(a: np.ndarray, b: np.ndarray) -> np.ndarray:
        return np.minimum(a, b) * count + np.maximum(a, b)

    below = np.sort(place(turn[ordering.rows], turn[ordering.columns]))
    column, row = np.divmod(below, count)
    height = _heights(row, column, count)
    height[sparse:] = height[:sparse].max(initial=-1) + 1

    # Each pair of entries in a column updates the entry in their two rows.
    partners = rank_in_runs(column[::-1])[::-1] + 1
    upper = np.repeat(np.arange(len(row), dtype=np.int32), partners)
    lower = (upper + rank_in_runs(upper)).astype(np.int32)
    updated = place(row[lower], row[upper])
    diagonal = place(np.arange(count), np.arange(count))
    given = place(turn[K_row], turn[K_column])
    places = np.unique(np.concatenate([diagonal, below, given, updated[updated >= sparse * count]]))
    entry, pivot = (np.searchsorted(places, own).astype(np.int32) for own in (below, diagonal))
    updates = _Updates(np.searchsorted(places, updated).astype(np.int32), entry[lower], entry[upper])
    del lower, upper, updated

    source = np.full(len(places), ZERO, np.int32)
    source[pivot] = _FIRST + node
    source[np.searchsorted(places, given)] = _FIRST + count + K_source
    weight = np.full(len(places), ONE)
    weight[pivot] = np.where(np.arange(count) < sparse, PIVOT, DIAGONAL)
    own_column, own_row = np.divmod(places, count)
    table, slot = _elimination(updates, own_column, pivot, height, source, weight, _FIRST + count + stored, step_cost)

    dense = np.full((len(dense_nodes),) * 2, ZERO, np.uint32)
    in_dense = np.flatnonzero(own_column >= sparse)
    i, j = own_row[in_dense] - sparse, own_column[in_dense] - sparse
    dense[i, j] = dense[j, i] = slot[in_dense]
    sweeps, dense_rhs, solution = _sweeps(node[row], node[column], slot[entry], height[turn], dense_nodes, step_cost)
    return FactorTables(
        table=table,
        entries=len(places),
        pivot=narrowest(np.where(turn < sparse, slot[pivot[turn]], ONE)),
        is_leaf=(height[turn] == 0) & (turn < sparse),
        dense_nodes=dense_nodes,
        dense=dense,
        sweeps=sweeps,
        dense_rhs=dense_rhs,
        solution=narrowest(solution),
    )


def _heights(row: np.ndarray, column: np.ndarray, count: int) -> np.ndarray:
    """In the elimination tree, where a column's parent is its first entry below the diagonal."""
    height = [0] * count
    first = np.flatnonzero(rank_in_runs(column) == 0)
    for child, parent in zip(column[first].tolist(), row[first].tolist(), strict=True):
        height[parent] = max(height[parent], height[child] + 1)
    return np.array(height)


def _elimination(
    updates: _Updates,
    column: np.ndarray,
    pivot: np.ndarray,
    height: np.ndarray,
    source: np.ndarray,
    weight: np.ndarray,
    first_slot: int,
    step_cost: float,
) -> tuple[Table, np.ndarray]:
    """The table, and each entry's slot. One that nothing updates stays at its `source`."""
    changed = np.flatnonzero(np.bincount(updates.target, minlength=len(source)))
    rank = np.zeros(len(source), np.int32)
    rank[changed] = rank_in_runs(column[changed])
    follows = np.diff(updates.upper, prepend=-1) == 0
    target_rank = rank[updates.target]

    def opens_term(tile: int) -> np.ndarray:
        return ~follows | (np.diff(target_rank // tile, prepend=-1) != 0)

    def work(tile: int) -> float:
        terms = opens_term(tile).sum() + np.sum(rank[changed] % tile == 0) * _USUAL_DEPTH / 2  # with the padding
        return tile_work(terms, terms / _USUAL_DEPTH, tile, parts=2)

    tile = min(_TILES, key=work)
    in_tile = rank % tile
    tile_of = np.zeros(len(source), np.int32)
    tile_of[changed] = np.cumsum(in_tile[changed] == 0) - 1
    level = height[column[changed[in_tile[changed] == 0]]]
    opens = opens_term(tile)
    target, upper = tile_of[updates.target[opens]], updates.upper[opens]
    plan = schedule(level, target, step_cost, tile, parts=2)

    at = tile_of[changed], in_tile[changed]
    slot = source.copy()
    slot[changed] = plan.slots(first_slot, tile)[at]
    given = Operations(
        source=np.full((len(level), tile), ZERO),
        weight=np.full((len(level), tile), ONE),
        operand=np.full((len(target), tile), ZERO, np.int32),
        multiplier=np.stack([slot[upper], slot[pivot[column[upper]]]], axis=1),
    )
    given.source[at] = source[changed]
    given.weight[at] = weight[changed]
    given.operand[np.cumsum(opens) - 1, in_tile[updates.target]] = slot[updates.lower]
    return tabulate(plan, first_slot, target, given), slot


def _sweeps(
    row: np.ndarray, column: np.ndarray, slot: np.ndarray, height: np.ndarray, dense_nodes: np.ndarray, step_cost: float
) -> tuple[tuple[Table, ...], np.ndarray, np.ndarray]:
    """For U's entries below the diagonal, by node. Gives the tables, and the slots of the dense nodes' y and of x."""
    count = len(height)
    level = np.r_[height, 2 * height.max() + 1 - height]  # of y, and then of x
    found = np.tile(_FIRST + np.arange(count), 2)  # where each of those is; until it has terms, where it starts

    def table_of(unknown: np.ndarray, operand: np.ndarray, multiplier: np.ndarray, first_slot: int) -> Table:
        targets, target = np.unique(unknown, return_inverse=True)
        plan = schedule(level[targets], target, step_cost)
        slots = plan.slots(first_slot, 1)[: len(targets), 0]
        is_y = targets < count
        starts = found[targets]
        found[count + targets[is_y]] = slots[is_y]
        starts[~is_y] = found[targets[~is_y]]
        found[targets] = slots
        given = Operations(starts, _FIRST + targets % count, found[operand], multiplier)
        return tabulate(plan, first_slot, target, Operations(*(part[:, None] for part in given)))

    if not len(dense_nodes):
        both = table_of(np.r_[row, count + column], np.r_[column, count + row], np.r_[slot, slot], _FIRST + count)
        return (both,), dense_nodes, found[count:]
    forward = table_of(row, column, slot, _FIRST + count)
    found[count + dense_nodes] = forward.end + np.arange(len(dense_nodes))
    backward = table_of(count + column, count + row, slot, forward.end + len(dense_nodes))
    return (forward, backward), found[dense_nodes], found[count:]
