"""Classic problems of global optimisation, written so that JAX, SCIP and MAiNGO can all read them.

Each function takes a module with exp, sqrt, sin and cos, a list of variables, and perhaps a parameter. It returns the
objective, the values that must be at most zero, and those that must be zero.
"""

import itertools
import math
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

import jaxopt_si as si

HARTMANN_DEPTHS = (1, 1.2, 3, 3.2)
HARTMANN_STEEPNESS = (
    (10, 3, 17, 3.5, 1.7, 8),
    (0.05, 10, 17, 0.1, 8, 14),
    (3, 3.5, 1.7, 10, 17, 8),
    (17, 8, 0.05, 10, 0.1, 14),
)
HARTMANN_CENTRES = (
    (0.1312, 0.1696, 0.5569, 0.0124, 0.8283, 0.5886),
    (0.2329, 0.4135, 0.8307, 0.3736, 0.1004, 0.9991),
    (0.2348, 0.1451, 0.3522, 0.2883, 0.3047, 0.6650),
    (0.4047, 0.8828, 0.8732, 0.5743, 0.1091, 0.0381),
)


class Case(NamedTuple):
    model: Callable
    lower: list
    upper: list
    optimum: float
    integers: tuple = ()

    def solve(self, **options):
        def part(k):
            return lambda x, *params: jnp.asarray(self.model(jnp, jnp.unstack(x), *params)[k])

        _, inequalities, equalities = self.model(np, np.ones(len(self.lower)))
        return si.minimize_global(
            part(0),
            lower=self.lower,
            upper=self.upper,
            inequalities=[part(1)] if inequalities else [],
            equalities=[part(2)] if equalities else [],
            integrality=np.isin(np.arange(len(self.lower)), self.integers),
            **options,
        )


def camel(lib, x):
    a, b = x
    return 4 * a**2 - 2.1 * a**4 + a**6 / 3 + a * b - 4 * b**2 + 4 * b**4, [], []


def branin(lib, x):
    a, b = x
    valley = b - 1.275 * (a / math.pi) ** 2 + 5 * a / math.pi - 6
    return valley**2 + (10 - 1.25 / math.pi) * lib.cos(a) + 10, [], []


def shubert(lib, x):
    def ripple(v):
        return sum(j * lib.cos(j + v * (j + 1)) for j in (1, 2, 3, 4, 5))

    return ripple(x[0]) * ripple(x[1]), [], []


def hartmann(lib, x):
    total = 0
    for depth, steepness, centre in zip(HARTMANN_DEPTHS, HARTMANN_STEEPNESS, HARTMANN_CENTRES, strict=True):
        total -= depth * lib.exp(-sum(s * (v - c) ** 2 for s, v, c in zip(steepness, x, centre, strict=True)))
    return total, [], []


def rastrigin(lib, x):
    shifted = [v - 0.3 for v in x]
    return 10 * len(x) + sum(v**2 - 10 * lib.cos(math.tau * v) for v in shifted), [], []


def damped_wave(lib, x, phase=0.7):
    amplitude, decay, frequency = x
    sine = math.sin if isinstance(phase, float) else lib.sin
    misfit = 0
    for t in (k / 4 for k in range(1, 17)):
        measured = 2 * math.exp(-0.4 * t) * sine(3 * t + phase)
        misfit += (amplitude * lib.exp(-t * decay) * lib.sin(t * frequency) - measured) ** 2
    return misfit, [], []


def arm(lib, x, reach=1.4):
    links = list(zip((1, 0.8, 0.6), itertools.accumulate(x), strict=True))
    across = sum(length * lib.cos(heading) for length, heading in links)
    up = sum(length * lib.sin(heading) for length, heading in links)
    return sum(turn**2 for turn in x), [], [across - reach, up - 0.9]


def haverly(lib, x):
    sour, sweet, pool_1, pool_2, direct_1, direct_2, quality = x
    product_1, product_2 = pool_1 + direct_1, pool_2 + direct_2
    cost = 6 * sour + 16 * sweet + 10 * (direct_1 + direct_2) - 9 * product_1 - 15 * product_2
    limits = [quality * pool_1 + 2 * direct_1 - 2.5 * product_1, quality * pool_2 + 2 * direct_2 - 1.5 * product_2]
    mixing = [sour + sweet - pool_1 - pool_2, 3 * sour + sweet - quality * (pool_1 + pool_2)]
    return cost, [*limits, product_1 - 100, product_2 - 200], mixing


def crescent(lib, x):
    a, b = x
    height = (b - 5) ** 2
    return (a - 10) ** 3 + (b - 20) ** 3, [100 - (a - 5) ** 2 - height, (a - 6) ** 2 + height - 9.1**2], []


def reactors(lib, x):
    a_1, a_2, b_1, b_2, volume_1, volume_2 = x
    rate_a, rate_b = 0.09755988, 0.0391908
    first = [a_1 + rate_a * a_1 * volume_1 - 1, b_1 + a_1 + rate_b * b_1 * volume_1 - 1]
    second = [a_2 - a_1 + 0.99 * rate_a * a_2 * volume_2, b_2 - b_1 + a_2 - a_1 + 0.9 * rate_b * b_2 * volume_2]
    return -b_2, [lib.sqrt(volume_1) + lib.sqrt(volume_2) - 4], first + second


def vessel(lib, x):
    wall, cap, r, length = 0.0625 * x[0], 0.0625 * x[1], x[2], x[3]
    cost = 0.6224 * wall * r * length + 1.7781 * cap * r**2 + 3.1661 * wall**2 * length + 19.84 * wall**2 * r
    holds = math.pi * (r**2 * length + 4 * r**3 / 3)
    return cost, [0.0193 * r - wall, 0.00954 * r - cap, 1 - holds / 1_296_000], []


def spread(lib, x):
    *coordinates, least = x
    points = list(zip(coordinates[:5], coordinates[5:], strict=True))
    apart = [least - (a - c) ** 2 - (b - d) ** 2 for (a, b), (c, d) in itertools.combinations(points, 2)]
    return -least, apart + [left[0] - right[0] for left, right in itertools.pairwise(points)], []


CASES = {
    case.model.__name__: case
    for case in (
        Case(camel, [-3, -2], [3, 2], -1.0316284535),
        Case(branin, [-5, 0], [10, 15], 0.3978873577),
        Case(shubert, [-10, -10], [10, 10], -186.7309088),
        Case(hartmann, 6 * [0], 6 * [1], -3.3223680114),
        Case(rastrigin, 10 * [-5.12], 10 * [5.12], 0),
        Case(damped_wave, [0, 0, 0], [5, 2, 10], 1.037562844),
        Case(arm, 3 * [-math.pi], 3 * [math.pi], 2.149815493),
        Case(haverly, [0, 0, 0, 0, 0, 0, 1], [300, 300, 100, 200, 100, 200, 3], -400),
        Case(crescent, [13, 0], [100, 100], -6961.813876),
        Case(reactors, [0, 0, 0, 0, 1e-5, 1e-5], [1, 1, 1, 1, 16, 16], -0.3888114),
        Case(vessel, [1, 1, 10, 10], [99, 99, 200, 200], 6059.714335, integers=(0, 1)),
        Case(spread, 11 * [0], [*10 * [1], 2], -0.5),
    )
}
