"""Problems in stages: random ones for the tests, and three more families shaped like users' own."""

import numpy as np
from scipy import linalg

_BY_VARIABLE = ("c", "lower", "upper")


def random_chain(
    members, stages, states=3, inputs=2, rows=0, is_uneven=False, has_rates=False, has_arrow=False, seed=0
):
    """A strictly convex, feasible QP. Its plant is unstable. Rates tie the inputs of neighbouring stages in P."""
    rng = np.random.default_rng(seed)
    nu, nx = (size + is_uneven * rng.integers(0, 2, stages) for size in (inputs, states))
    first = np.r_[0, np.cumsum(nu + nx)]
    n = first[-1] + has_arrow
    P = np.eye(n) * rng.uniform(0.5, 2, (members, n, 1))
    A_eq, A_ub = [np.zeros((members, 0, n))], [np.zeros((members, 0, n))]
    for k in range(stages):
        u, x = first[k] + np.arange(nu[k]), first[k] + nu[k] + np.arange(nx[k])
        before = np.arange(first[k] - nx[k - 1], first[k]) if k else u[:0]
        A_eq.append(np.zeros((members, nx[k], n)))
        A_eq[-1][..., u] = rng.standard_normal((members, nx[k], nu[k]))
        A_eq[-1][..., before] = 1.1 * np.eye(nx[k], len(before)) + 0.1 * rng.standard_normal(
            (members, nx[k], len(before))
        )
        A_eq[-1][..., x] = -np.eye(nx[k]) * rng.uniform(0.9, 1.1, (members, nx[k], 1))
        A_ub.append(np.zeros((members, rows, n)))
        A_ub[-1][..., np.r_[u, x]] = rng.standard_normal((members, rows, nu[k] + nx[k]))
        if has_rates and k:
            change = np.eye(n)[u[0]] - np.eye(n)[first[k - 1]]
            P += rng.uniform(0.1, 1, (members, 1, 1)) * np.outer(change, change)
    A_eq, A_ub = np.hstack(A_eq), np.hstack(A_ub)
    if has_arrow:  # a disturbance on every state, and one budget for all the variables
        A_eq[..., -1] = rng.standard_normal(A_eq.shape[:2])
        A_ub = np.hstack([A_ub, rng.random((members, 1, n))])
    point = rng.uniform(-0.5, 0.5, (members, n))
    b_eq, b_ub = (np.einsum("bmn,bn->bm", A, point) for A in (A_eq, A_ub))
    data = {"P": P, "c": 2 * rng.standard_normal((members, n)), "A_eq": A_eq, "b_eq": b_eq, "A_ub": A_ub}
    return data | {
        "b_ub": b_ub + rng.random(b_ub.shape),
        "lower": -np.ones((members, n)),
        "upper": np.ones((members, n)),
    }


def with_trouble(data):
    """The first four members: infeasible, unbounded, with a stage whose inputs do nothing, and with a state that its
    equality leaves out."""
    data = {name: np.array(array) for name, array in data.items()}
    data["b_eq"][0, 0] = 1e3
    data["P"][1], data["lower"][1], data["upper"][1], data["b_ub"][1] = 0, -np.inf, np.inf, np.inf
    data["A_eq"][2, :, :2], data["b_eq"][2] = 0, 0
    data["A_eq"][3, -1, np.flatnonzero(data["A_eq"][3, -1] < -0.85)[-1]] = 0
    data["b_eq"][3], data["b_ub"][2:4] = 0, 1
    return data


def reordered(data, variables, rows):
    """`rows` has an order for some of the right-hand sides."""
    data = dict(data)
    for name in data.keys() & {*_BY_VARIABLE, "P", "A_eq", "A_ub"}:
        data[name] = data[name][..., variables]
    data["P"] = data["P"][..., variables, :]
    for rhs, order in rows.items():
        matrix = rhs.replace("b_", "A_")
        data[rhs], data[matrix] = data[rhs][..., order], data[matrix][..., order, :]
    return {name: np.ascontiguousarray(array) for name, array in data.items()}


def shuffled(data, seed=0):
    rng = np.random.default_rng(seed)
    rows = {rhs: rng.permutation(data[rhs].shape[-1]) for rhs in ("b_eq", "b_ub") if rhs in data}
    return reordered(data, rng.permutation(data["c"].shape[-1]), rows)


def walker(batch, seed=0, steps=16):
    """A legged robot's body: 12 states, and 12 foot forces in friction pyramids. States come first, and then forces."""
    rng = np.random.default_rng(seed)
    A = np.eye(12) + 0.04 * np.eye(12, k=6)
    A_eq = np.zeros((batch, steps, 12, 24 * steps))
    for k in range(steps):
        A_eq[:, k, :, 12 * k : 12 * k + 12] = np.eye(12)
        if k:
            A_eq[:, k, :, 12 * k - 12 : 12 * k] = -A - 0.002 * rng.standard_normal((batch, 12, 12))
        forces = slice(12 * (steps + k), 12 * (steps + k + 1))
        A_eq[:, k, 6:9, forces] = -0.04 * np.tile(np.eye(3), 4)
        A_eq[:, k, 9:, forces] = -0.04 * rng.standard_normal((batch, 3, 12))
    b_eq = np.zeros((batch, steps, 12))
    b_eq[:, :, 8] = -0.04 * 9.81
    b_eq[:, 0] += 0.3 * rng.standard_normal((batch, 12))
    pyramid = np.array([[1, 0, -0.6], [-1, 0, -0.6], [0, 1, -0.6], [0, -1, -0.6]])
    A_ub = np.hstack([np.zeros((16 * steps, 12 * steps)), np.kron(np.eye(4 * steps), pyramid)])
    return {
        "P": np.diag(np.repeat([10, 0.01], 12 * steps)),
        "c": np.zeros(24 * steps),
        "A_ub": A_ub,
        "b_ub": np.zeros(16 * steps),
        "A_eq": A_eq.reshape(batch, 12 * steps, -1),
        "b_eq": b_eq.reshape(batch, -1),
    }


def lane_keeping(batch, seed=0, steps=40):
    """A car at its own speed: 6 states, 2 inputs whose changes cost, and a full weight matrix on the states."""
    rng = np.random.default_rng(seed)
    flow = 0.5 * rng.standard_normal((6, 8)) - np.eye(6, 8)
    step = np.eye(6, 8) + 0.1 * flow * rng.uniform(0.7, 1.3, (batch, 1, 1))
    own, before = np.zeros((2, batch, 6, 8))
    own[..., :2], own[..., 2:], before[..., 2:] = -step[..., 6:], np.eye(6), -step[..., :6]
    root = rng.standard_normal((6, 6))
    rates = np.kron(np.diff(np.eye(steps), axis=0), np.eye(2, 8))
    b_eq = np.zeros((batch, 6 * steps))
    b_eq[:, :6] = rng.uniform(-2, 2, (batch, 6))
    limit = np.tile(np.r_[0.5, 0.5, np.full(6, np.inf)], steps)
    return {
        "P": np.kron(np.eye(steps), linalg.block_diag(0.1 * np.eye(2), root @ root.T / 6)) + rates.T @ rates,
        "c": np.zeros(8 * steps),
        "A_eq": np.kron(np.eye(steps), own) + np.kron(np.eye(steps, k=-1), before),
        "b_eq": b_eq,
        "lower": -limit,
        "upper": limit,
    }


def deblurring(batch, seed=0, samples=200):
    """A nonnegative signal from its blurred samples: a P with nineteen diagonals."""
    rng = np.random.default_rng(seed)
    blur = sum(np.exp(-k / 3) * np.eye(samples, k=-k) for k in range(10))
    spikes = rng.exponential(1, (batch, samples)) * (rng.random((batch, samples)) < 0.1)
    seen = spikes @ blur.T + 0.1 * rng.standard_normal((batch, samples))
    return {"P": blur.T @ blur + 0.01 * np.eye(samples), "c": 0.1 - seen @ blur, "lower": 0.0}


WORKLOADS = {walker: 64, lane_keeping: 64, deblurring: 128}
