"""A function as scalars: each is a linear combination of nodes, and each node an operation on such combinations.

Linear operations are folded as they come, so that what cancels in them costs no accuracy. A coefficient is a number,
or an array with an entry for each member. The same operation on the same operands gives the same object.
"""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterable
from typing import Any, NamedTuple

import numpy as np

from jaxopt_si.enclosures import elementary
from jaxopt_si.enclosures.elementary import Elementary
from jaxopt_si.enclosures.operations import Choice, Exceeds, Maximum, Operation, Product, Unary

ONE = -1
"""The node of a constant term."""

_MOST_NODES = 20_000
_MOST_TERMS = 3_000_000


class CannotEnclose(ValueError):
    """The function has an operation with no rule, or is too large."""


class Node(NamedTuple):
    operation: Operation
    arguments: tuple[Scalar, ...]


class Tape:
    """The nodes in the order in which they arose. The first are the variables."""

    def __init__(self, variables: int) -> None:
        self.nodes: dict[int, Node] = {}
        self.variables = [Scalar(self, {k: (1.0, 1.0)}, 0) for k in range(variables)]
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
            return self.once(array.tobytes(), lambda: Scalar(self, {ONE: (array, abs(array))}, 0))
        number = float(value[0] if isinstance(value, np.ndarray) else value)
        return self.once(number, lambda: Scalar(self, {ONE: (number, abs(number))} if number else {}, 0))

    def node(self, operation: Operation, *arguments: Scalar) -> Scalar:
        def make() -> Scalar:
            number = len(self.plain)
            self.nodes[number] = Node(operation, arguments)
            self.plain.append(Scalar(self, {number: (1.0, 1.0)}, 0, self.nodes[number]))
            return self.plain[-1]

        return self.once((operation, *arguments), make)


def _times(a: Any, b: Any) -> Any:
    """A zero switches off even an infinity."""
    if isinstance(a, float) and isinstance(b, float):
        return a * b if a and b else 0.0
    return np.where((a == 0) | (b == 0), 0.0, a * b)


class Scalar:
    """`terms` maps a node to its coefficient and the sum of the sizes that went into it, over so many `roundings`."""

    __slots__ = ("node", "roundings", "tape", "terms")

    def __init__(self, tape: Tape, terms: dict[int, tuple[Any, Any]], roundings: int, node: Node | None = None) -> None:
        self.tape = tape
        self.terms = terms
        self.roundings = roundings
        self.node = node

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

        return self.tape.once(("-", self), make)

    def __sub__(self, other: Scalar | float) -> Scalar:
        return self + -other

    def __rsub__(self, other: float) -> Scalar:
        return -self + other

    def __mul__(self, other: Scalar | float) -> Scalar:
        other = self.lift(other)
        if self.is_constant or other.is_constant:
            a, b = (self, other) if other.is_constant else (other, self)
            return a if b.is_number(1) else a.tape.once(("*", a, b), lambda: a._scaled(b))
        for a, b in ((self, other), (other, self)):
            if b.node == (Unary(elementary.LOG), (a,)):  # near zero, the factors alone have no bound
                return a.through(elementary.X_LOG_X)
        for a, b in ((self, other), (other, self)):
            if len(a.terms) == 1 and a is not (plain := a.tape.plain[next(iter(a.terms))]):  # so (2 x) x is a square
                return plain * b * Scalar(a.tape, {ONE: next(iter(a.terms.values()))}, a.roundings)
        return self**2 if self is other else self.tape.node(Product(), self, other)

    __radd__ = __add__
    __rmul__ = __mul__

    def _scaled(self, constant: Scalar) -> Scalar:
        if not constant.terms:
            return constant
        factor, factor_size = constant.terms[ONE]
        terms = {k: (_times(value, factor), _times(size, factor_size)) for k, (value, size) in self.terms.items()}
        return Scalar(self.tape, terms, self.roundings + constant.roundings + 1)

    def __truediv__(self, other: Scalar | float) -> Scalar:
        other = self.lift(other)
        if other.is_constant and not other.roundings:
            return self * self.tape.constant(np.divide(1.0, other.offset))  # the product's rounding counts twice
        return self * other**-1

    def __pow__(self, exponent: float) -> Scalar:
        if exponent in (0, 1):
            return self if exponent else self.lift(1)
        return self.through(elementary.power(float(exponent)))

    def blurred(self, roundings: int) -> Scalar:
        """For a function that XLA computes less accurately than its formula."""
        return self.tape.once(("~", self, roundings), lambda: Scalar(self.tape, self.terms, self.roundings + roundings))

    def through(self, rule: Elementary) -> Scalar:
        return self.tape.node(Unary(rule), self)

    def maximum(self, other: Scalar) -> Scalar:
        for a, b in ((self, other), (other, self)):
            if a is b or b.is_number(-np.inf):
                return a
            if b.is_number(0):
                return a.through(elementary.RELU)
        return self.tape.node(Maximum(), self, other, self - other)

    def exceeds(self, other: Scalar | float, or_equals: bool = False) -> Scalar:
        other = self.lift(other)
        if self is other:  # the idiom for "is not NaN"
            return self.exceeds(-np.inf, True) if or_equals else self.lift(0)
        if self.is_constant or other.is_constant:
            return self.tape.node(Exceeds(or_equals), self, other)
        return (self - other).exceeds(0, or_equals)

    def chooses(self, then: Scalar, otherwise: Scalar) -> Scalar:
        if not self.is_constant:
            return self.tape.node(Choice(), self, then, otherwise)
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

    return parts[0] if len(parts) == 1 else parts[0].tape.once(("+", *parts), make)
