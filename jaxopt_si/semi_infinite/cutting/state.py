"""What the rounds of cutting planes know about one member."""

from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxopt_si.core.program import Program
from jaxopt_si.execution.linalg import matvec
from jaxopt_si.semi_infinite.constraints import Constraints

CUTTING, FINISHING, CHECKING = range(3)
"""A running member's stage: relaxations are solved, then the contact points are settled, then x is checked."""


@dataclass(frozen=True)
class Discretisation:
    """The choices that fix shapes and code."""

    method: str
    coarse: tuple[int, ...]  # each constraint's resolution in the rounds,
    fine: tuple[int, ...]  # and in the last check
    minima: int  # refined in a round
    capacity: int  # of cuts
    first_points: tuple[int, ...]  # of each constraint
    is_fit: bool  # whether the last variable bounds the error of the others, with no further constraint
    is_curved: bool = False  # whether the constraints are concave in x, rather than affine; see `tangents`


class Limits(NamedTuple):
    tol: Array
    max_iter: Array | np.int32
    rho: Array
    beta: Array
    beta_decay: Array


class Domain(NamedTuple):
    """The bounds on x, within which curved constraints must be concave, and a point at which they have values."""

    lower: Array
    upper: Array
    inside: Array


class SemiInfiniteProblem(NamedTuple):
    """The variables are y, with x = origin + basis @ y, chosen so that the rows are well conditioned."""

    constraints: Constraints
    limits: Limits
    origin: Array  # zero, or for a fit the least-squares one; `constraints` are measured from it
    basis: Array
    unseen: Array  # the directions that the first sample could not tell from zero
    ordinary: Program  # in y, with the bounds as its last inequalities
    largest_row: Array
    row_sizes: Array  # (labels, n): the largest entry of each column, in the first sample
    rhs_sizes: Array  # (labels,): likewise
    noise: Array  # the round-off in any slack, from the terms that cancel at the origin
    domain: Domain | None = None  # only if the constraints are curved

    def tangent_point(self, x: Array) -> Array:
        """Where a cut for x is taken: a hair inward, as x itself may be the tip of a norm or the end of a root."""
        if self.domain is None:
            return jnp.zeros_like(x)
        return x + jnp.finfo(x.dtype).eps ** 0.8 * (self.domain.inside - x)

    def term_sizes(self, y: Array) -> Array:
        """For each label, a bound on the size of the slack's terms."""
        return matvec(self.row_sizes, jnp.abs(y)) + self.rhs_sizes


class Cuts(NamedTuple):
    """A y <= b. An empty slot has an infinite b."""

    u: Array
    label: Array
    A: Array
    b: Array
    used: Array  # the last round in which the cut was added or had a multiplier


class ContactSolution(NamedTuple):
    """A candidate. The contact points have one slot for each variable, with a zero multiplier where it is empty."""

    y: Array
    objective: Array
    z: Array  # the multipliers of the ordinary rows
    u: Array
    label: Array
    multipliers: Array
    dual_residual: Array
    gap: Array


class Violation(NamedTuple):
    """The worst that a search found at a point."""

    violation: Array
    excess: Array  # in units of what is allowed
    u: Array
    label: Array


class WrongCurvature(NamedTuple):
    """A slack that lies above one of its own tangents."""

    x: Array
    u: Array
    label: Array
    value: Array
    tangent: Array


class Bundle(NamedTuple):
    """What keeps the steps on curved constraints near the best point so far."""

    centre: Array  # NaN until a point has been evaluated
    objective: Array  # at the centre, like the next
    violations: Array  # for each label
    prices: Array  # of those
    hessian: Array
    proximity: Array  # the weight of the squared step
    trust: Array  # in the Hessian
    is_smooth: Array  # whether one gradient for each contact point explains the solution
    wrong_curvature: WrongCurvature


class RoundState(NamedTuple):
    cuts: Cuts
    z: Array  # the relaxation's multipliers, kept in step with the cuts
    point: ContactSolution
    best: ContactSolution
    finding: Violation  # at `best`
    bound: Array
    ray: Array  # once it is nonzero, the cost is dropped to learn whether any point is feasible
    stage: Array
    failed_checks: Array
    insets: Array  # how often the boxes have been moved in, after a NaN
    idle: Array  # rounds since any progress
    is_stalled: Array  # see `level`
    status: Array
    rounds: Array
    inner_iterations: Array

    bundle: Bundle | None = None
