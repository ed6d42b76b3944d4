"""Nagai and Kuno's conical algorithm for one reverse convex constraint, with a corrected Lagrangian bound.

The apex is the optimal vertex of the LP. What is feasible in a cone lies beyond the simplex of the points where its
generators reach g = 0.
"""

import numpy as np

from jaxopt_si.core.program import Program
from jaxopt_si.core.status import Status
from jaxopt_si.search.nodes import Nodes
from jaxopt_si.search.nonconvex.cones import FARTHEST, are_used, unit_length
from jaxopt_si.search.nonconvex.problem import NonconvexProblem
from jaxopt_si.search.nonconvex.subdivision import SHORTEST_EDGE, edge_lengths, mixture, spanned, subdivided, with_row
from jaxopt_si.search.nonconvex.vertices import edges_at, padded_to_common_count
from jaxopt_si.search.region import box, cost, select

_SHORTEST_EXTENSION = 1e-13


class ReverseCones:
    plunge = 0.0

    def __init__(self, problem: NonconvexProblem, rule: str, lagrangian_bound: bool) -> None:
        self._problem = problem
        self._incumbents = problem.incumbents
        self._rule = rule
        self._lagrangian_bound = lagrangian_bound
        lower, upper = box(problem.region)
        problem.reserve(int((np.isinf(lower) & np.isinf(upper)).any(axis=0).sum()), 2 * problem.n)
        self.wave = problem.relaxations.width

    def roots(self) -> Nodes:
        problem = self._problem
        member = self._incumbents.running
        lower, upper = box(problem.region)
        self._unit = np.where(np.isfinite(upper - lower) & (upper > lower), upper - lower, 1)
        self._apex = problem.centre.copy()
        found = problem.relaxations.solve(problem.polytope(member, problem.no_cuts(len(member))))
        if (endless := found.status == Status.UNBOUNDED).any():
            self._incumbents.reject(
                member[endless], "without g the cost is unbounded, so cones have no apex: add bounds"
            )
        self._incumbents.end(
            member[found.status != Status.OPTIMAL], self._incumbents.monitor.stop or Status.NUMERICAL_ERROR
        )
        duals = np.c_[found.dual_ub, found.reduced, -found.reduced]
        member, bound, x, duals = (a[found.status == Status.OPTIMAL] for a in (member, found.bound, found.x, duals))
        self._apex[member] = problem.cleaned(member, x)
        problem.offer(member, x)
        cones = [
            edges_at(select(problem.region, one), self._apex[one[0]], z)
            for one, z in zip(member[:, None], duals, strict=True)
        ]
        directions = unit_length(padded_to_common_count(cones, problem.n) / self._unit[member, None])
        data = {"cuts": problem.first_cuts[member], "guess": problem.relaxations.cold(len(member))}
        return Nodes.roots(member, directions=directions, **data).updated(bound)

    def expand(self, nodes: Nodes) -> Nodes:
        problem = self._problem
        member = nodes.member
        directions = nodes.data["directions"]
        apex = self._apex[member]
        steps = directions * self._unit[member, None]
        used = are_used(directions)
        reach = self._extensions(member, directions)
        region = select(problem.region, member)
        none = np.zeros((1, 0, problem.n))  # every generator keeps the equalities
        cone = spanned(region.updated(A_eq=none, b_eq=none[..., 0]), np.arange(problem.n), apex, steps)
        found = problem.relaxations.solve(with_row(cone, "ub", -1.0 * used / reach, -np.ones(1)), nodes.data["guess"])
        at_apex = cost(region, apex)
        nodes = nodes.updated(at_apex + found.bound, guess=found.guess)
        nodes, _ = problem.learn(nodes, apex + np.einsum("kg,kgn->kn", found.x, steps))

        ceiling = self._incumbents.objective[member] - at_apex
        has_slab = (found.bound > 0) & (nodes.bound < self._incumbents.cutoff[member]) & np.isfinite(ceiling)
        has_slab &= (found.status == Status.OPTIMAL) & np.all((cone.c > 0) | ~used, axis=1)
        if self._lagrangian_bound and has_slab.any():
            k = np.flatnonzero(has_slab)
            bound = np.full(len(nodes), -np.inf)
            slab = np.c_[found.bound, ceiling][k]
            bound[k] = at_apex[k] + self._least_lagrangian(
                member[k], select(cone, k), found.dual_ub[k, :-1], steps[k], reach[k], slab
            )
            nodes = nodes.updated(bound)

        lengths = edge_lengths(directions) * (used[:, None] & used[..., None])
        stays = self._incumbents.keep(nodes, lengths.max(axis=(1, 2)) > SHORTEST_EDGE)
        weights = mixture(self._rule, lengths[stays], found.x[stays])
        return subdivided(
            nodes[stays], weights, directions=unit_length(np.einsum("kg,kgn->kn", weights, directions[stays]))
        )

    def _extensions(self, member: np.ndarray, directions: np.ndarray) -> np.ndarray:
        count, size, n = directions.shape
        member = np.repeat(member, size)
        sideways = np.linalg.norm(directions[..., self._problem.curved], axis=2).ravel()
        farthest = FARTHEST / np.maximum(sideways, 1e-9)
        apex = self._apex[member]
        end = apex + farthest[:, None] * directions.reshape(-1, n) * self._unit[member]
        share = self._problem.f.crossings(member, apex, end, 0)
        reach = np.where((share == 1) & (sideways == 0), np.inf, np.maximum(share * farthest, _SHORTEST_EXTENSION))
        return reach.reshape(count, size)

    def _least_lagrangian(
        self,
        member: np.ndarray,
        cone: Program,
        duals: np.ndarray,
        steps: np.ndarray,
        reach: np.ndarray,
        slab: np.ndarray,
    ) -> np.ndarray:
        """Its minimum where g >= 0 in the part of the cone whose cost lies in the `slab`, capped by the slab's top.

        The paper looks only at the slab's lower face, which is not valid. The candidates are the extensions within the
        slab and, on both faces, the vertices with g >= 0 and the points where edges cross g = 0.
        """
        used = are_used(steps)
        duals = np.maximum(duals, 0)
        rise = np.where(used, cone.c, 1)
        slope = cone.c + np.einsum("kr,krg->kg", duals, cone.A_ub)
        at_apex = -np.sum(duals * np.where(duals > 0, cone.b_ub, 0), axis=1)
        inside = used & (rise * reach >= slab[:, :1]) & (rise * reach <= slab[:, 1:])
        least = np.min(slope * np.where(inside, reach, 0), axis=1, where=inside, initial=np.inf)
        for face in slab.T:
            length = face[:, None] / rise
            value = slope * length
            beyond = length >= reach
            corners = self._apex[member, None] + length[..., None] * steps
            least = np.minimum(least, np.min(value, axis=1, where=used & beyond, initial=np.inf))
            node, i, j = np.nonzero(
                (used & ~beyond & (value < least[:, None]))[..., None] & used[:, None] & beyond[:, None]
            )
            share = self._problem.f.crossings(member[node], corners[node, i], corners[node, j], 0)
            np.minimum.at(least, node, value[node, i] + share * (value[node, j] - value[node, i]))
        return np.minimum(slab[:, 1], at_apex + least)
