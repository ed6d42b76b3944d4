"""The implicit derivatives of a call whose values are at hand. Like the solve, they run in pieces and are kept."""

import functools
import math
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxopt_si.convex.derivatives.implicit import differentiable
from jaxopt_si.convex.derivatives.linear_solve import Factored
from jaxopt_si.convex.recipe.recipe import Differentiation, Recipe
from jaxopt_si.convex.task import Solution, as_result
from jaxopt_si.core.members import flatten, summed_to
from jaxopt_si.core.program import Program, with_rank
from jaxopt_si.core.result import Result
from jaxopt_si.core.status import Status
from jaxopt_si.core.tracing import is_traced, without_derivatives
from jaxopt_si.core.types import Data
from jaxopt_si.execution.compiling import Compiled, compiled
from jaxopt_si.execution.eager import Derivative, with_derivative
from jaxopt_si.execution.pieces import Pieces, at_hand, in_pieces

MOVING_FIELDS = ("x", "objective", "dual_ub", "dual_eq", "dual_lower", "dual_upper", "dual_cone")


class _Solved(NamedTuple):
    program: Program
    factored: Program | None  # unless it is the program itself
    solution: Solution
    smoothing: Data


class _Question(NamedTuple):
    how: Differentiation
    is_smoothed: bool
    moving: tuple[int, ...]  # among the program's leaves


def differentiable_result(
    recipe: Recipe, program: Program, factored: Program, solution: Solution, smoothing: Data
) -> Result:
    """The result, as a function of the arrays of `program` that are being differentiated."""
    leaves = jax.tree.leaves(program)
    moving = tuple(k for k, leaf in enumerate(leaves) if is_traced(leaf))
    values, solution = at_hand((without_derivatives(program), solution))
    result = as_result(values, solution)
    derivative = derivative_of(recipe, values, moving, factored, solution, smoothing)
    fields = with_derivative([getattr(result, name) for name in MOVING_FIELDS], [leaves[k] for k in moving], derivative)
    return replace(result, **dict(zip(MOVING_FIELDS, fields, strict=True)))


def derivative_of(
    recipe: Recipe, program: Program, moving: tuple[int, ...], factored: Program, solution: Solution, smoothing: Data
) -> Derivative:
    """Of the result's `MOVING_FIELDS` in the `moving` leaves of the program, whose values are at hand."""
    assert recipe.differentiation is not None
    batch = solution.status.shape
    leaves = jax.tree.leaves(program)
    smoothing = without_derivatives(smoothing)
    question = _Question(recipe.differentiation, bool(smoothing > 0), moving)
    is_stored_alike = len({jax.tree.structure(factored), jax.tree.structure(program)}) == 1
    solved = _Solved(program, None if is_stored_alike else at_hand(factored), at_hand(solution), smoothing)
    aligned = _aligned(solved, len(batch))
    shapes = [jax.tree.leaves(aligned.program)[k].shape for k in moving]

    def over_pieces(step: Compiled, vectors: list[Data | None]) -> list[Data]:
        family = jax.tree.map(lambda leaf: flatten(leaf, leaf.ndim - len(batch), batch), (aligned, vectors))
        pieces = Pieces.of(question.how.room, question.how.plan.width)
        return in_pieces(
            functools.partial(step.ready, recipe.effort, question), pieces, family, range(math.prod(batch))
        )

    def push(tangents: list[Data]) -> list[Data]:
        moved = over_pieces(_pushed, [v.reshape(shape) for v, shape in zip(at_hand(tangents), shapes, strict=True)])
        return [v.reshape(batch + v.shape[1:]) for v in moved]

    def pull(cotangents: list[Data | None]) -> list[Data]:
        gradients = zip(over_pieces(_pulled, at_hand(cotangents)), shapes, moving, strict=True)
        return [_added_up(v, batch, shape).reshape(leaves[k].shape) for v, shape, k in gradients]

    return Derivative(functools.partial(_moving_fields, question, solved), push, pull)


def _aligned(solved: _Solved, rank: int) -> _Solved:
    program, factored, solution, smoothing = solved
    factored = factored and factored.with_rank(rank)
    return _Solved(program.with_rank(rank), factored, solution, with_rank(smoothing, 0, rank))


def _added_up(gradient: Data, batch: tuple[int, ...], shape: tuple[int, ...]) -> Data:
    """From a first axis of members, over the batch axes along which an array of that `shape` is shared."""
    own = shape[: len(batch)]
    if math.prod(own) == 1:  # the pieces have added it up already
        return gradient
    return summed_to(gradient.reshape(batch + gradient.shape[1:]), own, gradient.ndim - 1)


def _moving_fields(question: _Question, solved: _Solved, moving: list[Array]) -> list[Array]:
    leaves, structure = jax.tree.flatten(solved.program)
    given = dict(zip(question.moving, moving, strict=True))
    program = jax.tree.unflatten(structure, [given.get(k, leaf) for k, leaf in enumerate(leaves)])
    factored = Factored(solved.factored or solved.program, question.how)
    solution = jax.tree.map(jnp.asarray, solved.solution)
    solution = differentiable(program, solution, solved.smoothing.reshape(()), factored, question.is_smoothed)
    return [getattr(as_result(program, solution), name) for name in MOVING_FIELDS]


def _on_piece(question: _Question, solved: _Solved, held: Array) -> tuple[Callable, list[Array]]:
    """The function, and its arguments. Past the first `held` members none has an answer, and so nothing moves."""
    status = solved.solution.status
    status = jnp.where(jnp.arange(len(status)) < held, status, jnp.int32(Status.INVALID_INPUT))
    solved = solved._replace(solution=solved.solution._replace(status=status))
    leaves = jax.tree.leaves(solved.program)
    return functools.partial(_moving_fields, question, solved), [leaves[k] for k in question.moving]


@compiled(static=1, name="the derivative")
def _pushed(question: _Question, piece: tuple[_Solved, list[Array]], held: Array) -> list[Array]:
    fields, moving = _on_piece(question, piece[0], held)
    return jax.jvp(fields, (moving,), (piece[1],))[1]


@compiled(static=1, name="the gradient")
def _pulled(question: _Question, piece: tuple[_Solved, list[Array | None]], held: Array) -> list[Array]:
    fields, moving = _on_piece(question, piece[0], held)
    used = {k: cotangent for k, cotangent in enumerate(piece[1]) if cotangent is not None}
    _, pull_back = jax.vjp(lambda moving: {k: v for k, v in enumerate(fields(moving)) if k in used}, moving)
    return pull_back(used)[0]
