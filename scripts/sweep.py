"""Solves every problem that a folder's index.csv lists, and checks each answer against it.

python scripts/sweep.py FOLDER [--relax] [--method M] [--time-limit S] [--only NAME...]
"""

import argparse
import collections
import csv
import time
import warnings
from pathlib import Path

import checks
import jax

import jaxopt_si as si


def grade(data, result, expected_status, reference):
    """Whether the answer is right, unproved or WRONG."""
    status = si.Status(int(result.status)).name.lower()
    if status not in ("optimal", "infeasible", "unbounded"):
        return "unproved"
    if status != expected_status:
        return "WRONG"
    if status == "optimal":
        return "right" if abs(result.objective - reference) <= 1e-6 * max(1, abs(reference)) else "WRONG"
    certified = checks.proves_infeasible if status == "infeasible" else checks.proves_unbounded
    return "right" if certified(data, result) else "uncertified"


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--relax", action="store_true", help="solve the relaxations listed in relaxations.csv")
    parser.add_argument("--method", default="auto")
    parser.add_argument("--time-limit", type=float, default=60)
    parser.add_argument("--only", nargs="+", metavar="NAME")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    tally = collections.Counter()
    with (arguments.folder / ("relaxations.csv" if arguments.relax else "index.csv")).open() as index:
        rows = [
            row for row in csv.DictReader(index) if not arguments.only or row["file"].split(".")[0] in arguments.only
        ]
    for row in rows:
        started, reference = time.perf_counter(), float(row["objective"] or "nan")
        problem = si.read(arguments.folder / row["file"])
        problem = problem.relaxation() if arguments.relax else problem
        result = si.solve(problem, method=arguments.method, time_limit=arguments.time_limit)
        verdict = grade(problem.arrays(), result, row.get("status", "optimal"), reference)
        tally[verdict] += 1
        print(
            f"{row['file']:28} {verdict:11} {si.Status(int(result.status)).name:15} {float(result.objective):16.9g} "
            f"{reference:16.9g} {int(result.iterations):7} steps {time.perf_counter() - started:6.1f} s",
            flush=True,
        )
        jax.clear_caches()  # each file has its own shape
    print(dict(tally))
    return 1 if tally["WRONG"] else 0


if __name__ == "__main__":
    raise SystemExit(main())
