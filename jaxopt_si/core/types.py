"""The types in the public signatures."""

from collections.abc import Callable, Sequence
from typing import Any, Literal, Protocol, TypeAlias

import jax.typing


class SciPySparse(Protocol):
    def toarray(self) -> Any: ...


class JaxSparse(Protocol):
    def todense(self) -> Any: ...


ArrayLike: TypeAlias = jax.typing.ArrayLike | Sequence["ArrayLike"] | SciPySparse | JaxSparse
"""A JAX or NumPy array, a number, nested lists of those, or a sparse matrix."""

Data: TypeAlias = Any
"""A JAX array, or a NumPy array on the way to the device and in the trees."""

PyTree: TypeAlias = Any
"""Arrays in any nesting of tuples, lists and dicts."""

ConvexMethod: TypeAlias = Literal["auto", "interior_point", "affine_scaling", "active_set", "lp_newton"]
IfInfeasible: TypeAlias = Literal["certify", "closest"]
Degeneracy: TypeAlias = Literal["none", "penalty", "lift", "reduce"]
CuttingMethod: TypeAlias = Literal["auto", "relaxed", "inexact"]
InnerMethod: TypeAlias = Literal["interior_point", "affine_scaling"]
GlobalMethod: TypeAlias = Literal["auto", "conical", "simplicial", "rectangular"]
ReverseMethod: TypeAlias = Literal["auto", "conical", "rectangular"]
SplittingRule: TypeAlias = Literal["omega", "omega_bisection", "bisection"]
IntegerMethod: TypeAlias = Literal["auto", "annealing"]
Heuristic: TypeAlias = Literal["rounding", "diving", "annealing"]


class _OfOne(Protocol):
    def __call__(self, x: jax.Array, /) -> ArrayLike: ...


class _OfOneWithParams(Protocol):
    def __call__(self, x: jax.Array, params: PyTree, /) -> ArrayLike: ...


class _OfTwo(Protocol):
    def __call__(self, x: jax.Array, t: jax.Array, /) -> ArrayLike: ...


class _OfTwoWithParams(Protocol):
    def __call__(self, x: jax.Array, t: jax.Array, params: PyTree, /) -> ArrayLike: ...


class OfParams(Protocol):
    def __call__(self, params: PyTree, /) -> ArrayLike: ...


UserFunction: TypeAlias = _OfOne | _OfOneWithParams
"""A JAX function of one array, and of the `params` if there are any."""

IndexedFunction: TypeAlias = _OfTwo | _OfTwoWithParams
"""A JAX function of x and an index t, and of the `params` if there are any."""


FilterType = Literal["bandpass", "differentiator", "hilbert"]

ByBand = ArrayLike | Callable[..., Any] | Sequence[ArrayLike | Callable[..., Any]]
"""A number for each band, a function of frequency, or a list with some of each."""
