"""Sorts a problem's cones into a few groups, each of which is one array."""

import functools
import itertools
from typing import NamedTuple

import numpy as np

from jaxopt_si.cones.exponential import ExponentialCones
from jaxopt_si.cones.power import PowerCones
from jaxopt_si.cones.protocol import Cone
from jaxopt_si.cones.second_order import SecondOrderCones
from jaxopt_si.cones.semidefinite import SemidefiniteCones
from jaxopt_si.core.cone_types import ConeType, Exponential, Power, Semidefinite, cone_sizes

_MOST_SECOND_ORDER_GROUPS = 3  # each group is compiled apart


class Groups(NamedTuple):
    parts: tuple[Cone, ...]  # the second-order ones first
    source: np.ndarray  # for each of their rows, the user's; one past the last for padding
    owner: np.ndarray  # likewise, the number of the user's cone
    place: np.ndarray  # of each of the user's rows


@functools.lru_cache(maxsize=256)
def grouped(cones: tuple[ConeType, ...]) -> Groups:
    sizes = cone_sizes(cones)

    def of_kind(kind: type) -> list[int]:
        return [k for k, cone in enumerate(cones) if isinstance(cone, kind)]

    groups: list[tuple[Cone, list[int]]] = [
        (SecondOrderCones(max(sizes[group[-1]], 2), len(group)), group) for group in _padded_groups(of_kind(int), sizes)
    ]
    for size in sorted({sizes[k] for k in of_kind(Semidefinite)}):
        group = [k for k in of_kind(Semidefinite) if sizes[k] == size]
        groups.append((SemidefiniteCones(size, len(group)), group))
    if group := of_kind(Exponential):
        groups.append((ExponentialCones(3, len(group)), group))
    if group := of_kind(Power):
        groups.append(
            (PowerCones(3, len(group), tuple(cone.alpha for cone in cones if isinstance(cone, Power))), group)
        )

    starts = np.cumsum([0, *sizes])
    rows = [(entry, k) for part, group in groups for entry in range(part.rows // len(group)) for k in group]
    source = np.array([starts[k] + entry if entry < sizes[k] else starts[-1] for entry, k in rows], np.int32)
    place = np.argsort(source, kind="stable")[: starts[-1]].astype(np.int32)
    return Groups(tuple(part for part, _ in groups), source, np.array([k for _, k in rows], np.int32), place)


def _padded_groups(members: list[int], sizes: tuple[int, ...]) -> list[list[int]]:
    """Zero rows change no second-order cone, so the sizes that need the fewest are merged."""
    groups = [[k for k in members if sizes[k] == size] for size in sorted({sizes[k] for k in members})]
    while len(groups) > _MOST_SECOND_ORDER_GROUPS:
        padding = [len(small) * (sizes[large[-1]] - sizes[small[-1]]) for small, large in itertools.pairwise(groups)]
        cheapest = int(np.argmin(padding))
        groups[cheapest : cheapest + 2] = [groups[cheapest] + groups[cheapest + 1]]
    return groups
