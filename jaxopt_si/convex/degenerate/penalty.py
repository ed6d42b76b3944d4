"""Wakita's penalty form: each cone's scalar entry gains a slack, which the objective pays for."""

from dataclasses import dataclass, fields, replace

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxopt_si.convex.analysis.extending import BY_VARIABLE, extended, with_more_variables
from jaxopt_si.convex.options import ConvexOptions, make_stopping
from jaxopt_si.convex.solve import solve_program
from jaxopt_si.core.program import Program, cone_heads
from jaxopt_si.core.result import Result
from jaxopt_si.core.status import Status


@jax.tree_util.register_dataclass
@dataclass(frozen=True, repr=False, eq=False)
class PenaltyResult(Result):
    """`slacks` tells how far each cone gave way. Unless they have vanished, the status is INACCURATE."""

    slacks: Array


def solve_penalised(program: Program, penalty: Array, options: ConvexOptions) -> PenaltyResult:
    if isinstance(earlier := options.warm_start, Result):
        longer = {name: extended(getattr(earlier, name), len(program.cones), 0) for name in BY_VARIABLE}
        options = options._replace(warm_start=replace(earlier, **longer))
    found = solve_program(_penalised(program, penalty), options)
    return _in_own_variables(program, penalty, found, make_stopping(program, options.tol).tol)


@jax.jit
def _penalised(program: Program, penalty: Array) -> Program:
    n = program.variables
    count = len(program.cones)
    lower = jnp.full(n, -jnp.inf, program.c.dtype) if program.lower is None else program.lower
    wider = with_more_variables(program, count)
    G = wider.G.at[..., cone_heads(program.cones), n + np.arange(count)].set(-1)
    return wider.updated(c=extended(program.c, count, penalty), lower=extended(lower, count, 0), G=G)


@jax.jit
def _in_own_variables(program: Program, penalty: Array, found: Result, tol: Array) -> PenaltyResult:
    n = program.variables
    heads = cone_heads(program.cones)
    own = {field.name: getattr(found, field.name) for field in fields(found)}
    own |= {name: own[name][..., :n] for name in BY_VARIABLE}
    slacks = found.x[..., n:]
    terms = jnp.abs(program.h[..., heads]) + jnp.sum(
        jnp.abs(program.G[..., heads, :] * own["x"][..., None, :]), axis=-1
    )
    given = jnp.max(slacks / jnp.maximum(terms, 1), axis=-1, initial=0)
    # A ray that needs the slacks shows only that the penalty is too small.
    gave_way = (given > tol) | (jnp.max(found.ray[..., n:], axis=-1, initial=0) > tol)
    is_claim = (found.status == Status.OPTIMAL) | (found.status == Status.UNBOUNDED)
    own["status"] = jnp.where(is_claim & gave_way, jnp.int32(Status.INACCURATE), found.status)
    objective = found.objective - penalty * jnp.sum(jnp.nan_to_num(slacks), axis=-1)
    own["objective"] = jnp.where((found.status == Status.UNBOUNDED) & gave_way, jnp.nan, objective)
    own["primal_residual"] = jnp.maximum(found.primal_residual, given)
    return PenaltyResult(**own, slacks=slacks)
