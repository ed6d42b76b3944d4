"""Estimates of one member's work by each method, in the indexed multiply-adds of `kkt/sparse/ordering.py`."""

import math

from jaxopt_si.convex.analysis.pattern import Pattern
from jaxopt_si.core.program import Program
from jaxopt_si.kkt.blocks.chain import chain_of
from jaxopt_si.kkt.dense import is_wide
from jaxopt_si.kkt.layout import Layout
from jaxopt_si.kkt.sparse.ordering import DENSE_TERM
from jaxopt_si.kkt.sparse.symbolic import symbolic_of

STEPS = 12  # of the interior-point method, polishing included, nearly whatever the size
_STREAMED_TERM = 1 / 2  # a multiply-add in a product with a vector, which reads its operand from memory
_PRODUCTS_A_STEP = 8  # with A or a triangular factor
_ROW_WORK = 30  # scaling, step lengths and updates, for each row in each step
_ELIMINATION_OVERHEAD = 150_000  # of a QP's own equalities: some twenty calls of LAPACK and BLAS, and their copies
MEMBER_OVERHEAD = 8000  # what even the smallest member takes
SECONDS_A_TERM = 5e-10  # on one core


def shares_matrices(program: Program) -> bool:
    matrices = (program.P, program.A_ub, program.A_eq, program.G)
    return all(math.prod(M.shape[:-2]) == 1 for M in matrices if M is not None)


def free_variables(program: Program, pattern: Pattern) -> int:
    """That are left after slacks and equalities are eliminated."""
    n = program.variables if pattern.slacks is None else len(pattern.slacks.kept)
    return n - program.b_eq.shape[-1] + pattern.dependent


def _row_work(program: Program) -> float:
    return _ROW_WORK * Layout.of(program, -1).cone.rows


def sparse_work(program: Program) -> float:
    """By the sparse system or the block system, whichever takes less."""
    steps = [own.step_work for own in (symbolic_of(program), chain_of(program)) if own]
    return STEPS * (min(steps) + _row_work(program))


def has_cheaper_chain(program: Program) -> bool:
    chain = chain_of(program)
    return chain is not None and chain.step_work < symbolic_of(program).step_work


def dense_solve_work(program: Program) -> float:
    """A step forms the normal matrix and factors it, and then does the same for the equalities."""
    n, rows, e = program.variables, program.rows, program.b_eq.shape[-1]
    factoring = n**2 * (rows + e) / 2 + n**3 / 6 + n * e**2 / 2 + e**3 / 6
    if is_wide(Layout.of(program, -1), program.P is not None):
        factoring = n * rows**2 / 2 + rows**3 / 6
    products = _PRODUCTS_A_STEP * n * (rows + n / 2)
    return STEPS * (DENSE_TERM * factoring + _STREAMED_TERM * products + _row_work(program))


def ranged_work(program: Program, pattern: Pattern, fraction: float = 1 / 2) -> float:
    """That fraction of the rows that could bind do, and each takes a pivot."""
    n, rows, e = program.variables, program.rows, program.b_eq.shape[-1]
    free = max(free_variables(program, pattern), 1)
    ranges = rows - e + (n if program.lower is not None or program.upper is not None else 0)
    products = _PRODUCTS_A_STEP * n * (rows + (0 if program.P is None else n))
    if program.P is None:
        pivots = fraction * min(rows, free)
        pivoting = pivots * rows * free
    else:
        pivots = fraction * min(ranges, free)
        pivoting = pivots * pivots * (ranges + free)
    if shares_matrices(program):  # the products of a whole chunk are then matrix products
        return _STREAMED_TERM * pivoting + DENSE_TERM * products
    reduction = n * e**2 + n * free * (n + rows)
    library = DENSE_TERM * reduction + _ELIMINATION_OVERHEAD * bool(e and program.P is not None)
    return _STREAMED_TERM * (pivoting + 2 * pivots * ranges * free + products) + library


def steps_work(program: Program) -> float:
    """Of the interior-point method, in the program's own storage."""
    return sparse_work(program) if program.is_sparse else dense_solve_work(program)
