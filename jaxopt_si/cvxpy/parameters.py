"""A layer's parameters: their checks, and the way from their values to the columns of CVXPY's tensors."""

from __future__ import annotations

import operator
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import sparse

from jaxopt_si.core.inputs import as_real, common_batch, dense, to_working
from jaxopt_si.core.types import Data
from jaxopt_si.cvxpy.linear_maps import selection

_SYMMETRIC = ("symmetric", "hermitian", "PSD", "NSD")
_SIGNS = {"nonneg": operator.ge, "pos": operator.gt, "nonpos": operator.le, "neg": operator.lt}
_MOST_ASYMMETRY = 1e-2  # of the largest entry: more than round-off or a finite difference, less than a mistake
_MOST_INDEFINITE = 1e-5  # likewise: what float32 leaves in the eigenvalues of a product


@dataclass(frozen=True)
class Parameter:
    """What a layer keeps of a `cvxpy.Parameter`."""

    name: str
    shape: tuple[int, ...]
    is_complex: bool
    attributes: frozenset[str]
    may_be_nonzero: np.ndarray | None
    bounds: tuple[np.ndarray, np.ndarray] | None

    @staticmethod
    def of(given: Any) -> Parameter:
        pattern = np.eye(given.shape[0], dtype=bool) if given.attributes["diag"] else None
        if given.sparse_idx is not None:
            pattern = np.zeros(given.shape, bool)
            pattern[given.sparse_idx] = True
        ends = given.attributes["bounds"] and given.bounds
        has_fixed_ends = ends and not any(hasattr(end, "parameters") for end in ends)
        bounds = (np.asarray(dense(ends[0]), float), np.asarray(dense(ends[1]), float)) if has_fixed_ends else None
        attributes = frozenset(name for name, value in given.attributes.items() if value is True)
        return Parameter(given.name(), given.shape, given.is_complex(), attributes, pattern, bounds)

    def batch_of(self, value: Data) -> tuple[int, ...]:
        rank = value.ndim - len(self.shape)
        if rank < 0 or tuple(value.shape[rank:]) != self.shape:
            raise ValueError(
                f"the value of {self.name} has shape {tuple(value.shape)}; expected {self.shape}, after any batch axes"
            )
        return tuple(value.shape[:rank])

    def converted(self, value: Any) -> Data:
        if not self.is_complex:
            return to_working(as_real(self.name, value))
        return jnp.asarray(dense(value), jax.dtypes.canonicalize_dtype(complex))

    def entries(self, value: Data) -> tuple[Data, int]:
        """An array, and the number of its last axes that hold them row by row: the real parts, then any imaginary ones.

        Both triangles count alike, and so in a gradient.
        """
        if self.attributes.intersection(_SYMMETRIC):
            value = (value + self._mirrored(value)) / 2
        if not self.is_complex:
            return value, len(self.shape)
        return jnp.stack([value.real, value.imag], axis=-1 - len(self.shape)), len(self.shape) + 1

    def _mirrored(self, value: Array) -> Array:
        return value.mT if "symmetric" in self.attributes else value.mT.conj()

    def checks(self, value: Data) -> list[Data]:
        """For each attribute, which members have it. CVXPY relied on them when it rewrote the model."""
        if not self.attributes and self.bounds is None and self.may_be_nonzero is None:
            return []
        core = tuple(range(-len(self.shape), 0))
        size = abs(value).max(axis=core, keepdims=True)
        holds = [has_sign(value, 0) for name, has_sign in _SIGNS.items() if name in self.attributes]
        if self.bounds is not None:
            holds.append((value >= self.bounds[0].astype(size.dtype)) & (value <= self.bounds[1].astype(size.dtype)))
        if self.may_be_nonzero is not None:
            holds.append((abs(value) <= _MOST_ASYMMETRY * size) | self.may_be_nonzero)
        if "imag" in self.attributes:
            holds.append(abs(value.real) <= _MOST_ASYMMETRY * size)
        if "integer" in self.attributes:
            holds.append(value == value.round())
        if "boolean" in self.attributes:
            holds.append((value == 0) | (value == 1))
        if self.attributes.intersection(_SYMMETRIC):
            holds.append(abs(value - self._mirrored(value)) <= _MOST_ASYMMETRY * size)
        if self.attributes & {"PSD", "NSD"}:
            scaled = (value if "PSD" in self.attributes else -value) / (size + (size == 0).astype(size.dtype))
            holds.append(_is_definite(scaled + _MOST_INDEFINITE * np.eye(self.shape[-1], dtype=size.dtype)))
        return [each.all(axis=core) for each in holds]


def _is_definite(M: Data) -> Data:
    """With the matrices' two axes kept."""
    if isinstance(M, np.ndarray):  # whose Cholesky would raise for the whole family
        return np.linalg.eigvalsh(np.where(np.isfinite(M), M, 0))[..., :1, None] > 0
    return jnp.isfinite(jnp.linalg.cholesky(M))


def checked(parameters: Sequence[Parameter], values: Sequence[Any]) -> list[Data]:
    if len(values) != len(parameters):
        raise TypeError(
            f"the layer got {len(values)} values; expected one for each of its {len(parameters)} parameters"
        )
    arrays = [one.converted(value) for one, value in zip(parameters, values, strict=True)]
    common_batch({one.name: one.batch_of(array) for one, array in zip(parameters, arrays, strict=True)})
    return arrays


def column_map(parameter: Any, chain: Any, stuffed: Any) -> Any:
    """The matrix from `Parameter.entries` to the tensors' columns.

    CVXPY's reductions split, reorder and drop entries. Sending their numbers through shows where each goes.
    """
    numbers = 1.0 + np.arange(parameter.size).reshape(parameter.shape)
    arrived = {parameter.id: numbers + 1j * (numbers + parameter.size) if parameter.is_complex() else numbers}
    for reduction in chain.reductions:
        arrived = reduction.param_forward(arrived)
    source = np.zeros(stuffed.total_param_size + 1, np.int64)
    for own_id in arrived.keys() & stuffed.param_id_to_col.keys():
        own = np.ravel(dense(arrived[own_id]), order="F")
        source[stuffed.param_id_to_col[own_id] + np.arange(len(own))] = own
    width = parameter.size * (2 if parameter.is_complex() else 1)
    return sparse.csc_array(selection(source - 1, 1.0 * (source > 0), width))
