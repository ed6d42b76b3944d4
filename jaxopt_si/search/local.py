"""The optimality conditions of the constraints that are active at a point: for a last polish, and for derivatives.

With J the active constraints' Jacobian, Z the projection onto its null space and H the Hessian of the Lagrangian L,
Newton's step is that of the null-space method:

    dx = -(I - N H) J^+ excess - N grad L,      N = Z (Z H Z)^+ Z.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxopt_si.core.derivatives import first_order_only, with_unknown_derivatives
from jaxopt_si.core.functions import Function
from jaxopt_si.core.program import Program
from jaxopt_si.core.settings import standard_settings
from jaxopt_si.core.types import Data
from jaxopt_si.execution.batching import vmap_members
from jaxopt_si.execution.compiling import compiled
from jaxopt_si.execution.lanes import choose
from jaxopt_si.search.kinks import Kinks, find_kinks
from jaxopt_si.search.quadratic import Quadratic
from jaxopt_si.search.statement import UserProblem
from jaxopt_si.search.units import Units

_ACTIVE = 1e-8  # of a constraint's terms
_KINK_RADIUS = 1e-7  # of a variable's size
_INWARD = 1e-14  # towards the centre, where an infinite slope is merely steep
_RANK = 1e-10
_NEWTON_STEPS = 5
POLISH_TOLERANCES = (1e-3, 1e-5, 1e-8)  # a point within the gap may be the root of it away from its constraints


class _SmoothProblem(NamedTuple):
    """One member's problem, with each convex function that has a kink at x replaced as in `kinks`.

    A minimum can rest on the kink of a convex function, but never on that of a concave one.
    """

    given: UserProblem
    in_plus: tuple[Kinks | None, ...]
    in_constraints: tuple[Kinks | None, ...]

    def objective(self, x: Array) -> Array:
        plus = sum(jnp.sum(value) for value in _pieces(self.given.plus, self.in_plus, x))
        return self.given.program.c @ x + plus - sum(jnp.sum(fn(x)) for fn in self.given.minus)

    def _equalities(self, x: Array) -> Array:
        p = self.given.program
        return jnp.concatenate([p.A_eq @ x - p.b_eq, *(jnp.ravel(fn(x)) for fn in self.given.zero)])

    def excess(self, x: Array) -> Array:
        """Of the equalities, the linear inequalities, the curved ones, and the equations of the kinks."""
        p = self.given.program
        lower, upper = _box(p)
        linear = [p.A_ub @ x - p.b_ub, lower - x, x - upper]
        reverse = [-jnp.ravel(fn(x)) for fn in self.given.at_least_zero]
        convex = _pieces(self.given.at_most_zero, self.in_constraints, x)
        pairs = zip(self.given.plus + self.given.at_most_zero, self.in_plus + self.in_constraints, strict=True)
        on_kinks = [kinks.equations(fn, x).ravel() for fn, kinks in pairs if kinks is not None]
        return jnp.concatenate([self._equalities(x), *linear, *reverse, *convex, *on_kinks])

    def lagrangian(self, multipliers: Array, x: Array) -> Array:
        return self.objective(x) + multipliers @ jnp.where(multipliers != 0, self.excess(x), 0)

    def active(self, x: Array, tolerance: Array | float) -> Array:
        """A mask over `excess`. A constraint's kinks count only where it is itself active."""
        terms = jnp.nan_to_num(jnp.abs(jax.jacfwd(self.excess)(x))) @ (1 + jnp.abs(x))
        is_tight = self.excess(x) >= -tolerance * terms
        is_tight |= jnp.arange(len(is_tight)) < len(self._equalities(x))

        n = len(x)
        all_kinks = [kinks for kinks in self.in_plus + self.in_constraints if kinks is not None]
        is_tight = is_tight[: len(is_tight) - n * sum(len(kinks.mixing) for kinks in all_kinks)]
        on_kinks = [jnp.ones(n, bool) for kinks in self.in_plus if kinks is not None]
        entries = [len(value) for value in _pieces(self.given.at_most_zero, self.in_constraints, x)]
        first = len(is_tight) - sum(entries)
        for kinks, count in zip(self.in_constraints, entries, strict=True):
            if kinks is not None:
                on_kinks.append(jnp.repeat(is_tight[first : first + count], n))
            first += count
        return jnp.concatenate([is_tight, *on_kinks])


class _Linearised(NamedTuple):
    active: Array
    multipliers: Array
    by_excess: Array  # (I - N H) J^+
    by_slope: Array  # N


def _box(program: Program) -> tuple[Array, Array]:
    endless = jnp.full_like(program.c, jnp.inf)
    return -endless if program.lower is None else program.lower, endless if program.upper is None else program.upper


def _pieces(functions: tuple[Function | Quadratic, ...], found: tuple[Kinks | None, ...], x: Array) -> list[Array]:
    return [
        jnp.ravel(fn(x)) if kinks is None else kinks.piece(fn, x) for fn, kinks in zip(functions, found, strict=True)
    ]


def _smoothed(given: UserProblem, x: Array, radius: Array | float, may_kink: bool) -> _SmoothProblem:
    def kinks_of(fn: Function | Quadratic) -> Kinks | None:
        if isinstance(fn, Quadratic) or not may_kink:
            return None
        return find_kinks(fn, x, radius * (1 + jnp.abs(x)), *_box(given.program))

    return _SmoothProblem(given, tuple(map(kinks_of, given.plus)), tuple(map(kinks_of, given.at_most_zero)))


def _linearised(problem: _SmoothProblem, x: Array, active: Array) -> _Linearised:
    J = jnp.where(active[:, None], jax.jacfwd(problem.excess)(x), 0)
    lengths = jnp.linalg.norm(J, axis=1)
    lengths = jnp.where(lengths > 0, lengths, 1)
    J_inverse = jnp.linalg.pinv(J / lengths[:, None], rtol=_RANK) / lengths
    multipliers = jnp.where(active, -jax.grad(problem.objective)(x) @ J_inverse, 0)
    Z = jnp.eye(len(x)) - J_inverse @ J
    Z = jnp.where(jnp.abs(Z) > _RANK, Z, 0)
    # A variable that is held may have infinite curvature, as a square root has at zero.
    moves = jnp.any(Z != 0, axis=0)
    H = jnp.where(moves[:, None], jnp.nan_to_num(jax.hessian(problem.lagrangian, 1)(multipliers, x)), 0)
    N = Z @ jnp.linalg.pinv(Z @ (H * moves) @ Z, rtol=_RANK, hermitian=True) @ Z
    return _Linearised(active, multipliers, J_inverse - N @ H @ J_inverse, N)


def _newton_step(problem: _SmoothProblem, x: Array, at: _Linearised) -> Array:
    slope = jax.grad(problem.lagrangian, 1)(at.multipliers, x)
    return -at.by_excess @ jnp.where(at.active, problem.excess(x), 0) - at.by_slope @ slope


@compiled(static=1)
def polished(may_kink: bool, given: UserProblem, x: Array, tolerance: Array) -> Array:
    """Newton's method with the constraints and kinks within `tolerance` held. The caller checks the result."""

    def polish(member: tuple[UserProblem, Array]) -> Array:
        given, start = member
        problem = _smoothed(given, start, tolerance, may_kink)
        active = problem.active(start, tolerance)

        def step(_: Array, x: Array) -> Array:
            return x + _newton_step(problem, x, _linearised(problem, x, active))

        return lax.fori_loop(0, _NEWTON_STEPS, step, start)

    return vmap_members(polish, 1, (given, x))


@functools.partial(jax.jit, static_argnums=0)
def _solution_changes(
    may_kink: bool, given: UserProblem, x: Array, centre: Array, solved: Array
) -> tuple[Array, Array]:
    """Zeros that have the derivatives of x, those of a Newton step, and of the objective, those of the Lagrangian."""

    def of_member(member: tuple[UserProblem, Array, Array, Array]) -> tuple[Array, Array]:
        given, x, centre, solved = member
        x = x + _INWARD * (centre - x)
        fixed = _smoothed(lax.stop_gradient(given), x, _KINK_RADIUS, may_kink)
        at = _linearised(fixed, x, fixed.active(x, _ACTIVE))
        # A failed member's NaN must not reach data that it shares.
        problem = fixed._replace(given=choose(solved, given, fixed.given))
        moving = (_newton_step(problem, x, at), problem.lagrangian(at.multipliers, x))
        return jax.tree.map(lambda v: jnp.where(solved, v - lax.stop_gradient(v), 0), moving)

    return vmap_members(of_member, 1, (given, x, centre, solved))


@standard_settings()
def changes(
    may_kink: bool, units: Units, y: np.ndarray, centre: np.ndarray, solved: Data, is_rough: Data, given: UserProblem
) -> tuple[Array, ...]:
    """Zeros that have the first derivatives of the user's x and objective. They are NaN where a point `is_rough`."""
    dy, change = _solution_changes(may_kink, given.in_units(units), y, centre, solved)
    dc = given.program.c - lax.stop_gradient(given.program.c)
    moving = units.size * dy, change + jnp.sum(jnp.where(solved[:, None], dc * units.origin, 0), axis=1)
    return tuple(map(first_order_only, with_unknown_derivatives(moving, is_rough, given) if is_rough.any() else moving))
