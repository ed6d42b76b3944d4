"""The one test of a point: how far it is from the optimality conditions

    b - Ax in K   (primal),      Px + c + A'z = 0, z in K*   (dual),      z'(b - Ax) = 0   (gap).

Each equation is measured against the size of its own terms, as in Oettli and Prager (1964), so that no row hides
behind a larger one. `yardsticks` says what stands in for terms that vanish. Claims that there is no optimum are tested
in `certificates`.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxopt_si.convex.analysis.form import StandardForm
from jaxopt_si.convex.analysis.scaling import ScaledProblem
from jaxopt_si.convex.task import select_status
from jaxopt_si.convex.tolerances import tolerances
from jaxopt_si.convex.verify.yardsticks import Allowances, Scales, allowances
from jaxopt_si.core.status import Status
from jaxopt_si.execution.lanes import dot, inf_norm, largest, total
from jaxopt_si.kkt.operators import Unstacked
from jaxopt_si.kkt.system import System

_ROUND_OFF = 100  # in units of eps: what is left of an equation's terms at best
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


def grade(best: Candidate, tol: Array) -> Array:
    """The status that a point earns by its residuals alone."""
    error = best.error
    failed = jnp.full_like(error, Status.NUMERICAL_ERROR, jnp.int32)
    usable = error <= tolerances(error).inaccurate
    return select_status(failed, (error <= tol, Status.OPTIMAL), (usable, Status.INACCURATE))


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


def check_optimality(problem: ScaledProblem, x: Array, z: Array) -> Residuals:
    """For an equilibrated problem."""
    form = problem.form
    terms = Products.at(form.system, x, z)
    P_diagonal = jnp.zeros_like(x) if form.system.P is None else form.system.diagonal()
    allowed = allowances(form.system, form.c, form.b, P_diagonal, x, Scales.of_equilibrated(problem, x))
    candidate, slack, stationarity = measure(form.system, form.c, form.b, x, z, terms, allowed)
    resembles_ray = _resembles_ray(form, x, terms)
    return Residuals(candidate, slack, stationarity, terms, _resembles_farkas(form, z, terms.Atz), resembles_ray)


def measure(
    matrices: System | Unstacked, c: Array, b: Array, x: Array, z: Array, terms: Products, allowed: Allowances
) -> tuple[Candidate, Array, Array]:
    """The point with its errors, the slack b - Ax, and the residual of stationarity."""
    limits = tolerances(x)
    cone = matrices.layout.cone
    slack = b - terms.Ax
    violation = cone.violation(slack)
    row_terms = jnp.maximum(terms.in_rows, jnp.abs(b))
    credible_terms = jnp.clip(allowed.credible_terms, limits.noise / limits.optimal * terms.in_rows, terms.in_rows)
    own_size = jnp.maximum(credible_terms, jnp.abs(b))
    row_size = cone.pool(jnp.maximum(own_size, allowed.violation / limits.optimal), largest)
    primal = largest(violation / row_size)

    stationarity = c + terms.Atz + (0 if terms.Px is None else terms.Px)
    column_terms = jnp.maximum(terms.in_columns, jnp.abs(c) + terms.in_curvature)
    dual = largest(jnp.abs(stationarity) / jnp.maximum(column_terms, allowed.stationarity / limits.optimal))

    # The duality gap is x'(Px + c + A'z) + z'(b - Ax). As in a bound on the objective, no residual may cancel another.
    objective = dot(c if terms.Px is None else c + terms.Px / 2, x)
    gap = dot(jnp.abs(x), jnp.abs(stationarity)) + jnp.abs(dot(z, slack)) + dot(jnp.abs(z), violation)
    # The optimum may be elsewhere, so a slope that is left over also counts over its variable's whole scale.
    left_over = jnp.abs(stationarity) - _ROUND_OFF * limits.eps * column_terms
    gap += limits.distance * largest(allowed.scale * left_over)
    cost_terms = allowed.credible * total(jnp.abs(c * x))
    least_size = jnp.maximum(limits.cancellation * cost_terms, allowed.gap / limits.optimal)
    size = jnp.maximum(jnp.abs(objective), least_size)
    # Those residuals carry the round-off of their terms. A little is forgiven. After more, even zeros prove nothing.
    round_off = limits.eps * (dot(jnp.abs(x), column_terms) + dot(jnp.abs(z), row_terms))
    is_resolved = round_off <= limits.most_round_off * size
    gap = jnp.where(is_resolved, gap / (size + round_off / limits.optimal), (gap + round_off) / size)

    # One huge term of the objective hides the others' part of the gap. So each variable also answers for the
    # multipliers that it draws from rows with slack, though only to the root of the tolerance.
    idle_multipliers = jnp.abs(cone.pool(z * slack, total)) / row_size
    idle_force = matrices.magnitudes().adjoint(idle_multipliers)
    idle_size = jnp.maximum(limits.slope_fraction * column_terms, allowed.idle_force)
    local_gap = limits.optimal * largest(idle_force / idle_size) ** 2
    return Candidate(x, z, objective, primal, dual, jnp.maximum(gap, local_gap)), slack, stationarity


def _resembles_farkas(form: StandardForm, z: Array, Atz: Array) -> Array:
    limits = tolerances(z)
    gain = -dot(form.b, z)
    size = inf_norm(z)
    # Round-off in the steps can hold A'z above that fraction for good, as with dependent equalities that are at odds.
    # So the farther z has run past the fraction's reciprocal, the less is asked of it.
    fraction = jnp.clip(limits.certificate**2 * size, limits.certificate, limits.inaccurate)
    return (gain > 0) & (inf_norm(Atz) <= fraction * jnp.minimum(gain, size))


def _resembles_ray(form: StandardForm, x: Array, terms: Products) -> Array:
    gain = -dot(form.c, x)
    defect = form.cone.violation(-terms.Ax)
    defect = largest(defect if terms.Px is None else jnp.concatenate([defect, jnp.abs(terms.Px) / _ROOM_FOR_CURVATURE]))
    return (gain > 0) & (defect <= _ROOM_FOR_RAYS * tolerances(x).certificate * jnp.minimum(gain, inf_norm(x)))
