"""Finds the stages of a sparse problem from its pattern alone, in whatever order its variables and rows come.

The levels of a breadth-first search are a chain, since no row reaches across more than two of them (Cuthill and McKee,
1969). A few variables and rows that touch much else are taken out first, as the arrow. An equality that has a variable
of its stage to itself gives that variable, a state, in terms of others. The stage's other variables are its inputs.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

WIDEST_STAGE = 64  # its products are written out
_FEWEST_STAGES = 4
_LONGEST_ARROW = 12  # each of its nodes costs one more solve for each factorisation
_HUB_FRACTION = 1 / 5  # of the variables, or of the rows, that a node of the arrow touches
_MOST_FIRST_ROWS = 32  # that are tried as those of the first stage


class Links(NamedTuple):
    """A pattern: the entries of its rows, and P's below the diagonal."""

    variables: int
    row: np.ndarray
    column: np.ndarray
    group: np.ndarray  # of each row; those of one cone are mixed, and so count as one
    first_equality: int
    in_P: tuple[np.ndarray, np.ndarray]


class Stages(NamedTuple):
    level: np.ndarray  # of each variable; -1 in the arrow
    given_by: np.ndarray  # for each variable, its equality if it is a state, and else -1
    is_link: np.ndarray  # whether an input is tied to the next stage
    arrow_rows: np.ndarray

    def _most(self, mask: np.ndarray) -> int:
        return int(np.bincount(self.level[mask & (self.level >= 0)]).max(initial=0))

    @property
    def length(self) -> int:
        return int(self.level.max()) + 1

    @property
    def sizes(self) -> tuple[int, int, int]:
        """The most inputs, links among them, and states of any stage."""
        links = self._most(self.is_link)
        return max(self._most(self.given_by < 0), 1), links, self._most(self.given_by >= 0)

    @property
    def products(self) -> float:
        """The multiply-adds of a factorisation and two solves."""
        u, links, x = self.sizes
        s = links + x
        factoring = (u + x) * x * (u + s) + x * (u + s) ** 2 + u**3 + u * s * (u + s)
        return self.length * (factoring + 4 * (u + x) * (u + s) + 4 * x * (u + s))


def stages_of(links: Links, has_states: bool) -> Stages | None:
    """The chain with the least work. None if there is none."""
    n = links.variables
    groups = links.group.max(initial=-1) + 1
    pairs = groups + np.arange(len(links.in_P[0]))  # an entry of P ties two variables, as a row does
    ties = np.r_[links.group[links.row], pairs, pairs], np.r_[links.column, *links.in_P]
    touches = sparse.csr_array((np.ones(len(ties[0]), bool), ties), shape=(groups + len(pairs), n))

    lengths, degrees = np.diff(touches.indptr), np.bincount(touches.indices, minlength=n)
    is_long = lengths > max(_HUB_FRACTION * n, 3 * np.median(lengths) if len(lengths) else 0, WIDEST_STAGE / 2)
    is_hub = degrees > max(_HUB_FRACTION * len(lengths), 3 * np.median(degrees), _FEWEST_STAGES)
    arrow_rows = np.flatnonzero(is_long[links.group])
    if len(arrow_rows) + is_hub.sum() > _LONGEST_ARROW or lengths[~is_long].max(initial=0) > 2 * WIDEST_STAGE:
        return None
    touches = sparse.csr_array(sparse.diags_array(1.0 * ~is_long) @ touches @ sparse.diags_array(1.0 * ~is_hub))
    touches.eliminate_zeros()

    found = []
    for level in _level_structures(touches, is_hub, links):
        if level.max() + 1 >= _FEWEST_STAGES and np.bincount(level[level >= 0]).max() <= WIDEST_STAGE:
            backward = np.where(level < 0, -1, level.max() - level)
            found += [_with_roles(own, touches, links, arrow_rows, has_states) for own in (level, backward)]
    return min(found, key=lambda stages: stages.products, default=None)


def _level_structures(touches: sparse.csr_array, is_hub: np.ndarray, links: Links) -> Iterator[np.ndarray]:
    """From the graph's far ends, and from the first and the last equalities, which users write in order of time."""
    n = links.variables
    graph = sparse.block_array([[None, touches.T], [touches, None]], format="csr")
    _, part = csgraph.connected_components(graph, directed=False)
    part = part[:n]
    leaders = np.unique(part, return_index=True)[1]

    def depths(sources: np.ndarray) -> np.ndarray:
        sources = np.r_[sources, leaders[~np.isin(part[leaders], part[sources])]]
        return csgraph.dijkstra(graph, indices=sources, unweighted=True, min_only=True)[:n].astype(int) // 2

    def deepest(depth: np.ndarray) -> np.ndarray:
        most = np.zeros(part.max() + 1, int)
        np.maximum.at(most, part, depth)
        return most

    def levels(depth: np.ndarray) -> np.ndarray:
        """Parts that nothing ties follow each other."""
        lengths = deepest(depth) + 1
        return _merged(np.where(is_hub, -1, depth + (np.cumsum(lengths) - lengths)[part]))

    depth = depths(leaders)
    for keeps_all in False, False, True, True:
        ends = np.flatnonzero(depth == deepest(depth)[part])
        depth = depths(ends if keeps_all else ends[np.unique(part[ends], return_index=True)[1]])
        yield levels(depth)
    if np.bincount(depth).max() > 4 * WIDEST_STAGE:
        return
    equalities = np.arange(links.first_equality, len(links.group))
    for rows in equalities, equalities[::-1]:
        for count in range(1, min(len(rows) // _FEWEST_STAGES, _MOST_FIRST_ROWS) + 1):
            yield levels(depths(np.unique(touches[links.group[rows[:count]]].indices)))


def _merged(level: np.ndarray) -> np.ndarray:
    """Neighbouring levels join as long as they are no wider than the widest."""
    widths = np.bincount(level[level >= 0]).tolist()
    widest = max(widths, default=0)
    joined, stage, filled = [], 0, 0
    for width in widths:
        if filled + width > widest:
            stage, filled = stage + 1, 0
        filled += width
        joined.append(stage)
    return np.array([*joined, -1])[level]


def _with_roles(
    level: np.ndarray, touches: sparse.csr_array, links: Links, arrow_rows: np.ndarray, has_states: bool
) -> Stages:
    n = len(level)
    tie, variable = touches.nonzero()
    stage_of_tie = np.full(touches.shape[0], -1)
    np.maximum.at(stage_of_tie, tie, level[variable])
    is_link = np.zeros(n, bool)
    is_link[variable[level[variable] < stage_of_tie[tie]]] = True

    # The equalities that reach back to the last stage are its dynamics. So are those of the first.
    is_kept = (links.row >= links.first_equality) & (level[links.column] >= 0) & ~np.isin(links.row, arrow_rows)
    row, column = links.row[is_kept], links.column[is_kept]
    stage = stage_of_tie[links.group[row]]
    is_own = level[column] == stage
    is_own &= np.isin(row, row[~is_own]) | (stage == 0)
    is_alone = is_own & (np.bincount(column[is_own], minlength=n)[column] == 1) & has_states
    row, column = row[is_alone], column[is_alone]
    order = np.lexsort((~is_link[column], row))  # an input that is no link costs less than one that is
    chosen = order[np.unique(row[order], return_index=True)[1]]
    given_by = np.full(n, -1)
    given_by[column[chosen]] = row[chosen]
    return Stages(level, given_by, is_link & (given_by < 0), arrow_rows)
