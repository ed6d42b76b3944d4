"""Lowers costs that are only there to forbid something, such as 1e20 on a pair that may not be matched.

Beside such a cost, the others are lost in the round-off of the multipliers. But a failed attempt still tells the size
of the objective. So the next one caps each cost that pushes its variable against a bound, well above that size. If
those variables end at their bounds, the point is optimal for the true costs too: the rest of each goes to the
multiplier of its bound, and changes no residual.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxopt_si.convex.task import Solution, Task, is_unproved
from jaxopt_si.convex.tolerances import tolerances
from jaxopt_si.core.program import Program
from jaxopt_si.core.status import Status
from jaxopt_si.execution.lanes import any_entry, choose, inf_norm, total
from jaxopt_si.kkt.layout import Layout

MOST_ATTEMPTS = 4  # each brings the cap some ten powers of ten nearer
_ROOM = 1e4  # the cap, in units of the objective's terms for each unit of x
_WORTHWHILE = 100  # the least factor by which another attempt lowers some cost


def _pushed_against(program: Program) -> Array:
    """For each variable, the bound that its cost prefers. It is infinite where there is none."""
    endless = jnp.full_like(program.c, jnp.inf)
    lower = -endless if program.lower is None else program.lower
    upper = endless if program.upper is None else program.upper
    return jnp.where(program.c > 0, lower, upper)


def lowered_costs(program: Program, last_costs: Array, found: Solution) -> tuple[Array, Array]:
    """The costs for the attempt after the one that `found` this with `last_costs`, and whether to make it."""
    bound = _pushed_against(program)
    distance = jnp.where(jnp.isfinite(bound), found.x - bound, found.x)
    cap = _ROOM * total(jnp.abs(last_costs * distance)) / inf_norm(found.x)
    costs = jnp.where(jnp.isfinite(bound), jnp.clip(last_costs, -cap, cap), last_costs)
    is_lower = any_entry(_WORTHWHILE * jnp.abs(costs) < jnp.abs(last_costs))
    return costs, is_unproved(found.status) & (cap > 0) & is_lower


def for_true_costs(program: Program, costs: Array, found: Solution, otherwise: Solution) -> Solution:
    """What was `found` for those `costs`, if it carries over to the program's own."""
    layout = Layout.of(program)
    surplus = program.c - costs
    x = jnp.where(surplus != 0, _pushed_against(program), found.x)
    is_at_bounds = inf_norm(x - found.x) <= tolerances(x).polished * inf_norm(x)
    on_bounds = jnp.maximum(surplus, 0)[: layout.lower], jnp.maximum(-surplus, 0)[: layout.upper]
    z = found.z + jnp.concatenate([*on_bounds, jnp.zeros_like(found.z[layout.bounds :])])
    optimum = found._replace(x=x, z=z, objective=found.objective + total(surplus * x + costs * (x - found.x)))
    otherwise = choose(found.status == Status.INFEASIBLE, found, otherwise)
    return choose((found.status == Status.OPTIMAL) & is_at_bounds, optimum, otherwise)


class _Attempts(NamedTuple):
    made: Array
    costs: Array
    is_wanted: Array
    best: Solution


def with_lowered_costs(solve: Callable[[Task], Solution], task: Task) -> Solution:
    """`solve(task)`, and again with lowered costs where that fails. In one loop, `solve` is compiled once."""
    program = task.program
    if program.lower is None and program.upper is None:
        return solve(task)
    solve = jax.jit(solve, inline=True)

    def attempt(last: _Attempts) -> _Attempts:
        found = solve(task._replace(program=program.updated(c=last.costs)))
        carried_over = choose(last.is_wanted, for_true_costs(program, last.costs, found, last.best), last.best)
        costs, is_wanted = lowered_costs(program, last.costs, found)
        is_wanted &= last.is_wanted
        return _Attempts(
            last.made + 1,
            jnp.where(is_wanted, costs, last.costs),
            is_wanted,
            choose(last.made == 0, found, carried_over),
        )

    blank = jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), jax.eval_shape(solve, task))
    start = _Attempts(jnp.int32(0), program.c, blank.status == 0, blank)
    return lax.while_loop(lambda last: (last.made < MOST_ATTEMPTS) & jnp.any(last.is_wanted), attempt, start).best
