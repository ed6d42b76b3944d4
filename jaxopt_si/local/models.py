"""One member's problem as the method sees it: minimise f(x) with lower <= x <= upper, and rows c(x) <= 0 or = 0."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxopt_si.core.functions import Function
from jaxopt_si.execution.storing import with_costly_values_stored
from jaxopt_si.local.matrices import DenseMatrices, Matrices, StageMatrices

Values = tuple[Array, Array]
"""f and c."""


class Expansion(NamedTuple):
    """Of the Lagrangian weight * f + y'c at a point, to second order."""

    f: Array
    c: Array
    gradient: Array  # of f alone
    matrices: Matrices


def entries(functions: Sequence[Function]) -> int:
    return sum(math.prod(fn.shape) for fn in functions)


def _joined(parts: Sequence[Array], like: Array) -> Array:
    """XLA's simplifier can loop on a join with empty parts."""
    kept = [part.ravel() for part in parts if part.size]
    return jnp.concatenate(kept) if kept else jnp.zeros(0, like.dtype)


def _expanded(values: Callable[[Array], Values], x: Array, weight: Array, y: Array) -> tuple[Array, ...]:
    """f, c, their derivatives and the Hessian, by one forward sweep over the reverse one."""

    def with_gradient(x: Array) -> tuple[Values, Array]:
        found, pull_back = jax.vjp(values, x)
        return found, pull_back((weight, y))[0]

    push = jax.vmap(lambda v: jax.jvp(with_gradient, (x,), (v,)), out_axes=(None, 0))
    ((f, c), _), ((gradient, J_transposed), H) = push(jnp.eye(len(x), dtype=x.dtype))
    return f, c, gradient, J_transposed.T, H


class DenseModel(NamedTuple):
    """Its rows are those of A_ub, the inequalities, those of A_eq, and the equalities."""

    lower: Array
    upper: Array
    f: Function
    A_ub: Array
    b_ub: Array
    inequalities: tuple[Function, ...]
    A_eq: Array
    b_eq: Array
    equalities: tuple[Function, ...]

    @property
    def is_equality(self) -> np.ndarray:
        counts = [self.b_ub.shape[-1] + entries(self.inequalities), self.b_eq.shape[-1] + entries(self.equalities)]
        return np.repeat([False, True], counts)

    @property
    def sizes(self) -> tuple[int, int]:
        """The side of the blocks that are factored, and the entries of all matrices."""
        n = self.lower.shape[-1]
        return n, n * (n + len(self.is_equality))

    def values(self, x: Array) -> Values:
        is_off = self.b_ub == jnp.inf  # such a row becomes -1 <= 0
        linear = jnp.where(is_off, -1, self.A_ub @ x - jnp.where(is_off, 0, self.b_ub))
        below, equal = ([fn.in_own_precision(x) for fn in group] for group in (self.inequalities, self.equalities))
        return self.f.in_own_precision(x).reshape(()), _joined([linear, *below, self.A_eq @ x - self.b_eq, *equal], x)

    def expand(self, x: Array, weight: Array, y: Array) -> Expansion:
        f, c, gradient, J, H = _expanded(self.values, x, weight, y)
        return Expansion(f, c, gradient, DenseMatrices(H, J))


class ControlModel(NamedTuple):
    """By multiple shooting, in the order of `StageMatrices`. The terminal inequalities come before the equalities."""

    lower: Array
    upper: Array
    initial_state: Array
    dynamics: Function
    cost: Function
    inequalities: tuple[Function, ...]
    terminal_cost: Function | None
    terminal_inequalities: tuple[Function, ...]
    terminal_equalities: tuple[Function, ...]

    @property
    def states(self) -> int:
        return self.initial_state.shape[-1]

    @property
    def inputs(self) -> int:
        return int(self.dynamics.code.takes[2].shape[0])

    @property
    def stages(self) -> int:
        return self.lower.shape[-1] // (self.inputs + self.states)

    @property
    def is_equality(self) -> np.ndarray:
        in_stage = np.repeat([True, False], [self.states, entries(self.inequalities)])
        last = np.repeat([False, True], [entries(self.terminal_inequalities), entries(self.terminal_equalities)])
        return np.r_[np.tile(in_stage, self.stages), last]

    @property
    def sizes(self) -> tuple[int, int]:
        side = self.inputs + self.states
        return side, side * (self.lower.shape[-1] + len(self.is_equality))

    def _stage_values(self, w: Array, k: Array) -> Values:
        """The next state is still to be taken from the first rows."""
        arguments = w[self.inputs :], w[: self.inputs], k
        rows = [fn.in_own_precision(*arguments) for fn in (self.dynamics, *self.inequalities)]
        return self.cost.in_own_precision(*arguments).reshape(()), _joined(rows, w)

    def _last_values(self, x: Array) -> Values:
        cost = jnp.zeros((), x.dtype) if self.terminal_cost is None else self.terminal_cost.in_own_precision(x)
        rows = [fn.in_own_precision(x) for fn in (*self.terminal_inequalities, *self.terminal_equalities)]
        return cost.reshape(()), _joined(rows, x)

    def _stages_last(self, x: Array) -> tuple[Array, Array, Array]:
        """Each stage's w, number and next state. With the stages along a last axis, XLA vectorises across them."""
        u, following = jnp.split(x.reshape(self.stages, -1).T, [self.inputs])
        w = jnp.concatenate([u, jnp.concatenate([self.initial_state[:, None], following[:, :-1]], axis=1)])
        return w, jnp.arange(self.stages, dtype=jnp.int32), following

    def _totals(self, in_stages: Values, last: Values, following: Array) -> Values:
        rows = in_stages[1] - jnp.pad(following, ((0, len(in_stages[1]) - self.states), (0, 0)))
        return in_stages[0].sum() + last[0], _joined([rows.T, last[1]], rows)

    def values(self, x: Array) -> Values:
        w, k, following = self._stages_last(x)
        return self._totals(jax.vmap(self._stage_values, -1, -1)(w, k), self._last_values(following[:, -1]), following)

    def expand(self, x: Array, weight: Array, y: Array) -> Expansion:
        w, k, following = self._stages_last(x)
        in_stages, last = jnp.split(y, [self.stages * (self.states + entries(self.inequalities))])

        def of_stage(w: Array, k: Array, y: Array) -> tuple[Array, ...]:
            return _expanded(lambda w: self._stage_values(w, k), w, weight, y)

        f, c, gradient, J, H = jax.vmap(of_stage, -1, -1)(w, k, in_stages.reshape(self.stages, -1).T)
        last_f, last_c, last_gradient, last_J, last_H = _expanded(self._last_values, following[:, -1], weight, last)
        # The first state is given. Its derivatives, which may be infinite there, must not enter.
        is_free = (k > 0) | (np.arange(len(w)) < self.inputs)[:, None]
        J, H = jnp.where(is_free, J, 0), jnp.where(is_free & is_free[:, None], H, 0)
        matrices = StageMatrices(jnp.moveaxis(H, -1, 0), jnp.moveaxis(J, -1, 0), -jnp.ones_like(weight), last_H, last_J)
        gradient = matrices.in_variables(gradient.T, last_gradient)
        return Expansion(*self._totals((f, c), (last_f, last_c), following), gradient, matrices)


Model = DenseModel | ControlModel


@jax.jit(inline=True)  # so that it is traced once
def expansion(model: Model, x: Array, weight: Array, y: Array) -> Expansion:
    """It cannot be differentiated."""
    return with_costly_values_stored(type(model).expand, model, x, weight, y)
