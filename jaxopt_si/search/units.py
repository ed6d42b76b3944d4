"""Brings a search's variables and rows near one, so that its tolerances mean the same in any units.

Factors are powers of two, and data that is near enough already is left alone.
"""

from typing import Any, NamedTuple

import numpy as np

from jaxopt_si.core.cone_types import cone_sizes
from jaxopt_si.core.program import ROW_BLOCKS, Program, cone_heads
from jaxopt_si.search.propagation import Propagator
from jaxopt_si.search.region import box, copy_for_members, for_members, stacked, times, with_both_bounds

# Sizes between these are left alone.
_SMALLEST = 2.0**-6
_LARGEST = 2.0**10
_FAR_FROM_ZERO = 2.0**8  # in widths of a variable's range
_SPREADING_PASSES = 4
_ROUND_OFF = 4 * np.finfo(float).eps


class Units(NamedTuple):
    """The user's x is origin + size * y. The first axis has the members, or length one if they share it."""

    origin: np.ndarray
    size: np.ndarray

    @staticmethod
    def plain(variables: int) -> "Units":
        return Units(np.zeros((1, variables)), np.ones((1, variables)))

    @property
    def is_plain(self) -> bool:
        return not self.origin.any() and bool(np.all(self.size == 1))

    @property
    def resolution(self) -> np.ndarray:
        """The spacing, in y, of the numbers near the origin."""
        return np.finfo(float).eps * abs(self.origin) / self.size

    def to_user(self, member: Any, y: np.ndarray) -> np.ndarray:
        """Entries past the user's variables are dropped."""
        return for_members(self.origin, member) + for_members(self.size, member) * y[..., : self.size.shape[1]]


def power_of_two(size: np.ndarray) -> np.ndarray:
    """The nearest one; 1 where the size is not a positive number."""
    is_known = np.isfinite(size) & (size > 0)
    return 2.0 ** np.round(np.log2(np.where(is_known, size, 1)))


def enlargement(size: np.ndarray) -> np.ndarray:
    """The factor that brings something tiny to about one."""
    return np.where(size < _SMALLEST, 1 / power_of_two(size), 1)


def cost_unit(size: np.ndarray) -> np.ndarray:
    """What stands for 1 in the gap, for an objective of that size."""
    return np.where(size > 0, np.minimum(size / _SMALLEST, 1), 1)


def choose_units(program: Program, integer: np.ndarray, may_shift: bool) -> Units:
    """A variable's size is the width of its range, or where the rows cross its axis if that is nearer."""
    program = with_both_bounds(program)
    (count,) = program.batch
    member = np.arange(count)
    first_box = (copy_for_members(side, member) for side in box(program))
    lower, upper, _ = Propagator(program, np.zeros_like(integer))(member, *first_box)
    width = np.where(upper - lower > 1e-10 * abs(lower), upper - lower, np.nan)  # a fixed variable has none

    origin = np.zeros((1, program.variables))
    is_far = may_shift & (abs(lower) > _FAR_FROM_ZERO * width)
    if is_far.any():
        grain = power_of_two(width)
        origin = np.where(is_far, np.round(lower / grain) * grain, 0)

    arrays = in_units(program, Units(origin, np.ones_like(origin))).arrays()
    A = abs(stacked(arrays["A_ub"], arrays["A_eq"]))
    b = abs(stacked(arrays["b_ub"], arrays["b_eq"]))
    size = np.fmin(np.where(np.isinf(width), np.nan, width), _sizes_by_rows(A, b))
    size = np.where(np.isnan(size), np.fmin(abs(lower), abs(upper)), size)
    size = np.where(np.isfinite(size) & (size > 0), size, np.nan)
    for _ in range(_SPREADING_PASSES if np.isnan(size).any() else 0):
        typical_term = _geometric_mean(A * size[:, None], axis=2)
        size = np.where(np.isnan(size), _sizes_by_rows(A, typical_term), size)

    is_usual = (size >= _SMALLEST) & (size <= _LARGEST)
    size = np.where(integer | is_usual, 1, power_of_two(size))
    return Units(_shared_if_equal(origin), _shared_if_equal(size))


def _sizes_by_rows(A: np.ndarray, b: np.ndarray) -> np.ndarray:
    """The geometric mean of the intercepts b / a; NaN for a variable that has none."""
    has_entry = np.isfinite(A) & (A > 0)
    has_side = np.isfinite(b) & (b > 0)
    log_A = np.log2(np.where(has_entry, A, 1))
    log_b = np.log2(np.where(has_side, b, 1))
    total = times(1.0 * has_entry.mT, log_b) - times(log_A.mT, 1.0 * has_side)
    return 2 ** (total / times(1.0 * has_entry.mT, 1.0 * has_side))


def _geometric_mean(sizes: np.ndarray, axis: int) -> np.ndarray:
    counts = np.isfinite(sizes) & (sizes > 0)
    return 2 ** (np.log2(np.where(counts, sizes, 1)).sum(axis) / counts.sum(axis))


def _shared_if_equal(array: np.ndarray) -> np.ndarray:
    return array[:1] if np.all(array == array[:1]) else array


def in_units(program: Program, units: Units) -> Program:
    """The program in y, less the cost at the origin. It is linear in the data, which may be traced."""
    if units.is_plain:
        return program
    origin, size = units
    arrays = program.arrays()
    if origin.any():
        assert program.P is None
        for matrix, rhs in ROW_BLOCKS:
            arrays[rhs] = arrays[rhs] - (arrays[matrix] * origin[:, None]).sum(axis=2)
    for matrix, _ in ROW_BLOCKS:
        arrays[matrix] = arrays[matrix] * size[:, None]
    for side in {"lower", "upper"} & arrays.keys():
        arrays[side] = (arrays[side] - origin) / size
    arrays["c"] = arrays["c"] * size
    if "P" in arrays:
        arrays["P"] = arrays["P"] * size[:, None] * size[..., None]
    return program.updated(**arrays)


def forgiving_shift(program: Program, units: Units) -> Program:
    """Moving the origin rounds the right-hand sides, which must not turn a tight problem into an infeasible one."""
    if not units.origin.any():
        return program
    shift = abs(units.origin) / units.size
    A_eq = np.nan_to_num(program.A_eq, posinf=0, neginf=0)
    consistent = times(A_eq, times(np.linalg.pinv(A_eq), program.b_eq + np.zeros((len(shift), 1))))
    is_noise = abs(consistent - program.b_eq) <= _ROUND_OFF * times(abs(A_eq), shift)
    b_eq = np.where(is_noise.all(axis=1, keepdims=True), consistent, program.b_eq)
    return program.updated(b_ub=program.b_ub + _ROUND_OFF * times(abs(program.A_ub), shift), b_eq=b_eq)


def with_tiny_rows_enlarged(program: Program, integer: np.ndarray) -> Program:
    """A row's size is that of its continuous terms, if it has any. Large rows stay, and so keep their tolerance."""
    arrays = program.arrays()
    for matrix, rhs in ROW_BLOCKS:
        A = abs(arrays[matrix])
        size = np.max(A * ~integer, axis=2, initial=0)
        size = np.where(size > 0, size, np.max(A, axis=2, initial=0))
        if matrix == "G" and program.cones:
            size = np.repeat(
                np.maximum.reduceat(size, cone_heads(program.cones), axis=1), cone_sizes(program.cones), axis=1
            )
        factor = enlargement(size)
        if np.any(factor != 1):
            arrays[matrix] = arrays[matrix] * factor[..., None]
            arrays[rhs] = arrays[rhs] * factor
    return program.updated(**arrays)
