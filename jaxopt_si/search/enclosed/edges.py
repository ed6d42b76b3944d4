"""An optimum may rest on a step, or on the edge of a function's domain. For derivatives, that edge is a constraint."""

import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxopt_si.core.functions import Function, derived
from jaxopt_si.enclosures.expressions import JUMPS
from jaxopt_si.enclosures.graph import Graph
from jaxopt_si.enclosures.intervals import Interval, around
from jaxopt_si.enclosures.models import AT_EDGE
from jaxopt_si.enclosures.sweeps import enclose
from jaxopt_si.execution.batching import vmap_members
from jaxopt_si.search.enclosed.points import Points
from jaxopt_si.search.statement import UserProblem

_NEAR = 1e-5  # of a variable's size. The gap lets an incumbent stop short of an edge
_DIRECTIONS = 64  # enough to find the right side of about five edges at once
_PROBE = 1e-12  # far above round-off, and within the constraints' tolerance
_CALLS = {"jit": "jaxpr", "pjit": "jaxpr", "custom_jvp_call": "call_jaxpr"}
_COMPARISONS = ("gt", "ge", "lt", "le", "eq", "ne", "max", "min")
_EDGES: dict[str, Callable[..., Array]] = dict.fromkeys(_COMPARISONS, lambda a, b: a - b)
_EDGES |= dict.fromkeys(("sign", "abs", "sqrt", "rsqrt", "log", "pow"), lambda a, *_: a)
_EDGES |= dict.fromkeys(("floor", "ceil"), lambda a: a - jnp.round(a))
_EDGES |= {"reduce_max": lambda a: a - a.max(), "reduce_min": lambda a: a - a.min()}
_EDGES |= {"round": lambda a: a - jnp.floor(a) - 0.5, "rem": lambda a, b: a - b * jnp.round(a / b)}
"""For each primitive, a function of its operands that is zero on a step, a kink or the edge of its domain."""


def is_on_edge(graph: Graph, x: np.ndarray, is_integer: np.ndarray, root: Interval) -> np.ndarray:
    """For each member, whether some function has a step near x, or ceases to have a value."""
    nearby = around(x, np.where(is_integer, 0, _NEAR * (1 + abs(x)))) & root
    sweep = enclose(graph, nearby.transposed(), order=1)
    steps = [sweep.nodes[layer.start : layer.stop] for layer in graph.layers if layer.operation in JUMPS]
    signs = [sweep.outputs.doubt > AT_EDGE, *(step.lower < step.upper for step in steps)]
    return np.asarray(np.concatenate(signs).any(axis=0))


def side_of_edges(points: Points, member: np.ndarray, size: np.ndarray) -> np.ndarray:
    """For those members, a direction in which the incumbent keeps its value, in units of that size. Else zero.

    Slopes are taken a hair's breadth along it, as round-off could put the point itself on the wrong side.
    """
    x = points.incumbents.x
    tried = np.random.default_rng(0).uniform(-1, 1, (_DIRECTIONS, x.shape[1])) * ~points.is_integer
    root = points.root[member, None]
    step = _PROBE * np.broadcast_to(size, x.shape)[member, None]
    probes = np.clip(x[member, None] + step * tried, root.lower, root.upper)
    values = points.value_at(np.repeat(member, _DIRECTIONS), probes.reshape(-1, x.shape[1])).reshape(len(member), -1)
    objective = points.incumbents.objective[member, None]
    keeps = abs(values - objective) <= _NEAR * np.maximum(points.incumbents.cost_unit[member, None], abs(objective))
    direction = np.zeros_like(x)
    direction[member] = ((probes - x[member, None]) / step)[np.arange(len(member)), keeps.argmax(axis=1)]
    direction[member[~keeps.any(axis=1)]] = 0
    return direction


def with_edges_held(given: UserProblem, values: UserProblem, x: np.ndarray, is_integer: np.ndarray) -> UserProblem:
    """With an equality for each edge that is near a member's x. `values` is the problem without derivatives."""
    held = []
    for fn, plain in zip(_functions(given), _functions(values), strict=True):
        is_near = np.asarray(_near_edges(plain, x, is_integer[None]))
        if is_near.any():
            held.append(derived(fn, "on its edges", _masked_edges, is_near.shape[1:], is_near))
    return given._replace(zero=(*given.zero, *held))


def _functions(given: UserProblem) -> list[Function]:
    return [fn for group in given[1:] for fn in group if isinstance(fn, Function)]


@jax.jit
def _near_edges(fn: Function, x: Array, is_integer: Array) -> Array:
    def of_member(member: tuple[Function, Array, Array]) -> Array:
        fn, x, is_integer = member
        edges = functools.partial(_edges_of, fn)
        reach = jnp.abs(jax.jacrev(edges)(x)) @ jnp.where(is_integer, 0, _NEAR * (1 + jnp.abs(x)))
        return (jnp.abs(edges(x)) < reach) & (reach < jnp.inf)

    return vmap_members(of_member, 1, (fn, x, is_integer))


def _masked_edges(fn: Function, x: Array, is_near: Array) -> Array:
    edges = jnp.where(is_near, _edges_of(fn, x), 0)
    return edges - lax.stop_gradient(edges)


def _edges_of(fn: Function, x: Array) -> Array:
    traced = jax.make_jaxpr(lambda fn, x: fn(x))(fn, x)
    return jnp.concatenate([x[:0], *(edge.ravel().astype(x.dtype) for edge in _edges_in(traced, [*fn.inputs, x]))])


def _edges_in(closed: Any, arguments: Sequence[Array]) -> Iterator[Array]:
    def matters(eqn: Any) -> bool:
        name = eqn.primitive.name
        return name in _CALLS or (name in _EDGES and eqn.invars[0].aval.dtype.kind == "f")

    equations = list(filter(matters, closed.jaxpr.eqns))
    giving_operands = closed.jaxpr.replace(outvars=[v for eqn in equations for v in eqn.invars])
    operands = iter(jax.core.eval_jaxpr(giving_operands, closed.consts, *arguments))
    for eqn in equations:
        own = [next(operands) for _ in eqn.invars]
        if eqn.primitive.name in _EDGES:
            yield jnp.asarray(_EDGES[eqn.primitive.name](*own))
        else:
            yield from _edges_in(eqn.params[_CALLS[eqn.primitive.name]], own)
