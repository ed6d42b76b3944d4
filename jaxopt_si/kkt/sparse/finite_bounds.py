"""Finds the bounds that are finite in some member, so that a sparse family's steps can leave the others out.

Most variables of a grid or a controller are free, and an infinite bound costs a step as much as any other row.
"""

from dataclasses import dataclass

import numpy as np
from jax import Array

from jaxopt_si.core.program import Program
from jaxopt_si.execution.lanes import rows_or_zero
from jaxopt_si.execution.target import known_values
from jaxopt_si.kkt.layout import Layout

_WORTH_DROPPING = 0.2  # the least fraction of all rows, as each new set of finite bounds is compiled anew


@dataclass(frozen=True)
class FiniteBounds:
    mask: bytes  # over the bounds in standard order; as bytes it can be a static argument

    @property
    def rows(self) -> np.ndarray:
        return np.flatnonzero(np.frombuffer(self.mask, bool))

    def among_all(self, v: Array) -> Array:
        """From values of the finite bounds, and of any rows after them. The other bounds get zero."""
        is_kept = np.r_[np.frombuffer(self.mask, bool), np.ones(len(v) - len(self.rows), bool)]
        return rows_or_zero(v, np.where(is_kept, np.cumsum(is_kept) - 1, len(v)))


def finite_bounds(program: Program) -> FiniteBounds | None:
    """None if too few are infinite. A traced bound counts as finite."""
    n = program.variables
    masks = [np.zeros(0, bool)]
    for bound, absent in ((program.lower, -np.inf), (program.upper, np.inf)):
        if bound is not None:
            values = known_values(bound)
            masks.append(np.ones(n, bool) if values is None else (np.asarray(values) != absent).reshape(-1, n).any(0))
    mask = np.concatenate(masks)
    is_worthwhile = mask.any() and np.sum(~mask) >= _WORTH_DROPPING * Layout.of(program, -1).cone.rows
    return FiniteBounds(mask.tobytes()) if is_worthwhile else None
