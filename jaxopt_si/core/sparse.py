"""`Sparse`: a matrix whose pattern is fixed, and so is known under `jit` too."""

from __future__ import annotations

import hashlib
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxopt_si.core.tracing import is_traced
from jaxopt_si.core.types import ArrayLike, Data


class Sparsity:
    """Where a matrix's entries are. Equal ones hash alike, so what was compiled or analysed for one is found again."""

    def __init__(self, rows: np.ndarray, columns: np.ndarray, shape: tuple[int, int]) -> None:
        self.rows = np.array(rows, np.int32)
        self.columns = np.array(columns, np.int32)
        self.rows.flags.writeable = self.columns.flags.writeable = False
        self.shape = shape
        self._key = (shape, hashlib.sha1(self.rows.tobytes() + self.columns.tobytes(), usedforsecurity=False).digest())

    def __len__(self) -> int:
        return len(self.rows)

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Sparsity) and self._key == other._key

    @property
    def lasting_key(self) -> tuple:
        return self._key

    def __repr__(self) -> str:
        return f"{len(self)} entries of {self.shape}"

    @property
    def places(self) -> np.ndarray:
        """Of the entries, in row-major order."""
        return self.rows.astype(np.int64) * self.shape[1] + self.columns


@jax.tree_util.register_pytree_node_class
class Sparse:
    """A sparse matrix, or a family of them with one pattern, for `P`, `A_ub`, `A_eq` or `G`.

    It is a pytree whose only leaf is `values`. So its pattern is known under `jit`, and a gradient in it is a `Sparse`
    with the same pattern.

    Args:
        values: (..., entries). Leading axes are batch axes. Entries in the same place add up.
        rows, columns: (entries,). Whole numbers that tell where each entry is. They cannot be traced.
        shape: The numbers of rows and columns.

    Example:
        >>> from jaxopt_si import solve_qp
        >>> solve_qp(Sparse([1, 2], [0, 1], [0, 1], (2, 2)), [-1, -4]).x.tolist()
        [1.0, 2.0]
    """

    has_python_numbers = False  # which keep their digits, and may be solved in float32 without a warning

    def __init__(self, values: ArrayLike, rows: ArrayLike, columns: ArrayLike, shape: Sequence[int]) -> None:
        if len(shape) != 2 or not all(isinstance(size, int | np.integer) and size >= 0 for size in shape):
            raise ValueError(f"shape is {shape!r}; expected the numbers of rows and columns")
        indices = _indices("rows", rows, shape[0]), _indices("columns", columns, shape[1])
        if not isinstance(values, jax.Array | np.ndarray):
            self.has_python_numbers = not is_traced(values)
            values = np.asarray(values, float) if self.has_python_numbers else jnp.asarray(values)
        self.values: Data = values
        if not indices[0].shape == indices[1].shape == self.values.shape[-1:]:
            raise ValueError(
                f"values, rows and columns have shapes {self.values.shape}, {indices[0].shape} and "
                f"{indices[1].shape}; expected (..., entries), (entries,) and (entries,)"
            )
        self.sparsity = Sparsity(*indices, (int(shape[0]), int(shape[1])))

    @property
    def rows(self) -> np.ndarray:
        return self.sparsity.rows

    @property
    def columns(self) -> np.ndarray:
        return self.sparsity.columns

    @property
    def shape(self) -> tuple[int, ...]:
        """The batch axes, then the numbers of rows and columns."""
        return (*self.values.shape[:-1], *self.sparsity.shape)

    @property
    def ndim(self) -> int:
        return self.values.ndim + 1

    @property
    def dtype(self) -> np.dtype:
        return self.values.dtype

    def todense(self) -> Data:
        """The same matrices as one array."""
        rows, columns = self.sparsity.shape
        return _added_up(self.values, self.sparsity.places, rows * columns).reshape(self.shape)

    def __repr__(self) -> str:
        return f"Sparse({self.sparsity}, batch={np.shape(self.values)[:-1]})"

    def tree_flatten(self) -> tuple[tuple[Data], Sparsity]:
        return (self.values,), self.sparsity

    @classmethod
    def tree_unflatten(cls, sparsity: Sparsity, leaves: Sequence[Any]) -> Sparse:
        matrix = object.__new__(cls)
        matrix.sparsity = sparsity
        (matrix.values,) = leaves
        return matrix


def _indices(name: str, given: ArrayLike, size: int) -> np.ndarray:
    if is_traced(given):
        raise TypeError(f"{name} is traced; a pattern must be fixed, so close over it or pass the whole Sparse")
    indices = np.asarray(given)
    if indices.size and indices.dtype.kind not in "iu":
        raise TypeError(f"{name} has the dtype {indices.dtype}; expected whole numbers")
    if indices.size and not 0 <= indices.min() <= indices.max() < size:
        stray = indices.min() if indices.min() < 0 else indices.max()
        raise ValueError(f"{name} holds the index {stray}; expected indices from 0 to {size - 1}")
    return indices


def _added_up(values: Data, places: np.ndarray, size: int) -> Data:
    shape = (*values.shape[:-1], size)
    is_unique = len(np.unique(places)) == len(places)
    if isinstance(values, jax.Array):
        return jnp.zeros(shape, values.dtype).at[..., places.astype(np.int32)].add(values, unique_indices=is_unique)
    sums = np.zeros(shape, values.dtype)
    if is_unique:
        sums[..., places] = values
    else:
        np.add.at(sums.T, places, values.T)
    return sums


def with_sparsity(values: Data, sparsity: Sparsity) -> Sparse:
    return Sparse.tree_unflatten(sparsity, [values])


def at_places(values: Data, places: np.ndarray, shape: tuple[int, int]) -> Sparse:
    """`places` are in row-major order."""
    rows, columns = np.divmod(places, max(shape[1], 1))
    return with_sparsity(values, Sparsity(rows, columns, shape))


def without_repeats(matrix: Sparse) -> Sparse:
    places, owner = np.unique(matrix.sparsity.places, return_inverse=True)
    if len(places) == len(owner):
        return matrix
    return at_places(_added_up(matrix.values, owner, len(places)), places, matrix.sparsity.shape)


def as_sparse(matrix: Any) -> Sparse | None:
    """SciPy's sparse matrices, and JAX's with known indices. None for anything else."""
    if isinstance(matrix, Sparse):
        return matrix
    if not hasattr(matrix, "todense") or len(matrix.shape) != 2:
        return None
    if hasattr(matrix, "tocoo"):
        entries = matrix.tocoo()
        return Sparse(entries.data, entries.row, entries.col, entries.shape)
    if not hasattr(matrix, "n_batch") or matrix.n_batch or matrix.n_dense:
        return None
    if is_traced((matrix.indices, getattr(matrix, "indptr", None))):
        return None
    indices = np.asarray(matrix.indices)
    if hasattr(matrix, "indptr"):
        indices = np.c_[np.searchsorted(np.asarray(matrix.indptr), np.arange(len(indices)), "right") - 1, indices]
    used = np.flatnonzero((indices < matrix.shape).all(axis=1))  # JAX pads with indices past the end
    return Sparse(matrix.data[used], indices[used, 0], indices[used, 1], matrix.shape)
