"""`layer`: a parametrised CVXPY problem as a pure JAX function."""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Sequence
from typing import Any

import cvxpy as cp
import cvxpy.settings as s
import jax
import jax.numpy as jnp
import numpy as np
from cvxpy.reductions.cvx_attr2constr import lower_value, recover_value_for_leaf
from jax import Array
from scipy import sparse

from jaxopt_si.convex.options import ConvexOptions
from jaxopt_si.convex.pipeline import solve_program
from jaxopt_si.core.inputs import as_real, common_batch, make_program, to_working, working_dtype
from jaxopt_si.core.limits import check_size
from jaxopt_si.core.precision import in_float64
from jaxopt_si.core.result import Result
from jaxopt_si.core.settings import standard_settings
from jaxopt_si.core.tracing import is_traced
from jaxopt_si.core.types import ArrayLike, ConvexMethod
from jaxopt_si.cvxpy.solver import JaxoptSI, row_blocks

_MOST_GATHERS = 4  # terms in one entry; past this, a scatter is less work


class _Affine:
    """An array as a constant plus a sparse map of each parameter. What no batched parameter enters stays shared."""

    def __init__(self, tensor: Any, shape: tuple[int, ...], columns: list[tuple[slice, np.ndarray]]) -> None:
        tensor = sparse.csc_array(tensor)
        self._shape = shape
        self._constant = tensor[:, [-1]].toarray().ravel()
        blocks = [(sparse.csr_array(tensor[:, own]), source) for own, source in columns]
        self._maps = {k: _sparse_map(block, source) for k, (block, source) in enumerate(blocks) if block.nnz}

    def __call__(self, values: list[Array]) -> Array:
        flat = sum((apply(values[k]) for k, apply in self._maps.items()), jnp.asarray(self._constant, working_dtype()))
        return flat.reshape(flat.shape[:-1] + self._shape)


def _sparse_map(block: Any, source: np.ndarray) -> Callable[[Array], Array]:
    counts = np.diff(block.indptr)
    entries = source[block.indices]
    row = np.repeat(np.arange(len(counts)), counts)
    if counts.max() > _MOST_GATHERS:
        return lambda v: (
            jnp.zeros((*v.shape[:-1], len(counts)), v.dtype)
            .at[..., row]
            .add(v[..., entries] * block.data.astype(v.dtype))
        )
    index = np.zeros((counts.max(), len(counts)), np.int32)
    weight = np.zeros((counts.max(), len(counts)))
    place = np.arange(block.nnz) - block.indptr[row], row
    index[place] = entries
    weight[place] = block.data
    return lambda v: jnp.sum(jnp.where(weight != 0, v[..., index], 0) * weight.astype(v.dtype), axis=-2)


def layer(
    problem: cp.Problem,
    parameters: Sequence[cp.Parameter],
    variables: Sequence[cp.Variable],
    *,
    method: ConvexMethod = "auto",
    tol: ArrayLike | None = None,
    max_iter: ArrayLike | None = None,
    warm_start: Result | None = None,
    smoothing: ArrayLike = 0.0,
) -> Callable[..., Any]:
    """Turns a parametrised CVXPY problem into a JAX function, which works under `jit`, `vmap` and `grad`.

    Args:
        problem: It must follow CVXPY's DPP rules, and have no integers.
        parameters: Each of its parameters, in the order in which the function is to take their values.
        variables: Those whose values the function is to return.
        method, tol, max_iter, warm_start, smoothing: As in `solve_qp`.

    Returns:
        A function from the parameters' values, which may have leading batch axes, to a tuple of the variables' values.
        Called with `return_status=True`, it returns that tuple and the statuses, which are those of `solve_qp`.

    Example:
        >>> x, target = cp.Variable(2, nonneg=True), cp.Parameter(2)
        >>> nearest = layer(cp.Problem(cp.Minimize(cp.sum_squares(x) / 2 - target @ x)), [target], [x])
        >>> nearest([1, -2])[0].tolist()
        [1.0, 0.0]
    """
    options = ConvexOptions(method, tol, max_iter, warm_start, smoothing)
    _check_leaves(problem, parameters, variables)
    data, chain, _ = problem.get_problem_data(JaxoptSI(), enforce_dpp=True)
    stuffed = data[s.PARAM_PROB]
    dims = data[JaxoptSI.DIMS]
    # A leaf with attributes is replaced by one with a new id, and perhaps fewer entries.
    parameter_ids = chain.compose_param_id_map()
    variable_ids = chain.compose_var_id_map()
    columns = [
        _columns_of(one, stuffed.param_id_to_col.get(parameter_ids.get(one.id, [one.id])[0])) for one in parameters
    ]
    places = [_places_of(one, stuffed, variable_ids.get(one.id, [one.id])[0]) for one in variables]
    arrays = _arrays(stuffed, dims, columns)
    if stuffed.P is not None and not abs(stuffed.P).sum(axis=1).reshape(stuffed.x.size, -1).diagonal().all():
        # P is singular, so pivoting could only fail.
        options = options._replace(method="interior_point" if method == "auto" else method)

    @jax.jit
    def assemble(values: list[Array]) -> dict[str, Array]:
        flat = [v.reshape(*v.shape[: v.ndim - one.ndim], one.size) for v, one in zip(values, parameters, strict=True)]
        return {name: array(flat) for name, array in arrays.items()}

    @jax.jit
    def extract(x: Array) -> tuple[Array, ...]:
        return tuple(jnp.where(place >= 0, x[..., place], 0) for place in places)

    @standard_settings()
    def solve(*values: ArrayLike, return_status: bool = False) -> Any:
        with contextlib.nullcontext() if is_traced(values) else in_float64():
            result = solve_program(make_program(dims.soc, **assemble(_checked(values, parameters))), options)
            solution = extract(result.x)
        if not is_traced(solution) and working_dtype() != np.float64:
            solution = tuple(map(np.asarray, solution))
        return (solution, result.status) if return_status else solution

    return solve


def _check_leaves(problem: Any, parameters: Sequence[Any], variables: Sequence[Any]) -> None:
    if sorted(one.id for one in parameters) != sorted(one.id for one in problem.parameters()):
        expected = ", ".join(one.name() for one in problem.parameters())
        raise ValueError(f"parameters must list each of the problem's parameters once: {expected}")
    if strangers := [one.name() for one in variables if one.id not in {own.id for own in problem.variables()}]:
        raise ValueError(f"variables holds {strangers[0]}, which is not in the problem")
    if problem.is_mixed_integer() or any(leaf.is_complex() for leaf in (*parameters, *problem.variables())):
        raise ValueError("a layer takes real, continuous problems only; for integers, use si.solve_mip")


def _columns_of(parameter: Any, first: int | None) -> tuple[slice, np.ndarray]:
    """Its columns in CVXPY's tensors, which are in column-major order, and the row-major entry that each stands for."""
    source = np.ravel(lower_value(parameter, np.arange(parameter.size).reshape(parameter.shape)), order="F")
    return slice(0) if first is None else slice(first, first + len(source)), source


def _places_of(variable: Any, stuffed: Any, own_id: int) -> np.ndarray:
    """Where each entry is in the solution, or -1 for a structural zero."""
    own = stuffed.id_to_var[own_id]
    numbers = (1.0 + stuffed.var_id_to_col[own_id] + np.arange(own.size)).reshape(own.shape, order="F")
    if own.shape != variable.shape or variable.attributes["sparsity"]:
        numbers = recover_value_for_leaf(variable, numbers, project=False)
    return np.asarray(numbers.toarray() if sparse.issparse(numbers) else numbers).astype(np.int32) - 1


def _arrays(stuffed: Any, dims: Any, columns: list[tuple[slice, np.ndarray]]) -> dict[str, _Affine]:
    n = stuffed.x.size
    rows = dims.zero + dims.nonneg + sum(dims.soc)
    check_size(n, rows, dims.zero)
    place = np.arange((n + 1) * rows).reshape(n + 1, rows).T  # of [-A, b], stored by column
    whole = {"P": (stuffed.P, (n, n)), "lower": (stuffed.lb_tensor, (n,)), "upper": (stuffed.ub_tensor, (n,))}
    tensors = {name: pair for name, pair in whole.items() if pair[0] is not None} | {
        "c": (sparse.csr_array(stuffed.q)[:n], (n,))
    }
    for side, bound in ("lower", stuffed.lower_bounds), ("upper", stuffed.upper_bounds):
        if side not in tensors and bound is not None:
            tensors[side] = (
                sparse.hstack([sparse.csr_array((n, stuffed.q.shape[1] - 1)), sparse.csr_array(bound[:, None])]),
                (n,),
            )
    for (matrix, rhs), own in row_blocks(dims).items():
        if place[own].size:
            A = sparse.csr_array(stuffed.A)
            tensors |= {
                matrix: (-A[place[own, :n].ravel()], place[own, :n].shape),
                rhs: (A[place[own, n]], place[own, n].shape),
            }
    return {name: _Affine(tensor, shape, columns) for name, (tensor, shape) in tensors.items()}


def _checked(values: tuple[Any, ...], parameters: Sequence[Any]) -> list[Any]:
    if len(values) != len(parameters):
        raise TypeError(
            f"the layer got {len(values)} values; expected one for each of its {len(parameters)} parameters"
        )
    arrays = [to_working(as_real(one.name(), value)) for one, value in zip(parameters, values, strict=True)]
    for one, array in zip(parameters, arrays, strict=True):
        if array.ndim < one.ndim or array.shape[array.ndim - one.ndim :] != one.shape:
            raise ValueError(
                f"the value of {one.name()} has shape {array.shape}; expected {one.shape}, after any batch axes"
            )
    common_batch(
        {one.name(): array.shape[: array.ndim - one.ndim] for one, array in zip(parameters, arrays, strict=True)}
    )
    return arrays
