"""Drives the rounds for a whole family: from Python, or in a `lax.while_loop` under `jit` and `vmap`."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxopt_si.convex.driver import Solution
from jaxopt_si.convex.family import solve_wanted
from jaxopt_si.convex.method import Method
from jaxopt_si.core.monitor import Monitor
from jaxopt_si.core.status import RUNNING
from jaxopt_si.core.tracing import is_traced
from jaxopt_si.execution.batching import Plan, map_members, redo_members, vmap_members
from jaxopt_si.execution.compiling import Effort, compiled
from jaxopt_si.semi_infinite.contacts import finish
from jaxopt_si.semi_infinite.exchange import exchange, relaxation, seeds
from jaxopt_si.semi_infinite.local_search import Minima
from jaxopt_si.semi_infinite.start import begin
from jaxopt_si.semi_infinite.state import CHECKING, CUTTING, FINISHING, Discretisation, RoundState, SemiInfiniteProblem


class Schedule(NamedTuple):
    """How the rounds are compiled."""

    design: Discretisation
    methods: tuple[Method, ...]
    plan: Plan
    effort: Effort


class RoundProgress(NamedTuple):
    """What a callback gets after each round. The arrays have one entry for each member."""

    iterations: int
    objective: np.ndarray
    bound: np.ndarray
    violation: np.ndarray
    running: np.ndarray


_bound = functools.lru_cache(maxsize=256)(functools.partial)  # the batching layer knows functions by identity


@compiled(static=2)
def _on_all(fn: Callable, plan: Plan, family: Any) -> Any:
    return map_members(fn, plan, 1, family)


@compiled(static=2)
def _on_wanted(fn: Callable, plan: Plan, family: Any, wanted: Array, earlier: Any) -> Any:
    return redo_members(fn, plan, 1, family, wanted, earlier)


@compiled(static=1)
def _relaxations(design: Discretisation, family: tuple[SemiInfiniteProblem, RoundState]) -> Any:
    return vmap_members(functools.partial(relaxation, design), 1, family)


def _known(array: Array) -> Any:
    """NumPy decides who needs what without compiling anything."""
    return array if is_traced(array) else np.asarray(array)


def first_state(schedule: Schedule, family: Any) -> tuple[SemiInfiniteProblem, RoundState, Array]:
    return _on_all[schedule.effort](_bound(begin, schedule.design), schedule.plan, family)


def one_round(schedule: Schedule, problem: SemiInfiniteProblem, state: RoundState) -> RoundState:
    design, methods, plan, effort = schedule

    def update(fn: Callable, family: Any, wanted: Any, earlier: Any) -> Any:
        return _on_wanted[effort](fn, plan, family, wanted, earlier) if is_traced(wanted) or wanted.any() else earlier

    running = _known(state.status) == RUNNING
    stage = _known(state.stage)
    task = _relaxations[effort](design, (problem, state))
    blank_solution, blank_spots = _blanks(design, state)
    relaxed = solve_wanted(
        methods, task, running & (stage == CUTTING), blank_solution, "quick" if effort == "quick" else None
    )
    family = (problem, state, relaxed)
    careful = (stage == CHECKING) | (_known(state.failed_checks) > 0)
    minima = update(_bound(seeds, design, False), family, running & ~careful, blank_spots)
    minima = update(_bound(seeds, design, True), family, running & careful, minima)
    state = update(_bound(exchange, design), (*family, minima), running, state)
    converged = (_known(state.status) == RUNNING) & (_known(state.stage) == FINISHING)
    return update(_bound(finish, design), (problem, state), converged, state)


def _blanks(design: Discretisation, state: RoundState) -> tuple[Solution, Minima]:
    """What stands for the relaxation and the scan of a member that needs none."""
    count, _, d = state.cuts.u.shape
    like = state.ray, state.bound, state.status, state.z
    vector, number, whole, z = jax.tree.map(lambda leaf: np.zeros(leaf.shape, leaf.dtype), like)
    each: Any = np.zeros((count, design.minima), vector.dtype)
    u: Any = np.zeros((*each.shape, d), each.dtype)
    solution = Solution(vector, z, number, vector, whole + RUNNING, whole, number, number, number, vector)
    return solution, Minima(u, each.astype(np.int32), each)


def _progress(state: RoundState) -> RoundProgress:
    objective, bound, violation = map(np.asarray, (state.best.objective, state.bound, state.finding.violation))
    return RoundProgress(int(np.max(state.rounds)), objective, bound, violation, np.asarray(state.status) == RUNNING)


def run(schedule: Schedule, problem: SemiInfiniteProblem, state: RoundState, monitor: Monitor) -> RoundState:
    advance = functools.partial(one_round, schedule, problem)
    if is_traced(state):
        return lax.while_loop(lambda state: jnp.any(state.status == RUNNING), advance, state)
    with monitor.active("rounds"):
        while (np.asarray(state.status) == RUNNING).any():
            state = advance(state)
            if monitor.is_observed:
                news = _progress(state)
                shown = {"running": news.running.sum(), "violation": f"{news.violation.max():.1e}"}
                monitor.report(news, news.iterations, **shown)
            if stop := monitor.stop:
                state = state._replace(status=jnp.where(state.status == RUNNING, jnp.int32(stop), state.status))
    return state


Progress = RoundProgress  # its name in pickles of release 0.1
