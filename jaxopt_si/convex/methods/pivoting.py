"""The safeguards that make careful methods of pivots: fresh starts, the one check, and certificates.

A burst of pivots starts from the rows that bind at the last point, factored afresh, and ends with a step of iterative
refinement against the data. So a warm start and a second attempt are the same thing. One burst is usually enough.
It is written for one member without lanes.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxopt_si.convex.analysis.curtis_reid import ROUGH
from jaxopt_si.convex.analysis.form import StandardForm
from jaxopt_si.convex.analysis.ranged import Burst, Matrices, Vectors, without_noise
from jaxopt_si.convex.analysis.scaling import ScaledProblem
from jaxopt_si.convex.methods.active_set import orthogonal
from jaxopt_si.convex.methods.method import Method, Outcome, first_status
from jaxopt_si.convex.methods.simplex import refined
from jaxopt_si.convex.task import Stopping, WarmStart, select_status
from jaxopt_si.convex.tolerances import tolerances
from jaxopt_si.convex.verify.certificates import crossed_bounds, proves_infeasible, proves_ray, with_bound_multipliers
from jaxopt_si.convex.verify.optimality import Candidate, Products, check_optimality, grade, unchecked
from jaxopt_si.core.status import RUNNING, Status
from jaxopt_si.execution.lanes import any_entry, choose, inf_norm, largest, positions, total

Pivoting = Callable[[Matrices, Vectors, Array, Array, Array, Array], Burst]
"""Of one member's data, a point x with multipliers y, the most steps, and the fraction of a size that is round-off."""

_SHORTEST_BURST = 200
_MOST_WORK = 2**31  # entries that a burst may update, so that a time limit is heeded within seconds
_MOST_FAILURES = 4
_NOISE_CHANGE = 1e3  # the factor by which a failure changes what counts as round-off
_ROUNDINGS = 100  # in units of the data's eps
_JUST_ABOVE = 1.1


class PivotState(NamedTuple):
    x: Array  # NaN for a cold start
    y: Array  # of the variables' ranges, and then of the rows'
    best: Candidate
    ray: Array
    noise: Array
    failures: Array
    status: Array
    iterations: Array


def _start(problem: ScaledProblem, guess: WarmStart | None) -> PivotState:
    form = problem.form
    x, z = guess or (jnp.full_like(form.c, jnp.nan), jnp.zeros_like(form.b))
    x, z = choose(jnp.isfinite(total(x) + total(z)), (x, z), (jnp.nan * x, jnp.zeros_like(z)))
    limits = tolerances(x)
    z = without_noise(z, inf_norm(z), limits.data_eps**0.5)  # an interior point has a multiplier on every row
    edge = form.system.edge
    y = jnp.concatenate([form.system.per_variable(edge * z[: len(edge)]), z[len(edge) :]])
    y = jnp.pad(y, (0, len(_ranged(form)[1].low) - len(y)))
    crossed = crossed_bounds(form)
    status = select_status(first_status(problem), (problem.valid & any_entry(crossed > 0), Status.INFEASIBLE))
    ray = jnp.zeros_like(form.c)
    zero = jnp.zeros_like(status)
    noise = jnp.full_like(ray[0], limits.pivot_feasible)
    return PivotState(x, y, unchecked(ray, crossed), ray, noise, zero, status, zero)


def _ranged(form: StandardForm) -> tuple[Matrices, Vectors]:
    """An equality is a row whose ends meet. Pivots need a row, so without any there is one that always holds."""
    A = form.system.rows.T
    high = form.b[form.layout.bounds :]
    low = jnp.where(positions(high) < form.layout.inequalities, -jnp.inf, high)
    if not len(A):
        A, low, high = 0 * form.c[None], -jnp.ones_like(form.c[:1]), jnp.ones_like(form.c[:1])
    lower, upper = form.box()
    vectors = Vectors(form.c, jnp.concatenate([lower, low]), jnp.concatenate([upper, high]), high[:0])
    return Matrices(form.system.P, A, A[:0]), vectors


def _multipliers(form: StandardForm, y: Array) -> Array:
    """In standard order."""
    edge = form.system.edge
    on_variables, on_rows = jnp.split(y, [len(form.c)])
    on_bounds = jnp.where(edge != 0, form.system.per_bound(on_variables) / edge, 0)
    return form.cone.project_dual(jnp.concatenate([on_bounds, on_rows])[: len(form.b)])


def _certificates(form: StandardForm, z: Array, ray: Array) -> tuple[Array, Array, Array, Array]:
    """Both without their noise, and whether each is a proof."""
    fraction = tolerances(z).pivot_noise
    z = with_bound_multipliers(form, without_noise(z, inf_norm(z), fraction))
    ray = without_noise(ray, inf_norm(ray), fraction)
    terms = Products.at(form.system, ray, z)
    is_linear = form.system.P is None
    return z, ray, proves_infeasible(form, z, terms), proves_ray(form, ray, terms) if is_linear else jnp.array(False)


def _advance(pivots: Pivoting, problem: ScaledProblem, stopping: Stopping, state: PivotState) -> PivotState:
    form = problem.form
    length = _SHORTEST_BURST + min(len(form.c) + len(form.b), _MOST_WORK // (form.system.rows.size + len(form.c) ** 2))
    max_steps = jnp.minimum(stopping.max_iter - state.iterations, length)
    burst = pivots(*_ranged(form), state.x, state.y, max_steps, state.noise)
    z = _multipliers(form, burst.y)
    candidate, slack, *_ = check_optimality(problem, burst.x, z)
    is_optimal = candidate.error <= stopping.tol
    is_feasible = candidate.primal <= stopping.tol

    no = jnp.array(False)
    farkas, ray, is_infeasible, has_ray = lax.cond(
        ~is_optimal, lambda: _certificates(form, z, burst.ray), lambda: (z, burst.ray, no, no)
    )
    iterations = state.iterations + burst.steps
    has_ended = burst.steps < max_steps
    failures = state.failures + has_ended
    best = choose(candidate.error < state.best.error, candidate, state.best)
    status = select_status(
        jnp.where(failures < _MOST_FAILURES, state.status, grade(best, stopping.tol)),
        (is_optimal, Status.OPTIMAL),
        (is_infeasible, Status.INFEASIBLE),
        (has_ray & is_feasible, Status.UNBOUNDED),
        (iterations >= stopping.max_iter, Status.ITERATION_LIMIT),
    )

    # A conflict or a ray that proves nothing may have come of round-off. A point that fails needs closer attention.
    was_misled = burst.is_conflict | any_entry(burst.ray != 0)
    noise = state.noise * jnp.where(has_ended, jnp.where(was_misled, _NOISE_CHANGE, 1 / _NOISE_CHANGE), 1)
    # Rows that are at odds only by the rounding of the data are left to be so.
    discord = _JUST_ABOVE * largest(form.cone.violation(slack)) / inf_norm(burst.x)
    is_rounding = burst.is_conflict & (discord > state.noise) & (discord < _ROUNDINGS * tolerances(z).data_eps)
    after = PivotState(
        *choose(burst.is_conflict, (state.x, state.y), (burst.x, burst.y)),
        best=choose(is_infeasible | has_ray, candidate._replace(z=farkas), best),
        ray=ray,
        noise=jnp.where(is_rounding, discord, noise),
        failures=failures,
        status=status,
        iterations=iterations,
    )
    return choose(state.status == RUNNING, after, state)


def _finish(problem: ScaledProblem, stopping: Stopping, state: PivotState) -> Outcome:
    return Outcome(state.best, state.ray, state.status, state.iterations)


def _default_max_iter(variables: int, rows: int) -> int:
    return 100 + 20 * variables + 4 * rows


def _method(name: str, pivots: Pivoting) -> Method:
    advance = functools.partial(_advance, pivots)
    return Method(
        name, _start, advance, _finish, _default_max_iter, pivots=True, widens=True, scaling=ROUGH, has_lanes=False
    )


SIMPLEX = _method("simplex method", refined.burst)
ACTIVE_SET = _method("dual active-set method", orthogonal.burst)
