"""CVXPY models with exponential and semidefinite cones. Each gives (problem, parameter, variable, batch)."""

import cvxpy as cp
import numpy as np


def entropic_transport(batch, rng, bins=6):
    places = rng.random((bins, 2))
    plan, masses = cp.Variable((bins, bins)), cp.Parameter((2, bins))
    cost = cp.sum(cp.multiply(np.linalg.norm(places[:, None] - places, axis=-1), plan)) - 0.1 * cp.sum(cp.entr(plan))
    problem = cp.Problem(cp.Minimize(cost), [cp.sum(plan, axis=1) == masses[0], cp.sum(plan, axis=0) == masses[1]])
    return problem, masses, plan, rng.dirichlet(np.full(bins, 3), (batch, 2))


def logistic_regression(batch, rng, points=30, features=5):
    """The parameter holds each point times its label."""
    weights, signed = cp.Variable(features), cp.Parameter((points, features))
    problem = cp.Problem(cp.Minimize(cp.sum(cp.logistic(-signed @ weights)) + cp.sum_squares(weights) / 2))
    return problem, signed, weights, rng.standard_normal((batch, points, features)) + 0.3


def log_optimal_portfolio(batch, rng, scenarios=30, assets=8):
    shares, returns = cp.Variable(assets, nonneg=True), cp.Parameter((scenarios, assets))
    problem = cp.Problem(cp.Maximize(cp.sum(cp.log(returns @ shares)) / scenarios), [cp.sum(shares) == 1])
    return problem, returns, shares, rng.lognormal(0, 0.4, (batch, scenarios, assets))


def nearest_correlation(batch, rng, order=6):
    X, target = cp.Variable((order, order), PSD=True), cp.Parameter((order, order))
    problem = cp.Problem(cp.Minimize(cp.sum_squares(X) / 2 - cp.sum(cp.multiply(target, X))), [cp.diag(X) == 1])
    values = rng.uniform(-1, 1, (batch, order, order))
    return problem, target, X, (values + values.mT) / 2**0.5


MODELS = (entropic_transport, logistic_regression, log_optimal_portfolio, nearest_correlation)


def as_arrays(problem, parameter, values):
    """The arguments of `solve_conic`, with a batch axis on those that the parameter changes."""
    from jaxopt_si.core.inputs import dense
    from jaxopt_si.cvxpy.solver import JaxoptSI, as_problem

    each = []
    for parameter.value in values:
        data = problem.get_problem_data(JaxoptSI())[0]
        each.append({name: dense(v) for name, v in as_problem(data, data["dims"]).arrays().items() if v is not None})
    differs = [name for name in each[0].keys() - {"cones"} if not np.array_equal(each[0][name], each[1][name])]
    return each[0] | {name: np.array([one[name] for one in each]) for name in differs}
