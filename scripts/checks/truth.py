"""Answers to one problem that owe nothing to this library: other solvers, and enumeration."""

import itertools

import clarabel
import numpy as np
from scipy import sparse
from scipy.optimize import linprog

from jaxopt_si import Status
from scripts.benchmarks.rivals import clarabel_cone
from scripts.checks import kkt

UNKNOWN = Status.NUMERICAL_ERROR, np.nan


def _by_highs(problem, has_cost=True):
    d = kkt.complete(problem)
    on = np.isfinite(d["b_ub"])
    return linprog(has_cost * d["c"], d["A_ub"][on], d["b_ub"][on], d["A_eq"], d["b_eq"], np.c_[d["lower"], d["upper"]])


def highs(problem):
    """(status, objective) of an LP. Feasibility is settled first, as HiGHS may not tell it from unboundedness."""
    found = _by_highs(problem)
    if found.status == 0:
        return Status.OPTIMAL, found.fun
    if found.status not in (2, 3):
        return UNKNOWN
    return (Status.UNBOUNDED, -np.inf) if _by_highs(problem, False).status == 0 else (Status.INFEASIBLE, np.inf)


def point_of(problem):
    """Of an LP or QP that has an optimum."""
    return np.array(by_clarabel(problem, 1e-9).x if "P" in problem else _by_highs(problem).x)


def by_clarabel(problem, tol=1e-10):
    d = kkt.complete(problem)
    identity = np.eye(len(d["c"]))
    A, b = np.vstack([d["A_ub"], -identity, identity]), np.r_[d["b_ub"], -d["lower"], d["upper"]]
    on = np.isfinite(b)
    cones = [clarabel.ZeroConeT(len(d["b_eq"])), clarabel.NonnegativeConeT(on.sum())]
    cones += map(clarabel_cone, d["cones"])
    settings = clarabel.DefaultSettings()
    settings.verbose, settings.tol_feas, settings.tol_gap_abs, settings.tol_gap_rel = False, tol, tol, tol
    rows = sparse.csc_matrix(np.vstack([d["A_eq"], A[on], d["G"]])), np.r_[d["b_eq"], b[on], d["h"]]
    return clarabel.DefaultSolver(sparse.csc_matrix(np.triu(d["P"])), d["c"], *rows, cones, settings).solve()


def convex_truth(problem):
    """(status, objective). A ray shows unboundedness only if there is a feasible point."""
    if "P" not in problem and "cones" not in problem:
        return highs(problem)
    found = by_clarabel(problem, 1e-9)
    if str(found.status) == "DualInfeasible":
        found = by_clarabel(problem | {"c": 0 * problem["c"]}, 1e-9)
        if str(found.status) == "Solved":
            return Status.UNBOUNDED, -np.inf
    known = {"Solved": (Status.OPTIMAL, found.obj_val), "PrimalInfeasible": (Status.INFEASIBLE, np.inf)}
    return known.get(str(found.status), UNKNOWN)


def least_of(values):
    least = np.min([np.inf, *values])
    if np.isnan(least):
        return UNKNOWN
    return {np.inf: Status.INFEASIBLE, -np.inf: Status.UNBOUNDED}.get(least, Status.OPTIMAL), least


def integer_truth(problem, integer):
    """One convex problem for each choice of the integers."""
    ranges = [np.arange(np.ceil(problem["lower"][j]), problem["upper"][j] + 1e-9) for j in np.flatnonzero(integer)]

    def with_integers(values):
        bounds = {side: problem[side].copy() for side in ("lower", "upper")}
        bounds["lower"][integer] = bounds["upper"][integer] = values
        return convex_truth(problem | bounds)[1]

    return least_of(map(with_integers, itertools.product(*ranges)))


def faces(problem):
    """For each set of at most n constraints: its rows and right-hand sides. Also returns the test of feasibility."""
    n = len(problem["c"])
    A = np.r_[problem["A_ub"], np.eye(n), -np.eye(n)]
    b = np.r_[problem["b_ub"], problem["upper"], -problem["lower"]]
    subsets = [list(rows) for count in range(n + 1) for rows in itertools.combinations(range(len(b)), count)]
    return [(A[rows], b[rows]) for rows in subsets], lambda x: (A @ x <= b + 1e-9).all()


def quadratic_truth(problem):
    """The least of any quadratic on a polytope is a stationary point of one of its faces."""
    P, c = problem["P"], problem["c"]
    candidates, is_feasible = faces(problem)
    values = []
    for A, b in candidates:
        K = np.block([[P, A.T], [A, np.zeros((len(b), len(b)))]])
        if abs(np.linalg.det(K)) > 1e-12 and is_feasible(x := np.linalg.solve(K, np.r_[-c, b])[: len(c)]):
            values.append(x @ P @ x / 2 + c @ x)
    return least_of(values)


def outside_ball_truth(problem):
    """The least of c'x with |x| >= radius is at a vertex, or where an edge crosses the sphere."""
    n, radius = len(problem["c"]), problem["radius"]
    candidates, is_feasible = faces(problem)
    points = []
    for A, b in candidates:
        if len(b) >= n - 1 and np.linalg.matrix_rank(A) == len(b):
            nearest = np.linalg.pinv(A) @ b
            along = np.linalg.svd(A)[2][-1] * (len(b) < n) * np.sqrt(max(radius**2 - nearest @ nearest, 0))
            points += [nearest + along, nearest - along]
    return least_of(problem["c"] @ x for x in points if is_feasible(x) and x @ x >= radius**2 - 1e-9)
