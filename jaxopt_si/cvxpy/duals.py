"""Finds the entries of a solution's multipliers that make up a CVXPY constraint's dual value."""

from collections.abc import Callable
from typing import Any

import cvxpy.settings as s
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxopt_si.core.result import Result


def dual_reader(constraint: Any, data: dict, chain: Any, inverse_data: Any) -> Callable[[Array], Array]:
    """A function from the multipliers, in the order of CVXPY's rows, to the constraint's.

    CVXPY's own way back is linear, and each entry is a multiple of one multiplier. So two probes show it.
    """
    n = data[s.PARAM_PROB].x.size
    rows = len(data[s.B])
    equalities = data["dims"].zero

    def probed(z: np.ndarray) -> np.ndarray:
        x = np.zeros(n)
        fields: tuple = (x, 0.0, 0, 0, z[equalities:], z[:equalities], x, x, z[:0], x, 0, 0, 0)
        value = chain.invert((Result(*fields), 0.0), inverse_data).dual_vars.get(constraint.id)
        if value is None:
            raise ValueError(f"CVXPY gives no dual value for the constraint {constraint}")
        value = np.asarray(value, float)
        return value.reshape(constraint.shape, order="F") if value.ndim < 2 and value.size == constraint.size else value

    weight = probed(np.ones(rows))
    index = (
        np.rint(probed(np.arange(rows, dtype=float)) / np.where(weight != 0, weight, 1))
        .clip(0, rows - 1)
        .astype(np.int32)
    )
    check = np.random.default_rng(0).standard_normal(rows)
    if not np.allclose(probed(check), weight * check[index]):
        raise ValueError(f"a layer cannot return the dual value of {constraint}, which mixes several multipliers")
    return lambda z: jnp.asarray(weight, z.dtype) * z[..., index]
