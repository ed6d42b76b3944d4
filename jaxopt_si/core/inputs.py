"""Checks what the user passed and normalises it into a `Program`."""

import itertools
import sys
import traceback
import warnings
from collections.abc import Iterable
from typing import Any

import jax
import numpy as np

from jaxopt_si.core.cone_types import ConeLike, checked_cones
from jaxopt_si.core.limits import check_entries, check_size, check_sparse_size
from jaxopt_si.core.program import CORE_NDIM, MATRICES, ROW_BLOCKS, Program
from jaxopt_si.core.sparse import Sparse, as_sparse, without_repeats
from jaxopt_si.core.tracing import is_traced

_warned_of_narrowing = False


def working_dtype() -> np.dtype:
    """float64 under `jax_enable_x64`, else float32."""
    return np.dtype(jax.dtypes.canonicalize_dtype(np.float64))


def is_sparse(value: Any) -> bool:
    """Whether it is a sparse matrix of ours, of SciPy's or of JAX's."""
    return hasattr(value, "todense")


def dense(value: Any) -> Any:
    if not is_sparse(value):
        return value
    return value.toarray() if hasattr(value, "toarray") else value.todense()


def as_real(name: str, value: Any) -> Any:
    """`value` as something with a shape and a real dtype. Nothing is copied or made dense yet."""
    if isinstance(value, Sparse) and value.has_python_numbers:
        return jax.tree.map(_cast, value)
    if not (isinstance(value, jax.Array) or is_sparse(value)):
        try:
            if isinstance(value, list | tuple) and is_traced(value):
                return jax.numpy.asarray(value)
            array = np.asarray(value)
        except (ValueError, TypeError) as error:
            raise ValueError(f"{name} is not a rectangular array; pad ragged rows with zeros ({error})") from None
        # Python numbers have no precision of their own to lose.
        value = array if isinstance(value, np.ndarray) or array.dtype.kind != "f" else _cast(array)
    if not (jax.numpy.issubdtype(value.dtype, np.floating) or value.dtype.kind in "iub"):
        hint = "; write inf, not None, for an absent limit" if value.dtype.kind == "O" else ""
        raise TypeError(f"{name} must hold real numbers, but its dtype is {value.dtype}{hint}")
    return value


def is_rounded(*given: Any) -> bool:
    """Whether any is an array of less precision than the working one, whose round-off it then carries."""
    dtypes = [value.dtype for value in given if hasattr(value, "dtype")]
    return any(jax.numpy.issubdtype(one, np.floating) and one.itemsize < working_dtype().itemsize for one in dtypes)


def to_working(value: Any) -> Any:
    """A dense array of the working precision."""
    global _warned_of_narrowing
    value = dense(value)
    narrowed = isinstance(value, np.ndarray) and value.size and value.dtype == np.float64 != working_dtype()
    if narrowed and not _warned_of_narrowing:
        _warned_of_narrowing = True
        warnings.warn(
            "float64 data is being solved in float32. For full precision, call "
            "jax.config.update('jax_enable_x64', True) first, or set JAX_ENABLE_X64=1.",
            stacklevel=_first_frame_outside(),
        )
    return _cast(value)


def without_wrapping(value: Any) -> Any:
    """Whole numbers that JAX's integers cannot hold become real ones. JAX itself would keep only their low bits."""
    if not isinstance(value, np.ndarray | np.generic) or value.dtype.kind not in "iu":
        return value
    fits = np.array_equal(value.astype(jax.dtypes.canonicalize_dtype(value.dtype)), value)
    return value if fits else _cast(value)


def _first_frame_outside() -> int:
    """The `stacklevel` at which the caller's warning points at the user's own line."""
    frames = (frame for frame, _ in traceback.walk_stack(sys._getframe(1)))
    packages = (frame.f_globals.get("__name__", "").partition(".")[0] for frame in frames)
    return 1 + len(list(itertools.takewhile(("jaxopt_si", "contextlib").__contains__, packages)))


def _cast(array: Any) -> Any:
    if isinstance(array, jax.Array):
        return array if array.dtype == working_dtype() and not array.weak_type else array.astype(working_dtype())
    with np.errstate(over="ignore"):
        return np.asarray(array, working_dtype())


def common_batch(shapes: dict[str, tuple[int, ...]]) -> tuple[int, ...]:
    """The broadcast of the named arrays' batch shapes."""
    try:
        return np.broadcast_shapes(*shapes.values())
    except ValueError:
        listed = ", ".join(f"{name} has {shape}" for name, shape in shapes.items() if shape)
        raise ValueError(f"the batch axes do not broadcast: {listed}") from None


def make_program(cones: Iterable[ConeLike] = (), **given: Any) -> Program:
    """Checks shapes and size, then converts. `given` has the names of `Program`'s arrays; None means absent."""
    return _program(cones, given, keeps_sparse=False)


def make_program_keeping_sparsity(cones: Iterable[ConeLike] = (), **given: Any) -> Program:
    """Sparse matrices become `Sparse`, and the size limit waits for the analysis of their pattern."""
    return _program(cones, given, keeps_sparse=True)


def _program(cones: Iterable[ConeLike], given: dict[str, Any], keeps_sparse: bool) -> Program:
    arrays = {name: as_real(name, value) for name, value in given.items() if value is not None}
    if "c" not in arrays or arrays["c"].ndim == 0 or arrays["c"].shape[-1] == 0:
        came = f"has shape {arrays['c'].shape}" if "c" in arrays else "is None"
        raise ValueError(f"c {came}; expected (..., n), one cost for each of n >= 1 variables")
    n = arrays["c"].shape[-1]
    if "P" in arrays and arrays["P"].shape[-2:] != (n, n):
        raise ValueError(f"P has shape {arrays['P'].shape}; expected (..., {n}, {n}), as c has {n} entries")
    if "b_lb" in arrays and "A_ub" in arrays:  # rows may come with a lower side alone
        arrays.setdefault("b_ub", np.array(np.inf, working_dtype()))
    for matrix, rhs in ROW_BLOCKS:
        arrays[matrix], arrays[rhs] = _row_block(matrix, arrays.get(matrix), rhs, arrays.get(rhs), n)
    for name in {"lower", "upper"} & arrays.keys():
        arrays[name] = as_vector(name, arrays[name], n, "variable")
    for name in sorted({"b_lb", "soft"} & arrays.keys()):
        if not arrays["b_ub"].shape[-1] and arrays[name].size:
            raise ValueError(f"{name} was given without A_ub; expected one entry for each of its rows")
        arrays[name] = as_vector(name, arrays[name], arrays["b_ub"].shape[-1], "row of A_ub")
    sizes = checked_cones(cones, arrays["h"].shape[-1])
    common_batch({name: array.shape[: array.ndim - CORE_NDIM[name]] for name, array in arrays.items()})
    if keeps_sparse:
        check_sparse_size(n, sum(arrays[rhs].shape[-1] for _, rhs in ROW_BLOCKS))
        arrays |= {name: kept for name in MATRICES if (kept := as_sparse(arrays.get(name))) is not None}
        check_entries(*(arrays[name].shape for name in MATRICES if not isinstance(arrays.get(name), Sparse | None)))
    else:
        check_size(n, sum(arrays[rhs].shape[-1] for _, rhs in ROW_BLOCKS), arrays["b_eq"].shape[-1])

    def converted(name: str, array: Any) -> Any:
        if keeps_sparse and name in MATRICES and isinstance(array, Sparse):
            return without_repeats(jax.tree.map(to_working, array))
        return None if array is None else to_working(array)

    return Program(**{name: converted(name, arrays.get(name)) for name in CORE_NDIM}, cones=sizes)


def as_vector(name: str, array: Any, length: int, each: str) -> Any:
    """`array` with a last axis of `length`; one number stands for all."""
    if array.shape[-1:] == (length,):
        return array
    if array.ndim == 0 or (array.shape[-1] == 1 and each == "variable"):
        array = dense(array)
        broadcast = jax.numpy.broadcast_to if isinstance(array, jax.Array) else np.broadcast_to
        return broadcast(array, (*array.shape[:-1], length))
    raise ValueError(f"{name} has shape {array.shape}; expected (..., {length}), one entry for each {each}")


def _row_block(matrix_name: str, matrix: Any, rhs_name: str, rhs: Any, n: int) -> tuple[Any, Any]:
    if all(part is None or part.shape == (0,) for part in (matrix, rhs)):
        return np.zeros((0, n), working_dtype()), np.zeros(0, working_dtype())
    if matrix is None or rhs is None:
        present, absent = (rhs_name, matrix_name) if matrix is None else (matrix_name, rhs_name)
        raise ValueError(f"{present} was given without {absent}; expected both or neither")
    if matrix.ndim < 2 or matrix.shape[-1] != n:
        raise ValueError(f"{matrix_name} has shape {matrix.shape}; expected (..., rows, {n}), as c has {n} entries")
    return matrix, as_vector(rhs_name, rhs, matrix.shape[-2], f"row of {matrix_name}")


def check_choice(name: str, value: Any, choices: Iterable[str]) -> None:
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{name} is {value!r}; expected one of {', '.join(map(repr, choices))}")


def check_flag(name: str, value: Any) -> None:
    if not isinstance(value, bool | np.bool_):
        raise TypeError(f"{name} is {value!r}; expected True or False, static under jit")


def check_count(name: str, value: Any, least: int = 0) -> int:
    if isinstance(value, bool) or not isinstance(value, int | np.integer) or value < least:
        raise ValueError(f"{name} is {value!r}; expected a whole number, at least {least}")
    return int(value)


def as_scalar(name: str, value: Any, *, may_be_zero: bool = False) -> Any:
    """One finite, positive number in the working precision. The value of a traced one cannot be checked."""
    array = as_real(name, value)
    array = array if is_traced(array) else np.asarray(array)
    if array.ndim or not (is_traced(array) or 0 < array < np.inf or (may_be_zero and array == 0)):
        expected = "at least 0" if may_be_zero else "above 0"
        raise ValueError(f"{name} is {value!r}; expected one finite number, {expected}")
    return _cast(array)
