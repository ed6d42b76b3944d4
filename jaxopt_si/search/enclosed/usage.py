"""Decides when a problem has earned compiled code: once NumPy has spent on it what the compiler would."""

import functools

import jax

from jaxopt_si.enclosures.graph import Graph
from jaxopt_si.execution.compiling import Effort

_WAVES_A_COMPILATION = 300  # both take time in proportion to the graph's layers


@functools.lru_cache(maxsize=256)
def _tally(form: tuple) -> list[int]:
    return [0]


class Usage:
    """Counts the waves of every search in this process whose graph would run the same compiled code."""

    def __init__(self, graph: Graph) -> None:
        leaves, structure = jax.tree.flatten(graph)
        self._waves = _tally((structure, *(leaf.shape for leaf in leaves)))

    def count_wave(self) -> None:
        self._waves[0] += 1

    @property
    def is_heavy(self) -> bool:
        return self._waves[0] >= _WAVES_A_COMPILATION

    @property
    def effort(self) -> Effort:
        return "full" if self.is_heavy else "quick"
