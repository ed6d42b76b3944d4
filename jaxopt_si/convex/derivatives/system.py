"""Solves the linearised optimality conditions of a family as its problems were solved: propose, verify, rescue."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxopt_si.convex.derivatives.lean import Linearised, Pair, propose_and_check
from jaxopt_si.convex.derivatives.null_space import solve_by_null_space
from jaxopt_si.convex.family import plan_of
from jaxopt_si.convex.interior_point.newton import factor_step
from jaxopt_si.convex.interior_point.polish import factor_face
from jaxopt_si.convex.lean.routes import FEWEST_MEMBERS, route_for
from jaxopt_si.convex.structure.form import stack
from jaxopt_si.convex.structure.pattern import Pattern
from jaxopt_si.convex.tolerances import tolerances
from jaxopt_si.execution.batching import Plan, for_rescue, map_family, redo_members
from jaxopt_si.execution.chunks import count_of
from jaxopt_si.execution.lanes import choose, each_lane, inf_norm
from jaxopt_si.execution.target import current_target

_REFINEMENT_PASSES = 12
_REFINED = 8  # in units of eps: the residual at which refinement stops
_STALLED = 4  # times that


def solve_linearised(pattern: Pattern, is_smooth: bool, system: Linearised, rhs: Pair) -> Pair:
    """(dx, w) for one member, of a family that `jax.vmap` makes."""
    rhs = jax.tree.map(lambda part: jnp.where(system.solved, part, 0), rhs)

    def attempt(family: tuple[Linearised, Pair, Pattern]) -> tuple[Pair, Array]:
        system, rhs, pattern = family
        pattern = jax.tree.map(lambda leaf: leaf[0], pattern)
        count = count_of((system, rhs))
        route = None if is_smooth else route_for("auto", system.program, pattern, count=count)
        if route is None:
            return jax.tree.map(lambda part: jnp.zeros((count, part.shape[1]), part.dtype), rhs), jnp.zeros(count, bool)
        return propose_and_check(route, pattern, system, rhs)

    found, is_accurate = map_family(attempt, 0, (system, rhs, pattern))
    plan = for_rescue(plan_of(system.program)) if is_smooth else _rescue_plan(system, pattern)
    found = redo_members(_careful_solver(is_smooth), plan, 0, (system, rhs), system.solved & ~is_accurate, found)
    return jax.tree.map(lambda part: jnp.where(system.solved, part, 0), found)


def _rescue_plan(system: Linearised, pattern: Pattern) -> Plan:
    """Behind a lean method on a CPU, one member at a time: lanes would take longer to compile than they save."""
    has_lean_method = route_for("auto", system.program, pattern, count=FEWEST_MEMBERS) is not None
    return (
        Plan(1, False) if has_lean_method and current_target().chunks_fit_cache else for_rescue(plan_of(system.program))
    )


@functools.cache
def _careful_solver(is_smooth: bool) -> Callable[[tuple[Linearised, Pair]], Pair]:
    def solve(member: tuple[Linearised, Pair]) -> Pair:
        """By a regularised factorisation, if refining its answer reaches round-off; else by the null-space method."""
        (program, M, softness, unit, _, _), (dual_rhs, primal_rhs) = member
        form = stack(program)
        P = None if form.P is None else form.P * unit * unit[:, None]
        matrices = (P, form.A.scaled(column=unit).mapped(M), softness)
        dual_rhs = unit * dual_rhs

        system = (factor_step if is_smooth else factor_face)(form.layout, *matrices)
        size = jnp.maximum(inf_norm(dual_rhs), inf_norm(primal_rhs * system.row_unit))
        allowance = _REFINED * tolerances(size).eps * size + jnp.finfo(size.dtype).tiny
        found = system.solve(dual_rhs, primal_rhs, (allowance, allowance), _REFINEMENT_PASSES)
        refined = (found.x, found.w)
        has_stalled = ~(found.error <= _STALLED) & jnp.isfinite(size)

        def rescue() -> Pair:
            careful = each_lane(solve_by_null_space, size.ndim > 0)(*matrices, dual_rhs, primal_rhs)
            return choose(has_stalled, careful, refined)

        step, w = lax.cond(jnp.any(has_stalled), rescue, lambda: refined)
        return unit * step, w

    return solve
