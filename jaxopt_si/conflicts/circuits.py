"""Makes a certificate of linear constraints irreducible, by linear algebra alone.

A set of rows is irreducibly infeasible just when it is the support of a vertex of {y: A'y = 0, b'y = -1, y >= 0}, where
an equality's y is free (Gleeson and Ryan, 1990). Its rows then have one dependence and no more. Without any one of them
the rest are independent, and so can even hold as equations. Moves within that polyhedron reach a vertex.
"""

import numpy as np
from scipy import linalg, sparse

ROUND_OFF = 100  # in units of eps
_NOISE = (1e-9, 1e-12, 1e-6, 0)  # fractions of the largest multiplier below which one may be zero, tried in turn
_MOST_ENTRIES = 2**24  # of the rows with multipliers, as a dense matrix
_MOST_ROUNDS = 6


def circuit(
    A: sparse.csr_array, b: np.ndarray, is_equality: np.ndarray, y: np.ndarray, eps: float
) -> np.ndarray | None:
    """The rows of an irreducible conflict, from multipliers y that are nearly a certificate. None if none is proved."""
    tried = set()
    for noise in _NOISE:
        rows = np.flatnonzero((abs(y) > noise * abs(y).max()) & np.isfinite(b))
        if len(rows) and len(rows) not in tried:
            tried.add(len(rows))
            own = A[rows]
            columns = np.unique(own.indices)
            if len(rows) * max(len(columns), len(rows)) <= _MOST_ENTRIES:
                kept = _irreducible(own[:, columns].toarray(), b[rows], is_equality[rows], y[rows], eps)
                if kept is not None:
                    return rows[kept]
    return None


def _irreducible(A: np.ndarray, b: np.ndarray, is_equality: np.ndarray, y: np.ndarray, eps: float) -> np.ndarray | None:
    rows = np.arange(len(y))
    for _ in range(_MOST_ROUNDS):
        # In units of y, the certificate is all ones, and each of its equations has terms of size one.
        terms = A[rows].T * y
        terms = terms[terms.any(axis=1)]
        terms /= abs(terms).sum(axis=1, keepdims=True)
        basis = _null_space(terms, ROUND_OFF * eps)
        factor = basis @ basis.sum(axis=0)
        gains = b[rows] * y
        is_vertex = basis.shape[1] == 1
        if basis.shape[1] > 1:
            factor = _vertex(factor, basis @ linalg.null_space((gains @ basis)[None]), abs(y))
        is_kept = np.where(is_equality[rows], abs(factor), factor) > eps**0.5 * abs(factor).max(initial=0)
        if not is_kept.any():
            return None
        if is_vertex and is_kept.all():
            holds = np.all(abs(terms @ factor) <= ROUND_OFF * eps * (abs(terms) @ abs(factor)))
            return rows if holds and gains @ factor < -ROUND_OFF * eps * (abs(gains) @ abs(factor)) else None
        rows, y = rows[is_kept], (y * factor)[is_kept]
    return None


def _null_space(M: np.ndarray, noise: float) -> np.ndarray:
    """By QR with pivoting, which is several times as fast as singular values are."""
    if not len(M):
        return np.eye(M.shape[1])
    R, order = linalg.qr(M, mode="r", pivoting=True, check_finite=False)
    rank = int(np.sum(abs(np.diagonal(R)) > noise))
    basis = np.zeros((M.shape[1], M.shape[1] - rank))
    basis[order] = np.r_[
        -linalg.solve_triangular(R[:rank, :rank], R[:rank, rank:], check_finite=False), np.eye(basis.shape[1])
    ]
    return linalg.qr(basis, mode="economic")[0] if basis.size else basis


def _vertex(factor: np.ndarray, moves: np.ndarray, cost: np.ndarray) -> np.ndarray:
    """Goes along each of the `moves` in turn, the way that does not raise the `cost`, until an entry vanishes."""
    factor = np.maximum(factor, 0)
    while moves.shape[1]:
        move = moves[:, 0] * (-1 if cost @ moves[:, 0] > 0 else 1)
        falls = np.flatnonzero(move < -(np.finfo(float).eps ** 0.5) * abs(move).max())
        if len(falls):
            gone = falls[np.argmin(factor[falls] / -move[falls])]
            factor = np.maximum(factor - move * factor[gone] / move[gone], 0)
            factor[gone] = 0
            # The later moves must leave it at zero. The largest pivot keeps them from growing.
            pivot = np.argmax(abs(moves[gone]))
            moves = np.delete(moves - np.outer(moves[:, pivot], moves[gone] / moves[gone, pivot]), pivot, axis=1)
        else:
            moves = moves[:, 1:]
    return factor
