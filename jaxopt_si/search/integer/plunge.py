"""A plunge: a depth-first search below one node, compiled, for as long as its budget lasts.

Each relaxation restarts from the last one's tableau. Its bound is then certified on the problem's own data, just as a
lone node's is. The nodes that are still open at the end go back to the tree.
"""

from __future__ import annotations

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxopt_si.convex.methods.simplex.tableau import Tableau
from jaxopt_si.core.types import Data, PyTree
from jaxopt_si.execution.chunks import one_by_one
from jaxopt_si.execution.compiling import compiled
from jaxopt_si.execution.kernels import computed_once, in_few_kernels
from jaxopt_si.execution.lanes import argmax, choose, dot, largest, pick, positions, put, total
from jaxopt_si.execution.linalg import matvec
from jaxopt_si.search.bounding import Lagrangian, least_over_box
from jaxopt_si.search.integer.branching import LEAST_GAIN
from jaxopt_si.search.integer.restarts import GramStart, NodeProposal, SimplexStart
from jaxopt_si.search.propagation import INTEGRALITY

DEPTH = 64  # the most open nodes
_WHOLE = 1e-9  # a big-M row magnifies what rounding changes, so only round-off is rounded


class Relaxed(NamedTuple):
    """Minimise x'Px/2 + c'x with row_low <= Ax <= row_high, in a box."""

    P: Data | None
    c: Data
    A: Data
    row_low: Data
    row_high: Data
    is_integer: Data


class Aim(NamedTuple):
    """When a node is needless: its bound is within the gap of the best cost, or leaves room for no better one."""

    least_improvement: Data
    gap: Data
    cost_unit: Data
    constant: Data  # of the user's objective

    def cutoff(self, best: Array) -> Array:
        size = jnp.maximum(self.cost_unit, jnp.abs(best + self.constant))
        return jnp.where(best < jnp.inf, best - jnp.maximum(self.least_improvement, self.gap * size), jnp.inf)


class OpenNode(NamedTuple):
    lower: Data
    upper: Data
    bound: Data
    depth: Data
    branch: Data  # side * variables + column: which branch made it
    moved: Data  # how far that was from the parent's point


class Search(NamedTuple):
    """What a plunge starts from, and what it returns."""

    open: OpenNode  # a stack of `count` nodes
    count: Data
    best: Data
    x: Data
    floor: Data  # the least bound of all that it closed, by cost or by `best`
    gains: Data  # for each branch, the sum of the bound's rises for a unit move
    tries: Data
    visited: Data
    budget: Data  # of nodes
    steps_left: Data
    is_stuck: Data  # on the last open node, which needs a careful method


@compiled(static=1)
def plunges(
    is_sparse: bool, problem: Relaxed, start: SimplexStart | GramStart, aim: Aim, search: Search
) -> tuple[Search, Array | None]:
    """Each array has a first axis of plunges, or of length one. `search.open` holds each one's first node alone.

    Also returns the last basic variables of the simplex method.
    """

    def each(arguments: tuple) -> tuple[Search, Array | None]:
        return one_by_one(functools.partial(_plunge, is_sparse), *arguments)

    return in_few_kernels(each)((problem, start, aim, search))


def _plunge(
    is_sparse: bool, problem: Relaxed, start: SimplexStart | GramStart, aim: Aim, search: Search
) -> tuple[Search, Array | None]:
    def goes_on(state: tuple[PyTree, Search]) -> Array:
        search = state[1]
        has_means = (search.visited < search.budget) & (search.steps_left > 0) & (search.count < DEPTH)
        return has_means & (search.count > 0) & ~search.is_stuck

    def visit(state: tuple[PyTree, Search]) -> tuple[PyTree, Search]:
        tableau, search = state
        node = computed_once(jax.tree.map(lambda stack: pick(stack, search.count - 1), search.open))[0]
        low = jnp.concatenate([node.lower, problem.row_low])
        high = jnp.concatenate([node.upper, problem.row_high])
        tableau, proposal = start.solve(tableau, low, high, search.best - aim.least_improvement, is_sparse)
        return tableau, _without_needless(_expanded(problem, aim, search, node, proposal), aim)

    stack = jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, (DEPTH, *leaf.shape)), search.open)
    tableau, search = lax.while_loop(goes_on, visit, (start.state(problem.c), search._replace(open=stack)))
    return search, tableau.basic.number if isinstance(tableau, Tableau) else None


def _lagrangian(problem: Relaxed, proposal: NodeProposal) -> Lagrangian:
    n = len(problem.c)
    limit = jnp.where(proposal.y[n:] > 0, problem.row_high, problem.row_low)
    z = jnp.where(jnp.isinf(limit), 0, proposal.y[n:])
    support = jnp.where(z == 0, 0, limit * z)
    x = jnp.where(proposal.is_ray, 0, proposal.values[:n])
    c = jnp.where(proposal.is_ray, 0, problem.c)
    Px = jnp.zeros_like(x) if problem.P is None else matvec(problem.P, x)

    def with_row(i: Array, sums: tuple[Array, Array]) -> tuple[Array, Array]:
        def added(slope: Array, terms: Array) -> tuple[Array, Array]:
            pull = pick(z, i) * pick(problem.A, i)
            return slope + pull, terms + jnp.abs(pull)

        return lax.cond(pick(z, i) != 0, added, lambda *sums: sums, *sums)

    slope, terms = lax.fori_loop(jnp.int32(0), jnp.int32(len(z)), with_row, (c + Px, jnp.abs(c) + jnp.abs(Px)))
    return Lagrangian(x, slope, terms, -total(support) - dot(x, Px) / 2, total(jnp.abs(support)))


def _expanded(problem: Relaxed, aim: Aim, search: Search, node: OpenNode, proposal: NodeProposal) -> Search:
    """The search after the last open node has been closed or split, or has proved too hard."""
    lagrangian = _lagrangian(problem, proposal)
    own_bound, reduced = computed_once(*least_over_box(lagrangian, node.lower, node.upper, proposal.is_ray))
    bound = jnp.maximum(own_bound, node.bound)
    search = _observed(search, node, own_bound - node.bound)

    x = jnp.clip(lagrangian.x, node.lower, node.upper)
    (fraction,) = computed_once(jnp.where(problem.is_integer, x - jnp.floor(x), 0))
    is_fractional = (fraction > _WHOLE) & (fraction < 1 - _WHOLE)
    is_whole = ~jnp.any(is_fractional)
    value = dot(x, problem.c if problem.P is None else problem.c + matvec(problem.P, x) / 2)
    improves = proposal.is_feasible & is_whole & (value < search.best)
    best = jnp.where(improves, value, search.best)

    is_closed = bound >= aim.cutoff(best)
    splits = ~is_closed & proposal.is_feasible & ~is_whole & (own_bound > -jnp.inf)
    search = search._replace(
        count=search.count - is_closed,
        best=best,
        x=jnp.where(improves, x, search.x),
        floor=jnp.minimum(search.floor, jnp.where(is_closed, jnp.minimum(bound, best), best)),
        visited=search.visited + (is_closed | splits),
        steps_left=search.steps_left - proposal.steps - 1,
        is_stuck=~is_closed & ~splits,
    )

    def split(stack: OpenNode) -> OpenNode:
        tighter = _by_reduced_costs(problem, node, reduced, best - aim.least_improvement - own_bound, x)
        column = _column(search, fraction, is_fractional)
        return _with_children(stack, search.count - 1, tighter._replace(bound=bound), column, pick(x, column))

    return search._replace(open=lax.cond(splits, split, lambda stack: stack, search.open), count=search.count + splits)


def _observed(search: Search, node: OpenNode, rise: Array) -> Search:
    is_known = jnp.isfinite(rise) & (node.moved > 0)
    gain = jnp.where(is_known, jnp.maximum(rise, 0) / jnp.maximum(node.moved, 1e-3), 0)
    return search._replace(
        gains=put(search.gains, node.branch, pick(search.gains, node.branch) + gain),
        tries=put(search.tries, node.branch, pick(search.tries, node.branch) + is_known.astype(gain.dtype)),
    )


def _by_reduced_costs(problem: Relaxed, node: OpenNode, reduced: Array, room: Array, x: Array) -> OpenNode:
    """As `propagation.by_reduced_costs`, for the integers. The point stays inside, so that both children are boxes."""
    reach = jnp.floor(jnp.maximum(room, 0) / jnp.abs(reduced) + INTEGRALITY)
    lower = jnp.maximum(node.lower, jnp.minimum(node.upper - reach, jnp.floor(x)))
    upper = jnp.minimum(node.upper, jnp.maximum(node.lower + reach, jnp.ceil(x)))
    return node._replace(
        lower=jnp.where(problem.is_integer & (reduced < 0) & (reach < jnp.inf), lower, node.lower),
        upper=jnp.where(problem.is_integer & (reduced > 0) & (reach < jnp.inf), upper, node.upper),
    )


def _column(search: Search, fraction: Array, is_fractional: Array) -> Array:
    """The one whose two branches are expected to raise the bound by the largest product."""
    down, up = jnp.split(search.gains / search.tries, 2)
    down, up = computed_once(down * fraction, up * (1 - fraction))
    least = LEAST_GAIN * largest(jnp.maximum(down, up), 1e-100)
    return argmax(jnp.where(is_fractional, jnp.maximum(down, least) * jnp.maximum(up, least), 0))[0]


def _with_children(stack: OpenNode, place: Array, parent: OpenNode, column: Array, value: Array) -> OpenNode:
    """They take the parent's `place`, with the nearer one on top."""
    below = jnp.floor(value)
    at_column = positions(parent.lower) == column
    parent = parent._replace(depth=parent.depth + 1)
    down = parent._replace(upper=jnp.where(at_column, below, parent.upper), branch=column, moved=value - below)
    up = parent._replace(
        lower=jnp.where(at_column, below + 1, parent.lower), branch=column + len(at_column), moved=below + 1 - value
    )
    farther, nearer = computed_once(*choose(down.moved < up.moved, (up, down), (down, up)))
    return jax.tree.map(
        lambda own, first, second: put(put(own, place, first), place + 1, second), stack, farther, nearer
    )


def _without_needless(search: Search, aim: Aim) -> Search:
    """Closes the last open nodes, as long as their parents' bounds are enough for that."""

    def last_bound(count: Array) -> Array:
        return pick(search.open.bound, jnp.maximum(count - 1, 0))

    count, floor = lax.while_loop(
        lambda state: (state[0] > 0) & ~search.is_stuck & (last_bound(state[0]) >= aim.cutoff(search.best)),
        lambda state: (state[0] - 1, jnp.minimum(state[1], last_bound(state[0]))),
        (search.count, search.floor),
    )
    return search._replace(count=count, floor=floor)
