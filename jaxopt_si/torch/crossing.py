"""Carries arrays between PyTorch and JAX: by DLPack on a device that both have, and otherwise through the host.

JAX takes its arrays never to change, while a tensor may be changed in place. So memory is shared only with a tensor
that JAX has finished with by the time that the call returns.
"""

import jax
import numpy as np
import torch
from jax import Array

from jaxopt_si.core.inputs import without_wrapping
from jaxopt_si.core.types import Data
from jaxopt_si.execution.target import gpu_numbered


def jax_device(device: torch.device) -> jax.Device | None:
    """The same GPU, if it is one and JAX has it."""
    return gpu_numbered(device.index or 0) if device.type == "cuda" else None


def to_jax(tensor: torch.Tensor, is_kept: bool, in_float64: bool) -> Data:
    """`is_kept` tells whether JAX may read it after the call, as a backward pass does."""
    tensor = tensor.detach().resolve_conj().resolve_neg()
    if jax_device(tensor.device) is None:
        tensor = tensor.cpu()  # before it is widened, as Apple's GPUs have no float64
    if tensor.layout != torch.strided:
        tensor = tensor.to_dense()
    if tensor.is_floating_point() or tensor.is_complex():
        tensor = tensor.to(torch.promote_types(tensor.dtype, torch.float64 if in_float64 else torch.float32))
    elif tensor.dtype == torch.int64 and not in_float64:
        return without_wrapping(tensor.cpu().numpy().copy())
    if is_kept or not tensor.is_contiguous():
        tensor = tensor.clone(memory_format=torch.contiguous_format)
    if tensor.device.type == "cpu":  # NumPy's view of the same memory, which `jit` takes soonest
        return np.from_dlpack(tensor)
    return jax.dlpack.from_dlpack(tensor)


def to_torch(array: Array | np.ndarray, precision: torch.dtype, device: torch.device) -> torch.Tensor:
    """A copy, since JAX may hold on to the array. Real and complex numbers get the `precision` of that real dtype."""
    is_there = isinstance(array, jax.Array) and array.devices() == {jax_device(device)}
    tensor = torch.from_dlpack(array).clone() if is_there else torch.from_numpy(np.array(array))
    if tensor.is_complex():
        tensor = tensor.to(torch.promote_types(precision, torch.complex64))
    return (tensor.to(precision) if tensor.is_floating_point() else tensor).to(device)
