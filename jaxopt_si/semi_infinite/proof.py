"""Proves that no t at all violates a constraint by more than the tolerance, or finds one that does."""

import math
from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from jaxopt_si.core.members import rank_within
from jaxopt_si.core.monitor import Monitor
from jaxopt_si.enclosures.expressions import CannotEnclose
from jaxopt_si.enclosures.graph import graph_of
from jaxopt_si.enclosures.intervals import Interval
from jaxopt_si.enclosures.subdivision import Effort, find_negative
from jaxopt_si.semi_infinite.constraints import Constraint, Constraints, position_of
from jaxopt_si.semi_infinite.cutting.local_search import Minima

# The default effort, in boxes. A line needs some for each wave that so many variables can make.
_ON_A_LINE = 20_000
_FOR_EACH_VARIABLE = 200
_IN_MORE_DIMENSIONS = 400_000
_IN_ALL = 4_000_000  # a large family's members get fewer, though never fewer than on a line
_SMALL_TERMS = 200  # a constraint whose terms are below the reciprocal of this is held to less than `tol`


class Claim(NamedTuple):
    """The constraints, written so that they enclose well. If `by_angle`, t runs along its box as -cos of theirs."""

    constraints: Constraints
    by_angle: bool = False


class Dips(NamedTuple):
    """Violations that a proof came upon."""

    member: np.ndarray
    minima: Minima
    value: np.ndarray

    def deepest(self, blank: Minima) -> Minima:
        """Written into the first of each member's slots."""
        rank = rank_within(self.member, np.nan_to_num(self.value, nan=-np.inf))
        fits = rank < blank.label.shape[1] - 1
        for whole, part in zip(blank, self.minima, strict=True):
            whole[self.member[fits], rank[fits]] = part[fits]
        return blank


def allowed_violation(tol: np.ndarray, terms: np.ndarray) -> np.ndarray:
    return tol * np.where(terms > 0, np.minimum(_SMALL_TERMS * terms, 1), 1)


def _margins(member: tuple[Constraint, Array, Array], t: Array) -> Array:
    constraint, x, allowed = member
    return constraint.fn(x, t.reshape(constraint.box.lower.shape)).ravel() + allowed


def prove(
    claim: Claim, x: np.ndarray, allowed: np.ndarray, member: np.ndarray, effort: bool | int, monitor: Monitor
) -> tuple[np.ndarray, Dips]:
    """Whether each `member` is proved. `x` and `allowed`, which is by label, have rows for the whole family."""
    constraints = jax.tree.map(lambda leaf: np.asarray(leaf)[member if len(leaf) > 1 else ...], claim.constraints)
    dimensions = [math.prod(one.box.lower.shape[1:]) for one in constraints.each]
    is_proved = np.ones(len(member), bool)
    dips = [Dips(member[:0], Minima(np.zeros((0, max(dimensions))), member[:0], x[:0, 0]), x[:0, 0])]  # type: ignore[arg-type]
    first_labels = np.cumsum([0, *constraints.entries])
    for one, d, first, last in zip(constraints.each, dimensions, first_labels, first_labels[1:], strict=False):
        try:
            graph = graph_of(_margins, (one, x[member], allowed[member, first:last]), d)
        except CannotEnclose:
            is_proved[:] = False
            continue
        box = Interval(*(np.broadcast_to(end.reshape(-1, d), (len(member), d)) for end in one.box))
        boxes = _default_boxes(x.shape[1], d, len(member)) if isinstance(effort, bool | np.bool_) else effort
        found = find_negative(graph, box, Effort(2, boxes), monitor)
        is_proved &= found.is_proved

        u, beside = (_position(claim, box[found.member], t) for t in (found.point, found.point + found.radius))
        reach = np.maximum(abs(beside - u).max(axis=1), 1e-14)
        minima = Minima(np.pad(u, ((0, 0), (0, max(dimensions) - d))), first + found.entry, reach)  # type: ignore[arg-type]
        dips.append(Dips(member[found.member], minima, found.value))
    return is_proved, jax.tree.map(lambda *parts: np.concatenate(parts), *dips)


def _default_boxes(variables: int, dimension: int, members: int) -> int:
    on_a_line = _ON_A_LINE + _FOR_EACH_VARIABLE * variables
    return on_a_line if dimension == 1 else max(on_a_line, min(_IN_MORE_DIMENSIONS, _IN_ALL // members))


def _position(claim: Claim, box: Interval, t: np.ndarray) -> np.ndarray:
    width = box.upper - box.lower
    return position_of(np.sin(t / 2) ** 2 if claim.by_angle else (t - box.lower) / np.where(width > 0, width, 1))
