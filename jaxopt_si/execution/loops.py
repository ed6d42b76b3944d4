"""A member's function whose loop is visible, so that a wide chunk can go on with its unfinished members alone."""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

_NARROWING = 8  # when all but one in so many members have finished, the rest are gathered
_LEVELS = 2  # each is another copy of the loop to compile


@dataclass(frozen=True)
class Loop:
    """`start` gives what stays fixed and the first state. `advance` must leave a finished member as it is."""

    start: Callable[[Any], tuple[Any, Any]]
    advance: Callable[[Any, Any], Any]
    is_running: Callable[[Any], Array]
    finish: Callable[[Any, Any], Any]

    def __call__(self, member: Any) -> Any:
        given, state = self.start(member)
        state = lax.while_loop(
            lambda state: jnp.any(self.is_running(state)), functools.partial(self.advance, given), state
        )
        return self.finish(given, state)


def on_wide_chunk(loop: Loop, lanes: bool, chunk: Any) -> Any:
    """The members lie along the last axis if there are `lanes`, and else along the first."""
    start, advance, is_running, finish = (step if lanes else jax.vmap(step) for step in vars(loop).values())

    def at(members: Array) -> Any:
        return (..., members) if lanes else members

    def run(given: Any, state: Any, levels: int) -> Any:
        few = len(is_running(state)) // _NARROWING if levels else 0
        state = lax.while_loop(lambda state: is_running(state).sum() > few, functools.partial(advance, given), state)
        if not few:
            return state
        slow = at(jnp.argsort(~is_running(state))[:few])
        own, unfinished = jax.tree.map(lambda leaf: leaf[slow], (given, state))
        finished = run(own, unfinished, levels - 1)
        return jax.tree.map(lambda whole, part: whole.at[slow].set(part), state, finished)

    given, state = start(chunk)
    return finish(given, run(given, state, _LEVELS))
