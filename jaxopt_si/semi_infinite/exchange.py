"""One member's share of a round: take in the relaxation's answer, then search at it and exchange cuts."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxopt_si.convex.driver import Solution, Task
from jaxopt_si.convex.method import METHOD_DEFAULT, Stopping, WarmStart, select_status
from jaxopt_si.convex.tolerances import tolerances
from jaxopt_si.core.status import RUNNING, Status
from jaxopt_si.execution.lanes import choose
from jaxopt_si.execution.linalg import matvec, outer_sum
from jaxopt_si.semi_infinite.search import Minima, refine, scan
from jaxopt_si.semi_infinite.start import cost_and_slope, rows_in_basis
from jaxopt_si.semi_infinite.state import (
    CHECKING,
    CUTTING,
    FINISHING,
    ContactSolution,
    Cuts,
    Discretisation,
    RoundState,
    SemiInfiniteProblem,
    Violation,
)

_PATIENCE = 30  # rounds without a better point or bound
_LEAST_SIZE = 1e-6  # a constraint whose terms are all smaller is judged as if they were this large
_SEARCH_SHARE = 1e-2  # of the violation that is allowed, for the error of the search


def _has_ray(state: RoundState) -> Array:
    return jnp.any(state.ray != 0)


def _inner_tolerance(design: Discretisation, problem: SemiInfiniteProblem, state: RoundState) -> Array:
    limits = problem.limits
    usual = tolerances(problem.basis).optimal
    if design.method == "auto":
        return jnp.full_like(limits.tol, usual)
    floor = limits.tol / (2 * jnp.maximum(problem.largest_row * limits.rho, 1))
    return (
        jnp.maximum(limits.beta * limits.beta_decay**state.rounds, floor)
        if design.method == "inexact"
        else jnp.minimum(floor, usual)
    )


def relaxation(design: Discretisation, member: tuple[SemiInfiniteProblem, RoundState]) -> Task:
    problem, state = member
    program = problem.ordinary
    cuts = state.cuts
    P, c = choose(_has_ray(state), jax.tree.map(jnp.zeros_like, (program.P, program.c)), (program.P, program.c))
    A = jnp.concatenate([cuts.A, program.A_ub])
    b = jnp.concatenate([cuts.b, program.b_ub])
    stopping = Stopping(_inner_tolerance(design, problem, state), jnp.int32(METHOD_DEFAULT))
    guess = WarmStart(state.point.y, state.z) if design.method == "auto" else None
    return Task(program.updated(P=P, c=c, A_ub=A, b_ub=b), stopping, guess)


def _is_open(state: RoundState, relaxed: Solution) -> Array:
    """Whether this round is about the ray of an unbounded relaxation."""
    return (state.stage == CUTTING) & (relaxed.status == Status.UNBOUNDED)


def _probe(problem: SemiInfiniteProblem, state: RoundState, relaxed: Solution) -> Array:
    """The y to search at. Far enough along a ray, the slack shows only the ray's own slope."""
    far = (1 + jnp.abs(relaxed.x).max()) * jnp.finfo(relaxed.x.dtype).eps ** -0.8
    return jnp.where(state.stage == CUTTING, relaxed.x + far * relaxed.ray, state.point.y)


def seeds(design: Discretisation, fine: bool, member: tuple[SemiInfiniteProblem, RoundState, Solution]) -> Minima:
    problem, state, relaxed = member
    x = matvec(problem.basis, _probe(problem, state, relaxed))
    return scan(problem.constraints.inset(state.is_inset), x, design.fine if fine else design.coarse, design.minima)


def _point_of(problem: SemiInfiniteProblem, cuts: Cuts, relaxed: Solution) -> ContactSolution:
    """The relaxation's answer, with the cuts that bear most as its contact points."""
    on_cuts, z = jnp.split(jnp.nan_to_num(relaxed.z), [len(cuts.b)])
    bearing = lax.top_k((on_cuts * jnp.abs(cuts.A).max(axis=1, initial=1e-30)).astype(jnp.float32), len(relaxed.x))[1]
    objective = cost_and_slope(problem.ordinary, relaxed.x)[0]
    contacts = cuts.u[bearing], cuts.label[bearing], on_cuts[bearing]
    return ContactSolution(relaxed.x, objective, z, *contacts, relaxed.dual_residual, relaxed.gap)


def _allowance(
    design: Discretisation,
    problem: SemiInfiniteProblem,
    point: ContactSolution,
    x: Array,
    label: Array,
    a: Array,
    b: Array,
) -> Array:
    """The violation that passes at each minimum: small beside the constraint's terms, and in its effect on the cost."""
    tol = problem.limits.tol
    resolution = tolerances(x).resolution
    if design.method != "auto":
        return jnp.full_like(b, tol)
    terms = matvec(jnp.abs(a), jnp.abs(x)) + jnp.abs(b)
    size = jnp.max(jnp.where(label[:, None] == label, terms, 0), axis=1, initial=_LEAST_SIZE)
    own = jnp.maximum(jnp.minimum(size, 1), jnp.maximum(resolution**0.4 * jnp.abs(b), resolution * terms))
    price = jnp.sum(jnp.where(label[:, None] == point.label, point.multipliers, 0), axis=1)
    return tol * jnp.minimum(own, jnp.maximum(jnp.abs(point.objective), 1) / price)


def _exchanged(
    design: Discretisation, state: RoundState, y: Array, z: Array, fresh: Cuts, excess: Array
) -> tuple[Cuts, Array]:
    """Violated cuts take the slots of those that have gone unused for longest, the slackest first."""
    cuts = state.cuts
    now = state.rounds + 1
    on_cuts, on_others = jnp.split(z, [len(cuts.b)])
    bears = on_cuts > tolerances(z).eps ** 0.6 * on_cuts.max()
    cuts = cuts._replace(used=jnp.where(bears, now, cuts.used))
    is_worst = jnp.arange(len(excess)) == jnp.argmax(excess)
    wanted = excess > _SEARCH_SHARE if design.method == "auto" else is_worst
    distance = jnp.abs(cuts.b - matvec(cuts.A, y)) / jnp.abs(cuts.A).max(axis=1, initial=1e-30)
    slackness = jnp.nan_to_num(distance / jnp.max(distance, where=jnp.isfinite(distance), initial=0)) / 4
    # The worst violation always gets a slot: at an interior point, every cut may seem to be in use.
    entering = jnp.where(wanted, now - 0.5 + is_worst, -2)
    rank = [jnp.where(jnp.isfinite(cuts.b), cuts.used - slackness, -1), entering]
    kept = lax.top_k(jnp.concatenate([part.astype(jnp.float32) for part in rank]), len(cuts.b))[1]
    cuts, on_cuts = jax.tree.map(
        lambda *parts: jnp.concatenate(parts)[kept], (cuts, on_cuts), (fresh, jnp.zeros_like(fresh.b))
    )
    return cuts, jnp.concatenate([on_cuts, on_others])


def exchange(design: Discretisation, member: tuple[SemiInfiniteProblem, RoundState, Solution, Minima]) -> RoundState:
    problem, state, relaxed, minima = member
    constraints = problem.constraints.inset(state.is_inset)
    tol = problem.limits.tol
    cutting = state.stage == CUTTING
    is_open = _is_open(state, relaxed)
    has_ray = _has_ray(state)
    point = choose(cutting, _point_of(problem, state.cuts, relaxed), state.point)
    probe = _probe(problem, state, relaxed)
    x = matvec(problem.basis, probe)

    typical = jnp.max(jnp.abs(outer_sum(state.cuts.A, probe[None])), initial=_LEAST_SIZE)
    precision = jnp.maximum(_SEARCH_SHARE * tol * jnp.minimum(typical, 1), jnp.finfo(x.dtype).eps * typical)
    u, slack = refine(constraints, x, minima, precision)
    a, b = constraints.rows(len(x), u, minima.label)
    usable = jnp.isfinite(a).all(axis=1) & jnp.isfinite(b)
    a = jnp.where(usable[:, None], a, 0)
    b = jnp.where(usable, b, 0)
    allowance = _allowance(design, problem, point, x, minima.label, a, b)
    A = -rows_in_basis(a, problem.basis, problem.unseen)
    # A ray may leave a constraint by a small share of the angle at which it descends.
    descent = -jnp.sum(problem.ordinary.c * probe) / jnp.abs(problem.ordinary.c).max()
    allowance = jnp.where(is_open, tolerances(x).certificate * descent * jnp.abs(A).max(initial=1e-30), allowance)
    excess = jnp.where(slack < 0, -slack / allowance, 0)
    worst = jnp.argmax(jnp.where(slack == -jnp.inf, jnp.inf, jnp.where(slack < 0, excess, -slack)))
    finding = Violation(jnp.maximum(-slack.min(), 0), excess.max(), u[worst], minima.label[worst])

    fresh = Cuts(u, minima.label, A, jnp.where(usable, b, jnp.inf), jnp.full_like(minima.label, state.rounds + 1))
    z = jnp.where(cutting, jnp.nan_to_num(relaxed.z), state.z)
    cuts, z = _exchanged(design, state, probe, z, fresh, jnp.where(usable, excess, 0))

    beta = _inner_tolerance(design, problem, state)
    exact = problem.largest_row * problem.limits.rho * beta <= tol if design.method == "inexact" else True
    solved = (relaxed.status == Status.OPTIMAL) & exact
    clean = finding.excess <= 1
    undefined = jnp.isinf(finding.violation) & jnp.isfinite(x).all()
    found_ray = is_open & clean & (state.failed_checks > 0)
    # A ray is trusted only after the fine scan has found nothing against it.
    failed_checks = state.failed_checks + (~cutting & ~clean) + (is_open & clean)
    bound = jnp.where(solved & ~has_ray, jnp.maximum(state.bound, relaxed.objective), state.bound)
    better = ~is_open & jnp.isfinite(x).all() & ((finding.excess < state.finding.excess) | clean | ~cutting)
    ends = cutting & ((relaxed.status == Status.INFEASIBLE) | (relaxed.status == Status.INVALID_INPUT))
    progress = (
        (better & cutting & solved)
        | (bound > state.bound + tolerances(x).eps ** 0.8 * jnp.abs(bound))
        | (jnp.isinf(state.bound) & (relaxed.status != Status.NUMERICAL_ERROR))
    )
    idle = jnp.where(progress, 0, state.idle + 1)
    patience = _PATIENCE if design.method == "auto" else _PATIENCE + 4 * len(x)
    rounds = state.rounds + cutting
    converged = cutting & clean & solved
    status = select_status(
        jnp.where(ends, relaxed.status, RUNNING),
        (undefined & state.is_inset, Status.INVALID_INPUT),
        (~cutting & clean & has_ray, Status.UNBOUNDED),
        (~cutting & clean, Status.OPTIMAL),
        (~ends & ~converged & ((idle > patience) | ~jnp.isfinite(x).all()), Status.NUMERICAL_ERROR),
        (~ends & ~converged & (rounds >= problem.limits.max_iter), Status.ITERATION_LIMIT),
    )
    replaces = better | ends | (status == Status.INVALID_INPUT) | jnp.isnan(state.best.y[0])
    best, finding = choose(replaces, (point, finding), (state.best, state.finding))
    return RoundState(
        cuts=cuts,
        z=z,
        point=point,
        best=best,
        finding=finding,
        bound=bound,
        ray=jnp.where(found_ray, relaxed.ray, state.ray),
        stage=jnp.where(converged, jnp.where(has_ray, CHECKING, FINISHING), CUTTING).astype(jnp.int32),
        failed_checks=failed_checks,
        is_inset=state.is_inset | undefined,
        idle=idle,
        status=status,
        rounds=rounds,
        inner_iterations=state.inner_iterations + cutting * relaxed.iterations,
    )
