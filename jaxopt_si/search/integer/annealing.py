"""Simulated annealing over the integer variables, as many chains at once.

Within an epoch the continuous variables stay put. Then they are solved for again, at each chain's best point.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxopt_si.core.cone_types import cone_sizes
from jaxopt_si.core.members import rank_within
from jaxopt_si.core.program import cone_heads
from jaxopt_si.execution.compiling import compiled
from jaxopt_si.execution.lanes import choose
from jaxopt_si.search.integer.problem import IntegerProblem
from jaxopt_si.search.region import box, copy_for_members, stacked

_CHAINS = 32  # in one call, and for one member unless the family is large
_MOVES_A_VARIABLE = 40
_HOTTEST = 1.0  # in units of a typical move's cost
_COLDEST = 0.01


class _Landscape(NamedTuple):
    """Of one chain, in its integer variables. A row's violation is counted in steps of its largest coefficient."""

    start: Array
    lower: Array
    upper: Array
    cost: Array
    curvature: Array | None
    columns: Array  # (variables, rows)
    held: Array  # the rows' slacks at `start`, with the continuous variables where they are,
    freed: Array  # and with each at its most helpful bound
    penalty: Array  # on what no continuous move could mend
    strain: Array  # on what one could
    key: Array


def _chain(landscape: _Landscape, moves: Array) -> Array:
    start, lower, upper, cost, curvature, columns, held, freed, penalty, strain, key = landscape

    def energy(values: Array, used: Array) -> Array:
        slope = cost if curvature is None else cost + curvature @ (values - start) / 2
        broken, strained = (jnp.sum(jnp.maximum(used - slack, 0)) for slack in (freed, held))
        return jnp.sum(slope * (values - start)) + penalty * (broken + (broken > 1e-9)) + strain * strained

    def sweep(number: Array, state: tuple) -> tuple:
        heat = _HOTTEST * (_COLDEST / _HOTTEST) ** (number / (moves - 1))
        return lax.scan(
            lambda state, draw: (move(state, draw, heat), None),
            state,
            jax.random.uniform(jax.random.fold_in(key, number), (64, 4)),
        )[0]

    def move(state: tuple, draw: Array, heat: Array) -> tuple:
        (values, used, now), best = state
        i, j = (draw[:2] * len(start)).astype(jnp.int32)
        step = jnp.where(
            values[i] >= upper[i], -1.0, jnp.where(values[i] <= lower[i], 1, jnp.where(draw[2] % 0.5 < 0.25, -1, 1))
        )
        step *= lower[i] < upper[i]
        # Half of the moves take a second variable the other way, which keeps a sum.
        other = jnp.where(
            (draw[2] < 0.5) & (i != j) & (values[j] - step >= lower[j]) & (values[j] - step <= upper[j]), -step, 0
        )
        index = jnp.arange(len(start))
        tried = values + step * (index == i) + other * (index == j), used + step * columns[i] + other * columns[j]
        new = energy(*tried)
        taken = choose(new - now < -heat * jnp.log(draw[3]), (*tried, new), (values, used, now))
        return taken, choose(new < best[1], (tried[0], new), best)

    first = start, jnp.zeros_like(held), energy(start, jnp.zeros_like(held))
    return lax.fori_loop(0, moves, sweep, (first, (start, jnp.full_like(first[2], jnp.inf))))[1][0]


@compiled()
def _chains(landscapes: _Landscape, sweeps: Array) -> Array:
    shared = jax.tree.map(lambda leaf: None if len(leaf) == 1 else 0, landscapes)
    landscapes = jax.tree.map(lambda leaf: leaf[0] if len(leaf) == 1 else leaf, landscapes)
    return jax.vmap(_chain, (shared, None))(landscapes, sweeps)


class Annealer:
    def __init__(self, problem: IntegerProblem, member: np.ndarray, x: np.ndarray) -> None:
        """Starts each member's chains at its point `x`."""
        each_gets = int(np.clip(8 * _CHAINS // max(len(member), 1), 2, _CHAINS))
        self._problem = problem
        self._rng = np.random.default_rng(0)
        self._member = np.repeat(member, each_gets)
        self._x = np.repeat(x, each_gets, axis=0)

    def epoch(self) -> None:
        problem = self._problem
        incumbents = self._problem.incumbents
        chains = np.flatnonzero(np.isin(self._member, incumbents.running))
        # Every other chain starts again from the incumbent.
        restarts = chains[(chains % 2 == 1) & np.isfinite(incumbents.objective[self._member[chains]])]
        self._x[restarts] = problem.best_points(self._member[restarts])
        if not len(problem.columns):
            problem.complete(incumbents.running, np.zeros((len(incumbents.running), 0)))
            return
        sweeps = max(8, _MOVES_A_VARIABLE * len(problem.columns) // 64)
        for first in range(0, len(chains), _CHAINS):
            if incumbents.monitor.stop:
                return
            group = np.resize(chains[first : first + _CHAINS], _CHAINS)
            values = np.asarray(_chains["full"](self._landscapes(group), sweeps))
            member = self._member[group]
            self._x[np.ix_(group, problem.columns)] = values
            distinct = np.flatnonzero(
                rank_within(np.unique(np.c_[member, values], axis=0, return_inverse=True)[1], group) == 0
            )
            x, value = problem.complete(member[distinct], values[distinct])
            self._x[group[distinct[np.isfinite(value)]]] = x[np.isfinite(value)]

    def _landscapes(self, chains: np.ndarray) -> _Landscape:
        problem = self._problem
        member = self._member[chains]
        integer = problem.integer
        arrays = problem.program.arrays()
        lower, upper = (side[member] for side in box(problem.program))
        x = self._x[chains]
        x = np.where(integer, np.clip(np.floor(x + self._rng.uniform(0.01, 0.99, x.shape)), lower, upper), x)
        # A cone counts as the linear rows that it implies: no entry exceeds the first.
        heads = np.repeat(cone_heads(problem.program.cones), cone_sizes(problem.program.cones))
        A, b = (
            stacked(ub, eq, -eq, cone[:, heads] + cone, cone[:, heads] - cone)
            for ub, eq, cone in (
                [arrays[name] for name in names] for names in (("A_ub", "A_eq", "G"), ("b_ub", "b_eq", "h"))
            )
        )
        rows = A[..., integer].any(axis=(0, 2))
        A, b = (a[:, rows] if len(a) == 1 else a[member][:, rows] for a in (A, b))
        size = abs(A[..., integer]).max(axis=2, initial=1e-300)
        held = b - np.sum(A * x[:, None], axis=2)
        freed = held + np.sum(
            A * np.where(integer | (A == 0), 0, x[:, None] - np.where(A > 0, lower[:, None], upper[:, None])), axis=2
        )
        P = copy_for_members(arrays["P"], member) if "P" in arrays else None
        slope = copy_for_members(arrays["c"], member) + (0 if P is None else np.einsum("kij,kj->ki", P, x))
        unit = np.mean(abs(slope[:, integer]), axis=1, keepdims=True)
        unit = np.where(unit > 0, unit, 1 + abs(slope).max(axis=1, keepdims=True))
        penalty, strain = (10 ** self._rng.uniform(*span, len(x)) for span in ((-0.5, 2), (-1.5, 1)))
        landscape: tuple = (
            *(v[:, integer] for v in (x, lower, upper, slope / unit)),
            None if P is None else P[:, integer][..., integer] / unit[..., None],
            (A[..., integer] / size[..., None]).mT,
            held / size,
            freed / size,
            penalty,
            strain,
            self._rng.integers(0, 2**32, (len(x), 2), np.uint32),
        )
        return _Landscape(*landscape)
