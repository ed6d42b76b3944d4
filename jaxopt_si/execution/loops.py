"""A member's function whose loop is visible, so that a wide chunk can go on with its unfinished members alone."""

import functools
from collections.abc import Callable
from dataclasses import dataclass

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxopt_si.core.types import PyTree
from jaxopt_si.execution.chunks import from_lanes, in_lanes, repeated

_NARROWING = 8  # when all but one in so many members have finished, the rest are gathered
_LEVELS = 2  # each is another copy of the loop to compile


@dataclass(frozen=True)
class Loop:
    """`start` gives what stays fixed and the first state. `advance` must leave a finished member as it is."""

    start: Callable[[PyTree], tuple[PyTree, PyTree]]
    advance: Callable[[PyTree, PyTree], PyTree]
    is_running: Callable[[PyTree], Array]
    finish: Callable[[PyTree, PyTree], PyTree]

    def __call__(self, member: PyTree) -> PyTree:
        given, state = self.start(member)
        state = lax.while_loop(
            lambda state: jnp.any(self.is_running(state)), functools.partial(self.advance, given), state
        )
        return self.finish(given, state)


def on_wide_chunk(loop: Loop, lanes: bool, count: int, chunk: PyTree) -> PyTree:
    """As `each_member`."""
    start, advance, is_running, finish = (step if lanes else jax.vmap(step) for step in vars(loop).values())

    def at(members: Array) -> PyTree:
        return (..., members) if lanes else members

    def run(given: PyTree, state: PyTree, levels: int) -> PyTree:
        few = len(is_running(state)) // _NARROWING if levels else 0
        state = lax.while_loop(lambda state: is_running(state).sum() > few, functools.partial(advance, given), state)
        if not few:
            return state
        slow = at(jnp.argsort(~is_running(state))[:few])
        own, unfinished = jax.tree.map(lambda leaf: leaf[slow], (given, state))
        finished = run(own, unfinished, levels - 1)
        return jax.tree.map(lambda whole, part: whole.at[slow].set(part), state, finished)

    given, state = start(in_lanes(chunk, count) if lanes else repeated(chunk, count))
    found = finish(given, run(given, state, _LEVELS))
    return from_lanes(found) if lanes else found
