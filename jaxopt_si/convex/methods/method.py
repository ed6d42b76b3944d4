"""The shape that every method has, so that one driver runs them all."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxopt_si.convex.analysis.curtis_reid import CONVERGED, Thoroughness
from jaxopt_si.convex.analysis.scaling import ScaledProblem
from jaxopt_si.convex.task import Stopping, WarmStart
from jaxopt_si.convex.verify.optimality import Candidate
from jaxopt_si.core.status import RUNNING, Status


class Outcome(NamedTuple):
    best: Candidate  # its z is the certificate of an infeasible member
    ray: Array
    status: Array
    iterations: Array


class Method(NamedTuple):
    """`advance` is repeated on the state from `start` while `state.status` is RUNNING; finished lanes stay put."""

    name: str
    start: Callable[[ScaledProblem, WarmStart | None], Any]
    advance: Callable[[ScaledProblem, Stopping, Any], Any]
    finish: Callable[[ScaledProblem, Stopping, Any], Outcome]
    default_max_iter: Callable[[int, int], int]  # of the numbers of variables and rows
    pivots: bool = False  # whether it keeps a square matrix of the variables' size, however few the rows
    widens: bool = False  # whether it works on float32 data in float64
    has_lanes: bool = True  # whether it is written for them
    scaling: Thoroughness = CONVERGED
    iterate: Callable[[Any], tuple[Array, Array]] | None = None  # a state's (x, z), where `finish` would give others


def first_status(problem: ScaledProblem) -> Array:
    return jnp.where(problem.valid, jnp.int32(RUNNING), jnp.int32(Status.INVALID_INPUT))
