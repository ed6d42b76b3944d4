"""CVXPY models for layers. Each gives (problem, parameters, variables, draw), where draw(rng) gives values."""

import cvxpy as cp


def _normal(*parameters):
    return lambda rng: tuple(
        abs(v) if p.is_nonneg() else v for p in parameters for v in [rng.standard_normal(p.shape) + 0.0]
    )


def _model(objective, constraints, parameters, variables):
    return cp.Problem(cp.Minimize(objective), constraints), parameters, variables, _normal(*parameters)


def least_squares():
    x, A, b = cp.Variable(5), cp.Parameter((8, 5)), cp.Parameter(8)
    return _model(cp.sum_squares(A @ x - b), [x >= 0], [A, b], [x])


def sparsemax():
    x, scores = cp.Variable(10), cp.Parameter(10)
    return _model(cp.sum_squares(x) / 2 - scores @ x, [cp.sum(x) == 1, x >= 0], [scores], [x])


def on_a_ball():
    x, c, centre = cp.Variable(6), cp.Parameter(6), cp.Parameter(6)
    return _model(c @ x, [cp.norm(x - centre / 10) <= 1, x >= -0.5], [c, centre], [x])


def matrices():
    X, C = cp.Variable((2, 3)), cp.Parameter((2, 3))
    return _model(cp.sum_squares(X - C), [cp.sum(X, axis=0) <= [0, 0.5, 1]], [C], [X])


def attributes():
    x, S, y = cp.Variable(3, nonneg=True), cp.Variable((3, 3), symmetric=True), cp.Variable(bounds=[-0.3, 0.3])
    weight, C = cp.Parameter(3, nonneg=True), cp.Parameter((3, 3))
    objective = cp.sum_squares(S - C) + weight @ cp.abs(x) + cp.sum_squares(x - cp.diag(S) - y - 1) + y**2
    return _model(objective, [], [weight, C], [x, S, y])


MODELS = {
    model.__name__.replace("_", " "): model for model in (least_squares, sparsemax, on_a_ball, matrices, attributes)
}
