"""What a solver returns."""

import html
from dataclasses import dataclass, field
from typing import Any, cast

import jax
import numpy as np
from jax import Array

from jaxopt_si.core.status import Status
from jaxopt_si.core.tracing import is_traced


@dataclass(frozen=True, repr=False, eq=False)
class Answer:
    """The fields that every result has. Each carries the family's batch axes in front."""

    x: Array
    objective: Array
    status: Array
    iterations: Array

    @property
    def success(self) -> Array:
        # Plain numbers suit strict dtype promotion too.
        return (self.status == int(Status.OPTIMAL)) | (self.status == int(Status.LOCALLY_OPTIMAL))

    def _summary(self) -> dict[str, str]:
        """For a family, counts by status."""
        if not isinstance(self.status, jax.Array | np.ndarray | np.integer) or is_traced(self):
            return {"status": repr(self.status)}
        if isinstance(self.status, jax.Array) and not self.status.is_fully_addressable:
            return {"batch": str(self.status.shape)}
        status = np.asarray(self.status)
        if status.ndim or status.dtype.kind != "i":
            codes, counts = np.unique(status, return_counts=True) if status.dtype.kind == "i" else ((), ())
            return {"batch": str(status.shape)} | {
                Status(code).name: str(count) for code, count in zip(codes, counts, strict=True)
            }
        x = np.array2string(np.asarray(self.x), precision=6, threshold=8, separator=", ", max_line_width=200)
        numbers = {name: f"{float(getattr(self, name)):.9g}" for name in ("objective", "bound") if hasattr(self, name)}
        return {"status": Status(int(status)).name, **numbers, "x": x, "iterations": str(int(self.iterations))}

    def __repr__(self) -> str:
        return f"{type(self).__name__}({', '.join(f'{name}={value}' for name, value in self._summary().items())})"

    def _repr_html_(self) -> str:
        rows = self._summary()
        if rows.get("status") in Status.__members__.keys() - {"OPTIMAL", "LOCALLY_OPTIMAL"}:
            rows["advice"] = Status[rows["status"]].advice
        return html_table(type(self).__name__, rows)


def html_table(caption: str, rows: dict[str, str]) -> str:
    """Everything is escaped, as names may come from files."""
    cells = "".join(
        f"<tr><th>{html.escape(name)}</th><td>{html.escape(value)}</td></tr>" for name, value in rows.items()
    )
    return f"<table><caption>{html.escape(caption)}</caption>{cells}</table>"


@jax.tree_util.register_dataclass
@dataclass(frozen=True, repr=False, eq=False)
class Result(Answer):
    """The solution of an LP, QP or cone program.

    The duals satisfy P x + c + A_ub'(dual_ub - dual_lb) + A_eq' dual_eq + G' dual_cone - dual_lower + dual_upper = 0.
    For an infeasible member they are a Farkas certificate. `ray` is an improving direction of an unbounded member, and
    else zero.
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
    dual_lb: Array = field(default=cast(Array, None), kw_only=True)

    def __setstate__(self, stored: dict[str, Any]) -> None:
        """Release 0.1 had no lower sides."""
        vars(self).update({"dual_lb": np.zeros_like(stored["dual_ub"])} | stored)
