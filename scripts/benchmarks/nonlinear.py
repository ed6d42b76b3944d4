"""`minimize_global` against SCIP and MAiNGO, all at a gap of 1e-6. Every side's time includes reading the model."""

import functools
import time
from unittest import mock

import numpy as np
import pyscipopt

from jaxopt_si.execution.compiling import SECONDS_TO_COMPILE, Rent
from jaxopt_si.search.enclosed import usage
from scripts.problems import wider_nonlinear
from scripts.problems.nonlinear import CASES as PROBLEMS
from scripts.problems.nonlinear import Case

PEERS_SECONDS = 15
FAMILIES = {"arm": (0.5, 2.1), "damped_wave": (0, 1.5)}
PEERS_SOLVE = 8  # members of a family


def by_scip(case, *params):
    model = pyscipopt.Model()
    model.hideOutput()
    model.setParams({"limits/gap": 1e-6, "limits/absgap": 1e-6, "limits/time": PEERS_SECONDS})
    kinds = ["I" if k in case.integers else "C" for k in range(len(case.lower))]
    x = [model.addVar(vtype=kind, lb=low, ub=high) for kind, low, high in zip(kinds, *case[1:3], strict=True)]
    objective, inequalities, equalities = case.model(pyscipopt, x, *params)
    level = model.addVar(lb=None, obj=1)
    model.addConss([objective <= level, *(g <= 0 for g in inequalities), *(h == 0 for h in equalities)])
    model.optimize()
    return model.getObjVal() if model.getStatus() in ("optimal", "gaplimit") else np.nan


def by_maingo(case, *params):
    import maingopy

    class Model(maingopy.MAiNGOmodel):
        def get_variables(self):
            kinds = [
                maingopy.VT_INTEGER if k in case.integers else maingopy.VT_CONTINUOUS for k in range(len(case.lower))
            ]
            ranges = map(maingopy.Bounds, case.lower, case.upper)
            return list(map(maingopy.OptimizationVariable, ranges, kinds))

        def evaluate(self, x):
            found = maingopy.EvaluationContainer()
            found.objective, found.ineq, found.eq = case.model(maingopy, list(x), *params)
            return found

    solver = maingopy.MAiNGO(model := Model())  # noqa: F841  (it keeps no reference of its own)
    settings = {"epsilonA": 1e-6, "epsilonR": 1e-6, "maxTime": PEERS_SECONDS}
    for name, value in (settings | {"loggingDestination": 0, "writeResultFile": 0}).items():
        solver.set_option(name, value)
    return solver.get_objective_value() if solver.solve() == maingopy.GLOBALLY_OPTIMAL else np.nan


def timed(run):
    """The best of up to three runs."""
    times = []
    while len(times) < 3 and sum(times) < 1:
        started = time.perf_counter()
        answer = run()
        times.append(time.perf_counter() - started)
    return min(times), answer


def lone_problems(scale):
    ratios = []
    for name, case in PROBLEMS.items():
        started = time.perf_counter()
        result = case.solve()
        first = time.perf_counter() - started
        size = max(1, abs(case.optimum))
        assert result.success and abs(result.objective - case.optimum) < 2e-6 * size
        then = timed(case.solve)[0]
        with mock.patch.object(usage, "_rent_of", lambda form: Rent(SECONDS_TO_COMPILE)):
            case.solve()
            ours = timed(case.solve)[0]
        line = f"  {name:12} {result.iterations:5} nodes, first {first:4.1f} s, then {then:.3f}, compiled {ours:.3f}"
        peers = [timed(functools.partial(peer, case)) for peer in (by_scip, by_maingo)]
        for peer, (seconds, value) in zip(("SCIP", "MAiNGO"), peers, strict=True):
            line += f"; {peer} {seconds:6.3f} s{'' if abs(value - case.optimum) < 1e-4 * size else ' (not proved)'}"
        ratios.append([seconds / ours for seconds, _ in peers])
        print(line, flush=True)
    print("  geometric mean: {:.2f}x SCIP, {:.2f}x MAiNGO".format(*np.exp(np.log(ratios).mean(axis=0))))


def wider_problems(scale):
    """From the first call, compilation included."""
    for model, (lower, upper, integers, optimum) in wider_nonlinear.PROBLEMS.items():
        case = Case(model, lower, upper, optimum, integers)
        started = time.perf_counter()
        result = case.solve(time_limit=60)
        seconds = time.perf_counter() - started
        size = max(1, abs(optimum))
        assert result.bound <= optimum + 1e-7 * size and result.objective >= optimum - 1e-6 * size
        print(f"  {model.__name__:12} {seconds:4.1f} s: {result.iterations} nodes, gap {result.gap:.0e}", flush=True)


def family(name, scale):
    case, values = PROBLEMS[name], np.linspace(*FAMILIES[name], int(256 * scale))
    solve = functools.partial(case.solve, params=values, batched=True)
    first, result = timed(solve)
    ours = timed(solve)[0] / len(values)
    print(f"  ours   {ours * 1e3:8.2f} ms a member, first call {first:.1f} s: {result}")
    sample = np.linspace(0, len(values) - 1, PEERS_SOLVE).astype(int)
    for label, peer in ("MAiNGO", by_maingo), ("SCIP", by_scip):
        started, errors = time.perf_counter(), []
        for k in sample:
            errors.append(abs(peer(case, float(values[k])) - result.objective[k]))
            if time.perf_counter() - started > PEERS_SECONDS:
                break
        each = (time.perf_counter() - started) / len(errors)
        print(f"  {label:6} {each * 1e3:8.2f} ms a member, worst difference {np.max(errors):.1e}: {each / ours:.1f}x")


CASES = {"global: twelve problems": lone_problems, "global: wider problems": wider_problems}
CASES |= {f"global: 256 of {name}": functools.partial(family, name) for name in FAMILIES}
