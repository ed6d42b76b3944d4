"""A family of nonconvex problems in the one form that all three kinds share, with what every strategy needs of it."""

from dataclasses import dataclass, field

import numpy as np

from jaxopt_si.convex.verify.rays import remaining_cost
from jaxopt_si.core.members import rank_within
from jaxopt_si.core.program import Program
from jaxopt_si.core.status import Status
from jaxopt_si.search.incumbents import Incumbents
from jaxopt_si.search.nodes import Nodes
from jaxopt_si.search.nonconvex.oracles import FamilyFunction
from jaxopt_si.search.nonconvex.outer import OuterApproximation, exchanged, no_cuts
from jaxopt_si.search.region import (
    FEASIBILITY,
    ROUND_OFF,
    box,
    copy_for_members,
    cost,
    for_members,
    is_feasible,
    select,
    stacked,
    times,
    widened,
)
from jaxopt_si.search.relaxations import RelaxationSolver
from jaxopt_si.search.units import Units

_ROW_SCALE = 1e5  # rows with smaller terms are held to an absolute tolerance
NUDGES = (2e-16, 2e-15, 2e-14, 2e-13)  # towards the centre, from a point that round-off has put outside the domain
_LEAST_SIZE = 1e-3  # of a variable, among the terms of a reverse constraint
_SNAP = 1e-13  # of a variable's size; a fixed charge must not be paid for round-off
_CHORD_NOISE = 1e-9
_WORTH_ANOTHER_PROGRAM = 2
_DESCENT_STEPS = 20
_STEEPEST = 1e6  # an infinite slope counts as this many times the steepest finite one


@dataclass
class NonconvexProblem:
    """Minimise the region's own convex cost plus the concave f; or, if `is_reverse`, that cost alone with f <= 0.

    The fields after `plain` are filled in by `presolve_root`.
    """

    region: Program
    f: FamilyFunction
    # The user's own functions price and check every incumbent. Both have the sign that makes them concave.
    users_f: FamilyFunction  # what f was made from
    users_g: FamilyFunction | None  # the convex part of a difference
    units: Units
    incumbents: Incumbents
    is_reverse: bool = False
    outer: OuterApproximation | None = None
    relaxations: RelaxationSolver = field(init=False)  # for nodes
    plain: RelaxationSolver = field(init=False)  # for programs over the region itself; the same one unless far smaller
    centre: np.ndarray = field(init=False)
    slope: np.ndarray = field(init=False)  # of f, in the variables where it is affine; zero in the others
    first_cuts: np.ndarray = field(init=False)
    corners: np.ndarray = field(init=False)  # (members, count, n): points at which the curved variables are extreme

    @property
    def n(self) -> int:
        return self.region.variables

    @property
    def curved(self) -> np.ndarray:
        return np.flatnonzero(self.f.structure.curved)

    @property
    def rows(self) -> int:
        return self.region.b_ub.shape[1] + (self.outer.slots if self.outer else 0)

    def reserve(self, variables: int, rows: int, equalities: int = 0) -> None:
        """Makes the solvers of relaxations. That of the nodes has this much room beyond the region's own size."""
        n = self.n
        m = self.rows + 2
        e = self.region.b_eq.shape[1]
        self.relaxations = self.plain = RelaxationSolver(
            n + variables, m + rows, e + equalities, self.incumbents.monitor
        )
        if variables > _WORTH_ANOTHER_PROGRAM * max(n, 16):
            self.plain = RelaxationSolver(n, m, e, self.incumbents.monitor)

    def no_cuts(self, count: int) -> np.ndarray:
        return no_cuts(count, self.outer.slots if self.outer else 0, self.n)

    def polytope(self, member: np.ndarray, cuts: np.ndarray) -> Program:
        """The members' regions with further rows, each given with its right-hand side last."""
        region = select(self.region, member)
        A = stacked(region.A_ub, cuts[..., :-1])
        b = stacked(region.b_ub, cuts[..., -1])
        return region.updated(A_ub=A, b_ub=b)

    def with_curved(self, points: np.ndarray) -> np.ndarray:
        """Points in x from their curved entries, with zeros for the others."""
        x = np.zeros((*points.shape[:-1], self.n))
        x[..., self.curved] = points
        return x

    def lifted(self, member: np.ndarray, x: np.ndarray) -> np.ndarray:
        """The user's x with the added variables: t, which an offer sets, or those that the last equalities define."""
        more = self.n - x.shape[1]
        A = np.asarray(select(self.region, member).A_eq)
        return widened(x, more) if self.outer or not more else np.c_[x, times(A[:, -more:, :-more], x)]

    def value(self, member: np.ndarray, x: np.ndarray) -> np.ndarray:
        own = cost(select(self.region, member), x)
        return own if self.is_reverse else own + self.f.values(member, x)

    def cleaned(self, member: np.ndarray, x: np.ndarray) -> np.ndarray:
        """On the bounds that x passes, or misses by round-off."""
        lower, upper = box(select(self.region, member))
        near = _SNAP * np.minimum(upper - lower, np.maximum(abs(x), 1))
        return np.where(x < lower + near, lower, np.where(x > upper - near, upper, x))

    def chord_noise(self, member: np.ndarray) -> np.ndarray:
        """The share of a function's values by which round-off may put it on the wrong side of a chord."""
        return _CHORD_NOISE + 1e3 * copy_for_members(self.units.resolution, member).max(axis=1)

    def users_point(self, member: np.ndarray | int, x: np.ndarray) -> np.ndarray:
        """For messages."""
        return self.units.to_user([member], x)[0]

    def offer(self, member: np.ndarray, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Returns the cost of each point, infinite if it is infeasible, and the indices of new incumbents."""
        start = self.cleaned(member, x)
        unsnapped = np.clip(x, *box(select(self.region, member)))
        x, value = self._screened(member, start)
        # Even that short move onto a bound can break a row with large entries.
        k = np.flatnonzero((value == np.inf) & (abs(start - unsnapped) > 0).any(axis=1))
        if len(k):
            x[k], value[k] = self._screened(member[k], unsnapped[k])
        for nudge in NUDGES:
            k = np.flatnonzero(np.isnan(value))
            if len(k):
                x[k], value[k] = self._screened(member[k], start[k] + nudge * (self.centre[member[k]] - start[k]))

        has_ray = self.incumbents.has_ray[member]
        would_win = remaining_cost(value, has_ray) < self.incumbents.objective[member]
        k = np.flatnonzero(np.isfinite(value) & (would_win | self.is_reverse))
        value[k] = self._users_value(member[k], x[k])
        value = np.where(np.isfinite(value), remaining_cost(value, has_ray), np.inf)
        return value, self.incumbents.offer(member, x, value)

    def _screened(self, member: np.ndarray, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The points, pulled into the convex constraints, and their costs: infinite if outside, NaN if undefined."""
        x = self.outer.pulled_in(member, x) if self.outer else x.copy()
        without_t = widened(x[:, :-1], 1) if self.outer else x
        is_inside = is_feasible(select(self.region, member), without_t, _ROW_SCALE)
        return x, np.where(is_inside, self.value(member, x), np.inf)

    def _users_value(self, member: np.ndarray, x: np.ndarray) -> np.ndarray:
        value = self.users_f.own_values(member, x)
        if not self.is_reverse:
            return value - self.users_g.own_values(member, x) if self.users_g else value
        # The reverse constraint gets the tolerance of its tangent, as if that were a row brought to its own size.
        slope = abs(np.nan_to_num(self.users_f.slopes(member, x)[1], posinf=0, neginf=0))
        size = abs(x[:, : slope.shape[1]])
        terms = np.sum(slope * (size + _LEAST_SIZE), axis=1)
        round_off = np.sum(slope * (10 * ROUND_OFF * size + for_members(self.units.resolution, member)), axis=1)
        holds = value <= np.maximum(FEASIBILITY * np.minimum(terms, 1), round_off)
        return np.where(holds, cost(select(self.region, member), x), np.inf)

    def descend(self, member: np.ndarray, x: np.ndarray, cuts: np.ndarray, hopeful: bool = False) -> None:
        """Local search: f is replaced by its tangent, which lies above it, and the point moves to that optimum.

        For a reverse problem this slides along an edge to where it crosses f = 0. Unless `hopeful`, a search goes on
        only while it holds the incumbent.
        """
        last = np.full(len(member), np.inf)
        guess = self.plain.cold(len(member))
        for _ in range(_DESCENT_STEPS):
            if not len(member):
                return
            value, slope = self.f.slopes(member, self.cleaned(member, x))
            steepest = _STEEPEST * (1 + abs(np.nan_to_num(slope, posinf=0, neginf=0)).max(axis=1, keepdims=True))
            slope = widened(np.nan_to_num(np.clip(slope, -steepest, steepest)), self.n - slope.shape[1])
            if self.is_reverse:
                tangent = np.c_[slope, np.sum(slope * x, axis=1) - value][:, None]
                program = self.polytope(member, stacked(cuts, tangent))
            else:
                program = self.polytope(member, cuts)
                program = program.updated(c=program.c + slope)
            found = self.plain.solve(program, guess)
            value, _ = self.offer(member, found.x)
            least_gain = 1e-10 * (self.incumbents.cost_unit[member] + abs(value))
            goes_on = (found.status == Status.OPTIMAL) & (value + least_gain < last)
            goes_on &= hopeful | (value <= self.incumbents.objective[member])
            member, x, cuts, last, guess = (a[goes_on] for a in (member, found.x, cuts, value, found.guess))

    def learn(self, nodes: Nodes, x: np.ndarray) -> tuple[Nodes, np.ndarray]:
        """Offers the relaxations' points, searches near the best, and adds cuts.

        Also tells which nodes would gain more from being solved again with those cuts than from being split.
        """
        member = nodes.member
        cuts = nodes.data["cuts"]
        true, starts = self.offer(member, x)
        solved = np.isfinite(x).all(axis=1)
        if self.is_reverse:
            hopeful = solved & (nodes.bound < self.incumbents.cutoff[member])
            starts = np.flatnonzero(hopeful & (rank_within(member, ~hopeful, nodes.bound) < 2))
        self.descend(member[starts], x[starts], cuts[starts])
        if self.outer is None:
            return nodes, np.zeros(len(nodes), bool)
        x = np.where(solved[:, None], self.cleaned(member, x), self.centre[member])
        relaxed = self.value(member, x)
        fresh = exchanged(cuts, self.outer.cuts_at(member, x), x)
        has_new_cut = solved & (fresh != cuts).any(axis=(1, 2))
        is_loose = (relaxed < self.incumbents.cutoff[member]) & (
            true - relaxed >= np.nan_to_num(relaxed - nodes.bound, posinf=0)
        )
        return nodes.updated(cuts=fresh), has_new_cut & is_loose
