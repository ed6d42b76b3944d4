"""What the interior-point method carries from one pass to the next, and its first point."""

from enum import IntEnum
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxopt_si.core.status import RUNNING
from jaxopt_si.execution.lanes import inf_norm
from jaxopt_si.local.models import Expansion, Model, expansion
from jaxopt_si.local.verify import Errors, Point, Units, magnitudes, variable_unit

# The names and values are Waechter and Biegler's (2006), sections 3.6 and 3.8.
_PUSH = 1e-2  # kappa_1 and kappa_2: how far inside its bounds the start is moved
_WARM_PUSH = 1e-9
_LARGEST_GRADIENT = 100  # g_max
FIRST_BARRIER = 0.1
FILTER_ENTRIES = 24  # a new one then replaces the oldest


class Phase(IntEnum):
    EXPAND = 0
    FACTOR = 1
    TRY = 2
    TEST_CURVATURE = 3
    DONE = 4


class Start(NamedTuple):
    """A cold one has NaN for its barrier, and then its multipliers are not read."""

    x: Array
    z: Array
    y: Array
    barrier: Array


class Task(NamedTuple):
    model: Model
    start: Start
    tol: Array
    max_iter: Array


class Bounds(NamedTuple):
    is_present: Array  # (2, n)
    is_fixed: Array  # such a variable has no barrier, and never moves

    @staticmethod
    def of(model: Model) -> "Bounds":
        is_fixed = model.lower == model.upper
        return Bounds(jnp.isfinite(jnp.stack([model.lower, model.upper])) & ~is_fixed, is_fixed)


class Search(NamedTuple):
    """A line search from `origin`. `theta` is the rows' violation, and `phi` the barrier function."""

    origin: Point
    theta: Array
    phi: Array
    slope: Array  # of phi
    newton: Point
    alpha: Array
    step: Point  # the one to try: Newton's, or a corrected one
    length: Array
    corrections: Array  # of second order, so far; negative once the search backtracks
    residual: Array  # that the next step is to remove from the rows
    last_theta: Array  # of the last trial


class State(NamedTuple):
    phase: Array
    status: Array
    iterations: Array
    point: Point
    c: Array
    at: Expansion
    errors: Errors
    units: Units
    barrier: Array
    shift: Array  # delta_w, in the objective's unit
    last_shift: Array
    least_shift: Array  # raised when a line search fails although the rows hold
    filter: Array  # (2, entries): theta and phi
    filled: Array
    first_theta: Array
    search: Search
    is_restoring: Array
    resumes: Array  # (2,): the barrier, and the theta below which restoration may end
    crawls: Array  # short steps in a row
    passed: Array  # iterations in a row that have met `tol`
    kicks: Array
    is_kicked: Array  # whether the next step is a push off a saddle


def first_state(task: Task) -> State:
    model, start = task.model, task.start
    bounds = Bounds.of(model)
    is_warm = start.barrier > 0
    limits = jnp.stack([model.lower, model.upper])
    push = jnp.where(is_warm, _WARM_PUSH, _PUSH) * jnp.minimum(variable_unit(limits), model.upper - model.lower)
    push = jnp.where(bounds.is_present, push, 0)
    x = jnp.clip(start.x, model.lower + push[0], model.upper - push[1])
    distance = jnp.where(bounds.is_present, jnp.stack([x - model.lower, model.upper - x]), 1)
    y = jnp.where(is_warm, start.y, 0)
    point = Point(x, distance, jnp.where(is_warm & bounds.is_present, start.z, 0), jnp.zeros_like(y), y)

    zero, none, no = jnp.zeros((), x.dtype), jnp.int32(0), jnp.bool_(False)
    at = jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), jax.eval_shape(expansion, model, x, zero, y))
    return State(
        phase=jnp.int32(Phase.EXPAND),
        status=jnp.int32(RUNNING),
        iterations=none,
        point=point,
        c=y,
        at=at,
        errors=Errors(zero, zero, zero),
        units=Units(zero, y),
        barrier=zero,
        shift=zero,
        last_shift=zero,
        least_shift=zero,
        filter=empty_filter(zero),
        filled=none,
        first_theta=zero,
        search=Search(point, zero, zero, zero, point, zero, point, zero, none, y, zero),
        is_restoring=no,
        resumes=jnp.zeros(2, x.dtype),
        crawls=none,
        passed=none,
        kicks=none,
        is_kicked=no,
    )


def empty_filter(like: Array) -> Array:
    return jnp.full((2, FILTER_ENTRIES), jnp.inf, like.dtype)


def units_at(at: Expansion, x: Array) -> Units:
    """Large functions are scaled down as in Ipopt. So are small ones up, unless they are only flat at the start."""
    sizes = magnitudes(at.matrices)
    size = variable_unit(x)
    slope = inf_norm(at.gradient)
    reach = jnp.maximum(inf_norm(at.gradient * size), inf_norm(sizes.curvature(size) * size))
    row_slope = jnp.sqrt(jax.tree.map(jnp.square, at.matrices).times(jnp.ones_like(x)))
    row_reach = jnp.maximum(sizes.times(size), jnp.abs(at.c))

    def unit(slope: Array, reach: Array) -> Array:
        return jnp.maximum(slope / _LARGEST_GRADIENT, jnp.where(reach > 0, jnp.minimum(reach, 1), 1))

    return Units(unit(slope, reach), unit(row_slope, row_reach))


def centred(task: Task, state: State, at: Expansion) -> State:
    """At the first expansion, which tells the units: with slacks, multipliers and a barrier."""
    is_equality, is_present = task.model.is_equality, Bounds.of(task.model).is_present
    point = state.point
    is_warm = task.start.barrier > 0
    units = units_at(at, point.x)
    barrier = jnp.where(is_warm, task.start.barrier, FIRST_BARRIER * units.objective)
    slack = jnp.maximum(-at.c, jnp.where(is_warm, _WARM_PUSH, _PUSH) * jnp.maximum(units.rows, jnp.abs(at.c)))

    def multiplier(given: Array, distance: Array, unit: Array | float) -> Array:
        cold = units.objective / unit
        return jnp.where(is_warm, jnp.maximum(given, jnp.minimum(barrier / distance, _PUSH * cold)), cold)

    z = jnp.where(is_present, multiplier(point.z, point.distance, 1), 0)
    y = jnp.where(is_equality, point.y, multiplier(point.y, slack, units.rows))
    point = point._replace(z=z, slack=jnp.where(is_equality, 0, slack), y=y)
    theta = jnp.sum(jnp.abs(at.c + point.slack) / units.rows)
    return state._replace(point=point, units=units, barrier=barrier, first_theta=jnp.maximum(theta, 1))
