"""A function as scalars: each is a linear combination of nodes, and each node an operation on such combinations.

Linear operations are folded as they come, so that what cancels in them costs no accuracy. A coefficient is a number,
or an array with an entry for each member. The same operation on the same operands gives the same object.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Hashable, Iterable
from typing import Any, NamedTuple

import numpy as np

from jaxopt_si.enclosures import elementary
from jaxopt_si.enclosures.elementary import Elementary
from jaxopt_si.enclosures.operations import Choice, Exceeds, Maximum, Operation, Product, Unary

ONE = -1
"""The node of a constant term."""

JUMPS = (Exceeds(True), Exceeds(False), *map(Unary, (elementary.FLOOR, elementary.CEIL, elementary.SIGN)))

_FINEST_GRID = 2**20
_MOST_NODES = 20_000
_MOST_TERMS = 3_000_000


class CannotEnclose(ValueError):
    """The function has an operation with no rule, or is too large."""


class Node(NamedTuple):
    operation: Operation
    arguments: tuple[Scalar, ...]


class Tape:
    """The nodes in the order in which they arose. The first are the variables."""

    def __init__(self, is_integer: Iterable[bool]) -> None:
        self.nodes: dict[int, Node] = {}
        self.variables = [Scalar(self, {k: (1.0, 1.0)}, 0).on_grid(int(own)) for k, own in enumerate(is_integer)]
        self.plain = list(self.variables)  # each node as a scalar
        self._known: dict[Hashable, Scalar] = {}
        self._terms = 0

    def once(self, key: Hashable, make: Callable[[], Scalar]) -> Scalar:
        if key not in self._known:
            self._known[key] = make()
            self._terms += len(self._known[key].terms)
            if len(self.nodes) > _MOST_NODES or self._terms > _MOST_TERMS:
                raise CannotEnclose(f"it has more than {_MOST_NODES:,} nonlinear or {_MOST_TERMS:,} linear terms")
        return self._known[key]

    def constant(self, value: Any) -> Scalar:
        if isinstance(value, np.ndarray) and np.any(value != value[0]):
            array = value.astype(float)
            return self.once(
                array.tobytes(), lambda: Scalar(self, {ONE: (array, abs(array))}, 0).on_grid(_grid_of(array))
            )
        number = float(value[0] if isinstance(value, np.ndarray) else value)
        return self.once(
            number, lambda: Scalar(self, {ONE: (number, abs(number))} if number else {}, 0).on_grid(_grid_of(number))
        )

    def node(self, operation: Operation, *arguments: Scalar) -> Scalar:
        def make() -> Scalar:
            number = len(self.plain)
            self.nodes[number] = Node(operation, arguments)
            self.plain.append(Scalar(self, {number: (1.0, 1.0)}, 0, self.nodes[number]))
            return self.plain[-1]

        return self.once((operation, *arguments), make)


def _grid_of(value: Any) -> int:
    return next((grid for grid in (1, 2, 4, 1024) if np.all(value * grid % 1 == 0)), 0)


def _times(a: Any, b: Any) -> Any:
    """A zero switches off even an infinity."""
    if isinstance(a, float) and isinstance(b, float):
        return a * b if a and b else 0.0
    return np.where((a == 0) | (b == 0), 0.0, a * b)


class Scalar:
    """`terms` maps a node to its coefficient and the sum of the sizes that went into it, over so many `roundings`.

    If `grid` is not zero, every value is a whole multiple of 1 / grid. A step is then moved to halfway between two
    such values, where rounding cannot blur it.
    """

    __slots__ = ("factors", "grid", "node", "roundings", "tape", "terms")

    def __init__(self, tape: Tape, terms: dict[int, tuple[Any, Any]], roundings: int, node: Node | None = None) -> None:
        self.tape = tape
        self.terms = terms
        self.roundings = roundings
        self.node = node
        self.grid = 0
        self.factors: tuple[Scalar, ...] = ()  # of a product, as they were written

    def on_grid(self, grid: int) -> Scalar:
        if not self.grid and grid <= _FINEST_GRID:
            self.grid = grid
        return self

    @property
    def is_constant(self) -> bool:
        return self.terms.keys() <= {ONE}

    @property
    def offset(self) -> Any:
        return self.terms.get(ONE, (0.0, 0.0))[0]

    def is_number(self, number: float) -> bool:
        return self.is_constant and not self.roundings and isinstance(self.offset, float) and self.offset == number

    def lift(self, other: Scalar | float) -> Scalar:
        return other if isinstance(other, Scalar) else self.tape.constant(other)

    def __add__(self, other: Scalar | float) -> Scalar:
        return total([self, self.lift(other)])

    def __neg__(self) -> Scalar:
        def make() -> Scalar:
            return Scalar(self.tape, {k: (-value, size) for k, (value, size) in self.terms.items()}, self.roundings)

        return self.tape.once(("-", self), make).on_grid(self.grid)

    def __sub__(self, other: Scalar | float) -> Scalar:
        return self + -other

    def __rsub__(self, other: float) -> Scalar:
        return -self + other

    def __mul__(self, other: Scalar | float) -> Scalar:
        other = self.lift(other)
        product = self._times(other).on_grid(self.grid * other.grid)
        if product is not self and product is not other and not product.factors:
            product.factors = self, other
        return product

    __radd__ = __add__
    __rmul__ = __mul__

    def _times(self, other: Scalar) -> Scalar:
        if self.is_constant or other.is_constant:
            a, b = (self, other) if other.is_constant else (other, self)
            return a if b.is_number(1) else a.tape.once(("*", a, b), lambda: a._scaled(b))
        for a, b in ((self, other), (other, self)):
            if (product := a._times_own_logarithm(b)) is not None:
                return product
        for a, b in ((self, other), (other, self)):
            if len(a.terms) == 1 and a is not (plain := a.tape.plain[next(iter(a.terms))]):  # so (2 x) x is a square
                return plain * b * Scalar(a.tape, {ONE: next(iter(a.terms.values()))}, a.roundings)
        return self**2 if self is other else self.tape.node(Product(), self, other)

    def _times_own_logarithm(self, other: Scalar) -> Scalar | None:
        """Near zero, the factors of a log(a r) have no bound. With u = a r, it is (u log u) / r, which has one."""
        for k, coefficient in other.terms.items():
            node = self.tape.nodes.get(k)
            if node is None or node.operation != Unary(elementary.LOG):
                continue
            (u,) = node.arguments
            if u is self:
                term = u.through(elementary.X_LOG_X)
            elif self in u.factors:
                term = u.through(elementary.X_LOG_X) / u.factors[u.factors[0] is self]
            else:
                continue
            weight = Scalar(self.tape, {ONE: coefficient}, other.roundings)
            rest = Scalar(self.tape, {j: own for j, own in other.terms.items() if j != k}, other.roundings)
            return term * weight + self * rest
        return None

    def _scaled(self, constant: Scalar) -> Scalar:
        if not constant.terms:
            return constant
        factor, factor_size = constant.terms[ONE]
        terms = {k: (_times(value, factor), _times(size, factor_size)) for k, (value, size) in self.terms.items()}
        return Scalar(self.tape, terms, self.roundings + constant.roundings + 1)

    def __truediv__(self, other: Scalar | float) -> Scalar:
        other = self.lift(other)
        if other.is_constant and not other.roundings:
            quotient = self * self.tape.constant(np.divide(1.0, other.offset))  # the product's rounding counts twice
            if not other.grid:
                return quotient
            return quotient.on_grid(self.grid * math.lcm(*map(int, np.unique(other.offset) * other.grid)))
        if other.node and other.node.operation == Unary(elementary.power(-1.0)):
            return self * other.node.arguments[0]
        return self * other**-1

    def __pow__(self, exponent: float) -> Scalar:
        if exponent in (0, 1):
            return self if exponent else self.lift(1)
        keeps_grid = exponent > 0 and exponent % 1 == 0
        return self.through(elementary.power(float(exponent))).on_grid(self.grid ** int(exponent) if keeps_grid else 0)

    def blurred(self, roundings: int) -> Scalar:
        """For a function that XLA computes less accurately than its formula."""
        return self.tape.once(("~", self, roundings), lambda: Scalar(self.tape, self.terms, self.roundings + roundings))

    def through(self, rule: Elementary) -> Scalar:
        if self.grid and rule is elementary.SIGN:
            return self.exceeds(0) - (-self).exceeds(0)
        if Unary(rule) in JUMPS:
            shift = (-0.5 if rule is elementary.CEIL else 0.5) / self.grid if self.grid else 0
            return self.tape.node(Unary(rule), self + shift).on_grid(1)
        return self.tape.node(Unary(rule), self).on_grid(self.grid if rule in (elementary.ABS, elementary.RELU) else 0)

    def maximum(self, other: Scalar) -> Scalar:
        for a, b in ((self, other), (other, self)):
            if a is b or b.is_number(-np.inf):
                return a
            if b.is_number(0):
                return a.through(elementary.RELU)
        return self.tape.node(Maximum(), self, other, self - other).on_grid(math.lcm(self.grid, other.grid))

    def exceeds(self, other: Scalar | float, or_equals: bool = False) -> Scalar:
        other = self.lift(other)
        if self.is_constant and other.is_constant and not (self.roundings or other.roundings):
            return self.tape.constant(self.offset >= other.offset if or_equals else self.offset > other.offset)
        if self is other:  # the idiom for "is not NaN"
            return self.tape.node(Exceeds(True), self, self.lift(-np.inf)).on_grid(1) if or_equals else self.lift(0)
        if grid := math.lcm(self.grid, other.grid):
            halfway = self.lift((-0.5 if or_equals else 0.5) / grid)
            return self.tape.node(Exceeds(False), self - other, halfway).on_grid(1)
        if self.is_constant or other.is_constant:
            return self.tape.node(Exceeds(or_equals), self, other).on_grid(1)
        return (self - other).exceeds(0, or_equals)

    def chooses(self, then: Scalar, otherwise: Scalar) -> Scalar:
        if not self.is_constant:
            return self.tape.node(Choice(), self, then, otherwise).on_grid(math.lcm(then.grid, otherwise.grid))
        holds = np.atleast_1d(self.offset) > 0.5
        return then * self.tape.constant(holds) + otherwise * self.tape.constant(~holds)


def total(scalars: Iterable[Scalar]) -> Scalar:
    """The sum of at least one."""
    given = list(scalars)
    parts = [part for part in given if part.terms] or given[:1]

    def make() -> Scalar:
        terms = dict(parts[0].terms)
        for part in parts[1:]:
            for k, (value, size) in part.terms.items():
                terms[k] = (terms[k][0] + value, terms[k][1] + size) if k in terms else (value, size)
        return Scalar(parts[0].tape, terms, max(part.roundings for part in parts) + len(parts) - 1)

    if len(parts) == 1:
        return parts[0]
    return parts[0].tape.once(("+", *parts), make).on_grid(math.lcm(*(part.grid for part in parts)))
