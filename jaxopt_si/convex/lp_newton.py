"""The LP-Newton method: projections onto the image of the variables, from a point that climbs a line.

The image is {(Ax + slacks, c'x)} over the bounds: a zonotope when all are finite, a cone when none is, and in general
their sum. The optimum is the lowest point of the line {(b, level)} within it. Each projection gives a supporting
hyperplane, hence multipliers, and the level moves to where that hyperplane meets the line.
"""

from dataclasses import replace
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxopt_si.convex.form import Form
from jaxopt_si.convex.method import Guess, Method, Outcome, Stopping, first_status, first_that_holds
from jaxopt_si.convex.polish import settle
from jaxopt_si.convex.residuals import Candidate, judge, unjudged
from jaxopt_si.convex.scaling import Scaled
from jaxopt_si.convex.tolerances import tolerances
from jaxopt_si.core.lanes import choose, contract, largest, peak, positions
from jaxopt_si.core.linalg import matvec, transpose
from jaxopt_si.core.status import RUNNING, Status
from jaxopt_si.projection import corral

_MOST_STEPS_PER_ROW = 2000


class State(NamedTuple):
    support: corral.Corral
    has_level: Array  # until then, the projection is onto the image's rays alone, and yields the first level
    level: Array
    z: Array  # the multipliers that prove the level a lower bound
    x: Array  # the latest projection's preimage
    best: Candidate
    ray: Array
    has_ray: Array
    status: Array
    iterations: Array


def _bounds(form: Form) -> tuple[Array, Array]:
    n = len(form.c)
    lower, upper = jnp.full_like(form.c, -jnp.inf), jnp.full_like(form.c, jnp.inf)
    for first in range(0, len(form.A.edge), n):
        edge, b = form.A.edge[first : first + n], form.b[first : first + n]
        lower, upper = jnp.where(edge < 0, b / edge, lower), jnp.where(edge > 0, b / edge, upper)
    return lower, upper


def _anchored(form: Form) -> tuple[Array, Array, Array, Array]:
    """The bounds as a finite box, and whether each variable may go on below and above it."""
    lower, upper = _bounds(form)
    down, up = jnp.isinf(lower), jnp.isinf(upper)
    low = jnp.where(down, jnp.where(up, 0, upper), lower)
    return low, jnp.where(up, low, upper), down, up


def _lifted(form: Form, level: Array) -> Array:
    """Maps (x, slacks, 1) to its offset from the line's point, with one more row that makes the image a cone."""
    rows, b = transpose(form.A.dense), form.b[len(form.A.edge) :]
    top = jnp.concatenate([rows, form.c[None]])
    slacks = jnp.broadcast_to(top[:, :1], (len(top), form.layout.inequalities, *top.shape[2:]))
    offset = -jnp.concatenate([b, level[None]])
    M = jnp.concatenate([top, positions(slacks, 0) == positions(slacks, 1), offset[:, None]], axis=1)
    return jnp.concatenate([M, jnp.where(positions(M[0]) == M.shape[1] - 1, 1 + peak(offset), 0)[None]])


def _oracle(form: Form, M: Array, has_level: Array) -> corral.Oracle:
    low, high, down, up = _anchored(form)
    n, lengths = len(low), jnp.sqrt(jnp.maximum(contract(M, M), tolerances(M).eps))

    def best_edge(scores: Array) -> Array:
        rest = jnp.zeros_like(scores[n:-1])
        sign = jnp.where(scores[:n] > 0, up, -down.astype(M.dtype))
        signs = jnp.concatenate([sign, rest + 1, jnp.zeros_like(scores[:1])])
        gains = signs * scores / lengths
        corner = jnp.concatenate([jnp.where(scores[:n] > 0, high, low), rest, jnp.ones_like(scores[:1])])
        image = matvec(M, corner)
        corner_wins = has_level & (contract(scores, corner) > largest(gains) * jnp.sqrt(contract(image, image)))
        return jnp.where(corner_wins, corner, signs * corral.best_column(gains))

    return best_edge


def _completed(form: Form, cost: Array, on_rows: Array) -> Array:
    """All multipliers, given those of the rows: the bounds take up what they can of the reduced costs."""
    edge = form.A.edge
    reduced = form.A.per_bound(cost + matvec(form.A.dense, on_rows))
    return form.cone.project_dual(jnp.concatenate([jnp.where(edge != 0, -reduced / edge, 0), on_rows]))


def _start(problem: Scaled, guess: Guess | None) -> State:
    form = problem.form
    x, z, zero = jnp.zeros_like(form.c), jnp.zeros_like(form.b), jnp.zeros_like(form.c[0])
    M, no = _lifted(form, zero), zero > 0
    support = corral.empty(M, M[:, 0])
    # The box itself may be empty; the image cannot show that.
    lower, upper = _bounds(form)
    edge, b = form.A.edge, form.b[: len(form.A.edge)]
    crossed = jnp.where(edge != 0, form.A.per_bound(lower > upper) / jnp.abs(edge), b < 0)
    best = unjudged(x, jnp.concatenate([crossed, z[len(edge) :]]))
    status = first_that_holds(first_status(problem), (problem.valid & (largest(crossed) > 0), Status.INFEASIBLE))
    return State(support, no, zero, z, x, best, x, no, status, support.steps)


def _advance(problem: Scaled, stopping: Stopping, state: State) -> State:
    form = replace(problem.form, c=jnp.where(state.has_ray, 0, problem.form.c))
    n, bounds, running = len(form.c), len(form.A.edge), state.status == RUNNING
    M = _lifted(form, state.level)
    row = positions(M[:, 0])
    target = jnp.where(state.has_level, row == len(M) - 1, -(row == len(M) - 2).astype(M.dtype))

    most_steps = jnp.int32(_MOST_STEPS_PER_ROW * len(M))
    support = corral.rebuilt(M, target, state.support.edges, state.support.frame.held, state.support.steps)
    support = corral.approach(M, target, _oracle(form, M, state.has_level), support, most_steps, running)
    found = corral.combination(M, target, support)
    x = found[:n] / jnp.where(state.has_level, found[-1], 1)
    verdict = judge(problem._replace(form=form), x, state.z)
    improved = state.has_level & (verdict.candidate.error < state.best.error)
    best = choose(improved, verdict.candidate, state.best)

    normal, tilt = support.frame.x[:-2], support.frame.x[-2]
    z = _completed(form, form.c, normal / tilt)
    level = -contract(form.b, z)
    # A hyperplane that leans the other way, mixed with the last one, misses the line altogether.
    farkas = _completed(form, jnp.zeros_like(form.c), jnp.maximum(tilt, 0) * state.z[bounds:] - normal)
    infeasible = judge(problem, x, farkas).proves_infeasible

    found_ray = ~state.has_level & verdict.proves_ray
    climbs = ~corral.is_inside(support, target) & (tilt < 0) & (~state.has_level | (level > state.level))
    status = first_that_holds(
        state.status,
        (infeasible, Status.INFEASIBLE),
        (best.error <= stopping.tol, Status.OPTIMAL),
        (support.done & ~climbs & ~found_ray, Status.NUMERICAL_ERROR),
        ((state.iterations >= stopping.max_iter) | (support.steps >= most_steps), Status.ITERATION_LIMIT),
    )
    moves = found_ray | (support.done & climbs)
    after = State(
        support=support,
        has_level=state.has_level | moves,
        level=jnp.where(found_ray, 0, jnp.where(moves, level, state.level)),
        z=jnp.where(found_ray, 0, jnp.where(moves, z, state.z)),
        x=x,
        best=best._replace(z=jnp.where(infeasible, farkas, best.z)),
        ray=jnp.where(found_ray, x, state.ray),
        has_ray=state.has_ray | found_ray,
        status=status,
        iterations=state.iterations + (moves & (status == RUNNING)),
    )
    return choose(running, after, state)


def _finish(problem: Scaled, stopping: Stopping, state: State) -> Outcome:
    return settle(problem, stopping, Outcome(state.best, state.ray, state.status, state.iterations), state.has_ray)


LP_NEWTON = Method(_start, _advance, _finish, lambda n, rows: 200 + rows, pivots=True)
