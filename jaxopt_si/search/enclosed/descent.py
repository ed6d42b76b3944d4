"""A local search from many starts at once: sequential quadratic programming in a trust region.

See Nocedal and Wright (2006), chapter 18. It only proposes points, so it may fail.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxopt_si.convex.methods.member import solver
from jaxopt_si.convex.methods.pivoting import ACTIVE_SET
from jaxopt_si.convex.recipe.choices import plan_of
from jaxopt_si.convex.task import METHOD_DEFAULT, Solution, Stopping, Task
from jaxopt_si.core.inputs import make_program
from jaxopt_si.core.status import Status
from jaxopt_si.execution.batching import map_members, vmap_members
from jaxopt_si.execution.compiling import compiled
from jaxopt_si.execution.lanes import choose
from jaxopt_si.search.enclosed.problem import Rows, of_members, values_at
from jaxopt_si.search.statement import UserProblem

_STOPPING = Stopping(tol=np.array([1e-9]), max_iter=np.array([METHOD_DEFAULT], np.int32))
_MOST_STEPS = 20
_SETTLED = 1e-11  # a step, in the variables' units
_LEAST_CURVATURE = 1e-7  # of the largest slope or curvature
_STIFFNESS = 30  # across the active constraints, in units of the largest curvature
_STEEP = 1e12  # stands for an infinite slope


class Starts(NamedTuple):
    """Along the first axis."""

    member: Any
    x: Any
    lower: Any
    upper: Any
    unit: Any  # of each variable
    radius: Any  # in those units


class _Model(NamedTuple):
    """The problem to second order at x, in the variables' units."""

    x: Array
    values: Array
    jacobian: Array
    hessian: Array


class _State(NamedTuple):
    steps: Array
    model: _Model
    best: _Model  # the same, unless a worse point has been let pass
    trial: Array
    multipliers: Array
    is_held: Array  # whether each variable is at a bound
    radius: Array
    share: Array  # of the constraints' excess that a step must remove
    was_better: Array
    is_moving: Array


def has_forward_mode(given: UserProblem) -> bool:
    """A `jax.custom_vjp` has only the reverse one."""
    try:
        jax.eval_shape(jax.jacfwd(values_at, 1), jax.tree.map(lambda leaf: leaf[0], given), given.program.c[0])
    except TypeError:
        return False
    return True


def _model_at(differentiate: Callable, member: tuple[UserProblem, Array, Array, Array]) -> _Model:
    given, x, unit, multipliers = member

    def with_values(x: Array) -> tuple[Array, Array]:
        values = values_at(given, x)
        return values, values

    def slope_of_lagrangian(x: Array) -> tuple[Array, tuple[Array, Array]]:
        jacobian, values = differentiate(with_values, has_aux=True)(x)
        weights = jnp.append(1, multipliers)[:, None]
        return jnp.sum(jnp.where(weights != 0, weights * jacobian, 0), axis=0), (values, jacobian)

    hessian, (values, jacobian) = differentiate(slope_of_lagrangian, has_aux=True)(x)
    jacobian = jnp.nan_to_num(jacobian * unit[None], posinf=_STEEP, neginf=-_STEEP)
    return _Model(x, values, jacobian, jnp.nan_to_num(hessian * jnp.outer(unit, unit), posinf=0, neginf=0))


def _convex_model(model: _Model, multipliers: Array, is_held: Array) -> tuple[Array, Array]:
    """(P, c). Squares of the active constraints make P definite near a minimum, and change no step that keeps them."""
    H = jnp.where(is_held | is_held[:, None], 0, model.hessian)
    slope = model.jacobian[0]
    lengths = jnp.linalg.norm(model.jacobian[1:], axis=1)
    weights = jnp.where((multipliers != 0) & (lengths > 0), _STIFFNESS * jnp.abs(H).max() / lengths**2, 0)
    pulls = weights[:, None] * model.jacobian[1:]
    curvatures, axes = jnp.linalg.eigh(H + pulls.T @ model.jacobian[1:])
    size = jnp.maximum(jnp.abs(curvatures).max(), jnp.abs(jnp.where(is_held, 0, slope)).max())
    curvatures = jnp.maximum(jnp.abs(curvatures), jnp.where(size > 0, _LEAST_CURVATURE * size, 1))
    return (axes * curvatures[None]) @ axes.T, slope + jnp.where(weights > 0, model.values[1:], 0) @ pulls


def _solve_models(rows: Rows, starts: Starts, state: _State) -> Solution:
    model = state.model
    P, c = jax.vmap(_convex_model)(model, state.multipliers, state.is_held)
    excess = model.values[:, 1:]
    b = -jnp.where(rows.excess(model.values) > 0, state.share[:, None] * excess, excess)
    A = model.jacobian[:, 1:]
    m = rows.inequalities
    radius = state.radius[:, None]
    lower, upper = (jnp.clip((end - model.x) / starts.unit, -radius, radius) for end in (starts.lower, starts.upper))
    arrays = {"A_ub": A[:, :m], "b_ub": b[:, :m], "A_eq": A[:, m:], "b_eq": b[:, m:]}
    program = make_program(P=P, c=c, **arrays, lower=lower, upper=upper).with_rank(1)
    return map_members(solver(ACTIVE_SET), plan_of(ACTIVE_SET, program), 1, Task(program, _STOPPING, None))


@compiled(static=1)
def descend(rows: Rows, given: UserProblem, starts: Starts) -> tuple[Array, Array, Array]:
    """The last points, their values, and their Jacobians in the variables' units."""
    differentiate = jax.jacfwd if has_forward_mode(given) else jax.jacrev
    given = of_members(given, starts.member)
    count, n = starts.x.shape

    def merit(values: Array, state: _State) -> Array:
        lengths = jnp.linalg.norm(state.model.jacobian, axis=2) + 1e-100
        prices = 2 * jnp.abs(state.multipliers) + (lengths[:, :1] + 1e-30) / lengths[:, 1:]
        return values[:, 0] + jnp.sum(prices * jnp.maximum(rows.excess(values), 0), axis=1)

    def judged(state: _State) -> _State:
        """A step along a curved constraint may look worse and be good (Maratos), so one in a row is let pass.

        The next must then beat the point before it, or both are undone: the watchdog of Chamberlain et al. (1982).
        """
        members = (given, state.trial, starts.unit, state.multipliers)
        model = vmap_members(lambda member: _model_at(differentiate, member), 1, members)
        old = merit(state.best.values, state)
        new = merit(model.values, state)
        is_better = (new <= old + 1e-15 * jnp.abs(old)) | (state.steps == 0)
        is_taken = is_better | (jnp.isfinite(new) & state.was_better & (sum(rows) > 0))
        length = jnp.max(jnp.abs(state.trial - state.model.x) / starts.unit, axis=1)
        failed = jnp.where(state.was_better | (sum(rows) == 0), length, state.radius)  # the first step from the best
        radius = jnp.where(is_better, jnp.maximum(state.radius, 2 * length), jnp.where(is_taken, length, failed / 4))
        is_moving = state.is_moving & ((length > _SETTLED) | (state.steps == 0) | (state.share < 1))
        best = jax.vmap(choose)(is_better, model, state.best)
        model = jax.vmap(choose)(is_taken, model, best)
        return state._replace(model=model, best=best, radius=radius, was_better=is_better, is_moving=is_moving)

    def step(state: _State) -> _State:
        state = judged(state)
        found = _solve_models(rows, starts, state)
        is_solved = (found.status <= Status.INACCURATE) & state.is_moving
        x = state.model.x
        trial = jnp.clip(x + jnp.where(is_solved[:, None], found.x, 0) * starts.unit, starts.lower, starts.upper)
        for end in (starts.lower, starts.upper):
            trial = jnp.where(jnp.abs(trial - end) < 1e-15 * jnp.abs(trial - x), end, trial)
        share = jnp.where(is_solved, jnp.minimum(4 * state.share, 1), state.share / 4)
        return state._replace(
            steps=state.steps + 1,
            trial=trial,
            multipliers=jnp.where(is_solved[:, None], found.z[:, 2 * n :], state.multipliers),
            is_held=(trial == starts.lower) | (trial == starts.upper),
            share=share,
            is_moving=state.is_moving & (share > 1e-2),
        )

    values = jnp.zeros((count, 1 + sum(rows)))
    model = _Model(starts.x, values, jnp.zeros((*values.shape, n)), jnp.zeros((count, n, n)))
    yes = jnp.ones(count, bool)
    is_fixed = starts.lower == starts.upper
    first = _State(
        jnp.int32(0), model, model, starts.x, values[:, 1:], is_fixed, starts.radius, jnp.ones(count), yes, yes
    )
    model = lax.while_loop(lambda state: (state.steps < _MOST_STEPS) & state.is_moving.any(), step, first).best
    return model.x, model.values, model.jacobian
