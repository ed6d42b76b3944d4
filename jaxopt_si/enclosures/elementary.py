"""The table of functions of one variable. Each gives intervals for its value and its first three derivatives."""

import functools
import itertools
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import jax.scipy.special
import numpy as np
import scipy.special

from jaxopt_si.enclosures.intervals import (
    ELEMENTARY_ULPS,
    EVERYTHING,
    NONNEGATIVE,
    ZERO,
    Interval,
    Numbers,
    library,
    point,
    select,
)

Derivatives = Iterator[Interval]

_THROUGH_LOG1P = 1024  # ulps. XLA builds these functions on a log1p that is off by over a hundred


@dataclass(frozen=True, eq=False)
class Elementary:
    derivatives: Callable[[Interval], Derivatives]  # of an interval within the domain
    domain: Interval = EVERYTHING
    inverse: Callable[[Interval, Interval], Interval] | None = None  # (value, x) -> where in x that value can be
    is_smooth: bool = True


def _special(name: str) -> Callable[[Numbers], Numbers]:
    return lambda v: getattr(scipy.special if library(v) is np else jax.scipy.special, name)(v)


def _either_sign(size: Interval, x: Interval) -> Interval:
    """The hull of the points of x whose absolute value lies in `size`."""
    return select(x.lower > -size.lower, size, select(x.upper < size.lower, -size, size | -size))


def _exp(x: Interval) -> Derivatives:
    return itertools.repeat(x.rising("exp"))


def _log(x: Interval) -> Derivatives:
    yield x.rising("log")
    yield from _power(-1, x)


def _x_log_x(x: Interval) -> Derivatives:
    def at(v: Numbers) -> Interval:
        return point(x.xp.where(v > 0, v * x.xp.log(v), 0)).rounded(ELEMENTARY_ULPS)

    yield at(x.lower) | at(x.upper) | at(x.xp.clip(1 / math.e, x.lower, x.upper))
    yield x.rising("log") + 1
    yield from _power(-1, x)


def _power(exponent: float, x: Interval) -> Derivatives:
    value = x**exponent
    if exponent < 0 and exponent % 2 == 1:  # at zero itself, 1 / x is plus infinity
        value = select(x.upper == 0, EVERYTHING, value)
    yield value
    factor = exponent
    for k in (1, 2, 3):
        yield x ** (exponent - k) * factor if factor else ZERO
        factor *= exponent - k


def _root(exponent: float, value: Interval, x: Interval) -> Interval:
    value = (value if exponent > 0 else value.reciprocal()).rounded(1024)
    root = 1 / abs(exponent)
    if exponent % 2 == 1:
        return value.rising(lambda v: x.xp.sign(v) * abs(v) ** root, ulps=1024)
    return _either_sign(abs(value & NONNEGATIVE) ** root, x)


def _waves(quarter_turns: int, x: Interval) -> Derivatives:
    """Each derivative of the sine is a quarter turn ahead of the last."""
    cycle = [("sin", math.pi / 2), ("cos", 0.0)]
    image = functools.cache(lambda k: x.wave(*cycle[k]))
    for k in itertools.count(quarter_turns):
        yield image(k % 2) if k % 4 < 2 else -image(k % 2)


def _tan(x: Interval) -> Derivatives:
    yield (tan := select(x.meets_grid(math.pi / 2, math.pi), EVERYTHING, x.rising("tan")))
    yield (slope := 1 + tan**2)
    yield 2 * tan * slope
    yield slope * (2 + 6 * tan**2)


def _arcsin(x: Interval) -> Derivatives:
    yield x.rising("arcsin")
    yield (slope := ((1 - x**2) & NONNEGATIVE) ** -0.5)
    yield x * slope**3
    yield (1 + 2 * x**2) * slope**5


def _arctan(x: Interval) -> Derivatives:
    yield x.rising("arctan")
    yield (slope := (1 + x**2) ** -1)
    yield -2 * x * slope**2
    yield slope**2 * (6 - 8 * slope)


def _hyperbolic(first: int, x: Interval) -> Derivatives:
    pair = (x.rising("sinh", ulps=1024), abs(x).rising("cosh", ulps=1024))  # XLA takes exp(x - log 2)
    return (pair[k % 2] for k in itertools.count(first))


def _arcsinh(x: Interval) -> Derivatives:
    yield x.rising("arcsinh", _THROUGH_LOG1P)
    yield (slope := (1 + x**2) ** -0.5)
    yield -x * slope**3
    yield slope**3 * (2 - 3 * slope**2)


def _tanh(x: Interval) -> Derivatives:
    yield (tanh := x.rising("tanh") & Interval(-1.0, 1.0))
    yield (slope := (1 - tanh**2) & NONNEGATIVE)
    yield -2 * tanh * slope
    yield slope * (4 - 6 * slope)


def _logistic(x: Interval) -> Derivatives:
    yield (share := x.rising(_special("expit")) & Interval(0.0, 1.0))
    yield (slope := (0.25 - (share - 0.5) ** 2) & NONNEGATIVE)
    yield slope * (1 - 2 * share)
    yield slope * (1 - 6 * slope)


def _softplus(x: Interval) -> Derivatives:
    yield x.rising(lambda v: x.xp.logaddexp(v, 0.0), _THROUGH_LOG1P)
    yield from _logistic(x)


def _erfc(x: Interval) -> Derivatives:
    yield (-x).rising(lambda v: _special("erfc")(-v), ulps=1024)  # far out, it rounds x^2 before taking exp
    yield (slope := (-(x**2)).rising("exp") * point(-2 / math.sqrt(math.pi)).rounded(2))
    yield -2 * x * slope
    yield (4 * x**2 - 2) * slope


def _bent(left_slope: float, x: Interval) -> Derivatives:
    """max(x, left_slope * x). At the kink, both slopes count."""
    where = x.xp.where
    yield abs(x) if left_slope else Interval(x.xp.maximum(x.lower, 0), x.xp.maximum(x.upper, 0))
    yield Interval(where(x.lower > 0, 1.0, left_slope), where(x.upper < 0, left_slope, 1.0))
    has_kink = (x.lower < 0) & (x.upper > 0)
    yield select(has_kink, NONNEGATIVE, ZERO)
    yield select(has_kink, EVERYTHING, ZERO)


def _stairs(name: str, x: Interval) -> Derivatives:
    yield x.rising(name, ulps=0)
    beyond = x.rounded().rising(name, ulps=0)  # a jump at an end counts too
    yield from itertools.repeat(select((beyond.lower < beyond.upper) | x.holds(0), EVERYTHING, ZERO))


@functools.cache
def power(exponent: float) -> Elementary:
    domain = EVERYTHING if exponent == int(exponent) else NONNEGATIVE
    return Elementary(functools.partial(_power, exponent), domain, functools.partial(_root, exponent))


EXP = Elementary(_exp, inverse=lambda value, x: (value & NONNEGATIVE).rising("log"))
LOG = Elementary(_log, NONNEGATIVE, inverse=lambda value, x: value.rising("exp"))
X_LOG_X = Elementary(_x_log_x, NONNEGATIVE)
SIN = Elementary(functools.partial(_waves, 0))
COS = Elementary(functools.partial(_waves, 1))
TAN = Elementary(_tan)
ARCSIN = Elementary(_arcsin, Interval(-1.0, 1.0))
ARCTAN = Elementary(_arctan)
SINH = Elementary(functools.partial(_hyperbolic, 0), inverse=lambda value, x: value.rising("arcsinh", _THROUGH_LOG1P))
COSH = Elementary(
    functools.partial(_hyperbolic, 1),
    inverse=lambda value, x: _either_sign(value.rising("arccosh", _THROUGH_LOG1P) & NONNEGATIVE, x),
)
ARCSINH = Elementary(_arcsinh)
TANH = Elementary(_tanh, inverse=lambda value, x: value.rising("arctanh", _THROUGH_LOG1P))
LOGISTIC = Elementary(_logistic)
SOFTPLUS = Elementary(_softplus)
ERFC = Elementary(_erfc)
ABS = Elementary(functools.partial(_bent, -1.0), inverse=_either_sign, is_smooth=False)
RELU = Elementary(
    functools.partial(_bent, 0.0),
    inverse=lambda value, x: select(value.lower > 0, value, Interval(-np.inf, value.upper)),
    is_smooth=False,
)
FLOOR, CEIL, SIGN = (
    Elementary(functools.partial(_stairs, name), is_smooth=False) for name in ("floor", "ceil", "sign")
)
ANYTHING = Elementary(lambda x: itertools.repeat(select(x.is_empty, EVERYTHING, EVERYTHING)))
