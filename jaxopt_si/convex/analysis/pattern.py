"""Reads a family's structure off its shared matrices and a sample of the others, wherever their values are at hand.

A pattern is only a hint: members that do not fit it fail verification, and are rescued. Only its sizes are static.
"""

import functools
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import jax
import numpy as np

from jaxopt_si.core.program import CORE_NDIM, MATRICES, Program
from jaxopt_si.core.types import Data
from jaxopt_si.execution.target import sample_on_host
from jaxopt_si.kkt.sparse.finite_bounds import FiniteBounds

_SAMPLE = 8  # members
_WORTH_FOLDING = 0.25  # the least fraction of the rows
_LARGE = 32  # variables
_SPARSE = 0.15
_LEAST_PIVOT = 1e3  # in units of round-off: a smaller pivot of a balanced Cholesky factor is zero


class Mirrors(NamedTuple):
    """Pairs of rows a'x <= high and -a'x <= -low."""

    rows: Data  # those that are kept
    partner: Data  # of each, or the number of all rows if it has none
    place: Data  # of every row, among the kept ones and then their partners


class Slacks(NamedTuple):
    """Nonnegative variables with a linear cost, each of which loosens one row or one pair of mirrored rows."""

    kept: Data  # the other variables
    columns: Data
    place: Data  # of every variable, among the kept ones and then the slacks
    rows: Data  # (2, slacks), with the number of all rows for an absent second one
    of_row: Data  # or the number of slacks if the row has none


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Pattern:
    mirrors: Mirrors | None = None
    slacks: Slacks | None = None
    dependent: int = field(default=0, metadata={"static": True})  # equalities, at most
    is_diagonal: bool = field(default=False, metadata={"static": True})  # P; only where that saves much
    has_sparse_rows: bool = field(default=False, metadata={"static": True})  # of an LP; likewise
    may_be_definite: bool = field(default=True, metadata={"static": True})  # P, without slacks, where A_eq x = 0
    finite: FiniteBounds | None = field(default=None, metadata={"static": True})  # for sparse steps


def find_pattern(program: Program) -> Pattern:
    samples = {
        name: sample_on_host(array, CORE_NDIM[name], _SAMPLE)
        for name, array in program.arrays().items()
        if name in (*MATRICES, "lower", "upper")
    }
    is_shared = all(one is None or len(one) == 1 for one in map(samples.get, MATRICES))
    bounds = _Frozen(_may_be_slack(samples, program.variables))
    matrices = tuple(_Frozen(samples.get(name)) for name in MATRICES)
    sizes = (program.P is not None, program.b_eq.shape[-1], program.cones)
    return (_remembered if is_shared else _analysed)(matrices, bounds, *sizes)


class _Frozen:
    """An array as the key of a cache."""

    def __init__(self, array: np.ndarray | None) -> None:
        self.array = array

    @functools.cached_property
    def _key(self) -> tuple | None:
        return None if self.array is None else (self.array.shape, self.array.dtype, self.array.tobytes())

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Frozen) and self._key == other._key


def _may_be_slack(samples: dict[str, np.ndarray | None], n: int) -> np.ndarray:
    lower = samples.get("lower")
    upper = samples.get("upper", np.full((1, n), np.inf))
    if lower is None or upper is None:
        return np.zeros(n, bool)
    return (lower == 0).all(axis=0) & ((upper == 0) | (upper == np.inf)).all(axis=0)


def _analysed(
    matrices: tuple[_Frozen, ...], bounds: _Frozen, is_quadratic: bool, equalities: int, cones: tuple
) -> Pattern:
    P, A, E, G = (frozen.array for frozen in matrices)
    assert bounds.array is not None
    n = len(bounds.array)
    with np.errstate(all="ignore"):
        dependent = (
            _dependent_rows(E) if E is not None else min(equalities, max(equalities - n, 0) + 4 + equalities // 8)
        )
        pattern = Pattern(dependent=dependent)
        is_known = A is not None and E is not None and G is not None and (P is not None or not is_quadratic)
        if A is not None and not cones:
            may_be_slack = np.zeros(n, bool)
            if is_known and P is not None and E is not None:
                may_be_slack = bounds.array & ~P.any(axis=(0, 1)) & ~E.any(axis=(0, 1))
            pattern = _with_folded_rows(pattern, A, may_be_slack)
        if P is not None and E is not None and not cones:
            kept = slice(None) if pattern.slacks is None else pattern.slacks.kept
            pattern = replace(pattern, may_be_definite=_is_definite(P[:, kept][..., kept], E[..., kept]))
        if P is not None and not cones:
            is_diagonal = n >= _LARGE and np.count_nonzero(P) == np.count_nonzero(np.diagonal(P, 0, 1, 2))
            pattern = replace(pattern, is_diagonal=bool(is_diagonal))
        if A is not None and E is not None and not is_quadratic and n >= _LARGE:
            entries = np.count_nonzero(A[0]) + np.count_nonzero(E[0])
            pattern = replace(pattern, has_sparse_rows=bool(entries < _SPARSE * (A[0].size + E[0].size)))
    return pattern


_remembered = functools.lru_cache(maxsize=8)(_analysed)


def _has_full_rank(H: np.ndarray) -> bool:
    """For a semidefinite matrix."""
    try:
        pivots = np.diagonal(np.linalg.cholesky(H)) ** 2
    except np.linalg.LinAlgError:
        return False
    return bool(np.all(pivots > _LEAST_PIVOT * np.finfo(H.dtype).eps * np.diagonal(H)))


def _first_finite(sample: np.ndarray) -> np.ndarray:
    return next((one for one in sample if np.isfinite(one).all()), np.zeros_like(sample[0]))


def _normalised(E: np.ndarray) -> np.ndarray:
    size = abs(E).max(axis=1, keepdims=True)
    return E / np.where(size > 0, size, 1)


def _dependent_rows(sample: np.ndarray) -> int:
    E = _normalised(_first_finite(sample))
    if not len(E) or _has_full_rank(E @ E.T):
        return 0
    return len(E) - int(np.linalg.matrix_rank(E)) if len(sample) == 1 else len(E)


def _is_definite(P_sample: np.ndarray, E_sample: np.ndarray) -> bool:
    P = _first_finite(P_sample)
    E = _normalised(_first_finite(E_sample))
    P = P + P.T
    is_diagonal = np.count_nonzero(P) == len(P) and np.all(np.diagonal(P) > 0)
    return (
        bool(is_diagonal) or _has_full_rank(P) or (len(E) > 0 and _has_full_rank(P + np.diagonal(P).max() * (E.T @ E)))
    )


def _with_folded_rows(pattern: Pattern, A: np.ndarray, may_be_slack: np.ndarray) -> Pattern:
    _, m, n = A.shape
    if not m:
        return pattern
    is_slack = may_be_slack
    if is_slack.any():
        entries: Data = A.any(axis=0)
        is_slack = is_slack & (A <= 0).all(axis=(0, 1)) & np.isin(entries.sum(axis=0), (1, 2))
        is_slack &= ~entries[entries[:, is_slack].sum(axis=1) > 1].any(axis=0)
    partner = _partners(A[..., ~is_slack])
    if np.sum(partner < m) >= _WORTH_FOLDING * m:
        pattern = replace(pattern, mirrors=mirrors_of(partner))
    if not is_slack.any() or is_slack.all():
        return pattern
    in_column: Data = A[..., is_slack].any(axis=0)
    first = np.argmax(in_column, axis=0)
    last = m - 1 - np.argmax(in_column[::-1], axis=0)
    if not np.all((first == last) | (partner[first] == last)):
        return pattern
    return replace(
        pattern, slacks=slacks_of(np.flatnonzero(is_slack), np.stack([first, np.where(first == last, m, last)]), m, n)
    )


def _partners(A: np.ndarray) -> np.ndarray:
    """For each row, the one that is its exact opposite in every member; or the number of rows."""
    _, m, n = A.shape
    signature = (A * np.cos(np.arange(1, n + 1) ** 2)).sum(axis=(0, 2))
    partner = np.full(m, m)
    if not np.isin(-signature, signature[signature != 0]).any():
        return partner
    waiting: dict[float, list[int]] = {}
    for row, key in enumerate(signature.tolist()):
        if key != 0 and waiting.get(-key):
            other = waiting[-key].pop()
            partner[[row, other]] = (other, row)
        else:
            waiting.setdefault(key, []).append(row)
    return partner


def mirrors_of(partner: np.ndarray) -> Mirrors:
    m = len(partner)
    rows = np.flatnonzero(partner > np.arange(m))
    place = np.zeros(m + 1, int)
    place[np.r_[rows, partner[rows]]] = np.arange(2 * len(rows))
    return Mirrors(*(index.astype(np.int32) for index in (rows, partner[rows], place[:m])))


def slacks_of(columns: np.ndarray, rows: np.ndarray, m: int, n: int) -> Slacks:
    kept = np.setdiff1d(np.arange(n), columns)
    of_row = np.full(m + 1, len(columns))
    of_row[rows] = np.arange(len(columns))
    return Slacks(
        *(index.astype(np.int32) for index in (kept, columns, np.argsort(np.r_[kept, columns]), rows, of_row[:m]))
    )
