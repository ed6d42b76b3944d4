"""Fixed sparse matrices, applied to arrays with any batch axes. On the host SciPy does it, and nothing compiles."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import sparse

from jaxopt_si.core.members import summed_to
from jaxopt_si.core.tracing import is_staging, is_traced, without_derivatives
from jaxopt_si.core.types import Data
from jaxopt_si.execution.eager import Derivative, with_derivative
from jaxopt_si.execution.pieces import at_hand

_MOST_GATHERS = 4  # terms in one row; past this, a scatter is less work


class Term(NamedTuple):
    matrix: Any
    array: Data
    core_ndim: int  # its last axes, which the matrix takes row by row


def affine_map(constant: np.ndarray, terms: Sequence[Term], shape: tuple[int, ...]) -> Data:
    """The `constant` plus each term's product, with the batch axes and then that `shape`."""
    arrays = [term.array for term in terms]
    batches = [term.array.shape[: term.array.ndim - term.core_ndim] for term in terms]
    batch = np.broadcast_shapes(*batches)

    def summed(arrays: list[Data], start: Data, product: Any) -> list[Data]:
        for term, array, own in zip(terms, arrays, batches, strict=True):
            start = start + product(term.matrix, array.reshape(*own, term.matrix.shape[1]))
        return [start.reshape(batch + shape)]

    values = [] if is_staging() else at_hand(without_derivatives(arrays))
    if len(values) < len(arrays) or not all(isinstance(value, np.ndarray) for value in values):
        return summed(arrays, constant, lambda matrix, v: _product_in_jax(matrix, jnp.asarray(v)))[0]
    found = summed(values, constant, _product_on_host)
    moving = [k for k, array in enumerate(arrays) if is_traced(array)]
    if not moving:
        return found[0]

    def among(others: list[Data], own: list[Data]) -> list[Data]:
        replaced = dict(zip(moving, own, strict=True))
        return [replaced.get(k, other) for k, other in enumerate(others)]

    def push(tangents: list[Data]) -> list[Data]:
        return summed(among(list(map(np.zeros_like, values)), at_hand(tangents)), 0, _product_on_host)

    def pull(cotangents: list[Data | None]) -> list[Data]:
        whole = np.zeros_like(found[0]) if cotangents[0] is None else np.asarray(cotangents[0])
        return [pulled_back(terms[k], whole, len(shape)) for k in moving]

    def in_jax(own: list[Data]) -> list[Data]:
        return summed(among(values, own), constant, lambda matrix, v: _product_in_jax(matrix, jnp.asarray(v)))

    return with_derivative(found, [arrays[k] for k in moving], Derivative(in_jax, push, pull))[0]


def pulled_back(term: Term, cotangent: np.ndarray, core_ndim: int) -> np.ndarray:
    """The gradient in the term's array, from that in a sum whose last `core_ndim` axes are one member's."""
    flat = cotangent.reshape(*cotangent.shape[: cotangent.ndim - core_ndim], term.matrix.shape[0])
    batch = term.array.shape[: term.array.ndim - term.core_ndim]
    return _product_on_host(term.matrix.T, summed_to(flat, batch, 1)).reshape(term.array.shape)


def _product_on_host(matrix: Any, v: np.ndarray) -> np.ndarray:
    columns = v.reshape(math.prod(v.shape[:-1]), v.shape[-1]).T
    return np.ascontiguousarray((matrix @ columns).T, v.dtype).reshape(*v.shape[:-1], matrix.shape[0])


def _product_in_jax(matrix: Any, v: Array) -> Array:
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
