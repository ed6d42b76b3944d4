"""The reduced optimality system: near a contact point, the least slack is a smooth, concave function of y.

    slack(y, u) - |r|^2 / 2,   where r is the slope in u, divided by the root of the curvature in u.

This is the local reduction of Hettich and Kortanek (1993). Newton's method on it finishes a solve, and its
linearisation gives derivatives.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxopt_si.execution.lanes import choose
from jaxopt_si.execution.linalg import add_diagonal, cholesky, matvec, outer_sum, vecmat
from jaxopt_si.semi_infinite.constraints import Constraints
from jaxopt_si.semi_infinite.cutting.local_search import Minima, refine
from jaxopt_si.semi_infinite.cutting.start import cost_and_slope, least_cost_size
from jaxopt_si.semi_infinite.cutting.state import (
    CHECKING,
    ContactSolution,
    Discretisation,
    RoundState,
    SemiInfiniteProblem,
)

_ROUND_OFF = 4
_NEWTON_STEPS = 5
_NEWTON_ATTEMPTS = 2  # after so many failed checks, the relaxation's own answer stands

_ACROSS_KINKS = 0.43  # between 1/3 and 1/2, as one step must serve a smooth contact and a kink
_ROOM_FOR_ROUND_OFF = 50  # a slack is a sum of larger terms that cancel, so its error is many times eps
_WIDEST = 0.03  # of the distance between contacts. Only float32 reaches it, and a wider step would blur the curvature
_FEWEST_CONTACTS = 8  # the user's function may have waves of its own, however few the variables are


class Local(NamedTuple):
    """The slack and its slope in u at each contact point, with their gradients in y."""

    slack: Array
    row: Array
    slope: Array  # (slots, dimension)
    slope_rows: Array
    root: Array  # (slots, dimension, dimension): of the inverse curvature; zero where there is none


def _spacing(y: Array, across: bool) -> float:
    """Of the central differences in t, which is in [0, 1].

    Their round-off is eps / h. It balances an error of h^2 at h = eps^(1/3), and an error of h at h = eps^(1/2). The
    step is a share of the distance between contact points, of which there are about as many as variables.
    """
    exponent = _ACROSS_KINKS if across else 1 / 3
    return min(_ROOM_FOR_ROUND_OFF * float(jnp.finfo(y.dtype).eps) ** exponent, _WIDEST) / max(len(y), _FEWEST_CONTACTS)


def local_model(constraints: Constraints, basis: Array, point: ContactSolution, across: bool) -> Local:
    """Slopes are differences across the contact point, so that a kink shows as a sharp bend that moves with the data.

    With `across`, so is the slack: the mean of both sides has derivatives where the kink itself has none.
    """
    d = point.u.shape[1]
    x = matvec(basis, point.y)
    spacing = _spacing(point.y, across)
    offsets = spacing * jnp.concatenate([jnp.eye(d), -jnp.eye(d), jnp.zeros((int(not across), d))]).astype(x.dtype)

    def slack_and_slope(x: Array, u: Array, label: Array) -> Array:
        values = jax.vmap(constraints.slack, (None, 0, None))(x, u + offsets, label)
        return jnp.append(values.mean() if across else values[-1], (values[:d] - values[d : 2 * d]) / (2 * spacing))

    def at_contact(u: Array, label: Array) -> tuple[Array, Array, Array]:
        values, pull_back = jax.vjp(lambda x: slack_and_slope(x, u, label), x)
        curvature = jax.jacfwd(lambda u: slack_and_slope(x, u, label)[1:])(u)
        return values, outer_sum(jax.vmap(pull_back)(jnp.eye(d + 1, dtype=x.dtype))[0], basis.T), curvature

    values, rows, H = jax.vmap(at_contact)(point.u, point.label)
    H = jnp.moveaxis(lax.stop_gradient(H + jnp.swapaxes(H, 1, 2)) / 2, 0, -1)
    ridge = jnp.finfo(x.dtype).eps ** 0.5 * jnp.abs(H).max(axis=(0, 1))
    root = jnp.moveaxis(cholesky(add_diagonal(H, jnp.broadcast_to(ridge, H.shape[1:]))).inverse_factor(), -1, 0)
    sound = (point.multipliers != 0) & jnp.isfinite(root).all(axis=(1, 2))
    return Local(values[:, 0], rows[:, 0], values[:, 1:], rows[:, 1:], jnp.where(sound[:, None, None], root, 0))


def whitened(local: Local) -> tuple[Array, Array]:
    """r and its gradient in y."""
    r = jax.vmap(matvec)(local.root, local.slope)
    return r, jax.vmap(outer_sum)(local.root, jnp.swapaxes(local.slope_rows, 1, 2))


def bending(multipliers: Array, W: Array) -> Array:
    """What the contact points' freedom to move adds to the Hessian of the Lagrangian."""
    flat = W.reshape(-1, W.shape[-1]).T
    return outer_sum(flat * jnp.repeat(multipliers, W.shape[1]), flat)


def curvature(constraints: Constraints, basis: Array, point: ContactSolution) -> Array:
    """The Hessian of the Lagrangian in y, with the contact points held."""

    def lagrangian(y: Array) -> Array:
        first = jnp.argmax(point.multipliers)  # stands in for the empty slots, where the slack may be NaN
        source = jnp.where(point.multipliers > 0, jnp.arange(len(point.label)), first)
        slacks = jax.vmap(constraints.slack, (None, 0, 0))(matvec(basis, y), point.u[source], point.label[source])
        return -jnp.sum(point.multipliers * slacks)

    return jnp.nan_to_num(jax.hessian(lagrangian)(point.y), posinf=0, neginf=0)


def finish(design: Discretisation, member: tuple[SemiInfiniteProblem, RoundState]) -> RoundState:
    problem, state = member
    problem = problem._replace(constraints=problem.constraints.inset(state.insets))
    terms = matvec(jnp.abs(state.cuts.A), jnp.abs(state.point.y))
    round_off = jnp.maximum(_ROUND_OFF * jnp.finfo(terms.dtype).eps * jnp.mean(terms), problem.noise)
    point = _merged(problem, state.point, round_off)
    if design.method == "auto":
        polished, error = _newton(problem, point)
        point = choose((error <= problem.limits.tol) & (state.failed_checks < _NEWTON_ATTEMPTS), polished, point)
    return state._replace(point=point, stage=jnp.int32(CHECKING))


def _merged(problem: SemiInfiniteProblem, point: ContactSolution, precision: Array) -> ContactSolution:
    """Cuts that straddle one contact point slide down to it, and pool their multipliers."""
    reach = 0.03 / len(point.y)
    is_active = point.multipliers > 0
    minima = Minima(point.u, point.label, jnp.where(is_active, reach, 0).astype(point.y.dtype))
    u, _ = refine(problem.constraints, matvec(problem.basis, point.y), minima, jnp.full_like(minima.reach, precision))
    same = (jnp.abs(u[:, None] - u).max(axis=-1) < reach / 4) & (point.label[:, None] == point.label) & is_active
    leader = jnp.argmax(same, axis=1)
    return point._replace(u=u, multipliers=jnp.zeros_like(point.y).at[leader].add(point.multipliers * is_active))


def _ordinary_rows(problem: SemiInfiniteProblem) -> tuple[Array, Array, Array]:
    """(A, b), and which of the rows are equalities."""
    program = problem.ordinary
    b = jnp.concatenate([program.b_ub, program.b_eq])
    return jnp.concatenate([program.A_ub, program.A_eq]), b, jnp.arange(len(b)) >= len(program.b_ub)


def _newton(problem: SemiInfiniteProblem, start: ContactSolution) -> tuple[ContactSolution, Array]:
    """Holds the active constraints as equalities. Also returns how far the result is from optimal, the search apart."""
    program = problem.ordinary
    n = len(start.y)
    eps = jnp.finfo(start.y.dtype).eps
    A, b, is_equality = _ordinary_rows(problem)
    weight = jnp.where(is_equality, jnp.inf, start.z * jnp.abs(A).max(axis=1))
    chosen = jnp.argsort(-weight)[: n + len(program.b_eq)]
    force = jnp.abs(cost_and_slope(program, start.y)[1]).max() + jnp.abs(program.c).max()
    held = jnp.concatenate([start.multipliers > 0, weight[chosen] > eps**0.5 * force])
    stiffness = jnp.where(force > 0, force, 1) / jnp.where(jnp.any(start.y != 0), jnp.abs(start.y).max(), 1)

    def step(carry: tuple[Array, Array, ContactSolution, Array]) -> tuple[Array, Array, ContactSolution, Array]:
        count, _, point, smooth = carry
        local = local_model(problem.constraints, problem.basis, point, across=False)
        r, W = whitened(local)
        # The search has found each minimum. Where the model promises more, there is a kink, which stays put.
        is_minimum = jnp.sum(r**2, axis=1) <= 100 * eps * matvec(jnp.abs(local.row), jnp.abs(point.y))
        smooth = jnp.where(count == 0, is_minimum, smooth)
        r = r * smooth[:, None]
        W = W * smooth[:, None, None]
        # The reduced slack and its gradient, stacked on the ordinary rows.
        rows = jnp.concatenate([jnp.einsum("kd,kdn->kn", r, W) - local.row, A[chosen]])
        slack = jnp.concatenate([local.slack - jnp.sum(r**2, axis=1) / 2, (b - matvec(A, point.y))[chosen]])
        rows, slack, z = (
            jnp.where(held, v.T, 0).T for v in (rows, slack, jnp.append(point.multipliers, point.z[chosen]))
        )
        H = bending(point.multipliers, W) + (0 if program.P is None else (program.P + program.P.T) / 2)
        if problem.domain is not None:
            H += curvature(problem.constraints, problem.basis, point)
        dy, dz = _solve_kkt(H, rows, cost_and_slope(program, point.y)[1] + vecmat(z, rows), slack, stiffness)
        # Each contact point follows its minimum.
        du = -jax.vmap(vecmat)(r + jnp.einsum("kdn,n->kd", W, dy), local.root)
        on_contacts, on_rows = jnp.split(jnp.where(held, z + dz, 0), [n])
        z = jnp.zeros_like(point.z).at[chosen].set(on_rows)
        moving = jnp.maximum(jnp.abs(du).max() * n, jnp.abs(dy).max() / jnp.abs(point.y).max()) > eps**0.5
        return count + 1, moving, point._replace(y=point.y + dy, z=z, u=point.u + du, multipliers=on_contacts), smooth

    first = jnp.int32(0), jnp.array(True), start, jnp.zeros(n, bool)
    point = lax.while_loop(lambda carry: (carry[0] < _NEWTON_STEPS) & carry[1], step, first)[2]
    point = point._replace(
        multipliers=jnp.maximum(point.multipliers, 0), z=jnp.where(is_equality, point.z, jnp.maximum(point.z, 0))
    )

    return graded(problem, point, force)


def graded(problem: SemiInfiniteProblem, point: ContactSolution, force: Array) -> tuple[ContactSolution, Array]:
    """The point with its objective and residuals, and the largest of those. `force` is the size of the cost's slope."""
    program = problem.ordinary
    n = len(point.y)
    A, b, is_equality = _ordinary_rows(problem)
    a, at_zero = problem.constraints.rows(problem.tangent_point(matvec(problem.basis, point.y)), point.u, point.label)
    rows = jnp.concatenate([-outer_sum(a, problem.basis.T), A])
    rhs = jnp.concatenate([at_zero, b])
    z = jnp.append(point.multipliers, point.z)
    objective, slope = cost_and_slope(program, point.y)
    stationarity = slope + vecmat(z, jnp.where(z[:, None] != 0, rows, 0))
    slack = rhs - matvec(rows, point.y)
    dual = jnp.abs(stationarity).max() / jnp.where(force > 0, force, 1)
    gap = jnp.abs(jnp.sum(stationarity * point.y)) + jnp.sum(jnp.abs(jnp.where(z != 0, z * slack, 0)))
    gap /= jnp.maximum(jnp.abs(objective), least_cost_size(program, point.y))
    missed = jnp.where(is_equality, jnp.abs(slack[n:]), -slack[n:])
    primal = jnp.max(missed / (matvec(jnp.abs(A), jnp.abs(point.y)) + jnp.abs(b)), where=missed > 0, initial=0)
    error = jnp.max(jnp.stack([100 * primal, dual, gap]))
    return point._replace(objective=objective, dual_residual=dual, gap=gap), error


def _solve_kkt(H: Array, rows: Array, stationarity: Array, slack: Array, stiffness: Array) -> tuple[Array, Array]:
    """Lightly regularised, as contact points may repeat and optima may be many. Later steps undo the bias."""
    n = len(H)
    shift = jnp.finfo(H.dtype).eps ** 0.65
    size = jnp.abs(rows).max(axis=1)
    unit = 1 / jnp.where(size > 0, size, 1)
    K = jnp.block(
        [[H / stiffness, (rows * unit[:, None]).T], [rows * unit[:, None], jnp.zeros((len(rows),) * 2, H.dtype)]]
    )
    K = add_diagonal(K, jnp.where(jnp.arange(len(K)) < n, shift, -shift).astype(H.dtype))
    step = jnp.linalg.solve(K, jnp.concatenate([-stationarity / stiffness, slack * unit]))
    return step[:n], step[n:] * unit * stiffness
