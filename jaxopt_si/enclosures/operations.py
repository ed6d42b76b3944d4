"""The kinds of node in a graph: a function of one variable, a product, a maximum, a comparison and a choice."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from jaxopt_si.enclosures.elementary import Elementary
from jaxopt_si.enclosures.intervals import (
    EPS,
    EVERYTHING,
    ZERO,
    Interval,
    Numbers,
    around,
    folded,
    library,
    point,
    select,
    stored,
)
from jaxopt_si.enclosures.models import AT_EDGE, DEFINED, PERHAPS_UNDEFINED, UNDEFINED, Enclosure, Polynomials

_EDGE_ULPS = 128  # of its summands: by so little, rounding alone carries an argument past its domain's edge

Intervals = Sequence[Interval | None]
"""One for each argument; None where there is nothing to say."""


class Operation(Protocol):
    @property
    def is_smooth(self) -> bool: ...

    def enclose(self, polynomials: Polynomials, arguments: Sequence[Enclosure]) -> Enclosure: ...

    def partials(self, arguments: Sequence[Enclosure]) -> Intervals:
        """The derivatives, with those of both sides at a kink, and unbounded at a jump."""

    def preimages(self, value: Interval, arguments: Sequence[Enclosure]) -> Intervals:
        """Where each argument must lie for the node to have such a value."""


@dataclass(frozen=True)
class Unary:
    rule: Elementary

    @property
    def is_smooth(self) -> bool:
        return self.rule.is_smooth

    def _within_domain(self, x: Interval) -> Interval:
        domain = self.rule.domain
        if domain is EVERYTHING:
            return x
        return Interval(*(x.xp.clip(end, domain.lower, domain.upper) for end in (x.lower, x.upper)))

    def _doubt(self, u: Enclosure, value: Interval) -> Numbers:
        domain = self.rule.domain
        xp = u.range.xp
        doubt = xp.maximum(u.doubt, xp.where(value.magnitude < np.inf, DEFINED, AT_EDGE))
        if domain is EVERYTHING:
            return doubt
        overshoot = domain.lower - u.range.lower
        if domain.upper < np.inf:
            overshoot = xp.maximum(overshoot, u.range.upper - domain.upper)
        is_round_off = (overshoot <= _EDGE_ULPS * EPS * u.summands) & (overshoot < np.inf)
        touches = u.range.holds(domain.lower) | u.range.holds(domain.upper)
        at_edge = xp.where(touches, xp.where(is_round_off, AT_EDGE, PERHAPS_UNDEFINED), DEFINED)
        return xp.maximum(doubt, xp.where((u.range & domain).is_empty, UNDEFINED, at_edge))

    def enclose(self, polynomials: Polynomials, arguments: Sequence[Enclosure]) -> Enclosure:
        (u,) = arguments
        x = self._within_domain(u.range)
        derivatives = stored(
            [one.like(x.lower) for one in itertools.islice(self.rule.derivatives(x), polynomials.order + 2)]
        )
        value = derivatives[0]
        model = self._chord if polynomials.order == 1 else self._taylor
        return polynomials.enclosure(value, *model(polynomials, u, x, derivatives), self._doubt(u, value))

    def _chord(
        self, polynomials: Polynomials, u: Enclosure, x: Interval, derivatives: list[Interval]
    ) -> tuple[Numbers, Numbers]:
        """The line with the chord's slope. The residual f(x) - slope * x is bounded in three ways."""
        xp = x.xp
        value, first, second = derivatives
        at_lower, at_upper = stored([next(self.rule.derivatives(point(end))) for end in (x.lower, x.upper)])
        width = x.upper - x.lower
        slope = xp.clip(xp.where(width > 0, (at_upper.lower - at_lower.lower) / width, 0), first.lower, first.upper)
        at_ends = (at_lower - point(slope * x.lower).rounded()) | (at_upper - point(slope * x.upper).rounded())

        by_curvature = -(second | ZERO) * (width**2 / 8)
        by_slopes = around(0, width / (1 / abs(slope - first.lower) + 1 / abs(first.upper - slope)))
        residual = (at_ends + (by_curvature & by_slopes).rounded(8)) & (value - x * slope)
        round_off = polynomials.round_off(abs(slope) * (u.size + u.error) + residual.magnitude)
        error = abs(slope) * u.error + residual.radius + round_off
        return polynomials.plus(slope[None] * u.terms, residual.centre), error

    def _taylor(
        self, polynomials: Polynomials, u: Enclosure, x: Interval, derivatives: list[Interval]
    ) -> tuple[Numbers, Numbers]:
        """f(c + d) = f(c) + f'(c) d + f''(c) d^2 / 2 + f'''(somewhere) d^3 / 6."""
        xp = x.xp
        c = xp.clip(u.terms[0], x.lower, x.upper)
        at_c = itertools.islice(self.rule.derivatives(point(c)), 3)
        value, first, second = stored([one.like(c) for one in at_c])
        reach = (x - c).magnitude
        d = polynomials.plus(u.terms, -c)
        d_size = folded("sum", abs(d))
        squared, dropped = polynomials.product(d, d)
        terms = polynomials.plus(first.centre[None] * d + second.centre[None] / 2 * squared, value.centre)

        from_u = u.error * (first.magnitude + second.magnitude * (reach + d_size) / 2)
        from_coefficients = value.radius + reach * (first.radius + reach * second.radius / 2)
        truncated = second.magnitude * dropped / 2 + derivatives[3].magnitude * reach**3 / 6
        error = from_u + from_coefficients + truncated
        sizes = value.magnitude + d_size * (first.magnitude + d_size * second.magnitude)
        return terms, error + polynomials.round_off(sizes + error)

    def partials(self, arguments: Sequence[Enclosure]) -> Intervals:
        value, slope = itertools.islice(self.rule.derivatives(self._within_domain(arguments[0].range)), 2)
        return [select(value.magnitude < np.inf, slope, EVERYTHING)]  # across a pole, the value jumps

    def preimages(self, value: Interval, arguments: Sequence[Enclosure]) -> Intervals:
        rule = self.rule
        if rule.inverse is None:
            return [None if rule.domain is EVERYTHING else rule.domain]
        return [rule.inverse(value, self._within_domain(arguments[0].range)) & rule.domain]


@dataclass(frozen=True)
class Product:
    is_smooth = True

    def enclose(self, polynomials: Polynomials, arguments: Sequence[Enclosure]) -> Enclosure:
        a, b = arguments
        terms, dropped = polynomials.product(a.terms, b.terms)
        error = dropped + a.error * b.range.magnitude + b.error * a.size
        error = error + polynomials.round_off(a.size * b.size + error)
        xp = a.range.xp
        is_zero_times_infinity = _may_vanish_against(a.range, b.range) | _may_vanish_against(b.range, a.range)
        doubt = xp.maximum(xp.maximum(a.doubt, b.doubt), xp.where(is_zero_times_infinity, PERHAPS_UNDEFINED, DEFINED))
        return polynomials.enclosure(a.range * b.range, terms, error, doubt)

    def partials(self, arguments: Sequence[Enclosure]) -> Intervals:
        return [other.range for other in arguments[::-1]]

    def preimages(self, value: Interval, arguments: Sequence[Enclosure]) -> Intervals:
        return [quotient(value, other.range) for other in arguments[::-1]]


def _may_vanish_against(factor: Interval, other: Interval) -> Numbers:
    return factor.holds(0) & (other.magnitude == np.inf)


def quotient(value: Interval, factor: Interval) -> Interval:
    """The numbers that can give such a value when multiplied by such a factor."""
    is_free = (value.holds(0) & factor.holds(0)) | ((value.magnitude == np.inf) & (factor.magnitude == np.inf))
    return select(is_free, EVERYTHING, value * factor.reciprocal())


def _mixture(polynomials: Polynomials, share: Numbers, a: Enclosure, b: Enclosure) -> tuple[Numbers, Numbers]:
    """Of share * a + (1 - share) * b."""
    where = library(share).where
    parts = ((share, a), (1 - share, b))
    errors = [where(w > 0, w * (one.error + polynomials.round_off(one.size + one.error)), 0) for w, one in parts]
    return share[None] * a.terms + (1 - share)[None] * b.terms, errors[0] + errors[1]


@dataclass(frozen=True)
class Maximum:
    """Of a and b. The third argument is a - b, in which what they have in common cancels."""

    is_smooth = False

    def enclose(self, polynomials: Polynomials, arguments: Sequence[Enclosure]) -> Enclosure:
        a, b, difference = arguments
        xp = a.range.xp
        lead = xp.maximum(difference.range.upper, 0)
        lag = xp.maximum(-difference.range.lower, 0)
        share = xp.where(lag > 0, lead / (lead + lag), 1)
        terms, error = _mixture(polynomials, share, a, b)
        rise = xp.where((lead > 0) & (lag > 0), xp.maximum(share * lag, (1 - share) * lead), 0)  # above the mixture
        bounds = Interval(xp.maximum(a.range.lower, b.range.lower), xp.maximum(a.range.upper, b.range.upper))
        error = error + rise / 2 + polynomials.round_off(rise)
        return polynomials.enclosure(bounds, polynomials.plus(terms, rise / 2), error, xp.maximum(a.doubt, b.doubt))

    def partials(self, arguments: Sequence[Enclosure]) -> Intervals:
        difference = arguments[2].range
        return [*(_indicator(lead.lower > 0, lead.upper >= 0) for lead in (difference, -difference)), None]

    def preimages(self, value: Interval, arguments: Sequence[Enclosure]) -> Intervals:
        below = Interval(-np.inf, value.upper)
        return [*(select(other.range.upper < value.lower, value, below) for other in arguments[1::-1]), None]


def _indicator(surely: Numbers, perhaps: Numbers) -> Interval:
    where = library(surely).where
    return Interval(where(surely, 1.0, 0.0), where(perhaps, 1.0, 0.0))


@dataclass(frozen=True)
class Exceeds:
    """One where a > b, or a >= b, and else zero. As in floating point, NaN exceeds nothing."""

    or_equals: bool
    is_smooth = False

    def _compare(self, a: Numbers, b: Numbers) -> Numbers:
        return a >= b if self.or_equals else a > b

    def enclose(self, polynomials: Polynomials, arguments: Sequence[Enclosure]) -> Enclosure:
        a, b = arguments
        xp = a.range.xp
        doubt = xp.maximum(a.doubt, b.doubt)
        surely = self._compare(a.range.lower, b.range.upper) & (doubt == DEFINED)
        bounds = _indicator(surely, self._compare(a.range.upper, b.range.lower) & (doubt != UNDEFINED))
        return polynomials.enclosure(bounds, xp.zeros_like(a.terms), np.inf, xp.zeros_like(doubt))

    def partials(self, arguments: Sequence[Enclosure]) -> Intervals:
        a, b = arguments
        is_steady = (a.range & b.range).is_empty & (a.doubt == DEFINED) & (b.doubt == DEFINED)
        return [select(is_steady, ZERO, EVERYTHING)] * 2

    def preimages(self, value: Interval, arguments: Sequence[Enclosure]) -> Intervals:
        return [None, None]


@dataclass(frozen=True)
class Choice:
    """a where the condition, a whole number, is at least one, and else b. Only the one chosen needs a value."""

    is_smooth = False

    def enclose(self, polynomials: Polynomials, arguments: Sequence[Enclosure]) -> Enclosure:
        condition, a, b = arguments
        xp = a.range.xp
        may_be_a = condition.range.upper > 0.5
        may_be_b = condition.range.lower < 0.5
        only_a = ~may_be_b | (may_be_a & (b.doubt == UNDEFINED))
        only_b = ~only_a & (~may_be_a | (a.doubt == UNDEFINED))
        terms, error = _mixture(polynomials, xp.where(only_a, 1.0, xp.where(only_b, 0.0, 0.5)), a, b)
        apart = folded("sum", abs(a.terms - b.terms)) / 2
        error = xp.where(only_a | only_b, error, 2 * error + apart)
        bounds = select(only_a, a.range, select(only_b, b.range, a.range | b.range))
        of_both = xp.where(a.doubt == b.doubt, a.doubt, xp.minimum(xp.maximum(a.doubt, b.doubt), PERHAPS_UNDEFINED))
        return polynomials.enclosure(
            bounds, terms, error, xp.where(may_be_a, xp.where(may_be_b, of_both, a.doubt), b.doubt)
        )

    def partials(self, arguments: Sequence[Enclosure]) -> Intervals:
        condition = arguments[0].range
        takes_a = _indicator(condition.lower > 0.5, condition.upper > 0.5)
        return [EVERYTHING, takes_a, Interval(1 - takes_a.upper, 1 - takes_a.lower)]

    def preimages(self, value: Interval, arguments: Sequence[Enclosure]) -> Intervals:
        condition = arguments[0].range
        return [None, *(select(is_it, value, EVERYTHING) for is_it in (condition.lower > 0.5, condition.upper < 0.5))]
