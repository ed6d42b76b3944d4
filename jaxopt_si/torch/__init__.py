"""Our solvers inside PyTorch's autograd. JAX does all the work."""

import os

from jaxopt_si.core.extras import require

require("torch", "torch")
# JAX would take three quarters of a GPU's memory when it starts, and leave PyTorch the rest.
os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")

from jaxopt_si.torch.functions import as_torch  # noqa: E402
from jaxopt_si.torch.layers import CvxpyLayer  # noqa: E402

__all__ = ["CvxpyLayer", "as_torch"]
