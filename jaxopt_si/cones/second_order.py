"""Second-order cones of one size: |s[1:]| <= s[0].

The Jordan product is u o v = (u'v, u[0] v[1:] + v[0] u[1:]), and the determinant is v[0]^2 - |v[1:]|^2. The scaling is
that of Nesterov and Todd (1998), in the formulas of Vandenberghe's notes on the cone solvers of CVXOPT (2010).
"""

from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxopt_si.cones.protocol import Scaling
from jaxopt_si.cones.stacked import Stacked, flat, plain_dot
from jaxopt_si.cones.symmetric import by_projection, symmetric_scaling
from jaxopt_si.execution.lanes import dot, largest, positions


def _with_head(head: Array | float, tail: Array) -> Array:
    """`tail` with its first entry replaced."""
    return jnp.where(positions(tail) == 0, head, tail)


def _tail_dot(u: Array, v: Array) -> Array:
    return dot(u[1:], v[1:])


def _tail_norm(v: Array) -> Array:
    return jnp.sqrt(_tail_dot(v, v))


def _determinant(v: Array) -> Array:
    norm = _tail_norm(v)
    return (v[0] - norm) * (v[0] + norm)


class _Reflection(NamedTuple):
    """size * (2 axis axis' - J), with J = diag(1, -1, ..., -1)."""

    size: Array
    axis: Array

    def apply(self, v: Array) -> Array:
        v = v.reshape(self.axis.shape)
        return flat(
            self.size * (2 * self.axis * plain_dot(self.axis, v) + v * _with_head(-1, jnp.ones_like(self.axis)))
        )

    def adjoint(self, v: Array) -> Array:
        return self.apply(v)


class _Face(NamedTuple):
    """The identity at the tip. On the boundary, the first row is the normal and the others span the curved part."""

    at_tip: Array
    on_boundary: Array
    curvature: Array
    outward: Array  # the multiplier's tail, of unit length

    def apply(self, v: Array) -> Array:
        v = v.reshape(self.outward.shape)
        along = plain_dot(self.outward, v)
        boundary = _with_head(self.on_boundary * (v[0] + along), self.curvature * (v - self.outward * along))
        return flat(self.at_tip * v + boundary)

    def adjoint(self, v: Array) -> Array:
        v = v.reshape(self.outward.shape)
        normal = self.on_boundary * v[0]
        curved = self.curvature * (v - self.outward * plain_dot(self.outward, v))
        return flat(self.at_tip * v + _with_head(normal, normal * self.outward + curved))


@dataclass(frozen=True)
class SecondOrderCones(Stacked):
    @property
    def degree(self) -> int:
        return self.count

    def identity(self, like: Array) -> Array:
        return (positions(like) < self.count).astype(like.dtype)

    def product(self, u: Array, v: Array) -> Array:
        u, v = self.by_cone(u, v)
        return flat(_with_head(dot(u, v), u[0] * v + v[0] * u))

    def divide(self, v: Array, by: Array) -> Array:
        v, by = self.by_cone(v, by)
        head = (by[0] * v[0] - _tail_dot(by, v)) / _determinant(by)
        return flat(_with_head(head, (v - head * by) / by[0]))

    def scaling(self, s: Array, z: Array) -> Scaling:
        s, z = self.by_cone(s, z)
        s_size = jnp.sqrt(_determinant(s))
        z_size = jnp.sqrt(_determinant(z))
        s = s / s_size
        z = z / z_size
        # With both of determinant one, the scaling point is (s + Jz) / (2 gamma), and the axis is its square root.
        gamma = jnp.sqrt((1 + dot(s, z)) / 2)
        head = 1 + (s[0] + z[0]) / (2 * gamma)
        axis = _with_head(head, (s - z) / (2 * gamma)) / jnp.sqrt(2 * head)
        size = jnp.sqrt(s_size / z_size)
        # The closed form of W z avoids the cancellation of applying W.
        point = _with_head(gamma, ((gamma + z[0]) * s + (gamma + s[0]) * z) / (s[0] + z[0] + 2 * gamma))
        inverse = _Reflection(1 / size, _with_head(axis[0], -axis))
        return symmetric_scaling(self, _Reflection(size, axis), inverse, flat(point * jnp.sqrt(s_size * z_size)))

    def inverse_step_to_boundary(self, point: Array, direction: Array) -> Array:
        # The automorphism that takes `point` to the identity turns the question into an eigenvalue.
        point, direction = self.by_cone(point, direction)
        size = jnp.sqrt(_determinant(point))
        head = (point[0] * direction[0] - _tail_dot(point, direction)) / size
        tail = direction - point * ((head + direction[0]) / (point[0] + size))
        return (_tail_norm(tail) - head) / size

    def violation(self, s: Array) -> Array:
        (s,) = self.by_cone(s)
        return flat(jnp.broadcast_to(jnp.maximum(_tail_norm(s) - s[0], 0), s.shape))

    def project(self, v: Array, dual: bool) -> Array:
        (v,) = self.by_cone(v)
        norm = _tail_norm(v)
        head = jnp.maximum(v[0] + norm, 0) / 2
        return flat(jnp.where(norm <= v[0], v, _with_head(head, v * (head / jnp.where(norm > 0, norm, 1)))))

    def complementary(self, s: Array, z: Array) -> tuple[Array, Array]:
        return by_projection(self, s, z)

    def face(self, s: Array, z: Array, stiffness: Array, margin: Array) -> tuple[_Face, Array]:
        s, z, z_minus_s, margin = self.by_cone(s, z, lax.stop_gradient(z - stiffness * s), margin)
        margin = margin[0]
        norm = _tail_norm(z_minus_s)
        active = z_minus_s[0] + norm > margin
        at_tip = active & ((z_minus_s[0] - norm >= -margin) | (s[0] <= 0))
        on_boundary = active & ~at_tip & (z[0] > 0)
        # Placeholders off the boundary keep second derivatives free of NaN.
        tail = _with_head(0.0, jnp.where(on_boundary, z, 1))
        outward = tail / jnp.sqrt(jnp.maximum(plain_dot(tail, tail), jnp.finfo(z.dtype).tiny))
        curvature = on_boundary * jnp.sqrt(jnp.where(on_boundary, z[0], 1) / jnp.where(on_boundary, s[0], 1))
        hard = at_tip | (on_boundary & (positions(z) == 0))
        return _Face(at_tip, on_boundary, curvature, outward), flat(1 - hard.astype(z.dtype))

    def must_vanish(self, v: Array, noise: Array, dual: bool) -> Array:
        v, noise = self.by_cone(v, noise)
        doubt = largest(noise)
        shortfall = _tail_norm(v) - v[0] + doubt
        # An entry e of the tail lengthens it by e^2 / (2 v[0]). Those that small may be all that is wrong.
        is_small = (positions(v) > 0) & (v**2 <= 8 * v[0] * shortfall)
        rest_is_outside = _tail_norm(jnp.where(is_small, 0, v)) > v[0] + doubt
        return flat(is_small | rest_is_outside)

    def on_curved_boundary(self, v: Array, noise: Array, dual: bool) -> Array:
        v, noise = self.by_cone(v, noise)
        doubt = largest(noise)
        touches = (v[0] > doubt) & (v[0] - _tail_norm(v) <= doubt)
        return flat(jnp.broadcast_to(touches, v.shape))
