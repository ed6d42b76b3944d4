"""Finds small blocks of variables that only a few linking variables, and the equalities, tie together.

The normal matrix P + A'DA is then an arrow: block diagonal, with a border for the linking variables. Slacks, the
variables of epigraphs and the stages of a trajectory are such blocks.
"""

import functools
from typing import NamedTuple

import numpy as np
from scipy.sparse.csgraph import connected_components

from jaxopt_si.cones.grouping import grouped
from jaxopt_si.core.program import Data

_LARGEST_BLOCK = 6
_FEWEST_VARIABLES = 17  # fewer are factored as fast in lanes
_WORTHWHILE = 0.4  # of the dense factorisation's work
_MOST_TRIES = 6


class Blocks(NamedTuple):
    """Rows are the inequalities and the cones', in standard order. Short lists are padded with a count."""

    variables: Data  # (size, blocks)
    linking: Data
    place: Data  # of every variable, among those two lists in turn
    rows: Data  # (most rows, blocks)
    owner: Data  # the block of each row; any block, if it has linking variables only


def find_blocks(P: np.ndarray | None, A_ub: np.ndarray, G: np.ndarray, cones: tuple) -> Blocks | None:
    """From samples of the matrices, with a first axis of members."""
    n = A_ub.shape[-1]
    if n < _FEWEST_VARIABLES:
        return None
    in_P = np.zeros((n, n), bool) if P is None else P.any(axis=0)
    pattern = np.concatenate([in_P | in_P.T, A_ub.any(axis=0), G.any(axis=0)])
    return _blocks_of(pattern.tobytes(), n, cones)


@functools.lru_cache(maxsize=32)
def _blocks_of(pattern: bytes, n: int, cones: tuple) -> Blocks | None:
    in_P, in_rows = np.split(np.frombuffer(pattern, bool).reshape(-1, n), [n])
    in_rows = _in_standard_order(in_rows, cones)
    incidence = in_rows.astype(np.float32)
    is_adjacent = in_P | (incidence.T @ incidence > 0)

    # The variables with the most neighbours are tried as the linking ones.
    degree = is_adjacent.sum(axis=1)
    levels = np.unique(degree)
    tried = levels[np.argsort(-np.diff(levels, append=np.inf))[:_MOST_TRIES]]
    candidates = [_split(in_P, in_rows, is_adjacent, degree > level) for level in tried]
    best = min((one for one in candidates if one is not None), key=_work, default=None)
    return best if best is not None and _work(best) < _WORTHWHILE * n**2 * (n / 3 + len(in_rows)) else None


def _in_standard_order(in_rows: np.ndarray, cones: tuple) -> np.ndarray:
    """Each row of a cone gets the variables of all, as scaling mixes them."""
    groups = grouped(cones)
    linear, in_cones = np.split(in_rows, [len(in_rows) - len(groups.place)])
    pooled = np.zeros((len(cones), in_rows.shape[1]), bool)
    np.logical_or.at(pooled, groups.owner[groups.place], in_cones)
    return np.concatenate([linear, pooled[groups.owner]])


def _work(blocks: Blocks) -> float:
    width = len(blocks.variables) + len(blocks.linking)
    rows = len(blocks.owner) + blocks.variables.size
    return (
        len(blocks.linking) ** 2 * (len(blocks.linking) / 3 + rows)
        + 4 * blocks.rows.size * len(blocks.variables) * width
    )


def _split(in_P: np.ndarray, in_rows: np.ndarray, is_adjacent: np.ndarray, is_linking: np.ndarray) -> Blocks | None:
    _, label = connected_components(is_adjacent & ~is_linking & ~is_linking[:, None], directed=False)
    is_too_large = np.bincount(label)[label] > _LARGEST_BLOCK
    is_curved_across = np.isin(label, label[in_P[:, is_linking].any(axis=1)])
    is_linking = is_linking | is_too_large | is_curved_across
    if np.sum(~is_linking) < 2:
        return None
    own = np.flatnonzero(~is_linking)
    _, block = np.unique(label[own], return_inverse=True)
    owner = block[np.argmax(in_rows[:, own], axis=1)]
    has_owner = in_rows[:, own].any(axis=1)
    variables = _listed(own, block, block.max() + 1, len(label))
    rows = _listed(np.flatnonzero(has_owner), owner[has_owner], block.max() + 1, len(in_rows))
    linking = np.flatnonzero(is_linking)
    place = np.argsort(np.r_[variables.ravel(), linking], kind="stable")[: len(label)]
    return Blocks(*(index.astype(np.int32) for index in (variables, linking, place, rows, owner)))


def _listed(items: np.ndarray, block: np.ndarray, blocks: int, padding: int) -> np.ndarray:
    """Each block's items, down a column."""
    order = np.argsort(block, kind="stable")
    rank = np.arange(len(items)) - np.searchsorted(block[order], block[order])
    table = np.full((rank.max(initial=-1) + 1, blocks), padding)
    table[rank, block[order]] = items[order]
    return table
