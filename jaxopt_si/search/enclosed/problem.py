"""A nonlinear problem as one vector of values: the objective, then rows that must be <= 0, then rows that must be 0."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxopt_si.enclosures.intervals import Interval, Numbers, library
from jaxopt_si.execution.batching import vmap_members
from jaxopt_si.execution.compiling import compiled
from jaxopt_si.search.statement import UserProblem


class Rows(NamedTuple):
    inequalities: int
    equalities: int

    @staticmethod
    def of(given: UserProblem) -> "Rows":
        def entries(functions: tuple[Any, ...]) -> int:
            return sum(math.prod(getattr(fn, "shape", ())) for fn in functions)

        program = given.program
        return Rows(program.b_ub.shape[-1] + entries(given.at_most_zero), program.b_eq.shape[-1] + entries(given.zero))

    @property
    def is_equality(self) -> np.ndarray:
        """For each value but the objective."""
        return np.arange(self.inequalities + self.equalities) >= self.inequalities

    def excess(self, values: Numbers) -> Numbers:
        """By how much each row is broken, from values along the last axis."""
        is_equality = self.is_equality.reshape((1,) * (values.ndim - 1) + (-1,))
        return library(values).where(is_equality, abs(values[..., 1:]), values[..., 1:])

    def wanted(self, cutoff: Numbers) -> Interval:
        """The values, of shape (values, boxes), that a better feasible point has."""
        xp = library(cutoff)
        upper = xp.where((np.arange(1 + sum(self)) == 0)[:, None], cutoff[None], 0)
        return Interval(np.r_[-np.inf, np.where(self.is_equality, 0, -np.inf)][:, None], upper).like(upper)


def values_at(member: UserProblem, x: Array) -> Array:
    program = member.program
    objective, inequalities, equalities = (
        [jnp.ravel(fn(x)) for fn in group] for group in (member.plus, member.at_most_zero, member.zero)
    )
    linear = program.A_ub @ x - program.b_ub
    parts = [*objective, linear, *inequalities, program.A_eq @ x - program.b_eq, *equalities]
    # XLA's simplifier can loop on an empty slice of a join with empty parts, and then loses its calls of LAPACK.
    return jnp.concatenate([part for part in parts if part.size])


def of_members(family: Any, member: Numbers) -> Any:
    return jax.tree.map(lambda leaf: leaf if len(leaf) == 1 else leaf[member], family)


@compiled()
def evaluate(given: UserProblem, member: Array, x: Array) -> Array:
    """The user's own values, for points along the first axis."""
    return vmap_members(lambda one: values_at(*one), 1, (of_members(given, member), x))
