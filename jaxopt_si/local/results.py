"""What `minimize_local` and `solve_ocp` return."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxopt_si.core.functions import Function
from jaxopt_si.core.result import Answer
from jaxopt_si.core.types import Data
from jaxopt_si.execution.pieces import at_hand, on_device
from jaxopt_si.local.method import Solution


@jax.tree_util.register_dataclass
@dataclass(frozen=True, repr=False, eq=False)
class LocalResult(Answer):
    """A local solution. Its duals make this Lagrangian stationary in x:

        f + dual_ub'(A_ub x) + dual_eq'(A_eq x) + (dual_upper - dual_lower)'x + each function times its own dual.

    `dual_inequalities` and `dual_equalities` have an array for each function, of the shape of its value. `barrier` is
    the method's last barrier weight, from which a warm start goes on.
    """

    dual_ub: Array
    dual_eq: Array
    dual_lower: Array
    dual_upper: Array
    dual_inequalities: tuple[Array, ...]
    dual_equalities: tuple[Array, ...]
    primal_residual: Array
    dual_residual: Array
    gap: Array
    barrier: Array


@jax.tree_util.register_dataclass
@dataclass(frozen=True, repr=False, eq=False)
class ControlResult(LocalResult):
    """A locally optimal trajectory of N stages.

    Attributes:
        states: (..., N + 1, nx), from the initial one.
        controls: (..., N, nu).
        costates: (..., N, nx). The multipliers of the dynamics: what a change of each next state would cost.
        x, dual_lower, dual_upper: (..., N (nu + nx)). Each stage's control and then its next state.
        dual_inequalities: For each function, (..., N) and then the shape of its value.
        dual_terminal_inequalities, dual_equalities: For each of the terminal functions.
    """

    states: Array
    controls: Array
    costates: Array
    dual_terminal_inequalities: tuple[Array, ...]

    def shifted(self) -> "ControlResult":
        """The warm start for one stage later. The last stage is repeated."""
        rank, stages = self.status.ndim, self.controls.shape[-2]

        def later(array: Data) -> Data:
            length = array.shape[rank]
            return at_hand(array).take(np.minimum(np.arange(length) + 1, length - 1), axis=rank)

        def later_flat(array: Data) -> Data:
            return later(at_hand(array).reshape(*array.shape[:-1], stages, array.shape[-1] // stages)).reshape(
                array.shape
            )

        by_stage = {name: getattr(self, name) for name in ("states", "controls", "costates", "dual_inequalities")}
        flat = {name: later_flat(getattr(self, name)) for name in ("x", "dual_lower", "dual_upper")}
        return on_device(replace(self, **jax.tree.map(later, by_stage), **flat))


def library_for(*arrays: Any) -> Any:
    """NumPy compiles nothing."""
    return np if all(isinstance(leaf, np.ndarray | np.generic) for leaf in jax.tree.leaves(arrays)) else jnp


def by_function(y: Data, functions: Sequence[Function]) -> tuple[tuple[Data, ...], Data]:
    """Their multipliers, from the start of the last axis, and the rest of that."""
    parts = []
    for fn in functions:
        parts.append(y[..., : math.prod(fn.shape)].reshape(y.shape[:-1] + fn.shape))
        y = y[..., math.prod(fn.shape) :]
    return tuple(parts), y


def common_fields(solution: Solution) -> dict[str, Data]:
    point, errors = solution.point, solution.errors
    return {
        "x": point.x,
        "objective": solution.objective,
        "status": solution.status,
        "iterations": solution.iterations,
        "dual_lower": point.z[:, 0],
        "dual_upper": point.z[:, 1],
        "primal_residual": errors.primal,
        "dual_residual": errors.dual,
        "gap": errors.gap,
        "barrier": solution.barrier,
    }


def with_batch(result: Any, batch: tuple[int, ...]) -> Any:
    return on_device(jax.tree.map(lambda leaf: leaf.reshape(batch + leaf.shape[1:]), result))
