"""Interval arithmetic, rounded outward (Moore, 1966). No end is ever NaN, and zero times infinity is zero.

Rounding is relative, so numbers below 1e-308 count as zero, as they do in XLA.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxopt_si.execution.kernels import computed_once

Numbers = Any
"""An array of JAX's or of NumPy's."""

EPS = float(np.finfo(np.float64).eps)
_LARGEST = 1e308
TINY = 1e-300  # covers underflow
ELEMENTARY_ULPS = 16  # XLA's elementary functions are not correctly rounded; the worst are off by about four
_WRITTEN_OUT = 6  # XLA fuses a short sum of slices better than a reduction


def library(*arrays: Numbers) -> Any:
    return jnp if any(isinstance(array, jax.Array) for array in arrays) else np


def folded(name: str, array: Numbers) -> Numbers:
    """The "sum", "max" or "min" along the first axis."""
    xp = library(array)
    if not 0 < len(array) <= _WRITTEN_OUT:
        return getattr(xp, name)(array, axis=0)
    return functools.reduce({"sum": xp.add, "max": xp.maximum, "min": xp.minimum}[name], array)


def _ignoring_nan(name: str, a: Numbers, b: Numbers) -> Numbers:
    if library(a, b) is np:
        return getattr(np, "f" + name)(a, b)
    is_a = a < b if name == "min" else a > b
    return jnp.where(is_a if isinstance(b, float) else is_a | (b != b), a, b)


def stored(tree: Any) -> Any:
    """XLA would otherwise repeat the long chains that make these arrays, in every loop that reads one."""
    return tree if library(*jax.tree.leaves(tree)) is np else computed_once(tree)[0]


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Interval:
    lower: Numbers
    upper: Numbers

    __array_ufunc__ = None  # so that NumPy leaves `array * interval` to this class

    @property
    def xp(self) -> Any:
        return library(self.lower, self.upper)

    @property
    def centre(self) -> Numbers:
        return self.lower / 2 + self.upper / 2

    @property
    def radius(self) -> Numbers:
        """Around `centre` as it is rounded."""
        return self.xp.maximum(self.upper - self.centre, self.centre - self.lower) * (1 + 2 * EPS)

    @property
    def magnitude(self) -> Numbers:
        return self.xp.maximum(-self.lower, self.upper)

    @property
    def is_empty(self) -> Numbers:
        return self.lower > self.upper

    def holds(self, value: Numbers) -> Numbers:
        return (self.lower <= value) & (value <= self.upper)

    def __getitem__(self, index: Any) -> Interval:
        return Interval(self.lower[index], self.upper[index])

    def transposed(self) -> Interval:
        return Interval(self.lower.T, self.upper.T)

    def like(self, array: Numbers) -> Interval:
        """Broadcast to that array's shape."""
        return Interval(*(library(array).broadcast_to(end, array.shape) for end in (self.lower, self.upper)))

    def rounded(self, ulps: float = 1) -> Interval:
        finite = self.without_nan()
        share = ulps * EPS
        return (
            Interval(finite.lower - share * abs(finite.lower), finite.upper + share * abs(finite.upper))
            if ulps
            else finite
        )

    def without_nan(self) -> Interval:
        """Also, a number that overflowed is known only to be large."""
        xp = self.xp
        return Interval(
            xp.minimum(_ignoring_nan("max", self.lower, -np.inf), _LARGEST),
            xp.maximum(_ignoring_nan("min", self.upper, np.inf), -_LARGEST),
        )

    def __and__(self, other: Interval) -> Interval:
        xp = library(self.lower, other.lower)
        return Interval(xp.maximum(self.lower, other.lower), xp.minimum(self.upper, other.upper))

    def __or__(self, other: Interval) -> Interval:
        """The hull."""
        xp = library(self.lower, other.lower)
        return Interval(xp.minimum(self.lower, other.lower), xp.maximum(self.upper, other.upper))

    def __neg__(self) -> Interval:
        return Interval(-self.upper, -self.lower)

    def __abs__(self) -> Interval:
        return Interval(self.xp.maximum(self.xp.maximum(self.lower, -self.upper), 0), self.magnitude)

    def __add__(self, other: Interval | Numbers) -> Interval:
        other = point(other)
        return Interval(self.lower + other.lower, self.upper + other.upper).rounded()

    def __sub__(self, other: Interval | Numbers) -> Interval:
        return self + -other

    def __rsub__(self, other: Numbers) -> Interval:
        return -self + other

    def __mul__(self, other: Interval | Numbers) -> Interval:
        return self.unrounded_product(other).rounded()

    __radd__ = __add__
    __rmul__ = __mul__

    def unrounded_product(self, other: Interval | Numbers) -> Interval:
        factors = (other.lower, other.upper) if isinstance(other, Interval) else (other,)
        products = [end * factor for end in (self.lower, self.upper) for factor in factors]
        xp = library(*products)
        if len(factors) == 1:  # against an interval, whose other end is not infinite too, a NaN's zero is implied
            products = [xp.where(product == product, product, 0) for product in products]
        ends = (functools.reduce(functools.partial(_ignoring_nan, side), products) for side in ("min", "max"))
        return Interval(*(xp.where(end == end, end, 0) for end in ends))

    def reciprocal(self) -> Interval:
        where = self.xp.where
        lower = where((self.lower < 0) & (self.upper >= 0), -np.inf, 1 / abs(self.upper) * self.xp.sign(self.upper))
        upper = where((self.lower <= 0) & (self.upper > 0), np.inf, 1 / abs(self.lower) * self.xp.sign(self.lower))
        return Interval(lower, upper).rounded()

    def __pow__(self, exponent: float) -> Interval:
        """If the exponent is no whole number, the interval must not reach below zero."""
        if exponent < 0:
            return (self**-exponent).reciprocal()
        if exponent == 1:
            return self
        if exponent == int(exponent):
            base = abs(self) if exponent % 2 == 0 else self
            return base.rising(lambda v: v ** int(exponent), ulps=exponent)
        if exponent == 0.5:
            return self.rising("sqrt")
        return self.rising(lambda v: v**exponent, ulps=1024)  # an exponent's own rounding counts |log v| times

    def rising(self, fn: str | Callable[[Numbers], Numbers], ulps: float = ELEMENTARY_ULPS) -> Interval:
        """The image under an increasing function, which may be named as in NumPy."""
        evaluate = getattr(self.xp, fn) if isinstance(fn, str) else fn
        lower = evaluate(self.lower)
        return Interval(lower, lower if self.upper is self.lower else evaluate(self.upper)).rounded(ulps)

    def meets_grid(self, offset: float, period: float) -> Numbers:
        """Whether it may hold offset + k * period for a whole k."""
        doubt = 4 * EPS * (1 + self.magnitude)
        first = self.xp.ceil((self.lower - offset - doubt) / period)
        return ~(first > (self.upper - offset + doubt) / period)

    def wave(self, name: str, peak: float) -> Interval:
        """The image under "sin" or "cos", which is one at `peak`."""
        xp = self.xp
        if self.lower is self.upper:
            return point(stored(getattr(xp, name)(self.lower))).rounded(ELEMENTARY_ULPS)
        ends = stored((getattr(xp, name)(self.lower), getattr(xp, name)(self.upper)))
        between = Interval(xp.minimum(*ends), xp.maximum(*ends)).rounded(ELEMENTARY_ULPS) & Interval(-1.0, 1.0)
        lower = xp.where(self.meets_grid(peak + math.pi, math.tau), -1, between.lower)
        return Interval(lower, xp.where(self.meets_grid(peak, math.tau), 1, between.upper))

    def total(self) -> Interval:
        """The sum along the first axis."""
        widened = self.rounded(len(self.lower))
        return Interval(folded("sum", widened.lower), folded("sum", widened.upper)).without_nan()


EVERYTHING = Interval(-np.inf, np.inf)
NONNEGATIVE = Interval(0.0, np.inf)
ZERO = Interval(0.0, 0.0)


def point(value: Interval | Numbers) -> Interval:
    return value if isinstance(value, Interval) else Interval(value, value)


def select(condition: Numbers, then: Interval, otherwise: Interval) -> Interval:
    where = library(condition, then.lower, otherwise.lower).where
    return Interval(where(condition, then.lower, otherwise.lower), where(condition, then.upper, otherwise.upper))


def around(centre: Numbers, radius: Numbers) -> Interval:
    return Interval(centre - radius, centre + radius).rounded()
