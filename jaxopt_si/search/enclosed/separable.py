"""Bounds sums term by term, where a term depends on one variable alone.

Each variable's range is cut into pieces, on which its terms have far tighter linear models. One enclosure serves the
k-th piece of all the variables. What mixes variables keeps its model over the whole box. The Lagrangian is then a sum

    constant + sum over i of L_i(x_i),

whose least value has each L_i at an end of a piece. With the best multipliers, this is the bound of the terms' convex
envelopes (Falk and Soland, 1969). Any multipliers give a valid one. Boxes lie along the last axis.
"""

from dataclasses import replace

import numpy as np

from jaxopt_si.convex.api import solve_lp
from jaxopt_si.enclosures.graph import Combinations, Graph
from jaxopt_si.enclosures.intervals import EPS, Interval
from jaxopt_si.enclosures.sweeps import enclose
from jaxopt_si.search.enclosed.problem import Rows

_PIECES = 32
_MOST_ENTRIES = 2**16  # of one box's LP
_LARGEST_MULTIPLIER = 1e4  # with all values in units of their spread. It keeps an empty box's LP bounded


class SeparableBounds:
    @staticmethod
    def for_graph(graph: Graph, rows: Rows) -> "SeparableBounds | None":
        """None unless at least two variables have nonlinear terms of their own."""
        n = len(graph.is_curved)
        sums = graph.outputs
        owner = np.array(graph.sole_variable)[sums.index]
        is_term = ((sums.coefficient != 0) | (sums.noise != 0)).any(axis=-1)
        curved = np.unique(owner[is_term & (sums.index >= n) & (owner >= 0)])
        if len(curved) < 2 or 2 * _PIECES * n * (n + rows.inequalities + 2 * rows.equalities) > _MOST_ENTRIES:
            return None
        return SeparableBounds(graph, rows, owner, is_term)

    def __init__(self, graph: Graph, rows: Rows, owner: np.ndarray, is_term: np.ndarray) -> None:
        self._rows = rows
        sums = graph.outputs
        is_own = is_term & (owner >= 0)
        self._output, self._variable = np.unique([np.nonzero(is_own)[1], owner[is_own]], axis=1)
        in_part = is_own[:, self._output] & (owner[:, self._output] == self._variable)
        parts = _terms_of(sums, self._output, in_part)
        nothing = np.zeros_like(parts.constant.lower)
        self._parts = replace(graph, outputs=replace(parts, constant=Interval(nothing, nothing)))
        self._rest = replace(graph, outputs=_terms_of(sums, np.arange(owner.shape[1]), is_term & ~is_own))

    def tightened(self, member: np.ndarray, box: Interval, cutoff: np.ndarray) -> tuple[np.ndarray, Interval]:
        """A bound for each box, and the box without the outer pieces that hold nothing below the cutoff."""
        shares = np.arange(_PIECES + 1)[:, None] / _PIECES
        edges = np.minimum(box.lower[:, None] + shares * (box.upper - box.lower)[:, None], box.upper[:, None])
        edges[:, -1] = box.upper
        constant, values = self._lines(member, box, Interval(edges[:, :-1], edges[:, 1:]))
        is_known = np.isfinite(constant).all(axis=0) & np.isfinite(values).all(axis=(0, 1, 2, 3))
        constant, values = np.where(is_known, constant, 0), np.where(is_known, values, 0)

        weights = _multipliers(constant, values.reshape(*values.shape[:2], 2 * _PIECES, -1))
        on_piece = np.einsum("lb,liekb->iekb", weights, values).min(axis=1)
        least = on_piece.min(axis=1)
        size = np.sum(weights * (abs(constant) + abs(values).max(axis=(2, 3)).sum(axis=1)), axis=0)
        round_off = 2 * (len(weights) + len(least) + 4) * EPS * size
        bound = np.where(is_known, np.sum(weights * constant, axis=0) + least.sum(axis=0) - round_off, -np.inf)

        excess = on_piece - least[:, None]
        stays = (bound + excess < cutoff) | (excess == 0)
        lower = np.where(stays, edges[:, :-1], np.inf).min(axis=1)
        return bound, Interval(lower, np.where(stays, edges[:, 1:], -np.inf).max(axis=1))

    def _lines(self, member: np.ndarray, box: Interval, pieces: Interval) -> tuple[np.ndarray, np.ndarray]:
        """Underestimators of the objective, the rows and the equalities' negatives.

        Each is a constant, (lines, boxes), plus for each variable a value at each end of each piece, which has the
        shape (lines, variables, 2, pieces, boxes).
        """
        n = len(box.lower)
        rest = enclose(self._rest.for_members(member), box, 1).outputs
        flat = Interval(pieces.lower.reshape(n, -1), pieces.upper.reshape(n, -1))
        parts = enclose(self._parts.for_members(np.tile(member, _PIECES)), flat, 1).outputs

        ends = np.array([-1, 1])[:, None, None]
        slope = np.where(box.radius > 0, rest.terms[1:].swapaxes(0, 1) / box.radius, 0)
        offset = (pieces.centre - box.centre[:, None])[:, None] + ends * pieces.radius[:, None]
        values = slope[:, :, None, None] * offset
        errors = (8 * EPS * abs(slope) * box.radius)[:, :, None, None] + np.zeros_like(values)

        own_slope = parts.terms[1 + self._variable, np.arange(len(self._variable))]
        centre, rise, error = (v.reshape(len(v), 1, _PIECES, -1) for v in (parts.terms[0], own_slope, parts.error))
        values[self._output, self._variable] += centre + ends * rise
        errors[self._output, self._variable] += error

        mirrored = slice(1 + self._rows.inequalities, None)
        return (
            np.concatenate([rest.terms[0] - rest.error, (-rest.terms[0] - rest.error)[mirrored]]),
            np.concatenate([values - errors, (-values - errors)[mirrored]]),
        )


def _terms_of(sums: Combinations, columns: np.ndarray, is_kept: np.ndarray) -> Combinations:
    """Those combinations, with only the terms that are kept."""
    order = np.argsort(~is_kept, axis=0, kind="stable")[: max(is_kept.sum(axis=0).max(), 1)]
    is_term = np.take_along_axis(is_kept, order, axis=0)[..., None]
    coefficient, noise = (np.where(is_term, table[order, columns], 0) for table in (sums.coefficient, sums.noise))
    nodes = tuple(map(tuple, sums.index[order, columns].tolist()))
    return Combinations(nodes, coefficient, noise, sums.constant[columns], sums.is_nan[columns])


def _multipliers(constant: np.ndarray, values: np.ndarray) -> np.ndarray:
    """One for the objective, and those y >= 0 that maximise y'constant + sum of t_i with each t_i below its values."""
    lines, n, points, boxes = values.shape
    if lines == 1:
        return np.ones((1, boxes))
    least = values.min(axis=2)
    values = values - least[:, :, None]
    spread = values.max(axis=(1, 2))
    spread = np.where(spread > 0, spread, 1)
    scaled = (values.reshape(lines, n * points, boxes) / spread[:, None]).T
    own_t = np.broadcast_to(np.repeat(np.eye(n), points, axis=0), (boxes, n * points, n))
    found = solve_lp(
        -np.c_[((constant + least.sum(axis=1)) / spread)[1:].T, np.ones((boxes, n))],
        np.concatenate([-scaled[..., 1:], own_t], axis=2),
        scaled[..., 0],
        lower=0,
        upper=np.repeat([_LARGEST_MULTIPLIER, np.inf], [lines - 1, n]),
        rescue=False,
    )
    y = np.clip(np.nan_to_num(np.asarray(found.x)[:, : lines - 1].T), 0, _LARGEST_MULTIPLIER)
    return np.r_[np.ones((1, boxes)), y * spread[0] / spread[1:]]
