"""Gives a family's program further variables and rows. The arrays may have any batch axes, and be traced or sparse."""

from dataclasses import replace
from types import ModuleType
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxopt_si.core.program import CORE_NDIM, Program
from jaxopt_si.core.result import Result
from jaxopt_si.core.sparse import Sparse, Sparsity, with_sparsity
from jaxopt_si.core.tracing import is_traced
from jaxopt_si.core.types import Data

AnyResult = TypeVar("AnyResult", bound=Result)

_BY_VARIABLE = ("x", "ray", "dual_lower", "dual_upper")
_OF_A_FREE_VARIABLE = {"P": 0, "c": 0, "A_ub": 0, "A_eq": 0, "G": 0, "lower": -np.inf, "upper": np.inf}


def library_of(*arrays: Data) -> ModuleType:
    """NumPy keeps a shared matrix readable under `jit`; the members' own stay on their device."""
    return jnp if any(is_traced(one) or (isinstance(one, jax.Array) and one.ndim > 2) for one in arrays) else np


def joined(first: Data, second: Data, axis: int = -1, core_ndim: int = 1) -> Data:
    """Concatenates two vectors or matrices whose batch axes broadcast. If the first is `Sparse`, so is the second."""
    if isinstance(first, Sparse):
        down, across = (first.shape[-2], 0) if axis == -2 else (0, first.shape[-1])
        shape = down + second.shape[-2], across + second.shape[-1]
        places = np.r_[first.rows, down + second.rows], np.r_[first.columns, across + second.columns]
        return with_sparsity(joined(first.values, second.values), Sparsity(*places, shape))
    parts = first, second.todense() if isinstance(second, Sparse) else second
    library = library_of(*parts)
    batch = np.broadcast_shapes(*(part.shape[: part.ndim - core_ndim] for part in parts))
    return library.concatenate([library.broadcast_to(part, batch + part.shape[-core_ndim:]) for part in parts], axis)


def extended(v: Data, more: int, value: float = 0) -> Data:
    return joined(v, np.full(more, value, v.dtype))


def with_more_variables(program: Program, count: int, **own: Data) -> Program:
    """The new variables are free, cost nothing and are in no row, but for their `own` columns of the arrays."""
    dtype = program.c.dtype

    def zeros(*shape: int) -> Sparse:
        return Sparse(np.zeros(0, dtype), np.zeros(0, int), np.zeros(0, int), shape)

    arrays = {name: np.full(program.variables, _OF_A_FREE_VARIABLE[name], dtype) for name in own} | program.arrays()
    for name in arrays.keys() & _OF_A_FREE_VARIABLE.keys():
        ndim = CORE_NDIM[name]
        free = zeros(arrays[name].shape[-2], count) if ndim == 2 else np.full(count, _OF_A_FREE_VARIABLE[name], dtype)
        arrays[name] = joined(arrays[name], own.get(name, free), -1, ndim)
    if program.P is not None:
        arrays["P"] = joined(arrays["P"], zeros(count, program.variables + count), -2, 2)
    return program.updated(**arrays)


def in_first_variables(found: AnyResult, count: int) -> AnyResult:
    return replace(found, **{name: getattr(found, name)[..., :count] for name in _BY_VARIABLE})


def with_idle_variables(earlier: Result, count: int) -> Result:
    """As a warm start for `with_more_variables`."""
    return replace(earlier, **{name: extended(getattr(earlier, name), count) for name in _BY_VARIABLE})
