"""Semi-infinite problems that are convex but not linear. Each has a parameter p, and is also written for CVXPY."""

from collections.abc import Callable
from typing import Any, NamedTuple

import cvxpy as cp
import jax.numpy as jnp
import numpy as np

import jaxopt_si as si

TAPS = np.arange(8.0)


class Case(NamedTuple):
    f: Callable
    constraint: si.ForAll
    options: dict[str, Any]
    on_grid: Callable  # (x, t, p) -> the objective and the constraints at the points t
    exact: Callable | None = None  # p -> the optimum

    def solve(self, p, **options):
        return si.solve_sip(self.f, self.constraint, params=p, **self.options | options)

    def by_clarabel(self, p, points=4001):
        lower, upper = np.atleast_1d(self.constraint.lower, self.constraint.upper)
        axes = np.linspace(lower, upper, round(points ** (1 / len(lower))) * len(lower)).T
        t = np.squeeze([axis.ravel() for axis in np.meshgrid(*axes)])
        x = cp.Variable(self.options["n"])
        objective, constraints = self.on_grid(x, t, p)
        try:
            return cp.Problem(cp.Minimize(objective), constraints).solve(solver="CLARABEL"), x.value
        except cp.SolverError:  # so many rows are nearly the same
            return self.by_clarabel(p, points - 500)


def _size(*parts):
    return cp.norm(cp.vstack(parts), axis=0)


def _response_error(x, t, p):
    return jnp.abs(
        jnp.exp(jnp.asarray(TAPS * t).astype(complex) * -1j) @ x.astype(complex)
        - jnp.exp(jnp.asarray(p * t).astype(complex) * -1j)
    )


def _response_error_on_grid(x, t, p):
    return _size(*(wave(np.outer(t, TAPS)) @ x - wave(p * t) for wave in (np.cos, np.sin)))


CASES = {
    "disc around an arc of a parabola": Case(
        lambda x, p: x[2],
        si.ForAll(lambda x, t, p: x[2] - jnp.hypot(x[0] - t, x[1] - p * t**2), -1.0, 1.0),
        {"n": 3},
        lambda x, t, p: (x[2], [_size(x[0] - t, x[1] - p * t**2) <= x[2]]),
        lambda p: (1 + p**2) / (2 * p),
    ),
    "disc around an ellipse": Case(
        lambda x, p: x[2],
        si.ForAll(lambda x, t, p: x[2] - (x[0] - p * jnp.cos(t) - 3) ** 2 - (x[1] - jnp.sin(t)) ** 2, -1.0, 5.5),
        {"n": 3},
        lambda x, t, p: (x[2], [(x[0] - p * np.cos(t) - 3) ** 2 + (x[1] - np.sin(t)) ** 2 <= x[2]]),
        lambda p: p**2,
    ),
    "projection onto a disc of half-planes": Case(
        lambda x, p: (x[0] - p) ** 2 + (x[1] - 2) ** 2,
        si.ForAll(lambda x, t, p: 1 - x[0] * jnp.cos(t) - x[1] * jnp.sin(t), 0.0, 2 * np.pi),
        {"n": 2},
        lambda x, t, p: (cp.sum_squares(x - [p, 2]), [x[0] * np.cos(t) + x[1] * np.sin(t) <= 1]),
        lambda p: (np.hypot(p, 2) - 1) ** 2,
    ),
    "largest ellipse in a rounded square": Case(
        lambda x, p: -jnp.log(x).sum(),
        si.ForAll(
            lambda x, t, p: p + jnp.sin(2 * t) ** 2 / 9 + t / 7 - jnp.hypot(x[0] * jnp.cos(t), x[1] * jnp.sin(t)),
            0.0,
            1.5,
        ),
        {"n": 2, "lower": 0},
        lambda x, t, p: (
            -cp.sum(cp.log(x)),
            [_size(x[0] * np.cos(t), x[1] * np.sin(t)) <= p + np.sin(2 * t) ** 2 / 9 + t / 7],
        ),
    ),
    "fractional delay": Case(
        lambda x, p: x[-1] + x[:-1] @ x[:-1] / 100,
        si.ForAll(lambda x, t, p: x[-1] - _response_error(x[:-1], t, p), 0.0, 2.5),
        {"n": 9},
        lambda x, t, p: (x[-1] + cp.sum_squares(x[:-1]) / 100, [_response_error_on_grid(x[:-1], t, p) <= x[-1]]),
    ),
    "exponential envelope": Case(
        lambda x, p: jnp.exp(x).sum(),
        si.ForAll(lambda x, t, p: x[0] + x[1] * t - 1 / (1 + p * t**2), 0.0, 1.0),
        {"n": 2},
        lambda x, t, p: (cp.sum(cp.exp(x)), [x[0] + x[1] * t >= 1 / (1 + p * t**2)]),
    ),
    "robust entropy": Case(
        lambda x, p: x @ jnp.log(x),
        si.ForAll(lambda x, t, p: jnp.cos(p * t + TAPS[:5]) @ x - 0.02, 0.0, 1.0),
        {"n": 5, "lower": 0, "A_eq": np.ones((1, 5)), "b_eq": [1]},
        lambda x, t, p: (-cp.sum(cp.entr(x)), [np.cos(p * t[:, None] + TAPS[:5]) @ x >= 0.02, cp.sum(x) == 1]),
    ),
    "ball around a surface": Case(
        lambda x, p: x[3],
        si.ForAll(
            lambda x, t, p: x[3] - jnp.linalg.norm(x[:3] - jnp.append(t, p * t[0] * t[1] + t[0] ** 2)),
            [0.0, 0],
            [1.0, 2],
        ),
        {"n": 4},
        lambda x, t, p: (x[3], [_size(x[0] - t[0], x[1] - t[1], x[2] - p * t[0] * t[1] - t[0] ** 2) <= x[3]]),
    ),
    "log-sum-exp limit": Case(
        lambda x, p: -x[0] - 2 * x[1],
        si.ForAll(lambda x, t, p: p - jnp.logaddexp(x[0] * (1 + t), x[1] * (2 - t**2) + jnp.sin(3 * t)), 0.0, 1.0),
        {"n": 2},
        lambda x, t, p: (
            -x[0] - 2 * x[1],
            [cp.exp(x[0] * (1 + t)) + cp.exp(x[1] * (2 - t**2) + np.sin(3 * t)) <= np.exp(p)],
        ),
    ),
}
