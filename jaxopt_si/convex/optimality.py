"""The one test of a point: how far it is from the optimality conditions

    b - Ax in K   (primal),      Px + c + A'z = 0, z in K*   (dual),      z'(b - Ax) = 0   (gap).

Each equation is measured against the size of its own terms, as in Oettli and Prager (1964), so that no row hides
behind a larger one. Claims that there is no optimum are tested in `certificates`.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxopt_si.convex.structure.form import StandardForm
from jaxopt_si.convex.structure.scaling import ScaledProblem
from jaxopt_si.convex.tolerances import tolerances
from jaxopt_si.execution.lanes import dot, inf_norm, largest, total
from jaxopt_si.execution.linalg import diagonal, matvec

_SHARE_OF_OWN_DATA = 0.1  # the most that the default tolerance lets pass


class Candidate(NamedTuple):
    """A point, with multipliers in the dual cone, and its relative errors."""

    x: Array
    z: Array
    objective: Array
    primal: Array
    dual: Array
    gap: Array

    @property
    def error(self) -> Array:
        worst = jnp.maximum(jnp.maximum(self.primal, self.dual), self.gap)
        return jnp.where(jnp.isnan(worst), jnp.inf, worst)


class Residuals(NamedTuple):
    candidate: Candidate
    slack: Array  # b - Ax
    stationarity: Array  # Px + c + A'z
    # These two prove nothing. They tell when `certificates` is worth a try.
    resembles_farkas: Array  # of z
    resembles_ray: Array  # of x


def unchecked(x: Array, z: Array) -> Candidate:
    """A candidate that any other beats."""
    unknown = jnp.full_like(x[0], jnp.inf)
    return Candidate(x, z, unknown, unknown, unknown, unknown)


def check_optimality(problem: ScaledProblem, x: Array, z: Array) -> Residuals:
    form = problem.form
    cone = form.cone
    magnitudes = form.A.magnitudes()
    Ax = form.A.times(x)
    Atz = form.A.adjoint(z)
    Px = form.curvature(x)
    slack = form.b - Ax
    stationarity = Px + form.c + Atz

    row_terms = cone.pool(jnp.maximum(magnitudes.times(jnp.abs(x)), jnp.abs(form.b)), largest)
    row_size = jnp.maximum(row_terms, _least_size(problem.row, x, cone.pool(jnp.abs(form.b), largest)))
    primal = largest(cone.violation(slack) / row_size)

    cost_terms = own_cost = jnp.abs(form.c)
    if form.P is not None:
        own_cost += diagonal(form.P)
        cost_terms += matvec(jnp.abs(form.P), jnp.abs(x))
    column_terms = jnp.maximum(magnitudes.adjoint(jnp.abs(z)), cost_terms)
    column_size = jnp.maximum(column_terms, _least_size(problem.cost * problem.column, z, own_cost))
    dual = largest(jnp.abs(stationarity) / column_size)

    objective = dot(form.c, x) if form.P is None else dot(form.c, x) + dot(x, Px) / 2
    gap = _relative_gap(problem, x, z, slack, stationarity, objective, cost_terms)
    # One huge term of the objective hides the others' share of the gap. So each variable also answers for the
    # multipliers that it draws from rows with slack, though only to the root of the tolerance.
    idle_multipliers = jnp.abs(cone.pool(z * slack, total)) / row_size
    local_gap = largest(magnitudes.adjoint(idle_multipliers) / column_size) ** 2

    candidate = Candidate(x, z, objective, primal, dual, jnp.maximum(gap, local_gap))
    return Residuals(candidate, slack, stationarity, _resembles_farkas(form, z, Atz), _resembles_ray(form, x, Ax, Px))


def _least_size(users_unit: Array, vector: Array, own_data: Array) -> Array:
    """The yardstick where all terms are tiny: the user's unit or the equilibrated one, whichever is smaller.

    The user's unit gives way to what the `vector` can resolve. Neither may hide an equation's own data, such as a
    small cost on a variable that can go far, unless that is mere round-off.
    """
    limits = tolerances(vector)
    resolvable = limits.resolution * inf_norm(vector)
    resolvable = jnp.where(own_data > 0, jnp.minimum(resolvable, own_data), resolvable)
    hides_data = jnp.where(own_data > limits.eps**0.75, own_data * _SHARE_OF_OWN_DATA / limits.optimal, 1)
    return jnp.minimum(jnp.maximum(users_unit, resolvable), jnp.minimum(hides_data, 1))


def _relative_gap(
    problem: ScaledProblem, x: Array, z: Array, slack: Array, stationarity: Array, objective: Array, cost_terms: Array
) -> Array:
    """The duality gap is x'(Px + c + A'z) + z'(b - Ax). Its two halves are not allowed to cancel."""
    form = problem.form
    limits = tolerances(x)
    gap = jnp.abs(dot(x, stationarity)) + jnp.abs(dot(z, slack))
    gap += dot(jnp.abs(z), form.cone.violation(slack))  # nor may violated rows hide the slack of others
    least_size = jnp.maximum(jnp.minimum(problem.cost, 1), limits.cancellation * total(jnp.abs(form.c * x)))
    size = jnp.maximum(jnp.abs(objective), least_size)
    if form.P is not None:  # far out along a null vector of P, the objective is mere round-off
        noise = limits.eps * jnp.sqrt(total((cost_terms * x) ** 2))
        gap += jnp.where(noise > limits.inaccurate * size, noise, 0)
    return gap / size


def _resembles_farkas(form: StandardForm, z: Array, Atz: Array) -> Array:
    gain = -dot(form.b, z)
    return (gain > 0) & (inf_norm(Atz) <= tolerances(z).certificate * jnp.minimum(gain, inf_norm(z)))


def _resembles_ray(form: StandardForm, x: Array, Ax: Array, Px: Array) -> Array:
    gain = -dot(form.c, x)
    # Px shrinks only with the root of the distance run, so it gets more room.
    defect = jnp.maximum(largest(form.cone.violation(-Ax)), inf_norm(Px) / 10)
    return (gain > 0) & (defect <= tolerances(x).certificate * jnp.minimum(gain, inf_norm(x)))
