"""The simplicial algorithm: on a simplex, a concave function lies above its interpolant at the vertices."""

import numpy as np

from jaxopt_si.core.members import rank_within
from jaxopt_si.search.nodes import Nodes, joined
from jaxopt_si.search.nonconvex.convexity import check_convexity
from jaxopt_si.search.nonconvex.problem import NUDGES, NonconvexProblem
from jaxopt_si.search.nonconvex.subdivision import (
    SHORTEST_EDGE,
    edge_lengths,
    in_x,
    mixture,
    spanned,
    subdivided,
    with_row,
)
from jaxopt_si.search.region import box, stacked, widened

_NO_WEIGHT = 1e-12
_LOOSE = 1e3


class Simplices:
    """A vertex's value is NaN outside the domain of f, and infinite once the region is known not to draw on it."""

    plunge = 0.0

    def __init__(self, problem: NonconvexProblem, rule: str) -> None:
        self._problem = problem
        self._rule = rule
        self._curved = problem.curved
        problem.reserve(1, 2 * len(self._curved), 1)
        self.wave = problem.relaxations.width

    def roots(self) -> Nodes:
        """The corner of the box at its lower bounds, cut off as closely as the region allows."""
        problem = self._problem
        member = self._problem.incumbents.running
        lower = box(problem.region)[0][member][:, self._curved]
        widths = self._widths(member)
        cuts = problem.first_cuts[member]
        c = -self._problem.with_curved(1 / widths)
        reach = -problem.relaxations.solve(problem.polytope(member, cuts).updated(c=c)).bound - np.sum(
            lower / widths, axis=1
        )
        edges = np.clip(reach, 0, len(self._curved))[:, None] * np.minimum(
            widths, np.subtract(*box(problem.region)[::-1])[member][:, self._curved]
        )
        vertices = lower[:, None] + np.eye(len(self._curved) + 1, len(self._curved), -1) * edges[:, None]
        if problem.f.quadratic is None:
            check_convexity(problem, problem.f, member, self._problem.with_curved(vertices), inside=False)
        data = {"values": self._values(member, vertices), "guess": problem.relaxations.cold(len(member))}
        return Nodes.roots(member, vertices=vertices, cuts=cuts, **data)

    def expand(self, nodes: Nodes) -> Nodes:
        problem = self._problem
        member = nodes.member
        vertices = nodes.data["vertices"]
        values = nodes.data["values"]
        size = values.shape[1]
        origin = vertices[:, 0]
        region = problem.polytope(member, nodes.data["cuts"])
        program = spanned(
            region.updated(c=region.c + problem.slope[member]), self._curved, origin, vertices - origin[:, None]
        )
        program = with_row(program, "eq", widened(np.ones((1, size)), program.variables - size), np.ones(1))
        # With a vertex outside the domain, the question is only whether the region draws on it.
        outside = np.isnan(values)
        is_open = outside.any(axis=1)
        least = np.min(values, axis=1, where=np.isfinite(values), initial=1e300)
        heights = stacked(np.where(np.isfinite(values), values - least[:, None], 0), program.c[:, size:])
        arrays = {"c": np.where(is_open[:, None], widened(-1.0 * outside, program.variables - size), heights)}
        arrays["upper"] = stacked(1.0 * ~np.isinf(values), box(program)[1][:, size:])
        found = problem.relaxations.solve(program.updated(**arrays), nodes.data["guess"])

        bound = np.where(is_open & (found.bound < np.inf), -np.inf, found.bound + least)
        x = in_x(problem.n, self._curved, origin, vertices - origin[:, None], found.x)
        unused = is_open & (found.bound > -_NO_WEIGHT)
        nodes = nodes.updated(bound, guess=found.guess, values=np.where(unused[:, None] & outside, np.inf, values))
        nodes, again = problem.learn(nodes, x)
        # Lengths are shares of the box or, where that is loose, of the vertices' own size.
        unit = np.minimum(self._widths(member), _LOOSE * (1 + abs(vertices).max(axis=1)))
        is_used = ~np.isinf(values)
        lengths = edge_lengths(vertices / unit[:, None]) * (is_used[:, None] & is_used[..., None])
        again |= unused
        stays = problem.incumbents.keep(nodes, again | (lengths.max(axis=(1, 2)) > SHORTEST_EDGE))
        splits = stays & ~again
        return joined(nodes[stays & again], self._split(nodes[splits], lengths[splits], found.x[splits, :size]))

    def outlines(self, nodes: Nodes) -> np.ndarray:
        return self._problem.with_curved(nodes.data["vertices"])

    def _split(self, nodes: Nodes, lengths: np.ndarray, weights: np.ndarray) -> Nodes:
        vertices = nodes.data["vertices"]
        values = nodes.data["values"]
        weights = mixture(self._rule, lengths, weights)
        point = np.einsum("kg,kgn->kn", weights, vertices)
        is_open = np.flatnonzero(np.isnan(values).any(axis=1))
        if len(is_open):
            weights[is_open], point[is_open] = self._at_domain_edge(nodes[is_open], lengths[is_open])
        value = self._values(nodes.member, point[:, None])[:, 0]
        chord = np.sum(weights * np.where(weights > 0, values, 0), axis=1)
        size = self._problem.incumbents.cost_unit[nodes.member] + abs(np.where(weights > 0, values, 0)).max(axis=1)
        if (sags := value < chord - 100 * self._problem.chord_noise(nodes.member) * size).any():
            at = self._problem.users_point(nodes.member[sags][0], self._problem.with_curved(point[sags][0]))
            self._problem.incumbents.reject(nodes.member[sags], self._problem.f.wrong_curvature(at))
        return subdivided(nodes, weights, vertices=point, values=value)

    def _at_domain_edge(self, nodes: Nodes, lengths: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Splits an edge where it leaves the domain of f; failing that, the longest one in half."""
        vertices = nodes.data["vertices"]
        values = nodes.data["values"]
        node, i, j = np.nonzero(np.isfinite(values)[..., None] & np.isnan(values)[:, None])
        start = vertices[node, i]
        end = vertices[node, j]
        share = self._problem.f.crossings(
            nodes.member[node], self._problem.with_curved(start), self._problem.with_curved(end), -1e300
        ) * (1 - 1e-15)
        gain = np.minimum(share, 1 - share) * lengths[node, i, j]
        best = np.flatnonzero((rank_within(node, -gain) == 0) & (gain > SHORTEST_EDGE))
        weights = mixture("bisection", lengths, np.zeros(values.shape))
        point = np.einsum("kg,kgn->kn", weights, vertices)
        node = node[best]
        i = i[best]
        j = j[best]
        share = share[best]
        weights[node] = 0
        weights[node, i] = 1 - share
        weights[node, j] = share
        point[node] = start[best] + share[:, None] * (end - start)[best]
        return weights, point

    def _widths(self, member: np.ndarray) -> np.ndarray:
        lower, upper = (side[member][:, self._curved] for side in box(self._problem.region))
        return np.where(upper > lower, upper - lower, 1)

    def _values(self, member: np.ndarray, points: np.ndarray) -> np.ndarray:
        """At (nodes, count, curved) points. One on the very edge of the domain may be outside by round-off alone."""
        problem = self._problem
        values = problem.f.values(member, problem.with_curved(points))
        for nudge in NUDGES:
            if np.isnan(values).any():
                nudged = problem.with_curved(
                    points + nudge * (problem.centre[member, None][..., self._curved] - points)
                )
                values = np.where(np.isnan(values), problem.f.values(member, nudged), values)
        return np.where(np.isfinite(values), values, np.nan)
