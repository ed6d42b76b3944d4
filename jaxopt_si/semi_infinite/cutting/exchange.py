"""One member's share of a round: take in the relaxation's answer, then search at it and exchange cuts.

The relaxation keeps the constraints at finitely many t. Those that its answer violates most enter, and those without
a multiplier leave: the exchange method of Hettich and Kortanek (1993), section 7.1.
"""

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxopt_si.convex.task import METHOD_DEFAULT, Solution, Stopping, Task, WarmStart, select_status
from jaxopt_si.convex.tolerances import tolerances
from jaxopt_si.convex.verify.rays import remaining_cost, status_with_ray
from jaxopt_si.core.status import RUNNING, Status
from jaxopt_si.execution.lanes import choose
from jaxopt_si.execution.linalg import matvec
from jaxopt_si.semi_infinite.cutting.local_search import Minima, refine
from jaxopt_si.semi_infinite.cutting.scanning import SEARCH_SHARE, deepest_dips, scan, worst_minima
from jaxopt_si.semi_infinite.cutting.start import TINY_MARGIN, cost_and_slope, least_cost_size, rows_in_basis
from jaxopt_si.semi_infinite.cutting.state import (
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
_STALLED = 2  # such rounds, after which the level method takes over
_LEAST_SHARE = 1e-4  # of a constraint's largest terms, below which those at its minima are not taken to be
_MOST_INSETS = 2
# Powers of the machine's epsilon, so that each serves both precisions. Their values are those in float64.
_FAR = -0.8  # 3e12: the start of a ray is lost in its length, and the slack keeps a fifth of its digits
_IDLE = 0.6  # 4e-10: a smaller share of the largest multiplier is the relaxation's error
_OF_OFFSET = 0.4  # on the resolution: a fit's error is a small difference from b, and is judged against this share

# Cuts compete for slots by the round in which they were last used. These ranks lie between or below those.
_SLACKNESS = 1 / 4  # the most that slackness takes off, which only breaks ties
_ENTERING = -1 / 2  # after the cuts in use, and before all others
_EMPTY = -1
_UNWANTED = -2


def _has_ray(state: RoundState) -> Array:
    return jnp.any(state.ray != 0)


def _inner_tolerance(design: Discretisation, problem: SemiInfiniteProblem, state: RoundState) -> Array:
    """The accuracy of this round's relaxation. In Hikima and Hayashi's method it is beta_k, down to a floor."""
    limits = problem.limits
    usual = tolerances(problem.basis).optimal
    if design.method == "auto":
        return jnp.full_like(limits.tol, usual)
    floor = limits.tol / (2 * jnp.maximum(problem.largest_row * limits.rho, 1))
    if design.method == "inexact":
        return jnp.maximum(limits.beta * limits.beta_decay**state.rounds, floor)
    return jnp.minimum(floor, usual)


def relaxation(design: Discretisation, member: tuple[SemiInfiniteProblem, RoundState]) -> Task:
    problem, state = member
    program = problem.ordinary
    cuts = state.cuts
    P, c = jax.tree.map(lambda cost: remaining_cost(cost, _has_ray(state)), (program.P, program.c))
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
    far = (1 + jnp.abs(relaxed.x).max()) * jnp.finfo(relaxed.x.dtype).eps ** _FAR
    return jnp.where(state.stage == CUTTING, relaxed.x + far * relaxed.ray, state.point.y)


def _label_allowance(problem: SemiInfiniteProblem, y: Array) -> Array:
    """For each label, about the violation that passes. It sets how closely the search looks."""
    info = jnp.finfo(y.dtype)
    size = problem.term_sizes(y)
    round_off = jnp.maximum(info.eps * size / SEARCH_SHARE, problem.noise) + info.tiny**0.5
    return jnp.maximum(problem.limits.tol * jnp.minimum(size, 1), round_off)


def seeds(design: Discretisation, fine: bool, member: tuple[SemiInfiniteProblem, RoundState, Solution]) -> Minima:
    """Where the local search is to start, from the coarse scan of a round or the fine one of a check."""
    problem, state, relaxed = member
    constraints = problem.constraints.inset(state.insets)
    y = _probe(problem, state, relaxed)
    x = matvec(problem.basis, y)
    allowance = _label_allowance(problem, y)
    scanned = scan(constraints, x, design.fine if fine else design.coarse, allowance)
    return (
        worst_minima(constraints, x, scanned, design.minima, allowance)
        if fine
        else deepest_dips(scanned, design.minima)
    )


def _point_of(problem: SemiInfiniteProblem, state: RoundState, relaxed: Solution) -> ContactSolution:
    """The relaxation's answer, with the cuts that bear most as its contact points."""
    cuts = state.cuts
    on_cuts, z = jnp.split(jnp.nan_to_num(relaxed.z), [len(cuts.b)])
    force = on_cuts * jnp.abs(cuts.A).max(axis=1, initial=1e-30)
    _, bearing = lax.top_k((force / force.max(initial=1e-30)).astype(jnp.float32), len(relaxed.x))
    objective, _ = cost_and_slope(problem.ordinary, relaxed.x)
    contacts = (cuts.u[bearing], cuts.label[bearing], on_cuts[bearing])
    point = ContactSolution(relaxed.x, objective, z, *contacts, relaxed.dual_residual, relaxed.gap)
    # A level problem's multipliers are not the user's. Those of the last relaxation still prove its bound.
    return choose(state.is_stalled, state.point._replace(y=relaxed.x, objective=objective), point)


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
    if design.method != "auto":
        return jnp.full_like(b, tol)
    resolution = tolerances(x).resolution
    terms = matvec(jnp.abs(a), jnp.abs(x)) + jnp.abs(b)
    size = jnp.max(jnp.where(label[:, None] == label, terms, 0), axis=1)
    size = jnp.maximum(size * (TINY_MARGIN if design.is_fit else 1), _LEAST_SHARE * problem.term_sizes(point.y)[label])
    resolvable = jnp.maximum(resolution**_OF_OFFSET * jnp.abs(b), resolution * terms)
    by_terms = jnp.maximum(jnp.minimum(size, 1), resolvable)
    price = jnp.sum(jnp.where(label[:, None] == point.label, point.multipliers, 0), axis=1)
    by_cost = jnp.maximum(jnp.abs(point.objective), least_cost_size(problem.ordinary, point.y)) / price
    return jnp.maximum(tol * jnp.minimum(by_terms, by_cost), problem.noise)


def _exchanged(
    design: Discretisation, state: RoundState, y: Array, z: Array, fresh: Cuts, excess: Array
) -> tuple[Cuts, Array]:
    """Violated cuts take the slots of those that have gone unused for longest, the slackest first."""
    cuts = state.cuts
    now = state.rounds + 1
    on_cuts, on_others = jnp.split(z, [len(cuts.b)])
    is_active = on_cuts > tolerances(z).eps ** _IDLE * on_cuts.max()
    cuts = cuts._replace(used=jnp.where(is_active, now, cuts.used))
    is_worst = jnp.arange(len(excess)) == jnp.argmax(excess)
    wanted = excess > SEARCH_SHARE if design.method == "auto" else is_worst
    wanted |= jnp.isfinite(fresh.b) & design.is_curved  # Newton's step needs every tangent at the new point
    distance = jnp.abs(cuts.b - matvec(cuts.A, y)) / jnp.abs(cuts.A).max(axis=1, initial=1e-30)
    slackness = jnp.nan_to_num(distance / jnp.max(distance, where=jnp.isfinite(distance), initial=0)) * _SLACKNESS
    # The worst violation always gets a slot: at an interior point, every cut may seem to be in use.
    entering = jnp.where(wanted, now + _ENTERING + is_worst, _UNWANTED)
    rank = [jnp.where(jnp.isfinite(cuts.b), cuts.used - slackness, _EMPTY), entering]
    kept = lax.top_k(jnp.concatenate([part.astype(jnp.float32) for part in rank]), len(cuts.b))[1]
    cuts, on_cuts = jax.tree.map(
        lambda *parts: jnp.concatenate(parts)[kept], (cuts, on_cuts), (fresh, jnp.zeros_like(fresh.b))
    )
    return cuts, jnp.concatenate([on_cuts, on_others])


def exchange(design: Discretisation, member: tuple[SemiInfiniteProblem, RoundState, Solution, Minima]) -> RoundState:
    """Searches from the `Minima` at the relaxation's answer, or in a check at the finished point."""
    problem, state, relaxed, minima = member
    cutting = state.stage == CUTTING
    point = choose(cutting, _point_of(problem, state, relaxed), state.point)
    probe = _probe(problem, state, relaxed)
    fresh, excess, worst = _search(design, problem, state, relaxed, point, minima)
    z = jnp.where(cutting, jnp.nan_to_num(relaxed.z), state.z)
    cuts, z = _exchanged(design, state, probe, z, fresh, excess)
    state = _next_state(design, problem, state, relaxed, point, worst, jnp.isfinite(probe).all())
    return state._replace(cuts=cuts, z=z)


def _search(
    design: Discretisation,
    problem: SemiInfiniteProblem,
    state: RoundState,
    relaxed: Solution,
    point: ContactSolution,
    minima: Minima,
) -> tuple[Cuts, Array, Violation]:
    """A cut at each local minimum, its violation in units of what passes, and the worst of them."""
    constraints = problem.constraints.inset(state.insets)
    probe = _probe(problem, state, relaxed)
    x = matvec(problem.basis, probe)
    precision = jnp.maximum(SEARCH_SHARE * _label_allowance(problem, probe)[minima.label], problem.noise / 2)
    u, slack = refine(constraints, x, minima, precision)
    a, b = constraints.rows(problem.tangent_point(x), u, minima.label)
    is_usable = jnp.isfinite(a).all(axis=1) & jnp.isfinite(b)
    a = jnp.where(is_usable[:, None], a, 0)
    b = jnp.where(is_usable, b, 0)
    A = -rows_in_basis(a, problem.basis, problem.unseen)

    # A ray may leave a constraint by a small share of the angle at which it descends.
    descent = -jnp.sum(problem.ordinary.c * probe) / jnp.abs(problem.ordinary.c).max()
    row_size = jnp.maximum(jnp.abs(A).max(axis=1), problem.row_sizes.max(axis=1)[minima.label])
    for_a_ray = tolerances(x).certificate * descent * row_size
    allowance = jnp.where(
        _is_open(state, relaxed), for_a_ray, _allowance(design, problem, point, x, minima.label, a, b)
    )
    excess = jnp.where(slack < 0, -slack / allowance, 0)

    k = jnp.argmax(jnp.where(slack == -jnp.inf, jnp.inf, jnp.where(slack < 0, excess, -slack)))
    worst = Violation(jnp.maximum(-slack.min(), 0), excess.max(), u[k], minima.label[k])
    cuts = Cuts(u, minima.label, A, jnp.where(is_usable, b, jnp.inf), jnp.full_like(minima.label, state.rounds + 1))
    return cuts, jnp.where(is_usable, excess, 0), worst


def _next_state(
    design: Discretisation,
    problem: SemiInfiniteProblem,
    state: RoundState,
    relaxed: Solution,
    point: ContactSolution,
    worst: Violation,
    has_point: Array,
) -> RoundState:
    """What the round means for the member: its best point, bound, stage and status. The cuts stay as they were."""
    limits = problem.limits
    cutting = state.stage == CUTTING
    is_open = _is_open(state, relaxed)
    has_ray = _has_ray(state)
    is_solved = relaxed.status == Status.OPTIMAL
    if design.method == "inexact":  # the paper stops once M rho beta_k <= gamma
        is_solved &= problem.largest_row * limits.rho * _inner_tolerance(design, problem, state) <= limits.tol
    is_clean = worst.excess <= 1
    is_undefined = jnp.isinf(worst.violation) & has_point
    has_converged = cutting & is_clean & is_solved
    has_passed = ~cutting & is_clean
    relaxation_decides = cutting & ((relaxed.status == Status.INFEASIBLE) | (relaxed.status == Status.INVALID_INPUT))

    # A ray is trusted only after the fine scan, which a failed check switches on, has found nothing against it.
    found_ray = is_open & is_clean & (state.failed_checks > 0) & (not design.is_fit)
    failed_checks = state.failed_checks + (~cutting & ~is_clean) + (is_open & is_clean)

    relaxed_bound = relaxed.objective - relaxed.gap * jnp.abs(relaxed.objective)
    bound = jnp.where(is_solved & ~has_ray, jnp.maximum(state.bound, relaxed_bound), state.bound)
    is_better = ~is_open & has_point & ((worst.excess < state.finding.excess) | is_clean | ~cutting)
    bound_rose = bound > state.bound + limits.tol * jnp.abs(bound)
    awaits_bound = jnp.isinf(state.bound) & (relaxed.status != Status.NUMERICAL_ERROR)
    idle = jnp.where((is_better & cutting & is_solved) | bound_rose | awaits_bound, 0, state.idle + 1)
    patience = _PATIENCE if design.method == "auto" else _PATIENCE + 4 * len(point.y)
    rounds = state.rounds + cutting

    can_stall = jnp.isfinite(bound) & ~has_ray & (design.method == "auto" and problem.ordinary.P is None)
    is_unfinished = ~relaxation_decides & ~has_converged
    status = select_status(
        jnp.where(relaxation_decides, relaxed.status, RUNNING),
        (is_undefined & (state.insets >= _MOST_INSETS), Status.INVALID_INPUT),
        (has_passed, Status.OPTIMAL),
        (is_unfinished & ((idle > patience) | ~has_point), Status.NUMERICAL_ERROR),
        (is_unfinished & (rounds >= limits.max_iter), Status.ITERATION_LIMIT),
    )
    replaces_best = is_better | relaxation_decides | (status == Status.INVALID_INPUT) | jnp.isnan(state.best.y[0])
    best, finding = choose(replaces_best, (point, worst), (state.best, state.finding))
    return state._replace(
        point=point,
        best=best,
        finding=finding,
        bound=bound,
        ray=jnp.where(found_ray, relaxed.ray, state.ray),
        stage=jnp.where(has_converged, jnp.where(has_ray, CHECKING, FINISHING), CUTTING).astype(jnp.int32),
        failed_checks=failed_checks,
        insets=state.insets + is_undefined,
        idle=idle,
        is_stalled=can_stall & (state.is_stalled | (idle >= _STALLED)),
        status=status_with_ray(status, has_ray),
        rounds=rounds,
        inner_iterations=state.inner_iterations + cutting * relaxed.iterations,
    )
