"""A problem as read from a file."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from jaxopt_si.core.cone_types import ConeType
from jaxopt_si.core.limits import MEMORY_LIMIT, bytes_needed, check_size
from jaxopt_si.core.program import CORE_NDIM, MATRICES
from jaxopt_si.core.result import html_table


class _Matrix:
    """A field that may hold one of SciPy's sparse arrays, and reads as a dense one, made when first asked for."""

    def __init__(self, name: str) -> None:
        self._name = name

    def __get__(self, problem: "Problem | None", owner: type) -> Any:
        if problem is None:
            return self
        stored = vars(problem)
        if sparse.issparse(stored[self._name]):
            rows, columns = stored[self._name].shape
            if 8 * rows * columns > MEMORY_LIMIT:
                check_size(columns, rows, 0, f"Read the sparse matrix as `arrays()[{self._name!r}]`. ")
            stored[self._name] = stored[self._name].toarray()
        return stored[self._name]

    def __set__(self, problem: "Problem", matrix: Any) -> None:
        vars(problem)[self._name] = matrix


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
    inequalities: tuple[str, ...] = ()  # the names of the rows of A_ub, as far as the file has any
    equalities: tuple[str, ...] = ()

    @staticmethod
    def of(**arrays: Any) -> "Problem":
        """A nameless problem to minimise, from all its arrays."""
        arrays.setdefault("constant", 0.0)
        return Problem(name="", variables=(), maximize=False, **arrays)

    def relaxation(self) -> "Problem":
        """The same problem with every variable continuous."""
        return changed(self, integrality=np.zeros_like(self.integrality))

    def arrays(self) -> dict[str, Any]:
        """The data as keyword arguments for `solve_conic`. A side on which no variable is bounded is None.

        Past the size limit of dense problems, the matrices are SciPy's sparse arrays.
        """
        rows = len(self.b_ub) + len(self.b_eq) + len(self.h)
        is_small = bytes_needed(len(self.c), rows, len(self.b_eq)) <= MEMORY_LIMIT
        return stored_arrays(self) | {name: getattr(self, name) for name in MATRICES if is_small}

    def _summary(self) -> dict[str, str]:
        kind = "linear" if vars(self)["P"] is None else "quadratic"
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


for _name in MATRICES:
    setattr(Problem, _name, _Matrix(_name))


def changed(problem: Problem, **fields: Any) -> Problem:
    """As `dataclasses.replace`, which would make the matrices dense."""
    return Problem(**vars(problem) | fields)


def stored_arrays(problem: Problem) -> dict[str, Any]:
    """As `Problem.arrays`, with the matrices sparse unless they have been read as dense ones."""
    arrays = {name: vars(problem)[name] for name in CORE_NDIM if name in vars(problem)}
    for side, absent in (("lower", -np.inf), ("upper", np.inf)):
        if np.all(arrays[side] == absent):
            arrays[side] = None
    return arrays | {"cones": problem.cones}
