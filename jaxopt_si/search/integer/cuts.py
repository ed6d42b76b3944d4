"""Mixed-integer rounding cuts at the roots of linear problems (Marchand and Wolsey, 2001).

For a'x + g's <= beta in nonnegative integers x and reals s, with f the fraction of beta and f_j that of a_j:

    sum (floor(a_j) + max(f_j - f, 0) / (1 - f)) x_j + sum min(g_i, 0) / (1 - f) s_i <= floor(beta).

Each comes from a combination of rows with its slacks kept as variables, so it is valid for any weights: round-off in
the basis can make a cut weak, but not wrong.
"""

import numpy as np

from jaxopt_si.core.program import Program
from jaxopt_si.core.status import Status
from jaxopt_si.search.integer.problem import IntegerProblem
from jaxopt_si.search.region import box, select, stacked

_ROUNDS = 30
_MOST_TRIED = 100  # rows of the tableau in a round
_FRACTION_MARGIN = 0.01
_WIDEST_RANGE = 1e6  # of a cut's coefficients
_LEAST_DEPTH = 1e-4
_SAFETY = 1e-9  # of a cut's terms
_MOST_ENTRIES = 2**25  # of a family's matrices with their cuts
_STALLED = 0.01  # the share of the bound's whole rise below which three rounds have added too little
_PAYS = 1e-4  # the relative rise of the bound for which cuts are kept


def has_room_for_cuts(problem: IntegerProblem) -> bool:
    """Every member then has a matrix of its own."""
    program = problem.program
    members = len(problem.incumbents.status)
    entries = members * (program.rows + _slots(problem)) * program.variables
    return program.P is None and not program.cones and (members == 1 or entries <= _MOST_ENTRIES)


def _slots(problem: IntegerProblem) -> int:
    return int(np.clip(len(problem.columns), 8, 128))


def with_root_cuts(problem: IntegerProblem) -> bool:
    """Gives the problem a fixed number of further rows, and fills the running members'. Tells whether any were kept.

    Cuts that lose their multiplier make room for new ones.
    """
    incumbents = problem.incumbents
    member = incumbents.running
    plain = problem.program
    m = plain.b_ub.shape[1]
    no_cut = np.r_[np.zeros(plain.variables), np.inf]
    cuts = np.tile(no_cut, (len(incumbents.status), _slots(problem), 1))
    problem.use(_with_rows(plain, cuts))
    found = problem.relax(member, *problem.first_box(member))
    bounds = [found.bound]
    goes_on = np.ones(len(member), bool)
    for _ in range(_ROUNDS):
        goes_on &= (found.status == Status.OPTIMAL) & problem.fractions(found.x).any(axis=1)
        for k in np.flatnonzero(goes_on):
            own = cuts[member[k]]
            fresh = _best_cuts(select(problem.program, member[k : k + 1]), problem.integer, found.x[k])
            idle = np.flatnonzero(found.dual_ub[k, m:] <= 0)
            idle = idle[np.argsort(own[idle, :-1] @ found.x[k] - own[idle, -1], kind="stable")][: len(fresh)]
            own[idle] = fresh[: len(idle)]
            goes_on[k] = len(idle) > 0
        if not goes_on.any():
            break
        problem.program = _with_rows(plain, cuts)
        found = problem.relax(member, *problem.first_box(member), found.guess)
        bounds.append(found.bound)
        if len(bounds) > 4:
            goes_on &= bounds[-1] - bounds[-4] > _STALLED * (bounds[-1] - bounds[0])
    is_solved = np.isin(found.status, (Status.OPTIMAL, Status.INFEASIBLE))
    has_risen = bounds[-1] - bounds[0] > _PAYS * np.maximum(incumbents.cost_unit[member], abs(bounds[0]))
    cuts[member[~(is_solved & has_risen)]] = no_cut
    problem.program = _with_rows(plain, cuts)
    return bool(np.any(is_solved & has_risen))


def _with_rows(program: Program, cuts: np.ndarray) -> Program:
    return program.updated(A_ub=stacked(program.A_ub, cuts[..., :-1]), b_ub=stacked(program.b_ub, cuts[..., -1]))


def _best_cuts(program: Program, integer: np.ndarray, x: np.ndarray) -> np.ndarray:
    lower, upper = (side[0] for side in box(program))
    present = np.isfinite(program.b_ub[0])
    A = np.r_[program.A_ub[0][present], program.A_eq[0]]
    b = np.r_[program.b_ub[0][present], program.b_eq[0]]
    has_slack = np.arange(len(b)) < present.sum()
    inner = (x > lower + 1e-9) & (x < upper - 1e-9)
    tight = np.flatnonzero(b - A @ x <= 1e-9 * (abs(A) @ abs(x) + abs(b) + 1))
    lengths = np.linalg.norm(A[tight], axis=1) + 1e-300
    fraction = (abs(x - np.round(x)) * integer)[inner]
    sources = np.argsort(-fraction)[: min(_MOST_TRIED, np.sum(fraction > _FRACTION_MARGIN))]
    # Rows of the simplex tableau for the most fractional variables give Gomory's cuts.
    tableau = np.zeros((len(sources), len(b)))
    tableau[:, tight] = np.linalg.pinv(A[tight][:, inner] / lengths[:, None], 1e-10)[sources] / lengths
    tableau[abs(tableau) < 1e-11 * abs(tableau).max(axis=1, keepdims=True, initial=0)] = 0
    # Single rows, divided by the coefficient of an integer that is strictly inside its range, give knapsack cuts.
    row, column = (index[: 4 * _MOST_TRIED] for index in np.nonzero(A[tight] * (inner & integer)))
    single = np.zeros((len(row), len(b)))
    single[np.arange(len(row)), tight[row]] = 1 / abs(A[tight[row], column])
    weights = np.concatenate([tableau, -tableau, 2 * tableau, single, 2 * single])

    cuts = _rounded(weights, A, b, has_slack, integer, lower, upper, x)
    normals = cuts[:, :-1] / np.linalg.norm(cuts[:, :-1], axis=1, keepdims=True)
    depth = (cuts[:, :-1] @ x - cuts[:, -1]) / np.linalg.norm(cuts[:, :-1], axis=1)
    chosen: list[int] = []  # the deepest first, and none nearly parallel to an earlier one
    for k in np.argsort(-depth, kind="stable")[: np.sum(depth > _LEAST_DEPTH)]:
        if np.all(normals[chosen] @ normals[k] < 0.9):
            chosen.append(k)
    return cuts[chosen]


def _rounded(
    weights: np.ndarray,
    A: np.ndarray,
    b: np.ndarray,
    has_slack: np.ndarray,
    integer: np.ndarray,
    lower: np.ndarray,
    upper: np.ndarray,
    x: np.ndarray,
) -> np.ndarray:
    """The cut of each combination of the rows, with every variable measured from its nearer bound."""
    from_upper = upper - x < x - lower
    origin = np.where(from_upper, upper, lower)
    sign = np.where(from_upper, -1, 1)
    is_free = np.isinf(origin)
    origin = np.where(is_free, 0, origin)
    a = weights @ A
    a[abs(a) < 1e-13 * (abs(weights) @ abs(A))] = 0
    beta = weights @ b - a @ origin
    a = a * sign
    f = (beta - np.floor(beta))[:, None]
    is_fractional = abs(f[:, 0] - 0.5) < 0.5 - _FRACTION_MARGIN
    keeps_its_digits = abs(weights) @ abs(b) + abs(a) @ abs(origin) < 1e8
    usable = is_fractional & keeps_its_digits & ~a[:, is_free].any(axis=1)
    weights = weights[usable]
    a = a[usable]
    beta = beta[usable]
    f = f[usable]

    on_integers = np.floor(a) + np.maximum(a - np.floor(a) - f, 0) / (1 - f)
    own = sign * np.where(integer, on_integers, np.minimum(a, 0) / (1 - f))
    on_slacks = has_slack * np.minimum(weights, 0) / (1 - f)
    row = own - on_slacks @ A
    rhs = np.floor(beta) + own @ origin - on_slacks @ b
    # A tiny coefficient is traded for its worst case.
    size = abs(row).max(axis=1, keepdims=True, initial=0)
    tiny = (abs(row) < size / _WIDEST_RANGE) & (row != 0)
    worst = np.where(row > 0, lower, upper)
    worst = np.where(np.isinf(worst) & (abs(row) < 1e-13 * (abs(own) + abs(on_slacks) @ abs(A))), 0, worst)
    rhs = rhs - np.sum(row * np.where(tiny, worst, 0), axis=1)
    rhs += _SAFETY * (abs(rhs) + size[:, 0])
    sound = np.isfinite(rhs) & (size[:, 0] > 1e-7)
    return np.c_[np.where(tiny, 0, row), rhs][sound] / size[sound]
