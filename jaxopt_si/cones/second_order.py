"""Second-order cones of one size: |s[1:]| <= s[0].

Rows are ordered entry by entry, so that a vector reshapes to (size, count) and all cones are handled at once. The
Jordan product is u o v = (u'v, u[0] v[1:] + v[0] u[1:]), and the determinant is v[0]^2 - |v[1:]|^2. The scaling is
that of Nesterov and Todd (1998), in the formulas of Vandenberghe's notes on the cone solvers of CVXOPT (2010).
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxopt_si.core.settings import standard_settings
from jaxopt_si.execution.lanes import dot, largest, positions


def _flat(v: Array) -> Array:
    return v.reshape(-1, *v.shape[2:])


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


@jax.custom_jvp
def _plain_dot(u: Array, v: Array) -> Array:
    """Unlike `dot`, this has cheap derivatives of every order."""
    return dot(u, v)


@standard_settings()
def _dot_by_sum(u: Array, v: Array) -> Array:
    return jnp.sum(u * v, axis=0)


_plain_dot.defjvps(lambda du, _, u, v: _dot_by_sum(du, v), lambda dv, _, u, v: _dot_by_sum(u, dv))


class _Reflection(NamedTuple):
    """size * (2 axis axis' - J), with J = diag(1, -1, ..., -1)."""

    size: Array
    axis: Array

    def apply(self, v: Array) -> Array:
        v = v.reshape(self.axis.shape)
        return _flat(
            self.size * (2 * self.axis * _plain_dot(self.axis, v) + v * _with_head(-1, jnp.ones_like(self.axis)))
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
        along = _plain_dot(self.outward, v)
        boundary = _with_head(self.on_boundary * (v[0] + along), self.curvature * (v - self.outward * along))
        return _flat(self.at_tip * v + boundary)

    def adjoint(self, v: Array) -> Array:
        v = v.reshape(self.outward.shape)
        normal = self.on_boundary * v[0]
        curved = self.curvature * (v - self.outward * _plain_dot(self.outward, v))
        return _flat(self.at_tip * v + _with_head(normal, normal * self.outward + curved))


@dataclass(frozen=True)
class SecondOrder:
    size: int
    count: int

    @property
    def rows(self) -> int:
        return self.size * self.count

    @property
    def degree(self) -> int:
        return self.count

    def _cones(self, *vectors: Array) -> list[Array]:
        return [v.reshape(self.size, self.count, *v.shape[1:]) for v in vectors]

    def identity(self, like: Array) -> Array:
        return (positions(like) < self.count).astype(like.dtype)

    def product(self, u: Array, v: Array) -> Array:
        u, v = self._cones(u, v)
        return _flat(_with_head(dot(u, v), u[0] * v + v[0] * u))

    def divide(self, v: Array, by: Array) -> Array:
        v, by = self._cones(v, by)
        head = (by[0] * v[0] - _tail_dot(by, v)) / _determinant(by)
        return _flat(_with_head(head, (v - head * by) / by[0]))

    def scaling(self, s: Array, z: Array) -> tuple[_Reflection, _Reflection, Array]:
        s, z = self._cones(s, z)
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
        return _Reflection(size, axis), inverse, _flat(point * jnp.sqrt(s_size * z_size))

    def inverse_step_to_boundary(self, point: Array, direction: Array) -> Array:
        # The automorphism that takes `point` to the identity turns the question into an eigenvalue.
        point, direction = self._cones(point, direction)
        size = jnp.sqrt(_determinant(point))
        head = (point[0] * direction[0] - _tail_dot(point, direction)) / size
        tail = direction - point * ((head + direction[0]) / (point[0] + size))
        return (_tail_norm(tail) - head) / size

    def violation(self, s: Array) -> Array:
        (s,) = self._cones(s)
        return _flat(jnp.broadcast_to(jnp.maximum(_tail_norm(s) - s[0], 0), s.shape))

    def project_dual(self, v: Array) -> Array:
        (v,) = self._cones(v)
        norm = _tail_norm(v)
        head = jnp.maximum(v[0] + norm, 0) / 2
        return _flat(jnp.where(norm <= v[0], v, _with_head(head, v * (head / jnp.where(norm > 0, norm, 1)))))

    def pool(self, v: Array, reduce: Callable[[Array], Array]) -> Array:
        (v,) = self._cones(v)
        return _flat(jnp.broadcast_to(reduce(v), v.shape))

    def face(self, s: Array, z: Array, z_minus_s: Array, margin: Array) -> tuple[_Face, Array]:
        s, z, z_minus_s = self._cones(s, z, z_minus_s)
        norm = _tail_norm(z_minus_s)
        active = z_minus_s[0] + norm > margin
        at_tip = active & ((z_minus_s[0] - norm >= -margin) | (s[0] <= 0))
        on_boundary = active & ~at_tip & (z[0] > 0)
        # Placeholders off the boundary keep second derivatives free of NaN.
        tail = _with_head(0.0, jnp.where(on_boundary, z, 1))
        outward = tail / jnp.sqrt(jnp.maximum(_plain_dot(tail, tail), jnp.finfo(z.dtype).tiny))
        curvature = on_boundary * jnp.sqrt(jnp.where(on_boundary, z[0], 1) / jnp.where(on_boundary, s[0], 1))
        hard = at_tip | (on_boundary & (positions(z) == 0))
        return _Face(at_tip, on_boundary, curvature, outward), _flat(1 - hard.astype(z.dtype))

    def must_vanish(self, v: Array, noise: Array) -> Array:
        v, noise = self._cones(v, noise)
        doubt = largest(noise)
        shortfall = _tail_norm(v) - v[0] + doubt
        # An entry e of the tail lengthens it by e^2 / (2 v[0]). Those that small may be all that is wrong.
        is_small = (positions(v) > 0) & (v**2 <= 8 * v[0] * shortfall)
        rest_is_outside = _tail_norm(jnp.where(is_small, 0, v)) > v[0] + doubt
        return _flat(is_small | rest_is_outside)

    def on_curved_boundary(self, v: Array, noise: Array) -> Array:
        v, noise = self._cones(v, noise)
        doubt = largest(noise)
        touches = (v[0] > doubt) & (v[0] - _tail_norm(v) <= doubt)
        return _flat(jnp.broadcast_to(touches, v.shape))
