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
from cvxpy.reductions.dgp2dcp.dgp2dcp import Dgp2Dcp
from jax import Array
from scipy import sparse

from jaxopt_si.convex.options import ConvexOptions
from jaxopt_si.convex.solve import solve_program
from jaxopt_si.core.inputs import as_real, common_batch, make_program, to_working, working_dtype
from jaxopt_si.core.limits import check_size
from jaxopt_si.core.precision import in_float64
from jaxopt_si.core.result import Result
from jaxopt_si.core.settings import standard_settings
from jaxopt_si.core.tracing import is_traced
from jaxopt_si.core.types import ArrayLike, ConvexMethod
from jaxopt_si.cvxpy.duals import dual_reader
from jaxopt_si.cvxpy.solver import JaxoptSI, cones_of, row_blocks

_MOST_GATHERS = 4  # terms in one entry; past this, a scatter is less work


class _Affine:
    """An array as a constant plus a sparse map of each parameter. What no batched parameter enters stays shared."""

    def __init__(self, tensor: Any, shape: tuple[int, ...], columns: list[tuple[slice, np.ndarray]]) -> None:
        tensor = sparse.csc_array(tensor)
        self._shape = shape
        self._constant = tensor[:, [-1]].toarray().ravel()
        blocks = [(sparse.csr_array(tensor[:, own]), source) for own, source in columns]
        self._maps = {k: _sparse_map(block, source) for k, (block, source) in enumerate(blocks) if block.nnz}

    @property
    def is_constant(self) -> bool:
        return not self._maps

    @property
    def constant(self) -> np.ndarray:
        return self._constant.reshape(self._shape)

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
    constraints: Sequence[cp.Constraint] = (),
    gp: bool = False,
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
        constraints: Those whose dual values it is to return after them.
        gp: Whether the problem is a geometric program. Its duals are those of the problem in logarithms.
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
    _check_leaves(problem, parameters, variables, constraints)
    if gp and not problem.is_dgp(dpp=True):
        raise ValueError("gp=True expects a geometric program that follows CVXPY's DGP and DPP rules")
    given = parameters
    sources = [(k, False) for k in range(len(parameters))]
    if gp:
        problem, parameters, variables, constraints, sources = _in_logarithms(
            problem, parameters, variables, constraints
        )
    data, chain, inverse_data = problem.get_problem_data(JaxoptSI(), enforce_dpp=True)
    stuffed = data[s.PARAM_PROB]
    dims = data[JaxoptSI.DIMS]
    cones = cones_of(dims)
    # A leaf with attributes is replaced by one with a new id, and perhaps fewer entries.
    parameter_ids = chain.compose_param_id_map()
    variable_ids = chain.compose_var_id_map()
    columns = [
        _columns_of(one, stuffed.param_id_to_col.get(parameter_ids.get(one.id, [one.id])[0])) for one in parameters
    ]
    places = [_places_of(one, stuffed, variable_ids.get(one.id, [one.id])[0]) for one in variables]
    duals = [dual_reader(one, data, chain, inverse_data) for one in constraints]
    arrays, (row_source, row_factor) = _arrays(stuffed, dims, columns)
    # What no parameter enters stays in NumPy, where its pattern can be read under `jit` too.
    fixed = {name: array.constant for name, array in arrays.items() if array.is_constant}

    @jax.jit
    def assemble(values: list[Array]) -> dict[str, Array]:
        values = [jnp.log(values[k]) if is_logarithm else values[k] for k, is_logarithm in sources]
        flat = [v.reshape(*v.shape[: v.ndim - one.ndim], one.size) for v, one in zip(values, parameters, strict=True)]
        return {name: array(flat) for name, array in arrays.items() if name not in fixed}

    @jax.jit
    def extract(result: Result) -> tuple[Array, ...]:
        x = jnp.exp(result.x) if gp else result.x
        on_linear_rows = jnp.concatenate([result.dual_lower, result.dual_upper, result.dual_ub], axis=-1)
        z = jnp.concatenate(
            [result.dual_eq, on_linear_rows[..., row_source] * row_factor.astype(x.dtype), result.dual_cone], axis=-1
        )
        return *(jnp.where(place >= 0, x[..., place], 0) for place in places), *(read(z) for read in duals)

    @standard_settings()
    def solve(*values: ArrayLike, return_status: bool = False) -> Any:
        with contextlib.nullcontext() if is_traced(values) else in_float64():
            constants = {name: array.astype(working_dtype(), copy=False) for name, array in fixed.items()}
            result = solve_program(make_program(cones, **constants, **assemble(_checked(values, given))), options)
            solution = extract(result)
        if not is_traced(solution) and working_dtype() != np.float64:
            solution = tuple(map(np.asarray, solution))
        return (solution, result.status) if return_status else solution

    return solve


def _in_logarithms(
    problem: Any, parameters: Sequence[Any], variables: Sequence[Any], constraints: Sequence[Any]
) -> tuple:
    """The convex problem, with its leaves and constraints; and for each parameter (the user's, whether as a log)."""
    reduction = Dgp2Dcp()
    convex, inverse_data = reduction.apply(problem)
    source = {one.id: (k, False) for k, one in enumerate(parameters)}  # an exponent stays as it is
    source |= {new: (source[old][0], True) for old, (new,) in reduction.param_id_map.items()}
    by_id = {one.id: one for one in (*convex.variables(), *convex.constraints)}
    own_variables = [by_id[reduction.var_id_map[one.id][0]] for one in variables]
    own_constraints = [by_id[inverse_data.cons_id_map[one.id]] for one in constraints]
    return convex, convex.parameters(), own_variables, own_constraints, [source[one.id] for one in convex.parameters()]


def _check_leaves(
    problem: Any, parameters: Sequence[Any], variables: Sequence[Any], constraints: Sequence[Any]
) -> None:
    if any(one.id not in {own.id for own in problem.constraints} for one in constraints):
        raise ValueError("constraints holds one that is not in the problem")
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


def _arrays(
    stuffed: Any, dims: Any, columns: list[tuple[slice, np.ndarray]]
) -> tuple[dict[str, _Affine], tuple[np.ndarray, np.ndarray]]:
    """Also gives each inequality's multiplier, as an entry of those of the bounds and rows, and a factor."""
    n = stuffed.x.size
    rows = stuffed.A.shape[0] // (n + 1)
    check_size(n, rows, dims.zero)
    A = sparse.csr_array(stuffed.A)
    place = np.arange((n + 1) * rows).reshape(n + 1, rows).T  # of [-A, b], stored by column
    tensors: dict[str, tuple[Any, tuple[int, ...]]] = {"c": (sparse.csr_array(stuffed.q)[:n], (n,))}
    if stuffed.P is not None:
        tensors["P"] = (stuffed.P, (n, n))
    bounds = {
        "lower": _own_bound(stuffed.lb_tensor, stuffed.lower_bounds, -np.inf, A.shape[1], n),
        "upper": _own_bound(stuffed.ub_tensor, stuffed.upper_bounds, np.inf, A.shape[1], n),
    }
    for (matrix, rhs), block in row_blocks(dims).items():
        own = place[block]
        if matrix == "A_ub":
            source, factor = _moved_into_bounds(A, own, bounds)
            own = own[source >= 2 * n]
        if len(own):
            tensors[matrix] = (-A[own[:, :n].ravel()], own[:, :n].shape)
            tensors[rhs] = (A[own[:, n]], own[:, n].shape)
    tensors |= {side: (bound, (n,)) for side, bound in bounds.items() if not _is_absent(bound).all()}
    return {name: _Affine(tensor, shape, columns) for name, (tensor, shape) in tensors.items()}, (source, factor)


def _own_bound(tensor: Any, constant: np.ndarray | None, absent: float, width: int, n: int) -> Any:
    """A variable's attribute, as a map from the parameters and then 1."""
    if tensor is not None:
        return sparse.lil_array(tensor)
    bound = sparse.lil_array((n, width))
    bound[:, -1] = np.full(n, absent) if constant is None else constant
    return bound


def _is_absent(bound: Any) -> np.ndarray:
    return np.isinf(bound[:, [-1]].toarray().ravel())


def _moved_into_bounds(A: Any, place: np.ndarray, bounds: dict[str, Any]) -> tuple[np.ndarray, np.ndarray]:
    """A row with one constant entry becomes that variable's bound, unless it has one. Tells where each row went."""
    terms = np.diff(A.indptr)[place[:, :-1]]
    is_open = {side: _is_absent(bound) for side, bound in bounds.items()}
    n = terms.shape[1]
    source = np.full(len(place), -1)
    factor = np.ones(len(place))
    for row in np.flatnonzero(terms.sum(axis=1) == 1):
        j = np.argmax(terms[row])
        entry = -A[place[row, j], A.shape[1] - 1]
        side = "upper" if entry > 0 else "lower"
        if entry != 0 and is_open[side][j]:
            bounds[side][[j]] = A[[place[row, -1]]] / entry
            is_open[side][j] = False
            source[row] = j + n * (side == "upper")
            factor[row] = 1 / abs(entry)
    source[source < 0] = 2 * n + np.arange(np.sum(source < 0))
    return source, factor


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
