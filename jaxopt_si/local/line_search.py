"""One trial of the filter line search, with second-order corrections, and the way into restoration and out of it.

Waechter and Biegler (2006), sections 2.3, 2.4 and 3.3. The constants have their names.
"""

import jax.numpy as jnp
from jax import Array

from jaxopt_si.convex.tolerances import tolerances
from jaxopt_si.core.status import Status
from jaxopt_si.execution.lanes import choose, inf_norm, positions
from jaxopt_si.local.newton import ended, longest_step, merit, restoring_multipliers
from jaxopt_si.local.state import FILTER_ENTRIES, FIRST_BARRIER, Bounds, Phase, State, Task, empty_filter
from jaxopt_si.local.verify import Point, variable_unit, violation

_GAMMA_THETA, _GAMMA_PHI, _GAMMA_ALPHA = 1e-5, 1e-8, 0.05
_S_THETA, _S_PHI = 1.1, 2.3
_ETA_PHI = 1e-8
_THETA_RANGE = 1e4  # theta_max is so many times the first theta, and theta_min so many times less
_KAPPA_SOC = 0.99
_MOST_CORRECTIONS = 3
_KAPPA_SIGMA = 1e10
_KAPPA_RESTORED = 0.5
_ROUND_OFF = 10  # in units of eps: of a step that changes nothing, and of phi
_CRAWL, _MOST_CRAWLS = 0.2, 30  # the length of such a step, and how many of them call for restoration
_SHORTEST = 1e-12
_DAMPINGS = 1e-4, 1e3, 1e8  # the shift after a failed search: its first value, its growth, and its last


def tried(task: Task, state: State) -> State:
    """NaN fails every comparison, and so only shortens the step."""
    search = state.search
    point = _moved(task, state)
    f, c = task.model.values(point.x)
    # A slack that the row leaves room for lowers both theta and phi.
    point = point._replace(slack=jnp.where(task.model.is_equality, 0, jnp.maximum(point.slack, -c)))
    theta, phi = merit(task, state, point, f, c)

    noise = _ROUND_OFF * tolerances(phi).data_eps
    rise = phi - search.phi - noise * (jnp.abs(search.phi) + 1)
    switches = (search.slope < 0) & (search.alpha * (-search.slope) ** _S_PHI > search.theta**_S_THETA)
    is_for_phi = switches & (search.theta <= state.first_theta / _THETA_RANGE) | state.is_restoring
    meets_armijo = rise <= _ETA_PHI * search.alpha * search.slope
    improves = (theta <= (1 - _GAMMA_THETA) * search.theta) | (rise <= -_GAMMA_PHI * search.theta)
    is_tiny = inf_norm(search.newton.x / variable_unit(point.x)) < noise
    passes = jnp.where(is_for_phi, meets_armijo, improves) & (
        state.is_restoring | _passes_filter(state, theta, phi - noise * jnp.abs(phi))
    )
    is_taken = jnp.isfinite(theta + phi + f) & (passes | is_tiny | state.is_kicked)

    remembered = choose(
        (switches & meets_armijo) | state.is_restoring | is_tiny | state.is_kicked, state, _remembered(state)
    )
    taken = _taken(task, remembered, point, f, c)
    return choose(is_taken, taken, _rejected(task, state, point, theta, c))._replace(at=state.at)


def _moved(task: Task, state: State) -> Point:
    model, origin, step, length = task.model, state.search.origin, state.search.step, state.search.length
    is_equality = model.is_equality
    dual = longest_step(state, (origin.z, jnp.where(is_equality, 0, origin.y)), (step.z, step.y))
    distance, slack = origin.distance + length * step.distance, origin.slack + length * step.slack

    def near_centre(multiplier: Array, distance: Array) -> Array:
        return jnp.clip(multiplier, state.barrier / (_KAPPA_SIGMA * distance), _KAPPA_SIGMA * state.barrier / distance)

    z = jnp.where(Bounds.of(model).is_present, near_centre(origin.z + dual * step.z, distance), 0)
    y = jnp.where(is_equality, origin.y + length * step.y, near_centre(origin.y + dual * step.y, slack))
    return Point(jnp.clip(origin.x + length * step.x, model.lower, model.upper), distance, z, slack, y)


def _passes_filter(state: State, theta: Array, phi: Array) -> Array:
    is_dominated = (theta >= state.filter[0]) & (phi >= state.filter[1])
    return (theta <= _THETA_RANGE * state.first_theta) & ~is_dominated.any()


def _remembered(state: State) -> State:
    """With the search's origin in the filter."""
    search = state.search
    entry = jnp.stack([(1 - _GAMMA_THETA) * search.theta, search.phi - _GAMMA_PHI * search.theta])
    is_slot = positions(state.filter, 1) == state.filled % FILTER_ENTRIES
    return state._replace(filter=jnp.where(is_slot, entry[:, None], state.filter), filled=state.filled + 1)


def _taken(task: Task, state: State, point: Point, f: Array, c: Array) -> State:
    is_whole = state.search.corrections >= 0
    state = state._replace(
        phase=jnp.int32(Phase.EXPAND),
        iterations=state.iterations + 1,
        point=point,
        c=c,
        is_kicked=jnp.bool_(False),
        least_shift=jnp.where(is_whole, 0, state.least_shift),
        crawls=jnp.where(state.search.length < _CRAWL, state.crawls + 1, 0),
    )
    with_multipliers = state._replace(point=point._replace(y=restoring_multipliers(task, state, c)))
    # Where the rows can hardly be met, the filter takes ever shorter steps for hundreds of iterations.
    is_crawling = (state.crawls >= _MOST_CRAWLS) & (
        inf_norm(violation(c, task.model.is_equality) / state.units.rows) > task.tol**0.5
    )
    going_on = choose(is_crawling, restoring(task, state), state)
    return choose(state.is_restoring, _resumed_if_restored(task, with_multipliers, f), going_on)


def _resumed_if_restored(task: Task, state: State, f: Array) -> State:
    """With the multipliers of the centre, and slacks that leave each row no more than its violation to remove."""
    is_equality, point, c, rows = task.model.is_equality, state.point, state.c, state.units.rows
    barrier, first = state.resumes
    worst = inf_norm(violation(c, is_equality) / rows)
    slack = jnp.where(is_equality, 0, jnp.maximum(-c, rows * _KAPPA_RESTORED**4 * jnp.maximum(worst, task.tol)))
    largest_multiplier = _THETA_RANGE * state.units.objective
    z = jnp.where(Bounds.of(task.model).is_present, jnp.minimum(barrier / point.distance, largest_multiplier), 0)
    y = jnp.where(is_equality, 0, jnp.minimum(barrier / slack, largest_multiplier / rows))
    resumed = state._replace(
        point=point._replace(z=z, slack=slack, y=y), barrier=barrier, crawls=jnp.int32(0), is_restoring=jnp.bool_(False)
    )
    is_far_better = worst <= _KAPPA_RESTORED**4 * first
    is_restored = is_far_better | (
        (worst <= _KAPPA_RESTORED * first) & _passes_filter(state, *merit(task, resumed, resumed.point, f, c))
    )
    resumed = resumed._replace(filter=jnp.where(is_far_better, empty_filter(f), state.filter))
    return choose(is_restored, resumed, state)


def _rejected(task: Task, state: State, point: Point, theta: Array, c: Array) -> State:
    search = state.search
    is_first = (search.corrections == 0) & (theta >= search.theta) & (theta > 0)
    has_helped = (
        (search.corrections > 0) & (search.corrections < _MOST_CORRECTIONS) & (theta <= _KAPPA_SOC * search.last_theta)
    )
    residual = search.length * search.residual + c + point.slack
    corrected = search._replace(corrections=search.corrections + 1, residual=residual, last_theta=theta)
    correcting = state._replace(phase=jnp.int32(Phase.FACTOR), search=corrected)
    return choose((is_first | has_helped) & jnp.isfinite(theta), correcting, backtracked(task, state))


def backtracked(task: Task, state: State) -> State:
    """Half the step from the search's origin, or restoration once no step can be short enough."""
    search = state.search
    alpha = search.alpha / 2
    fall = -search.slope
    by_phi = jnp.minimum(_GAMMA_PHI * search.theta / fall, search.theta**_S_THETA / fall**_S_PHI)
    least = jnp.maximum(_GAMMA_ALPHA * jnp.where(fall > 0, jnp.minimum(_GAMMA_THETA, by_phi), _GAMMA_THETA), _SHORTEST)
    shorter = search._replace(alpha=alpha, step=search.newton, length=alpha, corrections=jnp.int32(-1))
    state = state._replace(phase=jnp.int32(Phase.TRY), point=search.origin, c=state.at.c, search=shorter)
    return choose(alpha >= least, state, _failed(task, state))


def _failed(task: Task, state: State) -> State:
    """Where restoration has nothing to gain, the next step is damped instead."""
    first, growth, last = _DAMPINGS
    shift = jnp.maximum(first, growth * state.least_shift)
    damped = state._replace(
        phase=jnp.int32(Phase.FACTOR),
        iterations=state.iterations + 1,
        shift=jnp.maximum(shift, state.shift),
        least_shift=shift,
        is_kicked=jnp.bool_(False),
        filter=jnp.where(state.is_restoring, state.filter, empty_filter(shift)),
        search=state.search._replace(corrections=jnp.int32(0)),
    )
    damped = choose(shift > last, ended(state, Status.NUMERICAL_ERROR), damped)
    return choose(state.is_restoring | (state.errors.primal <= task.tol), damped, restoring(task, state))


def restoring(task: Task, state: State) -> State:
    """The first state of restoration."""
    worst = inf_norm(violation(state.c, task.model.is_equality) / state.units.rows)
    barrier = FIRST_BARRIER * worst * jnp.minimum(worst, FIRST_BARRIER)
    z = jnp.where(Bounds.of(task.model).is_present, barrier / state.point.distance, 0)
    return _remembered(state)._replace(
        phase=jnp.int32(Phase.EXPAND),
        iterations=state.iterations + 1,
        point=state.point._replace(z=z, y=restoring_multipliers(task, state, state.c)),
        barrier=barrier,
        is_restoring=jnp.bool_(True),
        is_kicked=jnp.bool_(False),
        resumes=jnp.stack([state.barrier, worst]),
    )
