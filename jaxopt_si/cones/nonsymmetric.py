"""What the cones of three rows that are not self-dual have in common. Each has a barrier F of degree 3.

The scaling is that of Dahl and Andersen (2022): W^-T W^-1 is the matrix nearest to mu F''(s) that takes s to z, and
their shadows -F*'(z) to -F'(s). Their corrector is F'''[ds, F''^-1 dz] / 2.
"""

import functools
from abc import ABC, abstractmethod
from dataclasses import dataclass

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxopt_si.cones.protocol import Scaling
from jaxopt_si.cones.stacked import Stacked
from jaxopt_si.cones.triples import Rows3, Triangle, Triple, select, triple
from jaxopt_si.execution.kernels import computed_once

_NEARLY_CENTRAL = 1e-5  # a squared distance below which the second secant equation is round-off
_NEWTON_STEPS = 3  # of the search for the boundary
_CAUTION = 1.02  # on the reciprocal step: these cones' steps suffer more from coming near the boundary
_SMALL_ENTRY = 1e-4  # of a certificate's largest in the cone

Pair = tuple[Triple, Triple]


def _secant_factors(u: Triple, v: Triple, u_shadow: Triple) -> tuple[list[Triple], list[Triple]]:
    """The rows of B and the columns of its inverse, where H = B'B has H u = v and H du = dv.

    The second pair is u - u_shadow and v - u, made conjugate to the first. With n the unit normal to u and du,

        H = v v' / (u'v) + dv dv' / (du'dv) + n n',

    which is the BFGS update of the identity by both pairs.
    """
    du = (u - u_shadow).orthogonal_part(v)
    dv = (v - u).orthogonal_part(u)

    # On the central path both vanish, and any direction across u will do. The second term is for equal entries.
    is_central = ~(du.dot(dv) > _NEARLY_CENTRAL)
    across = Triple(u.y - u.z, u.z - u.x, u.x - u.y) + Triple(u.y, -u.x, 0 * u.z).times(0.1)
    du, dv = computed_once(select(is_central, across.orthogonal_part(v), du), select(is_central, across, dv))

    first_scale = lax.rsqrt(u.dot(v))
    second_scale = lax.rsqrt(du.dot(dv))
    normal = u.cross(du)
    normal = normal.times(lax.rsqrt(normal.dot(normal)))
    conormal = v.cross(dv)
    rows = [v.times(first_scale), dv.times(second_scale), normal]
    return rows, [u.times(first_scale), du.times(second_scale), conormal.times(1 / conormal.dot(normal))]


@dataclass(frozen=True)
class Nonsymmetric(Stacked, ABC):
    @property
    def degree(self) -> int:
        return 3 * self.count

    @abstractmethod
    def centre(self, like: Array) -> Triple:
        """The point e with F'(e) = -e."""

    @abstractmethod
    def margin(self, s: Triple) -> Array:
        """A concave function that is positive inside the cone, wherever the `positive` entries are."""

    @abstractmethod
    def positive(self, s: Triple) -> tuple[Array, Array]: ...

    @abstractmethod
    def gradient(self, s: Triple) -> Triple:
        """F'(s)."""

    @abstractmethod
    def hessian_rows(self, s: Triple) -> list[Triple]:
        """Vectors whose outer products add up to F''(s)."""

    @abstractmethod
    def shadow(self, z: Triple) -> Triple:
        """The s with F'(s) = -z."""

    @abstractmethod
    def as_primal(self, z: Triple) -> Triple:
        """A linear map from the dual cone onto the cone."""

    @abstractmethod
    def as_dual(self, s: Triple) -> Triple:
        """Its inverse."""

    @abstractmethod
    def moved_inside(self, s: Triple) -> Triple:
        """A point of the cone near s, and s itself if it is one."""

    @abstractmethod
    def widened(self, s: Triple, noise: Triple) -> Triple:
        """Of the points within the noise of s, about the deepest in the cone."""

    @abstractmethod
    def rays(self, angle: Array, s: Triple, z: Triple) -> Pair:
        """A ray of the curved boundary, on the side where s and z are, and the dual ray that is orthogonal to it."""

    @abstractmethod
    def angles(self, s: Triple, z: Triple) -> tuple[Array, Array]:
        """Of the rays nearest to s and to z; any finite number if there is none."""

    def identity(self, like: Array) -> Array:
        return self.centre(like[: self.count]).joined()

    def scaling(self, s: Array, z: Array) -> Scaling:
        slack = triple(s)
        multiplier = triple(z)
        root_mu = jnp.sqrt(slack.dot(multiplier) / 3)
        R, shadow, gradient = computed_once(
            Triangle.of_rows(self.hessian_rows(slack)), self.shadow(multiplier), self.gradient(slack)
        )

        # In the space where mu F'' is the identity, and in units of the root of mu, a central s and z are equal.
        u, v, u_shadow = computed_once(
            R.times(slack), R.transposed_solve(multiplier).times(root_mu**-2), R.times(shadow).times(root_mu**2)
        )
        rows, columns = _secant_factors(u, v, u_shadow)
        W_inverse, W = computed_once(
            Rows3(*(R.transposed_times(row).times(root_mu) for row in rows)),
            Rows3(*(R.solve(column).times(1 / root_mu) for column in columns)).transposed(),
        )
        point = Triple(root_mu * 3**0.5, 0 * root_mu, 0 * root_mu)

        def defect(ds: Array, dz: Array, mu: Array) -> Array:
            move, turned = computed_once(
                W.times(triple(ds)), R.solve(R.transposed_solve(W_inverse.combined(triple(dz))))
            )
            third = jax.jvp(lambda at: jax.jvp(self.gradient, (at,), (move,))[1], (slack,), (turned,))[1]
            (aim,) = computed_once(gradient.times(mu) - third.times(0.5))
            return (point + W.combined(aim)).joined()

        def inverse_steps(ds: Array, dz: Array) -> tuple[Array, Array]:
            primal = self._inverse_step(slack, W.times(triple(ds)))
            return primal, self._inverse_step(
                self.as_primal(multiplier), self.as_primal(W_inverse.combined(triple(dz)))
            )

        return Scaling(W, W_inverse, point.joined(), defect, inverse_steps)

    def _inverse_step(self, s: Triple, move: Triple) -> Array:
        """The margin is concave along the move. So tangents from outside stay outside, and a chord ends inside."""
        s, move = computed_once(s, move)
        rate = functools.reduce(
            jnp.maximum, [-v / own for own, v in zip(self.positive(s), self.positive(move), strict=True)]
        )
        longest = 1 / jnp.maximum(_CAUTION * rate, 0.9)

        def margin_at(length: Array) -> Array:
            return self.margin(s + move.times(length))

        def tangent_step(_: Array, length: Array) -> Array:
            value, slope = jax.jvp(margin_at, (length,), (jnp.ones_like(length),))
            return jnp.where(value < 0, length - value / slope, length)

        length = lax.fori_loop(0, _NEWTON_STEPS, tangent_step, longest)
        inside = self.margin(s)
        at_end = margin_at(length)
        return jnp.where(length < longest, _CAUTION, 1) * (1 - jnp.minimum(at_end, 0) / inside) / length

    def _distance(self, s: Triple) -> Array:
        return (self.moved_inside(s) - s).largest()

    def violation(self, s: Array) -> Array:
        return self.for_each_row(self._distance(triple(s)))

    def _inside(self, v: Triple, dual: bool) -> Triple:
        if not dual:
            return self.moved_inside(v)
        image = self.as_primal(v)
        return v + self.as_dual(self.moved_inside(image) - image)

    def project(self, v: Array, dual: bool) -> Array:
        return self._inside(triple(v), dual).joined()

    def _nearest_pair(self, s: Triple, z: Triple) -> tuple[Pair, Array, Array]:
        """The nearest of a few complementary pairs; whether it is on the curved boundary, and if so at which angle."""
        difference = z - s
        zero = s.times(0)

        def on_boundary(angle: Array) -> Pair:
            ray, dual_ray = self.rays(angle, s, z)
            length = jnp.maximum(-difference.dot(ray), 0) / ray.dot(ray)
            return ray.times(length), dual_ray.times(jnp.maximum(difference.dot(dual_ray), 0) / dual_ray.dot(dual_ray))

        def error(pair: Pair) -> Array:
            return ((pair[1] - pair[0]) - difference).largest()

        # On a flat face, each row belongs either to s or to z.
        is_slack = [jnp.abs(own) > jnp.abs(other) for own, other in zip(s, z, strict=True)]
        flat_s = self.moved_inside(Triple(*(jnp.where(keeps, own, 0) for keeps, own in zip(is_slack, s, strict=True))))
        flat_z = self._inside(
            Triple(*(jnp.where(own == 0, other, 0) for own, other in zip(flat_s, z, strict=True))), dual=True
        )
        best: Pair = (flat_s, select(flat_s.dot(flat_z) == 0, flat_z, zero))
        for pair in ((self.moved_inside(s - z), zero), (zero, self._inside(difference, dual=True))):
            is_better = error(pair) <= error(best)
            best = (select(is_better, pair[0], best[0]), select(is_better, pair[1], best[1]))

        by_s, by_z = computed_once(*self.angles(s, z))
        angle = jnp.where(error(on_boundary(by_s)) < error(on_boundary(by_z)), by_s, by_z)
        best, angle = computed_once(best, angle)
        curved = on_boundary(angle)
        is_curved = (error(curved) < error(best)) & (curved[0].largest() > 0) & (curved[1].largest() > 0)
        return computed_once(
            (select(is_curved, curved[0], best[0]), select(is_curved, curved[1], best[1])), is_curved, angle == by_s
        )

    def complementary(self, s: Array, z: Array) -> tuple[Array, Array]:
        (slack, multiplier), _, _ = self._nearest_pair(triple(s), triple(z))
        return slack.joined(), multiplier.joined()

    def face(self, s: Array, z: Array, stiffness: Array, margin: Array) -> tuple[Rows3, Array]:
        """On the curved boundary s = a p(angle) and z = b d(angle). The normal d is held, and d' bends the others."""
        stiffness = stiffness[: self.count]
        slack = triple(s).times(stiffness)
        multiplier = triple(z)
        (near_s, near_z), is_curved, is_by_s = self._nearest_pair(*lax.stop_gradient((slack, multiplier)))
        is_active = near_z.largest() > margin[: self.count]
        is_curved &= is_active

        # Placeholders off the boundary keep second derivatives free of NaN.
        centre = self.centre(stiffness)
        slack = select(is_curved, slack, centre)
        multiplier = select(is_curved, multiplier, centre)
        angle = jnp.where(is_by_s, *self.angles(slack, multiplier))
        (ray, normal), (ray_turn, turn) = jax.jvp(
            lambda angle: self.rays(angle, slack, multiplier), (angle,), (jnp.ones_like(angle),)
        )
        ratio = (multiplier.dot(normal) / normal.dot(normal)) / (slack.dot(ray) / ray.dot(ray))
        bend = turn.orthogonal_part(normal).times(jnp.sqrt(jnp.where(is_curved, ratio / -ray_turn.dot(turn), 1)))
        is_rigid = bend.largest() > jnp.finfo(s.dtype).eps ** -0.4
        bend = bend.times(jnp.where(is_rigid, 1 / bend.largest(), jnp.sqrt(stiffness)))

        zero = jnp.zeros_like(stiffness)
        held = [(is_active & (own == 0)).astype(s.dtype) for own in near_s]
        flat = Rows3(Triple(held[0], zero, zero), Triple(zero, held[1], zero), Triple(zero, zero, held[2]))
        curved = Rows3(normal.times(1 / normal.largest()), bend, Triple(zero, zero, zero))
        is_hard = select(is_curved, Triple(zero + 1, zero + is_rigid, zero), Triple(*held))
        return Rows3(*(select(is_curved, *rows) for rows in zip(curved, flat, strict=True))), 1 - is_hard.joined()

    def _holds(self, v: Triple, noise: Triple, dual: bool) -> Array:
        if dual:
            v = self.as_primal(v)
            noise = Triple(
                *(
                    jnp.abs(a) + jnp.abs(b)
                    for a, b in zip(
                        self.as_primal(noise._replace(x=0 * noise.x)),
                        self.as_primal(Triple(noise.x, 0 * noise.y, 0 * noise.z)),
                        strict=True,
                    )
                )
            )
        return self._distance(self.widened(v, noise)) == 0

    def must_vanish(self, v: Array, noise: Array, dual: bool) -> Array:
        entries = triple(v)
        is_small = Triple(*(jnp.abs(own) <= _SMALL_ENTRY * entries.largest() for own in entries))
        rest = Triple(*(jnp.where(small, 0, own) for small, own in zip(is_small, entries, strict=True)))
        holds, rest_holds = (self.for_each_row(self._holds(own, triple(noise), dual)) for own in (entries, rest))
        return ~holds & (is_small.joined() | ~rest_holds)

    def on_curved_boundary(self, v: Array, noise: Array, dual: bool) -> Array:
        entries = self.as_primal(triple(v)) if dual else triple(v)
        doubt = 4 * triple(noise).largest()
        is_off_flat_faces = jnp.minimum(*self.positive(entries)) > doubt
        return self.for_each_row(is_off_flat_faces & (self._distance(entries - self.centre(doubt).times(doubt)) > 0))
