"""Reads the arrays of a `Program` off CVXPY's tensors, without ever making them dense.

A tensor has a row for each entry of an array, a column for each entry of the parameters, and a last one for the
constant. The constraints' tensor holds [-A, b] column by column.
"""

import functools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from jaxopt_si.core.inputs import working_dtype
from jaxopt_si.core.sparse import Sparsity, at_places, with_sparsity
from jaxopt_si.core.types import Data
from jaxopt_si.cvxpy.linear_maps import Term, affine_map, selection
from jaxopt_si.cvxpy.solver import row_blocks
from jaxopt_si.execution.batching import LANE_SIDE


class Tensor(NamedTuple):
    """Of one array. A matrix has rows only for the entries at `places`, which count row by row."""

    rows: Any
    shape: tuple[int, ...]
    places: np.ndarray | None = None


@dataclass(frozen=True)
class AffineArray:
    """An array as a constant plus a sparse map of each parameter. What no batched parameter enters stays shared."""

    shape: tuple[int, ...]
    places: np.ndarray | None  # None if it is dense
    constant: np.ndarray
    maps: dict[int, Any]

    def __call__(self, entries: Sequence[tuple[Data, int]]) -> Data:
        """From each parameter's `Parameter.entries`. A constant stays in NumPy, so its zeros show under `jit` too."""
        constant = self.constant.astype(working_dtype(), copy=False)
        terms = [Term(matrix, *entries[k]) for k, matrix in self.maps.items()]
        values = affine_map(constant, terms, self.shape if self.places is None else constant.shape)
        return values if self.places is None else with_sparsity(values, self._sparsity)

    @functools.cached_property
    def _sparsity(self) -> Sparsity:
        assert self.places is not None
        return at_places(None, self.places, (self.shape[0], self.shape[1])).sparsity


def affine(tensor: Tensor, column_maps: Sequence[Any]) -> AffineArray:
    rows, shape, places = tensor
    if places is not None and (shape[1] <= LANE_SIDE or 2 * len(places) > shape[0] * shape[1]):
        rows = selection(places, np.ones(len(places)), shape[0] * shape[1]).T @ rows
        places = None
    rows = sparse.csr_array(rows)
    maps = {k: matrix for k, columns in enumerate(column_maps) if (matrix := sparse.csr_array(rows @ columns)).nnz}
    return AffineArray(shape, places, _constant(rows), maps)


def _constant(rows: Any) -> np.ndarray:
    return rows[:, [-1]].toarray().ravel()


def _used_rows(tensor: Any) -> tuple[np.ndarray, Any]:
    """The numbers of the rows that hold anything, and those rows."""
    entries = sparse.coo_array(tensor)
    kept = entries.data != 0
    used, row = np.unique(entries.row[kept], return_inverse=True)
    shape = (len(used), entries.shape[1])
    return used.astype(np.int64), sparse.csr_array((entries.data[kept], (row, entries.col[kept])), shape=shape)


def read_tensors(stuffed: Any, dims: Any) -> tuple[dict[str, Tensor], Any]:
    """Also gives the matrix from the multipliers of the lower bounds, upper bounds and `A_ub` to CVXPY's own."""
    n = stuffed.x.size
    m = stuffed.A.shape[0] // (n + 1)
    tensors = {"c": Tensor(sparse.csr_array(stuffed.q)[:n], (n,))}
    if stuffed.P is not None:
        places, rows = _used_rows(stuffed.P)
        tensors["P"] = Tensor(rows, (n, n), places)

    used, rows = _used_rows(stuffed.A)
    column, row = np.divmod(used, max(m, 1))
    in_b = column == n
    b = sparse.csr_array(selection(row[in_b], np.ones(in_b.sum()), m).T @ rows[in_b])
    A = _Entries(row[~in_b], column[~in_b], -rows[~in_b])

    linear = np.arange(m)[row_blocks(dims)["A_ub", "b_ub"]]
    bounds, stays, to_own_duals = _with_rows_as_bounds(_own_bounds(stuffed), A, b, linear)
    tensors |= {side: Tensor(bound, (n,)) for side, bound in bounds.items() if not _is_absent(bound).all()}
    for (matrix, rhs), block in row_blocks(dims).items():
        own = linear[stays] if matrix == "A_ub" else np.arange(m)[block]
        if len(own):
            kept = np.flatnonzero(np.isin(A.row, own))
            places = np.searchsorted(own, A.row[kept]) * n + A.column[kept]
            order = np.argsort(places)
            tensors[matrix] = Tensor(A.tensor[kept[order]], (len(own), n), places[order])
            tensors[rhs] = Tensor(b[own], (len(own),))
    return tensors, to_own_duals


class _Entries(NamedTuple):
    row: np.ndarray
    column: np.ndarray
    tensor: Any


def _own_bounds(stuffed: Any) -> dict[str, Any]:
    """The tensors of the variables' attributes."""
    n = stuffed.x.size
    width = stuffed.A.shape[1]

    def bound(tensor: Any, constant: np.ndarray | None, absent: float, of_booleans: float, tighter: Any) -> Any:
        given = np.full(n, absent) if constant is None else np.array(constant, float)
        values = given if tensor is None else _constant(sparse.csr_array(tensor))
        moving = sparse.csr_array((n, width - 1)) if tensor is None else sparse.csr_array(tensor)[:, :-1]
        booleans = np.ravel(stuffed.x.boolean_idx).astype(int)
        if moving[booleans].count_nonzero():
            raise ValueError("a boolean variable has a parameter for a bound; write that bound as a constraint")
        values[booleans] = tighter(values[booleans], of_booleans)
        return sparse.hstack([moving, sparse.csr_array(values[:, None])], "csr")

    return {
        "lower": bound(stuffed.lb_tensor, stuffed.lower_bounds, -np.inf, 0, np.maximum),
        "upper": bound(stuffed.ub_tensor, stuffed.upper_bounds, np.inf, 1, np.minimum),
    }


def _is_absent(bound: Any) -> np.ndarray:
    return np.isinf(_constant(bound))


def _with_rows_as_bounds(
    bounds: dict[str, Any], A: _Entries, b: Any, linear: np.ndarray
) -> tuple[dict[str, Any], np.ndarray, Any]:
    """One of the `linear` rows that has one constant entry becomes that variable's bound, unless it has one.

    Returns the bounds, which rows stay, and the matrix from the multipliers to those of all the `linear` rows.
    """
    n = bounds["lower"].shape[0]
    entry = _constant(A.tensor)
    is_alone = np.bincount(A.row, minlength=b.shape[0])[A.row] == 1
    is_bound = is_alone & np.isin(A.row, linear) & (np.diff(A.tensor.indptr) == 1) & (entry != 0)
    source = np.full(len(linear), -1)
    factor = np.ones(len(linear))
    tightened = {}
    for offset, side, has_sign in (0, "lower", entry < 0), (n, "upper", entry > 0):
        k = np.flatnonzero(is_bound & has_sign & _is_absent(bounds[side])[A.column])
        k = k[np.unique(A.column[k], return_index=True)[1]]
        origin = np.arange(n)
        origin[A.column[k]] = n + np.arange(len(k))
        moved = sparse.diags_array(1 / entry[k], shape=(len(k), len(k))) @ b[A.row[k]]
        tightened[side] = sparse.vstack([bounds[side], moved], "csr")[origin]
        at = np.searchsorted(linear, A.row[k])
        source[at] = offset + A.column[k]
        factor[at] = 1 / abs(entry[k])
    stays = source < 0
    source[stays] = 2 * n + np.arange(stays.sum())
    return tightened, stays, selection(source, factor, 2 * n + stays.sum())
