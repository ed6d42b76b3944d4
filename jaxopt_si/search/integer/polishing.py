"""Makes a QP's point exact. Pivots on P's inverse leave it an error of epsilon times P's condition number."""

import numpy as np

from jaxopt_si.core.program import Program
from jaxopt_si.search.region import box, stacked, times

_ACTIVE = 1e-8  # of a row's terms; the points are good to about this
_DEPENDENT = 1e-14  # keeps the system regular where active rows repeat each other


def polished(program: Program, integer: np.ndarray, x: np.ndarray) -> np.ndarray:
    """One Newton step with the integers and the active constraints held. The program has a member for each point."""
    assert program.P is not None
    lower, upper = box(program)
    reach = _ACTIVE * (1 + abs(x))
    x = np.where(x < lower + reach, lower, np.where(x > upper - reach, upper, x))
    x = np.where(integer, np.round(x), x)
    is_free = ~integer & (lower < x) & (x < upper)

    A = stacked(program.A_ub, program.A_eq)
    slack = stacked(program.b_ub, program.b_eq) - times(A, x)
    is_active = abs(slack) <= times(abs(A), reach)
    A = A * is_active[..., None] * is_free[:, None]
    length = np.linalg.norm(A, axis=2)
    unit = np.where(length > 0, 1 / length, 0)
    A = A * unit[..., None]

    size = abs(program.P).max(axis=(1, 2), keepdims=True)
    P = np.where(is_free[:, None] & is_free[..., None], program.P / size, np.eye(len(integer)))
    gradient = (times(program.P, x) + program.c) / size[:, 0] * is_free
    K = np.block([[P, A.mT], [A, -_DEPENDENT * np.eye(A.shape[1]) + np.zeros((len(x), 1, 1))]])
    step = np.linalg.solve(K, np.c_[-gradient, np.where(is_active, slack * unit, 0)][..., None])[:, : len(integer), 0]
    return np.where((abs(step) <= reach).all(axis=1, keepdims=True), x + step, x)
