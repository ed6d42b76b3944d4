"""Taylor models of order one or two (Makino and Berz, 2003), each with an interval beside it.

In a box, x = centre + radius * u with u in [-1, 1]^d. A model is a polynomial in u and a bound on what that leaves
out. Of order one, it is a linear underestimator and a parallel overestimator, as in affine arithmetic.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from jaxopt_si.enclosures.intervals import EPS, TINY, Interval, Numbers, around, folded, library, stored

DEFINED, AT_EDGE, PERHAPS_UNDEFINED, UNDEFINED = (np.int8(k) for k in range(4))
"""Where a function has a value: in the box and a little beyond; up to a pole or its domain's edge; maybe; nowhere."""


class Enclosure(NamedTuple):
    """Of k values over some boxes. It holds at each point at which the value is not NaN."""

    range: Interval  # (k, boxes), as are the last three
    terms: Numbers  # (terms, k, boxes): the coefficients of 1, of each u_i, and of each u_i u_j with i <= j
    error: Numbers
    size: Numbers  # the sum of the terms' sizes
    doubt: Numbers
    summands: Numbers = None  # of a linear combination: the sum of their sizes, which tells its round-off


@dataclass(frozen=True)
class Polynomials:
    """The arithmetic of an `Enclosure`'s terms."""

    variables: int
    order: int

    @property
    def count(self) -> int:
        return 1 + self.variables + (self.variables * (self.variables + 1) // 2 if self.order == 2 else 0)

    def by_degree(self, terms: Numbers) -> tuple[Numbers, Numbers, Numbers]:
        return terms[0], terms[1 : 1 + self.variables], terms[1 + self.variables :]

    def plus(self, terms: Numbers, constant: Numbers) -> Numbers:
        is_constant = (np.arange(self.count) == 0)[:, None, None]
        return library(terms).where(is_constant, terms + constant[None], terms)

    def product(self, a: Numbers, b: Numbers) -> tuple[Numbers, Numbers]:
        """The product's terms, and a bound on those of too high a degree."""
        xp = library(a, b)
        a0, a1, a2 = self.by_degree(a)
        b0, b1, b2 = self.by_degree(b)
        slope_a, slope_b, curve_a, curve_b = (folded("sum", abs(part)) for part in (a1, b1, a2, b2))
        linear = a0[None] * b1 + b0[None] * a1
        if self.order == 1:
            # Each u_i^2 is a half, give or take a half.
            halves = a1 * b1 / 2
            dropped = slope_a * slope_b - folded("sum", abs(halves))
            return xp.concatenate([(a0 * b0 + folded("sum", halves))[None], linear]), dropped
        i, j = np.triu_indices(self.variables)
        mixed = a1[i] * b1[j] + xp.where((i < j)[:, None, None], a1[j] * b1[i], 0)
        dropped = slope_a * curve_b + curve_a * (slope_b + curve_b)
        return xp.concatenate([(a0 * b0)[None], linear, a0[None] * b2 + b0[None] * a2 + mixed]), dropped

    def range(self, terms: Numbers, error: Numbers) -> Interval:
        """Exact along each axis; products of two variables are bounded apart."""
        xp = library(terms)
        constant, slope, curve = self.by_degree(terms)
        if self.order == 1:
            return around(constant, folded("sum", abs(slope)) + error)
        i, j = np.triu_indices(self.variables)
        squares = curve[np.flatnonzero(i == j)]
        spread = error + folded("sum", abs(curve[np.flatnonzero(i < j)]))

        def least(squares: Numbers) -> Numbers:
            has_vertex = 2 * squares > abs(slope)
            return folded("sum", xp.where(has_vertex, -slope * (slope / (4 * squares)), squares - abs(slope))) - spread

        return Interval(constant + least(squares), constant - least(-squares)).rounded()

    def round_off(self, size: Numbers) -> Numbers:
        """Of an operation on terms whose sizes add up to this, and of the result's `range`."""
        return (2 * self.count + 8) * EPS * size + TINY

    def enclosure(self, bounds: Interval, terms: Numbers, error: Numbers, doubt: Numbers) -> Enclosure:
        """A model that is worse than the interval, or is not finite, gives way to a constant one."""
        xp = library(terms, bounds.lower)
        bounds, terms, error = stored((bounds, terms, error))
        size = folded("sum", abs(terms))
        is_bounded = bounds.magnitude < np.inf
        is_useful = is_bounded & (error >= 0) & (error < bounds.radius) & (size < np.inf)
        centre = xp.where(is_bounded, bounds.centre, 0)
        terms = xp.where(is_useful[None], terms, self.plus(xp.zeros_like(terms), centre))
        error = xp.where(is_useful, error, xp.where(is_bounded, bounds.radius, np.inf))
        return stored(Enclosure(bounds, terms, error, xp.where(is_useful, size, abs(centre)), doubt))

    def of_variables(self, box: Interval) -> Enclosure:
        """For a box of shape (variables, boxes)."""
        xp = box.xp
        own_slope = np.eye(self.count, self.variables, -1, dtype=bool)[..., None]
        terms = self.plus(xp.where(own_slope, box.radius[None], 0), box.centre)
        return self.enclosure(box, terms, xp.zeros_like(box.lower), xp.full(box.lower.shape, DEFINED))
