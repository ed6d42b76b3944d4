"""Where incumbents come from: points are checked with the user's own functions, and improved by `descent`."""

import jax
import numpy as np

from jaxopt_si.enclosures.intervals import Interval
from jaxopt_si.execution.target import current_target
from jaxopt_si.search.enclosed.descent import Starts, descend
from jaxopt_si.search.enclosed.problem import Rows
from jaxopt_si.search.incumbents import Incumbents
from jaxopt_si.search.nonconvex.statement import UserProblem
from jaxopt_si.search.region import FEASIBILITY, ROUND_OFF

_LARGEST_UNIT = 1e3  # times a variable's size, where its range says nothing


class Points:
    def __init__(self, given: UserProblem, incumbents: Incumbents, is_integer: np.ndarray, root: Interval) -> None:
        """`root` has the shape (members, variables)."""
        self.given = given
        self.rows = Rows.of(given)
        self.incumbents = incumbents
        self.is_integer = is_integer
        self.root = root
        self.allowance = np.full((len(root.lower), sum(self.rows)), FEASIBILITY)
        self.width = 8 if current_target().host_is_near else 256

    def checked(self, member: np.ndarray, values: np.ndarray, terms: np.ndarray | float = 0.0) -> np.ndarray:
        """The objective where the point is feasible, and else infinity."""
        holds = self.rows.excess(values) <= self.allowance[member] + ROUND_OFF * (terms + 0 * np.isnan(values))[:, 1:]
        return np.where(holds.all(axis=1) & np.isfinite(values[:, 0]), values[:, 0], np.inf)

    def descended(self, member: np.ndarray, x: np.ndarray, reach: np.ndarray | float) -> tuple[np.ndarray, np.ndarray]:
        """Local minima, with the integers as they are, and their `checked` values. `reach` limits the first step."""
        lower, upper = (np.where(self.is_integer, x, end[member]) for end in (self.root.lower, self.root.upper))
        unit = np.where(upper > lower, np.minimum(upper - lower, _LARGEST_UNIT * (1 + abs(x))), 1)
        radius = np.clip(np.max(np.where(upper > lower, reach / unit, 0), axis=1), 1e-6, 0.25)
        starts = Starts(member, x, lower, upper, unit, radius)
        chunks = np.resize(np.arange(len(x)), (-(-len(x) // self.width), self.width))
        found = [descend["full"](self.rows, self.given, Starts(*(part[k] for part in starts))) for k in chunks]
        x, values, terms = (np.concatenate(parts)[: len(x)] for parts in zip(*jax.device_get(found), strict=True))
        return x, self.checked(member, values, terms)

    def search(self, member: np.ndarray, x: np.ndarray, reach: np.ndarray | float) -> None:
        if len(member):
            self.incumbents.offer(member, *self.descended(member, x, reach))
