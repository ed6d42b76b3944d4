"""The LP-Newton method: projections onto the image of the variables, from a point that climbs a line.

The image is {(Ax + slacks, c'x)} over the bounds: a zonotope when all are finite (Fujishige, Hayashi, Yamashita and
Zimmermann, 2009), a cone when none is (Kitahara, Mizuno and Shi, 2013), and in general their sum. The optimum is the
lowest point of the line {(b, level)} within it. Each projection gives a supporting hyperplane with the normal
(y, tilt). Then z = y / tilt are multipliers, and the level moves to -b'z, where that hyperplane meets the line.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxopt_si.convex.analysis.form import StandardForm
from jaxopt_si.convex.analysis.scaling import ScaledProblem
from jaxopt_si.convex.methods.interior_point import careful
from jaxopt_si.convex.methods.method import Method, Outcome, first_status
from jaxopt_si.convex.task import Stopping, WarmStart, select_status
from jaxopt_si.convex.tolerances import tolerances
from jaxopt_si.convex.verify.certificates import crossed_bounds
from jaxopt_si.convex.verify.optimality import Candidate, check_optimality, grade, unchecked
from jaxopt_si.convex.verify.rays import remaining_cost
from jaxopt_si.core.status import RUNNING, Status
from jaxopt_si.execution.lanes import choose, dot, inf_norm, largest, positions
from jaxopt_si.execution.linalg import matvec, transpose
from jaxopt_si.projection import corral

_MOST_STEPS_PER_ROW = 2000


class LPNewtonState(NamedTuple):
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


def _anchored(form: StandardForm) -> tuple[Array, Array, Array, Array]:
    """The bounds as a finite box, and whether each variable may go on below and above it."""
    lower, upper = form.box()
    down = jnp.isinf(lower)
    up = jnp.isinf(upper)
    low = jnp.where(down, jnp.where(up, 0, upper), lower)
    return low, jnp.where(up, low, upper), down, up


def _lifted(form: StandardForm, level: Array) -> Array:
    """Maps (x, slacks, 1) to its offset from the line's point, with one more row that makes the image a cone."""
    rows = transpose(form.system.rows)
    b = form.b[len(form.system.edge) :]
    top = jnp.concatenate([rows, form.c[None]])
    slacks = jnp.broadcast_to(top[:, :1], (len(top), form.layout.inequalities, *top.shape[2:]))
    offset = -jnp.concatenate([b, level[None]])
    M = jnp.concatenate([top, positions(slacks, 0) == positions(slacks, 1), offset[:, None]], axis=1)
    return jnp.concatenate([M, jnp.where(positions(M[0]) == M.shape[1] - 1, 1 + inf_norm(offset), 0)[None]])


def _oracle(form: StandardForm, M: Array, has_level: Array) -> corral.Oracle:
    low, high, down, up = _anchored(form)
    n = len(low)
    lengths = jnp.sqrt(jnp.maximum(dot(M, M), tolerances(M).eps))

    def best_edge(scores: Array) -> Array:
        rest = jnp.zeros_like(scores[n:-1])
        sign = jnp.where(scores[:n] > 0, up, -down.astype(M.dtype))
        signs = jnp.concatenate([sign, rest + 1, jnp.zeros_like(scores[:1])])
        gains = signs * scores / lengths
        corner = jnp.concatenate([jnp.where(scores[:n] > 0, high, low), rest, jnp.ones_like(scores[:1])])
        image = matvec(M, corner)
        corner_wins = has_level & (dot(scores, corner) > largest(gains) * jnp.sqrt(dot(image, image)))
        return jnp.where(corner_wins, corner, signs * corral.best_column(gains))

    return best_edge


def _completed(form: StandardForm, cost: Array, on_rows: Array) -> Array:
    """All multipliers, given those of the rows: the bounds take up what they can of the reduced costs."""
    edge = form.system.edge
    reduced = form.system.per_bound(cost + matvec(form.system.rows, on_rows))
    return form.cone.project_dual(jnp.concatenate([jnp.where(edge != 0, -reduced / edge, 0), on_rows]))


def _start(problem: ScaledProblem, guess: WarmStart | None) -> LPNewtonState:
    form = problem.form
    x = jnp.zeros_like(form.c)
    z = jnp.zeros_like(form.b)
    zero = jnp.zeros_like(form.c[0])
    M = _lifted(form, zero)
    no = zero > 0
    support = corral.empty(M, M[:, 0])
    crossed = crossed_bounds(form)  # the image cannot show that the box itself is empty
    best = unchecked(x, crossed)
    status = select_status(first_status(problem), (problem.valid & (largest(crossed) > 0), Status.INFEASIBLE))
    return LPNewtonState(support, no, zero, z, x, best, x, no, status, support.steps)


def _advance(problem: ScaledProblem, stopping: Stopping, state: LPNewtonState) -> LPNewtonState:
    form = problem.form._replace(c=remaining_cost(problem.form.c, state.has_ray))
    problem = problem._replace(form=form)
    n = len(form.c)
    bounds = len(form.system.edge)
    running = state.status == RUNNING
    M = _lifted(form, state.level)
    row = positions(M[:, 0])
    target = jnp.where(state.has_level, row == len(M) - 1, -(row == len(M) - 2).astype(M.dtype))

    most_steps = jnp.int32(_MOST_STEPS_PER_ROW * len(M))
    support = corral.rebuilt(M, target, state.support.edges, state.support.working_set.held, state.support.steps)
    support = corral.advance(M, target, _oracle(form, M, state.has_level), support, most_steps, running)
    found = corral.combination(M, target, support)
    x = found[:n] / jnp.where(state.has_level, found[-1], 1)
    residuals = check_optimality(problem, x, state.z)
    improved = state.has_level & (residuals.candidate.error < state.best.error)
    best = choose(improved, residuals.candidate, state.best)

    normal = support.working_set.x[:-2]
    tilt = support.working_set.x[-2]
    z = _completed(form, form.c, normal / tilt)
    level = -dot(form.b, z)
    # A hyperplane that leans the other way, mixed with the last one, misses the line altogether.
    farkas = _completed(form, jnp.zeros_like(form.c), jnp.maximum(tilt, 0) * state.z[bounds:] - normal)
    try_farkas = running & check_optimality(problem, x, farkas).resembles_farkas
    proofs = _cleaned(problem, stopping, farkas, x, try_farkas, running & ~state.has_level & residuals.resembles_ray)
    infeasible = proofs.status == Status.INFEASIBLE
    found_ray = proofs.has_ray

    climbs = ~corral.is_inside(support, target) & (tilt < 0) & (~state.has_level | (level > state.level))
    status = select_status(
        state.status,
        (infeasible, Status.INFEASIBLE),
        (best.error <= stopping.tol, Status.OPTIMAL),
        (support.done & ~climbs & ~found_ray, Status.NUMERICAL_ERROR),
        ((state.iterations >= stopping.max_iter) | (support.steps >= most_steps), Status.ITERATION_LIMIT),
    )
    moves = found_ray | (support.done & climbs)
    after = LPNewtonState(
        support=support,
        has_level=state.has_level | moves,
        level=jnp.where(found_ray, 0, jnp.where(moves, level, state.level)),
        z=jnp.where(found_ray, 0, jnp.where(moves, z, state.z)),
        x=x,
        best=best._replace(z=jnp.where(infeasible, proofs.best.z, best.z)),
        ray=jnp.where(found_ray, proofs.ray, state.ray),
        has_ray=state.has_ray | found_ray,
        status=status,
        iterations=state.iterations + (moves & (status == RUNNING)),
    )
    return choose(running, after, state)


def _cleaned(
    problem: ScaledProblem, stopping: Stopping, farkas: Array, ray: Array, try_farkas: Array, try_ray: Array
) -> careful.CarefulState:
    """A row with less slack along the ray than the root of eps is taken for tight."""
    stage = select_status(
        jnp.zeros_like(try_ray, jnp.int32), (try_farkas, careful.CLEANING_FARKAS), (try_ray, careful.CLEANING_RAY)
    )
    z = jnp.where(try_farkas, problem.present * farkas / inf_norm(farkas), tolerances(ray).eps ** 0.5)
    trial = careful.Trial(jnp.where(try_farkas, 0, ray / inf_norm(ray)), jnp.zeros_like(z), z, z)
    return careful.settled(problem, stopping, stage, trial, unchecked(ray, z))


def _finish(problem: ScaledProblem, stopping: Stopping, state: LPNewtonState) -> Outcome:
    best = state.best
    polishes = ~state.has_ray & ((state.status == Status.OPTIMAL) | (state.status == Status.NUMERICAL_ERROR))
    stage = select_status(jnp.zeros_like(state.status), (polishes, careful.POLISHING))
    best = careful.settled(problem, stopping, stage, careful.Trial(best.x, best.z, best.z, best.z), best).best
    status = jnp.where(polishes, grade(best, stopping.tol), state.status)
    return careful.outcome_with_ray(problem.form, Outcome(best, state.ray, status, state.iterations), state.has_ray)


LP_NEWTON = Method("LP-Newton method", _start, _advance, _finish, lambda n, rows: 200 + rows, pivots=True, widens=True)
