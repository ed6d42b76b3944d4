"""All the work on a wave of boxes: enclose, propagate, solve the linear relaxation, tighten, and rate the variables.

The relaxation's rows are the linear underestimators of the constraints, in the variables u of `enclosures.models`
(Ninin, Messine and Hansen, 2015). Any multipliers give a valid bound, so the proof does not rest on the LP solver.
Boxes lie along the last axis.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxopt_si.convex.methods.member import solver
from jaxopt_si.convex.methods.pivoting import SIMPLEX
from jaxopt_si.convex.recipe.choices import plan_of
from jaxopt_si.convex.task import METHOD_DEFAULT, Stopping, Task
from jaxopt_si.core.inputs import make_program
from jaxopt_si.core.status import Status
from jaxopt_si.enclosures.graph import Graph
from jaxopt_si.enclosures.intervals import EPS, Interval, Numbers, folded, library, point, select
from jaxopt_si.enclosures.models import DEFINED, Enclosure
from jaxopt_si.enclosures.sweeps import Sweep, contract, enclose, gradient
from jaxopt_si.execution.batching import map_members
from jaxopt_si.execution.compiling import Effort, compiled
from jaxopt_si.search.enclosed.problem import Rows, evaluate
from jaxopt_si.search.statement import UserProblem

_STOPPING = Stopping(tol=np.array([1e-9]), max_iter=np.array([METHOD_DEFAULT], np.int32))
_FLAT = 0.1  # a model whose error is a smaller share of the range has about the function's own slopes
_LEAST_WEIGHT = 0.1  # in the choice of a variable, of a constraint that the relaxation's point breaks


class Wave(NamedTuple):
    member: Numbers
    box: Interval
    root: Interval
    cutoff: Numbers
    is_integer: Numbers  # (variables, 1)


class Bounded(NamedTuple):
    bound: Numbers  # on the points that are left; infinite if there are none
    box: Interval
    relaxed: Numbers  # the relaxation's point
    x: Numbers  # that point with its integers rounded,
    values: Numbers  # and the user's values there
    terms: Numbers  # the size of each value's terms, as far as the linear models show it
    nonlinearity: Numbers  # how much of the relaxation's error each variable causes


class _Lines(NamedTuple):
    """constant + slope'u, each below a function throughout the box."""

    constant: Numbers  # (lines, boxes)
    slope: Numbers  # (variables, lines, boxes)


def bound_wave(rows: Rows, effort: Effort, given: UserProblem, graph: Graph, wave: Wave) -> Bounded:
    """In NumPy, only the LPs and the user's functions are compiled, with that `effort`."""
    box = wave.box
    xp = box.xp
    here = jax.device_get if xp is np else lambda tree: tree
    graph = graph.for_members(wave.member)
    sweep = enclose(graph, box, order=1)
    smaller, is_empty = contract(graph, sweep, rows.wanted(wave.cutoff))
    smaller = with_whole_ends(smaller, wave.is_integer)
    is_empty |= folded("max", smaller.is_empty)

    u_box = select(is_empty[None], Interval(-1.0, 1.0), _in_u(smaller, box))
    lines = _underestimators(rows, sweep.outputs)
    if sum(rows):
        u, multipliers = here(_solve_relaxations[effort](lines, u_box))
    else:
        u = xp.where(lines.slope[:, 0] > 0, u_box.lower, u_box.upper) / 2 + u_box.centre / 2
        multipliers = xp.ones_like(lines.constant)
    lagrangian = _weighted_sum(lines, multipliers)
    has_objective = multipliers[0] > 0
    bound = xp.where(has_objective, _least(lagrangian, u_box)[0], -np.inf)

    levels = xp.where(has_objective, wave.cutoff, 0)[None]
    u_box = _below(lagrangian, levels, u_box)
    if sum(rows):
        u_box &= _below(_Lines(lines.constant[1:], lines.slope[:, 1:]), 0, u_box)
    smaller &= select(u_box.is_empty, Interval(np.inf, -np.inf), u_box * box.radius + box.centre)

    relaxed = xp.clip(box.centre + box.radius * u, box.lower, box.upper)
    x = xp.where(wave.is_integer, xp.round(relaxed), relaxed)
    values = here(evaluate[effort](given, wave.member, x.T))
    is_slack = _is_slack(rows, sweep.outputs)
    weights = _weights(rows, sweep.outputs, multipliers, is_broken=~(rows.excess(values).T <= 0), is_slack=is_slack)
    slopes = gradient(graph, sweep, point(weights))
    smaller = with_whole_ends(smaller & _by_monotonicity(graph, sweep, slopes, is_slack, wave), wave.is_integer)

    is_empty |= folded("max", smaller.is_empty)
    bound = xp.where(is_empty, np.inf, xp.maximum(bound, sweep.outputs.range.lower[0]))
    reach = xp.where(box.radius > 0, abs(x) / box.radius, 0)
    is_flat = sweep.outputs.error < _FLAT * sweep.outputs.range.radius
    terms = xp.where(is_flat, folded("sum", abs(sweep.outputs.terms[1:]) * reach[:, None]), 0)
    return Bounded(bound, smaller, relaxed, x, values.T, terms, slopes.upper - slopes.lower)


bound_wave_compiled = compiled(static=2)(bound_wave)


def with_whole_ends(box: Interval, is_integer: Numbers) -> Interval:
    return select(is_integer, Interval(box.xp.ceil(box.lower), box.xp.floor(box.upper)), box)


def _in_u(part: Interval, box: Interval) -> Interval:
    u = ((part - box.centre) * point(box.radius).reciprocal()) & Interval(-1.0, 1.0)
    return select(box.radius > 0, u, Interval(-1.0, 1.0))


def _underestimators(rows: Rows, outputs: Enclosure) -> _Lines:
    """Of the objective, of each row, and of each equality's negative."""
    first_equality = 1 + rows.inequalities
    xp = library(outputs.terms)
    terms = xp.concatenate([outputs.terms, -outputs.terms[:, first_equality:]], axis=1)
    error = xp.concatenate([outputs.error, outputs.error[first_equality:]])
    return _Lines((point(terms[0]) - error).lower, terms[1:])


@compiled()
def _solve_relaxations(lines: _Lines, box: Interval) -> tuple[Array, Array]:
    """A point, and a multiplier for each line. The objective's is one, or zero in a certificate of infeasibility."""
    slope = jnp.transpose(lines.slope)
    program = make_program(
        c=slope[:, 0], A_ub=slope[:, 1:], b_ub=-lines.constant[1:].T, lower=box.lower.T, upper=box.upper.T
    ).with_rank(1)
    found = map_members(solver(SIMPLEX), plan_of(SIMPLEX, program), 1, Task(program, _STOPPING, None))
    on_rows = found.z[:, 2 * len(box.lower) :].T
    multipliers = jnp.concatenate([jnp.where(found.status == Status.INFEASIBLE, 0.0, 1.0)[None], on_rows])
    is_usable = (multipliers > 0) & (multipliers < jnp.inf)
    return jnp.where(jnp.isfinite(found.x.T), found.x.T, box.centre), jnp.where(is_usable, multipliers, 0)


def _weighted_sum(lines: _Lines, weights: Numbers) -> _Lines:
    xp = library(weights)
    constants = xp.where(weights > 0, weights * lines.constant, 0)
    slopes = weights[None] * lines.slope
    round_off = (len(weights) + 2) * EPS * folded("sum", abs(constants) + folded("sum", abs(slopes)))
    slope = folded("sum", xp.swapaxes(slopes, 0, 1))
    return _Lines((folded("sum", constants) - round_off)[None], slope[:, None])


def _least(lines: _Lines, box: Interval) -> Numbers:
    xp = box.xp
    ends = xp.minimum(lines.slope * box.lower[:, None], lines.slope * box.upper[:, None])
    round_off = (len(ends) + 2) * EPS * (abs(lines.constant) + folded("sum", abs(lines.slope)))
    return point(lines.constant + folded("sum", ends) - round_off).without_nan().lower


def _below(lines: _Lines, level: Numbers, box: Interval) -> Interval:
    """What is left of the box if no line may pass the level. For the Lagrangian, these are reduced costs at work."""
    xp = box.xp
    room = (level - _least(lines, box))[None]
    reach = xp.where(room < 0, -np.inf, room / abs(lines.slope) * (1 + 4 * EPS) + 2 * EPS)
    rising, falling = (
        folded("min", xp.swapaxes(xp.where((room < 0) | (side * lines.slope > 0), reach, np.inf), 0, 1))
        for side in (1, -1)
    )
    return box & Interval(box.upper - falling, box.lower + rising)


def _is_slack(rows: Rows, outputs: Enclosure) -> Numbers:
    """Whether each row holds throughout the box, and a little beyond."""
    return (outputs.range.upper[1:] < 0) & (outputs.doubt[1:] == DEFINED) & ~rows.is_equality[:, None]


def _weights(rows: Rows, outputs: Enclosure, multipliers: Numbers, is_broken: Numbers, is_slack: Numbers) -> Numbers:
    """How much an error in each value matters."""
    xp = library(multipliers)
    count = 1 + sum(rows)
    mirrored = xp.concatenate([xp.zeros_like(multipliers[: 1 + rows.inequalities]), multipliers[count:]])
    signed = (multipliers[:count] - mirrored)[1:]
    spread = outputs.range.radius
    spread = xp.where((spread > 0) & (spread < np.inf), spread, 1)
    least = xp.where(is_broken, _LEAST_WEIGHT * spread[:1] / spread[1:], 0)
    weights = xp.where(is_slack, 0, xp.where(abs(signed) > least, signed, least))
    return xp.concatenate([xp.ones_like(spread[:1]), weights])


def _by_monotonicity(graph: Graph, sweep: Sweep, slopes: Interval, is_slack: Numbers, wave: Wave) -> Interval:
    """If the objective rises with a variable that no constraint holds back, a minimiser has it at its lower bound.

    For an integer that is the box's own bound, as the next whole number lies outside.
    """
    xp = slopes.xp
    is_free = (sweep.outputs.doubt[0] == DEFINED)[None]
    if len(is_slack):
        is_free = is_free & ~folded("max", np.array(graph.depends[1:])[..., None] & ~is_slack[:, None])
    ends = select(wave.is_integer, wave.box, wave.root)
    lower = xp.where(is_free & (slopes.upper < 0), ends.upper, -np.inf)
    return Interval(lower, xp.where(is_free & (slopes.lower > 0), ends.lower, np.inf))
