"""Where incumbents come from: points are checked with the user's own functions, and improved by `descent`."""

import jax
import numpy as np

from jaxopt_si.core.padding import chunks_of_width
from jaxopt_si.enclosures.intervals import Interval
from jaxopt_si.execution.compiling import Rent
from jaxopt_si.execution.target import current_target
from jaxopt_si.search.enclosed.descent import Starts, descend
from jaxopt_si.search.enclosed.problem import Rows, evaluate
from jaxopt_si.search.incumbents import Incumbents
from jaxopt_si.search.region import FEASIBILITY, ROUND_OFF
from jaxopt_si.search.statement import UserProblem

_EVALUATED_AT_ONCE = 64
_RESTORING_STEPS = 12
_LARGEST_UNIT = 1e3  # times a variable's size, where its range says nothing


class Points:
    def __init__(
        self, given: UserProblem, incumbents: Incumbents, is_integer: np.ndarray, root: Interval, usage: Rent
    ) -> None:
        """`root` has the shape (members, variables)."""
        self.given = given
        self.rows = Rows.of(given)
        self.incumbents = incumbents
        self.is_integer = is_integer
        self.root = root
        self.usage = usage
        self.allowance = np.full((len(root.lower), sum(self.rows)), FEASIBILITY)
        self.width = 8 if current_target().host_is_near else 256

    def checked(self, member: np.ndarray, values: np.ndarray, terms: np.ndarray | float = 0.0) -> np.ndarray:
        """The objective where the point is feasible, and else infinity."""
        holds = self.rows.excess(values) <= self.allowance[member] + ROUND_OFF * (terms + 0 * np.isnan(values))[:, 1:]
        return np.where(holds.all(axis=1) & np.isfinite(values[:, 0]), values[:, 0], np.inf)

    def value_at(self, member: np.ndarray, x: np.ndarray) -> np.ndarray:
        return self.checked(member, self._values_at(member, x))

    def _values_at(self, member: np.ndarray, x: np.ndarray) -> np.ndarray:
        found = [
            evaluate[self.usage.effort](self.given, member[k], x[k])
            for k in chunks_of_width(len(x), _EVALUATED_AT_ONCE)
        ]
        return np.concatenate(jax.device_get(found))[: len(x)]

    def descended(
        self, member: np.ndarray, x: np.ndarray, reach: np.ndarray | float, is_held: np.ndarray | bool = False
    ) -> tuple[np.ndarray, np.ndarray]:
        """Local minima, with the integers as they are, and their `checked` values. `reach` limits the first step."""
        is_held = is_held | self.is_integer
        lower, upper = (np.where(is_held, x, end[member]) for end in (self.root.lower, self.root.upper))
        unit = np.where(upper > lower, np.minimum(upper - lower, _LARGEST_UNIT * (1 + abs(x))), 1)
        radius = np.clip(np.max(np.where(upper > lower, reach / unit, 0), axis=1), 1e-6, 0.25)
        starts = Starts(member, x, lower, upper, unit, radius)
        chunks = chunks_of_width(len(x), self.width)
        found = [
            descend[self.usage.effort](self.rows, self.given, Starts(*(part[k] for part in starts))) for k in chunks
        ]
        x, values, jacobian = (np.concatenate(parts)[: len(x)] for parts in zip(*jax.device_get(found), strict=True))
        return self._restored(starts._replace(x=x), values, jacobian)

    def _restored(self, at: Starts, values: np.ndarray, jacobian: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """A descent that stalls at a kink ends just off its constraints. Least-norm steps take it back."""
        terms = np.sum(abs(jacobian * (at.x / at.unit)[:, None]), axis=2)
        x = at.x
        value = self.checked(at.member, values, terms)
        is_broken = self.rows.is_equality
        for _ in range(_RESTORING_STEPS):
            k = np.flatnonzero(np.isinf(value) & np.isfinite(values).all(axis=1))
            if not len(k):
                break
            is_broken = is_broken | (values[:, 1:] > 0)
            is_free = (at.lower < x) & (x < at.upper)
            rates = jacobian[k, 1:] * is_broken[k, :, None] * is_free[k, None]
            step = np.linalg.pinv(rates) @ (values[k, 1:] * is_broken[k])[..., None]
            moved = np.clip(x[k] - at.unit[k] * step[..., 0], at.lower[k], at.upper[k])
            reached = self._values_at(at.member[k], moved)
            jacobian[k] = _by_secant(jacobian[k], (moved - x[k]) / at.unit[k], reached - values[k])
            x[k], values[k] = moved, reached
            value[k] = self.checked(at.member[k], values[k], terms[k])
        return x, value

    def search(
        self, member: np.ndarray, x: np.ndarray, reach: np.ndarray | float, is_held: np.ndarray | bool = False
    ) -> None:
        if len(member):
            self.incumbents.offer(member, *self.descended(member, x, reach, is_held))


def _by_secant(jacobian: np.ndarray, step: np.ndarray, change: np.ndarray) -> np.ndarray:
    """Broyden's update, J + (change - J step) step' / step'step, without which steps converge only linearly."""
    missed = change - (jacobian @ step[..., None])[..., 0]
    update = missed[..., None] * (step / np.sum(step**2, axis=1, keepdims=True))[:, None]
    return jacobian + np.nan_to_num(update, posinf=0, neginf=0)
