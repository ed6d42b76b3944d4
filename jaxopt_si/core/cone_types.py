"""How users name the cones that h - Gx lies in. The conventions are Clarabel's."""

import numbers
import operator
from collections.abc import Iterable
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

LARGEST_ORDER = 32
"""Of a semidefinite block. A step's work grows with its sixth power."""


def _whole(name: str, value: int) -> int:
    try:
        number = operator.index(value)
    except TypeError:
        raise TypeError(f"{name} is {value!r}; expected a whole number, static under jit") from None
    if number < 1:
        raise ValueError(f"{name} is {number}; expected at least 1")
    return number


@dataclass(frozen=True)
class SecondOrder:
    """|s[1:]| <= s[0], in `size` rows. A plain whole number means the same."""

    size: int

    def __post_init__(self) -> None:
        _whole("the size of a SecondOrder cone", self.size)


@dataclass(frozen=True)
class Exponential:
    """y exp(x / y) <= z with y > 0, and its closure, in the three rows (x, y, z)."""

    size = 3


@dataclass(frozen=True)
class Power:
    """x^alpha y^(1 - alpha) >= |z| with x, y >= 0, in the three rows (x, y, z)."""

    alpha: float
    size = 3

    def __post_init__(self) -> None:
        alpha = self.alpha.item() if getattr(self.alpha, "shape", None) == () else self.alpha  # type: ignore[attr-defined]
        if not (isinstance(alpha, numbers.Real) and 0 < float(alpha) < 1):
            raise ValueError(f"alpha is {self.alpha!r}; expected a number strictly between 0 and 1")
        object.__setattr__(self, "alpha", float(alpha))


@dataclass(frozen=True)
class Semidefinite:
    """A positive semidefinite matrix, as its upper triangle by columns, with entries off the diagonal times sqrt(2)."""

    order: int

    def __post_init__(self) -> None:
        if _whole("the order of a Semidefinite cone", self.order) > LARGEST_ORDER:
            raise ValueError(
                f"a semidefinite block of order {self.order} is too large: the limit is {LARGEST_ORDER}. "
                "Use a solver such as Clarabel or SCS."
            )

    @property
    def size(self) -> int:
        return self.order * (self.order + 1) // 2


ConeType: TypeAlias = int | Exponential | Power | Semidefinite
"""Inside the library, a second-order cone is its size."""

ConeLike: TypeAlias = ConeType | SecondOrder


def checked_cones(cones: Iterable[ConeLike], rows: int) -> tuple[ConeType, ...]:
    def checked(cone: ConeLike) -> ConeType:
        if isinstance(cone, Exponential | Power | Semidefinite):
            return cone
        return operator.index(cone.size if isinstance(cone, SecondOrder) else cone)

    try:
        listed = tuple(map(checked, cones))
    except TypeError:
        raise TypeError(
            f"cones is {cones!r}; expected a sequence of whole numbers or cones, static under jit"
        ) from None
    sizes = cone_sizes(listed)
    if min(sizes, default=1) < 1:
        raise ValueError(f"cones holds the size {min(sizes)}; expected sizes of at least 1")
    if sum(sizes) != rows:
        raise ValueError(f"the sizes in cones add up to {sum(sizes)}; expected {rows}, the number of rows of G")
    return listed


def cone_sizes(cones: Iterable[ConeType]) -> tuple[int, ...]:
    return tuple(cone if isinstance(cone, int | np.integer) else cone.size for cone in cones)


def are_second_order(cones: Iterable[ConeType]) -> bool:
    return all(isinstance(cone, int | np.integer) for cone in cones)


def triangle(order: int) -> tuple[np.ndarray, np.ndarray]:
    """For each entry of a symmetric matrix, its row in a semidefinite cone, and the factor that it has there."""
    i, j = np.sort(np.indices((order, order)), axis=0)
    return j * (j + 1) // 2 + i, np.where(i == j, 1, 2**0.5)
