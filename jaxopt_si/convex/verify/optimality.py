"""The one test of a point: how far it is from the optimality conditions

    b - Ax in K   (primal),      Px + c + A'z = 0, z in K*   (dual),      z'(b - Ax) = 0   (gap).

Each equation is measured against the size of its own terms, as in Oettli and Prager (1964), so that no row hides
behind a larger one. Claims that there is no optimum are tested in `certificates`.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxopt_si.convex.analysis.form import StandardForm
from jaxopt_si.convex.analysis.scaling import ScaledProblem
from jaxopt_si.convex.systems.system import System
from jaxopt_si.convex.systems.unstacked import Unstacked
from jaxopt_si.convex.verify.tolerances import tolerances
from jaxopt_si.execution.lanes import dot, inf_norm, largest, total

_SHARE_OF_OWN_DATA = 0.1  # the most that the default tolerance lets pass
_ROOM_FOR_CURVATURE = 10  # along a ray, Px shrinks only with the root of the distance run
_ROOM_FOR_RAYS = 30  # regularisation halts x at about the reciprocal of the tolerance, so cleaning starts before that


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
    terms: "Products"
    # These two prove nothing. They tell when `certificates` is worth a try.
    resembles_farkas: Array  # of z
    resembles_ray: Array  # of x


def unchecked(x: Array, z: Array) -> Candidate:
    """A candidate that any other beats."""
    unknown = jnp.full_like(x[0], jnp.inf)
    return Candidate(x, z, unknown, unknown, unknown, unknown)


class Products(NamedTuple):
    """The products of a point with a problem's matrices, and with the magnitudes of their entries."""

    Ax: Array
    Atz: Array
    Px: Array | None
    in_rows: Array  # |A| |x|
    in_columns: Array  # |A|'|z|
    in_curvature: Array | float  # |P| |x|

    @staticmethod
    def at(matrices: System | Unstacked, x: Array, z: Array) -> "Products":
        sizes = matrices.magnitudes()
        Px, in_curvature = (None, 0.0) if matrices.P is None else (matrices.curvature(x), sizes.curvature(jnp.abs(x)))
        return Products(
            matrices.times(x), matrices.adjoint(z), Px, sizes.times(jnp.abs(x)), sizes.adjoint(jnp.abs(z)), in_curvature
        )


class LeastSizes(NamedTuple):
    """What a residual is measured against where all its terms are smaller."""

    row: Array | float
    column: Array | float
    objective: Array | float


def check_optimality(problem: ScaledProblem, x: Array, z: Array) -> Residuals:
    """For an equilibrated problem, whose units tell what is tiny."""
    form = problem.form
    terms = Products.at(form.system, x, z)
    own_cost = jnp.abs(form.c) + (0 if form.system.P is None else form.system.diagonal())
    least = LeastSizes(
        row=_least_size(problem.row, x, form.cone.pool(jnp.abs(form.b), largest)),
        column=_least_size(problem.cost * problem.column, z, own_cost),
        objective=jnp.minimum(problem.cost, 1),
    )
    candidate, slack, stationarity = measure(form.system, form.c, form.b, x, z, terms, least)
    resembles_ray = _resembles_ray(form, x, terms)
    return Residuals(candidate, slack, stationarity, terms, _resembles_farkas(form, z, terms.Atz), resembles_ray)


def measure(
    matrices: System | Unstacked, c: Array, b: Array, x: Array, z: Array, terms: Products, least: LeastSizes
) -> tuple[Candidate, Array, Array]:
    """The point with its errors, the slack b - Ax, and the residual of stationarity."""
    limits = tolerances(x)
    cone = matrices.layout.cone
    slack = b - terms.Ax
    violation = cone.violation(slack)
    row_size = jnp.maximum(cone.pool(jnp.maximum(terms.in_rows, jnp.abs(b)), largest), least.row)
    primal = largest(violation / row_size)

    stationarity = c + terms.Atz + (0 if terms.Px is None else terms.Px)
    cost_terms = jnp.abs(c) + terms.in_curvature
    column_size = jnp.maximum(jnp.maximum(terms.in_columns, cost_terms), least.column)
    dual = largest(jnp.abs(stationarity) / column_size)

    # The duality gap is x'(Px + c + A'z) + z'(b - Ax). Its two halves are not allowed to cancel.
    objective = dot(c if terms.Px is None else c + terms.Px / 2, x)
    gap = jnp.abs(dot(x, stationarity)) + jnp.abs(dot(z, slack))
    gap += dot(jnp.abs(z), violation)  # nor may violated rows hide the slack of others
    size = jnp.maximum(jnp.abs(objective), jnp.maximum(least.objective, limits.cancellation * total(jnp.abs(c * x))))
    if terms.Px is not None:  # far out along a null vector of P, the objective is mere round-off
        noise = limits.eps * jnp.sqrt(total((cost_terms * x) ** 2))
        gap += jnp.where(noise > limits.inaccurate * size, noise, 0)

    # One huge term of the objective hides the others' share of the gap. So each variable also answers for the
    # multipliers that it draws from rows with slack, though only to the root of the tolerance.
    idle_multipliers = jnp.abs(cone.pool(z * slack, total)) / row_size
    local_gap = largest(matrices.magnitudes().adjoint(idle_multipliers) / column_size) ** 2
    return Candidate(x, z, objective, primal, dual, jnp.maximum(gap / size, local_gap)), slack, stationarity


def _least_size(users_unit: Array, vector: Array, own_data: Array) -> Array:
    """The yardstick where all terms are tiny: the user's unit or the equilibrated one, whichever is smaller.

    The user's unit gives way to what the `vector` can resolve. Neither may hide an equation's own data, such as a
    small cost on a variable that can go far, unless that is mere round-off.
    """
    limits = tolerances(vector)
    resolvable = limits.resolution * inf_norm(vector)
    resolvable = jnp.where(own_data > 0, jnp.minimum(resolvable, own_data), resolvable)
    hides_data = jnp.where(own_data > limits.data_eps**0.75, own_data * _SHARE_OF_OWN_DATA / limits.optimal, 1)
    return jnp.minimum(jnp.maximum(users_unit, resolvable), jnp.minimum(hides_data, 1))


def _resembles_farkas(form: StandardForm, z: Array, Atz: Array) -> Array:
    limits = tolerances(z)
    gain = -dot(form.b, z)
    size = inf_norm(z)
    # Round-off in the steps can hold A'z above that share for good, as with dependent equalities that are at odds.
    # So the farther z has run past the share's reciprocal, the less is asked of it.
    share = jnp.clip(limits.certificate**2 * size, limits.certificate, limits.inaccurate)
    return (gain > 0) & (inf_norm(Atz) <= share * jnp.minimum(gain, size))


def _resembles_ray(form: StandardForm, x: Array, terms: Products) -> Array:
    gain = -dot(form.c, x)
    defect = form.cone.violation(-terms.Ax)
    defect = largest(defect if terms.Px is None else jnp.concatenate([defect, jnp.abs(terms.Px) / _ROOM_FOR_CURVATURE]))
    return (gain > 0) & (defect <= _ROOM_FOR_RAYS * tolerances(x).certificate * jnp.minimum(gain, inf_norm(x)))
