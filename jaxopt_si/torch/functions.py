"""`as_torch`: a JAX function as one step of PyTorch's autograd.

A plain backward pass uses what the forward pass left. Every other transformation of PyTorch's is the same step for the
function that JAX's own transformation gives, so they nest to any depth.
"""

from __future__ import annotations

import contextlib
import copy
import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import torch

from jaxopt_si.core.types import Data, PyTree
from jaxopt_si.torch import staging
from jaxopt_si.torch.crossing import jax_device, to_jax, to_torch
from jaxopt_si.torch.staging import Flat, Run, is_inexact


def as_torch(fn: Callable[..., PyTree]) -> Callable[..., PyTree]:
    """Turns a JAX function of arrays into a function of tensors, for autograd, `torch.func` and `torch.compile`.

    The backward pass does not solve again. A function that calls a convex solver or a search directly runs as it is,
    with that solver's threads and kept programs. Any other is compiled as a whole, once for each shape.

    Args:
        fn: Its arguments and results may be arrays or any pytrees, such as a solver's whole result. Arguments that
            are whole numbers, flags or strings are static, as under `jit`. It reads what it closes over anew at
            every call.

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


class TorchFunction:
    """See `as_torch`."""

    def __init__(self, fn: Callable[..., PyTree], *_: object) -> None:  # release 0.3 pickled one more argument
        self._fn = fn
        self._runner = staging.Runner()

    def __reduce__(self) -> tuple[type, tuple]:
        return TorchFunction, (self._fn,)

    def __deepcopy__(self, memo: dict) -> TorchFunction:
        """A method follows the copy of its module."""
        return TorchFunction(copy.deepcopy(self._fn, memo))

    @torch.compiler.disable
    def __call__(self, *args: Any, **kwargs: Any) -> PyTree:
        leaves, structure = jax.tree.flatten((args, kwargs))
        places = [k for k, leaf in enumerate(leaves) if _is_data(leaf)]
        static = [None if _is_data(leaf) else leaf for leaf in leaves]

        def flat(arrays: list[Data]) -> PyTree:
            given = dict(zip(places, arrays, strict=True))
            args, kwargs = jax.tree.unflatten(structure, [given.get(k, leaf) for k, leaf in enumerate(static)])
            return self._fn(*args, **kwargs)

        return applied(flat, [leaves[k] for k in places], False, self._runner)


def _is_data(leaf: Any) -> bool:
    return isinstance(leaf, torch.Tensor | jax.Array | np.ndarray | float | complex)


def applied(fn: Flat, data: Sequence[Any], is_always_float64: bool, run: Run = staging.run) -> PyTree:
    """`fn(data)` as a step of autograd. With `is_always_float64`, only the results have the tensors' precision."""
    call = _Call(fn, data, is_always_float64, run)
    results = _Step.apply(call, *data)
    return jax.tree.unflatten(call.result_structure, results)


class _Call:
    """What one call's forward pass leaves for its derivatives."""

    def __init__(self, fn: Flat, data: Sequence[Any], is_always_float64: bool, run: Run) -> None:
        self._fn = fn
        self._run = run
        self._is_always_float64 = is_always_float64
        needs_gradient = [torch.is_grad_enabled() and getattr(leaf, "requires_grad", False) for leaf in data]
        self._moving = {k: (data[k].dtype, data[k].device) for k in map(int, np.flatnonzero(needs_gradient))}
        self._pull_back: staging.PullBack | None = None
        tensors = [leaf for leaf in data if isinstance(leaf, torch.Tensor)]
        precisions = [one.dtype.to_real() for one in tensors if one.is_floating_point() or one.is_complex()]
        self._precision = functools.reduce(torch.promote_types, precisions or [torch.get_default_dtype()])
        self._device = next((one.device for one in tensors if one.device.type != "cpu"), torch.device("cpu"))
        self._is_float64 = is_always_float64 or self._precision == torch.float64

    @contextlib.contextmanager
    def _settings(self) -> Iterator[None]:
        device = jax_device(self._device)
        with jax.enable_x64(self._is_float64), jax.default_device(device) if device else contextlib.nullcontext():
            yield

    def forward(self, data: Sequence[Any]) -> list[torch.Tensor]:
        with self._settings():
            results, self._pull_back = self._run(self._fn, tuple(self._moving), list(map(self._as_array, data)))
            leaves, self.result_structure = jax.tree.flatten(results)
            self._dtypes = [jnp.result_type(leaf) for leaf in leaves if is_inexact(leaf)]
        return [to_torch(leaf, self._precision, self._device) for leaf in leaves]

    def _as_array(self, leaf: Any) -> Data:
        is_kept = bool(self._moving)
        if isinstance(leaf, torch.Tensor):
            return to_jax(leaf, is_kept, self._is_float64)
        return leaf.copy() if is_kept and isinstance(leaf, np.ndarray) else leaf

    def can_pull_back(self, moving: tuple[int, ...], cotangents: Sequence[torch.Tensor]) -> bool:
        """Not if the backward pass is itself being differentiated or mapped."""
        is_transformed = torch.is_grad_enabled() or any(map(_is_transformed, cotangents))
        return self._pull_back is not None and not is_transformed and self._moving.keys() >= set(moving)

    def pulled_back(self, cotangents: Sequence[torch.Tensor]) -> dict[int, torch.Tensor]:
        assert self._pull_back is not None
        with self._settings():
            arrays = [to_jax(own, False, self._is_float64) for own in cotangents]
            found = self._pull_back(
                [own.astype(dtype, copy=False) for own, dtype in zip(arrays, self._dtypes, strict=True)]
            )
        return {
            k: to_torch(gradient, dtype.to_real(), device)
            for gradient, (k, (dtype, device)) in zip(found, self._moving.items(), strict=True)
        }

    def vjp(self, data: list[Any], moving: tuple[int, ...], cotangents: list[torch.Tensor]) -> dict[int, torch.Tensor]:
        count = len(data)

        def fn(arrays: list[Data]) -> list[Data]:
            results, pull_back = staging.with_pull_back(self._fn, moving, arrays[:count])
            assert pull_back is not None
            dtypes = map(jnp.result_type, filter(is_inexact, jax.tree.leaves(results)))
            return staging.gradients(pull_back, list(map(jnp.asarray, arrays[count:], dtypes)))

        found = applied(fn, data + cotangents, self._is_always_float64)
        return {k: gradient.to(data[k].device, data[k].dtype) for k, gradient in zip(moving, found, strict=True)}

    def jvp(self, data: list[Any], tangents: dict[int, torch.Tensor]) -> list[torch.Tensor]:
        """Of the results' inexact leaves."""
        count = len(data)

        def fn(arrays: list[Data]) -> list[Data]:
            def of_moving(*own: Data) -> list[Data]:
                replaced = dict(zip(tangents, own, strict=True))
                results = self._fn([replaced.get(k, array) for k, array in enumerate(arrays[:count])])
                return list(filter(is_inexact, jax.tree.leaves(results)))

            return jax.jvp(of_moving, [arrays[k] for k in tangents], arrays[count:])[1]

        return applied(fn, data + list(tangents.values()), self._is_always_float64)

    def vmap(self, data: Sequence[Any], axes: Sequence[int | None]) -> list[torch.Tensor]:
        results = applied(jax.vmap(self._fn, (list(axes),)), data, self._is_always_float64)
        leaves, self.result_structure = jax.tree.flatten(results)
        return leaves


def _is_transformed(tensor: torch.Tensor) -> bool:
    """Whether it is a wrapper of `torch.func`'s, or carries a tangent."""
    is_wrapped = torch.func.debug_unwrap(tensor, recurse=False) is not tensor
    return is_wrapped or torch.autograd.forward_ad.unpack_dual(tensor).tangent is not None


def _has_derivative(tensor: torch.Tensor) -> bool:
    return tensor.is_floating_point() or tensor.is_complex()


class _Step(torch.autograd.Function):
    @staticmethod
    def forward(call: _Call, *data: Any) -> tuple[torch.Tensor, ...]:
        return tuple(call.forward(data))

    @staticmethod
    def setup_context(context: Any, inputs: tuple, results: tuple[torch.Tensor, ...]) -> None:
        context.call, *data = inputs
        context.others = [None if isinstance(leaf, torch.Tensor) else leaf for leaf in data]
        tensors = [leaf if isinstance(leaf, torch.Tensor) else None for leaf in data]
        # A tensor from inference mode cannot be saved, and has no graph to lose.
        tensors = [one.clone() if one is not None and one.is_inference() else one for one in tensors]
        context.save_for_backward(*tensors)
        context.save_for_forward(*tensors)
        context.is_inexact = list(map(_has_derivative, results))

    @staticmethod
    def _data(context: Any) -> list[Any]:
        return [other if one is None else one for one, other in zip(context.saved_tensors, context.others, strict=True)]

    @staticmethod
    @torch.compiler.disable
    def backward(context: Any, *cotangents: torch.Tensor) -> tuple[torch.Tensor | None, ...]:
        needs_gradient = context.needs_input_grad[1:]
        moving = tuple(map(int, np.flatnonzero(needs_gradient)))
        given = [own for own, counts in zip(cotangents, context.is_inexact, strict=True) if counts]
        if context.call.can_pull_back(moving, given):
            found = context.call.pulled_back(given)
        else:
            found = context.call.vjp(_Step._data(context), moving, given)
        return None, *map(found.get, range(len(needs_gradient)))

    @staticmethod
    def jvp(context: Any, _: None, *tangents: torch.Tensor | None) -> tuple[torch.Tensor | None, ...]:
        given = {k: tangent for k, tangent in enumerate(tangents) if tangent is not None and _has_derivative(tangent)}
        found = iter(context.call.jvp(_Step._data(context), given))
        return tuple(next(found) if counts else None for counts in context.is_inexact)

    @staticmethod
    def vmap(_: Any, axes: tuple, call: _Call, *data: Any) -> tuple[tuple[torch.Tensor, ...], int]:
        return tuple(call.vmap(data, axes[1:])), 0
