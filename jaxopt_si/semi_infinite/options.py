"""The options that every semi-infinite solver takes."""

from collections.abc import Callable
from typing import NamedTuple, get_args

import numpy as np

from jaxopt_si.convex.tolerances import tolerances
from jaxopt_si.core.inputs import as_scalar, check_choice, check_count
from jaxopt_si.core.monitor import Monitor
from jaxopt_si.core.types import ArrayLike, CuttingMethod, InnerMethod
from jaxopt_si.semi_infinite.cutting.rounds import RoundProgress
from jaxopt_si.semi_infinite.cutting.state import Limits


class CuttingOptions(NamedTuple):
    """As the user gave them; see `solve_lsip`."""

    tol: ArrayLike
    max_iter: int | None
    resolution: int | None
    prove: bool | int
    time_limit: float | None
    progress: bool
    callback: Callable[[RoundProgress], object] | None
    method: CuttingMethod = "auto"
    rho: float = 1.0
    beta: float = 1e-3
    beta_decay: float = 0.5**0.5
    inner_method: InnerMethod = "interior_point"

    def monitor(self) -> Monitor:
        return Monitor(self.time_limit, self.progress, self.callback)

    def limits(self, variables: int) -> Limits:
        """Also checks the other options."""
        check_choice("method", self.method, get_args(CuttingMethod))
        check_choice("inner_method", self.inner_method, get_args(InnerMethod))
        if not isinstance(self.prove, bool | np.bool_):
            check_count("prove", self.prove)
        tol = as_scalar("tol", self.tol)
        if self.max_iter is not None:
            max_iter = min(check_count("max_iter", self.max_iter, 1), np.iinfo(np.int32).max)
        else:
            max_iter = 300 if self.method == "auto" else 1000 + 20 * variables
        return Limits(
            tol=tol if tol.dtype == np.float64 else tol.clip(tolerances(tol).optimal),
            max_iter=np.int32(max_iter),
            rho=as_scalar("rho", self.rho),
            beta=as_scalar("beta", self.beta),
            beta_decay=as_scalar("beta_decay", self.beta_decay),
        )
