"""Chooses the order in which a sparse symmetric matrix is factored, and where to go on with a dense one.

This is multiple minimum degree (Liu, 1985). Each round eliminates an independent set of nodes of nearly least degree,
which keeps the elimination tree shallow. Nodes with the same neighbours go together. A round is a few sparse products.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from jaxopt_si.kkt.sparse.tables import rank_in_runs

MOST_TERMS = 6_000_000
"""Of the sparse part of a factorisation. Its tables then take about 100 MB, and five times that to build."""
LARGEST_DENSE = 5000
"""The order of the dense part, which takes 200 MB for each of a few copies."""

# Costs, counted in indexed multiply-adds.
DENSE_TERM = 1 / 6  # LAPACK keeps its operands in registers
_DENSE_ENTRY = 14  # to gather it, and to read it in four triangular solves, one member at a time
_DENSE_CALLS = 3000  # about a microsecond and a half for each member
_SPARSE_ENTRY = 6  # to write it, and use it in four sweeps
_TILED_TERM = 0.7  # of a factorisation, whose tiles share their multipliers
_STEPS_A_LEVEL = 5  # one in the factorisation and in each sweep

_DEGREE_SLACK = 1.5  # a node of so many times the least degree makes about twice its fill
_SELECTION_PASSES = 4  # each leaves a fraction of the candidates undecided


class Ordering(NamedTuple):
    order: np.ndarray  # the nodes that are eliminated one by one
    rows: np.ndarray  # the entries of their columns of L, below the diagonal, as nodes
    columns: np.ndarray


def dense_work(order: int) -> float:
    return DENSE_TERM * order**3 / 6 + _DENSE_ENTRY * order**2 + _DENSE_CALLS if order else 0


def minimum_degree(
    rows: np.ndarray, columns: np.ndarray, count: int, first: np.ndarray, step_cost: float
) -> Ordering | None:
    """For `count` nodes with those links, each given once. None if the factor would pass the limits.

    The nodes `first`, which have no links among them, go before all others.
    """
    nodes = np.arange(count)
    links = (np.r_[rows, columns, nodes], np.r_[columns, rows, nodes])
    graph = sparse.csr_array((np.ones(len(links[0]), bool), links), shape=(count, count))
    labels = np.random.default_rng(0).integers(2**63, size=count, dtype=np.uint64)
    rounds = [Ordering(nodes[:0], nodes[:0], nodes[:0])]
    terms = work = 0.0
    best_work, best_rounds = np.inf, 0
    while True:
        is_forced = len(rounds) == 1 and len(first) > 0
        if not is_forced and len(nodes) <= LARGEST_DENSE and work + dense_work(len(nodes)) < best_work:
            best_work, best_rounds = work + dense_work(len(nodes)), len(rounds)
        if not len(nodes):
            break
        chosen, rank_in_group = (first, 0 * first) if is_forced else _next_round(graph, labels[nodes], step_cost)
        below = np.diff(graph.indptr)[chosen] - 1 - rank_in_group
        new_terms = np.sum(below * (below + 1.0)) / 2
        terms += new_terms
        work += (
            _TILED_TERM * new_terms
            + _SPARSE_ENTRY * below.sum()
            + _STEPS_A_LEVEL * step_cost * (rank_in_group.max() + 1)
        )
        if terms > MOST_TERMS or work >= best_work:
            break

        turn = np.full(len(nodes), len(chosen))
        turn[chosen] = np.arange(len(chosen))
        neighbours = graph[chosen]
        column, row = neighbours.nonzero()
        is_below = turn[row] > column
        rounds.append(Ordering(nodes[chosen], nodes[row[is_below]], nodes[chosen[column[is_below]]]))
        # The neighbours of an eliminated node become a clique.
        rest = np.flatnonzero(turn == len(chosen))
        cliques = neighbours[np.flatnonzero(rank_in_group == 0)][:, rest]
        graph = sparse.csr_array(graph[rest][:, rest] + cliques.T @ cliques)
        nodes = nodes[rest]
    return Ordering(*map(np.concatenate, zip(*rounds[:best_rounds], strict=True))) if best_rounds else None


def _next_round(graph: sparse.csr_array, labels: np.ndarray, step_cost: float) -> tuple[np.ndarray, np.ndarray]:
    """The nodes to eliminate, and each one's place in its group."""

    def over_neighbours(reduce: np.ufunc, values: np.ndarray) -> np.ndarray:
        return reduce.reduceat(values[graph.indices], graph.indptr[:-1])

    # Every node is its own neighbour. So equal sums of random labels show a group with the same neighbours.
    _, group, size = np.unique(over_neighbours(np.add, labels), return_inverse=True, return_counts=True)
    degree = np.diff(graph.indptr).astype(np.int64)
    external = degree - size[group]
    # More fill pays for itself if it saves a level's steps.
    is_open = external <= max(_DEGREE_SLACK * external.min() + 2, step_cost**0.5)
    priority = external * len(size) + group

    # Luby's method (1986): a group that comes before all its open neighbours is chosen, and closes them.
    is_chosen = np.zeros_like(is_open)
    for _ in range(_SELECTION_PASSES):
        first = over_neighbours(np.minimum, np.where(is_open, priority, np.iinfo(np.int64).max))
        is_chosen |= is_open & (priority == first)
        is_open &= ~over_neighbours(np.logical_or, is_chosen)
        if not is_open.any():
            break
    chosen = np.flatnonzero(is_chosen)
    chosen = chosen[np.argsort(group[chosen], kind="stable")]
    return chosen, rank_in_runs(group[chosen])
