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
from jaxopt_si.execution.widening import narrowed, packed, unpacked, widened, with_float64
from jaxopt_si.kkt.dense import DenseSystem
from jaxopt_si.kkt.layout import Layout
from jaxopt_si.kkt.operators import Unstacked

_PIVOT_OVERHEAD = 3000  # in multiply-adds of a matrix product: a pivot's thirty or so loops each take 100 to start
_SPLITTING_OVERHEAD = 15  # likewise, the operations that a splitting step spends on each row beside its product
_FEWEST_SPLITTING_STEPS = 40  # splitting gains about a digit in five steps
_MOST_SPLITTING_STEPS = 400
_LEAST_PIVOT_LIMIT = 100
_ROUGH = 1e-4  # the accuracy from which Newton's method finishes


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


class Shared(NamedTuple):
    """The work on a family's shared matrices, which is done once for all its members."""

    matrices: Matrices
    basis: bases.Basis | None = None  # of an LP
    reduced: least_distance.Reduced | None = None  # of a QP, as are the next two
    gram: Array | None = None
    split: splitting.Splitting | None = None
    is_convex: Array | None = None


def shared_work(method: RangedMethod, task: Task, pattern: Pattern, held: Array) -> Shared | None:
    """For `solve_ranged` on each piece of a family, from its first piece. It is `packed`."""

    def work(piece: tuple[Program, Pattern, Array]) -> Shared | None:
        return packed(_shared(method, *piece))

    return (with_float64(work) if method.widens else work)((task.program, pattern, held))


def solve_ranged(
    method: RangedMethod, task: Task, pattern: Pattern, held: Array | None = None, shared: Shared | None = None
) -> Solution:
    """The verified answers of a family with one batch axis, or of its first `held` members."""
    solve = functools.partial(_solve_ranged, method)
    return (with_float64(solve) if method.widens else solve)((task, pattern, held, shared))


def _with_shared_arrays_ready(method: RangedMethod, program: Program) -> Program:
    """The members' own arrays wait for their chunk."""
    if method.widens:
        program = jax.tree.map(lambda leaf: widened(leaf) if len(leaf) == 1 else leaf, program)
    return program if _has_own_P(program) else symmetrised(program)


def _has_own_P(program: Program) -> bool:
    return program.P is not None and len(program.P) > 1


def _needs_check_of_P(program: Program, pattern: Pattern) -> bool:
    """Where the whole of P is factored, that shows whether it is convex."""
    return program.P is not None and bool(program.b_eq.shape[-1] or pattern.slacks or pattern.is_diagonal)


def _reduce(program: Program, pattern: Pattern) -> Callable[..., least_distance.Reduced]:
    has_bounds = Layout.of(program, -1).bounds > 0
    return functools.partial(least_distance.reduce, has_bounds=has_bounds, dependent=pattern.dependent)


def _shared(method: RangedMethod, program: Program, pattern: Pattern, count: Array | int) -> Shared | None:
    """None if the members have matrices of their own."""
    if any(len(M) > 1 for M in (program.A_ub, program.A_eq, program.P) if M is not None):
        return None
    program = _with_shared_arrays_ready(method, program)
    first = jax.tree.map(lambda leaf: leaf[:1], program)
    matrices = together(functools.partial(ranged_matrices, pattern=pattern), first)
    if program.P is None:
        centre = bases.centre({name: v for name, v in program.arrays().items() if CORE_NDIM[name] == 1}, count)
        middle = program.updated(**widened(centre) if method.widens else centre)
        start = functools.partial(bases.shared_basis, dependent=pattern.dependent, is_sparse=pattern.has_sparse_rows)
        vectors = together(functools.partial(ranged_vectors, pattern=pattern), middle)
        return Shared(matrices, basis=in_few_kernels(lambda given: together(start, *given))((matrices, vectors)))
    reduced = together(_reduce(program, pattern), matrices)
    return Shared(
        matrices,
        reduced=reduced,
        gram=reduced.M @ reduced.M.mT if method.stores_gram else None,
        split=None if method.pivots is Pivots.GRAM else splitting.splitting_of(reduced.M[0]),
        is_convex=_is_convex(program) if _needs_check_of_P(program, pattern) else None,
    )


def _solve_ranged(method: RangedMethod, family: tuple[Task, Pattern, Array | None, Shared | None]) -> Solution:
    (program, stopping, _), pattern, held, shared = family
    shared = unpacked(shared) or _shared(method, program, pattern, count_of(program) if held is None else held)
    has_own_P = _has_own_P(program)
    program = _with_shared_arrays_ready(method, program)
    is_convex = shared and shared.is_convex
    if shared is None and not has_own_P and _needs_check_of_P(program, pattern):
        is_convex = _is_convex(program)

    def on_chunk(chunk: tuple[Program, Stopping]) -> Solution:
        program, stopping = widened(chunk) if method.widens else chunk
        program = symmetrised(program) if has_own_P else program
        vectors = together(functools.partial(ranged_vectors, pattern=pattern), program)
        matrices = shared.matrices if shared else together(functools.partial(ranged_matrices, pattern=pattern), program)
        max_steps = stopping.at_most(_most_pivots(program))
        if program.P is None:
            point = _solve_lps(shared, pattern, matrices, vectors, max_steps)
        else:
            point = _solve_qps(method, shared, _reduce(program, pattern), matrices, vectors, max_steps)
        x, z = together(lambda program, *found: unfolded(program, pattern, *found), program, vectors, point)
        is_valid = _is_convex(program) if has_own_P and _needs_check_of_P(program, pattern) else is_convex
        x = x if is_valid is None else jnp.where(is_valid[:, None], x, jnp.nan)
        found = _verified(program, stopping.tol, Proposal(x, z, point.iterations))
        return narrowed(found) if method.widens else found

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


def _solve_qps(
    method: RangedMethod,
    shared: Shared | None,
    reduce: Callable[..., least_distance.Reduced],
    matrices: Matrices,
    vectors: Vectors,
    max_steps: Array,
) -> RangedPoint:
    reduced = (shared and shared.reduced) or together(functools.partial(reduce, is_shared=False), matrices)
    x0, ranges = together(least_distance.shifted, matrices, reduced, vectors)
    G = shared and shared.gram
    if shared is None or shared.split is None:
        y, steps = one_by_one(nearest_point, reduced.M, G, ranges, max_steps)
    else:
        find = _split_then_finish if method.pivots is Pivots.SPLITTING else _split_then_pivot
        y, steps = find(shared.split, reduced.M, G, ranges, max_steps)
    return together(least_distance.restored, matrices, reduced, vectors.c, x0, y, steps)


def _split_then_pivot(
    split: splitting.Splitting, M: Array, G: Array | None, ranges: Ranges, max_steps: Array
) -> tuple[Array, Array]:
    """Splitting gets as long as pivoting would take, if that is long enough to converge."""
    _, rows, d = M.shape
    limits = tolerances(M)
    violated = jnp.sum((ranges.low > 0) | (ranges.high < 0), axis=1, dtype=M.dtype).mean()
    pivoting_work = violated * (_PIVOT_OVERHEAD + violated * (rows + 2 * d))
    budget = jnp.minimum(pivoting_work / (rows * (min(rows, 2 * d) + _SPLITTING_OVERHEAD)), _MOST_SPLITTING_STEPS)
    budget = jnp.where(budget >= _FEWEST_SPLITTING_STEPS, jnp.minimum(budget, max_steps.min()), 0)
    accuracy = ranges.noise * (limits.converged / limits.pivot_feasible)
    y, has_converged, steps = splitting.iterated(split, ranges, accuracy, budget)
    by_pivots, pivots = one_by_one(nearest_point, M, G, ranges, jnp.where(has_converged, 0, max_steps))
    return jnp.where(has_converged[:, None], y, by_pivots), jnp.where(has_converged, steps, pivots)


def _split_then_finish(
    split: splitting.Splitting, M: Array, G: Array | None, ranges: Ranges, max_steps: Array
) -> tuple[Array, Array]:
    dtype = jnp.float32 if current_target().proposes_in_float32 else M.dtype
    own_split, own_ranges = in_precision((split, ranges), dtype)
    budget = jnp.minimum(max_steps.min(), _MOST_SPLITTING_STEPS)
    accuracy = own_ranges.noise * (_ROUGH / tolerances(M).pivot_feasible)
    y, _, steps = splitting.iterated(own_split, own_ranges, accuracy, budget)
    return together(splitting.finished, M, G, split.rho[None], ranges, y.astype(M.dtype)), steps[None]


def _solve_lps(
    shared: Shared | None, pattern: Pattern, matrices: Matrices, vectors: Vectors, max_steps: Array
) -> RangedPoint:
    basis = (shared and shared.basis) or together(functools.partial(bases.first_basis, dependent=None), matrices)

    def pivot(tableau: Tableau, max_steps: Array) -> tuple[Array, Array, Array]:
        tableau, steps = optimised(tableau, max_steps, pattern.has_sparse_rows)
        return *bases.values_and_multipliers(tableau, sum(basis.A.shape[1:])), steps

    found = one_by_one(pivot, together(bases.tableau_at, basis, vectors), max_steps)
    return together(bases.restored, basis, vectors, *found)
