"""The Hessian H of a Lagrangian and the Jacobian J of the rows, for one member: dense, or stage by stage.

Both are factored in the condensed form H + diag(diagonal) + J' diag(weight) J. If the weights of the equalities are
large, that is definite just when the KKT matrix has the inertia of a minimum (Nocedal and Wright, 2006, theorem 16.3).
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxopt_si.execution.lanes import total
from jaxopt_si.execution.target import current_target
from jaxopt_si.kkt.blocks.reduction import cyclic_reduction
from jaxopt_si.kkt.blocks.riccati import Stagewise, ends_before, riccati
from jaxopt_si.kkt.dense import DenseSystem
from jaxopt_si.kkt.layout import Layout
from jaxopt_si.kkt.system import Regularisation


class Condensed(NamedTuple):
    is_definite: Array
    solve: Callable[[Array], Array]


class DenseMatrices(NamedTuple):
    H: Array  # (n, n)
    J: Array  # (rows, n)

    def curvature(self, v: Array) -> Array:
        return total(self.H * v[:, None])

    def times(self, v: Array) -> Array:
        return total(self.J * v, axis=1)

    def adjoint(self, y: Array) -> Array:
        return total(self.J * y[:, None]) if len(y) else jnp.zeros_like(self.H[0])

    def factor(self, diagonal: Array, weight: Array) -> Condensed:
        rows, n = self.J.shape
        system = DenseSystem(diagonal[:0], self.J.T, self.H, Layout(n, 0, 0, rows, (), 0))
        factor = system.factor_matrix(Regularisation(diagonal, 1 / weight))
        return Condensed(factor.exists, lambda rhs: factor.solve(rhs, jnp.zeros_like(weight))[0])


class StageMatrices(NamedTuple):
    """The variables are (u[k], x[k + 1]) for each stage k. A stage's functions take w = (u[k], x[k]).

    The rows are each stage's dynamics and inequalities, and then the terminal ones.
    """

    H: Array  # (stages, w, w)
    J: Array  # (stages, rows of a stage, w)
    own: Array  # the entry of x[k + 1] in its dynamics
    last_H: Array  # (x, x)
    last_J: Array  # (terminal rows, x)

    @property
    def _states(self) -> int:
        return len(self.last_H)

    def in_stages(self, v: Array) -> tuple[Array, Array]:
        """Each stage's w, and its next state."""
        z = v.reshape(len(self.H), -1)
        return jnp.concatenate([z[:, : -self._states], ends_before(z, self._states)], axis=1), z[:, -self._states :]

    def in_variables(self, by_w: Array, by_last: Array, by_next: Array | float = 0) -> Array:
        """The transpose of that."""
        by_state = jnp.concatenate([by_w[1:, -self._states :], by_last[None]]) + by_next
        return jnp.concatenate([by_w[:, : -self._states], by_state], axis=1).ravel()

    def _split(self, y: Array) -> tuple[Array, Array]:
        count, rows, _ = self.J.shape
        return y[: count * rows].reshape(count, rows), y[count * rows :]

    def curvature(self, v: Array) -> Array:
        w, following = self.in_stages(v)
        return self.in_variables(total(self.H * w[:, :, None], axis=1), self.last_H @ following[-1])

    def times(self, v: Array) -> Array:
        w, following = self.in_stages(v)
        by_next = jnp.pad(self.own * following, ((0, 0), (0, self.J.shape[1] - self._states)))
        return jnp.append(total(self.J * w[:, None], axis=2) + by_next, self.last_J @ following[-1])

    def adjoint(self, y: Array) -> Array:
        y, last = self._split(y)
        return self.in_variables(
            total(self.J * y[:, :, None], axis=1), last @ self.last_J, self.own * y[:, : self._states]
        )

    def factor(self, diagonal: Array, weight: Array) -> Condensed:
        count, size, _ = self.H.shape
        nx = self._states
        nu = size - nx
        weight, last_weight = self._split(weight)
        weighted = self.J * weight[:, :, None]
        in_w = self.H + self.J.mT @ weighted
        in_last = self.last_H + (self.last_J.T * last_weight) @ self.last_J
        in_states = jnp.concatenate([in_w[1:, nu:, nu:], in_last[None]])
        across = self.own * weighted[:, :nx]  # between x[k + 1] and w
        H = jnp.block([[in_w[:, :nu, :nu], across[:, :, :nu].mT], [across[:, :, :nu], in_states]])
        C = jnp.concatenate([in_w[:, :nu, nu:], across[:, :, nu:]], axis=1) * (jnp.arange(count) > 0)[:, None, None]
        diagonal = diagonal.reshape(count, size) + jnp.pad(weight[:, :nx], ((0, 0), (nu, 0)))
        if not current_target().recurs_over_stages:
            H += diagonal[:, None] * jnp.eye(size, dtype=H.dtype)
            levels = cyclic_reduction(H, jnp.pad(C, ((0, 0), (0, 0), (nu, 0))))
            return Condensed(levels.exists, lambda rhs: levels.solve(rhs.reshape(count, size)).ravel())
        none = diagonal[:, :0]
        stages = riccati(Stagewise(diagonal, H, C, none, none[:, :, None]), nx)
        is_definite = stages.inertia.positive == count * size
        return Condensed(is_definite, lambda rhs: stages.solve(rhs.reshape(count, size), none)[0].ravel())


Matrices = DenseMatrices | StageMatrices
