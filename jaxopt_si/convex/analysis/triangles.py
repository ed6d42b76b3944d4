"""Refuses a P of which only one triangle was given. OSQP and Clarabel mirror it, while we would halve its entries."""

import numpy as np

from jaxopt_si.core.sparse import Sparse
from jaxopt_si.core.types import Data
from jaxopt_si.execution.target import sample_on_host

_SAMPLE = 4  # members
_DIFFERENCE = 2e-3  # of the diagonal: a smaller entry may be the step of a finite difference


def check_both_triangles(P: Data | None) -> None:
    """A traced matrix's values cannot be seen, but the pattern of a `Sparse` can. One odd member raises nothing."""
    if P is None:
        return
    if isinstance(P, Sparse):
        values = sample_on_host(P.values, 1, _SAMPLE)
        values = np.ones((1, len(P.rows))) if values is None else values
        rows, columns = P.rows, P.columns
    else:
        values = sample_on_host(P, 2, _SAMPLE)
        if values is None or (values[:, 0, -1].any() and values[:, -1, 0].any()):
            return
        rows, columns = np.nonzero(values.any(axis=0))
        values = values[:, rows, columns]
    if len(values) and all(_is_triangle(abs(own), rows, columns, P.shape[-1]) for own in values):
        raise ValueError(
            "P has entries on only one side of its diagonal; expected both triangles. For a triangle as OSQP takes it, "
            "pass P + P.T - diag(P). For x'Px/2 with P as it stands, pass (P + P.T) / 2."
        )


def _is_triangle(sizes: np.ndarray, rows: np.ndarray, columns: np.ndarray, n: int) -> bool:
    if sizes[rows < columns].any() == sizes[rows > columns].any():
        return False
    root = np.sqrt(np.bincount(rows, sizes * (rows == columns), n))
    return bool(np.any((rows != columns) & (sizes > _DIFFERENCE * root[rows] * root[columns])))
