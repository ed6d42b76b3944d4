"""Proposes and rescues for a call whose values are at hand. It runs in pieces, so any number of members will do."""

import collections
import functools
import math
import time

import jax
import numpy as np

from jaxopt_si.convex.analysis.pattern import Pattern
from jaxopt_si.convex.attempts import on_piece, rescue
from jaxopt_si.convex.recipe.recipe import Careful, Proposer, Recipe
from jaxopt_si.convex.task import Solution, Task
from jaxopt_si.core.members import flatten
from jaxopt_si.core.status import Status
from jaxopt_si.core.types import Data
from jaxopt_si.execution.batching import batch_shape
from jaxopt_si.execution.pieces import (
    Interrupted,
    Pieces,
    at_hand,
    in_pieces,
    in_whole_pieces,
    is_worth_keeping,
    with_members,
)


def solve_directly(
    recipe: Recipe, task: Task, pattern: Pattern, rescued: collections.Counter[str], progress: bool
) -> Solution:
    """After Ctrl-C, the members that were not finished are INTERRUPTED. `rescued` counts those of each rescuer."""
    rank, task = at_hand(task).aligned()
    batch = batch_shape(task, rank)
    count = math.prod(batch)
    task = jax.tree.map(lambda leaf: flatten(leaf, leaf.ndim - rank, batch), task)
    attempts = _Attempts(recipe, rescued, progress)
    solution = rescue(recipe.rescuers, attempts.retry, task, attempts.first(task, pattern, count))
    return jax.tree.map(lambda leaf: leaf.reshape(batch + leaf.shape[1:]), solution)


class _Attempts:
    def __init__(self, recipe: Recipe, rescued: collections.Counter[str], progress: bool) -> None:
        self._recipe = recipe
        self._rescued = rescued
        self._progress = progress
        self._started = time.monotonic()
        self._is_stopped = False

    def first(self, task: Task, pattern: Pattern, count: int) -> Solution:
        assert self._recipe.first is not None
        pieces = Pieces.of(self._recipe.room, self._recipe.first.width)
        try:
            return self._run(self._recipe.first, pieces, task, pattern, range(count))
        except Interrupted as stop:
            self._stop()
            return stop.completed()._replace(ray=stop.results.ray)

    def retry(self, rescuer: Careful, task: Task, wanted: Data, earlier: Solution) -> Solution:
        members = np.flatnonzero(wanted)
        count, pieces = len(members), Pieces.of(self._recipe.rescue_room, rescuer.width)
        if len(wanted) > 1:
            members = in_whole_pieces(members, pieces)
        found, done = earlier, 0
        try:
            if not self._is_stopped:
                self._rescued[rescuer.name] += count
                found, done = self._run(rescuer, pieces, task, Pattern(), members), len(members)
        except KeyboardInterrupt as stop:
            self._stop()
            if isinstance(stop, Interrupted):
                found, done = stop.results, stop.count
        return _interrupted(_updated(earlier, members[:done], found), members[done:])

    def _run(
        self, method: Proposer, pieces: Pieces, task: Task, pattern: Pattern, members: np.ndarray | range
    ) -> Solution:
        prepare = functools.partial(on_piece, method, self._recipe.effort, pattern)
        return in_pieces(prepare, pieces, task, members, self._progress)

    def _stop(self) -> None:
        if not is_worth_keeping(self._started, self._progress):
            raise KeyboardInterrupt from None
        self._is_stopped = True


def _updated(whole: Solution, members: np.ndarray, part: Solution) -> Solution:
    return jax.tree.map(lambda old, new: with_members(old, members, new), whole, part)


def _interrupted(found: Solution, members: np.ndarray) -> Solution:
    status = np.full(len(members), Status.INTERRUPTED, np.int32)
    return found._replace(status=with_members(found.status, members, status)) if len(members) else found
