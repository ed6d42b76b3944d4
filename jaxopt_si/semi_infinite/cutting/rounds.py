"""Drives the rounds for a whole family: from Python, or in a `lax.while_loop` under `jit` and `vmap`."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxopt_si.convex.driver import solve_wanted
from jaxopt_si.convex.methods.method import Method
from jaxopt_si.convex.task import Solution
from jaxopt_si.core.monitor import Monitor
from jaxopt_si.core.status import RUNNING
from jaxopt_si.core.tracing import is_traced
from jaxopt_si.execution.batching import Plan, map_members, redo_members, vmap_members
from jaxopt_si.execution.compiling import Effort, compiled
from jaxopt_si.execution.target import current_target
from jaxopt_si.semi_infinite.cutting import tangents
from jaxopt_si.semi_infinite.cutting.contacts import finish
from jaxopt_si.semi_infinite.cutting.exchange import exchange, relaxation, seeds
from jaxopt_si.semi_infinite.cutting.level import solve_on_level
from jaxopt_si.semi_infinite.cutting.local_search import Minima
from jaxopt_si.semi_infinite.cutting.start import begin
from jaxopt_si.semi_infinite.cutting.state import (
    CHECKING,
    CUTTING,
    FINISHING,
    Discretisation,
    RoundState,
    SemiInfiniteProblem,
)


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


class _Steps(NamedTuple):
    """Each takes the design and one member."""

    begin: Callable
    relaxation: Callable
    exchange: Callable
    finish: Callable


def _steps(design: Discretisation) -> _Steps:
    if design.is_curved:
        return _Steps(tangents.begin, tangents.relaxation, tangents.advance, tangents.finish)
    return _Steps(begin, relaxation, exchange, finish)


_bound = functools.lru_cache(maxsize=256)(functools.partial)  # the batching layer knows functions by identity


@compiled(static=2)
def _on_all(fn: Callable, plan: Plan, family: Any) -> Any:
    return map_members(fn, plan, 1, family)


@compiled(static=2)
def _on_wanted(fn: Callable, plan: Plan, family: Any, wanted: Array, earlier: Any) -> Any:
    return redo_members(fn, plan, 1, family, wanted, earlier)


@compiled(static=1)
def _relaxations(design: Discretisation, family: tuple[SemiInfiniteProblem, RoundState]) -> Any:
    return vmap_members(functools.partial(_steps(design).relaxation, design), 1, family)


def _known(array: Array) -> Any:
    """NumPy decides who needs what without compiling anything."""
    return array if is_traced(array) else np.asarray(array)


def first_state(schedule: Schedule, family: Any) -> tuple[SemiInfiniteProblem, RoundState, Array]:
    return _on_all[schedule.effort](_bound(_steps(schedule.design).begin, schedule.design), schedule.plan, family)


def one_round(schedule: Schedule, problem: SemiInfiniteProblem, state: RoundState) -> RoundState:
    """Solves the relaxations, scans, exchanges cuts, and finishes those that have converged."""
    design, _, plan, effort = schedule

    def update(fn: Callable, family: Any, wanted: Any, earlier: Any) -> Any:
        return _on_wanted[effort](fn, plan, family, wanted, earlier) if is_traced(wanted) or wanted.any() else earlier

    running = _known(state.status) == RUNNING
    stage = _known(state.stage)
    state, relaxed = _solve_relaxations(schedule, problem, state, running & (stage == CUTTING))
    if design.is_curved:
        relaxed = _on_all[effort](tangents.trial, plan, (problem, state, relaxed))
    family = (problem, state, relaxed)
    needs_fine_scan = (stage == CHECKING) | (_known(state.failed_checks) > 0)
    minima = update(_bound(seeds, design, False), family, running & ~needs_fine_scan, no_minima(design, state))
    minima = update(_bound(seeds, design, True), family, running & needs_fine_scan, minima)
    state = update(_bound(_steps(design).exchange, design), (*family, minima), running, state)
    converged = (_known(state.status) == RUNNING) & (_known(state.stage) == FINISHING)
    return update(_bound(_steps(design).finish, design), (problem, state), converged, state)


_whole_round = compiled(static=1)(one_round)  # the host then reads nothing but the statuses after it


def _solve_relaxations(
    schedule: Schedule, problem: SemiInfiniteProblem, state: RoundState, wanted: Any
) -> tuple[RoundState, Solution]:
    """A member whose bound has stalled tries its level problem first."""
    effort: Effort | None = "quick" if schedule.effort == "quick" else None
    task = _relaxations[schedule.effort](schedule.design, (problem, state))
    relaxed = _no_solution(state)
    stalled = wanted & _known(state.is_stalled)
    has_level = schedule.design.method == "auto" and task.program.P is None
    if has_level and (is_traced(stalled) or stalled.any()):
        state, relaxed = _on_level[schedule.effort](task, problem, state, stalled, relaxed)
        wanted = wanted & ~_known(state.is_stalled)
    return state, solve_wanted(schedule.methods, task, wanted, relaxed, effort)


_on_level = compiled()(solve_on_level)


def reopened(
    schedule: Schedule, problem: SemiInfiniteProblem, state: RoundState, wanted: np.ndarray, minima: Minima
) -> RoundState:
    """Checks finished members once more, from minima that the scans missed."""
    design, _, plan, effort = schedule
    again = state._replace(status=np.full_like(state.status, RUNNING), stage=np.full_like(state.stage, CHECKING))  # type: ignore[arg-type]
    family = (problem, again._replace(point=state.best), _no_solution(state), minima)
    return _on_wanted[effort](_bound(_steps(design).exchange, design), plan, family, wanted, state)


def _no_solution(state: RoundState) -> Solution:
    """What stands for the relaxation of a member that needs none."""
    like = (state.ray, state.bound, state.status, state.z)
    vector, number, whole, z = jax.tree.map(lambda leaf: np.zeros(leaf.shape, leaf.dtype), like)
    return Solution(vector, z, number, vector, whole + RUNNING, whole, number, number, number, vector)


def no_minima(design: Discretisation, state: RoundState) -> Minima:
    count, _, dimension = state.cuts.u.shape
    reach: Any = np.zeros((count, design.minima), state.bound.dtype)
    u: Any = np.zeros((*reach.shape, dimension), reach.dtype)
    return Minima(u, reach.astype(np.int32), reach)


def _progress(state: RoundState) -> RoundProgress:
    objective, bound, violation = map(np.asarray, (state.best.objective, state.bound, state.finding.violation))
    return RoundProgress(int(np.max(state.rounds)), objective, bound, violation, np.asarray(state.status) == RUNNING)


def run(schedule: Schedule, problem: SemiInfiniteProblem, state: RoundState, monitor: Monitor) -> RoundState:
    advance = functools.partial(one_round, schedule, problem)
    if is_traced(state):
        return lax.while_loop(lambda state: jnp.any(state.status == RUNNING), advance, state)
    if not current_target().host_is_near:
        advance = functools.partial(_whole_round[schedule.effort], schedule, problem)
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
