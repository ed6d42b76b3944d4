"""Sparse matrices whose pattern is a chain. Its dynamics are multiplied, and its stages factored, as dense blocks.

It takes the dynamics to hold exactly, and needs each state's own entry to be far from zero. A member for which that
fails is left to the sparse system.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxopt_si.core.program import Program
from jaxopt_si.execution.kernels import computed_once, own_loop
from jaxopt_si.execution.lanes import for_all_lanes, rows_at, rows_or_zero
from jaxopt_si.execution.linalg import add_diagonal
from jaxopt_si.execution.small_matrices import added
from jaxopt_si.execution.target import current_target
from jaxopt_si.kkt.blocks.arrow import Arrow, arrow
from jaxopt_si.kkt.blocks.chain import Blocks, Chain, chain_of
from jaxopt_si.kkt.blocks.reduction import CyclicReduction, cyclic_reduction
from jaxopt_si.kkt.blocks.riccati import Riccati, Stagewise, ends_before, riccati
from jaxopt_si.kkt.inertia import Inertia
from jaxopt_si.kkt.sparse.system import SparseSystem
from jaxopt_si.kkt.sparse.table_loop import product
from jaxopt_si.kkt.system import Factorisation, Regularisation


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class BlockSystem(SparseSystem):
    chain: Chain = field(kw_only=True, metadata={"static": True})

    @staticmethod
    def of(program: Program) -> "BlockSystem":
        chain = chain_of(program)
        assert chain is not None
        return BlockSystem(**vars(SparseSystem.laid_out(program, chain.symbolic)), chain=chain)

    def matrix_times(self, x: Array) -> Array:
        scattered = self._scattered_times(x)
        if not self.chain.states:
            return scattered
        dense = own_loop(lambda rows, z: _dynamics_times(self.chain, rows, z))(self.rows, _by_stage(self.chain, x))
        return scattered + rows_or_zero(_flat(dense), self.chain.dynamics_slot)

    def matrix_adjoint(self, z: Array) -> Array:
        scattered = self._scattered_adjoint(z)
        if not self.chain.states:
            return scattered
        dense = _dynamics_adjoint(self.chain, self.rows, rows_or_zero(z, self.chain.dynamics))
        return scattered + rows_or_zero(_flat(dense), self.chain.slot)

    def _scattered_times(self, x: Array) -> Array:
        return product(self.symbolic.times, self.rows if self.chain.scattered else self.rows[:0], x)

    def _scattered_adjoint(self, z: Array) -> Array:
        return product(self.symbolic.adjoint, self.rows if self.chain.scattered else self.rows[:0], z)

    def with_blocks(self, linear: Array, cone_blocks: list[Array]) -> Self:
        return super().with_blocks(linear, cone_blocks) if len(linear) or cone_blocks else self

    def is_definite(self, shift: Array) -> Array:
        if self.symbolic.curvature is None:
            return super().is_definite(shift)
        # With no rows, the states are inputs like any other.
        dual = jnp.ones_like(shift, shape=(self.symbolic.rows, *shift.shape[1:]))
        without_rows = replace(self, rows=jnp.zeros_like(self.rows))
        return without_rows._factor(Regularisation(shift, dual), has_dynamics=False).exists

    def factor_matrix(self, regularisation: Regularisation) -> Factorisation:
        return self._factor(regularisation, has_dynamics=True)

    def _factor(self, regularisation: Regularisation, has_dynamics: bool) -> "_BlockFactor":
        chain = self.chain
        shift = jnp.asarray(regularisation.primal)
        dual = jnp.maximum(regularisation.dual, regularisation.least_pivot)
        weight = jnp.where(for_all_lanes(chain.is_folded, dual) > 0, 1 / dual, 0)
        stagewise = self._stagewise(shift, weight, regularisation.relative_shift, has_dynamics)
        stages: Riccati | CyclicReduction
        if current_target().recurs_over_stages or regularisation.may_be_indefinite:
            stages = riccati(stagewise, chain.links + chain.states)
        else:
            stages = _members_first(_reduced, shift)(stagewise)
        factor = _BlockFactor(self, weight, stages, None, regularisation.may_be_indefinite)
        if not len(chain.arrow):
            return factor

        def multiply(v: Array) -> Array:
            x, w = jnp.split(v, [len(shift)])
            by_variable = self.curvature(x) + shift * x + self.matrix_adjoint(w)
            return jnp.concatenate([by_variable, self.matrix_times(x) - regularisation.dual * w])

        return factor._replace(arrow=arrow(chain.arrow, multiply, factor.without_arrow, jnp.concatenate([shift, dual])))

    def _stagewise(self, shift: Array, weight: Array, relative_shift: Array | float, has_dynamics: bool) -> Stagewise:
        chain = self.chain
        parts: list[tuple[Array, Blocks | None]] = [] if self.P is None else [(self.P, chain.of_P)]
        if chain.gram is not None and has_dynamics:
            scaled = self.rows[: chain.scattered] * rows_at(jnp.sqrt(weight), self.symbolic.A.row[: chain.scattered])
            parts.append((product(chain.gram, scaled, scaled), chain.of_gram))
        within = [rows_or_zero(values, own.within) for values, own in parts if own]
        backward = [rows_or_zero(values, own.backward) for values, own in parts if own and own.backward is not None]
        H, C = (added(own) if own else None for own in (within, backward))

        diagonal = _by_stage(chain, shift if self.P is None else shift + self.diagonal())
        diagonal += _marks(chain.variable == len(shift), diagonal)  # padding
        terms = diagonal if H is None else diagonal + jnp.moveaxis(jnp.diagonal(H, axis1=1, axis2=2), -1, 1)
        own, A = _dynamics(chain, self.rows)
        own += _marks(chain.dynamics == self.symbolic.rows, own)
        kept = chain.states if has_dynamics else 0
        return Stagewise(diagonal + relative_shift * terms, H, C, own[:, :kept], A[:, :kept])


def _members_first(fn: Callable, like: Array) -> Callable:
    """For an accelerator's libraries, whose batch axis comes first. It takes lanes."""
    return jax.vmap(fn, -1) if like.ndim > 1 else fn


def _reduced(chain: Stagewise) -> CyclicReduction:
    count, size = chain.diagonal.shape
    nothing = jnp.zeros((count, size, size), chain.diagonal.dtype)
    H = jax.vmap(add_diagonal)(nothing if chain.H is None else chain.H, chain.diagonal)
    C = nothing if chain.C is None else jnp.pad(chain.C, ((0, 0), (0, 0), (size - chain.C.shape[2], 0)))
    return cyclic_reduction(H, C)


def _marks(mask: np.ndarray, like: Array) -> np.ndarray:
    return mask.astype(like.dtype).reshape(mask.shape + (1,) * (like.ndim - mask.ndim))


def _flat(by_stage: Array) -> Array:
    return by_stage.reshape(-1, *by_stage.shape[2:])


def _by_stage(chain: Chain, x: Array) -> Array:
    return own_loop(lambda x: rows_or_zero(x, chain.variable))(x)


def _dynamics(chain: Chain, rows: Array) -> tuple[Array, Array]:
    """`own` and A. What comes before A in the list is in front of its first stage."""
    count, states = chain.dynamics.shape
    width = chain.inputs + chain.links + states
    end = len(rows) - count * states * width
    own = rows[end - count * states : end].reshape(count, states, *rows.shape[1:])
    return own, rows.reshape(-1, states, width, *rows.shape[1:]) if states else own[:, :, None]


def _dynamics_times(chain: Chain, rows: Array, z: Array) -> Array:
    own, A = _dynamics(chain, rows)
    (w,) = computed_once(jnp.concatenate([z[:, : chain.inputs], ends_before(z, chain.links + chain.states)], axis=1))
    return own * z[:, chain.inputs :] + added(A[-len(z) :, :, j] * w[:, None, j] for j in range(w.shape[1]))


def _dynamics_adjoint(chain: Chain, rows: Array, y: Array) -> Array:
    def in_w(rows: Array, y: Array) -> Array:
        A = _dynamics(chain, rows)[1]
        return added(A[-len(y) :, i] * y[:, i, None] for i in range(chain.states))

    def in_z(rows: Array, y: Array, w: Array) -> Array:
        padding = [(0, 1), (chain.inputs - chain.links, 0)] + [(0, 0)] * (w.ndim - 2)
        own = jnp.concatenate([w[:, : chain.inputs], _dynamics(chain, rows)[0] * y], axis=1)
        return own + jnp.pad(w[1:, chain.inputs :], padding)

    (y,) = computed_once(y)
    return own_loop(in_z)(rows, y, own_loop(in_w)(rows, y))


class _BlockFactor(NamedTuple):
    system: BlockSystem
    weight: Array  # of each folded row, and zero for the others
    stages: Riccati | CyclicReduction
    arrow: Arrow | None
    may_be_indefinite: bool

    @property
    def inertia(self) -> Inertia:
        chain = self.system.chain
        variables = int(np.sum(chain.slot < chain.variable.size))
        rows = self.system.symbolic.rows + len(chain.slot) - variables - len(chain.arrow)
        if isinstance(self.stages, Riccati):
            # Padding has added positive eigenvalues, and the stages' equalities are not all of the rows.
            padding = chain.variable.size - variables
            found = self.stages.inertia.plus(-padding, rows - math.prod(self.stages.reciprocal.shape[:2]))
        else:
            exists = (jax.vmap(lambda own: own.exists) if self.weight.ndim > 1 else lambda own: own.exists)(self.stages)
            found = Inertia(exists.astype(jnp.int32) * variables, exists.astype(jnp.int32) * rows)
        return found if self.arrow is None else found.plus(*self.arrow.inertia)

    @property
    def exists(self) -> Array:
        positive, negative = self.inertia
        n, m = self.system.symbolic.variables, self.system.symbolic.rows
        return (positive + negative == n + m) & (self.may_be_indefinite | (positive == n))

    def _on_chain(self, dual_rhs: Array, primal_rhs: Array) -> tuple[Array, Array]:
        system, chain = self.system, self.system.chain
        has_folded_rows = chain.is_folded.any()
        if has_folded_rows:
            dual_rhs = dual_rhs + system._scattered_adjoint(self.weight * primal_rhs)
        g = _by_stage(chain, dual_rhs)
        w = jnp.zeros_like(primal_rhs)
        if isinstance(self.stages, CyclicReduction):
            z = (jax.vmap(CyclicReduction.solve, (0, -1), -1) if g.ndim > 2 else CyclicReduction.solve)(self.stages, g)
        else:
            states = self.stages.A.shape[1]
            z, y = self.stages.solve(g, rows_or_zero(primal_rhs, chain.dynamics[:, :states]))
            w = rows_or_zero(_flat(y), chain.dynamics_slot) if states else w
        x = rows_or_zero(_flat(z), chain.slot)
        return x, w + self.weight * (system._scattered_times(x) - primal_rhs) if has_folded_rows else w

    def without_arrow(self, rhs: Array) -> Array:
        return jnp.concatenate(self._on_chain(*jnp.split(rhs, [len(self.system.chain.slot)])))

    def solve(self, dual_rhs: Array, primal_rhs: Array) -> tuple[Array, Array]:
        if self.arrow is None:
            return self._on_chain(dual_rhs, primal_rhs)
        rhs = jnp.concatenate([dual_rhs, primal_rhs])
        x, w = jnp.split(self.arrow.corrected(rhs, self.without_arrow(rhs)), [len(dual_rhs)])
        return x, w
