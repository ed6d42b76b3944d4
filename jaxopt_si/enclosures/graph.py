"""A function as a few layers, each of which applies one operation to many linear combinations of earlier nodes.

However the function was written, entry by entry or with arrays, a layer is a handful of operations on arrays.
"""

import functools
import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import jax
import numpy as np

from jaxopt_si.enclosures.expressions import JUMPS, ONE, Scalar, Tape
from jaxopt_si.enclosures.intervals import EPS, Interval, Numbers
from jaxopt_si.enclosures.operations import Operation
from jaxopt_si.enclosures.reading import Known, Reader

_MOST_COMPILED_LAYERS = 24  # a deeper graph would take minutes to compile
_STATIC = {"static": True}


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Combinations:
    """k linear combinations, padded to one width. Each array's last axis is the members', or of length one."""

    nodes: tuple[tuple[int, ...], ...] = field(metadata=_STATIC)  # (width, k)
    coefficient: Numbers  # (width, k, members)
    noise: Numbers  # on each coefficient, for all rounding so far and in adding up
    constant: Interval  # (k, members)
    is_nan: Numbers

    @functools.cached_property
    def index(self) -> np.ndarray:
        return np.array(self.nodes)

    @property
    def coefficients(self) -> Interval:
        return Interval(self.coefficient - self.noise, self.coefficient + self.noise)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Layer:
    operation: Operation = field(metadata=_STATIC)
    start: int = field(metadata=_STATIC)
    stop: int = field(metadata=_STATIC)
    arguments: tuple[Combinations, ...]


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Graph:
    layers: tuple[Layer, ...]
    outputs: Combinations
    depends: tuple[tuple[bool, ...], ...] = field(metadata=_STATIC)  # (outputs, variables)
    is_curved: tuple[bool, ...] = field(metadata=_STATIC)  # whether a variable enters any nonlinear operation
    sole_variable: tuple[int, ...] = field(metadata=_STATIC)  # on which each node depends, or -1 if on several

    @property
    def nodes(self) -> int:
        return self.layers[-1].stop if self.layers else len(self.is_curved)

    @property
    def is_smooth(self) -> bool:
        return all(layer.operation.is_smooth for layer in self.layers)

    @property
    def has_jumps(self) -> bool:
        return any(layer.operation in JUMPS for layer in self.layers)

    @property
    def suits_compiling(self) -> bool:
        return len(self.layers) <= _MOST_COMPILED_LAYERS

    def for_members(self, member: Numbers) -> "Graph":
        """With a last axis of boxes, each of which belongs to a `member`."""
        return jax.tree.map(lambda leaf: leaf if leaf.shape[-1] == 1 else leaf[..., member], self)


def graph_of(fn: Callable[[Any, Any], Any], family: Any, variables: int, is_integer: Any = False) -> Graph:
    """Of x -> fn(member, x), flattened. The leaves of `family` have a first axis of members, or of length one.

    `fn` is known by its identity, so it must not close over data. The graph holds only where the variables
    that `is_integer` marks are whole. Raises `CannotEnclose`.
    """
    leaves, structure = jax.tree.flatten(family)
    shapes = tuple(jax.ShapeDtypeStruct(leaf.shape[1:], leaf.dtype) for leaf in leaves)
    tape = Tape(np.broadcast_to(is_integer, variables))
    reader = Reader(tape)
    inputs = [Known(leaf, True) if len(leaf) > 1 else Known(leaf[0]) for leaf in leaves]
    with np.errstate(all="ignore"):
        (outputs,) = reader.run(_jaxpr(fn, structure, shapes, variables), [*inputs, np.array(tape.variables)])
        return _in_layers(tape, list(reader.scalars(outputs).flat))


@functools.lru_cache(maxsize=64)
def _jaxpr(fn: Callable[[Any, Any], Any], structure: Any, shapes: tuple, variables: int) -> Any:
    return jax.make_jaxpr(lambda leaves, x: fn(structure.unflatten(leaves), x))(shapes, np.zeros(variables))


def _inputs(scalars: Sequence[Scalar]) -> set[int]:
    return {k for scalar in scalars for k in scalar.terms} - {ONE}


def _in_layers(tape: Tape, outputs: list[Scalar]) -> Graph:
    n = len(tape.variables)
    needed = _inputs(outputs)
    for number in reversed(tape.nodes):
        if number in needed:
            needed |= _inputs(tape.nodes[number].arguments)

    depth = dict.fromkeys(range(n), 0)
    sources = {k: frozenset([k]) for k in range(n)}  # the variables on which each node depends
    groups: dict[tuple[int, Operation], list[int]] = {}
    for number in sorted(needed - depth.keys()):
        inputs = _inputs(tape.nodes[number].arguments)
        depth[number] = 1 + max((depth[k] for k in inputs), default=0)
        sources[number] = frozenset().union(*(sources[k] for k in inputs))
        groups.setdefault((depth[number], tape.nodes[number].operation), []).append(number)

    place = {k: k for k in range(n)}
    layers = []
    for (_, operation), numbers in sorted(groups.items(), key=lambda group: group[0][0]):
        columns = zip(*(tape.nodes[number].arguments for number in numbers), strict=True)
        arguments = tuple(_combinations(column, place) for column in columns)
        layers.append(Layer(operation, len(place), len(place) + len(numbers), arguments))
        place.update(zip(numbers, itertools.count(len(place))))

    def mask(nodes: set[int]) -> tuple[bool, ...]:
        found = frozenset().union(*(sources[k] for k in nodes))
        return tuple(k in found for k in range(n))

    depends = tuple(mask(_inputs([output])) for output in outputs)
    sole_variable = tuple(min(sources[k]) if len(sources[k]) == 1 else -1 for k in place)
    return Graph(tuple(layers), _combinations(outputs, place), depends, mask(needed - set(range(n))), sole_variable)


def _combinations(scalars: Sequence[Scalar], place: dict[int, int]) -> Combinations:
    rows = [[k for k in scalar.terms if k != ONE] for scalar in scalars]
    width = max(1, *map(len, rows))
    nodes = [[place[k] for k in row] + [place[row[0]] if row else 0] * (width - len(row)) for row in rows]
    roundings = np.array([2 * scalar.roundings + max(len(scalar.terms) - 1, 0) for scalar in scalars])[:, None]

    def table(keys: list[list[int]], width: int) -> tuple[np.ndarray, np.ndarray]:
        """The coefficients and their noise."""
        pairs = [[scalar.terms.get(k, (0.0, 0.0)) for k in row] for scalar, row in zip(scalars, keys, strict=True)]
        flat = [v for row in pairs for pair in row + [(0.0, 0.0)] * (width - len(row)) for v in pair]
        members = next((len(v) for v in flat if not isinstance(v, float)), 1)
        array = np.array(flat if members == 1 else [np.broadcast_to(v, members) for v in flat], float)
        value, size = array.reshape(len(scalars), width, 2, members).transpose(2, 1, 0, 3).copy()
        return value, np.where(np.isfinite(value), EPS * roundings * size, 0)

    coefficient, noise = table(rows, width)
    (constant,), (constant_noise,) = table([[ONE]] * len(scalars), 1)
    is_nan = np.isnan(constant) | np.isnan(coefficient).any(axis=0)
    constants = Interval(constant - constant_noise, constant + constant_noise).without_nan()
    return Combinations(tuple(zip(*nodes, strict=True)), coefficient, noise, constants, is_nan)
