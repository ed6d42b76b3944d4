"""Wakita's penalty form: each cone's scalar entry gains a slack, which the objective pays for."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxopt_si.convex.analysis.extending import in_first_variables, with_idle_variables, with_more_variables
from jaxopt_si.convex.driver import solve_program
from jaxopt_si.convex.options import ConvexOptions, make_stopping
from jaxopt_si.core.program import Program, cone_heads
from jaxopt_si.core.result import Result
from jaxopt_si.core.sparse import Sparse
from jaxopt_si.core.status import Status


@jax.tree_util.register_dataclass
@dataclass(frozen=True, repr=False, eq=False)
class PenaltyResult(Result):
    """`slacks` tells how far each cone gave way. Unless they have vanished, the status is INACCURATE."""

    slacks: Array


def solve_penalised(program: Program, penalty: Array, options: ConvexOptions) -> PenaltyResult:
    if isinstance(earlier := options.warm_start, Result):
        options = options._replace(warm_start=with_idle_variables(earlier, len(program.cones)))
    found = solve_program(_penalised(program, penalty), options)
    return _in_own_variables(program, penalty, found, make_stopping(program, options.tol).tol)


@jax.jit
def _penalised(program: Program, penalty: Array) -> Program:
    count = len(program.cones)
    zeros = np.zeros(count, program.c.dtype)
    G = Sparse(zeros - 1, cone_heads(program.cones), np.arange(count), (program.h.shape[-1], count))
    return with_more_variables(program, count, c=zeros + penalty.astype(zeros.dtype), lower=zeros, G=G)


@jax.jit
def _in_own_variables(program: Program, penalty: Array, found: Result, tol: Array) -> PenaltyResult:
    n = program.variables
    heads = cone_heads(program.cones)
    own = dict(vars(in_first_variables(found, n)))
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
