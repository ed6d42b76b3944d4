"""A training step from PyTorch, forward and backward on a batch of 128, against cvxpylayers, qpth and Moreau."""

import functools
from typing import NamedTuple

import cvxpy as cp
import cvxpylayers.torch
import numpy as np
import torch
from qpth.qp import QPFunction

from jaxopt_si.torch import CvxpyLayer, as_torch
from scripts.benchmarks.timing import Entry, race
from scripts.problems import families, sparse_workloads, workloads

BATCH = 128


class Layer(NamedTuple):
    """Its one parameter is the linear cost."""

    problem: cp.Problem
    costs: np.ndarray
    for_qpth: tuple | None  # P, A_ub, b_ub, A_eq, b_eq
    slow_peers_solve: int = BATCH


def _quadratic(P, costs, constraints, for_qpth, **more):
    x, c = cp.Variable(len(P)), cp.Parameter(len(P))
    is_diagonal = np.array_equal(P, P[0, 0] * np.eye(len(P)))
    curved = P[0, 0] * cp.sum_squares(x) if is_diagonal else cp.sum_squares(np.linalg.cholesky(P).T @ x)
    return Layer(cp.Problem(cp.Minimize(curved / 2 + c @ x), constraints(x)), costs, (P, *for_qpth), **more)


def qp():
    data = families.qp(BATCH, 20, 40)
    P, A, b = (data[name][0] for name in ("P", "A_ub", "b_ub"))
    return _quadratic(P, data["c"], lambda x: [A @ x <= b], (A, b, [], []))


def markowitz():
    data = workloads.markowitz(BATCH)
    rows = np.r_[np.eye(50), -np.eye(50)], np.repeat([0.2, 0], 50), data["A_eq"], data["b_eq"]
    return _quadratic(data["P"], data["c"], lambda x: [cp.sum(x) == 1, x >= 0, x <= 0.2], rows)


def sudoku():
    """qpth needs independent equalities."""
    data = sparse_workloads.sudoku(BATCH)
    A, b = data["A_eq"], data["b_eq"]
    basis = np.linalg.svd(A, full_matrices=False)[0][:, : np.linalg.matrix_rank(A)].T
    rows = -np.eye(729), np.zeros(729), basis @ A, basis @ b
    return _quadratic(data["P"], data["c"], lambda x: [A @ x == b, x >= 0], rows, slow_peers_solve=8)


def entropy():
    """A softmax over 20 classes, none of which may get more than a fifth."""
    x, c = cp.Variable(20), cp.Parameter(20)
    problem = cp.Problem(cp.Minimize(c @ x - cp.sum(cp.entr(x))), [cp.sum(x) == 1, x <= 0.2])
    return Layer(problem, np.random.default_rng(0).standard_normal((BATCH, 20)), None)


def step(solve, costs):
    costs = torch.tensor(costs, requires_grad=True)
    (x,) = solve(costs)
    x.square().sum().backward()
    return x.detach().numpy()


def compare(make, scale):
    """The peers run at their default accuracy, which is lower than ours; the errors in x are printed."""
    torch.set_num_threads(1)
    problem, costs, for_qpth, few = make()
    model = problem, problem.parameters(), problem.variables()
    default = cvxpylayers.torch.CvxpyLayer(*model)
    entries = [Entry("ours", functools.partial(step, CvxpyLayer(*model), costs), True)]
    entries.append(Entry("cvxpylayers, default", functools.partial(step, default, costs[:few])))
    if for_qpth:
        P, *rows = (torch.tensor(np.array(array, float)) for array in for_qpth)
        by_qpth = QPFunction(verbose=-1)
        entries.append(Entry("qpth", functools.partial(step, lambda c: [by_qpth(P, c, *rows)], costs[:few])))
    race(entries, tol=np.inf)
    moreau = cvxpylayers.torch.CvxpyLayer(*model, solver="MOREAU")
    idle = as_torch(lambda c: [2 * c])
    times = race([entries[0], Entry("Moreau's layer", functools.partial(step, moreau, costs))], tol=np.inf)
    crossing = race([Entry("crossing alone", functools.partial(step, idle, costs))], repeats=20)
    print(f"  crossing is {crossing['crossing alone'] / times['ours']:.1%} of a step")


CASES = {
    f"from PyTorch: {make.__name__}": functools.partial(compare, make) for make in (qp, markowitz, sudoku, entropy)
}
