"""Reliability branching (Achterberg, Koch and Martin, 2005): pseudo-costs, which strong branching starts.

A variable's score is the product of the rises of the bound that its two branches are expected to bring.
"""

import numpy as np

from jaxopt_si.core.members import rank_within
from jaxopt_si.search.integer.problem import IntegerProblem
from jaxopt_si.search.nodes import Nodes

_RELIABLE = 2  # observations in each direction, over the whole family, after which a variable is not probed
_PROBES_A_NODE = 12
LEAST_GAIN = 1e-6  # of the largest, so that one idle side does not hide the other


class PseudoCosts:
    """The mean rise of the bound for a unit move of each variable, down and up. Members share a first guess."""

    def __init__(self, problem: IntegerProblem) -> None:
        self._problem = problem
        shape = (len(problem.incumbents.status), 2, len(problem.columns))
        self._sum = np.zeros(shape)
        self._count = np.zeros(shape)
        self._probed = np.zeros(shape[2], int)

    def observe(
        self, member: np.ndarray, side: np.ndarray, column: np.ndarray, moved: np.ndarray, gain: np.ndarray
    ) -> None:
        known = np.isfinite(gain) & (moved > 0)
        at = member[known], side[known], column[known]
        np.add.at(self._sum, at, np.maximum(gain[known], 0) / np.maximum(moved[known], 1e-3))
        np.add.at(self._count, at, 1)

    def choose(
        self, nodes: Nodes, values: np.ndarray, moves: np.ndarray, fractional: np.ndarray, bound: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Each node's column, and the bounds of its two children as far as probing has shown them.

        `moves` is how far each branch, down and up, forces each variable.
        """
        proved = np.full(moves.shape, -np.inf)
        scores = _scores(self.rates(nodes.member) * moves)
        unreliable = (self._count.sum(axis=0).min(axis=0) < _RELIABLE) & (self._probed < 2 * _RELIABLE)
        node, column = np.nonzero(fractional & unreliable)
        kept = np.flatnonzero(rank_within(node, -scores[node, column]) < _PROBES_A_NODE)
        kept = kept[rank_within(column[kept], nodes.bound[node[kept]]) < _RELIABLE]
        if len(kept):
            node = np.tile(node[kept], 2)
            column = np.tile(column[kept], 2)
            side = np.repeat([0, 1], len(kept))
            probes = split(nodes[node], column, side, values[node, column])
            proved[node, side, column] = self._problem.relax(
                probes.member, *(probes.data[k] for k in ("lower", "upper", "guess"))
            ).bound
            self.observe(
                probes.member,
                side,
                column,
                moves[node, side, column],
                proved[node, side, column] - np.nan_to_num(bound[node]),
            )
            np.add.at(self._probed, column[side == 0], 1)
            gains = np.minimum(proved - np.nan_to_num(bound, neginf=0)[:, None, None], 1e30)
            scores = _scores(np.where(proved > -np.inf, gains, self.rates(nodes.member) * moves))
        column = np.argmax(np.where(fractional, scores * (1 + 1e-3 * moves.min(axis=1)), -1), axis=1)
        return column, proved[np.arange(len(nodes)), :, column]

    def add(self, member: np.ndarray, sums: np.ndarray, counts: np.ndarray) -> None:
        """Takes observations that were gathered elsewhere, by side and column."""
        np.add.at(self._sum, member, sums)
        np.add.at(self._count, member, counts)

    def weights(self, member: np.ndarray) -> np.ndarray:
        """How many observations each of the `rates` stands for."""
        return self._count[member] + 1

    def rates(self, member: np.ndarray) -> np.ndarray:
        total = self._sum.sum(axis=0)
        count = self._count.sum(axis=0)
        typical = total.sum() / count.sum() if total.any() else 1.0
        prior = np.where(count > 0, total / np.maximum(count, 1), typical)
        return (self._sum[member] + prior) / (self._count[member] + 1)


def _scores(gains: np.ndarray) -> np.ndarray:
    least = LEAST_GAIN * np.max(gains, axis=(1, 2), keepdims=True, where=gains < 1e30, initial=1e-100)
    return np.maximum(gains, least).prod(axis=1)


def split(nodes: Nodes, column: np.ndarray, side: np.ndarray, value: np.ndarray) -> Nodes:
    """Changes the nodes, which must be copies: side 0 keeps what is below `value`, and side 1 what is above."""
    down = np.flatnonzero(side == 0)
    up = np.flatnonzero(side == 1)
    nodes.data["upper"][down, column[down]] = np.floor(value[down])
    nodes.data["lower"][up, column[up]] = np.floor(value[up]) + 1
    return nodes
