"""`Quadratic`."""

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxopt_si.core.inputs import dense
from jaxopt_si.core.settings import standard_settings
from jaxopt_si.core.tracing import is_traced
from jaxopt_si.core.types import ArrayLike, Data


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Quadratic:
    """The function x'Px/2 + c'x + constant, whose structure the global solvers exploit.

    Attributes:
        P: (..., n, n). Its symmetric part is used. Leading axes are batch axes.
        c: (..., n), or None for zeros.
        constant: (...).

    Example:
        >>> float(Quadratic([[2, 0], [0, -2]], constant=1)([3, 1]))
        9.0
    """

    P: Data
    c: Data = None
    constant: Data = 0.0

    @standard_settings()
    def __call__(self, x: ArrayLike) -> Data:
        library: Any = jnp if is_traced((self, x)) or isinstance(x, jax.Array) else np
        point = library.asarray(x)
        slope = library.sum(library.asarray(dense(self.P)) * point[..., None, :], axis=-1) / 2
        if self.c is not None:
            slope = slope + library.asarray(self.c)
        return library.sum(slope * point, axis=-1) + library.asarray(self.constant)
