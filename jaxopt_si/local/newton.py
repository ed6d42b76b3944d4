"""The barrier problem's merit, and Newton's step for it with the correction of inertia.

Waechter and Biegler (2006), sections 2.2 and 3.1. With slacks s, the rows are c + s = 0. Eliminating them, the bounds'
multipliers and the rows' leaves

    (H + Sigma + delta I + J'WJ) dx = -(gradient of the barrier problem's Lagrangian) - J'W r,      dy = W (J dx + r).

W is y / s for an inequality, with r = c + mu / y. An equality has r = c, and a large W that stands for an infinite one.
That is their delta_c, which makes dependent rows harmless. In restoration the objective is half the squared violation.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxopt_si.core.status import Status
from jaxopt_si.execution.lanes import choose, largest
from jaxopt_si.local.state import Bounds, Phase, Search, State, Task, empty_filter
from jaxopt_si.local.verify import Point, Stiffness, variable_unit, violation

_DAMPING = 1e-5  # kappa_d, which keeps a variable with one bound from running away from it
_TO_BOUNDARY = 0.99  # tau_min
_FIRST_SHIFT = 1e-4  # delta_w^0
_SHIFT_FACTORS = 100, 8, 1 / 3  # the first growth, later ones, and the fall from one iteration to the next
LARGEST_SHIFT = 1e30
_YIELD = 1e-6  # the most that a row may give way, in its unit, for a change of its multiplier by all that it is
_MOST_KICKS = 4
_KICK = 1e-2  # of each variable's unit
_BARRIER_AFTER_KICK = 1e-5


def objective_unit(state: State) -> Array:
    """In restoration, that is the violation itself, by which the gradient of its square shrinks."""
    return jnp.where(state.is_restoring, state.resumes[1], state.units.objective)


def restoring_multipliers(task: Task, state: State, c: Array) -> Array:
    """The gradient of half the squared violation, in the rows."""
    return violation(c, task.model.is_equality) / state.units.rows**2


def merit(task: Task, state: State, point: Point, f: Array, c: Array) -> tuple[Array, Array]:
    """theta and phi. Restoration has no rows to meet, so its filter search is Armijo's."""
    is_equality, is_present = task.model.is_equality, Bounds.of(task.model).is_present
    on_bounds = jnp.sum(jnp.where(is_present, _pull(is_present) * point.distance - jnp.log(point.distance), 0))
    on_rows = -jnp.sum(jnp.log(jnp.where(is_equality, 1, point.slack)))
    theta = jnp.sum(jnp.abs(c + point.slack) / state.units.rows)
    phi = f + state.barrier * (on_bounds + on_rows)
    restoring = jnp.sum(restoring_multipliers(task, state, c) * c) / 2 + state.barrier * on_bounds
    return jnp.where(state.is_restoring, 0 * theta, theta), jnp.where(
        state.is_restoring, restoring, phi
    ) / objective_unit(state)


def _pull(is_present: Array) -> Array:
    return jnp.where(is_present & ~is_present[::-1], _DAMPING, 0)


def longest_step(state: State, values: tuple[Array, Array], changes: tuple[Array, Array]) -> Array:
    """That keeps a fraction of each positive value."""
    tau = jnp.maximum(_TO_BOUNDARY, 1 - state.barrier / objective_unit(state))
    falls = [jnp.where(v > 0, -dv / v, 0).ravel() for v, dv in zip(values, changes, strict=True)]
    return tau / jnp.maximum(largest(jnp.concatenate(falls)), tau)


def factored(task: Task, state: State) -> State:
    """One factorisation: for a step, or for the test of curvature."""
    model, point, at, mu = task.model, state.point, state.at, state.barrier
    is_equality, bounds = model.is_equality, Bounds.of(model)
    is_test = state.phase == Phase.TEST_CURVATURE
    unit = objective_unit(state)
    shift = state.shift * unit / variable_unit(point.x)
    stiffness = Stiffness.of(
        at.matrices, point.x, jnp.where(is_test, jnp.minimum(unit, 1), unit), jnp.where(is_test, 0, shift)
    )

    held, rigid = stiffness.holding(bounds.is_fixed, np.ones(len(is_equality), bool))
    rigid = jnp.maximum(rigid, jnp.abs(point.y) / (_YIELD * state.units.rows))
    diagonal = jnp.sum(point.z / point.distance, axis=0) + shift + held
    weight = jnp.where(is_equality, rigid, jnp.minimum(point.y / point.slack, rigid))
    tested = stiffness.curvature_test(point, is_equality, bounds.is_fixed)
    diagonal, weight = choose(is_test, tested, (diagonal, weight))
    weight = jnp.where(state.is_restoring, (is_equality | (at.c > 0)) / state.units.rows**2, weight)
    factor = at.matrices.factor(diagonal, weight)

    by_distance = jnp.where(bounds.is_present, mu * (_pull(bounds.is_present) - 1 / point.distance), 0)
    gradient = jnp.where(state.is_restoring, 0, at.gradient) + by_distance[0] - by_distance[1]
    residual = jnp.where(state.search.corrections > 0, state.search.residual, at.c + point.slack)
    r = jnp.where(state.is_restoring, 0, residual + jnp.where(is_equality, 0, mu / point.y - point.slack))
    irregular = np.cos(np.arange(1, len(diagonal) + 1) ** 2).astype(r.dtype)  # so that no symmetry survives it
    kick = jnp.where(state.is_kicked, _KICK * irregular * stiffness.variables * variable_unit(point.x), 0)
    dx = factor.solve(jnp.where(bounds.is_fixed, 0, kick - gradient - at.matrices.adjoint(point.y + weight * r)))
    dx = jnp.where(bounds.is_fixed, 0, dx)

    dy = jnp.where(state.is_restoring, 0, weight * (at.matrices.times(dx) + r))
    ds = jnp.where(is_equality | state.is_restoring, 0, (mu - point.slack * dy) / point.y - point.slack)
    dd = jnp.where(bounds.is_present, jnp.stack([dx, -dx]), 0)
    dz = jnp.where(bounds.is_present, (mu - point.z * dd) / point.distance - point.z, 0)
    step = Point(dx, dd, dz, ds, dy)
    by_rows = jnp.where(
        state.is_restoring,
        jnp.sum(point.y * at.matrices.times(dx)),
        -mu * jnp.sum(ds / jnp.where(is_equality, 1, point.slack)),
    )
    slope = (jnp.sum(gradient * dx) + by_rows) / unit

    is_sound = factor.is_definite & jnp.isfinite(slope)
    after_step = choose(is_sound, _searching(task, state, step, slope, residual), _shifted(state))
    return choose(is_test, _tested(state, factor.is_definite), after_step)._replace(at=at)


def _searching(task: Task, state: State, step: Point, slope: Array, residual: Array) -> State:
    point, search = state.point, state.search
    length = longest_step(state, (point.distance, point.slack), (step.distance, step.slack))
    theta, phi = merit(task, state, point, state.at.f, state.at.c)
    fresh = Search(point, theta, phi, slope, step, length, step, length, jnp.int32(0), residual, theta)
    search = choose(search.corrections > 0, search._replace(step=step, length=length), fresh)
    last_shift = jnp.where(state.shift > 0, state.shift, state.last_shift)
    return state._replace(phase=jnp.int32(Phase.TRY), search=search, last_shift=last_shift)


def _shifted(state: State) -> State:
    """Their algorithm IC."""
    first_growth, growth, fall = _SHIFT_FACTORS
    is_first = state.last_shift == 0
    start = jnp.where(is_first, _FIRST_SHIFT, jnp.maximum(fall * state.last_shift, 1 / LARGEST_SHIFT))
    shift = jnp.where(state.shift == 0, start, state.shift * jnp.where(is_first, first_growth, growth))
    state = state._replace(shift=shift, search=state.search._replace(corrections=jnp.int32(0)))
    return choose(shift > LARGEST_SHIFT, ended(state, Status.NUMERICAL_ERROR), state)


def _tested(state: State, is_minimum: Array) -> State:
    """A saddle is left by a small push, after which the shifted steps go downhill by themselves."""
    status = jnp.where(state.is_restoring, jnp.int32(Status.LOCALLY_INFEASIBLE), jnp.int32(Status.LOCALLY_OPTIMAL))
    kicked = state._replace(
        phase=jnp.int32(Phase.FACTOR),
        kicks=state.kicks + 1,
        is_kicked=jnp.bool_(True),
        barrier=jnp.maximum(state.barrier, _BARRIER_AFTER_KICK * objective_unit(state)),
        filter=jnp.where(state.is_restoring, state.filter, empty_filter(state.barrier)),
    )
    stuck = choose(state.kicks < _MOST_KICKS, kicked, ended(state, Status.NUMERICAL_ERROR))
    return choose(is_minimum, ended(state, status), stuck)


def ended(state: State, status: Array | int) -> State:
    return state._replace(phase=jnp.int32(Phase.DONE), status=jnp.asarray(status, jnp.int32))
