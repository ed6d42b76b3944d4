"""Rotated cones |w|^2 <= p q, in which a factor at zero switches w off.

There the cone is flat: a point that is 1e-9 outside it has |w| = sqrt(1e-9 p), which is no small leak. So such cones
are checked as products, and in a node that forces a factor to zero they give way to w = 0.
"""

import numpy as np

from jaxopt_si.core.program import Program, cone_heads
from jaxopt_si.core.types import Data
from jaxopt_si.search.region import FEASIBILITY, box, for_members, slack_and_allowance, stacked, times, widened

_SAME = 1e-12  # entries of two rows that differ by a smaller share are one term


class RotatedCones:
    """Factor 2k is the p of cone k, the sum of its first row and its partner; factor 2k + 1 is q, their difference."""

    def __init__(self, program: Program) -> None:
        entries = abs(stacked(program.G, program.h[..., None], axis=2))
        pairs = []
        tails = []
        for head, size in zip(cone_heads(program.cones), program.cones, strict=True):
            if not isinstance(size, int):
                continue
            first = entries[:, head, None]
            shared_terms = np.sum(abs(entries[:, head + 1 : head + size] - first) < _SAME * first, axis=(0, 2))
            if size > 2 and shared_terms.any():
                partner = head + 1 + np.argmax(shared_terms)
                pairs.append((head, partner))
                tails.append(
                    np.isin(np.arange(program.h.shape[1]), np.setdiff1d(range(head + 1, head + size), partner))
                )
        self.count = len(pairs)
        self.tails = np.array(tails, bool).reshape(self.count, program.h.shape[1])  # the rows of each cone's w
        self.mixing = np.zeros((2 * self.count, program.h.shape[1]))  # the factors, from the cones' rows
        for k, pair in enumerate(pairs):
            self.mixing[2 * k : 2 * k + 2, pair] = [[1, 1], [1, -1]]
        self.G = self.mixing @ program.G
        self.h = program.h @ self.mixing.T

    def hold(self, program: Program, member: np.ndarray, x: np.ndarray, exact: np.ndarray) -> np.ndarray:
        """For the members' own `program`. A factor in `exact` variables alone gets no allowance."""
        G = for_members(self.G, member)
        factors, allowance = slack_and_allowance(G, for_members(self.h, member), x, 1, exact)
        is_inexact = times(abs(G), 1.0 * ~exact) > 0
        factors = np.maximum(factors + np.where(is_inexact, allowance, FEASIBILITY * abs(factors)), 0)
        w, allowance = slack_and_allowance(program.G, program.h, x, 1, exact)
        squared_length = np.maximum(abs(w) - allowance, 0) ** 2 @ self.tails.T
        return (squared_length <= factors[:, ::2] * factors[:, 1::2]).all(axis=1)


class Switches:
    """The factors that integers can force to zero. `program` has further rows for w = 0, switched off."""

    def __init__(self, program: Program, integer: np.ndarray) -> None:
        self._cones = cones = RotatedCones(program)
        pattern: Data = stacked(program.A_ub, program.A_eq).any(axis=0)
        is_steered = integer | pattern[pattern[:, integer].any(axis=1)].any(axis=0)
        in_factor = cones.G.any(axis=0)
        lower, upper = (side[:, None] for side in box(program))
        may_vanish = (_least(cones.G, cones.h, lower, upper) <= 0).any(axis=0)
        self._factors = np.flatnonzero(may_vanish & ~in_factor[:, ~is_steered].any(axis=1))
        self._tails = cones.tails[self._factors // 2]
        self.has_continuous_factor = bool(in_factor[self._factors][:, ~integer].any())

        # A row of w in one variable fixes it, which the relaxation handles better than two inequalities.
        in_row = program.G.any(axis=0)
        is_single = (in_row.sum(axis=1) == 1) & program.G.any(axis=2).all(axis=0)
        self._single = np.flatnonzero(self._tails.any(axis=0) & is_single)
        self._column = np.argmax(in_row[self._single], axis=1)
        self._general = np.flatnonzero(self._tails.any(axis=0) & ~is_single)
        rows = program.G[:, self._general]
        self.program = program.updated(
            A_ub=stacked(program.A_ub, rows, -rows), b_ub=widened(program.b_ub, 2 * len(self._general), np.inf)
        )

    def __bool__(self) -> bool:
        return bool(len(self._factors))

    def applied(self, nodes: Program, member: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> Program:
        """The nodes' programs, with w = 0 wherever the box leaves a factor no room above zero."""
        G = for_members(self._cones.G[:, self._factors], member)
        h = for_members(self._cones.h[:, self._factors], member)
        is_off = _least(-G, -h, lower[:, None], upper[:, None]) == 0
        vanishes = is_off @ self._tails

        low, high = (side.copy() for side in box(nodes))
        for row, j in zip(self._single, self._column, strict=True):
            value = nodes.h[:, row] / nodes.G[:, row, j] + 0.0
            low[:, j] = np.where(vanishes[:, row], np.maximum(low[:, j], value), low[:, j])
            high[:, j] = np.where(vanishes[:, row], np.minimum(high[:, j], value), high[:, j])
        sides = nodes.h[:, self._general]
        limits = np.where(np.tile(vanishes[:, self._general], 2), np.c_[sides, -sides], np.inf)
        b_ub = stacked(nodes.b_ub[:, : nodes.b_ub.shape[1] - limits.shape[1]], limits)
        # With w = 0, what is left of the cone is that the other factor is not negative. Raising this one to 1 keeps
        # that, and gives the cone an interior again.
        h = nodes.h + is_off @ self._cones.mixing[self._factors] / 2
        return nodes.updated(lower=low, upper=high, b_ub=b_ub, h=h)


def _least(G: np.ndarray, h: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
    """The least h - Gx in each box."""
    return h - np.sum(G * np.where(G > 0, upper, np.where(G < 0, lower, 0)), axis=2)
