"""Incumbents by rounding and by diving. Both work on many nodes at once."""

import numpy as np

from jaxopt_si.core.status import Status
from jaxopt_si.search.integer.problem import IntegerProblem
from jaxopt_si.search.nodes import Nodes

_DIVE_STEPS = 60
_DIVE_SHARE = 0.25  # of the fractional variables, fixed in one step
_DIVE_FAILURES = 6
_AS_USUAL, _WITH_ONE, _REVERSED = range(3)  # how a step is tried


def round_off(problem: IntegerProblem, nodes: Nodes, x: np.ndarray) -> None:
    """Holds the continuous variables, and rounds each integer towards what the rows then leave it."""
    k = np.flatnonzero(np.isfinite(x).all(axis=1))
    member = nodes.member[k]
    x = x[k]
    lower, upper, holds = problem.propagate(member, *problem.first_box(member), x)
    member, x, lower, upper = (a[holds] for a in (member, x, lower, upper))
    values = x[:, problem.columns]
    for rounded in np.round(values), np.floor(values + 1e-6), np.ceil(values - 1e-6):
        x[:, problem.columns] = np.clip(rounded, lower, upper)
        problem.offer(member, x)


def dive(problem: IntegerProblem, nodes: Nodes, x: np.ndarray, upward: np.ndarray) -> None:
    """Bounds a few variables and solves again, until all are whole. A step that fails is tried with one, then reversed.

    An `upward` dive raises the variables nearest their ceilings; the others round those nearest to whole numbers.
    """
    member = nodes.member
    lower, upper, guess = (nodes.data[name].copy() for name in ("lower", "upper", "guess"))
    failures = np.zeros(len(x), int)
    retry = np.full(len(x), _AS_USUAL)
    x = x.copy()
    busy = np.flatnonzero(np.isfinite(x).all(axis=1))
    for _ in range(_DIVE_STEPS):
        fractions = problem.fractions(x[busy])
        whole = busy[~fractions.any(axis=1)]
        missed = whole[np.isinf(problem.offer(member[whole], x[whole]))]
        problem.complete(member[missed], np.round(x[missed][:, problem.columns]), guess[missed])
        busy = busy[fractions.any(axis=1)]
        fractions = fractions[fractions.any(axis=1)]
        if not len(busy) or problem.incumbents.monitor.stop:
            return
        values = x[busy][:, problem.columns]
        target = np.where(upward[busy, None], np.ceil(values), np.round(values))
        distance = np.where(fractions > 0, abs(target - values), np.inf)
        rank = np.argsort(np.argsort(distance, axis=1), axis=1)
        share = np.where(failures[busy] > 0, _DIVE_SHARE / 3, _DIVE_SHARE) * (retry[busy] == _AS_USUAL)
        count = share * np.count_nonzero(fractions, axis=1)
        chosen = rank < np.maximum(count, 1)[:, None]
        up = (target > values) ^ (retry[busy] == _REVERSED)[:, None]
        low = np.where(chosen & up, np.ceil(values), lower[busy])
        high = np.where(chosen & ~up, np.floor(values), upper[busy])

        low, high, works = problem.propagate(member[busy], low, high)
        found = problem.relax(member[busy[works]], low[works], high[works], guess[busy[works]])
        good = (found.status <= Status.INACCURATE) & (found.bound < problem.incumbents.cutoff[member[busy[works]]])
        works[works] = good
        moved = busy[works]
        x[moved] = found.x[good]
        guess[moved] = found.guess[good]
        lower[moved] = low[works]
        upper[moved] = high[works]
        next_try = np.where(chosen.sum(axis=1) == 1, _REVERSED, _WITH_ONE)
        retry[busy] = np.where(works, _AS_USUAL, np.maximum(retry[busy] + 1, next_try))
        failures[busy] += ~works
        has_no_incumbent = np.isinf(problem.incumbents.objective[member[busy]])
        is_patient = failures[busy] <= _DIVE_FAILURES + 20 * has_no_incumbent
        busy = busy[(retry[busy] <= _REVERSED) & is_patient]
