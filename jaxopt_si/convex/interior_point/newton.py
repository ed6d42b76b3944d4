"""Newton directions for the homogeneous self-dual embedding (Ye, Todd and Mizuno, 1994; with P, Andersen and Ye, 1999).

In the space scaled by W, where s and z are both `point`, a direction solves

    P dx + A'dz = -share (Px + c + A'z),      A dx + ds = -share (Ax + s - b),      ds + dz = -defect,

and one more equation fixes tau, so that the duality gap shrinks by the same share. Tau is reset to one after every
step, so an iterate is a point of the problem itself. Without an optimum, the iterates run off along a certificate.
"""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxopt_si.cones import ProductCone
from jaxopt_si.cones.product import ProductScaling
from jaxopt_si.convex.interior_point import kkt
from jaxopt_si.convex.interior_point.decoupling import Decoupled
from jaxopt_si.convex.structure.form import Layout, Rows, StandardForm
from jaxopt_si.convex.tolerances import tolerances
from jaxopt_si.execution.lanes import dot, inf_norm, largest

_REFINEMENT_PASSES = 8
_INEXACTNESS = 1e-3  # a direction's error, as a share of the residual that it is to remove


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


@dataclass(frozen=True)
class Newton:
    """The optimality conditions, linearised at an iterate in the space where s and z are both `point`."""

    cone: ProductCone
    at: Iterate
    scaling: ProductScaling
    complementarity: Array  # s'z + kappa
    dual_residual: Array
    primal_residual: Array  # in the scaled space
    system: kkt.System
    allowance: tuple[Array, Array]
    decoupled: Decoupled | None

    @property
    def point(self) -> Array:
        return self.scaling.point

    def plain(self, share: Array | float, defect: Array) -> Direction:
        """With tau held: removes `share` of the residuals, and moves s + z by -`defect`."""
        dual_rhs = -share * self.dual_residual
        primal_rhs = defect - share * self.primal_residual
        if self.decoupled is not None:
            primal_rhs = primal_rhs - self.scaling.W_inverse.apply(self.decoupled.taken(primal_rhs))
        x, w, *_ = self.system.solve(dual_rhs, primal_rhs, self.allowance, _REFINEMENT_PASSES)
        z = w if self.decoupled is None else w - self.decoupled.owed(self.scaling.W_inverse.adjoint(w))
        zero = jnp.zeros_like(self.at.kappa)
        return Direction(x, -defect - self.system.softness * w, z, zero, zero)

    def stretch(self) -> Direction:
        """What accompanies a unit change of tau."""
        return self.plain(1.0, 2 * self.point)

    def homogeneous(self, stretch: Direction, share: Array, defect: Array, kappa_defect: Array) -> Direction:
        """As `plain`, with tau chosen so that `share` of the duality gap's residual goes too."""
        held = self.plain(share, defect)
        wanted = self._gap_change(held) - dot(self.point, defect) - kappa_defect + share * self.complementarity
        tau = wanted / (self.complementarity - self._gap_change(stretch))
        moved = jax.tree.map(lambda own, other: own + tau * other, held, stretch)
        return moved._replace(tau=tau, kappa=-kappa_defect - tau * self.at.kappa)

    def whole(self, d: Direction) -> tuple[Array, Array]:
        """The moves of s and z, stretch included."""
        return d.s + d.tau * self.point, d.z + d.tau * self.point

    def inverse_step_to_boundary(self, d: Direction) -> Array:
        """The reciprocal of the longest step that stays in the cones."""
        scalars = jnp.maximum(-d.tau, -d.kappa / self.at.kappa)
        return jnp.maximum(self.scaling.inverse_step(*self.whole(d)), scalars)

    def move(self, d: Direction, length: Array) -> Iterate:
        x, s, z, kappa = self.at
        tau = 1 + length * d.tau
        step = length / tau
        ds = self.scaling.W.apply(d.s)
        dz = self.scaling.W_inverse.adjoint(d.z)
        return Iterate(x + step * d.x, s + step * ds, z + step * dz, (kappa + length * d.kappa) / tau)

    def _gap_change(self, d: Direction) -> Array:
        return dot(self.dual_residual, d.x) - dot(self.primal_residual, d.z)


def starting_size(cone: ProductCone, b: Array) -> Array:
    """Of a first slack, as a multiple of the identity. A row that is far from binding starts with its own."""
    return cone.pool(jnp.maximum(cone.identity(b) * b, 1), largest)


def cold_start(form: StandardForm) -> Iterate:
    """A centred point that needs no factorisation."""
    identity = form.cone.identity(form.b)
    size = starting_size(form.cone, form.b)
    return Iterate(jnp.zeros_like(form.c), identity * size, identity / size, jnp.ones_like(form.c[0]))


def factor_step(layout: Layout, P: Array | None, A: Rows, softness: Array, damping: Array | float = 1) -> kkt.System:
    limits = tolerances(softness)
    shifts = {"primal_shift": damping * limits.step_primal, "dual_shift": damping * limits.step_dual}
    return kkt.factor(P, A, softness, wide=kkt.is_wide(layout, P), equalities=layout.equalities, **shifts)


def linearise(
    form: StandardForm, at: Iterate, slack: Array, stationarity: Array, decoupled: Decoupled | None = None
) -> Newton:
    cone = form.cone
    limits = tolerances(at.x)
    scaling = cone.scaling(at.s, at.z)
    W_inverse = scaling.W_inverse
    point = scaling.point
    # Fixed regularisation would stop an iterate that is running off along a certificate.
    damping = 1 / jnp.maximum(at.kappa, 1)
    if form.layout.cones:  # and so it would the multipliers, which grow without end if there is no interior
        damping = jnp.minimum(damping, 1 / inf_norm(at.z * cone.is_inequality(at.z)))
    system = factor_step(
        form.layout, form.P, (decoupled or form).A.mapped(W_inverse), cone.is_inequality(point), damping
    )
    complementarity = dot(point, point) + at.kappa
    # A residual that is already far ahead of the gap needs no such accuracy.
    floor = _INEXACTNESS * jnp.minimum(complementarity / (cone.degree + 1), 1)
    dual_allowance, primal_allowance = (
        _INEXACTNESS * jnp.maximum(inf_norm(residual), floor) + limits.eps for residual in (stationarity, at.s - slack)
    )
    primal_residual = W_inverse.apply(at.s - slack)
    allowance = dual_allowance, primal_allowance
    return Newton(cone, at, scaling, complementarity, stationarity, primal_residual, system, allowance, decoupled)
