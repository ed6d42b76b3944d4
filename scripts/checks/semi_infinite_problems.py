"""Linear semi-infinite problems with known optima. Run it to solve them all and check each on a million points."""

import functools
import itertools
import sys
import time
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy.special import eval_chebyt, gegenbauer

import jaxopt_si as si


class Case(NamedTuple):
    optimum: float
    c: Any
    constraint: si.ForAll
    more: dict[str, Any] = {}  # noqa: RUF012

    def solve(self, **options):
        return si.solve_lsip(self.c, self.constraint, **self.more, **options)

    def violation(self, x, count=10**6):
        """On random points and the box's corners."""
        fn, lower, upper = self.constraint.fn, np.array(self.constraint.lower), np.array(self.constraint.upper)
        share = np.random.default_rng(0).uniform(-0.01, 1.01, (count, *lower.shape)).clip(0, 1)
        extra = [self.more["params"]] if "params" in self.more else []
        least = jax.jit(jax.vmap(lambda t: jnp.min(jnp.asarray(fn(x, t, *extra)))))
        return -min(np.nanmin(least(lower + part * (upper - lower))) for part in np.split(share, 10))


def one_sided(n, which, optimum):
    def slack(x, t, which):
        return jnp.polyval(x[::-1], t, unroll=n) - jnp.stack([jnp.tan(t), 1 / (2 - t), 1 / (1 + t**2)])[which]

    return Case(optimum, 1 / np.arange(1, n + 1), si.ForAll(slack, 0.0, 1.0), {"params": which})


def two_sided(n, error, lower, upper, optimum, **more):
    """Minimises the largest |error(x, t)| over n coefficients."""
    limit = si.ForAll(lambda x, t: x[-1] + jnp.array([1.0, -1.0]) * error(x[:-1], t), lower, upper)
    return Case(optimum, np.eye(n + 1)[-1], limit, more)


def cosines(x, t):
    return jnp.cos(jnp.arange(len(x)) * t) @ x


def cosine_problem(n, optimum=np.nan):
    return two_sided(n, lambda x, t: cosines(x, t) + jnp.sqrt(2 * np.pi * t - t**2), 0.0, 2 * np.pi, optimum)


def polynomial_error(f, degree, optimum):
    return two_sided(degree + 1, lambda x, t: cosines(x, jnp.arccos(t)) - f(t), -1.0, 1.0, optimum)


def in_monomials(f, degree, lower, upper, optimum):
    powers = np.array([p for p in itertools.product(range(degree + 1), repeat=len(lower)) if sum(p) <= degree])

    def error(x, t):
        table = jnp.stack([t**k for k in range(degree + 1)])
        return x @ table[powers, np.arange(len(lower))].prod(axis=1) - f(*t)

    return two_sided(len(powers), error, lower, upper, optimum)


def low_pass():
    def error(x, t):
        return cosines(x, 2 * np.pi * jnp.array([0.2 * t, 0.25 + 0.25 * t])[:, None]) - jnp.array([1, 0])

    limit = si.ForAll(lambda x, t: x[-1] + jnp.array([[1], [-1]]) * error(x[:-1], t), 0.0, 1.0)
    return Case(0.0241806612602, np.eye(17)[-1], limit)


def delsarte():
    G = np.array([np.pad(gegenbauer(k, 3).coeffs / gegenbauer(k, 3)(1), (6 - k, 0)) for k in range(1, 7)])
    return Case(239, np.ones(6), si.ForAll(lambda x, t: -1 - jnp.polyval(x @ G, t, unroll=7), -1.0, 0.5), {"lower": 0})


def watson(x, point):
    s, t = point
    return x @ jnp.array([1, s, t, s**2, s * t, t**2]) - jnp.exp(s**2 + t**2)


ONE_SIDED = {
    3: (0.6490420932966572, 0.7, 0.8),
    6: (0.6160851514356737, 0.6931818181818182, 0.7855691056911),
    8: (0.6156532236333743, 0.6931481481481482, 0.7854029763115),
    12: (0.6156265655884837, 0.6931471813531614, 0.7853981755292),
    20: (0.6156264703873018, 0.6931471805599458, 0.7853981633975),
}
in_two = functools.partial(in_monomials, lambda s, t: jnp.log(s + t) * jnp.sin(s), lower=[0.0, 1], upper=[1, 2.5])
in_three = functools.partial(
    in_monomials, lambda s, t, u: jnp.cos(u) * (1 + s) ** t, lower=[0.0, 1, 0], upper=[1.0, 2, 1]
)
CASES = {
    f"one-sided {name} {n}": one_sided(n, which, optima[which])
    for n, optima in ONE_SIDED.items()
    for which, name in enumerate(("tan", "1/(2-t)", "1/(1+t^2)"))
} | {
    "parabola": Case(2 / 3, [2, 1], si.ForAll(lambda x, t: t * x[0] + (1 - t) * x[1] - t + t**2, 0.0, 1.0)),
    "Powell": Case(-1, [0, 1], si.ForAll(lambda x, t: x[0] * jnp.cos(t) + x[1] * jnp.sin(t) + 1, 0.0, 2 * np.pi)),
    "Oettershagen": two_sided(2, lambda x, t: t**2 - x[0] * t - x[1] * jnp.exp(t), 0.0, 2.0, 0.5382453181669),
    "Watson": Case(2.435643488161, 1 / np.array([1, 2, 2, 3, 4, 3]), si.ForAll(watson, [0.0, 0], [1.0, 1])),
    "t^11": polynomial_error(lambda t: t**11, 10, 2.0**-10),
    "1/(2-t)": polynomial_error(lambda t: 1 / (2 - t), 10, (2 - 3**0.5) ** 10 / 3),
    "abs 10": polynomial_error(jnp.abs, 10, 0.0278451185536),
    "abs 50": polynomial_error(jnp.abs, 50, 0.0056019843690),
    "cosine 25": cosine_problem(25, 0.1781156345992),
    "cosine 50": cosine_problem(50, 0.1247564840006),
    "cosine 100": cosine_problem(100, 0.0878023485517),
    "Dolph-Chebyshev": two_sided(
        11, cosines, 0.5, np.pi, 1 / eval_chebyt(20, 1 / np.cos(0.25)), A_eq=[[1] * 11 + [0]], b_eq=[1]
    ),
    "low-pass": low_pass(),
    "Delsarte": delsarte(),
    "Reemtsen 2D 2": in_two(2, optimum=0.0280631504943),
    "Reemtsen 2D 4": in_two(4, optimum=0.0006961855879),
    "Reemtsen 2D 6": in_two(6, optimum=0.0000396577140),
    "Reemtsen 3D 2": in_three(2, optimum=0.1525045661708),
    "Reemtsen 3D 4": in_three(4, optimum=0.0048800555051),
}


def main(only):
    failures = 0
    for name, case in CASES.items():
        if not only or any(part in name for part in only):
            started = time.perf_counter()
            result = case.solve()
            seconds, violation = time.perf_counter() - started, case.violation(result.x)
            error = abs(result.objective - case.optimum) / max(1, abs(case.optimum))
            failures += not (result.success and error < 1e-7 and violation < 1e-7)
            print(
                f"{name:24} {si.Status(result.status).name:15} error {error:7.1e}, violation {violation:8.1e}, "
                f"{result.iterations:3} rounds, {result.inner_iterations:5} inner steps, {seconds:4.1f} s, "
                f"{'proved' if result.proved else 'not proved'}",
                flush=True,
            )
    return failures


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    raise SystemExit(main(sys.argv[1:]))
