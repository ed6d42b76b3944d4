"""What `verbose=True` prints."""

import collections
import math

import numpy as np

from jaxopt_si.convex.analysis.pattern import Pattern
from jaxopt_si.convex.analysis.symbolic import symbolic_of
from jaxopt_si.convex.methods.method import Method
from jaxopt_si.convex.routes import Route, shares_matrices
from jaxopt_si.core.program import Program
from jaxopt_si.core.status import Status
from jaxopt_si.core.tracing import is_at_hand
from jaxopt_si.core.types import Data
from jaxopt_si.execution.target import current_target


def print_sizes(program: Program) -> None:
    sizes = {
        "members": math.prod(program.batch) if program.batch else 0,
        "variables": program.variables,
        "inequalities": program.b_ub.shape[-1],
        "equalities": program.b_eq.shape[-1],
        "cones": len(program.cones),
    }
    kind = "Cone program" if program.cones else "LP" if program.P is None else "QP"
    print(f"{kind} in {program.c.dtype}; " + ", ".join(f"{name}: {size:,}" for name, size in sizes.items() if size))


def print_heading(method: Method) -> None:
    print(f"Method: {method.name}\n step      objective   primal     dual      gap")


def print_step(step: int | str, objective: Data, *residuals: Data) -> None:
    print(f"{step:>5} {float(objective):14.7e}", *(f"{float(value):8.1e}" for value in residuals))


def print_statuses(status: Data) -> None:
    if not is_at_hand(status):
        print("Statuses and rescues are not known while JAX traces the call.")
        return
    counts = collections.Counter(Status(code).name for code in np.ravel(status))
    print(
        "Status: " + ", ".join(name if np.ndim(status) == 0 else f"{name} {count:,}" for name, count in counts.items())
    )


class FamilyLog:
    """Gathers what happens to a family, over all the pieces in which it is solved."""

    def __init__(self) -> None:
        self.first = ""
        self.rescues: collections.Counter[str] = collections.Counter()

    def began(self, route: Route | None, careful: Method, program: Program) -> None:
        self.first = careful.name if route is None else _lean_method(route, program)

    def rescued(self, method: Method, wanted: Data) -> None:
        if is_at_hand(wanted):
            self.rescues[method.name] += int(wanted.sum())

    def print(self, program: Program, pattern: Pattern, status: Data) -> None:
        print("Structure: " + ", ".join(_structure(program, pattern)))
        print(f"Method: {self.first}")
        if is_at_hand(status):
            print("Rescued: " + (", ".join(f"{count:,} by the {name}" for name, count in self.rescues.items()) or "0"))
        print_statuses(status)


def _lean_method(route: Route, program: Program) -> str:
    if route == Route.INTERIOR:
        return "lean interior-point method"
    if program.P is None:
        return "simplex tableau" + (", from the family's centre" if shares_matrices(program) else "")
    if not shares_matrices(program):
        return "pivots on the Gram matrix"
    return (
        "pivots on one Gram matrix, or splitting if many rows bind"
        if current_target().pivots_by_member
        else "splitting"
    )


def _structure(program: Program, pattern: Pattern) -> list[str]:
    found = ["shared matrices" if shares_matrices(program) else "matrices that differ between members"]
    if pattern.mirrors is not None:
        found.append(f"{len(pattern.mirrors.place) - len(pattern.mirrors.rows)} two-sided rows")
    if pattern.slacks is not None:
        found.append(f"{len(pattern.slacks.columns)} soft rows")
    if program.is_sparse:
        elimination = symbolic_of(program).elimination
        found.append(f"a sparse factor of {elimination.entries:,} entries")
        found += [f"a dense block of order {len(elimination.dense):,}"] * bool(len(elimination.dense))
    flags = {
        f"{pattern.dependent} dependent equalities": pattern.dependent,
        "a diagonal P": pattern.is_diagonal,
        "sparse rows": pattern.is_sparse,
    }
    return found + [words for words, holds in flags.items() if holds]
