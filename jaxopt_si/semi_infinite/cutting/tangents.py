"""The rounds for a convex objective and concave constraints, whose cuts are tangents.

The last variable bounds the objective, by one more constraint, which has the last label. Tangents alone converge
slowly (Kelley, 1960). So each relaxation also pays d'(H + mu I)d / 2 for its step d from a centre, with H the Hessian
of the Lagrangian, and the centre moves only if a penalty function falls: the bundle-Newton method of Luksan and Vlcek
(1998). The cuts are valid whatever H is.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxopt_si.convex.task import Solution, Task, WarmStart, select_status
from jaxopt_si.core.program import Program
from jaxopt_si.core.status import RUNNING, Status
from jaxopt_si.execution.lanes import choose
from jaxopt_si.execution.linalg import add_diagonal, matvec
from jaxopt_si.semi_infinite.constraints import Constraints
from jaxopt_si.semi_infinite.cutting import contacts, exchange, start
from jaxopt_si.semi_infinite.cutting.local_search import Minima
from jaxopt_si.semi_infinite.cutting.state import (
    CUTTING,
    Bundle,
    ContactSolution,
    Discretisation,
    Domain,
    Limits,
    RoundState,
    SemiInfiniteProblem,
    WrongCurvature,
)

_LEAST_PROXIMITY = 1e-10  # mu, in units of the objective's first slope
_SMALL_PROXIMITY = 1e-6  # with more, a short step does not show that the optimum is near
_ON_THE_BOUND = 1e-3  # of mu, for the last variable, so that pivoting can solve the relaxation
_MOST_DECADES = 12
_HARMLESS_DECADES = 1  # by which a unit may be wrong
_PROBES = (0, 1e-2, -1e-2, 1, -1, 30, -30)  # distances at which convexity is tested, in the variables' units


def _objective_label(constraints: Constraints) -> int:
    return sum(constraints.entries) - 1


def _objective(constraints: Constraints, x: Array) -> Array:
    return -constraints.each[-1].slacks(x.at[-1].set(0), jnp.zeros(1, x.dtype))[0]


def _lifted(problem: SemiInfiniteProblem, y: Array) -> Array:
    """With the last variable on the objective."""
    return y.at[-1].set(_objective(problem.constraints, matvec(problem.basis, y)) / problem.basis[-1, -1])


def _misfit_of_units(design: Discretisation, constraints: Constraints, x: Array, unit: Array) -> Array:
    """For each variable, the factor by which every function that it enters finds its unit wrong, or else one.

    A function's own unit is the shortest move of that variable which changes it by as much as its value at x.
    """
    u, label, _ = start.first_points(design, constraints, x.dtype)
    has_label = label[:, None] == jnp.arange(sum(constraints.entries))
    slacks = jax.vmap(constraints.slack, (None, 0, 0))
    at_x = slacks(x, u, label)

    def largest(values: Array) -> Array:
        return jnp.max(jnp.where(has_label, jnp.abs(jnp.nan_to_num(values))[:, None], 0), axis=0)

    def changes(factor: Array) -> Array:
        return jax.vmap(lambda move: largest(slacks(x + move, u, label) - at_x))(factor * jnp.diag(unit))

    exponents = jnp.arange(-_MOST_DECADES, _MOST_DECADES + 1, dtype=x.dtype)
    is_enough = (lax.map(changes, 10**exponents) >= largest(at_x)) & (largest(at_x) > 0)
    decades = jnp.where(is_enough.any(axis=0), exponents[is_enough.argmax(axis=0)], jnp.nan)
    agreed = jnp.nan_to_num(jnp.clip(0, jnp.nanmin(decades, axis=1), jnp.nanmax(decades, axis=1)))
    return jnp.where(jnp.abs(agreed) > _HARMLESS_DECADES, 10**agreed, 1)


def begin(
    design: Discretisation, member: tuple[Program, Constraints, Limits, Array]
) -> tuple[SemiInfiniteProblem, RoundState, Array]:
    """As `start.begin`, from a first x. A variable's unit is its range or its size, and the objective's its slope."""
    program, constraints, limits, x0 = member
    n = program.variables
    endless = jnp.full_like(program.c, jnp.inf)
    lower = -endless if program.lower is None else program.lower
    upper = endless if program.upper is None else program.upper
    size = jnp.maximum(jnp.abs(jnp.nan_to_num(x0)), 1)

    def within_range(unit: Array) -> tuple[Array, Array]:
        unit = jnp.where((upper > lower) & (upper - lower < 1e3 * unit), upper - lower, unit)
        return unit, jnp.clip(0, jnp.minimum(lower + unit / 2, upper), jnp.maximum(upper - unit / 2, lower))

    base = jnp.where(jnp.isnan(x0), within_range(size)[1], jnp.clip(x0, lower, upper))
    unit, deep = within_range(size * _misfit_of_units(design, constraints, base, size))
    irregular = np.random.default_rng(0).uniform(-1e-3, 1e-3, n).astype(x0.dtype)  # steps off the tip of a norm
    x = jnp.clip(jnp.where(jnp.isnan(x0), deep + irregular * unit, x0 + 1e-3 * irregular * unit), lower, upper)

    def objective(y: Array) -> Array:
        return _objective(constraints, x + unit * y)

    slope = jnp.abs(jax.grad(objective)(0 * x)).max()
    slope = jnp.where(slope > 1e-12 * jnp.abs(objective(0 * x)), slope, 1)
    basis = jnp.diag(unit.at[-1].set(slope))
    sample = start.first_sample(design, constraints, x)
    given = (start.bounds_as_rows(program), constraints, limits)
    problem, state = start.in_variables(given, sample, basis, jnp.zeros(n, bool), jnp.array(True))

    zero = 0 * slope
    by_label = jnp.zeros(sum(constraints.entries), x.dtype)
    no_evidence = WrongCurvature(x, state.cuts.u[0], state.rounds, zero, zero)
    bundle = Bundle(x + jnp.nan, zero, by_label, by_label, 0 * basis, zero + 1, zero + 1, zero == 0, no_evidence)
    problem = problem._replace(domain=Domain(lower, upper, x))
    return problem, state._replace(bundle=bundle), jnp.zeros(len(constraints.each), bool)


def _metric(problem: SemiInfiniteProblem, bundle: Bundle) -> Array:
    weights = jnp.ones_like(bundle.centre).at[-1].set(_ON_THE_BOUND * jnp.minimum(bundle.proximity, 1))
    return add_diagonal(bundle.trust * bundle.hessian, bundle.proximity * problem.basis[-1, -1] * weights)


def relaxation(design: Discretisation, member: tuple[SemiInfiniteProblem, RoundState]) -> Task:
    """In the step from the centre."""
    problem, state = member
    assert state.bundle is not None
    centre = jnp.nan_to_num(state.bundle.centre)
    task = exchange.relaxation(design, member)
    program = task.program
    sides = {"b_ub": program.b_ub - matvec(program.A_ub, centre), "b_eq": program.b_eq - matvec(program.A_eq, centre)}
    return Task(
        program.updated(P=_metric(problem, state.bundle), **sides), task.stopping, WarmStart(0 * centre, state.z)
    )


def trial(member: tuple[SemiInfiniteProblem, RoundState, Solution]) -> Solution:
    """The relaxation's step as a point. It counts as solved only if the step's own cost no longer matters."""
    problem, state, relaxed = member
    bundle = state.bundle
    assert bundle is not None and problem.domain is not None
    unit = jnp.diagonal(problem.basis)
    is_first = jnp.isnan(bundle.centre[0])
    stepped = bundle.centre + relaxed.x
    x = jnp.clip(jnp.where(is_first, problem.domain.inside, unit * stepped), problem.domain.lower, problem.domain.upper)
    y = _lifted(problem, problem.tangent_point(x) / unit)  # x log x has no value on its bound

    objective = unit[-1] * y[-1]
    size = jnp.maximum(jnp.abs(objective), start.least_cost_size(problem.ordinary, y))
    pull = matvec(_metric(problem, bundle), relaxed.x)  # what the cuts' multipliers leave of the cost
    residual = jnp.max(jnp.abs(pull[:-1]) * jnp.maximum(jnp.abs(y[:-1]), 1)) / size
    gap = (jnp.abs(jnp.sum(pull * relaxed.x)) + jnp.abs(objective - unit[-1] * stepped[-1])) / size
    tol = problem.limits.tol
    is_near = (gap <= tol) & (residual <= jnp.sqrt(tol)) & (bundle.proximity <= _SMALL_PROXIMITY)
    is_unfinished = is_first | ((relaxed.status == Status.OPTIMAL) & ~is_near)
    return relaxed._replace(
        x=y,
        z=jnp.where(is_first, 0, relaxed.z),
        ray=0 * unit,
        objective=objective,
        dual_residual=jnp.where(is_first, jnp.inf, residual),
        gap=jnp.where(is_first, jnp.inf, gap),
        status=select_status(relaxed.status, (is_unfinished, Status.INACCURATE)),
    )


def advance(design: Discretisation, member: tuple[SemiInfiniteProblem, RoundState, Solution, Minima]) -> RoundState:
    """As `exchange.exchange`, which always takes the objective's tangent too. Then the centre may move."""
    problem, old, relaxed, minima = member
    assert old.bundle is not None
    last = _objective_label(problem.constraints)
    minima = minima._replace(label=minima.label.at[-1].set(last), reach=minima.reach.at[-1].set(0))
    state = exchange.exchange(design, (problem, old, relaxed, minima))
    state = state._replace(bundle=choose(old.stage == CUTTING, _next_bundle(problem, state, relaxed), old.bundle))

    # A step may leave a function's domain. A shorter one is tried.
    is_undefined = (state.insets > old.insets) | (jnp.isfinite(relaxed.x[0]) & ~jnp.isfinite(relaxed.objective))
    has_left = ~jnp.isnan(old.bundle.centre[0]) & (old.stage == CUTTING) & is_undefined
    shorter = old.bundle._replace(proximity=10 * old.bundle.proximity)
    status = select_status(old.status, (state.rounds >= problem.limits.max_iter, Status.ITERATION_LIMIT))
    state = choose(has_left, old._replace(bundle=shorter, rounds=state.rounds, status=status), state)

    assert state.bundle is not None
    curves_wrongly, evidence = _wrong_curvature(problem, state)
    starts_undefined = jnp.isnan(old.bundle.centre[0]) & ~jnp.isfinite(relaxed.objective)
    return state._replace(
        bundle=state.bundle._replace(wrong_curvature=choose(curves_wrongly, evidence, state.bundle.wrong_curvature)),
        status=select_status(state.status, (curves_wrongly | starts_undefined, Status.INVALID_INPUT)),
    )


def _next_bundle(problem: SemiInfiniteProblem, state: RoundState, relaxed: Solution) -> Bundle:
    bundle = state.bundle
    assert bundle is not None
    cuts = state.cuts
    point = state.point
    last = _objective_label(problem.constraints)
    nothing = jnp.zeros_like(bundle.prices)
    violations = nothing.at[cuts.label].max(matvec(cuts.A, point.y) - cuts.b).at[last].set(0)
    prices = jnp.maximum(2 * nothing.at[point.label].add(point.multipliers), bundle.prices / 2)
    fall = bundle.objective - relaxed.objective + jnp.sum(prices * (bundle.violations - violations))
    is_early = jnp.isnan(bundle.centre[0]) | (state.rounds <= 2 + state.insets)  # x0 may break the ordinary rows
    is_settled = relaxed.gap <= problem.limits.tol
    moves = jnp.isfinite(fall) & jnp.isfinite(state.finding.violation) & (is_early | (fall > 0) | is_settled)

    # The objective has the weight one, whether or not its cuts bear yet.
    weights = jnp.append(jnp.where(point.label == last, 0, point.multipliers), 1)
    weighted = point._replace(
        u=jnp.pad(point.u, ((0, 1), (0, 0))), label=jnp.append(point.label, jnp.int32(last)), multipliers=weights
    )
    hessian = contacts.curvature(problem.constraints.inset(state.insets), problem.basis, weighted)
    moved = bundle._replace(centre=point.y, objective=relaxed.objective, violations=violations)
    factor = jnp.where(is_settled, 1e-3, jnp.where(moves, 0.2, 2))
    return choose(moves, moved._replace(hessian=_semidefinite(hessian)), bundle)._replace(
        prices=prices, proximity=jnp.maximum(factor * bundle.proximity, _LEAST_PROXIMITY)
    )


def _semidefinite(H: Array) -> Array:
    values, vectors = jnp.linalg.eigh(H)
    return (vectors * jnp.maximum(values, jnp.finfo(H.dtype).eps ** 0.7 * values[-1])) @ vectors.T


def _wrong_curvature(problem: SemiInfiniteProblem, state: RoundState) -> tuple[Array, WrongCurvature]:
    """Compares every cut with its slack, at the last point and along a line through it."""
    assert problem.domain is not None and state.bundle is not None
    cuts = state.cuts
    unit = jnp.diagonal(problem.basis)
    direction = jnp.sin((1 + state.rounds).astype(unit.dtype) * jnp.arange(1, len(unit) + 1, dtype=unit.dtype) ** 2)
    y = jnp.where(jnp.isfinite(state.point.y), state.point.y, problem.domain.inside / unit)
    x = unit * (y + jnp.outer(jnp.asarray(_PROBES, unit.dtype), direction))
    x = jnp.clip(x, problem.domain.lower, problem.domain.upper)
    slack = problem.constraints.inset(state.insets).slack
    values = jax.vmap(jax.vmap(slack, (None, 0, 0)), (0, None, None))(x, cuts.u, cuts.label)
    tangents = cuts.b - (x / unit) @ cuts.A.T
    terms = jnp.abs(cuts.b) + jnp.abs(x / unit) @ jnp.abs(cuts.A.T) + problem.term_sizes(y)[cuts.label]
    excess = jnp.nan_to_num((values - tangents) / terms, posinf=0)
    probe, k = jnp.unravel_index(jnp.argmax(excess), excess.shape)
    evidence = WrongCurvature(x[probe], cuts.u[k], cuts.label[k], values[probe, k], tangents[probe, k])
    return excess[probe, k] > jnp.finfo(unit.dtype).eps ** 0.4, evidence


def finish(design: Discretisation, member: tuple[SemiInfiniteProblem, RoundState]) -> RoundState:
    """If Newton's method fails, there is a kink in x. The rounds then go on, relying more on the cuts."""
    problem, _ = member
    state = contacts.finish(design, member)
    assert state.bundle is not None
    point: ContactSolution = state.point
    constraints = problem.constraints.inset(state.insets)
    merged, _ = contacts.graded(problem._replace(constraints=constraints), point, problem.basis[-1, -1])
    is_exact = jnp.maximum(point.dual_residual, point.gap) <= problem.limits.tol
    y = _lifted(problem, point.y)
    return state._replace(
        point=point._replace(y=y, objective=problem.basis[-1, -1] * y[-1]),
        stage=jnp.where(is_exact, state.stage, CUTTING),
        status=select_status(
            state.status, ((state.status == RUNNING) & ~is_exact & (state.bundle.trust < 1e-12), Status.NUMERICAL_ERROR)
        ),
        bundle=state.bundle._replace(
            trust=state.bundle.trust * jnp.where(is_exact, 1, 0.3),
            is_smooth=merged.dual_residual <= jnp.sqrt(problem.limits.tol),
        ),
    )
