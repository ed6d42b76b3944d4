"""The one table that picks a family's methods, from its shapes and its pattern.

| The family | First | Then, for the members that failed |
|---|---|---|
| with a method named | that method | nothing |
| of one problem, or warm with matrices of its own | a careful method | the careful interior-point method |
| a dense LP or definite QP whose pivots are cheap | a `RangedMethod` | careful pivoting, and that |
| any other | `LeanSteps` | the same |

Under `jit` or `vmap` every rescuer is compiled, so there is only the interior-point method. A direct call compiles one
when a member needs it, and goes on to the last resorts.
"""

import math
from typing import get_args

from jaxopt_si.convex.analysis.pattern import Pattern
from jaxopt_si.convex.methods.interior_point.careful import AFFINE_SCALING, INTERIOR_POINT
from jaxopt_si.convex.methods.interior_point.lean import LeanSteps
from jaxopt_si.convex.methods.lp_newton import LP_NEWTON
from jaxopt_si.convex.methods.method import Method
from jaxopt_si.convex.methods.pivoting import ACTIVE_SET, SIMPLEX
from jaxopt_si.convex.methods.ranged import Pivots, RangedMethod
from jaxopt_si.convex.recipe.recipe import Call, Careful, DerivativeRescuer, Differentiation, Proposer, Recipe
from jaxopt_si.convex.recipe.thresholds import (
    BLOCK_LANES,
    CAREFUL_SLOWDOWN,
    FEWEST_ALONE,
    FEWEST_COLD,
    FEWEST_MEMBERS,
    FEWEST_SPLIT,
    LARGEST_LAST_TABLEAU,
    LARGEST_PIECE,
    LARGEST_TABLEAU,
    LARGEST_TILED,
    MOST_GRAM_ROWS,
    MOST_TILED_ROWS,
)
from jaxopt_si.convex.recipe.work import (
    MEMBER_OVERHEAD,
    STEPS,
    dense_solve_work,
    free_variables,
    has_cheaper_chain,
    ranged_work,
    shares_matrices,
    steps_work,
)
from jaxopt_si.core.inputs import check_choice
from jaxopt_si.core.limits import MEMORY_LIMIT, bytes_needed
from jaxopt_si.core.program import CORE_NDIM, Program
from jaxopt_si.core.types import ConvexMethod
from jaxopt_si.execution.batching import (
    LANE_SIDE,
    Plan,
    for_even_work,
    for_rescue,
    plan_for,
    plan_for_tables,
    width_for_shared_work,
    without_lanes,
)
from jaxopt_si.execution.compiling import CALLS_OF_A_FAMILY, Effort, effort_for
from jaxopt_si.execution.target import current_target
from jaxopt_si.kkt.dense import is_wide
from jaxopt_si.kkt.layout import Layout
from jaxopt_si.kkt.sparse.symbolic import symbolic_of
from jaxopt_si.kkt.storage import Storage

NAMES = get_args(ConvexMethod)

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


def recipe_for(program: Program, pattern: Pattern, call: Call) -> Recipe:
    """For a program that is `stored` already."""
    first = proposer(program, pattern, call)
    storage = first.storage if isinstance(first, LeanSteps) else Storage.of(program)
    rescuers = _rescuers(program, pattern, call, first)
    room = _room(program, ranged_work(program, pattern) if isinstance(first, RangedMethod) else steps_work(program))
    rescue_room = _room(program, CAREFUL_SLOWDOWN * steps_work(program))
    # A small problem alone is solved sooner than NumPy could take its results apart.
    is_whole = not call.is_direct or (not program.batch and not call.has_spare_rows and rescue_room > 2)
    return Recipe(call, storage, first, rescuers, effort_of(program, call, first), 0 if is_whole else room, rescue_room)


def proposer(program: Program, pattern: Pattern, call: Call) -> Proposer | None:
    methods = _in_turn(program, pattern, call)
    if _is_lean(program, call):
        is_ranged = (
            call.method == "auto"
            and not program.is_sparse
            and _has_inequalities(program)
            and suits_ranged(program, pattern)
        )
        return _ranged_method(program, pattern) if is_ranged else _lean_steps(program, pattern)
    if call.is_transformed and _may_be_rescued(call) and len(methods) == 1:
        return None  # the rescuer is this very method, and is compiled only once
    plan = plan_of(methods[0], program)
    # An accelerator's wide chunk sheds its finished members, which it can do only in a single loop.
    lowers_costs = plan == for_rescue(plan) and not (call.is_transformed and _may_be_rescued(call))
    return Careful(methods[0], Storage.of(program), plan, lowers_costs=lowers_costs)


def _rescuers(program: Program, pattern: Pattern, call: Call, first: Proposer | None) -> tuple[Careful, ...]:
    if not call.rescue or not (_may_be_rescued(call) or call.is_stepwise):
        return ()
    methods = _in_turn(program, pattern, call)
    if call.is_transformed:
        is_first = len(methods) == 1 and call.is_warm
        return (wanted_only(methods[-1], program) if is_first else rescuer(methods[-1], program, True),)
    untried = methods[1:] if isinstance(first, Careful) else methods
    return *(rescuer(method, program, False) for method in untried), *_last_resorts(program, pattern, call, methods)


def _last_resorts(program: Program, pattern: Pattern, call: Call, tried: tuple[Method, ...]) -> list[Careful]:
    """The dense factorisation needs less regularisation than the sparse one. Pivoting needs none."""
    if not is_affordable_dense(program):
        return []
    methods = list(tried) if program.is_sparse else []
    pivoting = SIMPLEX if program.P is None else ACTIVE_SET
    is_small = program.variables * (program.variables + program.rows) <= LARGEST_LAST_TABLEAU
    if call.method == "auto" and is_small and not program.cones and pattern.may_be_definite and pivoting not in tried:
        methods.append(pivoting)
    plans = [for_rescue(_dense_plan(method, program)) for method in methods]
    return [
        Careful(method, Storage.DENSE, plan, keeps_guess=False, lowers_costs=True, is_last_resort=True)
        for method, plan in zip(methods, plans, strict=True)
    ]


def wanted_only(method: Method, program: Program) -> Careful:
    """For a method that gets some of the members, and not for having failed."""
    return Careful(method, Storage.of(program), plan_of(method, program))


def rescuer(method: Method, program: Program, is_compiled_anyway: bool) -> Careful:
    plan = for_rescue(plan_of(method, program), is_compiled_anyway)
    return Careful(method, Storage.of(program), plan, keeps_guess=False, lowers_costs=True)


def _may_be_rescued(call: Call) -> bool:
    return call.method in ("auto", "interior_point")


def _has_inequalities(program: Program) -> bool:
    return bool(Layout.of(program, -1).linear or program.cones)


def _is_lean(program: Program, call: Call) -> bool:
    if not _may_be_rescued(call) or call.is_stepwise:
        return False
    # Only the careful methods use a warm start. Sharing or sparsity saves more than one would.
    count = math.prod(program.batch)
    forgoes_start = call.method == "auto" and count >= FEWEST_COLD and (shares_matrices(program) or program.is_sparse)
    is_family = count >= FEWEST_MEMBERS
    return not call.rescue or (is_family and _has_inequalities(program) and (forgoes_start or not call.is_warm))


def _in_turn(program: Program, pattern: Pattern, call: Call) -> tuple[Method, ...]:
    methods = careful_methods(call.method, program, call.is_warm)
    return methods if call.method != "auto" or pattern.may_be_definite else methods[-1:]  # pivoting could only fail


def careful_methods(name: str, program: Program, warm: bool = False) -> tuple[Method, ...]:
    """The careful methods to run in turn, each on the members that those before it left unproved."""
    check_choice("method", name, NAMES)
    kind = "cone program" if program.cones else "LP" if program.P is None else "QP"
    available = _METHODS[kind]
    if name != "auto":
        if name not in available:
            raise ValueError(f"method {name!r} solves no {kind}; expected one of {('auto', *available)}")
        return (available[name],)
    if "active_set" in available and not program.is_sparse and program.variables <= pivoting_limit(program, warm):
        return available["active_set"], INTERIOR_POINT
    return (INTERIOR_POINT,)


def pivoting_limit(program: Program, warm: bool = False) -> int:
    """The most variables at which pivoting beats the dense interior-point method."""
    target = current_target()
    if warm:
        return target.pivot_limit_when_warm
    return target.pivot_limit_when_tall if program.rows >= 2 * program.variables else target.pivot_limit


def suits_ranged(program: Program, pattern: Pattern) -> bool:
    if program.cones:
        return False
    free = free_variables(program, pattern)
    pivots = current_target().pivots_by_member
    if program.P is not None:
        is_cheap = free <= pivoting_limit(program) or ranged_work(program, pattern) < dense_solve_work(program)
        return pattern.may_be_definite and free > 0 and (shares_matrices(program) or (pivots and is_cheap))
    if shares_matrices(program):
        return pivots and free > 0 and 0 < program.rows * free <= LARGEST_TABLEAU
    return pivots and program.rows > 0 and program.variables <= pivoting_limit(program)


def _ranged_method(program: Program, pattern: Pattern) -> RangedMethod:
    target = current_target()
    n = program.variables
    is_shared = shares_matrices(program)
    if program.P is None:
        pivots = Pivots.CENTRED_TABLEAU if is_shared else Pivots.TABLEAU
    elif is_shared and not target.pivots_by_member:
        pivots = Pivots.SPLITTING
    elif is_shared and free_variables(program, pattern) >= FEWEST_SPLIT:
        pivots = Pivots.SPLITTING_OR_GRAM
    else:
        pivots = Pivots.GRAM

    rows = program.b_ub.shape[-1] if pattern.mirrors is None else len(pattern.mirrors.rows)
    bounded = (n if pattern.slacks is None else len(pattern.slacks.kept)) * bool(Layout.of(program, -1).bounds)
    stores_gram = rows + bounded <= MOST_GRAM_ROWS or not target.pivots_by_member

    # With nothing to share, a member alone runs as fast, and compiles in half the time.
    shapes = [
        (array.shape[: -CORE_NDIM[name]], array.shape[-CORE_NDIM[name] :]) for name, array in program.arrays().items()
    ]
    own_entries = sum(math.prod(core) for batch, core in shapes if math.prod(batch) > 1)
    is_alone = not is_shared and n * (n + program.rows) >= FEWEST_ALONE
    width = 1 if is_alone else width_for_shared_work(n + program.rows + own_entries)

    # A Gram matrix squares the condition number, and float32 cannot tell which rows with small multipliers are active.
    return RangedMethod(pivots, stores_gram, width, widens=True)


def _lean_steps(program: Program, pattern: Pattern) -> LeanSteps:
    target = current_target()
    plan = plan_of(INTERIOR_POINT, program, math.prod(program.batch))
    if program.is_sparse:
        storage, plan = _in_blocks_if_cheaper(program, plan)
        return LeanSteps(plan, pattern.finite, False, storage)
    plan = _in_tiles_if_medium(program, plan, math.prod(program.batch))
    # An accelerator's own Cholesky is one launch.
    if not target.chunks_fit_cache:
        plan = plan._replace(lanes=False)
    return LeanSteps(plan, None, target.proposes_in_float32, Storage.DENSE)


def _in_tiles_if_medium(program: Program, plan: Plan, count: int) -> Plan:
    """Such dense matrices are factored sooner across lanes, by `execution/tiles.py`, than one by one."""
    is_medium = LANE_SIDE < program.variables <= LARGEST_TILED and program.rows <= MOST_TILED_ROWS
    is_tiled = is_medium and count > 1 and program.P is not None and not program.cones
    return plan._replace(width=BLOCK_LANES, lanes=True) if is_tiled and current_target().arranges_kernels else plan


def _in_blocks_if_cheaper(program: Program, plan: Plan) -> tuple[Storage, Plan]:
    """For a first attempt on a sparse program. Rescuers keep to the sparse system, which asks less of the values."""
    if not has_cheaper_chain(program):
        return Storage.SPARSE, plan
    is_narrowed = plan.lanes and current_target().chunks_fit_cache
    return Storage.BLOCKS, plan._replace(width=BLOCK_LANES) if is_narrowed else plan


def plan_of(method: Method, program: Program, count: int = FEWEST_MEMBERS) -> Plan:
    """How a method's members are grouped. There are `count` of them, or an unknown number."""
    if program.is_sparse:
        return _for_method(plan_for_tables(symbolic_of(program).entries, count), method)
    return _dense_plan(method, program)


def _dense_plan(method: Method, program: Program) -> Plan:
    n, rows = program.variables, program.rows
    factors_rows = not method.pivots and is_wide(Layout.of(program, -1), program.P is not None)
    return _for_method(plan_for(*((rows, n) if factors_rows else (n, rows)), program.c.dtype.itemsize), method)


def _for_method(plan: Plan, method: Method) -> Plan:
    return (plan if method.has_lanes else without_lanes(plan))._replace(widens=method.widens)


def is_affordable_dense(program: Program) -> bool:
    """Whether a sparse family may be made dense for a last attempt."""
    copies = 1 if shares_matrices(program) else math.prod(program.batch)
    return copies * bytes_needed(program.variables, program.rows, program.b_eq.shape[-1]) <= MEMORY_LIMIT / 4


def effort_of(program: Program, call: Call, first: Proposer | None = None) -> Effort:
    # A family's code serves any number of members, an enclosing `vmap` may be large, and a table needs its vectors.
    if call.is_transformed or program.is_sparse or (call.is_direct and math.prod(program.batch) > 1):
        return "full"
    n = program.variables
    entries = math.prod(program.batch) * n * (n + program.rows)
    if not call.is_stepwise:
        return effort_for(entries * CALLS_OF_A_FAMILY)
    # The pivots are about as many as the variables, and are all our own loops. A factorisation is the library's.
    return effort_for(entries * (n / STEPS if isinstance(first, Careful) and first.method.pivots else 1))


def _room(program: Program, work: float) -> int:
    """For a piece of members that each take that `work`."""
    target = current_target()
    in_time = target.piece_work / (work + MEMBER_OVERHEAD)
    entries = 3 * program.variables + Layout.of(program, -1).cone.rows
    return max(int(min(in_time, LARGEST_PIECE / entries) if target.chunks_fit_cache else in_time), 2)


def differentiation(program: Program, count: int, may_reduce: bool, rescue: bool) -> Differentiation:
    """For `count` members, whose program is stored as it is to be factored."""
    plan = plan_of(INTERIOR_POINT, program, count)
    if program.is_sparse:
        storage, plan = _in_blocks_if_cheaper(program, plan)
    else:
        storage, plan = Storage.DENSE, _in_tiles_if_medium(program, for_even_work(plan), count)
    rescuer = DerivativeRescuer.KRYLOV if program.is_sparse else DerivativeRescuer.NULL_SPACE
    return Differentiation(
        storage=storage,
        plan=plan,
        may_reduce=may_reduce,
        reduces=may_reduce and rescue and shares_matrices(program) and count >= FEWEST_MEMBERS,
        rescuer=rescuer if rescue else None,
        rescue_plan=for_rescue(plan_of(INTERIOR_POINT, program)._replace(lanes=False), is_compiled_anyway=True),
        room=_room(program, steps_work(program)) // 2,
    )
