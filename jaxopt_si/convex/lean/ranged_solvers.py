"""The methods that take a problem in ranged form, each as what it does once for a family and then for each chunk."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxopt_si.convex.lean import bases, least_distance, splitting
from jaxopt_si.convex.lean.gram_pivots import Ranges, nearest_point
from jaxopt_si.convex.lean.tableau import Tableau, optimised
from jaxopt_si.convex.structure.pattern import Pattern
from jaxopt_si.convex.structure.ranged import Matrices, RangedPoint, Vectors
from jaxopt_si.convex.tolerances import tolerances
from jaxopt_si.execution.chunks import one_by_one, together
from jaxopt_si.execution.kernels import in_few_kernels
from jaxopt_si.execution.target import current_target, in_precision

_MOST_GRAM_ROWS = 1024  # past this, the rows of a shared Gram matrix are computed as they are needed
_FEWEST_SPLIT = 24  # variables; with fewer, pivoting always wins
_FEWEST_SPLITTING_STEPS = 40
_MOST_SPLITTING_STEPS = 400
_ROUGH = 1e-4  # the accuracy from which Newton's method finishes

ChunkSolver = Callable[[Matrices, Vectors, Array], RangedPoint]
"""Of a chunk's matrices and vectors, and the most steps."""


class Analysis(NamedTuple):
    """What is known of a family before any member is solved."""

    shared: Matrices | None
    centre: Vectors | None
    has_bounds: bool
    pattern: Pattern
    accuracy: float  # at which an iteration may stop


def qp_solver(family: Analysis) -> ChunkSolver:
    reduce = functools.partial(least_distance.reduce, has_bounds=family.has_bounds, dependent=family.pattern.dependent)
    known = None if family.shared is None else together(reduce, family.shared)
    multipliers = _by_pivots_alone if known is None else _on_shared_rows(known.M, family)

    def solve(matrices: Matrices, vectors: Vectors, max_steps: Array) -> RangedPoint:
        reduced = known or together(reduce, matrices)
        x0, ranges = together(least_distance.shifted, matrices, reduced, vectors)
        y, steps = multipliers(reduced.M, ranges, max_steps)
        return together(least_distance.restored, matrices, reduced, vectors.c, x0, y, steps)

    return solve


def _by_pivots_alone(M: Array, ranges: Ranges, max_steps: Array, G: Array | None = None) -> tuple[Array, Array]:
    return one_by_one(nearest_point, M, G, ranges, max_steps)


def _on_shared_rows(M: Array, family: Analysis) -> Callable[[Array, Ranges, Array], tuple[Array, Array]]:
    _, rows, d = M.shape
    target = current_target()
    G = M @ M.mT if rows <= _MOST_GRAM_ROWS or not target.pivots_by_member else None
    if target.pivots_by_member and d < _FEWEST_SPLIT:
        return functools.partial(_by_pivots_alone, G=G)
    split = splitting.splitting_of(M[0])
    feasible = tolerances(M).pivot_feasible

    def split_then_pivot(M: Array, ranges: Ranges, max_steps: Array) -> tuple[Array, Array]:
        """Splitting gets as long as pivoting would take, if that is long enough to converge."""
        violated = jnp.sum((ranges.low > 0) | (ranges.high < 0), axis=1, dtype=M.dtype).mean()
        pivoting_work = violated * (3000 + violated * (rows + 2 * d))
        budget = jnp.minimum(pivoting_work / (rows * (min(rows, 2 * d) + 15)), _MOST_SPLITTING_STEPS)
        budget = jnp.where(budget >= _FEWEST_SPLITTING_STEPS, jnp.minimum(budget, max_steps.min()), 0)
        y, has_converged, steps = splitting.iterated(split, ranges, ranges.noise * (family.accuracy / feasible), budget)
        by_pivots, pivots = _by_pivots_alone(M, ranges, jnp.where(has_converged, 0, max_steps), G)
        return jnp.where(has_converged[:, None], y, by_pivots), jnp.where(has_converged, steps, pivots)

    def split_then_finish(M: Array, ranges: Ranges, max_steps: Array) -> tuple[Array, Array]:
        own_split, own_ranges = in_precision((split, ranges), jnp.float32 if target.proposes_in_float32 else M.dtype)
        budget = jnp.minimum(max_steps.min(), _MOST_SPLITTING_STEPS)
        y, _, steps = splitting.iterated(own_split, own_ranges, own_ranges.noise * (_ROUGH / feasible), budget)
        return together(splitting.finished, M, G, split.rho[None], ranges, y.astype(M.dtype)), steps[None]

    return split_then_pivot if target.pivots_by_member else split_then_finish


def lp_solver(family: Analysis) -> ChunkSolver:
    def start(given: tuple[Matrices, Vectors | None]) -> bases.Basis:
        return together(
            functools.partial(
                bases.shared_basis, dependent=family.pattern.dependent, is_sparse=family.pattern.is_sparse
            ),
            *given,
        )

    known = None if family.shared is None else in_few_kernels(start)((family.shared, family.centre))

    def solve(matrices: Matrices, vectors: Vectors, max_steps: Array) -> RangedPoint:
        basis = known or together(functools.partial(bases.first_basis, dependent=None), matrices)

        def pivot(tableau: Tableau, max_steps: Array) -> tuple[Array, Array, Array]:
            tableau, steps = optimised(tableau, max_steps, family.pattern.is_sparse)
            return *bases.values_and_multipliers(tableau, sum(basis.A.shape[1:])), steps

        found = one_by_one(pivot, together(bases.tableau_at, basis, vectors), max_steps)
        return together(bases.restored, basis, vectors, *found)

    return solve
