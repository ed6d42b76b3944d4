"""How a local solution moves with its model: the implicit function theorem on its active constraints (Fiacco, 1983).

With the variables at active bounds held there, and the inactive rows left out, the solution v = (x, y) is a stationary
point of the Lagrangian. So K dv = -(the change of that gradient), where K is the Lagrangian's Hessian in v. The
derivative is NaN unless K has the inertia of a strict minimum, and refinement solves with it.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxopt_si.convex.tolerances import tolerances
from jaxopt_si.core.derivatives import with_unknown_derivatives
from jaxopt_si.core.settings import standard_settings
from jaxopt_si.core.status import Status
from jaxopt_si.execution.lanes import choose, inf_norm
from jaxopt_si.execution.widening import narrowed, widened, with_float64
from jaxopt_si.local.matrices import Matrices
from jaxopt_si.local.method import Solution
from jaxopt_si.local.models import Model, expansion
from jaxopt_si.local.verify import Stiffness

_PASSES = 4  # each gains about half the digits
_SETTLED = 1 / 3  # of the data's digits, which the last pass must leave unchanged


class Moving(NamedTuple):
    x: Array
    z: Array
    y: Array
    objective: Array


class _Face(NamedTuple):
    at_bound: Array  # (2, n)
    is_active: Array  # of each row
    matrices: Matrices
    stiffness: Stiffness

    @property
    def is_held(self) -> Array:
        return self.at_bound.any(axis=0)


def moving_parts(model: Model, solution: Solution) -> Moving:
    """The same values, as functions of one member's `model`. `solution` must have been found without derivatives."""
    point = solution.point
    values = Moving(point.x, point.z, point.y, solution.objective)
    is_solved = solution.status == Status.LOCALLY_OPTIMAL
    fixed = lax.stop_gradient(model)
    at = expansion(fixed, point.x, jnp.ones_like(solution.objective), point.y)
    stiffness = Stiffness.of(at.matrices, point.x, jnp.minimum(solution.unit, 1))
    at_bound, is_active = stiffness.active(point, model.is_equality)
    at_bound |= (fixed.lower == fixed.upper) & jnp.stack([point.z[0] >= point.z[1], point.z[0] < point.z[1]])
    face = _Face(at_bound, is_active, at.matrices, stiffness)

    # A failed member's NaN must reach neither its own tangents nor the data that it shares.
    changes = _changes(choose(is_solved, model, fixed), face, jnp.concatenate([point.x, point.y]))
    moved = [value + jnp.where(is_solved, change, 0) for value, change in zip(values, changes, strict=True)]
    is_rough = ~is_solved & jnp.isfinite(solution.objective)
    return Moving(*with_unknown_derivatives(tuple(moved), is_rough, model))


def _on_face(model: Model, face: _Face, at: Array, v: Array) -> tuple[Array, Array]:
    """x and y. A held variable stays as near to its bound as it is `at` the solution."""
    n = len(face.is_held)
    bound = jnp.where(face.at_bound[0], model.lower, jnp.where(face.at_bound[1], model.upper, 0))
    x = jnp.where(face.is_held, at[:n] + (bound - lax.stop_gradient(bound)), v[:n])
    return x, jnp.where(face.is_active, v[n:], 0)


def _lagrangian(model: Model, x: Array, y: Array) -> Array:
    f, c = model.values(x)
    return f + jnp.sum(y * c)


def _changes(model: Model, face: _Face, at: Array) -> Moving:
    """Zeros that have the derivatives, of every order."""
    is_idle = jnp.concatenate([face.is_held, ~face.is_active])

    def gradient(v: Array) -> Array:
        return jnp.where(is_idle, v, jax.grad(lambda v: _lagrangian(model, *_on_face(model, face, at, v)))(v))

    def tangent_solve(multiply: Callable[[Array], Array], rhs: Array) -> Array:
        return lax.custom_linear_solve(multiply, rhs, lambda _, rhs: _solved(face, rhs), symmetric=True)

    x, y = _on_face(model, face, at, lax.custom_root(gradient, at, lambda *_: at, tangent_solve))
    force = jax.grad(_lagrangian, 1)(model, x, y)
    z = jnp.where(face.at_bound, jnp.stack([force, -force]), 0)
    held = _on_face(model, face, at, at)[0]
    objective = _envelope(model, jnp.where(face.is_held, held, 0), face.is_held, x, y)
    return jax.tree.map(lambda v: v - lax.stop_gradient(v), Moving(x, z, y, objective))


@jax.custom_jvp
def _envelope(model: Model, held: Array, is_held: Array, x: Array, y: Array) -> Array:
    """The optimal value. By the envelope theorem its derivative needs no dx, which may not exist where it does."""
    return _lagrangian(model, x, y)


@_envelope.defjvp
@standard_settings()
def _(given: tuple, tangents: tuple) -> tuple[Array, Array]:
    _, _, is_held, x, y = given
    change = jax.jvp(lambda model, held: _lagrangian(model, jnp.where(is_held, held, x), y), given[:2], tangents[:2])[1]
    return _envelope(*given), change


@standard_settings()
def _solved(face: _Face, rhs: Array) -> Array:
    return with_float64(lambda given: narrowed(_refined(*widened(given))))((face, rhs))


def _refined(face: _Face, rhs: Array) -> Array:
    matrices, is_held, is_active = face.matrices, face.is_held, face.is_active
    diagonal, weight = face.stiffness.holding(is_held, is_active)
    factor = matrices.factor(diagonal, weight)
    by_x, by_y = jnp.split(rhs, [len(is_held)])
    size = jnp.sqrt(jnp.concatenate([face.stiffness.variables, 1 / face.stiffness.rows]))

    def refine(_: Array, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        x, y, _ = state
        missed = jnp.where(is_active, by_y - matrices.times(x), 0)
        pull = by_x - matrices.curvature(x) + matrices.adjoint(weight * missed - y)
        dx = jnp.where(is_held, 0, factor.solve(jnp.where(is_held, 0, pull)))
        dy = weight * (matrices.times(dx) - missed)
        return x + dx, y + dy, inf_norm(size * jnp.concatenate([dx, dy]))

    x, y, last = lax.fori_loop(0, _PASSES, refine, (0 * by_x, 0 * by_y, jnp.zeros((), rhs.dtype)))
    is_settled = factor.is_definite & (
        last <= tolerances(rhs).data_eps ** _SETTLED * inf_norm(size * jnp.concatenate([x, y]))
    )
    found = jnp.concatenate([jnp.where(is_held, by_x, x), jnp.where(is_active, y, by_y)])
    return jnp.where(jnp.any(rhs != 0), jnp.where(is_settled, found, jnp.nan), 0)
