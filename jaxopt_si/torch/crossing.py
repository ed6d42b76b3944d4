"""Carries arrays between PyTorch and JAX by DLPack.

JAX takes its arrays never to change, while a tensor may be changed in place. So memory is shared only with a tensor
that JAX has finished with by the time that the call returns.
"""

import jax
import numpy as np
import torch
from jax import Array

from jaxopt_si.execution.target import runs_on_cpu


def to_jax(tensor: torch.Tensor, is_kept: bool) -> Array:
    """`is_kept` tells whether JAX may read it after the call, as a backward pass does."""
    tensor = tensor.detach().resolve_conj().resolve_neg()
    if tensor.layout != torch.strided:
        tensor = tensor.to_dense()
    if tensor.is_floating_point() and tensor.itemsize < torch.float32.itemsize:
        tensor = tensor.float()
    if is_kept or not tensor.is_contiguous():
        tensor = tensor.clone(memory_format=torch.contiguous_format)
    if tensor.device.type == "cpu":  # NumPy's view of the same memory, which `jit` takes soonest
        return np.from_dlpack(tensor)  # type: ignore[return-value]
    return jax.dlpack.from_dlpack(tensor)


def to_torch(array: Array | np.ndarray, precision: torch.dtype, device: torch.device) -> torch.Tensor:
    """A copy, since JAX may hold on to the array. Real and complex numbers get the `precision` of that real dtype."""
    is_on_cpu = isinstance(array, np.ndarray | np.generic) or runs_on_cpu()
    tensor = torch.from_numpy(np.array(array)) if is_on_cpu else torch.from_dlpack(array).clone()
    if tensor.is_complex():
        return tensor.to(device, torch.promote_types(precision, torch.complex64))
    return tensor.to(device, precision if tensor.is_floating_point() else tensor.dtype)
