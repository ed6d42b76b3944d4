"""`analyse`: from a program and the user's options to a recipe."""

import math
from dataclasses import replace
from typing import NamedTuple

import jax
import numpy as np

from jaxopt_si.convex.analysis.pattern import Pattern
from jaxopt_si.convex.analysis.sides import pattern_of_sides, with_plain_rows
from jaxopt_si.convex.options import ConvexOptions
from jaxopt_si.convex.recipe.choices import NAMES, differentiation, recipe_for
from jaxopt_si.convex.recipe.growing import with_spare_rows
from jaxopt_si.convex.recipe.recipe import Call, Recipe
from jaxopt_si.convex.recipe.storing import sparse_if_cheaper, stored
from jaxopt_si.convex.recipe.work import shares_matrices
from jaxopt_si.core.inputs import check_choice, check_flag
from jaxopt_si.core.program import Program
from jaxopt_si.core.tracing import is_at_hand, is_staging, is_traced, without_derivatives
from jaxopt_si.execution.batching import LANE_SIDE
from jaxopt_si.execution.compiling import are_values_here
from jaxopt_si.execution.pieces import at_hand
from jaxopt_si.kkt.layout import Layout


class Analysis(NamedTuple):
    """The recipe, and the arrays that it is to be run on."""

    recipe: Recipe
    program: Program  # the given one, with any spare rows. It alone carries derivatives
    plain: Program  # with plain rows, in the recipe's storage
    pattern: Pattern
    to_differentiate: Program | None  # likewise, in the storage of the recipe's `differentiation`


def analyse(
    program: Program, options: ConvexOptions, is_monitored: bool = False, is_differentiated: bool = False
) -> Analysis:
    """It compiles nothing. A lone problem that `is_monitored` goes step by step."""
    values = without_derivatives(program)
    call = _call(values, options, is_monitored)
    if _may_get_rows(program, options, call) and (longer := with_spare_rows(program)):
        program, values, call = longer, without_derivatives(longer), replace(call, has_spare_rows=True)
    plain = with_plain_rows(at_hand(values) if call.is_direct else values)
    plain, pattern = (plain, Pattern()) if options.stays_dense else stored(plain, call)
    if not plain.is_sparse and not options.stays_dense:
        pattern = pattern_of_sides(values) or pattern
    recipe = recipe_for(plain, pattern, call)
    if not (is_differentiated or is_traced(program)):
        return Analysis(recipe, program, plain, pattern, None)

    may_reduce = _is_reducible(plain, pattern)
    factored = plain if plain.is_sparse or may_reduce else sparse_if_cheaper(plain) or plain
    how = differentiation(factored, math.prod(factored.batch), may_reduce, call.rescue)
    return Analysis(replace(recipe, differentiation=how), program, plain, pattern, factored)


def _call(program: Program, options: ConvexOptions, is_monitored: bool) -> Call:
    check_choice("method", options.method, NAMES)
    check_flag("rescue", options.rescue)
    start = options.warm_start
    arrays = jax.tree.leaves((program, without_derivatives((options.tol, options.max_iter, options.smoothing, start))))
    is_transformed = is_staging() or not all(map(is_at_hand, arrays))
    is_alone = not program.batch and np.ndim(getattr(start, "status", 0)) == 0
    is_stepwise = (is_monitored or options.verbose) and is_alone and options.rescue and not is_transformed
    return Call(
        options.method,
        bool(options.rescue),
        is_warm=start is not None,
        is_transformed=is_transformed,
        is_direct=not is_transformed and are_values_here(arrays),
        is_stepwise=bool(is_stepwise),
    )


def _may_get_rows(program: Program, options: ConvexOptions, call: Call) -> bool:
    """Spare rows must not show in what is printed, nor hide a warm start that has too many."""
    rows_of_start = np.shape(getattr(options.warm_start, "dual_ub", ()))[-1]
    is_shown = call.is_stepwise or options.verbose
    return call.is_direct and options.rows_may_grow and not is_shown and rows_of_start <= program.b_ub.shape[-1]


def _is_reducible(program: Program, pattern: Pattern) -> bool:
    """Whether it is a large definite QP on a polyhedron, whose matrices the members share."""
    if program.is_sparse or program.cones or program.P is None or not shares_matrices(program):
        return False
    is_definite = pattern.may_be_definite and not (pattern.slacks or pattern.dependent)
    is_large = program.variables > max(LANE_SIDE, program.b_eq.shape[-1])
    return is_definite and is_large and Layout.of(program, -1).linear > 0
