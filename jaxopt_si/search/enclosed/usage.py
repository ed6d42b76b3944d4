"""Tells when a problem has earned compiled bounds: once NumPy has spent on it what the compiler would."""

import functools

import jax

from jaxopt_si.enclosures.graph import Graph
from jaxopt_si.execution.compiling import SECONDS_TO_COMPILE, Rent

SECONDS_A_WAVE = SECONDS_TO_COMPILE / 300  # both take time in proportion to the graph's layers


@functools.lru_cache(maxsize=256)
def _rent_of(form: tuple) -> Rent:
    return Rent()


def usage_of(graph: Graph) -> Rent:
    """That of every search in this process whose graph would run the same compiled code."""
    leaves, structure = jax.tree.flatten(graph)
    return _rent_of((structure, *(leaf.shape for leaf in leaves)))
