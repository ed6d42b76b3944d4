"""Pivoting that goes on from one node to the next, as only the box changes. It is written for one member.

The variables are numbered: first x, then the rows' values Ax. What a method finds is only a proposal, from which
`plunge` derives a bound on the problem's own data.
"""

from __future__ import annotations

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxopt_si.convex.methods.simplex.bases import farkas_or_multipliers, most_violated
from jaxopt_si.convex.methods.simplex.tableau import Tableau, Thresholds, Variables, optimised
from jaxopt_si.convex.tolerances import tolerances
from jaxopt_si.core.types import Data
from jaxopt_si.execution.kernels import computed_once
from jaxopt_si.execution.lanes import argmax, dot, inf_norm, pick, positions, rows_at
from jaxopt_si.execution.linalg import matvec, vecmat

_STEPS_A_VARIABLE = 4  # more than this is cycling
_FEASIBLE = 1e-9  # as a share of the largest value
_WEAR = 300  # a plunge takes thousands of pivots on one tableau, and a pivot on their round-off would ruin it
_DEPENDENT = 1e-11  # the share of a row's squared length that the active rows may leave


class NodeProposal(NamedTuple):
    values: Array
    y: Array  # positive where an upper limit holds
    is_feasible: Array
    is_ray: Array  # then y is meant to prove that nothing is feasible
    steps: Array


class SimplexStart(NamedTuple):
    """A basis, with its tableau as `laid_out` has it."""

    T: Data
    basic: Data
    others: Data

    def state(self, c: Array) -> Tableau:
        cost = jnp.concatenate([c, jnp.zeros(len(self.basic), c.dtype)])
        is_transposed = len(self.basic) > len(self.others)
        of_basic = rows_at(cost, self.basic)
        reduced = rows_at(cost, self.others) + (matvec(self.T, of_basic) if is_transposed else vecmat(of_basic, self.T))
        basic, others = (Variables(own, *jnp.full((3, len(own)), jnp.inf)) for own in (self.basic, self.others))
        return Tableau(self.T, basic, others, reduced)

    def solve(
        self, tableau: Tableau, low: Array, high: Array, ceiling: Array, is_sparse: bool
    ) -> tuple[Tableau, NodeProposal]:
        """The dual simplex method, which stops early once the cost passes the `ceiling`."""
        max_steps = jnp.int32(_STEPS_A_VARIABLE * len(low))
        limits = tolerances(low)
        worn = Thresholds(_WEAR * limits.pivot_feasible, _WEAR * limits.least_pivot)
        tableau, steps = optimised(_within(tableau, low, high), max_steps, is_sparse, worn, ceiling)
        leaving, is_infeasible = most_violated(tableau)
        is_ray = is_infeasible & ~(dot(tableau.cost, tableau.others.value) > ceiling)
        values, y = farkas_or_multipliers(tableau, len(low), leaving, is_ray)
        return tableau, NodeProposal(values, y, ~is_infeasible, is_ray, steps)


def _within(tableau: Tableau, low: Array, high: Array) -> Tableau:
    """With new ranges. Each variable that is not basic goes to the end that its reduced cost prefers."""
    basic, others = (
        own._replace(low=rows_at(low, own.number), high=rows_at(high, own.number))
        for own in (tableau.basic, tableau.others)
    )
    noise = _WEAR * tolerances(low).pivot_feasible * inf_norm(tableau.cost)
    kept = jnp.clip(others.value, others.low, others.high)
    kept = jnp.where(jnp.isinf(kept), jnp.where(jnp.isinf(others.low), 0, others.low), kept)
    preferred = jnp.where(tableau.cost > noise, others.low, jnp.where(tableau.cost < -noise, others.high, kept))
    (value,) = computed_once(jnp.where(jnp.isinf(preferred), kept, preferred))
    basic_value = vecmat(value, tableau.T) if tableau.is_transposed else matvec(tableau.T, value)
    return tableau._replace(basic=basic._replace(value=basic_value), others=others._replace(value=value))


class _Sweep(NamedTuple):
    """`output` = T `given`. An active variable's shift is given and its force follows; otherwise the reverse."""

    T: Array  # by columns
    is_active: Array
    given: Array
    output: Array
    centre: Array  # the values at the unconstrained minimum
    least_cost: Array
    inverse_length: Array


class GramStart(NamedTuple):
    """For a definite P. With M = [I; A], forces w shift the values from the unconstrained minimum by K w."""

    K: Data  # M P^-1 M'
    inverse_length: Data  # of the roots of its diagonal

    def state(self, c: Array) -> _Sweep:
        centre = -vecmat(c, self.K[: len(c)])
        zeros = jnp.zeros_like(centre)
        return _Sweep(self.K, zeros > 0, zeros, zeros, centre, dot(c, centre[: len(c)]) / 2, self.inverse_length)

    def solve(
        self, sweep: _Sweep, low: Array, high: Array, ceiling: Array, is_sparse: bool
    ) -> tuple[_Sweep, NodeProposal]:
        """The dual active-set method of Goldfarb and Idnani (1983), by principal pivots on K."""
        low = low - sweep.centre
        high = high - sweep.centre
        (given,) = computed_once(jnp.where(sweep.is_active, jnp.clip(sweep.given, low, high), 0))
        sweep = sweep._replace(given=given, output=vecmat(given, sweep.T))
        size = jnp.maximum(inf_norm(sweep.centre), inf_norm(jnp.where(sweep.is_active, given, 0)))
        noise = tolerances(low).pivot_feasible * size

        def goes_on(state: tuple[_Sweep, _Move, Array]) -> Array:
            _, move, steps = state
            return move.is_wanted & jnp.isfinite(move.length) & (steps < _STEPS_A_VARIABLE * len(low))

        def step(state: tuple[_Sweep, _Move, Array]) -> tuple[_Sweep, _Move, Array]:
            sweep = _exchanged(state[0], state[1])
            return sweep, _next_move(sweep, low, high, noise, ceiling), state[2] + 1

        start = (sweep, _next_move(sweep, low, high, noise, ceiling), jnp.int32(0))
        sweep, move, steps = lax.while_loop(goes_on, step, start)
        sweep = self._refined(sweep)

        is_ray = move.is_wanted & jnp.isinf(move.length)
        ray = jnp.where(sweep.is_active, pick(sweep.T, move.driven), positions(low) == move.driven)
        force = jnp.where(is_ray, jnp.sign(move.length) * ray, jnp.where(sweep.is_active, sweep.output, sweep.given))
        shift = jnp.where(sweep.is_active, sweep.given, sweep.output)
        is_feasible = ~jnp.any(jnp.maximum(shift - high, low - shift) > _FEASIBLE * size)
        return sweep, NodeProposal(sweep.centre + shift, -force, is_feasible, is_ray, steps)

    def _refined(self, sweep: _Sweep) -> _Sweep:
        """T has gathered the round-off of every pivot since the start, but K has none."""
        is_active = sweep.is_active
        force = jnp.where(is_active, sweep.output, sweep.given)
        residual = vecmat(force, self.K) - jnp.where(is_active, sweep.given, sweep.output)
        change = jnp.where(is_active, 0, residual) - vecmat(jnp.where(is_active, residual, 0), sweep.T)
        return sweep._replace(output=sweep.output + change)


class _Move(NamedTuple):
    driven: Array  # the variable whose given entry moves
    length: Array
    exchanged: Array  # the one that then becomes active or idle
    end: Array  # its output at that point
    is_wanted: Array


def _next_move(sweep: _Sweep, low: Array, high: Array, noise: Array, ceiling: Array) -> _Move:
    """Forces of the wrong sign are released. Then a variable is pushed to its limit, or until a force is spent."""
    T, is_active, given, output, _, least_cost, inverse_length = sweep
    may_push_up = given <= low
    may_push_down = given >= high
    is_wrong = is_active & jnp.where(output > 0, ~may_push_up, ~may_push_down) & (output != 0)
    is_half_pushed = ~is_active & (given != 0)
    excess = jnp.where(is_active, 0, jnp.maximum(output - high, low - output))
    urgency = jnp.where(excess > noise, excess * inverse_length, 0)
    driven, is_wanted = argmax(jnp.where(is_half_pushed, 1e300, jnp.where(is_wrong, 1e200, urgency)))

    releases = pick(is_active, driven)
    value = pick(output, driven)
    goal = jnp.where(releases, 0, jnp.clip(value, pick(low, driven), pick(high, driven)))
    column = pick(T, driven)
    own_rate = pick(column, driven)
    is_independent = releases | (own_rate * pick(inverse_length, driven) ** 2 > _DEPENDENT)
    to_goal = jnp.where(is_independent, jnp.abs(goal - value) / own_rate, jnp.inf)

    sign = jnp.where(goal >= value, 1.0, -1.0)
    rate = sign * column
    is_pivot = jnp.abs(rate) * pick(inverse_length, driven) > tolerances(rate).least_pivot * inverse_length
    is_spending = is_active & is_pivot & jnp.where(rate > 0, ~may_push_up, ~may_push_down) & ~releases
    spent, can_block = argmax(jnp.where(is_spending, jnp.abs(rate) / (jnp.abs(output) + 1e-150), 0))
    to_block = jnp.where(can_block, jnp.abs(pick(output, spent) / pick(rate, spent)), jnp.inf)
    is_blocked = to_block < to_goal

    is_cut_off = ~releases & (pick(given, driven) == 0) & (least_cost + dot(given, output) / 2 > ceiling)
    return _Move(
        driven,
        length=sign * jnp.minimum(to_block, to_goal),
        exchanged=jnp.where(is_blocked, spent, driven),
        end=jnp.where(is_blocked, 0, goal),
        is_wanted=is_wanted & ~is_cut_off,
    )


def _exchanged(sweep: _Sweep, move: _Move) -> _Sweep:
    k = move.exchanged
    given = sweep.given + jnp.where(positions(sweep.given) == move.driven, move.length, 0)
    output = sweep.output + move.length * pick(sweep.T, move.driven)
    at_k = positions(given) == k

    # The exchange as one update of rank one, as in the simplex method's tableau.
    column = pick(sweep.T, k)
    row, column, given, output = computed_once(
        (pick(sweep.T, k, 1) - at_k) / pick(column, k),
        column + at_k,
        jnp.where(at_k, move.end, given),
        jnp.where(at_k, given, output),
    )
    return sweep._replace(
        T=sweep.T - row[:, None] * column, is_active=sweep.is_active ^ at_k, given=given, output=output
    )
