"""The thresholds of the convex solvers, for each precision. All apply to the equilibrated problem."""

from typing import NamedTuple

import numpy as np

from jaxopt_si.core.types import Data
from jaxopt_si.execution.widening import has_float32_data


class Tolerances(NamedTuple):
    eps: float  # of the arithmetic
    data_eps: float  # of the user's data
    optimal: float  # the default `tol`
    inaccurate: float  # residuals below this still describe a usable point
    certificate: float  # an iterate that is this near to being a certificate is worth cleaning up
    gain: float  # the least fraction of its terms by which a certificate must gain
    pivot_noise: float  # the fraction of a certificate's largest entry below which pivoting leaves only noise
    resolution: float  # the least fraction of a constraint's terms against which a cutting plane is judged
    cancellation: float  # the same for the objective
    most_round_off: float  # the fraction of the objective by which round-off may hide its gap
    distance: float  # in units of a variable's scale: how far from a point the optimum is allowed for
    row_fraction: float  # for `yardsticks`: of a row's reach,
    cost_fraction: float  # of the objective,
    slope_fraction: float  # and of a variable's own slope
    negligible: float  # entries this far below their neighbours are noise, and do not steer scaling
    step_primal: float  # regularisation of a Newton step: small enough not to slow convergence,
    step_dual: float  # large enough for free variables and dependent rows
    face_primal: float  # regularisation on a face, where the product of the two must stay above round-off
    face_dual: float
    pivot_feasible: float  # a row violated by a smaller fraction of the point's size is not worth a pivot
    least_pivot: float  # a smaller entry of a normalised tableau is round-off
    least_curvature: float  # a row with a smaller squared distance from the span of others depends on them
    least_size: float  # that polishing grants to x and to the multipliers
    polished: float  # the residual below which polishing has found the right face
    small_shift: float  # regularisation of a derivative's system: on curved variables and equalities,
    row_shift: float  # on active inequalities, whose weights would swamp P,
    flat_shift: float  # and on variables without curvature, whose null vectors would magnify round-off
    backward_error: float  # at which its refinement stops
    null: float  # a vector that its matrix shrinks to this fraction is a null vector
    converged: float  # the move, over several steps, at which splitting has found a point
    lean_aim: float  # the fraction of `tol` at which interior-point steps stop, so that polishing finds the face
    loosest_aim: float  # a larger `tol` saves no steps
    polishing_steps: int  # for each factorisation
    noise: float  # the fraction of a proposal's largest entry below which an entry is set to zero


_DOUBLE = Tolerances(
    eps=2.0**-52,
    data_eps=2.0**-52,
    optimal=1e-8,
    inaccurate=1e-4,
    certificate=1e-8,
    gain=1e-10,
    pivot_noise=1e-12,
    resolution=1e-5,
    cancellation=1e-5,
    most_round_off=1e-6,
    distance=1,
    row_fraction=1e-9,
    cost_fraction=1e-9,
    slope_fraction=1e-4,
    negligible=1e-13,
    step_primal=1e-10,
    step_dual=1e-12,
    face_primal=1e-7,
    face_dual=1e-8,
    pivot_feasible=1e-12,
    least_pivot=1e-9,
    least_curvature=1e-12,
    least_size=1e-5,
    polished=1e-10,
    small_shift=1e-9,
    row_shift=1e-6,
    flat_shift=1e-5,
    backward_error=1e-14,
    null=2e-14,
    converged=1e-9,
    lean_aim=0.05,
    loosest_aim=np.inf,
    polishing_steps=2,
    noise=1e-13,
)
_SINGLE = Tolerances(
    eps=2.0**-23,
    data_eps=2.0**-23,
    optimal=1e-4,
    inaccurate=1e-2,
    certificate=1e-5,
    gain=1e-5,
    pivot_noise=2e-6,
    resolution=1e-1,
    cancellation=1e-2,
    most_round_off=1e-3,
    distance=1,
    row_fraction=1e-5,
    cost_fraction=1e-5,
    slope_fraction=1e-2,
    negligible=1e-13,
    step_primal=1e-6,
    step_dual=1e-7,
    face_primal=1e-3,
    face_dual=1e-3,
    pivot_feasible=2e-6,
    least_pivot=5e-5,
    least_curvature=2e-6,
    least_size=1e-1,
    polished=1e-4,
    small_shift=1e-3,
    row_shift=1e-3,
    flat_shift=1e-3,
    backward_error=1e-6,
    null=1e-6,
    converged=1e-5,
    lean_aim=0.4,
    loosest_aim=np.inf,
    polishing_steps=4,
    noise=1e-6,
)


# Float32 data in float64 arithmetic: what judges the data stays as loose as in float32. The steps aim as far
# as in float64, or else a weak multiplier could not be told from a small slack, and gradients would be wrong.
# Rounding leaves dependent equalities slightly at odds, and a larger shift keeps their multipliers from running off.
_OF_THE_DATA = ("data_eps", "optimal", "inaccurate", "certificate", "gain", "resolution", "cancellation", "least_pivot")
_WIDENED = _DOUBLE._replace(**{name: getattr(_SINGLE, name) for name in _OF_THE_DATA})._replace(
    most_round_off=_SINGLE.optimal,
    distance=1e3,
    row_fraction=2 * _SINGLE.data_eps,
    slope_fraction=1e-3,
    loosest_aim=_DOUBLE.optimal,
    step_dual=1e-9,
    small_shift=1e-6,
    row_shift=1e-5,
    backward_error=1e-10,
    null=4e-7,
)


def of_arithmetic(like: Data) -> Tolerances:
    """Those for exact data."""
    return _DOUBLE if like.dtype == np.float64 else _SINGLE


def tolerances(like: Data) -> Tolerances:
    return _WIDENED if like.dtype == np.float64 and has_float32_data() else of_arithmetic(like)
