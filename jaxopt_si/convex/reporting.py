"""What `verbose=True` prints."""

import collections
import math

import numpy as np

from jaxopt_si.convex.analysis.pattern import Pattern
from jaxopt_si.convex.recipe.recipe import Recipe
from jaxopt_si.convex.recipe.work import shares_matrices
from jaxopt_si.core.program import Program
from jaxopt_si.core.status import Status
from jaxopt_si.core.tracing import is_at_hand
from jaxopt_si.core.types import Data
from jaxopt_si.kkt.storage import Storage, factor_sizes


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


def print_recipe(recipe: Recipe, program: Program, pattern: Pattern) -> None:
    if not recipe.call.is_stepwise:
        print("Structure: " + ", ".join(_structure(program, pattern, recipe.storage)))
    print(recipe)


def print_outcome(status: Data, rescued: collections.Counter[str] | None) -> None:
    """A problem that went step by step has shown its rescues already."""
    if not is_at_hand(status):
        print("Statuses and rescues are not known while JAX traces the call.")
        return
    if rescued is not None:
        print("Rescued: " + (", ".join(f"{count:,} by the {name}" for name, count in rescued.items()) or "0"))
    counts = collections.Counter(Status(code).name for code in np.ravel(status))
    print(
        "Status: " + ", ".join(name if np.ndim(status) == 0 else f"{name} {count:,}" for name, count in counts.items())
    )


def _structure(program: Program, pattern: Pattern, storage: Storage) -> list[str]:
    found = ["shared matrices" if shares_matrices(program) else "matrices that differ between members"]
    if pattern.mirrors is not None:
        found.append(f"{len(pattern.mirrors.place) - len(pattern.mirrors.rows)} two-sided rows")
    if pattern.slacks is not None:
        found.append(f"{len(pattern.slacks.columns)} soft rows")
    found += factor_sizes(program, storage)
    flags = {
        f"{pattern.dependent} dependent equalities": pattern.dependent,
        "a diagonal P": pattern.is_diagonal,
        "sparse rows": pattern.has_sparse_rows,
    }
    return found + [words for words, holds in flags.items() if holds]
