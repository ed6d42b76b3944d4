"""The conical algorithm for concave minimisation.

Each generator of a cone is extended to where f falls to the cutoff. If the region's part in the cone stays within the
simplex of those points, it holds nothing better. When some variables are affine, their cost is one more coordinate.
"""

import numpy as np

from jaxopt_si.core.status import Status
from jaxopt_si.search.nodes import Nodes, joined
from jaxopt_si.search.nonconvex.convexity import check_convexity
from jaxopt_si.search.nonconvex.problem import NonconvexProblem
from jaxopt_si.search.nonconvex.subdivision import (
    SHORTEST_EDGE,
    edge_lengths,
    in_x,
    mixture,
    spanned,
    subdivided,
    with_row,
)
from jaxopt_si.search.nonconvex.vertices import edges_at, neighbours, padded_to_common_count
from jaxopt_si.search.region import box, copy_for_members, select, stacked, widened

FARTHEST = 64  # widths of the box; an extension that reaches this far stops
_SHORTEST_EXTENSION = 1e-13
_WITHIN = 1 + 1e-11


class Cones:
    """Directions have unit length in `_unit`, the widths of the box. Their last entry is the affine cost."""

    plunge = 0.0

    def __init__(self, problem: NonconvexProblem, rule: str) -> None:
        self._problem = problem
        self._incumbents = problem.incumbents
        self._rule = rule
        self._curved = problem.curved
        problem.reserve(len(self._curved) + 1, 2 * len(self._curved), 1)
        self.wave = problem.relaxations.width

    def roots(self) -> Nodes:
        problem = self._problem
        member = self._incumbents.running
        k = len(self._curved)
        everyone = np.arange(len(problem.centre))
        self._affine = copy_for_members(problem.region.c, everyone) + problem.slope
        lower, upper = (side[:, self._curved] for side in box(problem.region))
        self._apex = np.c_[problem.centre[:, self._curved], np.sum(self._affine * problem.centre, axis=1)]
        spread = problem.value(everyone, problem.centre) - self._incumbents.cutoff
        height = np.where(np.isfinite(spread) & (spread > 0), spread, 1)
        self._unit = np.c_[np.where(upper > lower, upper - lower, 1), height]
        if k == problem.n:
            self._apex[member, :k], edges = self._best_vertices(member)
            directions = widened(edges, 1) / self._unit[member, None]
        else:  # the projected region has no simple vertex cone, so all of space is covered from above its centre
            self._apex[:, k] += height
            around = np.vstack([np.eye(k + 1), -np.ones(k + 1)])
            directions = np.tile(
                [np.delete(around, left_out, axis=0) for left_out in range(k + 2)], (len(member), 1, 1)
            )
            member = np.repeat(member, k + 2)
        if problem.f.quadratic is None:
            corners = self._apex[member, None] + unit_length(directions) * self._unit[member, None]
            check_convexity(
                problem,
                problem.f,
                member,
                self._in_x(np.concatenate([corners, self._apex[member, None]], axis=1)),
                inside=False,
            )
        data = {"cuts": problem.first_cuts[member], "guess": problem.relaxations.cold(len(member))}
        return Nodes.roots(member, directions=unit_length(directions), **data)

    def _best_vertices(self, member: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The first phase: from each incumbent, along edges to a vertex that is no worse than its neighbours."""
        points = np.zeros((len(member), self._problem.n))
        cones = []
        for point, one in zip(points, member[:, None], strict=True):
            region = select(self._problem.region, one)
            improved = True
            while improved:
                point[:] = np.where(
                    np.isnan(self._incumbents.x[one[0]]), self._problem.centre[one[0]], self._incumbents.x[one[0]]
                )
                edges = edges_at(region, point)
                improved = len(self._problem.offer(np.repeat(one, len(edges)), neighbours(region, point, edges))[1]) > 0
            cones.append(edges)
        return points, padded_to_common_count(cones, self._problem.n)

    def expand(self, nodes: Nodes) -> Nodes:
        problem = self._problem
        member = nodes.member
        directions = nodes.data["directions"]
        apex = self._apex[member]
        steps = directions * self._unit[member, None]
        size = directions.shape[1]
        used = are_used(directions)
        level = np.minimum(self._incumbents.cutoff[member], self._values(member, apex))
        reach, at_domain_edge = self._extensions(member, directions, level)

        program = spanned(problem.polytope(member, nodes.data["cuts"]), self._curved, apex[:, :-1], steps[..., :-1])
        rest = np.delete(self._affine[member], self._curved, axis=1)
        program = with_row(program, "eq", stacked(-steps[..., -1], rest), apex[:, -1])
        c = widened(-1.0 * used / reach, rest.shape[1])
        found = problem.relaxations.solve(program.updated(c=c), nodes.data["guess"])

        stretch = np.where(found.status == Status.UNBOUNDED, np.inf, -found.bound)
        far = (
            apex[:, None]
            + (np.nan_to_num(stretch, posinf=0, neginf=0)[:, None] * np.nan_to_num(reach, posinf=0))[..., None] * steps
        )
        beyond = np.nan_to_num(np.minimum(self._values(member, far).min(axis=1), level), nan=-np.inf, neginf=-np.inf)
        bound = np.where(
            stretch <= _WITHIN, np.where(stretch < -1, np.inf, level), np.where(stretch < np.inf, beyond, -np.inf)
        )
        x = in_x(problem.n, self._curved, apex[:, :-1], steps[..., :-1], found.x)
        nodes, again = problem.learn(nodes.updated(bound, guess=found.guess), x)
        again |= self._incumbents.cutoff[member] < level  # a better incumbent lengthens the extensions

        lengths = edge_lengths(directions) * (used[:, None] & used[..., None])
        stays = self._incumbents.keep(nodes, again | (lengths.max(axis=(1, 2)) > SHORTEST_EDGE))
        weights = mixture(self._rule, lengths, found.x[:, :size])
        # Where the domain of f stops an extension, only a split through the region's own vertices can end.
        weights[at_domain_edge] = mixture("omega", lengths, found.x[:, :size])[at_domain_edge]
        splits = stays & ~again
        self._check_chords(member[splits], weights[splits], reach[splits], steps[splits], level[splits])
        new = unit_length(np.einsum("kg,kgn->kn", weights, directions))
        return joined(nodes[stays & again], subdivided(nodes[splits], weights[splits], directions=new[splits]))

    def outlines(self, nodes: Nodes) -> np.ndarray:
        apex = self._apex[nodes.member, None]
        steps = nodes.data["directions"] * self._unit[nodes.member, None]
        return self._in_x(np.concatenate([apex, apex + FARTHEST * steps], axis=1))

    def _extensions(
        self, member: np.ndarray, directions: np.ndarray, level: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """How far each direction goes, and whether the domain of f stopped any of a cone's."""
        count, size, _ = directions.shape
        sideways = np.linalg.norm(directions[..., :-1], axis=2).ravel()
        rise = directions[..., -1].ravel()
        member = np.repeat(member, size)
        level = np.repeat(level, size)
        apex = self._apex[member]
        step = directions.reshape(len(member), -1) * self._unit[member]
        farthest = FARTHEST / np.where(sideways > 0, sideways, 1e-6)
        end = apex + farthest[:, None] * step
        share = self._problem.f.crossings(
            member, self._in_x(apex), self._in_x(end), level - apex[:, -1], end[:, -1] - apex[:, -1]
        )
        reach = np.where((sideways == 0) & (rise >= 0), np.inf, np.maximum(share * farthest, _SHORTEST_EXTENSION))
        stopped = (share < 1) & np.isnan(self._values(member, apex + (1.001 * share * farthest + 1e-9)[:, None] * step))
        return reach.reshape(count, size), stopped.reshape(count, size).any(axis=1)

    def _check_chords(
        self, member: np.ndarray, weights: np.ndarray, reach: np.ndarray, steps: np.ndarray, level: np.ndarray
    ) -> None:
        """Between extensions f cannot be below the level, if it is concave."""
        ends = np.nan_to_num(reach, posinf=0)[..., None] * steps
        points = self._apex[member] + np.einsum("kg,kgn->kn", weights, ends)
        size = self._incumbents.cost_unit[member] + abs(level) + abs(points[:, -1])
        if (sags := self._values(member, points) < level - 100 * self._problem.chord_noise(member) * size).any():
            at = self._problem.users_point(member[sags][0], self._in_x(points[sags][0]))
            self._incumbents.reject(member[sags], self._problem.f.wrong_curvature(at))

    def _in_x(self, points: np.ndarray) -> np.ndarray:
        return self._problem.with_curved(points[..., :-1])

    def _values(self, member: np.ndarray, points: np.ndarray) -> np.ndarray:
        return self._problem.f.values(member, self._in_x(points)) + points[..., -1]


def unit_length(directions: np.ndarray) -> np.ndarray:
    return directions / np.maximum(np.linalg.norm(directions, axis=-1, keepdims=True), 1e-300)


def are_used(directions: np.ndarray) -> np.ndarray:
    """A row of zeros only pads a cone that has fewer generators than others."""
    return np.count_nonzero(directions, axis=-1) > 0
