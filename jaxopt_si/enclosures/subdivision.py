"""Halves boxes until a function is proved to be nowhere negative, or a point is found at which it is."""

from typing import NamedTuple

import jax
import numpy as np

from jaxopt_si.core.members import rank_within
from jaxopt_si.core.monitor import Monitor
from jaxopt_si.core.padding import chunks_of_width
from jaxopt_si.enclosures.graph import Graph
from jaxopt_si.enclosures.intervals import Interval, Numbers
from jaxopt_si.enclosures.models import AT_EDGE, UNDEFINED
from jaxopt_si.enclosures.sweeps import enclose
from jaxopt_si.execution.compiling import compiled
from jaxopt_si.execution.target import current_target

_MOST_HALVINGS = 110  # of one variable
_RESOLVED_HALVINGS = 52  # after which a doubt about NaN concerns single numbers, and not a stretch
_CHUNK_ENTRIES = 2**14  # boxes times nodes of the graph, on a CPU
_WORTH_COMPILING = 2**20  # boxes times nodes
_BOXES_A_MEMBER = 256  # that a proof takes at least
_SMALL_WAVE = 512  # boxes; up to this, a wave costs the same whatever its size
_LAST_WAVES = 40  # that the rest of a budget must last, once a proof is out of reach


class Effort(NamedTuple):
    order: int  # of the Taylor models
    boxes: int  # for each member
    waves: int = 10_000


class Findings(NamedTuple):
    is_proved: np.ndarray  # for each member
    # For each point that was found:
    member: np.ndarray
    point: np.ndarray
    radius: np.ndarray  # of its box
    entry: np.ndarray
    value: np.ndarray  # NaN where the function has none


def _bounds(order: int, graph: Graph, member: Numbers, box: Interval) -> tuple[Numbers, Numbers, Numbers]:
    """The least value in each box, the largest that the value at its centre can be, and whether there may be NaN."""
    found = enclose(graph.for_members(member), box, order).outputs
    where = box.xp.where
    may_be_nan = found.doubt > AT_EDGE
    at_centre = where(may_be_nan, np.inf, box.xp.minimum(found.terms[0] + found.error, found.range.upper))
    is_undefined = found.doubt == UNDEFINED
    return where(is_undefined, -np.inf, found.range.lower), where(is_undefined, np.nan, at_centre), may_be_nan


_compiled_bounds = compiled(static=1)(_bounds)


def _in_chunks(graph: Graph, order: int, members: int, member: np.ndarray, box: Interval) -> list[np.ndarray]:
    """`_bounds`, with the boxes along the first axis."""
    target = current_target()
    width = max(_CHUNK_ENTRIES // graph.nodes, 16) if target.chunks_fit_cache else target.widest_wave
    if graph.suits_compiling and max(members * _BOXES_A_MEMBER, len(member)) * graph.nodes >= _WORTH_COMPILING:
        bounds = _compiled_bounds["full"]
        chunks = list(chunks_of_width(len(member), width))
    else:
        bounds = _bounds
        chunks = np.array_split(np.arange(len(member)), -(-len(member) // width))
    parts = jax.device_get([bounds(order, graph, member[k], box[k].transposed()) for k in chunks])
    return [np.concatenate(side, axis=1).T[: len(member)] for side in zip(*parts, strict=True)]


@np.errstate(all="ignore")
def find_negative(graph: Graph, box: Interval, effort: Effort, monitor: Monitor, conditions: int = 0) -> Findings:
    """Of any output, in boxes of shape (members, variables). Only points count where the last outputs are <= 0.

    There are so many of those `conditions`. A member's search ends with the first wave that finds a point.
    """
    members = len(box.lower)
    member = np.arange(members)
    axes = np.flatnonzero(np.any(graph.depends, axis=0))
    entries = len(graph.depends) - conditions
    is_proved = np.ones(members, bool)
    room = np.full(members, effort.boxes)
    found = []
    halvings = 0
    for wave in range(effort.waves):
        least, at_centre, may_be_nan = _in_chunks(graph, effort.order, members, member, box)
        room -= np.bincount(member, minlength=members)
        entry = np.argmin(at_centre[:, :entries], axis=1)
        value = at_centre[np.arange(len(member)), entry]
        is_found = ~(value >= 0) & np.all(at_centre[:, entries:] <= 0, axis=1)
        found.append([part[is_found] for part in (member, box.centre, box.radius, entry, value)])
        is_proved[member[is_found]] = False

        bound = least[:, :entries].min(axis=1)
        is_in_doubt = may_be_nan[:, :entries].any(axis=1) & (halvings < _RESOLVED_HALVINGS * len(axes))
        is_open = (
            ((bound < 0) | is_in_doubt) & np.all(least[:, entries:] <= 0, axis=1) & ~np.isin(member, member[is_found])
        )
        splits = int(np.clip(np.log2(_SMALL_WAVE / max(is_open.sum(), 1)), 1, 4))
        # A member that cannot afford all its boxes goes on with the lowest, where a point is likeliest.
        needed = np.bincount(member[is_open], minlength=members) << splits
        last_waves = min(_LAST_WAVES, effort.waves - wave)
        allowed = np.where(is_proved & (2 * needed <= room), room, -(-room // last_waves)) >> splits
        allowed = np.maximum(allowed, room >= 2**splits)
        stays = is_open & (halvings < _MOST_HALVINGS * len(axes)) & (not monitor.stop) & (wave + 1 < effort.waves)
        if np.any(needed > allowed << splits):
            stays[is_open] &= rank_within(member[is_open], bound[is_open]) < allowed[member[is_open]]
        is_proved[member[is_open & ~stays]] = False

        member = member[stays]
        box = box[stays]
        if not len(member):
            break
        for _ in range(splits):
            member, box = _halved(member, box, axes[halvings % len(axes)])
            halvings += 1
    return Findings(is_proved, *map(np.concatenate, zip(*found, strict=True)))


def _halved(member: np.ndarray, box: Interval, axis: int) -> tuple[np.ndarray, Interval]:
    """A box with no number between its ends stays whole."""
    middle = box.centre[:, axis]
    parents = np.flatnonzero((box.lower[:, axis] < middle) & (middle < box.upper[:, axis]))
    sources = np.r_[np.arange(len(member)), parents]
    halves = box[sources]
    halves.upper[parents, axis] = middle[parents]
    halves.lower[len(member) :, axis] = middle[parents]
    return member[sources], halves
