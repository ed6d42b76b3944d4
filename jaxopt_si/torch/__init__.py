"""Our solvers inside PyTorch's autograd. JAX does all the work."""

from jaxopt_si.core.extras import require

require("torch", "torch")

from jaxopt_si.torch.functions import as_torch  # noqa: E402
from jaxopt_si.torch.layers import CvxpyLayer  # noqa: E402

__all__ = ["CvxpyLayer", "as_torch"]
