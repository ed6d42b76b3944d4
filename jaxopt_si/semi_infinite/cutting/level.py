"""For a relaxation with many optima, among whose vertices plain cutting planes would jump for ever.

Once the bound has stalled, the rounds take the shortest y that meets the cuts and costs no more than the bound, give or
take the tolerance. That point is unique, and settles: the level method of Lemarechal, Nemirovskii and Nesterov (1995).
"""

import jax.numpy as jnp
from jax import Array

from jaxopt_si.convex.driver import solve_wanted
from jaxopt_si.convex.methods.pivoting import ACTIVE_SET
from jaxopt_si.convex.task import Solution, Task
from jaxopt_si.core.status import Status
from jaxopt_si.execution.batching import vmap_members
from jaxopt_si.semi_infinite.cutting.start import least_cost_size
from jaxopt_si.semi_infinite.cutting.state import RoundState, SemiInfiniteProblem


def solve_on_level(
    relaxations: Task, problem: SemiInfiniteProblem, state: RoundState, wanted: Array, blank: Solution
) -> tuple[RoundState, Solution]:
    """For a family. A member whose level is too low is no longer stalled: its relaxation will raise the bound."""
    task = vmap_members(_level_problem, 1, (relaxations, problem, state))
    found = solve_wanted((ACTIVE_SET,), task, wanted, blank._replace(z=jnp.pad(blank.z, ((0, 0), (1, 0)))))
    is_solved = wanted & ((found.status == Status.OPTIMAL) | (found.status == Status.INACCURATE))
    status = jnp.where(is_solved, jnp.int32(Status.OPTIMAL), blank.status)
    relaxed = found._replace(z=found.z[:, 1:], objective=state.bound, gap=blank.gap, status=status)
    return state._replace(is_stalled=is_solved), relaxed


def _level_problem(member: tuple[Task, SemiInfiniteProblem, RoundState]) -> Task:
    """The relaxation, with its cost as a first row."""
    relaxation, problem, state = member
    program = relaxation.program
    size = jnp.maximum(jnp.abs(state.bound), least_cost_size(program, state.best.y))
    level = state.bound + jnp.maximum(problem.limits.tol * size, problem.noise)
    nearest = program.updated(
        P=jnp.eye(program.variables, dtype=program.c.dtype),
        c=jnp.zeros_like(program.c),
        A_ub=jnp.concatenate([program.c[None], program.A_ub]),
        b_ub=jnp.concatenate([level[None], program.b_ub]),
    )
    return Task(nearest, relaxation.stopping, None)
