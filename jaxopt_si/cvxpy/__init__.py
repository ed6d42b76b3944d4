"""A solver for CVXPY, and CVXPY problems as JAX functions."""

from jaxopt_si.core.extras import require

require("cvxpy", "cvxpy")

from jaxopt_si.cvxpy.layers import layer  # noqa: E402
from jaxopt_si.cvxpy.solver import JaxoptSI  # noqa: E402

__all__ = ["JaxoptSI", "layer"]
