"""Gives a family's program further variables and rows. The arrays may have any batch axes, and may be traced."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxopt_si.core.program import Program

BY_VARIABLE = ("x", "ray", "dual_lower", "dual_upper")
"""The fields of a result that have an entry for each variable."""

_OF_A_FREE_VARIABLE = {"c": 0, "A_ub": 0, "A_eq": 0, "G": 0, "lower": -jnp.inf, "upper": jnp.inf}


def extended(array: Array, more: int, value: Array | float) -> Array:
    """With `more` entries along the last axis."""
    return jnp.concatenate([array, jnp.full((*array.shape[:-1], more), value, array.dtype)], axis=-1)


def joined_rows(first: Array, second: Array) -> Array:
    """Two matrices, one above the other."""
    batch = np.broadcast_shapes(first.shape[:-2], second.shape[:-2])
    return jnp.concatenate([jnp.broadcast_to(part, batch + part.shape[-2:]) for part in (first, second)], axis=-2)


def with_more_variables(program: Program, count: int) -> Program:
    """The new variables are free, cost nothing and are in no row."""
    arrays = program.arrays()
    for name in arrays.keys() & _OF_A_FREE_VARIABLE.keys():
        arrays[name] = extended(arrays[name], count, _OF_A_FREE_VARIABLE[name])
    if program.P is not None:
        arrays["P"] = extended(extended(program.P, count, 0).mT, count, 0).mT
    return program.updated(**arrays)
