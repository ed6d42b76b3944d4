"""Has HiGHS confirm our conflicts, and sets them beside its own irreducible sets.

python -m scripts.checks.conflicts [FILE...]

With no files, it times both on a family of infeasible controllers.
"""

import os
import sys
import time

import numpy as np
from scipy import sparse

import jaxopt_si as si
from scripts.problems import workloads

_TIME_LIMIT = 120  # seconds


def as_highs(data):
    """A model with no objective, and its rows' and columns' two sides."""
    import highspy

    n = data["A_eq" if "A_eq" in data else "A_ub"].shape[1]
    b_ub, b_eq = (data.get(name, np.zeros(0)) for name in ("b_ub", "b_eq"))
    A = sparse.vstack([sparse.csr_array(data.get(name, np.zeros((0, n)))) for name in ("A_ub", "A_eq")], "csr")
    lower, upper = (
        np.full(n, absent if data.get(side) is None else data[side], float)
        for side, absent in (("lower", -np.inf), ("upper", np.inf))
    )
    model = highspy.Highs()
    model.setOptionValue("output_flag", False)
    model.addVars(n, lower, upper)
    model.addRows(
        A.shape[0], np.r_[np.full(len(b_ub), -np.inf), b_eq], np.r_[b_ub, b_eq], A.nnz, A.indptr, A.indices, A.data
    )
    return model


def only(data, masks):
    """With just the constraints that the masks mark."""
    kept = {
        side: np.where(masks[side], data.get(side) if data.get(side) is not None else end, end)
        for side, end in (("lower", -np.inf), ("upper", np.inf))
    }
    for kind in {"ub", "eq"} & {name.removeprefix("b_") for name in data}:
        kept |= {
            f"A_{kind}": sparse.csr_array(data[f"A_{kind}"])[np.flatnonzero(masks[kind])],
            f"b_{kind}": data[f"b_{kind}"][masks[kind]],
        }
    return kept


def highs_says(data, masks):
    """The first verdict of its methods. Its default gives none on some ill-conditioned sets."""
    for options in {}, {"presolve": "off"}, {"solver": "ipm"}:
        model = as_highs(only(data, masks))
        for option in options.items():
            model.setOptionValue(*option)
        model.run()
        if (verdict := model.modelStatusToString(model.getModelStatus())) != "Unknown":
            break
    return verdict


def faults_of(data, masks):
    """What HiGHS says of the set, unless that it is infeasible; and of each deletion, unless that it is feasible."""
    faults = [] if (whole := highs_says(data, masks)) == "Infeasible" else [f"the set is {whole}"]
    for kind, mask in masks.items():
        for k in np.flatnonzero(mask):
            if (rest := highs_says(data, masks | {kind: mask & (np.arange(len(mask)) != k)})) not in (
                "Optimal",
                "Empty",
            ):
                faults.append(f"without {kind} {k}, {rest}")
    return faults


def by_highs(data):
    """The size of its irreducible set, and the seconds that it takes."""
    import highspy

    model = as_highs(data)
    model.setOptionValue(
        "iis_strategy", int(highspy.IisStrategy.kIisStrategyFromLp) + int(highspy.IisStrategy.kIisStrategyIrreducible)
    )
    model.setOptionValue("iis_time_limit", float(_TIME_LIMIT))
    started = time.perf_counter()
    found = model.getIis()[1]
    sides = {int(highspy.IisBoundStatus.kIisBoundStatusFree): 0, int(highspy.IisBoundStatus.kIisBoundStatusBoxed): 2}
    return len(found.row_index_) + sum(
        sides.get(int(bound), 1) for bound in found.col_bound_
    ), time.perf_counter() - started


def masks_of(conflict, member=()):
    return {kind: getattr(conflict, kind)[member] for kind in ("ub", "eq", "lower", "upper")}


def on_files(paths):
    confirmed = 0
    for path in paths:
        problem = si.read(path)
        started = time.perf_counter()
        found = si.find_conflict(problem, time_limit=_TIME_LIMIT)
        seconds = time.perf_counter() - started
        faults = faults_of(problem.arrays(), masks_of(found))
        confirmed += not faults
        verdict = "irreducible" if found.is_irreducible else "not proved"
        ours = f"{len(found.constraints()):5} in {seconds:5.1f} s, {verdict}"
        print(
            f"{problem.name:10} {ours}; HiGHS {'{:5} in {:6.2f} s'.format(*by_highs(problem.arrays()))}",
            len(faults),
            *faults[:1],
            flush=True,
        )
    print(f"HiGHS confirms {confirmed} of {len(paths)}")


def on_controllers(count=256):
    data = workloads.mpc_staged(count)
    data = {name: data[name] for name in ("A_eq", "lower", "upper")} | {
        "b_eq": 8 * data["b_eq"] / abs(data["b_eq"]).max(axis=1, keepdims=True)
    }
    each = [data | {"b_eq": b} for b in data["b_eq"]]
    seconds = []
    for _ in range(3):
        started = time.perf_counter()
        found = si.find_conflict(**data)
        seconds.append(time.perf_counter() - started)
    sizes, theirs = np.transpose([by_highs(one) for one in each])
    faults = sum(bool(faults_of(one, masks_of(found, k))) for k, one in enumerate(each))
    ours = np.mean([len(found.constraints(k)) for k in range(count)])
    print(f"{found}: {ours:.1f} constraints in the mean, {min(seconds):.2f} s ({seconds[0]:.1f} s at first)")
    print(f"HiGHS: {sizes.mean():.1f} constraints, {theirs.sum():.2f} s. It doubts {faults} of ours")


if __name__ == "__main__":
    os.environ.setdefault("JAXOPT_SI_CACHE_DIR", "")  # the times include compiling
    on_files(sys.argv[1:]) if sys.argv[1:] else on_controllers()
