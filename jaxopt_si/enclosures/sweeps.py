"""Three sweeps along a graph: forward for bounds, and backward for a gradient's bounds and for smaller boxes.

Boxes lie along the last axis of every array, and the graph is one that `Graph.for_members` has matched to them.
"""

import functools
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxopt_si.enclosures.graph import Combinations, Graph
from jaxopt_si.enclosures.intervals import (
    ELEMENTARY_ULPS,
    EPS,
    EVERYTHING,
    TINY,
    ZERO,
    Interval,
    Numbers,
    folded,
    library,
    select,
)
from jaxopt_si.enclosures.models import DEFINED, UNDEFINED, Enclosure, Polynomials
from jaxopt_si.enclosures.operations import quotient


class Sweep(NamedTuple):
    outputs: Enclosure
    nodes: Interval
    arguments: list[list[Enclosure]]  # of each layer


def _placed(whole: Any, start: int, part: Any) -> Any:
    """With `part` written from the node `start` on. NumPy's arrays are changed in place."""

    def write(whole: Numbers, part: Numbers) -> Numbers:
        at = (..., slice(start, start + part.shape[-2]), slice(None))
        if library(whole) is not np:
            return whole.at[at].set(part)
        whole[at] = part
        return whole

    return jax.tree.map(write, whole, part)


def enclose(graph: Graph, box: Interval, order: int) -> Sweep:
    """Intervals and Taylor models over boxes of shape (variables, boxes)."""
    polynomials = Polynomials(len(box.lower), order)
    variables = polynomials.of_variables(box)
    blank = jax.tree.map(lambda v: box.xp.zeros((*v.shape[:-2], graph.nodes, v.shape[-1]), v.dtype), variables)
    nodes = _placed(blank, 0, variables)
    arguments = []
    for layer in graph.layers:
        arguments.append([_combined(polynomials, one, nodes) for one in layer.arguments])
        nodes = _placed(nodes, layer.start, layer.operation.enclose(polynomials, arguments[-1]))
    return Sweep(_combined(polynomials, graph.outputs, nodes), nodes.range, arguments)


def _combined(polynomials: Polynomials, sums: Combinations, nodes: Enclosure) -> Enclosure:
    xp = library(nodes.error)
    index = sums.index
    parts = nodes.range[index].unrounded_product(sums.coefficients)
    lower = folded("sum", parts.lower) + sums.constant.lower
    bounds = Interval(lower, folded("sum", parts.upper) + sums.constant.upper).without_nan()

    terms = folded("sum", xp.swapaxes(nodes.terms[:, index], 0, 1) * sums.coefficient[:, None])
    terms = polynomials.plus(terms, sums.constant.centre)
    weight = abs(sums.coefficient) + sums.noise
    noise = sums.noise + polynomials.round_off(weight)
    errors = xp.where(weight > 0, (weight + noise) * nodes.error[index] + noise * nodes.size[index], 0)
    error = folded("sum", errors) + sums.constant.radius + polynomials.round_off(sums.constant.magnitude)

    doubt = folded("max", xp.where(weight > 0, nodes.doubt[index], DEFINED))
    doubt = xp.where(sums.is_nan, UNDEFINED, doubt)
    found = polynomials.enclosure(bounds & polynomials.range(terms, error), terms, error, doubt)
    return found._replace(summands=folded("sum", parts.magnitude) + sums.constant.magnitude)


@functools.lru_cache(maxsize=1024)
def _uses(nodes: tuple[tuple[int, ...], ...]) -> tuple[int, np.ndarray]:
    """The first node in use, and for it and each later one, its places among the flattened terms; padded past them."""
    flat = np.array(nodes).ravel()
    first = int(flat.min())
    order = np.argsort(flat, kind="stable")
    rank = np.arange(len(flat)) - np.searchsorted(flat[order], flat[order])
    places = np.full((rank.max() + 1, flat.max() + 1 - first), len(flat))
    places[rank, flat[order] - first] = order
    return first, places


def _by_node(sums: Combinations, by_term: Interval, neutral: Interval) -> tuple[slice, Interval]:
    """Regroups (width, k, boxes) as (uses, nodes, boxes), for a span of nodes."""
    first, places = _uses(sums.nodes)

    def regrouped(end: Numbers, filler: float) -> Numbers:
        flat = end.reshape(-1, end.shape[-1])
        return library(end).where((places < len(flat))[..., None], flat[np.minimum(places, len(flat) - 1)], filler)

    return slice(first, first + places.shape[1]), jax.tree.map(regrouped, by_term, neutral)


def _filled(like: Interval, value: Interval) -> Interval:
    return jax.tree.map(like.xp.full_like, like, value)


def gradient(graph: Graph, sweep: Sweep, weights: Interval) -> Interval:
    """Bounds on the gradient of a weighted sum of the outputs, by reverse mode in intervals."""

    def passed_back(adjoints: Interval, sums: Combinations, weight: Interval) -> Interval:
        span, uses = _by_node(sums, sums.coefficients * weight[None], ZERO)
        return _placed(adjoints, span.start, adjoints[span] + uses.total())

    adjoints = passed_back(_filled(sweep.nodes, ZERO), graph.outputs, weights)
    for layer, arguments in zip(graph.layers[::-1], sweep.arguments[::-1], strict=True):
        own = adjoints[layer.start : layer.stop]
        for sums, partial in zip(layer.arguments, layer.operation.partials(arguments), strict=True):
            if partial is not None:
                adjoints = passed_back(adjoints, sums, own * partial)
    return adjoints[: len(graph.is_curved)]


def contract(graph: Graph, sweep: Sweep, wanted: Interval) -> tuple[Interval, Numbers]:
    """Smaller boxes that keep every point whose outputs are as `wanted`, and which boxes have no such point.

    This is the propagation of Benhamou, Goualard, Granvilliers and Puget (1999). A node of which nothing is wanted
    passes nothing on, not even its domain: it may lie in a branch that is not taken.
    """

    def passed_back(targets: Interval, sums: Combinations, target: Interval) -> Interval:
        span, uses = _by_node(sums, _targets_of_terms(sums, sweep.nodes, target), EVERYTHING)
        common = Interval(folded("max", uses.lower), folded("min", uses.upper))
        return _placed(targets, span.start, targets[span] & common)

    underflow = Interval(-TINY, TINY)  # compiled code flushes these to zero
    wanted = wanted + underflow
    targets = passed_back(_filled(sweep.nodes, EVERYTHING), graph.outputs, wanted)
    for layer, arguments in zip(graph.layers[::-1], sweep.arguments[::-1], strict=True):
        target = targets[layer.start : layer.stop]
        is_wanted = (target.lower > -np.inf) | (target.upper < np.inf)
        value = (target & sweep.nodes[layer.start : layer.stop]).rounded(ELEMENTARY_ULPS) + underflow
        preimages = layer.operation.preimages(value, arguments)
        for sums, preimage in zip(layer.arguments, preimages, strict=True):
            if preimage is not None:
                targets = passed_back(targets, sums, select(is_wanted, preimage, EVERYTHING))
    nodes = targets & sweep.nodes
    is_missed = (sweep.outputs.range & wanted).is_empty | (sweep.outputs.doubt == UNDEFINED)
    return nodes[: len(graph.is_curved)], folded("max", nodes.is_empty) | folded("max", is_missed)


def _targets_of_terms(sums: Combinations, nodes: Interval, target: Interval) -> Interval:
    """Each node's share of the target is what the other terms leave."""
    xp = nodes.xp
    parts = nodes[sums.index].unrounded_product(sums.coefficients)

    def least_of_others(least: Numbers) -> Numbers:
        is_finite = xp.isfinite(least)
        finite = xp.where(is_finite, least, 0)
        endless = xp.where(is_finite, 0.0, 1.0)
        others = folded("sum", finite - (len(least) + 2) * EPS * abs(finite))[None] - finite
        return xp.where(folded("sum", endless)[None] > endless, -np.inf, others)

    others = Interval(least_of_others(parts.lower), -least_of_others(-parts.upper)) if len(sums.index) > 1 else ZERO
    return quotient((target - sums.constant)[None] - others, sums.coefficients)
