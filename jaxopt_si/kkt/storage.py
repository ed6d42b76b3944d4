"""Stores a family's matrices in one of the storages, and makes a member's system from them."""

import math
from enum import Enum

import jax
import numpy as np

from jaxopt_si.core.limits import check_size
from jaxopt_si.core.program import MATRICES, Program
from jaxopt_si.core.sparse import Sparse, at_places
from jaxopt_si.core.types import Data
from jaxopt_si.execution.target import known_values, sample_on_host
from jaxopt_si.kkt.blocks.chain import chain_of
from jaxopt_si.kkt.blocks.system import BlockSystem
from jaxopt_si.kkt.dense import DenseSystem
from jaxopt_si.kkt.operators import Unstacked
from jaxopt_si.kkt.sparse.finite_bounds import FiniteBounds
from jaxopt_si.kkt.sparse.symbolic import symbolic_of
from jaxopt_si.kkt.sparse.system import SparseSystem
from jaxopt_si.kkt.system import System

_DENSEST = 0.5  # the fraction of nonzero entries past which a pattern is not worth reading
_SAMPLED_ROWS = 64


class Storage(Enum):
    DENSE = "dense"
    SPARSE = "sparse"
    BLOCKS = "block"  # a sparse program that has a chain

    @staticmethod
    def of(program: Program) -> "Storage":
        return Storage.SPARSE if program.is_sparse else Storage.DENSE

    def stored(self, program: Program) -> Program:
        return as_dense(program) if self is Storage.DENSE else as_all_sparse(program)


def system_of(program: Program, finite: FiniteBounds | None = None, storage: Storage | None = None) -> System:
    """Of one member, in its own `storage` unless one is given. A sparse one may keep only the `finite` bounds."""
    if not program.is_sparse:
        return DenseSystem.of(program)
    system = (BlockSystem if storage is Storage.BLOCKS else SparseSystem).of(program)
    return system if finite is None else system.with_only(finite)


def operators_of(program: Program, storage: Storage | None = None) -> System | Unstacked:
    """One member's products. Read where they lie, dense matrices need no unscaled copy beside a scaled one."""
    return system_of(program, None, storage) if program.is_sparse else Unstacked.of_member(program)


def factor_sizes(program: Program, storage: Storage) -> list[str]:
    """In words, what its storage has found out about the factorisation."""
    if not program.is_sparse:
        return []
    if storage is Storage.BLOCKS and (chain := chain_of(program)):
        sizes = [f"{chain.stages:,} stages of {chain.states} states and {chain.inputs} other variables"]
        return [*sizes, f"an arrow of {len(chain.arrow)}"] if len(chain.arrow) else sizes
    tables = symbolic_of(program).elimination
    sizes = [f"a sparse factor of {tables.entries:,} entries"]
    return [*sizes, f"a dense block of order {len(tables.dense):,}"] if len(tables.dense) else sizes


def as_dense(program: Program) -> Program:
    check_size(program.variables, program.rows, program.b_eq.shape[-1])
    return program.updated(**{name: M.todense() for name, M in _matrices(program).items() if isinstance(M, Sparse)})


def looks_sparse(program: Program) -> bool:
    """Judging by a few rows of the first member. A traced array hides its zeros."""
    matrices = _matrices(program).values()
    return sum(map(_entries, matrices)) <= _DENSEST * sum(math.prod(M.shape[-2:]) for M in matrices)


def as_all_sparse(program: Program) -> Program:
    """A dense matrix keeps the entries that are not zero in some member, so every member fits the pattern."""
    return program.updated(**{name: _sparse(M) for name, M in _matrices(program).items() if not isinstance(M, Sparse)})


def _matrices(program: Program) -> dict[str, Data]:
    return {name: M for name, M in program.arrays().items() if name in MATRICES}


def _entries(M: Data) -> float:
    if isinstance(M, Sparse):
        return len(M.sparsity)
    size = math.prod(M.shape[-2:])
    sample = sample_on_host(M, 2, 1)
    if sample is None or not sample.size:
        return size
    return size * np.mean(sample[0, :: -(-M.shape[-2] // _SAMPLED_ROWS)] != 0)


def _sparse(M: Data) -> Sparse:
    *batch, rows, columns = M.shape
    values = known_values(M)
    if values is None:
        return at_places(M.reshape(*batch, rows * columns), np.arange(rows * columns), (rows, columns))
    with jax.ensure_compile_time_eval():
        flat = values.reshape(math.prod(batch), rows * columns)
        places = np.flatnonzero(np.asarray(_is_used(flat)))
        return at_places(flat.take(places, axis=1).reshape(*batch, len(places)), places, (rows, columns))


def _is_used(flat: Data) -> Data:
    """For each column, whether any row has an entry there."""
    if not isinstance(flat, np.ndarray) or len(flat) == 1:
        return (flat != 0).any(axis=0)
    # One pass over the bits is as fast as memory allows. The shift drops the sign of a negative zero.
    return np.bitwise_or.reduce(flat.view(f"u{flat.itemsize}"), axis=0) << 1 != 0
