"""Arranges a sparse matrix's product with a vector as a few wide sums of equal length.

Every row gets the same number of terms, and the rest of a longer row is added up in a tree. This is the hybrid format
of Bell and Garland (2009). `table_loop.py` evaluates it.
"""

from typing import NamedTuple

import numpy as np

from jaxopt_si.kkt.sparse.tables import narrowest, rank_in_runs

_DEPTHS = (4, 6, 8, 12, 16)  # LLVM does not vectorise a shorter sum across the lanes
_BRANCHING = 8  # of the tree
_TREE_TERM = 2  # the cost of a term in the tree, with its fraction of the padding and of the additions above it


class Terms(NamedTuple):
    """Indices, as (depth, sums). Padding reads a zero just past the vector's end."""

    entry: np.ndarray
    column: np.ndarray


class Sums(NamedTuple):
    first: Terms  # of each row
    leaves: Terms | None  # the other terms of long rows. Each level of the tree ends with a zero
    tree: tuple[np.ndarray, ...]  # (depth, sums), into the level below. The last has one index for each row

    @property
    def work(self) -> float:
        return (
            self.first.entry.size + (self.leaves.entry.size if self.leaves else 0) + sum(own.size for own in self.tree)
        )


def sums_of(row: np.ndarray, column: np.ndarray, entry: np.ndarray, shape: tuple[int, int], step_cost: float) -> Sums:
    """For a matrix that has the values numbered `entry` in those places."""
    order = np.argsort(row, kind="stable")
    row, column, entry = row[order], column[order], entry[order]
    rank = rank_in_runs(row)

    def work(depth: int) -> float:
        others = np.sum(rank >= depth)
        return depth * shape[0] + (_TREE_TERM * others + shape[0] + step_cost if others else 0)

    def terms(depth: np.ndarray, own: np.ndarray, is_taken: np.ndarray, size: tuple[int, int]) -> Terms:
        return Terms(
            _laid_out(entry[is_taken], 0, (depth, own), size), _laid_out(column[is_taken], shape[1], (depth, own), size)
        )

    depth = min(_DEPTHS, key=work)
    fits = rank < depth
    first = terms(rank[fits], row[fits], fits, (depth, shape[0]))
    if fits.all():
        return Sums(first, None, ())

    place, size, owner = _grouped(row[~fits])
    leaves = terms(*place, ~fits, size)
    tree = []
    while np.any(owner[1:] == owner[:-1]):
        below = len(owner)
        place, size, owner = _grouped(owner)
        tree.append(_laid_out(np.arange(below), below, place, size))
    tree.append(_laid_out(np.arange(len(owner)), len(owner), (0 * owner, owner), (1, shape[0])))
    return Sums(first, leaves, tuple(tree))


def _grouped(owner: np.ndarray) -> tuple[tuple[np.ndarray, np.ndarray], tuple[int, int], np.ndarray]:
    """Neighbours with one owner share a sum. Gives their places, the level's shape, and the owner of each sum."""
    depth = rank_in_runs(owner) % _BRANCHING
    opens = depth == 0
    return (depth, np.cumsum(opens) - 1), (int(depth.max()) + 1, int(opens.sum()) + 1), owner[opens]


def _laid_out(index: np.ndarray, padding: int, place: tuple, shape: tuple[int, int]) -> np.ndarray:
    table = np.full(shape, padding)
    table[place] = index
    return narrowest(table)
