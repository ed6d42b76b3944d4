"""Branch and bound against SCIP, whose time is that of `optimize` alone."""

import functools
import itertools

import numpy as np
import pyscipopt

import jaxopt_si as si
from jaxopt_si.search.relaxations import RelaxationSolver
from scripts.benchmarks.timing import Entry, race, timed
from scripts.checks import kkt
from scripts.problems import families


def scip_model(data, objective=None, at_least=None):
    """`objective` is a Hessian to add to the cost; `at_least` is (Hessian, value) of a reverse convex constraint."""
    d, model = kkt.complete({name: v for name, v in data.items() if name != "P"}), pyscipopt.Model()
    model.hideOutput()
    model.setParam("limits/gap", 1e-6)
    model.setParam("limits/time", 60)
    kinds = np.where(np.broadcast_to(data.get("integrality", 0), len(d["c"])), "I", "C")
    ends = (np.clip(d[side], -1e20, 1e20) for side in ("lower", "upper"))
    x = [model.addVar(vtype=str(kind), lb=low, ub=high) for kind, low, high in zip(kinds, *ends, strict=True)]

    def linear(row):
        return pyscipopt.quicksum(row[j] * x[j] for j in np.flatnonzero(row))

    def curved(P):
        return pyscipopt.quicksum(P[i, j] / 2 * x[i] * x[j] for i, j in np.argwhere(P))

    model.addConss([linear(a) <= b for a, b in zip(d["A_ub"], d["b_ub"], strict=True) if a.any()])
    model.addConss([linear(a) == b for a, b in zip(d["A_eq"], d["b_eq"], strict=True) if a.any()])
    for rows in np.split(np.arange(len(d["h"])), np.cumsum(d["cones"])[:-1]) if d["cones"] else ():
        head, *tail = s = [model.addVar(lb=0 if k == rows[0] else None) for k in rows]
        model.addConss([own + linear(d["G"][k]) == d["h"][k] for own, k in zip(s, rows, strict=True)])
        model.addCons(pyscipopt.quicksum(v * v for v in tail) <= head * head)
    cost = linear(d["c"])
    if objective is not None:
        cost += (t := model.addVar(lb=None))
        model.addCons(curved(objective) <= t)
    if at_least is not None:
        model.addCons(curved(at_least[0]) >= at_least[1])
    model.setObjective(cost)
    return model


def by_scip(builders, runs):
    prepared = [[build() for build in builders] for _ in range(runs)]
    return Entry("SCIP", lambda: [model.optimize() or model.getObjVal() for model in prepared.pop()])


def polytope(data):
    return {name: data[name] for name in ("A_ub", "b_ub", "lower")}


def concave(data, **options):
    return si.minimize_concave(si.Quadratic(data["P"], data["c"]), **polytope(data), **options)


def reverse(data, **options):
    return si.solve_reverse_convex(data["c"], si.Quadratic(data["P"], constant=-1.2), **polytope(data), **options)


def single_problems(scale):
    ratios = []
    for size in (10, 10, 10, 1), (20, 20, 20, 1), (30, 50, 10, 3), (60, 100, 30, 5), (15, 10), (20, 20):
        data = (families.concave if len(size) == 4 else families.reverse_convex)(*size)
        solve, model = (
            (concave, {"objective": data["P"]}) if len(size) == 4 else (reverse, {"at_least": (data["P"], 1.2)})
        )
        results = []
        ours = Entry(
            f"{solve.__name__} {size}",
            lambda s=solve, d=data, r=results: r.append(s(d, time_limit=60)) or [r[-1].objective],
            True,
        )
        mine, theirs = race(
            [ours, by_scip([functools.partial(scip_model, data, **model)], 2)], tol=1e-4, repeats=1
        ).values()
        print(
            f"    {si.Status(results[-1].status).name}, {results[-1].iterations} nodes, "
            f"{results[-1].iterations / mine:,.0f} a second"
        )
        ratios.append(theirs / mine)
    print(f"  geometric mean: {np.exp(np.mean(np.log(ratios))):.2f}x SCIP")


def concave_family(scale):
    members = [families.concave(8, 6, 6, 1, seed) for seed in range(int(256 * scale))]
    family = {name: np.stack([one[name] for one in members]) for name in members[0]}
    builders = [functools.partial(scip_model, one, one["P"]) for one in members[:32]]
    race(
        [Entry("minimize_concave", lambda: concave(family).objective, True), by_scip(builders, 3)], tol=1e-4, repeats=2
    )


def waves(scale):
    data, width = families.concave(10, 10, 10, 1), RelaxationSolver.__init__

    def one_node_at_a_time(self, *arguments):
        width(self, *arguments)
        self.width = 1

    def narrow():
        RelaxationSolver.__init__ = one_node_at_a_time
        try:
            return [concave(data).objective]
        finally:
            RelaxationSolver.__init__ = width

    race([Entry("one node a call", narrow), Entry("waves", lambda: [concave(data).objective], True)], tol=2e-6)


def rules(scale):
    for n in 4, 6, 8:
        data = families.concave(8, n, n, 1)
        for method, rule in [
            ("rectangular", "omega"),
            *itertools.product(("conical", "simplicial"), ("omega", "omega_bisection", "bisection")),
        ]:
            concave(data, method=method, rule=rule, max_nodes=1)
            solve = functools.partial(concave, data, method=method, rule=rule, time_limit=5)
            solve()  # deep in a tree, a node may need a method that is not compiled yet
            seconds, result = timed(solve)
            print(
                f"  {n} variables, {method:11} {rule:15} "
                f"{si.Status(result.status).name:10} {result.iterations:6} nodes {seconds:5.2f} s"
            )


def portfolios(scale):
    family = families.portfolios(int(256 * scale))
    builders = [functools.partial(scip_model, family | {name: family[name][k] for name in "cG"}) for k in range(16)]
    ours = Entry("solve_mip", lambda: si.solve_mip(**family).objective, True)
    race([ours, by_scip(builders, 2)], tol=1e-4, repeats=1)


def annealing(scale):
    """Knapsacks with ten constraints: the time to an incumbent within 1% of the best that any variant finds."""
    rng = np.random.default_rng(0)
    A = rng.integers(1, 1000, (10, 60))
    solve = functools.partial(
        si.solve_mip, -(A.mean(axis=0) + 500 * rng.random(60)), 1, A, A.sum(axis=1) // 4, lower=0, upper=1
    )
    variants = {
        "tree alone": {"heuristics": ()},
        "default": {},
        "with annealing": {"heuristics": ("rounding", "diving", "annealing")},
        "annealing alone": {"method": "annealing"},
    }
    solve(**variants["with annealing"], max_nodes=700)
    solve(**variants["annealing alone"], max_nodes=2)
    histories = {name: solve(**options, time_limit=4).history for name, options in variants.items()}
    best = min(history.objective[-1] for history in histories.values())
    for name, history in histories.items():
        good = history.seconds[history.objective <= 0.99 * best]
        print(
            f"  {name:16} {good[0] if len(good) else np.inf:5.2f} s; "
            f"after 4 s, {1 - history.objective[-1] / best:.2%} from the best"
        )


CASES = {
    "single nonconvex problems": single_problems,
    "256 concave problems": concave_family,
    "waves": waves,
    "rules": rules,
    "256 portfolios": portfolios,
    "annealing": annealing,
}
