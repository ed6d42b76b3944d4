"""A problem as read from a file."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from jaxopt_si.core.cone_types import ConeType
from jaxopt_si.core.program import CORE_NDIM
from jaxopt_si.core.result import html_table


@dataclass(frozen=True, repr=False, eq=False)
class Problem:
    """Minimise x'Px/2 + c'x + constant, with constraints named as in `solve_conic`.

    A file that maximises has `maximize` set and its objective negated here; `solve` reports in the file's sense.
    """

    name: str
    variables: tuple[str, ...]
    P: np.ndarray | None
    c: np.ndarray
    constant: float
    maximize: bool
    A_ub: np.ndarray
    b_ub: np.ndarray
    A_eq: np.ndarray
    b_eq: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    G: np.ndarray
    h: np.ndarray
    cones: tuple[ConeType, ...]
    integrality: np.ndarray

    @staticmethod
    def of(**arrays: Any) -> "Problem":
        """A nameless problem to minimise, from all its arrays."""
        return Problem(name="", variables=(), constant=0.0, maximize=False, **arrays)

    def relaxation(self) -> "Problem":
        """The same problem with every variable continuous."""
        return replace(self, integrality=np.zeros_like(self.integrality))

    def arrays(self) -> dict[str, Any]:
        """The data as keyword arguments for `solve_conic`. A side on which no variable is bounded is None."""
        arrays = {name: getattr(self, name) for name in CORE_NDIM}
        for side, absent in (("lower", -np.inf), ("upper", np.inf)):
            if np.all(arrays[side] == absent):
                arrays[side] = None
        return arrays | {"cones": self.cones}

    def _summary(self) -> dict[str, str]:
        kind = "linear" if self.P is None else "quadratic"
        counts = {
            "variables": self.c,
            "integers": self.c[self.integrality],
            "inequalities": self.b_ub,
            "equalities": self.b_eq,
            "cones": self.cones,
        }
        return {"objective": f"{'maximize' if self.maximize else 'minimize'} {kind}"} | {
            name: str(len(items)) for name, items in counts.items()
        }

    def __repr__(self) -> str:
        return f"Problem({self.name!r}, {', '.join(f'{name}={value}' for name, value in self._summary().items())})"

    def _repr_html_(self) -> str:
        names = ", ".join(self.variables[:8]) + ", ..." * (len(self.variables) > 8)
        return html_table(self.name, self._summary() | {"names": names})
