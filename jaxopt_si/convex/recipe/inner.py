"""The recipes of the convex problems inside other solvers: a tree's nodes, and the rounds of cutting planes."""

from dataclasses import replace

import numpy as np

from jaxopt_si.convex.analysis.curtis_reid import ROUGH
from jaxopt_si.convex.methods.interior_point.careful import INTERIOR_POINT
from jaxopt_si.convex.methods.method import Method
from jaxopt_si.convex.methods.ranged import Pivots, RangedMethod
from jaxopt_si.convex.recipe.choices import careful_methods, effort_of, rescuer, wanted_only
from jaxopt_si.convex.recipe.recipe import Call, Recipe
from jaxopt_si.convex.recipe.thresholds import DEFINITE, LARGEST_NODE_TABLEAU
from jaxopt_si.core.program import Program
from jaxopt_si.core.tracing import is_at_hand, is_staging, is_traced
from jaxopt_si.core.types import Data
from jaxopt_si.execution.compiling import Effort
from jaxopt_si.execution.target import current_target
from jaxopt_si.kkt.layout import Layout
from jaxopt_si.kkt.storage import Storage

_ROUGHLY_SCALED = INTERIOR_POINT._replace(scaling=ROUGH)  # a search has chosen its units already
_ONE_BY_ONE = RangedMethod(Pivots.TABLEAU, stores_gram=False, width=1, widens=False)


def recipe_for_nodes(program: Program, padded: Layout) -> Recipe:
    """For a wave of dense relaxations, once `padded`. Only the last rescuer starts cold."""
    method = careful_methods("auto", program, warm=True)[0] if _is_definite(program.P) else INTERIOR_POINT
    is_linear = program.P is None and not program.cones
    is_small = padded.variables * (padded.inequalities + padded.equalities) <= LARGEST_NODE_TABLEAU
    first = _ONE_BY_ONE if is_linear and is_small and current_target().pivots_by_member else None
    warm = wanted_only(method if method.pivots else _ROUGHLY_SCALED, program)
    cold = replace(wanted_only(INTERIOR_POINT, program), keeps_guess=False)
    return Recipe(Call(is_warm=True), Storage.DENSE, first, (warm, cold), "full")


def recipe_for_rounds(methods: tuple[Method, ...], program: Program, wanted: Data, effort: Effort | None) -> Recipe:
    """For the `wanted` members' relaxations. Without an `effort`, their size tells it."""
    call = Call(is_warm=True, is_transformed=not is_at_hand(wanted) or is_traced(program) or is_staging())
    rescuers = wanted_only(methods[0], program), *(rescuer(one, program, call.is_transformed) for one in methods[1:])
    effort = effort or effort_of(program, call)
    return Recipe(call, Storage.DENSE, None, rescuers, effort)


def _is_definite(P: Data | None) -> bool:
    """Whether pivoting can work, judging by the first node."""
    if P is None or not len(P):
        return True
    eigenvalues = np.linalg.eigvalsh(P[0])
    return bool(eigenvalues[0] > DEFINITE * eigenvalues[-1])
