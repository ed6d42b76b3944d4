"""The rectangular algorithm (Falk and Soland, 1969).

On a box [l, u], a concave term in one variable lies above its secant, and a product above the planes of McCormick
(1976): xy >= l_x y + l_y x - l_x l_y, and likewise at u. Each node is the LP or QP of those.
"""

import numpy as np

from jaxopt_si.core.program import Program
from jaxopt_si.search.nodes import Nodes, joined
from jaxopt_si.search.nonconvex.problem import NonconvexProblem
from jaxopt_si.search.propagation import Propagator, by_reduced_costs
from jaxopt_si.search.region import ROUND_OFF, box, for_members, select, stacked, widened

_PULL_TO_MIDDLE = {"omega": 0.0, "omega_bisection": 0.5, "bisection": 1.0}
_LEAST_PULL = 1e-3
_LEAST_PULL_WITH_PRODUCTS = 0.25  # their planes are not made exact by a split through the point
_TIGHTENING_PASSES = 8
_WORTHWHILE_SHRINK = 0.1  # of the mean width, for another pass
_NARROWEST = 1e-12  # of the first width


class Boxes:
    plunge = 0.0

    def __init__(self, problem: NonconvexProblem, rule: str) -> None:
        self._problem = problem
        self._incumbents = problem.incumbents
        self._curved = problem.curved
        q = problem.f.quadratic
        self._i, self._j = np.nonzero(np.triu((q.P != 0).any(axis=0), 1) if q else np.zeros((0, 0)))
        self._products = q.P[:, self._i, self._j] if q else np.zeros((1, 0))
        self._pull = max(_PULL_TO_MIDDLE[rule], _LEAST_PULL_WITH_PRODUCTS if len(self._i) else _LEAST_PULL)
        problem.reserve(len(self._i), 2 * len(self._i))
        self.wave = problem.relaxations.width
        self._propagate = Propagator(problem.region, np.zeros(problem.n, bool))

    def roots(self) -> Nodes:
        problem = self._problem
        member = self._incumbents.running
        lower, upper = (side[member] for side in box(problem.region))
        self._move_into_domain(member, lower, upper)
        self._move_into_domain(member, upper, lower)
        return Nodes.roots(
            member,
            lower=lower,
            upper=upper,
            passes=np.full(len(member), _TIGHTENING_PASSES),
            cuts=problem.first_cuts[member],
            guess=problem.relaxations.cold(len(member)),
        )

    def _move_into_domain(self, member: np.ndarray, side: np.ndarray, other: np.ndarray) -> None:
        """Changes one `side` of the boxes. Round-off may have put it just outside, and x log x is NaN at zero."""
        problem = self._problem
        ends = side[:, self._curved]
        size = np.maximum(abs(ends), 1)
        inward = ROUND_OFF * np.clip(other[:, self._curved] - ends, -size, size)
        side[:, self._curved] = np.where(np.isnan(self._terms(member, side)), ends + inward, ends)
        is_undefined = ~np.isfinite(self._terms(member, side))
        if is_undefined.any():
            node, k = np.argwhere(is_undefined)[0]
            j = self._curved[k]
            place = f"x[{j}] = {problem.users_point(member[node], side[node])[j]:g}"
            reason = f"{problem.f.name} is not finite at {place}, inside the region"
            self._incumbents.reject(member[is_undefined.any(axis=1)], reason)

    def expand(self, nodes: Nodes) -> Nodes:
        problem = self._problem
        incumbents = self._incumbents
        n = problem.n
        nodes = self._propagated(nodes)
        program, constant = self._relaxation(nodes)
        found = problem.relaxations.solve(program, nodes.data["guess"])
        bound = found.bound + constant
        nodes, has_new_cuts = problem.learn(nodes.updated(bound, guess=found.guess), found.x[:, :n])
        errors = self._errors(nodes, found.x)
        if problem.f.quadratic is None:
            self._check_secants(nodes)

        room = incumbents.objective[nodes.member] - np.where(np.isfinite(bound), bound, 0)
        lower, upper = by_reduced_costs(nodes.data["lower"], nodes.data["upper"], found.reduced[:, :n], room)
        nodes = nodes.updated(lower=lower, upper=upper)
        width = self._relative_widths(nodes)
        scores = np.where(width > _NARROWEST, errors + 1e-300 * width, 0)  # without any error, the widest is split

        stays = incumbents.keep(nodes, has_new_cuts | scores.any(axis=1))
        tightens = stays & ~has_new_cuts & (nodes.data["passes"] > 0)
        splits = stays & ~has_new_cuts & ~tightens
        return joined(
            nodes[stays & has_new_cuts],
            self._tightened(nodes[tightens], found.dual_ub[tightens]),
            self._split(nodes[splits], found.x[splits], scores[splits]),
        )

    def _propagated(self, nodes: Nodes) -> Nodes:
        """Those that still hold a point. An absent bound stays absent: an implied one only adds degeneracy."""
        lower, upper, holds = self._propagate(nodes.member, nodes.data["lower"], nodes.data["upper"], rounds=1)
        lower = np.where(np.isinf(nodes.data["lower"]), nodes.data["lower"], lower)
        upper = np.where(np.isinf(nodes.data["upper"]), nodes.data["upper"], upper)
        return nodes.updated(lower=lower, upper=upper)[holds]

    def _relative_widths(self, nodes: Nodes) -> np.ndarray:
        """As shares of the first width or, if that is loose, of the variable's own size."""
        first_lower, first_upper = (side[nodes.member] for side in box(self._problem.region))
        lower = nodes.data["lower"]
        upper = nodes.data["upper"]
        size = np.minimum(first_upper - first_lower, 1 + np.maximum(abs(lower), abs(upper)))
        return ((upper - lower) / np.where(size > 0, size, 1))[:, self._curved]

    def _check_secants(self, nodes: Nodes) -> None:
        """No term may lie below its secant, least of all at the incumbent."""
        problem = self._problem
        lower = nodes.data["lower"]
        upper = nodes.data["upper"]
        best = widened(self._incumbents.x[nodes.member], problem.n - problem.f.variables)
        x = np.where((best > lower) & (best < upper), best, (lower + upper) / 2)
        at_lower, at_upper, at_x = (self._terms(nodes.member, point) for point in (lower, upper, x))
        share = ((x - lower) / (upper - lower))[:, self._curved]
        size = (
            abs(at_lower) + abs(at_upper) + abs(problem.f.values(nodes.member, problem.centre[nodes.member]))[:, None]
        )
        sags = at_lower + share * (at_upper - at_lower) - at_x > problem.chord_noise(nodes.member)[:, None] * size
        if sags.any():
            node, k = np.argwhere(sags)[0]
            point = np.where(np.arange(problem.n) == self._curved[k], x[node], problem.centre[nodes.member[node]])
            evidence = problem.f.wrong_curvature(problem.users_point(nodes.member[node], point))
            self._incumbents.reject(nodes.member[sags.any(axis=1)], evidence)

    def outlines(self, nodes: Nodes) -> np.ndarray:
        """For plots, each node's corners in the first two variables."""
        return np.where(
            [[0, 0], [1, 0], [1, 1], [0, 1]], nodes.data["upper"][:, None, :2], nodes.data["lower"][:, None, :2]
        )

    def _terms(self, member: np.ndarray, x: np.ndarray) -> np.ndarray:
        """The terms of f in one variable each."""
        problem = self._problem
        q = self._problem.f.quadratic
        if q is not None:
            return for_members(q.P[:, self._curved, self._curved], member) * x[:, self._curved] ** 2 / 2
        centre = problem.centre[member]
        return problem.f.on_axes(member, centre, x, self._curved) - problem.f.values(member, centre)[:, None]

    def _secants(self, nodes: Nodes) -> tuple[np.ndarray, np.ndarray]:
        """Their slopes, and their values at zero."""
        lower = nodes.data["lower"]
        upper = nodes.data["upper"]
        start = self._terms(nodes.member, lower)
        width = (upper - lower)[:, self._curved]
        slope = (self._terms(nodes.member, upper) - start) / np.where(width > 0, width, 1)
        return slope, start - slope * lower[:, self._curved]

    def _relaxation(self, nodes: Nodes, tightening: bool = False) -> tuple[Program, np.ndarray]:
        """A program in x and one more variable for each product, and the constant that its cost leaves out."""
        problem = self._problem
        member = nodes.member
        n = self._problem.n
        count = len(self._i)
        lower = nodes.data["lower"]
        upper = nodes.data["upper"]
        q = problem.f.quadratic
        if q is None:
            slope = problem.slope[member]
            centre = problem.centre[member]
            constant = problem.f.values(member, centre) - np.sum(slope * centre, axis=1)
        else:
            slope = widened(for_members(q.c, member), n - q.c.shape[1]) + np.zeros((len(nodes), 1))
            constant = for_members(q.constant, member)
        secants, at_zero = self._secants(nodes)
        slope[:, self._curved] += secants
        under = widened(slope, count, 1)
        constant = constant + at_zero.sum(axis=1)

        weight = for_members(self._products, member)
        i = self._i
        j = self._j
        term = np.arange(count)
        planes = np.zeros((len(nodes), 2, count, n + count + 1))
        for side, (near, far) in enumerate(((lower, upper), (upper, lower))):
            at_i = near[:, i]
            at_j = np.where(weight > 0, near[:, j], far[:, j])
            planes[:, side, term, i] = weight * at_j
            planes[:, side, term, j] = weight * at_i
            planes[:, side, term, n + term] = -1
            planes[:, side, term, -1] = weight * at_i * at_j
        extremes = np.stack([weight * a[:, i] * b[:, j] for a in (lower, upper) for b in (lower, upper)])

        base = problem.polytope(member, nodes.data["cuts"])
        arrays = {name: widened(base.arrays()[name], count) for name in ("c", "A_ub", "A_eq", "G")}
        rows = [planes.reshape(len(nodes), 2 * count, n + count + 1)]
        if problem.is_reverse:
            rows.append(np.c_[under, -constant][:, None])
            constant = np.zeros(len(nodes))
        else:
            arrays["c"] = arrays["c"] + under
        if tightening:  # a convex term is never negative, so it may be left out
            rows.append(stacked(arrays["c"], (self._incumbents.objective[member] - constant)[:, None])[:, None])
        elif base.P is not None:
            arrays["P"] = np.pad(base.P, ((0, 0), (0, count), (0, count)))
        arrays["A_ub"] = stacked(arrays["A_ub"], *(part[..., :-1] for part in rows))
        arrays["b_ub"] = stacked(base.b_ub, *(part[..., -1] for part in rows))
        arrays |= {"lower": np.c_[lower, extremes.min(axis=0) - 1], "upper": np.c_[upper, extremes.max(axis=0) + 1]}
        return base.updated(**{"P": None} | arrays), constant

    def _errors(self, nodes: Nodes, solution: np.ndarray) -> np.ndarray:
        """How much of the relaxation's error each curved variable answers for."""
        lower = nodes.data["lower"]
        upper = nodes.data["upper"]
        n = self._problem.n
        x = np.clip(solution[:, :n], lower, upper)
        errors = np.zeros_like(lower)
        slope, at_zero = self._secants(nodes)
        errors[:, self._curved] = self._terms(nodes.member, x) - slope * x[:, self._curved] - at_zero
        of_products = for_members(self._products, nodes.member) * x[:, self._i] * x[:, self._j] - solution[:, n:]
        errors += of_products @ (np.eye(n)[self._i] + np.eye(n)[self._j]) / 2
        return np.fmax(errors[:, self._curved], 0)

    def _tightened(self, nodes: Nodes, duals: np.ndarray) -> Nodes:
        """Pushes every curved variable both ways over what of the relaxation could still beat the incumbent."""
        if not len(nodes):
            return nodes
        k = len(self._curved)
        lower = nodes.data["lower"].copy()
        upper = nodes.data["upper"].copy()
        before = (upper - lower)[:, self._curved]
        at = nodes.data["guess"][:, self._curved]
        # An end on which the relaxation's own point lies cannot move.
        room = np.c_[at - lower[:, self._curved], upper[:, self._curved] - at]
        node, end = np.nonzero(~(room <= 0.01 * np.tile(before, 2)))
        problem = self._problem
        column = self._curved[end % k]
        sign = np.where(end < k, 1, -1)
        program = self._relaxation(nodes, tightening=True)[0]
        guess = nodes.data["guess"][node]
        if problem.plain is not problem.relaxations:
            program = self._without_products(program, duals)
            guess = problem.plain.cold(len(node))
        program = select(program, node).updated(c=sign[:, None] * np.eye(program.variables)[column])
        bound = problem.plain.solve(program, guess).bound
        np.maximum.at(lower, (node, column), np.where(sign > 0, bound, -np.inf))
        np.minimum.at(upper, (node, column), np.where(sign < 0, -bound, np.inf))
        holds = ~np.isin(np.arange(len(nodes)), node[bound == np.inf])
        lower, upper = np.sort([lower[holds], upper[holds]], axis=0)
        before = before[holds]
        left = np.mean(np.where(before > 0, (upper - lower)[:, self._curved] / before, 1), axis=1)
        passes = np.where(left < 1 - _WORTHWHILE_SHRINK, nodes.data["passes"][holds] - 1, 0)
        return nodes[holds].updated(lower=lower, upper=upper, passes=passes)

    def _without_products(self, program: Program, duals: np.ndarray) -> Program:
        """Puts for each product a mixture of its two planes, weighted as in the relaxation's optimum."""
        n = self._problem.n
        count = len(self._i)
        first = self._problem.rows
        planes = slice(first, first + 2 * count)
        weights = np.fmax(duals[:, planes], 1e-100).reshape(-1, 2, count, 1)
        rows = stacked(program.A_ub, program.b_ub[..., None], axis=2)
        mixed = np.sum(rows[:, planes].reshape(len(rows), 2, count, -1) * weights, axis=1) / weights.sum(axis=1)
        rows = np.delete(rows, planes, axis=1)
        rows = rows + rows[..., n:-1] @ mixed
        arrays = {name: program.arrays()[name][..., :n] for name in ("c", "A_eq", "G", "lower", "upper")}
        return program.updated(**arrays, A_ub=rows[..., :n], b_ub=rows[..., -1])

    def _split(self, nodes: Nodes, x: np.ndarray, errors: np.ndarray) -> Nodes:
        if not len(nodes):
            return nodes
        node = np.arange(len(nodes))
        column = self._curved[np.argmax(errors, axis=1)]
        lower = nodes.data["lower"][node, column]
        upper = nodes.data["upper"][node, column]
        at = np.clip(x[node, column], lower, upper)
        middle = (lower + upper) / 2
        at = np.where((at > lower) & (at < upper), at + self._pull * (middle - at), middle)
        children = nodes.children(np.tile(node, 2))
        children.data["upper"][node, column] = children.data["lower"][node + len(nodes), column] = at
        return children
