"""A family of mixed-integer problems, with what the tree and the heuristics both need of it."""

from collections.abc import Callable

import numpy as np

from jaxopt_si.convex.verify.rays import remaining_cost
from jaxopt_si.core.program import Program
from jaxopt_si.core.status import Status
from jaxopt_si.search.incumbents import Incumbents
from jaxopt_si.search.integer.elimination import eliminated
from jaxopt_si.search.integer.presolve import cost_step, presolved
from jaxopt_si.search.integer.switches import RotatedCones, Switches
from jaxopt_si.search.propagation import INTEGRALITY, Propagator
from jaxopt_si.search.region import box, cost, for_members, is_feasible, normalised, select, times
from jaxopt_si.search.relaxations import Relaxations, RelaxationSolver

_ROW_SCALE = 1.0  # cone rows come from the interior-point method, whose accuracy is relative
_STEP_MARGIN = 1e-6

Check = Callable[[np.ndarray, np.ndarray], tuple[np.ndarray, np.ndarray]]
"""From members and their points to the points as they are kept, and their costs: infinite for infeasible ones."""


def _loose(program: Program, columns: np.ndarray) -> np.ndarray:
    """Which of the `columns` only inequalities hold, so that an interior point leaves them anywhere in a range."""
    if program.P is None and not program.cones:  # pivoting ends at a vertex
        return columns[:0]
    ties = [program.c[:, None], program.A_eq, program.G, *([] if program.P is None else [program.P])]
    return np.flatnonzero(~np.any([tie.any(axis=(0, 1)) for tie in ties], axis=0)[columns])


class _Original:
    """The user's own data, on which every point is checked and priced."""

    def __init__(self, program: Program, integer: np.ndarray, incumbents: Incumbents) -> None:
        self.integer = integer
        # Rows with one entry stay rows too, and keep their own tolerance.
        tidy = normalised(program, incumbents)
        self.program = tidy.updated(A_ub=program.A_ub, b_ub=program.b_ub)
        self._rotated = RotatedCones(tidy) if tidy.cones else None
        self._propagate = Propagator(tidy, np.zeros_like(integer))

    def checked(self, member: np.ndarray, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The points within their bounds, and their costs, which are infinite for infeasible ones."""
        program = select(self.program, member)
        x = np.where(self.integer, x, np.clip(x, *box(program))) + 0.0
        holds = np.ones(len(x), bool)
        if self._rotated and self._rotated.count:
            # A variable that the integers leave one value is as exact as they are.
            lower, upper, _ = self._propagate(member, *(np.where(self.integer, x, side) for side in box(program)))
            x = np.where(~self.integer & (lower == upper), lower + 0.0, x)
            holds = self._rotated.hold(program, member, x, self.integer | (lower == upper))
        holds &= is_feasible(program, x, _ROW_SCALE, self.integer)
        return x, np.where(holds, cost(program, x), np.inf)


class IntegerProblem:
    """All but `offer` works in the variables that presolving has left. A node is a box in the integer `columns`."""

    def __init__(
        self, program: Program, integer: np.ndarray, incumbents: Incumbents, check: Check | None = None
    ) -> None:
        """A program that only stands for the user's problem comes with that problem's own `check`."""
        self.incumbents = incumbents
        self._original = _Original(program, integer, incumbents)
        self._check = check or self._original.checked
        self._step = cost_step(self._original.program, integer)
        program, self._reduction = eliminated(presolved(self._original.program, integer, incumbents), integer)
        self.integer = integer[self._reduction.kept]
        self.columns = np.flatnonzero(self.integer)
        self.is_pure = bool(integer.all())
        program = presolved(program, self.integer, incumbents)
        self._propagate = Propagator(program, self.integer)
        self._loose = _loose(program, self.columns)
        self._switches = Switches(program, self.integer) if program.cones else None
        self.use(self._switches.program if self._switches else program)

    def best_points(self, member: np.ndarray) -> np.ndarray:
        return self.incumbents.x[member][:, self._reduction.kept]

    def use(self, program: Program) -> None:
        self.program = program
        sizes = (program.variables, program.b_ub.shape[1], program.b_eq.shape[1])
        self.relaxations = RelaxationSolver(*sizes, self.incumbents.monitor, program.cones)

    def first_box(self, member: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        lower, upper = box(self.program)
        return lower[member][:, self.columns], upper[member][:, self.columns]

    def whole_box(self, member: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        low, high = (side[member] for side in box(self.program))
        low[:, self.columns] = lower
        high[:, self.columns] = upper
        return low, high

    def propagate(
        self, member: np.ndarray, lower: np.ndarray, upper: np.ndarray, x: np.ndarray | None = None
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Given `x`, the continuous variables are held there, give or take a solver's error."""
        low, high = self.whole_box(member, lower, upper)
        if x is not None:
            low, high = (
                np.where(self.integer, side, x + sign * 1e-9 * (1 + abs(x))) for side, sign in ((low, -1), (high, 1))
            )
        low, high, holds = self._propagate(member, low, high)
        return low[:, self.columns], high[:, self.columns], holds

    def relax(
        self, member: np.ndarray, lower: np.ndarray, upper: np.ndarray, guess: np.ndarray | None = None
    ) -> Relaxations:
        """Solves the nodes with these boxes in the integer variables."""
        lower, upper = self.whole_box(member, lower, upper)
        nodes = select(self.program, member).updated(lower=lower, upper=upper)
        if self._switches:
            if self._switches.has_continuous_factor:
                lower, upper, _ = self._propagate(member, lower, upper)
            nodes = self._switches.applied(nodes, member, lower, upper)
        matrices = self.program.arrays()
        shared = tuple(name for name in ("P", "A_ub", "A_eq", "G") if len(matrices.get(name, ())) == 1)
        found = self.relaxations.solve(nodes, guess, shared)
        return found._replace(bound=found.bound + self.constant(member))

    def constant(self, member: np.ndarray) -> np.ndarray:
        """The cost of the variables that presolving took out."""
        return remaining_cost(for_members(self._reduction.constant, member), self.incumbents.has_ray[member])

    def least_improvement(self) -> np.ndarray:
        """Every member's feasible costs are further apart than this."""
        return self._step * (1 - 1e3 * _STEP_MARGIN) * ~self.incumbents.has_ray

    def rounded_up(self, member: np.ndarray, bound: np.ndarray) -> np.ndarray:
        """To the next cost that a feasible point can have."""
        step = remaining_cost(for_members(self._step, member), self.incumbents.has_ray[member])
        multiples = bound / np.maximum(step, 1)
        margin = _STEP_MARGIN + 1e-12 * abs(np.nan_to_num(multiples))
        return np.where(step > 0, np.fmax(np.ceil(multiples - margin) * step, bound), bound)

    def ceiling(self) -> np.ndarray:
        """The highest cost that would still be an improvement."""
        return self.incumbents.objective - self.least_improvement()

    def drop_cost(self, member: np.ndarray) -> None:
        """Their relaxations are unbounded, so they are unbounded if they are feasible."""
        self.incumbents.has_ray[member] = True
        c = remaining_cost(self.program.c, self.incumbents.has_ray[:, None])
        self.program = self.program.updated(c=c)

    def fractions(self, x: np.ndarray) -> np.ndarray:
        """How far each integer variable is from a whole number; zero if it counts as one."""
        distance = abs(x - np.round(x))[:, self.columns]
        return np.where(distance > INTEGRALITY, distance, 0)

    def play(self, member: np.ndarray, x: np.ndarray) -> np.ndarray:
        """How far each integer variable alone can go down and up at no cost, before a row stops it."""
        play = np.zeros((len(member), 2, len(self.columns)))
        A = self.program.A_ub
        if len(self._loose):
            slack = np.maximum(
                for_members(self.program.b_ub, member) - times(for_members(A, member), np.nan_to_num(x)), 0
            )
            for k in self._loose:
                rate = for_members(A[..., self.columns[k]], member)[:, None] * [[-1], [1]]
                play[..., k] = np.where(rate > 0, slack[:, None] / rate, np.inf).min(axis=2, initial=np.inf)
        return play

    def offer(self, member: np.ndarray, x: np.ndarray) -> np.ndarray:
        """Rounds the points and checks them on the original data. Returns their costs, infinite if infeasible."""
        x = self._reduction.restored(member, np.where(self.integer, np.round(x), x))
        x, value = self._check(member, x)
        value = np.where(np.isfinite(value), remaining_cost(value, self.incumbents.has_ray[member]), np.inf)
        self.incumbents.offer(member, x, value)
        return value

    def start_from(self, member: np.ndarray, x: np.ndarray) -> None:
        """Tries the user's points, in all the variables, and then the best completions of their integers."""
        k = np.isin(member, self.incumbents.running)
        if not k.any():
            return
        member, x = member[k], np.where(self._original.integer, np.round(x[k]), x[k])
        self.incumbents.offer(member, *self._original.checked(member, x))
        self.complete(member, np.clip(x[:, self._reduction.kept][:, self.columns], *self.first_box(member)))

    def complete(
        self, member: np.ndarray, values: np.ndarray, guess: np.ndarray | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """Solves for the continuous variables with the integers at `values`; offers and returns points and costs."""
        x = np.full((len(member), len(self.integer)), np.nan)
        value = np.full(len(member), np.inf)
        k = np.flatnonzero(self.propagate(member, values, values)[2] & np.isfinite(values).all(axis=1))
        if self.integer.all():
            x[k] = values[k]
        elif len(k):
            found = self.relax(member[k], values[k], values[k], None if guess is None else guess[k])
            x[k] = np.where((found.status != Status.UNBOUNDED)[:, None], found.x, np.nan)
        value[k] = self.offer(member[k], x[k])
        return x, value
