"""Random LPs and QPs that are ordinary to state, but whose numbers are awkward.

Each function gives (shared arrays, a function of `members` and `rng` that draws the members' own arrays).
"""

import numpy as np
from scipy import sparse


def _box(members, rng, n, rows):
    """Rows around a point of the unit box, about half of which bind."""
    A = rng.standard_normal((members, rows, n)) * (rng.random((members, rows, n)) < 0.4)
    b = np.einsum("bmn,bn->bm", A, rng.uniform(-0.5, 0.5, (members, n))) + rng.uniform(0.1, 1, (members, rows))
    return {"A_ub": A, "b_ub": b}


def _powers(members, rng, points):
    """1, t, t^2 and t^3 on an interval that is up to 30 widths from zero, and a noisy cubic to fit with them."""
    u = np.linspace(-1, 1, points)
    t = u + 10 ** rng.uniform(0, 1.5, (members, 1))
    y = rng.standard_normal((members, 4)) @ np.vander(u, 4).T + 0.3 * rng.standard_normal((members, points))
    return t[..., None] ** np.arange(4), y


def quantile_fits(points=30):
    """Nearly dependent columns in an LP."""

    def draw(members, rng):
        X, y = _powers(members, rng, points)
        errors = np.broadcast_to(np.c_[np.eye(points), -np.eye(points)], (members, points, 2 * points))
        level = rng.uniform(0.1, 0.9, (members, 1)) * np.ones(points)
        return {"c": np.c_[np.zeros((members, 4)), level, 1 - level], "A_eq": np.dstack([X, errors]), "b_eq": y}

    return {"lower": np.r_[np.full(4, -np.inf), np.zeros(2 * points)]}, draw


def bounded_fits(points=20):
    """Nearly dependent columns in a QP: least squares, with a variable and a limit for each error."""

    def draw(members, rng):
        X, y = _powers(members, rng, points)
        errors = np.broadcast_to(np.eye(points), (members, points, points))
        return {"c": np.zeros((members, 4 + points)), "A_eq": np.dstack([X, errors]), "b_eq": y}

    limit = np.r_[np.full(4, np.inf), np.full(points, 0.55)]
    return {"P": np.diag(np.r_[np.zeros(4), np.ones(points)]), "lower": -limit, "upper": limit}, draw


def assignments(n=6):
    """Costs over 15 decades."""
    sums = np.r_[np.kron(np.eye(n), np.ones(n)), np.kron(np.ones(n), np.eye(n))]
    shared = {"A_eq": sums, "b_eq": np.ones(2 * n), "lower": np.zeros(n * n)}
    return shared, lambda members, rng: {"c": 10 ** rng.uniform(0, 15, (members, n * n))}


def priced_boxes(n=12):
    """Costs of either sign over 15 decades."""

    def draw(members, rng):
        c = rng.choice([-1, 1], (members, n)) * 10 ** rng.uniform(-7.5, 7.5, (members, n))
        return _box(members, rng, n, 6) | {"c": c}

    return {"lower": -np.ones(n), "upper": np.ones(n)}, draw


def weighted_targets(n=12):
    """Weights over 15 decades, on the distances to a target."""

    def draw(members, rng):
        weights = 10 ** rng.uniform(-7.5, 7.5, (members, n))
        target = rng.uniform(-1.5, 1.5, (members, n))
        return _box(members, rng, n, 6) | {"P": weights[..., None] * np.eye(n), "c": -weights * target}

    return {"lower": -np.ones(n), "upper": np.ones(n)}, draw


def controllers(discount, horizon=40, step=0.3):
    """Data that dies away: a double integrator with bounded inputs, from starts of 1e-15 to 3."""
    A, B = np.array([[1, step], [0, 1]]), np.array([[step**2 / 2], [step]])
    weights = discount ** np.arange(horizon)
    by_states = sparse.eye(2 * horizon) - sparse.kron(sparse.eye(horizon, k=-1), A)
    limit = np.r_[np.full(2 * horizon, 20), np.ones(horizon)]
    shared = {
        "P": sparse.diags(np.r_[np.repeat(weights, 2), 0.1 * weights], format="csr"),
        "A_eq": sparse.hstack([by_states, -sparse.kron(sparse.eye(horizon), B)], format="csr"),
    }

    def draw(members, rng):
        start = rng.uniform(-3, 3, (members, 2)) * 10 ** np.minimum(rng.uniform(-15, 15, (members, 1)), 0)
        return {
            "c": np.zeros((members, 3 * horizon)),
            "b_eq": np.c_[start @ A.T, np.zeros((members, 2 * horizon - 2))],
        }

    return shared | {"lower": -limit, "upper": limit}, draw


def transports(sharpness, n=8):
    """Between two softmax outputs. The sharper they are, the further their masses die away."""
    sums = np.r_[np.kron(np.eye(n), np.ones(n)), np.kron(np.ones(n), np.eye(n))]

    def draw(members, rng):
        mass = np.exp(sharpness * rng.standard_normal((members, 2, n)))
        margins = mass / mass.sum(axis=2, keepdims=True)
        return {"c": rng.uniform(0.1, 1, (members, n * n)), "b_eq": margins.reshape(members, -1)}

    return {"A_eq": sparse.csr_array(sums), "lower": np.zeros(n * n)}, draw


def convex_fits(n=150):
    """Sparse rows whose active ones have a condition number of thousands."""

    def draw(members, rng):
        hinge = np.maximum(np.linspace(-1, 1, n) - rng.uniform(-0.8, 0.8, (members, 1)), 0)
        return {"c": -hinge - 0.1 * rng.standard_normal((members, n))}

    rows = sparse.csr_array(-np.diff(np.eye(n), 2, axis=0))
    return {"P": sparse.eye(n, format="csr"), "A_ub": rows, "b_ub": np.zeros(n - 2)}, draw
