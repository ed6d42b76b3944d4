"""The optimality conditions of the constraints that are active at a point: for a last polish, and for derivatives."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxopt_si.core.program import Program
from jaxopt_si.execution.batching import vmap_members
from jaxopt_si.execution.compiling import compiled
from jaxopt_si.execution.lanes import choose

_ACTIVE = 1e-8  # of a constraint's terms
_INWARD = 1e-14  # towards the centre, where an infinite slope is merely steep
_RANK = 1e-10
_NEWTON_STEPS = 5


class UserProblem(NamedTuple):
    """The user's problem: the program's cost plus and minus functions, with others held to a side of zero."""

    program: Program
    plus: tuple[Any, ...] = ()
    minus: tuple[Any, ...] = ()
    at_most_zero: tuple[Any, ...] = ()
    at_least_zero: tuple[Any, ...] = ()

    def objective(self, x: Array) -> Array:
        return self.program.c @ x + sum(jnp.sum(fn(x)) for fn in self.plus) - sum(jnp.sum(fn(x)) for fn in self.minus)

    def excess(self, x: Array) -> Array:
        """Of every constraint, equalities first."""
        p = self.program
        bounds = [sign * (x - bound) for sign, bound in ((-1, p.lower), (1, p.upper)) if bound is not None]
        curved = [jnp.ravel(fn(x)) for fn in self.at_most_zero] + [-jnp.ravel(fn(x)) for fn in self.at_least_zero]
        return jnp.concatenate([p.A_eq @ x - p.b_eq, p.A_ub @ x - p.b_ub, *bounds, *curved])


class _Linearised(NamedTuple):
    active: Array
    multipliers: Array
    by_excess: Array  # a Newton step is -by_excess @ excess - by_slope @ (the Lagrangian's slope)
    by_slope: Array


def _active(statement: UserProblem, x: Array, tolerance: Array | float) -> Array:
    rows = jax.jacfwd(statement.excess)(x)
    excess = statement.excess(x)
    is_equality = jnp.arange(len(excess)) < len(statement.program.b_eq)
    return is_equality | (excess >= -tolerance * jnp.nan_to_num(jnp.abs(rows)) @ (1 + jnp.abs(x)))


def _lagrangian(statement: UserProblem, multipliers: Array, x: Array) -> Array:
    return statement.objective(x) + multipliers @ jnp.where(multipliers != 0, statement.excess(x), 0)


def _linearised(statement: UserProblem, x: Array, active: Array) -> _Linearised:
    rows = jnp.where(active[:, None], jax.jacfwd(statement.excess)(x), 0)
    lengths = jnp.linalg.norm(rows, axis=1)
    lengths = jnp.where(lengths > 0, lengths, 1)
    inverse = jnp.linalg.pinv(rows / lengths[:, None], rtol=_RANK) / lengths
    multipliers = jnp.where(active, -jax.grad(statement.objective)(x) @ inverse, 0)
    free = jnp.eye(len(x)) - inverse @ rows
    free = jnp.where(jnp.abs(free) > _RANK, free, 0)
    moves = jnp.any(free != 0, axis=0)
    H = jnp.where(
        moves[:, None], jnp.nan_to_num(jax.hessian(functools.partial(_lagrangian, statement, multipliers))(x)), 0
    )
    by_slope = free @ jnp.linalg.pinv(free @ (H * moves) @ free, rtol=_RANK, hermitian=True) @ free
    return _Linearised(active, multipliers, inverse - by_slope @ H @ inverse, by_slope)


def _newton_step(statement: UserProblem, x: Array, at: _Linearised) -> Array:
    slope = jax.grad(functools.partial(_lagrangian, statement, at.multipliers))(x)
    return -at.by_excess @ jnp.where(at.active, statement.excess(x), 0) - at.by_slope @ slope


@compiled()
def polished(statement: UserProblem, x: Array, tolerance: Array) -> Array:
    """Newton's method with the constraints within `tolerance` held. The caller judges the result."""

    def polish(member: tuple[UserProblem, Array]) -> Array:
        statement, start = member
        active = _active(statement, start, tolerance)
        return lax.fori_loop(
            0, _NEWTON_STEPS, lambda _, x: x + _newton_step(statement, x, _linearised(statement, x, active)), start
        )

    return vmap_members(polish, 1, (statement, x))


@jax.jit
def changes(statement: UserProblem, x: Array, centre: Array, solved: Array) -> tuple[Array, Array]:
    """Zeros that have the derivatives of x and of the objective."""

    def of_member(member: tuple[UserProblem, Array, Array, Array]) -> tuple[Array, Array]:
        statement, x, centre, solved = member
        fixed = lax.stop_gradient(statement)
        x = x + _INWARD * (centre - x)
        statement = choose(solved, statement, fixed)  # a failed member's NaN must not reach data that it shares
        at = _linearised(fixed, x, _active(fixed, x, _ACTIVE))
        moving = _newton_step(statement, x, at), _lagrangian(statement, at.multipliers, x)
        return jax.tree.map(lambda v: jnp.where(solved, v - lax.stop_gradient(v), 0), moving)

    return vmap_members(of_member, 1, (statement, x, centre, solved))
