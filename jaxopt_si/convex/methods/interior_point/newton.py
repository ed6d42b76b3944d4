"""One step of the primal-dual interior-point method, which the lean and the careful method share.

In the space scaled by W, where s and z are both `point`, a direction solves

    P dx + A'dz = -share (Px + c + A'z),      A dx + ds = -share (Ax + s - b),      ds + dz = -defect.

The careful method works on the homogeneous self-dual embedding (Ye, Todd and Mizuno, 1994; with P, Andersen and Ye,
1999). There one more equation fixes tau, so that the duality gap shrinks by the same share. Tau is reset to one after
every step, so an iterate is a point of the problem itself. Without an optimum, the iterates run off along a
certificate. The lean method has no kappa, and holds tau.
"""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxopt_si.cones import ProductScaling
from jaxopt_si.convex.analysis.form import StandardForm
from jaxopt_si.execution.lanes import dot, largest, total
from jaxopt_si.kkt.decoupling import Decoupled
from jaxopt_si.kkt.refinement import Solve
from jaxopt_si.kkt.system import System


class Iterate(NamedTuple):
    x: Array
    s: Array
    z: Array
    kappa: Array


class Direction(NamedTuple):
    """`s` and `z` are in the scaled space. The whole move also stretches the iterate by `tau`."""

    x: Array
    s: Array
    z: Array
    tau: Array
    kappa: Array


class Aim(NamedTuple):
    """A direction removes `fraction` of the residuals, moves s + z by -`defect`, and likewise for tau and kappa."""

    fraction: Array
    defect: Array
    kappa_defect: Array


@dataclass(frozen=True)
class Newton:
    """The optimality conditions, linearised at an iterate."""

    at: Iterate
    scaling: ProductScaling
    system: System  # with its rows in the scaled space
    complementarity: Array  # s'z + kappa
    dual_residual: Array
    primal_residual: Array  # in the scaled space
    decoupled: Decoupled | None

    @property
    def point(self) -> Array:
        return self.scaling.point

    @property
    def dual_diagonal(self) -> Array:
        return self.system.layout.cone.is_inequality(self.point)

    def right_hand_sides(self, fraction: Array | float, defect: Array) -> tuple[Array, Array]:
        """Of the direction that removes `fraction` of the residuals, and moves s + z by -`defect`."""
        primal_rhs = defect - fraction * self.primal_residual
        if self.decoupled is not None:
            primal_rhs = primal_rhs - self.scaling.W_inverse.apply(self.decoupled.taken(primal_rhs))
        return -fraction * self.dual_residual, primal_rhs

    def direction(self, defect: Array, x: Array, w: Array) -> Direction:
        """From the solution for those right-hand sides, with tau held."""
        z = w if self.decoupled is None else w - self.decoupled.owed(self.scaling.W_inverse.adjoint(w))
        zero = jnp.zeros_like(self.at.kappa)
        return Direction(x, -defect - self.dual_diagonal * w, z, zero, zero)

    def plain(self, solve: Solve, fraction: Array | float, defect: Array) -> Direction:
        return self.direction(defect, *solve(*self.right_hand_sides(fraction, defect)))

    def homogeneous(self, held: Direction, stretch: Direction, aim: Aim) -> Direction:
        """With the tau that removes that fraction of the gap too. `stretch` accompanies a unit of tau."""
        fraction, defect, kappa_defect = aim
        wanted = self._gap_change(held, defect) - kappa_defect + fraction * self.complementarity
        tau = wanted / (self.complementarity - self._gap_change(stretch, 0.0))
        moved = jax.tree.map(lambda own, other: own + tau * other, held, stretch)
        return moved._replace(tau=tau, kappa=-kappa_defect - tau * self.at.kappa)

    def whole(self, d: Direction) -> tuple[Array, Array]:
        """The moves of s and z, stretch included."""
        return d.s + d.tau * self.point, d.z + d.tau * self.point

    def inverse_step(self, d: Direction) -> Array:
        """The reciprocal of the longest step that stays in the cones, and keeps tau and kappa positive."""
        scalars = jnp.maximum(-d.tau, -d.kappa / self.at.kappa)
        return jnp.maximum(self.scaling.inverse_step(*self.whole(d)), scalars)

    def move(self, d: Direction, length: Array, dual_length: Array | None = None) -> Iterate:
        x, s, z, kappa = self.at
        tau = 1 + length * d.tau
        primal = length / tau
        dual = primal if dual_length is None else dual_length
        ds = self.scaling.W.apply(d.s)
        dz = self.scaling.W_inverse.adjoint(d.z)
        return Iterate(x + primal * d.x, s + primal * ds, z + dual * dz, (kappa + length * d.kappa) / tau)

    def _gap_change(self, d: Direction, defect: Array | float) -> Array:
        in_rows = self.primal_residual * d.z + self.point * defect
        return dot(self.dual_residual, d.x) - total(in_rows)


def linearise(
    form: StandardForm, at: Iterate, slack: Array, stationarity: Array, decoupled: Decoupled | None = None
) -> Newton:
    """`slack` is b - Ax, and `stationarity` is Px + c + A'z."""
    scaling = form.cone.scaling(at.s, at.z)
    system = (decoupled or form).system.mapped(scaling.W_inverse)
    complementarity = dot(scaling.point, scaling.point) + at.kappa
    return Newton(at, scaling, system, complementarity, stationarity, scaling.W_inverse.apply(at.s - slack), decoupled)


def cold_start(form: StandardForm) -> Iterate:
    """A centred point that needs no factorisation. A row that is far from binding starts with its own slack."""
    identity = form.cone.identity(form.b)
    size = form.cone.pool(jnp.maximum(identity * form.b, 1), largest)
    return Iterate(jnp.zeros_like(form.c), identity * size, identity / size, jnp.ones_like(form.c[0]))


def step_length(inverse_step: Array, to_boundary: Array | float) -> Array:
    """That fraction of the way to the boundary, and at most one."""
    return to_boundary / jnp.maximum(inverse_step, to_boundary)


def corrector(newton: Newton, predicted: Direction, inverse_step: Array, is_homogeneous: bool) -> Aim:
    """Mehrotra's (1992). With alpha the longest step along the `predicted` direction (ds, dz), it aims at

        s o z = sigma mu e - ds o dz,      sigma = (1 - alpha)^3,      mu the mean complementarity.

    The corrector of a null direction is the predictor.
    """
    mu = newton.complementarity / max(newton.system.layout.cone.degree + is_homogeneous, 1)
    sigma = (1 - 1 / jnp.maximum(inverse_step, 1)) ** 3
    if not is_homogeneous:
        return Aim(jnp.ones_like(mu), newton.scaling.defect(predicted.s, predicted.z, sigma * mu), predicted.kappa)
    kappa_defect = newton.at.kappa + predicted.kappa * predicted.tau - sigma * mu
    return Aim(1 - sigma, newton.scaling.defect(*newton.whole(predicted), sigma * mu), kappa_defect)
