"""Stores a family's matrices all as `Sparse`, or all dense."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxopt_si.core.limits import check_size
from jaxopt_si.core.program import MATRICES, Program
from jaxopt_si.core.sparse import Sparse, Sparsity, at_places, with_sparsity
from jaxopt_si.core.types import Data
from jaxopt_si.execution.target import known_values, sample_on_host

_DENSEST = 0.5  # the share of nonzero entries past which a pattern is not worth reading
_SAMPLED_ROWS = 64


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


def with_guessed_slacks(program: Program) -> Program | None:
    """A dense QP whose A_ub is traced, as it would be if its nonnegative variables without curvature were slacks.

    Each then has an entry in one row, or in one of every so many, as in [A, -I] or [A, -I; -A, -I].
    """
    m, n = program.A_ub.shape[-2:]
    P, lower = (None if own is None else known_values(own) for own in (program.P, program.lower))
    if P is None or lower is None or known_values(program.A_ub) is not None:
        return None
    is_slack = (np.asarray(lower) == 0).reshape(-1, n).all(axis=0) & ~np.asarray(P).reshape(-1, n).any(axis=0)
    count = is_slack.sum()
    if not count or m % count:
        return None
    is_entry = np.ones((m, n), bool)
    is_entry[:, is_slack] = np.arange(m)[:, None] % count == np.arange(count)
    rows, columns = np.nonzero(is_entry)
    return program.updated(A_ub=_entries_at(program.A_ub, Sparsity(rows, columns, (m, n))))


def restricted(program: Program, sparsities: tuple[Sparsity, ...]) -> tuple[Program, Array]:
    """A dense QP with only those entries of its `MATRICES`, and whether that is all of them."""
    dense = _matrices(program)
    sparse = {name: _entries_at(dense[name], own) for name, own in zip(MATRICES, sparsities, strict=True)}
    fits = [jnp.count_nonzero(dense[name]) == jnp.count_nonzero(sparse[name].values) for name in MATRICES]
    return program.updated(**sparse), jnp.stack(fits).all()


def _entries_at(M: Data, sparsity: Sparsity) -> Sparse:
    return with_sparsity(M[..., sparsity.rows, sparsity.columns], sparsity)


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
