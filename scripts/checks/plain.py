"""Solves plain random problems with every solver, and compares each answer with independent truth.

python -m scripts.checks.plain [--members N] [--seed S] [--only SOLVER...] [--modes MODE...]

Optima lie at corners, on faces and inside, and some members are infeasible or unbounded. Each solver gets them as a
family and one by one, directly and under `jit` where it can be traced, in both precisions. Where the solution of an LP
or QP is unique, x and its gradient in the costs and right-hand sides are compared too.
"""

import argparse
import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy import sparse

import jaxopt_si as si
from jaxopt_si.core.status import PROVED
from scripts.checks import truth
from scripts.checks.faces import exact_solution
from scripts.checks.kkt import rows_of
from scripts.problems import awkward

TOLERANCE = {"float64": 2e-6, "float32": 1e-3}  # of the objective, or of one if that is more
POINT_TOLERANCE = {"float64": 1e-4, "float32": 1e-2}  # of the largest entry of x or of its gradient, likewise
LEAST_SHARE = {"float64": 0.995, "float32": 0.99}
MODES = ("family", "alone", "family, jit", "alone, jit")
MOVING = ("c", "b_eq", "b_ub")
ALONE = 100  # members that are also solved one by one
INTEGER = np.array([1, 1, 0, 0], bool)
GRID = np.linspace(0, 1, 4001)


class Kind(NamedTuple):
    draw: Callable  # (members, rng) -> arrays with a first axis of members
    solve: Callable  # of those arrays, or of one member's
    truth: Callable  # of one member's: (status, objective)
    is_traceable: bool = True
    as_dense: Callable | None = None  # of one member's arrays, all those of its LP or QP
    stays_float32: bool = False  # whether the float64 solver too gets float32 arrays


def polyhedra(members, rng, n=4, rows=4, equalities=1, bounded=False):
    """Around a point, which some rows cut off."""
    point = rng.uniform(-1, 1, (members, n))
    A = rng.standard_normal((members, rows + equalities, n))
    b = np.einsum("bmn,bn->bm", A, point)
    data = {"c": rng.standard_normal((members, n)) * rng.choice([0.1, 1, 5], (members, 1))}
    data |= {"A_ub": A[:, :rows], "b_ub": b[:, :rows] + rng.uniform(-1, 3, (members, rows))}
    data |= {"A_eq": A[:, rows:], "b_eq": b[:, rows:]} if equalities else {}
    for side, sign in ("lower", -1), ("upper", 1):
        is_present = bounded | (rng.random((members, n)) < rng.random((members, 1)))
        data[side] = point + sign * np.where(is_present, rng.uniform(0.2, 2, (members, n)), np.inf)
    return data


def with_curvature(data, rng):
    """Whole factors keep half of the matrices exactly singular in either precision."""
    members, n = data["c"].shape
    factor = rng.integers(-2, 3, (members, n, n)).astype(float)
    factor[::2, :, n // 2 :] = 0
    return data | {"P": factor @ factor.mT}


def with_cones(data, rng, cones):
    """The origin is inside the cones, but the other constraints may keep x away from it."""
    members, n = data["c"].shape
    inside = {si.Exponential: [-1, 1, 2], si.Power: [2, 2, 0], si.Semidefinite: [2, 0, 2], int: [3, 0, 0]}
    h = np.concatenate([inside[type(cone)] for cone in cones]) * rng.uniform(0.5, 2, (members, 1))
    return data | {"G": rng.standard_normal((members, sum(map(rows_of, cones)), n)) / 2, "h": h}


def conic(cones):
    return Kind(
        lambda members, rng: with_cones(polyhedra(members, rng, rows=2), rng, cones),
        lambda data: si.solve_conic(**data, cones=cones),
        lambda one: truth.convex_truth(one | {"cones": cones}),
    )


def banded(has_curvature, n=120):
    """Each row has three neighbouring entries, and the matrices are given as `Sparse`."""
    row = np.repeat(np.arange(n // 3), 3)
    column = (3 * row + np.tile([0, 2, 4], n // 3)) % n
    places = {"A_ub": (row, column), "A_eq": (row, (column + 1) % n), "P": (np.arange(n), np.arange(n))}

    def draw(members, rng):
        point = rng.uniform(-1, 1, (members, n))
        data = {"c": rng.standard_normal((members, n))}
        for name, room in ("ub", rng.uniform(-0.3, 3, (members, n // 3))), ("eq", 0):
            values = data[f"A_{name}"] = rng.standard_normal((members, n))
            data[f"b_{name}"] = (values * point[:, places[f"A_{name}"][1]]).reshape(members, -1, 3).sum(axis=2) + room
        for side, sign in ("lower", -1), ("upper", 1):
            data[side] = point + sign * np.where(rng.random((members, n)) < 0.98, rng.uniform(0.2, 2, n), np.inf)
        return data | ({"P": rng.random((members, n)) * (rng.random(n) < 0.7)} if has_curvature else {})

    def with_matrices(data, convert=lambda matrix: matrix):
        shapes = {name: (n if name == "P" else n // 3, n) for name in places.keys() & data.keys()}
        return data | {name: convert(si.Sparse(data[name], *places[name], shapes[name])) for name in shapes}

    solve = si.solve_qp if has_curvature else si.solve_lp
    return Kind(
        draw,
        lambda data: solve(**with_matrices(data)),
        lambda one: truth.convex_truth(with_matrices(one, si.Sparse.todense)),
        as_dense=lambda one: with_matrices(one, si.Sparse.todense),
    )


def of_awkward(shared, draw, **more):
    shared = {name: array.astype(np.float32) for name, array in shared.items()}

    def solve(data):
        arrays = {name: array.astype(data["c"].dtype) for name, array in shared.items()} | data
        return (si.solve_qp if "P" in arrays else si.solve_lp)(**arrays)

    def as_dense(one):
        return {name: np.float64(M.toarray() if sparse.issparse(M) else M) for name, M in shared.items()} | one

    return Kind(draw, solve, lambda one: truth.convex_truth(as_dense(one)), as_dense=as_dense, **more)


def projection(solve, **weights):
    """The truth is a QP in the weights of the columns."""

    def least_distance(one):
        M, point = one["M"], one["point"]
        status, value = truth.convex_truth({"P": M.T @ M, "c": -point @ M, **weights})
        return status, value + point @ point / 2

    def draw(members, rng):
        point = rng.standard_normal((members, 4)) * rng.choice([0.2, 3], (members, 1))
        return {"M": rng.standard_normal((members, 4, 6)), "point": point}

    return Kind(draw, lambda data: solve(data["M"], data["point"]), least_distance)


def integer(has_curvature):
    def draw(members, rng):
        data = polyhedra(members, rng, bounded=INTEGER)
        return with_curvature(data, rng) if has_curvature else data

    return Kind(
        draw,
        lambda data: si.solve_mip(**data, integrality=INTEGER),
        functools.partial(truth.integer_truth, integer=INTEGER),
        False,
    )


def polytope(data):
    return {name: data[name] for name in ("A_ub", "b_ub", "lower", "upper")}


def as_params(data, *names):
    return {"params": {name: data[name] for name in names}, "batched": data["c"].ndim > 1}


def quadratic(solve, rows=2):
    """Indefinite, but every fourth is convex, with its optimum often inside."""

    def draw(members, rng):
        M = rng.standard_normal((members, 3, 3))
        P = M + M.mT
        P[::4] = (M @ M.mT + np.eye(3))[::4]
        return polyhedra(members, rng, 3, rows, 0, True) | {"P": P}

    return Kind(draw, solve, truth.quadratic_truth, False)


def _quadratic(x, p):
    return x @ p["P"] @ x / 2 + p["c"] @ x


def _anywhere(data):
    return si.minimize_global(_quadratic, **polytope(data), **as_params(data, "P", "c"))


def _difference(data):
    shift = 12 * np.eye(3, dtype=data["P"].dtype)  # more than any eigenvalue that is drawn
    return si.minimize_dc(si.Quadratic(data["P"] + shift, data["c"]), si.Quadratic(shift), **polytope(data))


def _outside_ball(x, p):
    return x @ x - p["radius"] ** 2


def _waves(members, rng):
    """The costs are moments, which makes the problems bounded."""
    moments = np.mean(rng.random((members, 6, 1)) ** np.arange(4)[::-1], axis=1)
    return {"c": moments, "rate": rng.uniform(1, 6, members), "phase": rng.uniform(0, 6, members)}


def _wave(t, p, library=jnp):
    return library.sin(p["rate"] * t + p["phase"])


def _above_wave(x, t, p):
    return jnp.polyval(x, t) - _wave(t, p)


def _on_grid(one):
    return {"c": one["c"], "A_ub": -np.vander(GRID, 4), "b_ub": -_wave(GRID, one, np)}


def _least_level(basis, target):
    level = np.ones((len(target), 1))
    rows = {"A_ub": np.block([[basis, -level], [-basis, -level]]), "b_ub": np.r_[target, -target]}
    return truth.highs({"c": np.eye(basis.shape[1] + 1)[-1], **rows})


def _cost_and_size(x, p):
    return p["c"] @ x + x @ x / 2


def _low_passes(members, rng):
    edge = rng.uniform(0.05, 0.3, members)
    return {"bands": np.c_[0 * edge, edge, edge + rng.uniform(0.05, 0.15, members), 0.5 + 0 * edge]}


def _least_ripple(one):
    frequency = np.concatenate([low + (high - low) * GRID[::2] for low, high in one["bands"].reshape(2, 2)])
    return _least_level(np.cos(2 * np.pi * np.outer(frequency, range(5))), 1.0 * (frequency <= one["bands"][1] + 1e-9))


def transports(sharpness):
    """Rounding leaves the two totals at odds, but the problem that was meant is always feasible."""
    kind = of_awkward(*awkward.transports(sharpness), stays_float32=True)

    def least_cost(one):
        found = kind.truth(one)
        return found if found[0] == si.Status.OPTIMAL else truth.UNKNOWN

    return kind._replace(truth=least_cost)


_ABOVE = si.ForAll(_above_wave, 0, 1)
KINDS = {
    "lp": Kind(polyhedra, lambda data: si.solve_lp(**data), truth.convex_truth, as_dense=dict),
    "qp": Kind(
        lambda members, rng: with_curvature(polyhedra(members, rng), rng),
        lambda data: si.solve_qp(**data),
        truth.convex_truth,
        as_dense=dict,
    ),
    "socp": conic((3, 3)),
    "exponential, power": conic((si.Exponential(), si.Power(0.3))),
    "semidefinite": conic((si.Semidefinite(2), si.Semidefinite(2))),
    "sparse lp": banded(False),
    "sparse qp": banded(True),
    "convex fits": of_awkward(*awkward.convex_fits()),
    "quantile fits": of_awkward(*awkward.quantile_fits()),
    "bounded fits": of_awkward(*awkward.bounded_fits()),
    "assignments": of_awkward(*awkward.assignments()),
    "priced boxes": of_awkward(*awkward.priced_boxes()),
    "weighted targets": of_awkward(*awkward.weighted_targets()),
    "settling": of_awkward(*awkward.controllers(1.0)),
    "discounted": of_awkward(*awkward.controllers(0.6)),
    "transport": transports(1),
    "peaked transport": transports(10),
    "cone": projection(si.project_cone, lower=0),
    "hull": projection(si.project_hull, lower=0, A_eq=np.ones((1, 6)), b_eq=[1]),
    "zonotope": projection(lambda M, point: si.project_zonotope(M, -0.5, 1, point), lower=-0.5, upper=1),
    "integer lp": integer(False),
    "integer qp": integer(True),
    "global, box": quadratic(_anywhere, 0),
    "global, rows": quadratic(_anywhere),
    "concave": quadratic(lambda data: si.minimize_concave(si.Quadratic(data["P"], data["c"]), **polytope(data))),
    "dc": quadratic(_difference),
    "reverse": Kind(
        lambda members, rng: polyhedra(members, rng, 3, 2, 0, True) | {"radius": rng.uniform(0.5, 3, members)},
        lambda data: si.solve_reverse_convex(data["c"], _outside_ball, **polytope(data), **as_params(data, "radius")),
        truth.outside_ball_truth,
        False,
    ),
    "lsip": Kind(
        _waves,
        lambda data: si.solve_lsip(data["c"], _ABOVE, **as_params(data, "rate", "phase")),
        lambda one: truth.highs(_on_grid(one)),
    ),
    "sip": Kind(
        _waves,
        lambda data: si.solve_sip(_cost_and_size, _ABOVE, n=4, **as_params(data, "c", "rate", "phase")),
        lambda one: truth.convex_truth(_on_grid(one) | {"P": np.eye(4)}),
    ),
    "minimax": Kind(
        _waves,
        lambda data: si.minimax(_wave, 3, 0, 1, **as_params(data, "rate", "phase")),
        lambda one: _least_level(np.vander(GRID, 4), _wave(GRID, one, np)),
    ),
    "fir": Kind(_low_passes, lambda data: si.design_fir(9, data["bands"], [1, 0]), _least_ripple),
}


class Trial:
    """One solver's problems, whose numbers float32 holds exactly, and their true answers."""

    def __init__(self, name, members, seed=0):
        self.kind = KINDS[name]
        self.data = jax.tree.map(np.float32, self.kind.draw(members, np.random.default_rng(seed)))
        each = [{name: np.float64(array[k]) for name, array in self.data.items()} for k in range(members)]
        self.status, self.objective = map(np.array, zip(*map(self.kind.truth, each), strict=True))
        self.exact = {}
        if self.kind.as_dense is None:
            return
        self.weights = np.float32(np.cos(np.arange(self.data["c"].shape[1])))
        for k in np.flatnonzero(self.status == si.Status.OPTIMAL):
            problem = self.kind.as_dense(each[k])
            if exact := exact_solution(problem, truth.point_of(problem), self.weights):
                self.exact[k] = exact
                self.objective[k] = exact.objective

    def _answer(self, data):
        """The status and the objective; for an LP or QP also x, and the gradient of a weighted sum of x."""
        if self.kind.as_dense is None:
            result = self.kind.solve(data)
            return result.status, result.objective

        def weighted(moving):
            result = self.kind.solve(data | moving)
            return jnp.sum(result.x * jnp.broadcast_to(self.weights, result.x.shape).astype(result.x.dtype)), result

        gradient, result = jax.grad(weighted, has_aux=True)({name: data[name] for name in MOVING if name in data})
        return result.status, result.objective, result.x, gradient

    def _is_elsewhere(self, k, x, gradient, tolerance):
        """Whether a member's x or gradient is wrong. One in the costs is compared for a relative change of them."""
        exact = self.exact[k]
        c = abs(self.data["c"][k]) if self.data["c"][k].all() else 1
        pairs = [(x[k], exact.x), (gradient["c"][k] * c, exact.gradient * c)]
        pairs += [(gradient[name][k], getattr(exact, name)) for name in MOVING[1:] if name in gradient]
        known = [(found, true) for found, true in pairs if not np.isnan(true).any()]
        return not all(abs(found - true).max() <= tolerance * max(1, abs(true).max()) for found, true in known)

    def outcome(self, mode, precision):
        """How many answers were compared, which members were left unsolved, and which were wrong."""
        given = "float32" if self.kind.stays_float32 else precision
        data = jax.tree.map(lambda array: array.astype(given), self.data)
        solve = jax.jit(self._answer) if "jit" in mode else self._answer
        with jax.enable_x64(precision == "float64"):
            if "alone" in mode:
                each = [{name: array[k] for name, array in data.items()} for k in range(len(self.status))[:ALONE]]
                status, objective, *point = jax.tree.map(lambda *leaves: np.array(leaves), *map(solve, each))
            else:
                status, objective, *point = jax.tree.map(np.asarray, solve(data))
        true_status, true = self.status[: len(status)], self.objective[: len(status)]
        with np.errstate(invalid="ignore"):
            differs = (status != true_status) | (abs(objective - true) > TOLERANCE[given] * np.maximum(1, abs(true)))
        for k in self.exact.keys() & range(len(status)):
            differs[k] |= self._is_elsewhere(k, *point, POINT_TOLERANCE[given])
        is_known, is_proved = np.isin(true_status, PROVED), np.isin(status, PROVED)
        return is_known.sum(), np.flatnonzero(is_known & ~is_proved), np.flatnonzero(is_known & is_proved & differs)


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--members", type=int, default=400, help="problems of each solver")
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--only", nargs="+", choices=KINDS, default=KINDS, metavar="SOLVER")
    parser.add_argument("--modes", nargs="+", choices=MODES, default=MODES, metavar="MODE")
    arguments = parser.parse_args()
    totals = {precision: np.zeros(3, int) for precision in TOLERANCE}
    for name in arguments.only:
        trial = Trial(name, arguments.members, arguments.seed)
        counts = [f"{np.sum(trial.status == status)} {status.name}" for status in PROVED]
        print(f"{name}: {', '.join(counts)}; {len(trial.exact)} with x and gradients", flush=True)
        for precision, total in totals.items():
            for mode in (mode for mode in arguments.modes if trial.kind.is_traceable or "jit" not in mode):
                compared, unsolved, wrong = trial.outcome(mode, precision)
                total += compared, len(unsolved), len(wrong)
                if len(unsolved) or len(wrong):
                    print(f"  {precision}, {mode}: of {compared}, unsolved {unsolved}, wrong {wrong}", flush=True)
        jax.clear_caches()
    for precision, (compared, unsolved, wrong) in totals.items():
        print(f"{precision}: {compared:,} answers, {1 - unsolved / compared:.2%} solved, {wrong} wrong")
    return int(any(wrong or 1 - left / count < LEAST_SHARE[name] for name, (count, left, wrong) in totals.items()))


if __name__ == "__main__":
    raise SystemExit(main())
