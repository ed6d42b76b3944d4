"""The one table that picks a family's storage and methods.

| The family | Storage | First | Then, for the members that failed |
|---|---|---|---|
| under `FEWEST_MEMBERS`, or a named method | | a careful method | the careful interior-point method |
| an LP or definite QP whose pivots are cheap | dense | `RANGED` | careful pivoting, and that |
| any other | whichever takes less work | `INTERIOR` | the same |

A direct call goes on to the `last_resorts`.

Work is estimated for one member, in the indexed multiply-adds of `analysis/ordering.py`.
"""

import math
from dataclasses import replace
from enum import Enum, auto
from typing import get_args

from jaxopt_si.convex.analysis.finite_bounds import finite_bounds
from jaxopt_si.convex.analysis.layout import Layout
from jaxopt_si.convex.analysis.ordering import DENSE_TERM
from jaxopt_si.convex.analysis.pattern import Pattern, find_pattern
from jaxopt_si.convex.analysis.sparsity import as_all_sparse, as_dense, looks_sparse, with_guessed_slacks
from jaxopt_si.convex.analysis.symbolic import TooMuchFill, symbolic_of
from jaxopt_si.convex.methods.interior_point.careful import AFFINE_SCALING, INTERIOR_POINT
from jaxopt_si.convex.methods.lp_newton import LP_NEWTON
from jaxopt_si.convex.methods.method import Method
from jaxopt_si.convex.methods.pivoting import ACTIVE_SET, SIMPLEX
from jaxopt_si.convex.systems.dense import is_wide
from jaxopt_si.core.inputs import check_choice
from jaxopt_si.core.limits import MEMORY_LIMIT, bytes_needed, check_size
from jaxopt_si.core.program import MATRICES, Program
from jaxopt_si.core.types import ConvexMethod
from jaxopt_si.execution.batching import LANE_SIDE, Plan, plan_for, plan_for_tables, without_lanes
from jaxopt_si.execution.target import current_target

NAMES = get_args(ConvexMethod)

FEWEST_MEMBERS = 8
"""A lean method saves microseconds for each member, but a failure then costs a second compilation."""

_METHODS = {
    "LP": {
        "interior_point": INTERIOR_POINT,
        "affine_scaling": AFFINE_SCALING,
        "active_set": SIMPLEX,
        "lp_newton": LP_NEWTON,
    },
    "QP": {"interior_point": INTERIOR_POINT, "active_set": ACTIVE_SET},
    "cone program": {"interior_point": INTERIOR_POINT},
}

_LARGEST_TABLEAU = 2**18  # entries; a larger one leaves the cache
_LARGEST_LAST_TABLEAU = 2**20  # likewise; about a second for each member
_NOT_WORTH_ANALYSING = 2e7  # about 10 ms, which is less than the analysis of a pattern takes
_STEPS = 12  # of the interior-point method, polishing included, nearly whatever the size
_STREAMED_TERM = 1 / 2  # a multiply-add in a product with a vector, which reads its operand from memory
_PRODUCTS_A_STEP = 8  # with A or a triangular factor
_ROW_WORK = 30  # scaling, step lengths and updates, for each row in each step


class Route(Enum):
    RANGED = auto()  # pivoting or splitting
    INTERIOR = auto()


def methods_for(name: str, program: Program, warm: bool = False) -> tuple[Method, ...]:
    """The careful methods to run in turn, each on the members that those before it left unproved."""
    check_choice("method", name, NAMES)
    kind = "cone program" if program.cones else "LP" if program.P is None else "QP"
    available = _METHODS[kind]
    if name != "auto":
        if name not in available:
            raise ValueError(f"method {name!r} solves no {kind}; expected one of {('auto', *available)}")
        return (available[name],)
    if "active_set" in available and not program.is_sparse and program.variables <= _pivoting_limit(program, warm):
        return available["active_set"], INTERIOR_POINT
    return (INTERIOR_POINT,)


def last_resorts(name: str, program: Program, pattern: Pattern, tried: tuple[Method, ...]) -> tuple[Method, ...]:
    """For a direct call's members that the `tried` methods leave, on dense matrices.

    The dense factorisation needs less regularisation than the sparse one. Pivoting needs none, and does not square the
    condition number.
    """
    if not is_affordable_dense(program):
        return ()
    methods: tuple[Method, ...] = tried if program.is_sparse else ()
    is_small = program.variables * (program.variables + program.rows) <= _LARGEST_LAST_TABLEAU
    if name == "auto" and is_small and not program.cones and pattern.may_be_definite:
        methods += tuple({SIMPLEX if program.P is None else ACTIVE_SET} - set(tried))
    return methods


def route_for(
    name: str, program: Program, pattern: Pattern, is_warm: bool = False, rescue: bool = True
) -> Route | None:
    """The lean method. None leaves the family to the careful ones."""
    layout = Layout.of(program, -1)
    if name not in ("auto", "interior_point"):
        return None
    has_inequalities = bool(layout.linear or layout.cones)
    # Only the careful methods use a warm start. Sharing or sparsity saves more than one would.
    forgoes_start = name == "auto" and (shares_matrices(program) or program.is_sparse)
    is_worthwhile = math.prod(program.batch) >= FEWEST_MEMBERS and has_inequalities and (forgoes_start or not is_warm)
    if rescue and not is_worthwhile:
        return None
    is_ranged = name == "auto" and has_inequalities and not program.is_sparse and _suits_ranged(program, pattern)
    return Route.RANGED if is_ranged else Route.INTERIOR


def stored(name: str, program: Program, is_family: bool, is_warm: bool = False) -> tuple[Program, Pattern]:
    """The program in the storage that suits it, and a family's pattern."""
    program, pattern = _dense_or_sparse(name, program, is_family, is_warm)
    if not is_family:
        return program, pattern
    sparse = program if program.is_sparse else _if_slacks_are_guessed(program)
    if sparse is None:
        return program, pattern
    likely = None if program.is_sparse else tuple(getattr(sparse, matrix).sparsity for matrix in MATRICES)
    return program, replace(pattern, finite=finite_bounds(sparse), likely=likely)


def _if_slacks_are_guessed(program: Program) -> Program | None:
    guessed = with_guessed_slacks(program)
    return None if guessed is None else sparse_if_cheaper(guessed)


def _dense_or_sparse(name: str, program: Program, is_family: bool, is_warm: bool) -> tuple[Program, Pattern]:
    if name != "auto" and methods_for(name, program)[0].pivots:
        return as_dense(program), Pattern()
    if not is_family and dense_solve_work(program) < _NOT_WORTH_ANALYSING:
        return as_dense(program), Pattern()
    sparse = sparse_if_cheaper(program)
    if sparse is not None and _passes_dense_limit(program):
        return sparse, Pattern()

    # Pivoting may be cheaper still. Its pattern takes longer to read than its best case does to rule out.
    def pivots(pattern: Pattern) -> bool:
        if not is_family:
            return not program.cones and program.variables <= _pivoting_limit(program, is_warm)
        # The sparse steps are as many whatever binds, so pivoting must win even if all that can bind does.
        ranged_work = _ranged_work(program, pattern, share=1)
        return _suits_ranged(program, pattern) and ranged_work < _sparse_work(sparse or program)

    if sparse is not None and not (name == "auto" and pivots(Pattern())):
        return sparse, Pattern()
    dense = as_dense(program)
    pattern = find_pattern(dense) if is_family else Pattern()
    return (dense, pattern) if sparse is None or pivots(pattern) else (sparse, Pattern())


def sparse_if_cheaper(program: Program) -> Program | None:
    """For whatever factors the KKT matrix. Raises `ValueError` if neither storage is within its size limit."""
    must_be_sparse = _passes_dense_limit(program)
    if not must_be_sparse and program.variables <= LANE_SIDE:  # dense loops across lanes need no indices
        return None
    if not (looks_sparse(program) or (must_be_sparse and program.is_sparse)):
        return None
    sparse = as_all_sparse(program)
    try:
        work = _sparse_work(sparse)
    except TooMuchFill as error:
        check_size(program.variables, program.rows, program.b_eq.shape[-1], str(error))
        return None
    return sparse if must_be_sparse or work < dense_solve_work(program) else None


def plan_of(method: Method, program: Program, count: int = FEWEST_MEMBERS) -> Plan:
    """How a method's members are grouped. There are `count` of them, or an unknown number."""
    n, rows = program.variables, program.rows
    if program.is_sparse:
        plan = plan_for_tables(symbolic_of(program).entries, count)
    elif not method.pivots and is_wide(Layout.of(program, -1), program.P is not None):
        plan = plan_for(rows, n, program.c.dtype.itemsize)
    else:
        plan = plan_for(n, rows, program.c.dtype.itemsize)
    return (plan if method.has_lanes else without_lanes(plan))._replace(widens=method.widens)


def is_affordable_dense(program: Program) -> bool:
    """Whether a sparse family may be made dense for a last attempt."""
    copies = 1 if shares_matrices(program) else math.prod(program.batch)
    return copies * bytes_needed(program.variables, program.rows, program.b_eq.shape[-1]) <= MEMORY_LIMIT / 4


def shares_matrices(program: Program) -> bool:
    matrices = (program.P, program.A_ub, program.A_eq, program.G)
    return all(math.prod(M.shape[:-2]) == 1 for M in matrices if M is not None)


def _passes_dense_limit(program: Program) -> bool:
    return bytes_needed(program.variables, program.rows, program.b_eq.shape[-1]) > MEMORY_LIMIT


def _pivoting_limit(program: Program, warm: bool = False) -> int:
    """The most variables at which pivoting beats the dense interior-point method."""
    target = current_target()
    if warm:
        return target.pivot_limit_when_warm
    return target.pivot_limit_when_tall if program.rows >= 2 * program.variables else target.pivot_limit


def _free_variables(program: Program, pattern: Pattern) -> int:
    """That are left after slacks and equalities are eliminated."""
    n = program.variables if pattern.slacks is None else len(pattern.slacks.kept)
    return n - program.b_eq.shape[-1] + pattern.dependent


def _suits_ranged(program: Program, pattern: Pattern) -> bool:
    if program.cones:
        return False
    free = _free_variables(program, pattern)
    pivots = current_target().pivots_by_member
    if program.P is not None:
        is_cheap = free <= _pivoting_limit(program) or _ranged_work(program, pattern) < dense_solve_work(program)
        return pattern.may_be_definite and free > 0 and (shares_matrices(program) or (pivots and is_cheap))
    if shares_matrices(program):
        return pivots and free > 0 and 0 < program.rows * free <= _LARGEST_TABLEAU
    return pivots and program.rows > 0 and program.variables <= _pivoting_limit(program)


def _row_work(program: Program) -> float:
    return _ROW_WORK * Layout.of(program, -1).cone.rows


def _sparse_work(program: Program) -> float:
    return _STEPS * (symbolic_of(program).step_work + _row_work(program))


def dense_solve_work(program: Program) -> float:
    """A step forms the normal matrix and factors it, and then does the same for the equalities."""
    n, rows, e = program.variables, program.rows, program.b_eq.shape[-1]
    factoring = n**2 * (rows + e) / 2 + n**3 / 6 + n * e**2 / 2 + e**3 / 6
    if is_wide(Layout.of(program, -1), program.P is not None):
        factoring = n * rows**2 / 2 + rows**3 / 6
    products = _PRODUCTS_A_STEP * n * (rows + n / 2)
    return _STEPS * (DENSE_TERM * factoring + _STREAMED_TERM * products + _row_work(program))


def _ranged_work(program: Program, pattern: Pattern, share: float = 1 / 2) -> float:
    """That share of the rows that could bind do, and each takes a pivot."""
    n, rows, e = program.variables, program.rows, program.b_eq.shape[-1]
    free = max(_free_variables(program, pattern), 1)
    ranges = rows - e + (n if program.lower is not None or program.upper is not None else 0)
    products = _PRODUCTS_A_STEP * n * (rows + (0 if program.P is None else n))
    if program.P is None:
        pivots = share * min(rows, free)
        pivoting = pivots * rows * free
    else:
        pivots = share * min(ranges, free)
        pivoting = pivots * pivots * (ranges + free)
    if shares_matrices(program):  # the products of a whole chunk are then matrix products
        return _STREAMED_TERM * pivoting + DENSE_TERM * products
    reduction = n * e**2 + n * free * (n + rows)
    return _STREAMED_TERM * (pivoting + 2 * pivots * ranges * free + products) + DENSE_TERM * reduction
