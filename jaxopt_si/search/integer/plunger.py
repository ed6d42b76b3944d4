"""Sends a wave's nodes on plunges, and checks what comes back."""

from __future__ import annotations

import jax
import numpy as np

from jaxopt_si.core.padding import common_sizes
from jaxopt_si.core.program import Program
from jaxopt_si.execution.target import current_target
from jaxopt_si.execution.threads import on_threads, thread_count
from jaxopt_si.search.integer.branching import PseudoCosts
from jaxopt_si.search.integer.plunge import DEPTH, Aim, OpenNode, Relaxed, Search, plunges
from jaxopt_si.search.integer.polishing import polished
from jaxopt_si.search.integer.problem import IntegerProblem
from jaxopt_si.search.integer.restarts import GramStart, SimplexStart
from jaxopt_si.search.nodes import Nodes, joined
from jaxopt_si.search.region import box, copy_for_members, for_members, select, stacked, widened

_MOST_ENTRIES = 2**19  # of a tableau, and of all the open nodes of a call; larger arrays do not fit one kernel
_WIDTHS = (16, 64)  # plunges in a call, for few members and for many; between calls they share what they have learnt
_LEAST_SHARE = 4  # plunges for a thread; fewer take no longer than it does to start
_NODES = 400  # in one plunge. Longer ones stay too long away from the lowest bounds
_WORK = 2e9  # of a call, in entries of tableaus, so that it ends within about a second
_GAP_MARGIN = 0.99  # the tree must agree that what a plunge closed is within the gap
_LEAST_CURVATURE = 1e-3  # of the largest, which binary variables are given
_DEFINITE = 1e-8
_SPARSE = 0.1  # the share of nonzeros in the rows below which a pivot skips most of the tableau


class Plunger:
    """For LPs and definite QPs whose tableaus are small enough, where a member's own chain of steps is cheap."""

    @staticmethod
    def for_problem(problem: IntegerProblem, costs: PseudoCosts, max_nodes: float) -> Plunger | None:
        program = problem.program
        n, m = _padded_sizes(program)
        entries = n * m if program.P is None else (n + m) ** 2
        if program.cones or not current_target().pivots_by_member or max(entries, DEPTH * n) > _MOST_ENTRIES:
            return None
        if program.P is None:
            return Plunger(problem, costs, max_nodes, entries, None)
        shift = _diagonal_shift(program, problem.integer)
        return None if shift is None else Plunger(problem, costs, max_nodes, entries, shift)

    def __init__(
        self, problem: IntegerProblem, costs: PseudoCosts, max_nodes: float, entries: int, shift: np.ndarray | None
    ) -> None:
        self._problem = problem
        self._costs = costs
        self._max_nodes = max_nodes
        program = problem.program
        n, m = _padded_sizes(program)
        self._spare = n - program.variables  # these variables are fixed at zero
        is_large_family = len(problem.incumbents.nodes) >= _WIDTHS[1]
        self.width = min(_WIDTHS[is_large_family], _MOST_ENTRIES // (DEPTH * n))
        self._steps = int(_WORK / (self.width * entries)) + 1

        A = stacked(program.A_ub, program.A_eq)
        length = np.linalg.norm(A, axis=2)
        unit = 1 / np.where(length > 0, length, 1)
        spare_rows = m - A.shape[1]
        self._is_sparse = np.count_nonzero(A) < _SPARSE * A.size
        self._cost_shift = 0.0 if shift is None else shift / 2
        P = None
        if program.P is not None and shift is not None:
            P = np.pad(program.P, ((0, 0), (0, self._spare), (0, self._spare)))
            P = P - widened(shift, self._spare, -1)[..., None] * np.eye(n)
        self._relaxed = Relaxed(
            P,
            None,
            np.pad(A * unit[..., None], ((0, 0), (0, spare_rows), (0, self._spare))),
            widened(stacked(np.full_like(program.b_ub, -np.inf), program.b_eq) * unit, spare_rows, -np.inf),
            widened(stacked(program.b_ub, program.b_eq) * unit, spare_rows, np.inf),
            np.pad(problem.integer, (0, self._spare))[None],
        )
        self._start = _simplex_start(self._relaxed.A) if P is None else _gram_start(P, self._relaxed.A)
        self._needs_basis = P is None and len(A) == 1

    def expand(self, nodes: Nodes) -> Nodes:
        """What stays open below the nodes. Once the monitor says stop, the rest come back as they are."""
        incumbents = self._problem.incumbents
        # The tree has counted each of these nodes already.
        room = np.minimum(self._max_nodes - incumbents.nodes, _NODES * len(nodes))[nodes.member]
        budget = np.minimum(1 + room // np.bincount(nodes.member)[nodes.member], _NODES).astype(np.int32)
        if self._needs_basis and len(nodes):
            self._needs_basis = False
            _, basic = self._run(nodes[:1], np.ones(1, np.int32))
            self._start = _simplex_start(self._relaxed.A, basic[0])
        left = [nodes[:0]]
        for first in range(0, len(nodes), self.width):
            own = slice(first, first + self.width)
            if incumbents.monitor.stop:
                left.append(nodes[own])
            else:
                left.append(self._settle(nodes[own], self._run(nodes[own], budget[own])[0]))
        return joined(*left)

    def _run(self, nodes: Nodes, budget: np.ndarray) -> tuple[Search, np.ndarray]:
        problem = self._problem
        incumbents = problem.incumbents
        count = len(nodes)
        slot = np.minimum(np.arange(self.width), count - 1)
        member = nodes.member[slot]
        data = {name: nodes.data[name][slot] for name in ("lower", "upper", "side", "column", "moved")}
        constant = problem.constant(member)
        lower, upper = (widened(side, self._spare) for side in problem.whole_box(member, data["lower"], data["upper"]))
        branch = (data["side"] * lower.shape[1] + problem.columns[data["column"]]).astype(np.int32)
        first = OpenNode(lower, upper, nodes.bound[slot] - constant, nodes.depth[slot], branch, data["moved"])

        tries = np.ones((self.width, 2, lower.shape[1]))
        gains = np.zeros_like(tries)
        tries[..., problem.columns] = self._costs.weights(member)
        gains[..., problem.columns] = self._costs.rates(member) * tries[..., problem.columns]
        search = Search(
            open=first,
            count=(np.arange(self.width) < count).astype(np.int32),
            best=incumbents.objective[member] - constant,
            x=np.full_like(lower, np.nan),
            floor=np.full(self.width, np.inf),
            gains=gains.reshape(self.width, -1),
            tries=tries.reshape(self.width, -1),
            visited=np.zeros(self.width, np.int32),
            budget=budget[slot],
            steps_left=np.full(self.width, self._steps, np.int32),
            is_stuck=np.zeros(self.width, bool),
        )
        aim = Aim(
            problem.least_improvement()[member],
            np.full(1, _GAP_MARGIN * incumbents.gap),
            incumbents.cost_unit[member],
            incumbents.constant[member] + constant,
        )
        relaxed, start = jax.tree.map(lambda array: for_members(array, member), (self._relaxed, self._start))
        c = copy_for_members(problem.program.c + self._cost_shift, member)
        found, basic = self._in_shares((relaxed._replace(c=widened(c, self._spare)), start, aim, search), count)
        learnt = {name: getattr(found, name) - getattr(search, name)[:count] for name in ("gains", "tries")}
        return found._replace(**learnt), basic

    def _in_shares(self, arguments: tuple, count: int) -> tuple[Search, np.ndarray]:
        """The first `count` plunges. They know nothing of each other, so each thread can take a share."""
        size = min(max(self.width // 2 ** (thread_count() - 1).bit_length(), _LEAST_SHARE), self.width)
        size = size if self.width % size == 0 else self.width

        def share(first: int) -> tuple:
            return jax.tree.map(lambda leaf: leaf if len(leaf) == 1 else leaf[first : first + size], arguments)

        run = plunges.ready("full", self._is_sparse, *share(0))
        parts = on_threads(lambda first: jax.device_get(run(jax.tree.leaves(share(first)))), range(0, count, size))
        return jax.tree.map(lambda *leaves: np.concatenate(leaves)[:count], *parts)

    def _settle(self, nodes: Nodes, found: Search) -> Nodes:
        """Takes the points, the closed bounds and the pseudo-costs. Returns the open nodes."""
        problem = self._problem
        incumbents = problem.incumbents
        member = nodes.member
        has_point = np.isfinite(found.x[:, 0])
        if has_point.any():
            x = found.x[has_point, : len(problem.integer)]
            if problem.program.P is not None and not problem.integer.all():
                x = polished(select(problem.program, member[has_point]), problem.integer, x)
            problem.offer(member[has_point], x)
        self._costs.add(
            member, *(v.reshape(len(member), 2, -1)[..., problem.columns] for v in (found.gains, found.tries))
        )
        np.add.at(incumbents.nodes, member, np.maximum(found.visited - 1, 0))

        # If the check of the point failed, the plunge closed nodes by a cost that nothing has. Then it is void.
        constant = problem.constant(member)
        floor = problem.rounded_up(member, found.floor + constant)
        is_sound = floor >= incumbents.cutoff[member]
        incumbents.close(member[is_sound], floor[is_sound])

        parent, place = np.nonzero(is_sound[:, None] & (np.arange(DEPTH) < found.count[:, None]))
        own = jax.tree.map(lambda stack: stack[parent, place], found.open)
        side, column = np.divmod(own.branch, found.x.shape[1])
        bound = own.bound + constant[parent]
        data = {
            "lower": own.lower[:, problem.columns],
            "upper": own.upper[:, problem.columns],
            "guess": nodes.data["guess"][parent],
            "column": np.searchsorted(problem.columns, column).astype(np.int32),
            "side": side.astype(np.int32),
            "moved": own.moved,
            "before": bound,
            "is_hard": found.is_stuck[parent] & (place == found.count[parent] - 1),
        }
        still_open = Nodes(member[parent], problem.rounded_up(member[parent], bound), own.depth, data)
        return joined(still_open, nodes.updated(is_hard=~is_sound)[~is_sound])


def _padded_sizes(program: Program) -> tuple[int, int]:
    """Of the variables and the rows."""
    rows = program.b_ub.shape[1] + program.b_eq.shape[1]
    n, _, m = common_sizes(program.variables, 0, max(rows, 1))
    return n, m


def _simplex_start(A: np.ndarray, basic: np.ndarray | None = None) -> SimplexStart:
    """From [A, -I] v = 0. The rows' values are basic unless a regular basis is given."""
    _, m, n = A.shape
    T = A
    chosen = n + np.arange(m)
    if basic is not None:
        whole = np.c_[A[0], -np.eye(m)]
        try:
            T = -np.linalg.solve(whole[:, basic], np.delete(whole, basic, axis=1))[None]
            T[abs(T) < 1e-13] = 0  # a pivot skips the rows where its column is zero
            chosen = basic
        except np.linalg.LinAlgError:
            pass
    others = np.delete(np.arange(n + m), chosen)
    return SimplexStart(
        np.ascontiguousarray(T.mT if m > n else T), *(v[None].astype(np.int32) for v in (chosen, others))
    )


def _gram_start(P: np.ndarray, A: np.ndarray) -> GramStart:
    M = stacked(np.eye(P.shape[-1])[None], A)
    K = M @ np.linalg.solve(P, M.mT)
    squared = np.diagonal(K, axis1=1, axis2=2)
    return GramStart(K, np.where(squared > 0, squared, 1) ** -0.5)


def _diagonal_shift(program: Program, integer: np.ndarray) -> np.ndarray | None:
    """What to take from P's diagonal so that it is just definite. None unless every member's then is.

    A binary variable has z^2 = z, so its curvature can be traded for cost. Less of it gives higher bounds (Hammer and
    Rubin, 1970), and a little more makes a semidefinite P definite.
    """
    P = np.asarray(program.P)
    lower, upper = box(program)
    is_binary = integer & (lower >= 0).all(axis=0) & (upper <= 1).all(axis=0)
    eigenvalues = np.linalg.eigvalsh(P)
    size = eigenvalues[:, -1]
    if not (eigenvalues[:, 0] >= -1e-12 * size).all():
        return None
    # The least eigenvalue of the Schur complement on the binary variables is the most that they can lose.
    own, rest = np.flatnonzero(is_binary), np.flatnonzero(~is_binary)
    coupling = P[:, own[:, None], rest]
    schur = P[:, own[:, None], own] - coupling @ np.linalg.pinv(P[:, rest[:, None], rest]) @ coupling.mT
    spare = np.linalg.eigvalsh(schur)[:, 0] if len(own) else size
    shift = np.maximum(spare - _LEAST_CURVATURE * size, np.where(spare > _DEFINITE * size, 0, -np.inf))
    shift = shift[:, None] * is_binary
    least = np.linalg.eigvalsh(P - shift[..., None] * np.eye(len(integer)))[:, 0]
    return shift if (least > _DEFINITE * size).all() else None
