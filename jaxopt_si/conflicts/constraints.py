"""A family's constraints as one numbered list, and the programs that weigh them or switch them off.

The order is: the rows' upper sides, their lower sides, the lower bounds, the upper bounds, the equalities, the cones.
"""

from typing import NamedTuple

import jax
import numpy as np
from scipy import sparse

from jaxopt_si.core.cone_types import ConeType, Exponential, Power, Semidefinite, cone_sizes
from jaxopt_si.core.program import Program
from jaxopt_si.core.result import Result
from jaxopt_si.core.sparse import Sparse
from jaxopt_si.kkt.storage import as_all_sparse

KINDS = ("ub", "lb", "lower", "upper", "eq", "cones")
_BALANCING_PASSES = 8


class Constraints(NamedTuple):
    """b - Ax lies in the orthant, at zero, and in the cones. `values` and b have a first axis of members, or of one."""

    A: Sparse
    b: np.ndarray
    counts: tuple[int, ...]  # of each kind
    cones: tuple[ConeType, ...]

    @staticmethod
    def of(program: Program) -> "Constraints":
        """For a program in NumPy with one batch axis."""
        program = as_all_sparse(program.updated(P=None))
        n = program.variables
        identity = Sparse(np.ones((1, n)), np.arange(n), np.arange(n), (n, n))
        sides = [(program.A_ub, program.b_ub, 1), (program.A_ub, program.b_lb, -1)]
        sides += [(identity, program.lower, -1), (identity, program.upper, 1)]
        blocks = [*sides, (program.A_eq, program.b_eq, 1), (program.G, program.h, 1)]
        counts = [0 if b is None else b.shape[-1] for _, b, _ in blocks]
        present = [
            (M, b, sign, first)
            for (M, b, sign), first in zip(blocks, np.cumsum([0, *counts]), strict=False)
            if b is not None
        ]
        A = Sparse(
            _side_by_side([sign * M.values for M, _, sign, _ in present]),
            np.concatenate([first + M.rows for M, _, _, first in present]),
            np.concatenate([M.columns for M, *_ in present]),
            (sum(counts), n),
        )
        b = _side_by_side([sign * b for _, b, sign, _ in present])
        return Constraints(A, b, (*counts[:-1], len(program.cones)), program.cones)

    @property
    def inequalities(self) -> int:
        return sum(self.counts[:4])

    @property
    def linear(self) -> int:
        return sum(self.counts[:5])

    @property
    def owner(self) -> np.ndarray:
        """The constraint of each row."""
        return np.r_[
            np.arange(self.linear), self.linear + np.repeat(np.arange(len(self.cones)), cone_sizes(self.cones))
        ].astype(int)

    def of_members(self, members: np.ndarray) -> "Constraints":
        A, b = jax.tree.map(lambda leaf: leaf if len(leaf) == 1 else leaf[members], (self.A, self.b))
        return self._replace(A=A, b=b)

    def matrix(self) -> sparse.csr_array:
        """Of the first member."""
        return sparse.csr_array((self.A.values[0], (self.A.rows, self.A.columns)), shape=self.A.shape[1:])

    def balanced(self) -> "Constraints":
        """In units where each constraint's and each variable's largest entry is about one (Ruiz, 2001).

        The factors are powers of two, which change no digit.
        """
        A, owner = self.A, self.owner
        size = np.where(np.isfinite(A.values), abs(A.values), 0)
        is_bound = (A.rows >= sum(self.counts[:2])) & (A.rows < self.inequalities)
        row, column = np.ones((len(size), sum(self.counts))), np.ones((len(size), A.shape[-1]))

        def largest(index: np.ndarray, like: np.ndarray, counts: np.ndarray | bool) -> np.ndarray:
            found = np.zeros_like(like)
            np.maximum.at(found.T, index, (size * row[:, owner[A.rows]] * column[:, A.columns] * counts).T)
            return np.where(found > 0, found, 1)

        for _ in range(_BALANCING_PASSES):
            row /= largest(owner[A.rows], row, True)
            column /= np.sqrt(largest(A.columns, column, ~is_bound))
        row /= largest(owner[A.rows], row, True)
        row, column = (np.exp2(np.round(np.log2(factor))) for factor in (row[:, owner], column))
        return self._replace(
            A=jax.tree.map(lambda values: values * row[:, A.rows] * column[:, A.columns], A), b=self.b * row
        )

    def _program(
        self, cost: np.ndarray, ub: np.ndarray, signs: np.ndarray, eq: np.ndarray, slack_of: np.ndarray
    ) -> Program:
        """With those rows as inequalities and as equalities. Each constraint may be loosened by a new variable."""
        A, n = self.A, self.A.shape[-1]
        entry = sparse.csr_array((1.0 + np.arange(len(A.rows)), (A.rows, A.columns)), shape=A.shape[1:])
        inward = np.concatenate([np.ones(self.linear), *map(_inside, self.cones)])

        def block(rows: np.ndarray, signs: np.ndarray | float = 1.0) -> tuple[Sparse, np.ndarray]:
            own = entry[rows].tocoo()
            values = A.values[:, own.data.astype(int) - 1] * (signs * np.ones(len(rows)))[own.row]
            loosened = np.flatnonzero((slack_of[self.owner[rows]] >= 0) & (inward[rows] != 0))
            places = np.r_[own.row, loosened], np.r_[own.col, n + slack_of[self.owner[rows[loosened]]]]
            return Sparse(
                _side_by_side([values, -inward[None, rows[loosened]]]), *places, (len(rows), n + len(cost))
            ), signs * self.b[:, rows]

        in_cones = np.arange(self.linear, len(self.owner))
        return Program(
            None, np.r_[np.zeros(n), cost], *block(ub, signs), *block(eq), None, None, *block(in_cones), self.cones
        )

    def elastic(self) -> Program:
        """The least t >= 0 by which all must be loosened. Its multipliers are the certificate of least 1-norm."""
        equalities = np.arange(self.inequalities, self.linear)
        signs = np.repeat([1.0, -1.0], [self.linear, len(equalities)])
        program = self._program(
            np.ones(1),
            np.r_[np.arange(self.linear), equalities],
            signs,
            equalities[:0],
            np.zeros(sum(self.counts), int),
        )
        return program.updated(lower=np.r_[np.full(self.A.shape[-1], -np.inf), 0])

    def elastic_multipliers(self, found: Result) -> np.ndarray:
        y = np.array(np.asarray(found.dual_ub)[:, : self.linear])
        y[:, self.inequalities :] -= np.asarray(found.dual_ub)[:, self.linear :]
        return np.c_[y, found.dual_cone]

    def feasibility(self, is_on: np.ndarray | None = None) -> Program:
        """Whether they can hold. With `is_on`, each of its rows is a member that has only the constraints it marks."""
        ub, eq = np.arange(self.inequalities), np.arange(self.inequalities, self.linear)
        slack_of = np.arange(sum(self.counts)) - self.inequalities
        if is_on is None:
            return self._program(np.zeros(0), ub, np.ones(len(ub)), eq, np.full_like(slack_of, -1))
        program = self._program(np.zeros(is_on.shape[1] - len(ub)), ub, np.ones(len(ub)), eq, slack_of)
        room = np.c_[np.full((len(is_on), self.A.shape[-1]), np.inf), np.where(is_on[:, len(ub) :], 0, np.inf)]
        return program.updated(b_ub=np.where(is_on[:, : len(ub)], program.b_ub, np.inf), lower=-room, upper=room)

    def multipliers(self, found: Result) -> np.ndarray:
        """Of each row, from a result of `feasibility`."""
        return np.c_[found.dual_ub, found.dual_eq, found.dual_cone]

    def weights(self, y: np.ndarray) -> np.ndarray:
        """Of each constraint, from the multipliers of the rows along a last axis."""
        heads = np.flatnonzero(np.diff(self.owner, prepend=-1))
        return np.maximum.reduceat(abs(y), heads, axis=-1)


def _side_by_side(arrays: list[np.ndarray]) -> np.ndarray:
    (members,) = np.broadcast_shapes(*(array.shape[:1] for array in arrays))
    return np.concatenate([np.broadcast_to(array, (members, array.shape[1])) for array in arrays], axis=1)


def _inside(cone: ConeType) -> np.ndarray:
    """A point inside it, in the user's order of rows."""
    if isinstance(cone, Exponential | Power):
        return np.array([-1.0, 1, 1] if isinstance(cone, Exponential) else [1.0, 1, 0])
    if isinstance(cone, Semidefinite):
        return np.isin(np.arange(cone.size), np.cumsum(np.arange(1, cone.order + 1)) - 1).astype(float)
    return np.eye(1, cone_sizes([cone])[0])[0]
