"""Dense matrices, factored through the normal equations (Wright, 1997, chapter 11).

Eliminating w = (Ax - primal_rhs) / dual_diagonal leaves H = P + A' dual_diagonal^-1 A. The last rows, B, are kept out
of H: the equalities, or all rows of a wide LP, whose H is then diagonal. They get a Schur complement:

    [H  B']                H = L L',      K = L^-1 B',      S = C + K'K.
    [B  -C],
"""

from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxopt_si.cones.grouping import grouped
from jaxopt_si.core.program import Program
from jaxopt_si.execution.lanes import inf_norm, total
from jaxopt_si.execution.linalg import (
    Cholesky,
    diagonal,
    fastest_cholesky,
    matvec,
    on_diagonal,
    transpose,
    transposed_copy,
    upper_gram,
    vecmat,
)
from jaxopt_si.execution.tiles import TiledCholesky
from jaxopt_si.kkt.inertia import Inertia, Spectral
from jaxopt_si.kkt.layout import Layout
from jaxopt_si.kkt.system import Factorisation, Regularisation, System

_WIDE = 0.75  # rows for each variable; below this, forming and factoring S takes fewer operations than H would


def is_wide(layout: Layout, is_quadratic: bool) -> bool:
    """Whether to factor a matrix of the rows' size. Only bounds then enter H."""
    rows = layout.inequalities + layout.equalities
    return not is_quadratic and not layout.cones and layout.bounds > 0 and 0 < rows < _WIDE * layout.variables


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class DenseSystem(System):
    """`rows` is the matrix's transpose, of shape (n, rows), the order in which A'A is fastest."""

    @staticmethod
    def of(program: Program) -> "DenseSystem":
        layout = Layout.of(program)
        ones = jnp.ones_like(program.c)
        edge = jnp.concatenate([-ones[: layout.lower], ones[: layout.upper]])
        matrix = replace(layout, lower=0, upper=0).join(program.G, program.G, program.A_ub, program.G, program.A_eq)
        P = None if program.P is None else (program.P + transpose(program.P)) / 2
        return DenseSystem(edge, transposed_copy(matrix), P, layout)

    def matrix_times(self, x: Array) -> Array:
        return vecmat(x, self.rows)

    def matrix_adjoint(self, z: Array) -> Array:
        return matvec(self.rows, z)

    def curvature(self, x: Array) -> Array:
        return jnp.zeros_like(x) if self.P is None else matvec(self.P, x)

    def diagonal(self) -> Array:
        assert self.P is not None
        return diagonal(self.P)

    def scaled_entries(self, row: Array | None, column: Array | None) -> Self:
        rows, P = self.rows, self.P
        if column is not None:
            rows = rows * column[:, None]
            P = None if P is None else P * (column[None] * column[:, None])
        return replace(self, rows=rows if row is None else rows * row[None], P=P)

    def row_sums(self, entries: Array) -> Array:
        return total(entries)

    def row_sizes(self) -> Array:
        return inf_norm(self.rows)

    def cone_blocks(self) -> list[Array]:
        blocks = []
        start = self.layout.inequalities
        for part in grouped(self.layout.cones).parts:
            blocks.append(self.rows[:, start : start + part.rows])
            start += part.rows
        return blocks

    def with_blocks(self, linear: Array, cone_blocks: list[Array]) -> Self:
        equalities = self.rows[:, self.rows.shape[1] - self.layout.equalities :]
        inequalities = self.rows[:, : len(linear)] * linear[None]
        return replace(self, rows=jnp.concatenate([inequalities, *cone_blocks, equalities], axis=1))

    def is_definite(self, shift: Array) -> Array:
        assert self.P is not None
        return fastest_cholesky(self.P, shift, 0.0).exists

    def factor_matrix(self, regularisation: Regularisation) -> Factorisation:
        dual_diagonal, relative_shift = regularisation.dual, regularisation.relative_shift
        shift = jnp.asarray(regularisation.primal)
        if regularisation.may_be_indefinite:
            H = upper_gram(self.rows * lax.rsqrt(dual_diagonal)[None]) + (0 if self.P is None else self.P)
            H = jnp.where(on_diagonal(H), H * (1 + relative_shift) + shift[None], H)
            return _NormalEquations(self, 1 / dual_diagonal, Spectral.of(H))
        if is_wide(self.layout, self.P is not None):
            return BlockCholesky.of(_Root(lax.rsqrt(shift)), self.rows, None, dual_diagonal, relative_shift)
        eliminated = len(dual_diagonal) - self.layout.equalities
        # Equalities enter H too, at unit weight: that changes no solution, and makes H definite.
        root = jnp.concatenate([lax.rsqrt(dual_diagonal[:eliminated]), jnp.ones_like(dual_diagonal[eliminated:])])
        gram = upper_gram(self.rows * root[None])
        block = fastest_cholesky(gram if self.P is None else gram + self.P, shift, relative_shift)
        kept = BlockCholesky.of(block, self.rows[:, eliminated:], None, dual_diagonal[eliminated:], relative_shift)
        return _NormalEquations(self, root**2, kept)


class _Root(NamedTuple):
    """The Cholesky factor of a diagonal matrix."""

    reciprocal: Array

    @property
    def exists(self) -> Array:
        return jnp.isfinite(total(self.reciprocal))

    def forward(self, rhs: Array) -> Array:
        return rhs * (self.reciprocal if rhs.ndim == self.reciprocal.ndim else self.reciprocal[:, None])

    def backward(self, rhs: Array) -> Array:
        return self.forward(rhs)


class BlockCholesky(NamedTuple):
    """Of the block matrix above. Either of its two parts may be empty."""

    block: Cholesky | TiledCholesky | _Root | None
    coupling: Array  # K
    schur: Cholesky | TiledCholesky | None

    @staticmethod
    def of(
        block: Cholesky | TiledCholesky | _Root | None,
        B_transposed: Array,
        C: Array | None,
        shift: Array,
        relative_shift: Array | float,
    ) -> "BlockCholesky":
        """`shift` is added to the diagonal of C."""
        if not len(shift):
            return BlockCholesky(block, B_transposed, None)
        coupling = B_transposed if block is None else block.forward(B_transposed)
        S = upper_gram(transposed_copy(coupling))
        return BlockCholesky(block, coupling, fastest_cholesky(S if C is None else S + C, shift, relative_shift))

    @property
    def inertia(self) -> Inertia:
        return Inertia(*(self.exists.astype(jnp.int32) * size for size in self.coupling.shape[:2]))

    @property
    def exists(self) -> Array:
        last = self.schur or self.block  # a failure of the block carries over
        assert last is not None
        return last.exists

    def solve(self, dual_rhs: Array, primal_rhs: Array) -> tuple[Array, Array]:
        half = dual_rhs if self.block is None else self.block.forward(dual_rhs)
        w = primal_rhs
        if self.schur is not None:
            w = self.schur.solve(vecmat(half, self.coupling) - primal_rhs)
            half = half - matvec(self.coupling, w)
        return half if self.block is None else self.block.backward(half), w


class _NormalEquations(NamedTuple):
    system: DenseSystem
    weight: Array  # of each row in H
    kept: BlockCholesky | Spectral

    @property
    def _eliminated(self) -> int:
        """The rows whose multipliers follow from x."""
        return len(self.weight) - (self.system.layout.equalities if isinstance(self.kept, BlockCholesky) else 0)

    @property
    def inertia(self) -> Inertia:
        return self.kept.inertia.plus(0, self._eliminated)

    @property
    def exists(self) -> Array:
        return self.kept.exists

    def solve(self, dual_rhs: Array, primal_rhs: Array) -> tuple[Array, Array]:
        x, on_kept = self.kept.solve(
            dual_rhs + self.system.matrix_adjoint(self.weight * primal_rhs), primal_rhs[self._eliminated :]
        )
        w = self.weight * (self.system.matrix_times(x) - primal_rhs)
        return x, jnp.concatenate([w[: self._eliminated], on_kept])
