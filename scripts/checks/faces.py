"""The unique solution of an LP or QP and its gradient, from the optimality conditions on its face, in NumPy."""

import warnings
from typing import NamedTuple

import numpy as np
from scipy import linalg

from scripts.checks import kkt

_ROUNDS = 30  # of the primal-dual active-set method, which corrects another solver's face
_MARGIN = 1e-5  # the least slack or multiplier, as a share of its terms, that tells a face from its neighbour
_LEAST_WORTH = 1e-12  # the share of the objective below which a linear cost is a tie
_WORST_CONDITION = 1e9


class Exact(NamedTuple):
    x: np.ndarray
    objective: float
    gradient: np.ndarray  # of weights @ x, in c
    b_eq: np.ndarray  # likewise in that array
    b_ub: np.ndarray


def _inverse(K):
    """By LU in balanced units. None if K is singular."""
    if not K.any(axis=1).all():
        return None
    unit = np.ones(len(K))
    for _ in range(20):
        unit /= np.sqrt(abs(K * unit * unit[:, None]).max(axis=1) + 1e-300)
    with warnings.catch_warnings(action="error"):
        try:
            return linalg.inv(K * unit * unit[:, None]) * unit * unit[:, None]
        except (linalg.LinAlgError, linalg.LinAlgWarning, ValueError):
            return None


def _solved(K, inverse, rhs):
    v = inverse @ rhs
    for _ in range(3):
        v = v + inverse @ np.float64(rhs - np.longdouble(K) @ v)
    return v


def _independent(rows):
    _, R, order = linalg.qr(rows.T, mode="economic", pivoting=True)
    return np.sort(order[: np.sum(abs(np.diagonal(R)) > 1e-12 * abs(R).max(initial=0))])


def exact_solution(problem, near, weights):
    """From another solver's point `near` the optimum. None unless the solution is unique and well determined."""
    d = kkt.complete(problem)
    n, P, c = len(d["c"]), d["P"], d["c"]
    A, b = np.r_[d["A_ub"], -np.eye(n), np.eye(n)], np.r_[d["b_ub"], -d["lower"], d["upper"]]
    kept = _independent(d["A_eq"]) if len(d["b_eq"]) else np.zeros(0, int)
    is_active = b - A @ near < 1e-7 * (abs(A) @ np.full(n, abs(near).max()))
    for _ in range(_ROUNDS):
        rows, rhs = np.r_[d["A_eq"][kept], A[is_active]], np.r_[-c, d["b_eq"][kept], b[is_active]]
        K = np.block([[P, rows.T], [rows, np.zeros((len(rows), len(rows)))]])
        if (inverse := _inverse(K)) is None:
            return None
        v = _solved(K, inverse, rhs)
        x, z = v[:n], np.zeros(len(b))
        z[is_active] = v[n + len(kept) :]
        is_wrong = np.where(is_active, z < 0, A @ x > b)
        if not is_wrong.any():
            break
        is_active ^= is_wrong
    else:
        return None

    terms = abs(K) @ abs(v) + abs(rhs)
    size = abs(x).max() + 1e-300
    objective = x @ P @ x / 2 + c @ x
    has_slack = b - A @ x > _MARGIN * (abs(A) @ np.full(n, size))
    has_force = (abs(A) * z[:, None] > _MARGIN * terms[:n]).any(axis=1)
    is_worth_it = (z * abs(A).sum(axis=1) * size > _LEAST_WORTH * abs(c) @ abs(x)) | P.any()
    is_strict = np.where(is_active, has_force & is_worth_it, has_slack).all()
    if not is_strict or (abs(inverse[:n]) @ terms).max() > _WORST_CONDITION * size:
        return None
    adjoint = _solved(K, inverse, np.r_[weights, np.zeros(len(rows))])
    by_eq, by_row = np.full(len(d["b_eq"]), np.nan), np.zeros(len(b))
    if len(kept) == len(by_eq):  # dependent equalities cannot move one by one
        by_eq = adjoint[n : n + len(kept)]
    by_row[is_active] = adjoint[n + len(kept) :]
    return Exact(x, objective, -adjoint[:n], by_eq, by_row[: len(d["b_ub"])])
