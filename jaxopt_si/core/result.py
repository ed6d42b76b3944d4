"""What a solver returns."""

from dataclasses import dataclass

import jax
import numpy as np
from jax import Array

from jaxopt_si.core.status import Status


@dataclass(frozen=True, repr=False, eq=False)
class Answer:
    """The fields that every result has. Each carries the family's batch axes in front."""

    x: Array
    objective: Array
    status: Array
    iterations: Array

    @property
    def success(self) -> Array:
        return self.status == Status.OPTIMAL

    def __repr__(self) -> str:
        name = type(self).__name__
        if isinstance(self.status, jax.core.Tracer) or not isinstance(self.status, jax.Array | np.ndarray | np.integer):
            return f"{name}(status={self.status!r})"
        status = np.asarray(self.status)
        if status.ndim or status.dtype.kind != "i":
            codes, counts = np.unique(status, return_counts=True) if status.dtype.kind == "i" else ((), ())
            tally = "".join(f", {Status(code).name}: {count}" for code, count in zip(codes, counts, strict=True))
            return f"{name}(batch={status.shape}{tally})"
        if isinstance(self.x, jax.core.Tracer):
            return f"{name}(status={Status(int(status)).name}, x={self.x!r})"
        x = np.array2string(np.asarray(self.x), precision=6, threshold=8, separator=", ", max_line_width=200)
        return (
            f"{name}(status={Status(int(status)).name}, objective={float(self.objective):.9g}, x={x}, "
            f"iterations={int(self.iterations)})"
        )


@jax.tree_util.register_dataclass
@dataclass(frozen=True, repr=False, eq=False)
class Result(Answer):
    """The solution of an LP, QP or cone program.

    The duals satisfy P x + c + A_ub' dual_ub + A_eq' dual_eq + G' dual_cone - dual_lower + dual_upper = 0. For an
    infeasible member they are a Farkas certificate. `ray` is an improving direction of an unbounded member, else zero.
    """

    dual_ub: Array
    dual_eq: Array
    dual_lower: Array
    dual_upper: Array
    dual_cone: Array
    ray: Array
    primal_residual: Array
    dual_residual: Array
    gap: Array
