"""Nodes of a search tree, and the pool of those that are open."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np


@dataclass(frozen=True)
class Nodes:
    """Any number of nodes: every array has one entry for each along its first axis."""

    member: np.ndarray
    bound: np.ndarray
    depth: np.ndarray
    data: dict[str, np.ndarray]

    @staticmethod
    def roots(member: np.ndarray, **data: np.ndarray) -> "Nodes":
        return Nodes(member, np.full(len(member), -np.inf), np.zeros(len(member), np.int32), data)

    def __len__(self) -> int:
        return len(self.member)

    def __getitem__(self, index: Any) -> "Nodes":
        return Nodes(
            self.member[index], self.bound[index], self.depth[index], {k: v[index] for k, v in self.data.items()}
        )

    def arrays(self) -> list[np.ndarray]:
        return [self.member, self.bound, self.depth, *(self.data[name] for name in sorted(self.data))]

    def updated(self, bound: np.ndarray | None = None, **data: np.ndarray) -> "Nodes":
        """A bound never falls, so a node whose solve failed keeps its parent's."""
        return replace(self, bound=self.bound if bound is None else np.fmax(self.bound, bound), data=self.data | data)

    def children(self, parents: np.ndarray) -> "Nodes":
        """A copy of each of the `parents`, one level down."""
        copies = self[parents]
        return replace(copies, depth=copies.depth + 1)


def joined(*parts: Nodes) -> Nodes:
    member, bound, depth, *data = map(np.concatenate, zip(*(part.arrays() for part in parts), strict=True))
    return Nodes(member, bound, depth, dict(zip(sorted(parts[0].data), data, strict=True)))


class Pool:
    """Slots for open nodes. Freed slots are used again, so adding and taking copy only the nodes concerned."""

    def __init__(self, first: Nodes) -> None:
        self.slots = first[np.arange(len(first))]
        self._open = np.ones(len(first), bool)
        self.node_bytes = sum(array[:1].nbytes for array in first.arrays())

    @property
    def open(self) -> np.ndarray:
        return np.flatnonzero(self._open)

    def add(self, nodes: Nodes) -> None:
        if not len(nodes):
            return
        missing = len(nodes) - np.count_nonzero(~self._open)
        if missing > 0:
            more = max(int(missing), len(self._open) // 2)
            self.slots = joined(self.slots, self.slots[np.zeros(more, int)])
            self._open = np.append(self._open, np.zeros(more, bool))
        free = np.flatnonzero(~self._open)[: len(nodes)]
        for whole, part in zip(self.slots.arrays(), nodes.arrays(), strict=True):
            whole[free] = part
        self._open[free] = True

    def release(self, slots: np.ndarray) -> None:
        self._open[slots] = False
