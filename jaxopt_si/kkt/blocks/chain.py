"""Where the entries of a sparse problem go in a chain of dense blocks, worked out once for its pattern.

A stage's variables are z = (u, x): its inputs, with the links last, and its states. The links and states of the stage
before it are s. Its dynamics are own * x + A (u, s) = rhs. Every other row is folded into the Hessian, as in the normal
equations. Stages are padded to one size.
"""

import functools
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from jaxopt_si.cones.grouping import grouped
from jaxopt_si.core.program import Program
from jaxopt_si.execution.target import current_target
from jaxopt_si.kkt.blocks.stages import Links, Stages, stages_of
from jaxopt_si.kkt.sparse.ordering import MOST_TERMS
from jaxopt_si.kkt.sparse.sums import Sums, sums_of
from jaxopt_si.kkt.sparse.symbolic import Entries, Symbolic, symbolic_of
from jaxopt_si.kkt.sparse.tables import narrowest, rank_in_runs

# Costs, counted in indexed multiply-adds.
_DENSE_TERM = 1 / 8  # across lanes
_OUT_OF_CACHE = 4  # times as long as these counts say that a recursion takes, measured beside the sparse tables
_LOOPS_A_STAGE = 40  # of a factorisation and two solves, each as costly to start as a step of a table
_LAUNCHES_A_LEVEL = 25  # of cyclic reduction, likewise


class Blocks(NamedTuple):
    """Indices, as (stages, z, z) and (stages, z, s). One past the end stands for zero."""

    within: np.ndarray
    backward: np.ndarray | None  # None if all are zero


@dataclass(frozen=True, eq=False)
class Chain:
    symbolic: Symbolic  # its matrix ends with each state's own entry, and then A. Its sums leave those out
    inputs: int
    links: int
    states: int
    scattered: int  # the entries that are not the dynamics'
    variable: np.ndarray  # (stages, z), with the number of variables for padding
    slot: np.ndarray  # undoes that
    dynamics: np.ndarray  # (stages, x): rows, padded likewise
    dynamics_slot: np.ndarray
    is_folded: np.ndarray  # for each row
    arrow: np.ndarray  # nodes: variables, and then rows
    gram: Sums | None  # the Hessian's entries from the folded rows
    of_gram: Blocks | None
    of_P: Blocks | None  # apart from its diagonal
    step_work: float

    @property
    def stages(self) -> int:
        return len(self.variable)

    @property
    def entries(self) -> int:
        """That a member's factorisation holds."""
        return len(self.symbolic.A.row) + 3 * self.variable.size * self.variable.shape[1]


def chain_of(program: Program) -> Chain | None:
    """For a program whose matrices are all `Sparse`."""
    target = current_target()
    given = sum(len(M.sparsity) for M in (program.A_ub, program.G, program.A_eq))
    return _chain(symbolic_of(program), program.cones, program.A_ub.sparsity.shape[0], given, target.recurs_over_stages)


@functools.lru_cache(maxsize=32)
def _chain(symbolic: Symbolic, cones: tuple, inequalities: int, absent: int, has_states: bool) -> Chain | None:
    """`absent` is the source of an entry that is zero."""
    A, P, n = symbolic.A, symbolic.P, symbolic.variables
    owner = grouped(cones).owner
    first_equality = inequalities + len(owner)
    later = inequalities + len(cones) + np.arange(symbolic.rows - first_equality)
    group = np.r_[np.arange(inequalities), inequalities + owner, later].astype(int)
    in_P = (np.zeros(0, int),) * 2 if P is None else (P.row[P.row > P.column], P.column[P.row > P.column])
    is_entry = A.column >= 0
    stages = stages_of(Links(n, A.row[is_entry], A.column[is_entry], group, first_equality, in_P), has_states)
    return None if stages is None else _laid_out(symbolic, stages, absent, has_states)


def _places(stages: Stages) -> np.ndarray:
    """Each variable's place in the z of its stage. Inputs are filled from their end, and links first."""
    inputs = stages.sizes[0]
    is_state = stages.given_by >= 0
    order = np.lexsort((~stages.is_link, is_state, stages.level))
    rank = np.empty(len(order), int)
    rank[order] = rank_in_runs((2 * stages.level + is_state)[order])
    return np.where(is_state, inputs + rank, inputs - 1 - rank)


def _laid_out(symbolic: Symbolic, stages: Stages, absent: int, has_states: bool) -> Chain | None:
    A, P, n, m = symbolic.A, symbolic.P, symbolic.variables, symbolic.rows
    step_cost = symbolic.lasting_key[-1]
    level, place = stages.level, _places(stages)
    inputs, links, states = stages.sizes
    size, first_link = inputs + states, inputs - links
    inside, given = np.flatnonzero(level >= 0), np.flatnonzero(stages.given_by >= 0)
    variable = np.full((stages.length, size), n)
    variable[level[inside], place[inside]] = inside
    dynamics = np.full((stages.length, states), m)
    dynamics[level[given], place[given] - inputs] = stages.given_by[given]
    dynamics_slot = _inverse(dynamics, m)

    # The dynamics' entries leave the list, and come back as dense arrays.
    is_dense = (dynamics_slot[A.row] < dynamics.size) & (A.column >= 0) & (level[A.column] >= 0)
    column = A.column[is_dense]
    stage, state = np.divmod(dynamics_slot[A.row[is_dense]], max(states, 1))
    is_own = (level[column] == stage) & (place[column] >= inputs)
    in_w = np.where(level[column] == stage, place[column], inputs + place[column] - first_link)
    shape = (stages.length, states, inputs + links + states)
    at = np.where(is_own, stage * states + state, dynamics.size + (stage * states + state) * shape[2] + in_w)
    row, column, source = (part[~is_dense] for part in A)
    spare = -(len(row) + dynamics.size) % max(
        states * shape[2], 1
    )  # so that the whole list has the shape of A's stages
    dense = Entries(*(np.full(spare + dynamics.size * (1 + shape[2]), empty) for empty in (0, -1, absent)))
    for own, part in zip(dense, A, strict=True):
        own[spare + at] = part[is_dense]
    entry = np.flatnonzero(column >= 0)
    symbolic = replace(
        symbolic,
        A=Entries(*(np.r_[first, second] for first, second in zip((row, column, source), dense, strict=True))),
        times=sums_of(row[entry], column[entry], entry, (m, n), step_cost),
        adjoint=sums_of(column[entry], row[entry], entry, (n, m), step_cost),
    )

    def blocks(i: np.ndarray, j: np.ndarray, index: np.ndarray, zero: int) -> Blocks | None:
        """For a symmetric matrix with entries in the places (i, j), or in their mirror images."""
        i, j, index = np.r_[i, j], np.r_[j, i], np.r_[index, index]
        within, backward = (np.full((stages.length, size, width), zero) for width in (size, links + states))
        k = (level[i] == level[j]) & (level[j] >= 0)
        within[level[i[k]], place[i[k]], place[j[k]]] = index[k]
        k = (level[i] == level[j] + 1) & (level[j] >= 0)
        backward[level[i[k]], place[i[k]], place[j[k]] - first_link] = index[k]
        return Blocks(narrowest(within), narrowest(backward) if k.any() else None) if len(index) else None

    is_folded = (dynamics_slot == dynamics.size) & ~np.isin(np.arange(m), stages.arrow_rows)
    folded = entry[is_folded[row[entry]] & (level[column[entry]] >= 0)]
    if np.sum(np.bincount(row[folded]) ** 2) > MOST_TERMS:
        return None
    a, b = _pairs_within_rows(folded, row, column)
    targets, target = np.unique(column[a].astype(np.int64) * n + column[b], return_inverse=True)
    gram = sums_of(target, b, a, (len(targets), len(row)), step_cost) if len(a) else None
    of_gram = blocks(*np.divmod(targets, n), np.arange(len(targets)), len(targets))
    below = np.zeros(0, int) if P is None else np.flatnonzero(P.row > P.column)
    of_P = None if P is None else blocks(P.row[below], P.column[below], below, len(P.row))

    # A step has two products of its own, and each of its two solves has two more for the folded rows.
    scattered = (symbolic.times.work + symbolic.adjoint.work) * (3 if gram else 1) * bool(len(entry))
    gathered = sum(part.size for own in (of_gram, of_P) for part in own or () if part is not None) + 8 * variable.size
    starts = _LOOPS_A_STAGE * stages.length if has_states else _LAUNCHES_A_LEVEL * np.log2(stages.length)
    arrow = np.r_[np.flatnonzero(level < 0), n + stages.arrow_rows]
    work = scattered + sum(own.work for own in (gram, symbolic.curvature) if own) + gathered / 2
    work += _DENSE_TERM * (stages.products + 2 * len(dense.row)) + step_cost * starts
    return Chain(
        symbolic,
        inputs,
        links,
        states,
        len(row),
        variable,
        _inverse(variable, n),
        dynamics,
        dynamics_slot,
        is_folded,
        arrow,
        gram,
        of_gram,
        of_P,
        step_work=work * (1 + len(arrow) / 4) * (_OUT_OF_CACHE if has_states else 1),
    )


def _inverse(table: np.ndarray, count: int) -> np.ndarray:
    """Where each of `count` numbers is in the flat table, or its size."""
    slot = np.full(count + 1, table.size)
    slot[table.ravel()] = np.arange(table.size)
    return slot[:count]


def _pairs_within_rows(entries: np.ndarray, row: np.ndarray, column: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each entry with those of its row that are not to the right of it."""
    entries = entries[np.lexsort((column[entries], row[entries]))]
    counts = rank_in_runs(row[entries]) + 1
    later = np.repeat(np.arange(len(entries)), counts)
    return entries[later], entries[later - rank_in_runs(later)]
