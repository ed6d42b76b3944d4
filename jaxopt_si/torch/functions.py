"""`as_torch`: a JAX function as one step of PyTorch's autograd."""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import torch
from torch.autograd.function import once_differentiable

from jaxopt_si.core.types import Data, PyTree
from jaxopt_si.execution.compiling import compiled
from jaxopt_si.torch.crossing import to_jax, to_torch


def as_torch(fn: Callable[..., PyTree]) -> Callable[..., PyTree]:
    """Turns a JAX function of arrays into a function of tensors that autograd can differentiate, once.

    It is compiled once for each shape, and the backward pass does not solve again. A function that cannot run under
    `jit`, such as one that calls `solve_mip`, runs as it is.

    Args:
        fn: Its arguments and results may be arrays or any pytrees, such as a solver's whole result. Arguments that
            are whole numbers, flags or strings are static, as under `jit`.

    Returns:
        The same function of tensors. It works in float64 if any tensor is, and else in float32, whatever JAX's own
        setting. Results have the tensors' precision and device. It can be pickled if `fn` can.

    Example:
        >>> import jaxopt_si as si
        >>> nearest = as_torch(lambda target: si.solve_qp(jnp.eye(2), -target, lower=0).x)
        >>> target = torch.tensor([1.0, -2.0], requires_grad=True)
        >>> nearest(target).sum().backward()
        >>> target.grad.round().abs().tolist()
        [1.0, 0.0]
    """
    return TorchFunction(fn)


class _Signature(NamedTuple):
    """All that is static in a call."""

    structure: Any
    static: tuple[tuple[int, type, Any], ...]  # by place among the leaves; the type tells True from 1
    moving: tuple[int, ...]  # among the other leaves, those that need a gradient


class TorchFunction:
    """See `as_torch`. With `is_always_float64`, only the results have the tensors' precision."""

    def __init__(self, fn: Callable[..., PyTree], is_always_float64: bool = False) -> None:
        self._fn = fn
        self._is_always_float64 = is_always_float64
        self._compiled_forward = compiled(static=1)(functools.partial(_forward, fn))
        self._compiled_backward = compiled()(_backward)
        self._can_compile = True

    def __reduce__(self) -> tuple[type, tuple]:
        return TorchFunction, (self._fn, self._is_always_float64)

    def __deepcopy__(self, memo: dict) -> TorchFunction:
        """As for any function. A copy of a model then compiles nothing again."""
        return self

    def __call__(self, *args: Any, **kwargs: Any) -> PyTree:
        leaves, structure = jax.tree.flatten((args, kwargs))
        static = tuple((k, type(leaf), leaf) for k, leaf in enumerate(leaves) if not _is_data(leaf))
        data = [leaf for leaf in leaves if _is_data(leaf)]
        needs_gradient = [torch.is_grad_enabled() and getattr(leaf, "requires_grad", False) for leaf in data]
        call = _Call(self, _Signature(structure, static, tuple(map(int, np.flatnonzero(needs_gradient)))), data)
        results = _Step.apply(call, *(data[k] for k in call.signature.moving))
        return jax.tree.unflatten(call.result_structure, results)

    def forward(self, signature: _Signature, arrays: list[Data]) -> tuple[PyTree, Callable | None]:
        if self._can_compile:
            try:
                return self._compiled_forward["full"](signature, arrays)
            except TypeError:  # a value was needed while tracing; any other mistake is made again below
                pass
        found = _forward(self._fn, signature, arrays)
        self._can_compile = False
        return found

    def backward(self, pull_back: Callable, cotangents: list[Data]) -> list[Data]:
        return (self._compiled_backward["full"] if self._can_compile else _backward)(pull_back, cotangents)


def _is_data(leaf: Any) -> bool:
    return isinstance(leaf, torch.Tensor | jax.Array | np.ndarray | float | complex)


def _is_inexact(array: Data) -> bool:
    return jnp.issubdtype(jnp.result_type(array), jnp.inexact)


def _forward(fn: Callable[..., PyTree], signature: _Signature, arrays: list[Data]) -> tuple[PyTree, Callable | None]:
    """The results, and the map from the cotangents of their inexact leaves to those of the moving arguments."""

    def of_moving(moving: list[Data]) -> tuple[list[Data], PyTree]:
        replaced = dict(zip(signature.moving, moving, strict=True))
        leaves = [replaced.get(k, array) for k, array in enumerate(arrays)]
        for place, _, leaf in signature.static:
            leaves.insert(place, leaf)
        args, kwargs = jax.tree.unflatten(signature.structure, leaves)
        results = fn(*args, **kwargs)
        return [jnp.asarray(leaf) for leaf in jax.tree.leaves(results) if _is_inexact(leaf)], results

    if not signature.moving:
        return of_moving([])[1], None
    _, pull_back, results = jax.vjp(of_moving, [arrays[k] for k in signature.moving], has_aux=True)
    return results, pull_back


def _backward(pull_back: Callable, cotangents: list[Data]) -> list[Data]:
    """PyTorch's gradient in a complex number is the conjugate of JAX's."""
    (gradients,) = pull_back([jnp.conj(cotangent) for cotangent in cotangents])
    return [jnp.conj(gradient) for gradient in gradients]


class _Call:
    """What one call's forward pass leaves for its backward pass."""

    def __init__(self, function: TorchFunction, signature: _Signature, data: list[Any]) -> None:
        self.signature = signature
        self._function = function
        self._data = data
        tensors = [leaf for leaf in data if isinstance(leaf, torch.Tensor)]
        precisions = [one.dtype.to_real() for one in tensors if one.is_floating_point() or one.is_complex()]
        self._precision = functools.reduce(torch.promote_types, precisions or [torch.get_default_dtype()])
        self._device = tensors[0].device if tensors else torch.device("cpu")
        self._is_float64 = function._is_always_float64 or self._precision == torch.float64
        self._moving = [(data[k].dtype, data[k].device) for k in signature.moving]

    def forward(self) -> list[torch.Tensor]:
        with jax.enable_x64(self._is_float64):
            arrays = [self._as_array(leaf) for leaf in self._data]
            results, self._pull_back = self._function.forward(self.signature, arrays)
            leaves, self.result_structure = jax.tree.flatten(results)
            self._dtypes = [jnp.result_type(leaf) if _is_inexact(leaf) else None for leaf in leaves]
        self._data = []
        return [to_torch(leaf, self._precision, self._device) for leaf in leaves]

    def _as_array(self, leaf: Any) -> Data:
        is_kept = bool(self.signature.moving)
        if not isinstance(leaf, torch.Tensor):
            return leaf.copy() if is_kept and isinstance(leaf, np.ndarray) else leaf
        if self._is_float64 and (leaf.is_floating_point() or leaf.is_complex()):
            leaf = leaf.to(torch.promote_types(leaf.dtype, torch.float64))
        return to_jax(leaf, is_kept)

    def backward(self, cotangents: Sequence[torch.Tensor]) -> list[torch.Tensor]:
        assert self._pull_back is not None
        with jax.enable_x64(self._is_float64):
            given = zip(cotangents, self._dtypes, strict=True)
            arrays = [to_jax(own, False).astype(dtype, copy=False) for own, dtype in given if dtype is not None]
            gradients = zip(self._function.backward(self._pull_back, arrays), self._moving, strict=True)
        return [to_torch(gradient, dtype.to_real(), device) for gradient, (dtype, device) in gradients]


class _Step(torch.autograd.Function):
    @staticmethod
    def forward(context: Any, call: _Call, *moving: torch.Tensor) -> tuple[torch.Tensor, ...]:
        context.call = call
        return tuple(call.forward())

    @staticmethod
    @once_differentiable
    def backward(context: Any, *cotangents: torch.Tensor) -> tuple[torch.Tensor | None, ...]:
        return None, *context.call.backward(cotangents)
