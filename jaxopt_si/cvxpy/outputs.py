"""A layer's outputs, as linear maps of the solution or of its multipliers. CVXPY's own way back shows each map."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import cvxpy.settings as s
import numpy as np
from jax import lax
from scipy import sparse

from jaxopt_si.core.inputs import dense
from jaxopt_si.core.result import Result
from jaxopt_si.core.types import Data
from jaxopt_si.cvxpy.linear_maps import Term, affine_map, selection


@dataclass(frozen=True)
class Output:
    shape: tuple[int, ...]
    is_dual: bool
    real: Any  # a sparse matrix, as is `imaginary`
    imaginary: Any | None

    def __call__(self, x: Data, z: Data) -> Data:
        source = z if self.is_dual else x

        def part(matrix: Any) -> Data:
            return affine_map(np.zeros((), source.dtype), [Term(matrix, source, 1)], self.shape)

        return part(self.real) if self.imaginary is None else lax.complex(part(self.real), part(self.imaginary))


def primal_output(variable: Any, stuffed: Any, chain: Any) -> Output:
    def value_at(x: np.ndarray) -> np.ndarray:
        values = {
            own_id: x[first : first + own.size].reshape(own.shape, order="F")
            for own_id, first in stuffed.var_id_to_col.items()
            for own in [stuffed.id_to_var[own_id]]
        }
        for reduction in reversed(chain.reductions):
            values = reduction.var_forward(values)
        value = np.asarray(dense(values[variable.id])).reshape(variable.shape)
        return value.astype(complex) if variable.is_complex() else value

    return _probed(value_at, stuffed.x.size, is_dual=False)


def dual_output(constraint: Any, part: int | None, data: dict, chain: Any, inverse_data: Any) -> Output:
    """Of the multipliers in the order of CVXPY's rows: one of the constraint's `dual_variables`, or else all."""
    x = np.zeros(data[s.PARAM_PROB].x.size)
    equalities = data["dims"].zero

    def value_at(z: np.ndarray) -> np.ndarray:
        fields: tuple = (x, 0.0, 0, 0, z[equalities:], z[:equalities], x, x, z[:0], x, 0, 0, 0)
        value = chain.invert((Result(*fields), 0.0), inverse_data).dual_vars.get(constraint.id)
        if value is None:
            raise ValueError(f"CVXPY gives no dual value for the constraint {constraint}")
        if part is not None and len(constraint.dual_variables) > 1:
            return _part_of(constraint, value, part)
        value = np.asarray(value)
        return value.reshape(constraint.shape, order="F") if value.ndim < 2 and value.size == constraint.size else value

    return _probed(value_at, len(data[s.B]), is_dual=True)


def _part_of(constraint: Any, value: np.ndarray, part: int) -> np.ndarray:
    """Only the constraint knows how its dual value divides, and it tells by storing the parts."""
    stored = [variable.value for variable in constraint.dual_variables]
    constraint.save_dual_value(value)
    own = constraint.dual_variables[part]
    found = np.reshape(own.value, own.shape)
    for variable, earlier in zip(constraint.dual_variables, stored, strict=True):
        variable.save_value(earlier)
    return found


def _probed(linear: Callable[[np.ndarray], np.ndarray], width: int, is_dual: bool) -> Output:
    example = linear(np.ones(width))
    real = _matrix_of(lambda v: linear(v).real.ravel(), width)
    imaginary = _matrix_of(lambda v: linear(v).imag.ravel(), width) if np.iscomplexobj(example) else None
    return Output(example.shape, is_dual, real, imaginary)


def _matrix_of(linear: Callable[[np.ndarray], np.ndarray], width: int) -> Any:
    """Two probes show a map whose every row has one entry. Any other takes a probe for each column."""
    weights = linear(np.ones(width))
    columns = np.rint(linear(np.arange(width, dtype=float)) / np.where(weights != 0, weights, 1))
    guess = selection(columns.clip(0, max(width - 1, 0)).astype(int), weights, width)
    trial = np.random.default_rng(0).standard_normal(width)
    if np.allclose(guess @ trial, linear(trial)):
        return guess
    matrix = sparse.hstack([sparse.csc_array(linear(np.eye(1, width, k)[0])[:, None]) for k in range(width)], "csr")
    if not np.allclose(matrix @ trial, linear(trial)):
        raise ValueError("a layer cannot return a value that CVXPY does not recover linearly")
    return matrix
