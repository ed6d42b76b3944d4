"""`Conflict`."""

import html
from dataclasses import dataclass, field

import numpy as np

from jaxopt_si.core.status import Status

_MOST_LINES = 30
_KINDS = {"ub": "A_ub row {}", "lb": "A_ub row {}, lower side", "eq": "A_eq row {}", "cones": "cone {}"}
_KINDS |= {"lower": "x[{}]", "upper": "x[{}]"}


@dataclass(frozen=True, repr=False, eq=False)
class Conflict:
    """Constraints that cannot all hold. Each array has the family's batch axes in front.

    Attributes:
        ub, lb: Masks of the upper and the lower sides of A_ub's rows.
        eq, lower, upper, cones: Masks of the equalities, the bounds and the cones.
        status: INFEASIBLE, or OPTIMAL with nothing marked. Any other tells why neither was proved.
        is_irreducible: Whether the rest are proved to be feasible without any one of them.
        is_due_to_integers: Whether a problem from a file is feasible but for its integers. Nothing is then marked.
    """

    ub: np.ndarray
    lb: np.ndarray
    eq: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    cones: np.ndarray
    status: np.ndarray
    is_irreducible: np.ndarray
    is_due_to_integers: np.ndarray
    names: dict[str, tuple[str, ...]] = field(default_factory=dict)  # for each mask, as far as a file gave them

    def constraints(self, member: int | tuple[int, ...] = ()) -> list[tuple[str, str]]:
        """The kind and the name of each marked constraint, of the one problem or of that member."""
        if np.ndim(self.status[member]):
            raise ValueError(f"the family has the batch shape {self.status.shape}; expected the index of one member")
        return [
            (kind, (self.names[kind][k] if self.names.get(kind) else "") or unnamed.format(k))
            for kind, unnamed in _KINDS.items()
            for k in np.flatnonzero(getattr(self, kind)[member])
        ]

    def _lines(self) -> list[str]:
        """A heading, and then the list."""
        if self.status.ndim:
            counts = [
                f"{Status(code).name}={count}"
                for code, count in zip(*np.unique(self.status, return_counts=True), strict=True)
            ]
            return [f"Conflict({', '.join([f'batch={self.status.shape}', *counts])})"]
        if self.is_due_to_integers:
            return ["Only the integers are at fault: the constraints can all hold, but not at whole numbers."]
        status = Status(int(self.status))
        if status is not Status.INFEASIBLE:
            return ["No constraints conflict." if status is Status.OPTIMAL else f"{status.name}: {status.advice}"]
        words = {"lower": "the lower bound of ", "upper": "the upper bound of "}
        listed = [words.get(kind, "") + name for kind, name in self.constraints()]
        minimal = "without any one of them, the rest can" if self.is_irreducible else "some of them may be idle"
        heading = (
            f"These {len(listed):,} constraints cannot all hold; {minimal}:"
            if len(listed) > 1
            else "This constraint cannot hold:"
        )
        more = [f"and {len(listed) - _MOST_LINES:,} more"] * (len(listed) > _MOST_LINES)
        return [heading, *listed[:_MOST_LINES], *more]

    def __repr__(self) -> str:
        return "\n  ".join(map(printable, self._lines()))

    def _repr_html_(self) -> str:
        heading, *listed = map(html.escape, self._lines())
        return f"<p>{heading}</p><ul>{''.join(f'<li>{line}</li>' for line in listed)}</ul>"


def printable(text: str) -> str:
    """Names come from files, and must not steer a terminal."""
    return "".join(letter if letter.isprintable() else "?" for letter in text)
