"""All that a sparse KKT system does, worked out once for its pattern: where entries go, and the tables to run.

The nodes of the matrix [P, A'; A, -dual_diagonal] are the variables and then the rows, without the bounds.
"""

import functools
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from jaxopt_si.cones.grouping import grouped
from jaxopt_si.core.cone_types import ConeType
from jaxopt_si.core.program import Program
from jaxopt_si.core.sparse import Sparsity
from jaxopt_si.execution.target import current_target
from jaxopt_si.kkt.sparse.factor_tables import FactorTables, factor_tables
from jaxopt_si.kkt.sparse.ordering import LARGEST_DENSE, MOST_TERMS, dense_work, minimum_degree
from jaxopt_si.kkt.sparse.sums import Sums, sums_of

_SOLVES_A_STEP = 2


class TooMuchFill(ValueError):
    """The factor would pass the limits of `ordering`."""


class Entries(NamedTuple):
    """Of a matrix as it is stored. A `source` past the user's values stands for zero."""

    row: np.ndarray
    column: np.ndarray  # -1 for padding
    source: np.ndarray


@dataclass(frozen=True, eq=False)
class Symbolic:
    variables: int
    rows: int
    A: Entries  # the inequalities; each group of cones, as (columns, rows); the equalities
    inequality_entries: int
    cone_shapes: tuple[tuple[int, int], ...]
    P: Entries | None  # the whole diagonal first; `source` is (2, entries), for P_ij and P_ji
    times: Sums
    adjoint: Sums
    curvature: Sums | None  # None if P is diagonal or absent
    elimination: FactorTables
    lasting_key: tuple  # what it was worked out from

    def __reduce__(self) -> tuple:
        """It is known by its identity, so a kept program that returns one must get this process's own."""
        return _analysed, self.lasting_key

    @property
    def step_work(self) -> float:
        """Of an interior-point step, in indexed multiply-adds."""
        steps = self.elimination
        products = sum(table.work for table in (self.times, self.adjoint, self.curvature) if table)
        sweeps = _SOLVES_A_STEP * sum(table.work for table in steps.sweeps)
        return products + steps.table.work + steps.table.end + sweeps + dense_work(len(steps.dense))

    @property
    def entries(self) -> int:
        """That a member's factorisation holds."""
        return self.elimination.table.end + len(self.A.row) + self.elimination.dense.size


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

    curvature = None
    if P is not None and len(P.row) > n:
        curvature = sums_of(P.row, P.column, np.arange(len(P.row)), (n, n), step_cost)
    stored = len(A.row) + (0 if P is None else len(P.row))
    return Symbolic(
        variables=n,
        rows=m,
        A=A,
        inequality_entries=len(A_ub),
        cone_shapes=tuple(block.row.shape for block in blocks),
        P=P,
        times=sums_of(A.row[in_A], A.column[in_A], in_A, (m, n), step_cost),
        adjoint=sums_of(A.column[in_A], A.row[in_A], in_A, (n, m), step_cost),
        curvature=curvature,
        elimination=factor_tables(*K, stored, ordering, n + m, step_cost),
        lasting_key=(in_P, A_ub, G, A_eq, cones, step_cost),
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
