"""The lean methods that take a problem in ranged form: what each does once for a family, and then for each chunk."""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from enum import Enum
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxopt_si.convex.analysis.pattern import Pattern
from jaxopt_si.convex.analysis.ranged import Matrices, RangedPoint, Vectors, ranged_matrices, ranged_vectors, unfolded
from jaxopt_si.convex.analysis.screening import is_convex
from jaxopt_si.convex.methods import splitting
from jaxopt_si.convex.methods.active_set import least_distance
from jaxopt_si.convex.methods.active_set.gram_pivots import Ranges, nearest_point
from jaxopt_si.convex.methods.simplex import bases
from jaxopt_si.convex.methods.simplex.tableau import Tableau, optimised
from jaxopt_si.convex.task import Solution, Stopping, Task
from jaxopt_si.convex.tolerances import tolerances
from jaxopt_si.convex.verify.proposals import Proposal, verified
from jaxopt_si.core.program import CORE_NDIM, Program
from jaxopt_si.execution.batching import LANE_SIDE, in_chunks
from jaxopt_si.execution.chunks import count_of, each_member, one_by_one, together
from jaxopt_si.execution.kernels import in_few_kernels
from jaxopt_si.execution.target import current_target, in_precision
from jaxopt_si.execution.widening import narrowed, widened, with_float64
from jaxopt_si.kkt.dense import DenseSystem
from jaxopt_si.kkt.layout import Layout
from jaxopt_si.kkt.operators import Unstacked

_PIVOT_OVERHEAD = 3000  # in multiply-adds of a matrix product: a pivot's thirty or so loops each take 100 to start
_SPLITTING_OVERHEAD = 15  # likewise, the operations that a splitting step spends on each row beside its product
_FEWEST_SPLITTING_STEPS = 40  # splitting gains about a digit in five steps
_MOST_SPLITTING_STEPS = 400
_LEAST_PIVOT_LIMIT = 100
_ROUGH = 1e-4  # the accuracy from which Newton's method finishes

ChunkSolver = Callable[[Matrices, Vectors, Array], RangedPoint]
"""Of a chunk's matrices and vectors, and the most steps."""


class Pivots(Enum):
    TABLEAU = "simplex tableau"
    CENTRED_TABLEAU = "simplex tableau, from the family's centre"
    GRAM = "pivots on the Gram matrix"
    SPLITTING_OR_GRAM = "pivots on one Gram matrix, or splitting if many rows bind"
    SPLITTING = "splitting"


@dataclass(frozen=True)
class RangedMethod:
    """One of these methods, as a recipe has it run."""

    pivots: Pivots
    stores_gram: bool  # if the members share it
    width: int  # of a chunk
    widens: bool  # whether it works on float32 data in float64

    @property
    def name(self) -> str:
        return self.pivots.value


class _Family(NamedTuple):
    """What is known of a family before any member is solved."""

    shared: Matrices | None
    centre: Vectors | None
    has_bounds: bool
    pattern: Pattern
    method: RangedMethod


def solve_ranged(method: RangedMethod, task: Task, pattern: Pattern, held: Array | None = None) -> Solution:
    """The verified answers of a family with one batch axis, or of its first `held` members."""
    solve = functools.partial(_solve_ranged, method)
    return (with_float64(solve) if method.widens else solve)((task, pattern, held))


def _solve_ranged(method: RangedMethod, family: tuple[Task, Pattern, Array | None]) -> Solution:
    widens = method.widens
    (program, stopping, _), pattern, held = family
    layout = Layout.of(program, -1)
    vectors_of = functools.partial(together, functools.partial(ranged_vectors, pattern=pattern))
    matrices_of = functools.partial(together, functools.partial(ranged_matrices, pattern=pattern))

    with jax.default_matmul_precision("highest"):
        if widens:  # the members' own arrays wait for their chunk
            program = jax.tree.map(lambda leaf: widened(leaf) if len(leaf) == 1 else leaf, program)
        has_own_P = program.P is not None and len(program.P) > 1
        program = program if has_own_P else symmetrised(program)
        shared = middle = None
        if all(len(M) == 1 for M in (program.A_ub, program.A_eq, program.P) if M is not None):
            shared = matrices_of(jax.tree.map(lambda leaf: leaf[:1], program))
        if shared is not None and program.P is None:
            vectors = {name: v for name, v in program.arrays().items() if CORE_NDIM[name] == 1}
            centre = bases.centre(vectors, count_of(program) if held is None else held)
            middle = vectors_of(program.updated(**widened(centre) if widens else centre))
        solve = (lp_solver if program.P is None else qp_solver)(
            _Family(shared, middle, layout.bounds > 0, pattern, method)
        )
        # Where the whole of P is factored, that shows whether it is convex.
        checks_P = program.P is not None and bool(layout.equalities or pattern.slacks or pattern.is_diagonal)
        is_valid = _is_convex(program) if checks_P and not has_own_P else jnp.ones(1, bool)

        def on_chunk(chunk: tuple[Program, Stopping]) -> Solution:
            program, stopping = widened(chunk) if widens else chunk
            program = symmetrised(program) if has_own_P else program
            vectors = vectors_of(program)
            point = solve(shared or matrices_of(program), vectors, stopping.at_most(_most_pivots(program)))
            x, z = together(lambda program, *found: unfolded(program, pattern, *found), program, vectors, point)
            x = jnp.where((_is_convex(program) if checks_P and has_own_P else is_valid)[:, None], x, jnp.nan)
            found = _verified(program, stopping.tol, Proposal(x, z, point.iterations))
            return narrowed(found) if widens else found

        return in_chunks(on_chunk, method.width, (program, stopping), held)


def symmetrised(program: Program) -> Program:
    return program if program.P is None else program.updated(P=(program.P + program.P.mT) / 2)


def _most_pivots(program: Program) -> int:
    """Some five times what a member usually takes."""
    return _LEAST_PIVOT_LIMIT + 2 * (3 * program.variables + program.rows)


def _is_convex(chunk: Program) -> Array:
    assert chunk.P is not None
    n = chunk.variables
    layout = Layout(n, 0, 0, 0, (), 0)
    lanes = n <= LANE_SIDE and current_target().chunks_fit_cache
    return each_member(lambda P: is_convex(DenseSystem(P[0, :0], P[:, :0], P, layout)), len(chunk.P), lanes, chunk.P)


def _verified(chunk: Program, tol: Array, proposal: Proposal) -> Solution:
    count = count_of((chunk, tol, proposal))
    diagonal = None if chunk.P is None else jnp.diagonal(chunk.P, axis1=1, axis2=2)
    matrices = Unstacked.of_chunk(chunk)

    def check(member: tuple[Program, Array | None, Array, Proposal]) -> Solution:
        vectors = member[0]
        return verified(matrices, vectors.c, matrices.layout.right_hand_side(vectors), *member[1:])

    vectors = chunk.updated(P=None, A_ub=None, A_eq=None, G=None)
    return each_member(check, count, True, (vectors, diagonal, tol, proposal))


def qp_solver(family: _Family) -> ChunkSolver:
    reduce = functools.partial(least_distance.reduce, has_bounds=family.has_bounds, dependent=family.pattern.dependent)
    known = None if family.shared is None else together(reduce, family.shared)
    multipliers = _by_pivots_alone if known is None else _on_shared_rows(known.M, family)

    def solve(matrices: Matrices, vectors: Vectors, max_steps: Array) -> RangedPoint:
        reduced = known or together(functools.partial(reduce, is_shared=False), matrices)
        x0, ranges = together(least_distance.shifted, matrices, reduced, vectors)
        y, steps = multipliers(reduced.M, ranges, max_steps)
        return together(least_distance.restored, matrices, reduced, vectors.c, x0, y, steps)

    return solve


def _by_pivots_alone(M: Array, ranges: Ranges, max_steps: Array, G: Array | None = None) -> tuple[Array, Array]:
    return one_by_one(nearest_point, M, G, ranges, max_steps)


def _on_shared_rows(M: Array, family: _Family) -> Callable[[Array, Ranges, Array], tuple[Array, Array]]:
    _, rows, d = M.shape
    target = current_target()
    G = M @ M.mT if family.method.stores_gram else None
    if family.method.pivots is Pivots.GRAM:
        return functools.partial(_by_pivots_alone, G=G)
    split = splitting.splitting_of(M[0])
    feasible = tolerances(M).pivot_feasible

    def split_then_pivot(M: Array, ranges: Ranges, max_steps: Array) -> tuple[Array, Array]:
        """Splitting gets as long as pivoting would take, if that is long enough to converge."""
        violated = jnp.sum((ranges.low > 0) | (ranges.high < 0), axis=1, dtype=M.dtype).mean()
        pivoting_work = violated * (_PIVOT_OVERHEAD + violated * (rows + 2 * d))
        budget = jnp.minimum(pivoting_work / (rows * (min(rows, 2 * d) + _SPLITTING_OVERHEAD)), _MOST_SPLITTING_STEPS)
        budget = jnp.where(budget >= _FEWEST_SPLITTING_STEPS, jnp.minimum(budget, max_steps.min()), 0)
        y, has_converged, steps = splitting.iterated(
            split, ranges, ranges.noise * (tolerances(M).converged / feasible), budget
        )
        by_pivots, pivots = _by_pivots_alone(M, ranges, jnp.where(has_converged, 0, max_steps), G)
        return jnp.where(has_converged[:, None], y, by_pivots), jnp.where(has_converged, steps, pivots)

    def split_then_finish(M: Array, ranges: Ranges, max_steps: Array) -> tuple[Array, Array]:
        own_split, own_ranges = in_precision((split, ranges), jnp.float32 if target.proposes_in_float32 else M.dtype)
        budget = jnp.minimum(max_steps.min(), _MOST_SPLITTING_STEPS)
        y, _, steps = splitting.iterated(own_split, own_ranges, own_ranges.noise * (_ROUGH / feasible), budget)
        return together(splitting.finished, M, G, split.rho[None], ranges, y.astype(M.dtype)), steps[None]

    return split_then_finish if family.method.pivots is Pivots.SPLITTING else split_then_pivot


def lp_solver(family: _Family) -> ChunkSolver:
    def start(given: tuple[Matrices, Vectors | None]) -> bases.Basis:
        return together(
            functools.partial(
                bases.shared_basis, dependent=family.pattern.dependent, is_sparse=family.pattern.has_sparse_rows
            ),
            *given,
        )

    known = None if family.shared is None else in_few_kernels(start)((family.shared, family.centre))

    def solve(matrices: Matrices, vectors: Vectors, max_steps: Array) -> RangedPoint:
        basis = known or together(functools.partial(bases.first_basis, dependent=None), matrices)

        def pivot(tableau: Tableau, max_steps: Array) -> tuple[Array, Array, Array]:
            tableau, steps = optimised(tableau, max_steps, family.pattern.has_sparse_rows)
            return *bases.values_and_multipliers(tableau, sum(basis.A.shape[1:])), steps

        found = one_by_one(pivot, together(bases.tableau_at, basis, vectors), max_steps)
        return together(bases.restored, basis, vectors, *found)

    return solve
