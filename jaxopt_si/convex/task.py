"""What a convex method is given, and what it gives back."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxopt_si.core.program import Program, with_rank
from jaxopt_si.core.result import Result
from jaxopt_si.core.status import Status
from jaxopt_si.core.types import Data
from jaxopt_si.execution.compiling import compiled
from jaxopt_si.kkt.layout import Layout

METHOD_DEFAULT = -1
"""As `max_iter`, lets each method choose its own."""

_UNPROVED = (Status.INACCURATE, Status.ITERATION_LIMIT, Status.NUMERICAL_ERROR)


class Stopping(NamedTuple):
    tol: Data
    max_iter: Data

    def at_most(self, steps: int) -> Array:
        """For a lean method, which leaves a slow member to the rescue."""
        return jnp.where(self.max_iter == METHOD_DEFAULT, steps, jnp.minimum(self.max_iter, steps))


class WarmStart(NamedTuple):
    """A warm start. A member that has none is all NaN."""

    x: Data
    z: Data


class Task(NamedTuple):
    program: Program
    stopping: Stopping
    guess: WarmStart | None

    def aligned(self) -> tuple[int, "Task"]:
        """The number of batch axes, and the task with that many in every array."""
        rank = max([self.program.rank, *(leaf.ndim - 1 for leaf in self.guess or ())])
        stopping = jax.tree.map(lambda leaf: with_rank(leaf, 0, rank), self.stopping)
        guess = jax.tree.map(lambda leaf: with_rank(leaf, 1, rank), self.guess)
        return rank, Task(self.program.with_rank(rank), stopping, guess)


class Solution(NamedTuple):
    """A result whose multipliers are still stacked in the rows' standard order."""

    x: Array
    z: Array
    objective: Array
    ray: Array
    status: Array
    iterations: Array
    primal_residual: Array
    dual_residual: Array
    gap: Array
    unit: Array  # a size for each variable, in which linear systems at the solution are well scaled


def is_unproved(status: Data) -> Data:
    """Whether another method might do better. The status may be JAX's or NumPy's."""
    first, second, third = (status == code.value for code in _UNPROVED)  # NumPy is slow to compare with an enum
    return first | second | third


def select_status(otherwise: Array, *cases: tuple[Array, int]) -> Array:
    """The status of the first case whose condition holds."""
    for condition, status in reversed(cases):
        otherwise = jnp.where(condition, jnp.int32(status), otherwise)
    return otherwise


def better_of(earlier: Solution, later: Solution) -> Solution:
    """For each member, the later solution if it is proved, or has smaller residuals."""
    library: Any = np if isinstance(later.status, np.ndarray) else jnp
    first, second = (one.primal_residual + one.dual_residual + one.gap for one in (earlier, later))
    is_better = ~is_unproved(later.status) | (second < first) | library.isnan(first)

    def chosen(old: Data, new: Data) -> Data:
        return library.where(is_better.reshape(is_better.shape + (1,) * (new.ndim - is_better.ndim)), new, old)

    return jax.tree.map(chosen, earlier, later)


def as_result(program: Program, solution: Solution) -> Result:
    fields = solution._asdict()
    del fields["z"], fields["unit"]
    split = Layout.split_duals if isinstance(solution.z, np.ndarray) else _split_duals["quick"]
    return Result(**fields, **split(Layout.of(program, -1), solution.z))


_split_duals = compiled(static=1)(Layout.split_duals)
