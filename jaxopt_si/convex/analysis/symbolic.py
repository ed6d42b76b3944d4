"""All that a sparse KKT system does, worked out once for its pattern: where entries go, and the tables to run.

The nodes of the matrix [P, A'; A, -softness] are the variables and then the rows, without the bounds. It is factored
as L D L'. With U = L D, an entry is  U_ij = K_ij - sum over k < j of U_ik L_jk,  and D is the diagonal of U. The last
nodes, which fill in, only gather their Schur complement this way, and are left to a dense factorisation.
"""

import functools
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from jaxopt_si.cones.grouping import grouped
from jaxopt_si.convex.analysis.ordering import LARGEST_DENSE, MOST_TERMS, Ordering, dense_work, minimum_degree
from jaxopt_si.convex.analysis.tables import CONSTANTS, ONE, ZERO, Table, Terms, rank_in_runs, tabulate
from jaxopt_si.core.cone_types import ConeType
from jaxopt_si.core.program import Program
from jaxopt_si.core.sparse import Sparsity
from jaxopt_si.execution.target import current_target

_SOLVES_A_STEP = 2


class TooMuchFill(ValueError):
    """The factor would pass the limits of `ordering`."""


class Entries(NamedTuple):
    """Of a matrix as it is stored. A `source` past the user's values stands for zero."""

    row: np.ndarray
    column: np.ndarray  # -1 for padding
    source: np.ndarray


class FactorTables(NamedTuple):
    """The factorisation. Indices into U and L are slots of `table`."""

    table: Table
    source: np.ndarray  # of each slot, in [constants, diagonal, P, A]
    pivot: np.ndarray  # for each slot, that which divides it
    is_pivot: np.ndarray  # for each slot
    node_pivot: np.ndarray  # for each node; ONE in the dense part
    is_leaf: np.ndarray  # for each node, whether its pivot is just its own diagonal entry
    dense_nodes: np.ndarray  # the variables first
    dense: np.ndarray  # the slots of their Schur complement
    forward: Table
    backward: Table


@dataclass(frozen=True, eq=False)
class Symbolic:
    variables: int
    rows: int
    A: Entries  # the inequalities; each group of cones, as (columns, rows); the equalities
    inequality_entries: int
    cone_shapes: tuple[tuple[int, int], ...]
    P: Entries | None  # the whole diagonal first; `source` is (2, entries), for P_ij and P_ji
    times: Table
    adjoint: Table
    curvature: Table | None  # None if P is diagonal or absent
    elimination: FactorTables

    @property
    def step_work(self) -> float:
        """Of an interior-point step, in indexed multiply-adds."""
        steps = self.elimination
        products = sum(table.work for table in (self.times, self.adjoint, self.curvature) if table)
        sweeps = _SOLVES_A_STEP * (steps.forward.work + steps.backward.work)
        return products + steps.table.work + len(steps.source) + sweeps + dense_work(len(steps.dense))

    @property
    def entries(self) -> int:
        """That a member's factorisation holds."""
        return 2 * len(self.elimination.source) + len(self.A.row) + self.elimination.dense.size


def symbolic_of(program: Program) -> Symbolic:
    """For a program whose matrices are all `Sparse`. Raises `TooMuchFill` past the size limit."""
    P, A_ub, G, A_eq = (None if M is None else M.sparsity for M in (program.P, program.A_ub, program.G, program.A_eq))
    found = _analysed(P, A_ub, G, A_eq, program.cones, current_target().table_step_cost)
    if found is None:
        raise TooMuchFill(
            f"Its sparse factor fills in past the limit of {MOST_TERMS:,} operations beside a dense block of order "
            f"{LARGEST_DENSE:,}. "
        )
    return found


@functools.lru_cache(maxsize=32)
def _analysed(
    in_P: Sparsity | None, A_ub: Sparsity, G: Sparsity, A_eq: Sparsity, cones: tuple[ConeType, ...], step_cost: float
) -> Symbolic | None:
    n = A_ub.shape[1]
    cone_rows = len(grouped(cones).source)
    m = A_ub.shape[0] + cone_rows + A_eq.shape[0]
    if n + m + len(A_ub) + len(G) + len(A_eq) + len(in_P or ()) > MOST_TERMS:
        return None
    blocks = _cone_blocks(G, cones, A_ub.shape[0], len(A_ub), len(A_ub) + len(G) + len(A_eq))
    if blocks is None:
        return None
    inequalities = Entries(A_ub.rows, A_ub.columns, np.arange(len(A_ub)))
    equalities = Entries(m - A_eq.shape[0] + A_eq.rows, A_eq.columns, len(A_ub) + len(G) + np.arange(len(A_eq)))
    A = Entries(*(np.concatenate(parts, axis=None) for parts in zip(inequalities, *blocks, equalities, strict=True)))
    P = None if in_P is None else _symmetric(in_P)

    # The entries below the diagonal, and where each is in [P, A].
    in_A = np.flatnonzero(A.column >= 0)
    links = [(n + A.row[in_A], A.column[in_A], in_A + (0 if P is None else len(P.row)))]
    if P is not None:
        below = np.flatnonzero(P.row > P.column)
        links.append((P.row[below], P.column[below], below))
    K = Entries(*map(np.concatenate, zip(*links, strict=True)))
    # A cone's scaled rows differ in size by many orders. After one of its variables, the large would swamp the small.
    ordering = minimum_degree(K.row, K.column, n + m, n + A_ub.shape[0] + np.arange(cone_rows), step_cost)
    if ordering is None:
        return None

    def product(outputs: np.ndarray, entries: np.ndarray, inputs: np.ndarray, shape: tuple[int, int]) -> Table:
        """Its targets are the vector, and then minus the product."""
        terms = Terms(shape[1] + outputs, len(CONSTANTS) + entries, inputs)
        return tabulate(np.repeat([0, 1], shape[::-1]), terms, step_cost)

    return Symbolic(
        variables=n,
        rows=m,
        A=A,
        inequality_entries=len(A_ub),
        cone_shapes=tuple(block.row.shape for block in blocks),
        P=P,
        times=product(A.row[in_A], in_A, A.column[in_A], (m, n)),
        adjoint=product(A.column[in_A], in_A, A.row[in_A], (n, m)),
        curvature=None if P is None or len(P.row) == n else product(P.row, np.arange(len(P.row)), P.column, (n, n)),
        elimination=_elimination(K, ordering, n + m, step_cost),
    )


def _found(places: np.ndarray, wanted: np.ndarray, absent: int) -> np.ndarray:
    """Where each of the `wanted` is among the `places`."""
    order = np.append(np.argsort(places), absent)
    ordered = np.append(places[order[:-1]], -1)
    index = np.searchsorted(ordered[:-1], wanted)
    return np.where((ordered[index] == wanted) & (wanted >= 0), order[index], absent)


def _symmetric(P: Sparsity) -> Entries:
    n = P.shape[0]
    row, column = np.divmod(np.union1d(P.places, P.columns.astype(np.int64) * n + P.rows), n)
    row, column = (np.r_[np.arange(n), side[row != column]] for side in (row, column))
    return Entries(row, column, _found(P.places, np.stack([row * n + column, column * n + row]), len(P)))


def _cone_blocks(
    G: Sparsity, cones: tuple[ConeType, ...], first_row: int, first_source: int, absent: int
) -> list[Entries] | None:
    """Scaling mixes a cone's rows, so each gets the columns of all."""
    groups = grouped(cones)
    n = G.shape[1]
    cone, column = np.divmod(np.unique(groups.owner[groups.place[G.rows]].astype(np.int64) * n + G.columns), n)
    widths = np.bincount(cone, minlength=len(cones))
    starts = np.cumsum(widths) - widths
    blocks = []
    for rows in np.split(np.arange(len(groups.owner)), np.cumsum([part.rows for part in groups.parts]))[:-1]:
        owner = groups.owner[rows]
        if widths[owner].max() * len(rows) > MOST_TERMS:
            return None
        rank = np.arange(max(widths[owner].max(), 1))[:, None]
        columns = np.append(column, -1)[np.where(rank < widths[owner], starts[owner] + rank, -1)]
        places = np.where(columns >= 0, groups.source[rows].astype(np.int64) * n + columns, -1)
        source = first_source + _found(G.places, places, absent - first_source)
        blocks.append(Entries(np.broadcast_to(first_row + rows, columns.shape), columns, source))
    return blocks


def _heights(row: np.ndarray, column: np.ndarray, count: int) -> np.ndarray:
    """In the elimination tree, where a column's parent is its first entry below the diagonal."""
    height = [0] * count
    first = np.flatnonzero(rank_in_runs(column) == 0)
    for child, parent in zip(column[first].tolist(), row[first].tolist(), strict=True):
        height[parent] = max(height[parent], height[child] + 1)
    return np.array(height)


def _elimination(K: Entries, ordering: Ordering, count: int, step_cost: float) -> FactorTables:
    """Rows and columns are numbered by their turn, and entries by their place in column-major order."""
    sparse = len(ordering.order)
    dense_nodes = np.setdiff1d(np.arange(count), ordering.order)
    node = np.r_[ordering.order, dense_nodes]
    turn = np.argsort(node)

    def place(a: np.ndarray, b: np.ndarray) -> np.ndarray:
        return np.minimum(a, b) * count + np.maximum(a, b)

    in_L = np.sort(place(turn[ordering.rows], turn[ordering.columns]))
    column, row = np.divmod(in_L, count)
    height = _heights(row, column, count)
    height[sparse:] = height[:sparse].max(initial=-1) + 1

    # Each pair of entries in a column updates the entry in their two rows.
    partners = rank_in_runs(column) + 1
    lower = np.repeat(np.arange(len(row), dtype=np.int32), partners)
    upper = (lower - rank_in_runs(lower)).astype(np.int32)
    updated = place(row[lower], row[upper])
    diagonal = place(turn, turn)
    given = place(turn[K.row], turn[K.column])
    places = np.unique(np.concatenate([diagonal, in_L, given, updated[updated >= sparse * count]]))
    entry = np.searchsorted(places, in_L).astype(np.int32)
    terms = Terms(np.searchsorted(places, updated).astype(np.int32), entry[lower], entry[upper])
    del lower, upper, updated

    # A column's other entries are divided by its pivot, and so come one level later.
    own_column, own_row = np.divmod(places, count)
    is_divided = (own_row != own_column) & (own_column < sparse)
    level = np.maximum(2 * height[own_column] - 1 + is_divided, 0)
    table = tabulate(level, terms, step_cost, reads_itself=True, must_visit=is_divided & (level > 0))
    diagonal_slot = table.slot[np.searchsorted(places, diagonal)]

    source = np.full(len(table.owner), ZERO)
    source[: len(CONSTANTS)] = np.arange(len(CONSTANTS))
    source[diagonal_slot] = len(CONSTANTS) + np.arange(count)
    source[table.slot[np.searchsorted(places, given)]] = len(CONSTANTS) + count + K.source
    pivot = np.full(len(table.owner), ONE)
    pivot[table.slot[is_divided]] = diagonal_slot[node[own_column[is_divided]]]

    dense = np.full((len(dense_nodes),) * 2, ZERO, np.uint32)
    in_dense = np.flatnonzero(own_column >= sparse)
    i, j = own_row[in_dense] - sparse, own_column[in_dense] - sparse
    dense[i, j] = dense[j, i] = table.slot[in_dense]

    # The sweeps with L and with its transpose. Their targets are the nodes.
    L = table.slot[entry]
    return FactorTables(
        table=table,
        source=source,
        pivot=pivot,
        is_pivot=np.isin(np.arange(len(pivot)), diagonal_slot),
        node_pivot=np.where(turn < sparse, diagonal_slot, ONE),
        is_leaf=(height[turn] == 0) & (turn < sparse),
        dense_nodes=dense_nodes,
        dense=dense,
        forward=tabulate(height[turn], Terms(node[row], L, node[column]), step_cost),
        backward=tabulate(height.max() - height[turn], Terms(node[column], L, node[row]), step_cost),
    )
