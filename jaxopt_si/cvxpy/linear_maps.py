"""A fixed sparse matrix, applied to the last axis of JAX arrays."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import sparse

_MOST_GATHERS = 4  # terms in one row; past this, a scatter is less work


def apply(matrix: Any, v: Array) -> Array:
    """matrix @ v, for v of shape (..., columns). A NaN in v reaches only the rows that use it."""
    matrix = sparse.csr_array(matrix)
    counts = np.diff(matrix.indptr)
    rows = np.repeat(np.arange(len(counts), dtype=np.int32), counts)
    columns = matrix.indices.astype(np.int32)
    weights = matrix.data.astype(v.dtype)
    if not matrix.nnz:
        return jnp.zeros((*v.shape[:-1], len(counts)), v.dtype)
    if (counts == 1).all() and (np.diff(columns) == 1).all():  # a slice, whose derivative needs no scatter
        return v[..., columns[0] : columns[-1] + 1] * weights
    if counts.max() > _MOST_GATHERS:
        return jnp.zeros((*v.shape[:-1], len(counts)), v.dtype).at[..., rows].add(v[..., columns] * weights)

    # The k-th term of every row, padded with zeros.
    place = np.arange(matrix.nnz) - matrix.indptr[rows], rows
    term_columns = np.zeros((counts.max(), len(counts)), np.int32)
    term_weights = np.zeros(term_columns.shape, v.dtype)
    term_columns[place] = columns
    term_weights[place] = weights
    return jnp.sum(jnp.where(term_weights != 0, v[..., term_columns], 0) * term_weights, axis=-2)


def selection(columns: np.ndarray, weights: np.ndarray, width: int) -> Any:
    """The matrix whose row k takes `weights[k]` times entry `columns[k]`."""
    rows = np.flatnonzero(weights)
    return sparse.csr_array((weights[rows], (rows, columns[rows])), shape=(len(weights), width))
