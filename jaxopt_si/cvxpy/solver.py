"""`JaxoptSI`, for `problem.solve(solver=JaxoptSI())`."""

import time
from typing import Any, get_args

import cvxpy.settings as s
import numpy as np
from cvxpy.constraints import SOC, ExpCone, PowCone3D, SvecPSD
from cvxpy.error import SolverError
from cvxpy.reductions.solution import Solution, failure_solution
from cvxpy.reductions.solvers import utilities
from cvxpy.reductions.solvers.conic_solvers.clarabel_conif import TriangleKind
from cvxpy.reductions.solvers.conic_solvers.conic_solver import ConicSolver
from scipy import sparse

from jaxopt_si.core.cone_types import ConeType, Exponential, Power, Semidefinite
from jaxopt_si.core.inputs import check_choice
from jaxopt_si.core.result import Result
from jaxopt_si.core.status import Status
from jaxopt_si.core.types import ConvexMethod, IntegerMethod
from jaxopt_si.formats import Problem
from jaxopt_si.solving import cause_of_failure, solve

_STATUS = {Status.OPTIMAL: s.OPTIMAL, Status.INACCURATE: s.OPTIMAL_INACCURATE}
_STATUS |= {Status.INFEASIBLE: s.INFEASIBLE, Status.UNBOUNDED: s.UNBOUNDED}
_STATUS |= dict.fromkeys((Status.ITERATION_LIMIT, Status.TIME_LIMIT, Status.INTERRUPTED), s.USER_LIMIT)


def row_blocks(dims: Any) -> dict[tuple[str, str], slice]:
    """Where CVXPY puts each kind of row."""
    linear = dims.zero + dims.nonneg
    return {
        ("A_eq", "b_eq"): slice(dims.zero),
        ("A_ub", "b_ub"): slice(dims.zero, linear),
        ("G", "h"): slice(linear, None),
    }


def cones_of(dims: Any) -> tuple[ConeType, ...]:
    return (*map(int, dims.soc), *map(Semidefinite, dims.psd), *[Exponential()] * dims.exp, *map(Power, dims.p3d))


class JaxoptSI(ConicSolver):
    """A CVXPY solver for quadratic objectives, integers, and every cone of `solve_conic`.

    Further keyword arguments of `problem.solve` are those of `si.solve`.

    Args:
        method: That of `si.solve`. It is given here because CVXPY keeps that keyword for itself.

    Example:
        >>> import cvxpy as cp
        >>> x = cp.Variable(integer=True)
        >>> float(cp.Problem(cp.Maximize(x), [2 * x <= 5]).solve(solver=JaxoptSI()))
        2.0
    """

    MIP_CAPABLE = True
    BOUNDED_VARIABLES = True
    SUPPORTED_CONSTRAINTS = MI_SUPPORTED_CONSTRAINTS = [  # noqa: RUF012
        *ConicSolver.SUPPORTED_CONSTRAINTS,
        SOC,
        ExpCone,
        PowCone3D,
        SvecPSD,
    ]
    EXP_CONE_ORDER = [0, 1, 2]  # noqa: RUF012
    PSD_TRIANGLE_KIND = TriangleKind.UPPER
    PSD_SQRT2_SCALING = True

    def __init__(self, method: ConvexMethod | IntegerMethod = "auto") -> None:
        super().__init__()
        check_choice("method", method, (*get_args(ConvexMethod), "annealing"))
        self._method = method

    def name(self) -> str:
        return "JAXOPT_SI"

    def import_solver(self) -> None:
        """It is imported already."""

    def cite(self, data: Any) -> str:
        return "@misc{jaxopt_si, title = {jaxopt-si: batched, differentiable optimisation in JAX}}"

    def supports_quad_obj(self) -> bool:
        return True

    def apply(self, problem: Any) -> tuple[dict, Any]:
        data, inverse_data = super().apply(problem)
        # The counts that CVXPY's interfaces to QP solvers also give. The gap of a search needs the constant.
        return data | {
            "n_eq": data[self.DIMS].zero,
            "n_ineq": data[self.DIMS].nonneg,
            s.OFFSET: inverse_data[s.OFFSET],
        }, inverse_data

    def solve_via_data(
        self, data: dict, warm_start: bool, verbose: bool, solver_opts: dict, solver_cache: Any = None
    ) -> tuple[Any, float]:
        started = time.perf_counter()
        problem = as_problem(data, data[self.DIMS])
        options: dict[str, Any] = {"method": self._method, "verbose": verbose} | solver_opts
        options.pop("use_quad_obj", None)
        result = solve(problem, **options)
        status = Status(int(result.status))
        if status not in _STATUS:  # CVXPY's own message would name no cause
            raise SolverError(f"JaxoptSI stopped with {status.name}. {cause_of_failure(problem, status)}")
        return result, time.perf_counter() - started

    def invert(self, solution: tuple[Any, float], inverse_data: Any) -> Any:
        result, seconds = solution
        status = _STATUS[Status(int(result.status))]
        duals: dict[int, Any] = {}
        attributes = {s.SOLVE_TIME: seconds, s.NUM_ITERS: int(result.iterations), s.EXTRA_STATS: result}
        if isinstance(result, Result) and status != s.UNBOUNDED:
            for z, kind in (result.dual_eq, self.EQ_CONSTR), (np.r_[result.dual_ub, result.dual_cone], self.NEQ_CONSTR):
                duals |= utilities.get_dual_values(np.array(z), utilities.extract_dual_value, inverse_data[kind])
        if status not in s.SOLUTION_PRESENT:
            return failure_solution(status, attributes, duals)
        if not np.isfinite(result.x).all():
            raise SolverError(
                f"JaxoptSI stopped with {Status(int(result.status)).name} before finding a feasible point"
            )
        value = float(result.objective)
        return Solution(status, value, {inverse_data[self.VAR_ID]: np.array(result.x)}, duals, attributes)


def as_problem(data: dict, dims: Any) -> Problem:
    x = data[s.PARAM_PROB].x
    A = sparse.csr_array(data[s.A])
    arrays = {"c": data[s.C], "P": data.get(s.P)}
    for (matrix, rhs), rows in row_blocks(dims).items():
        arrays[matrix] = A[rows]
        arrays[rhs] = data[s.B][rows]
    is_boolean = np.isin(np.arange(x.size), np.ravel(x.boolean_idx))
    is_integer = np.isin(np.arange(x.size), np.ravel(x.integer_idx))
    lower = np.full(x.size, -np.inf) if data[s.LOWER_BOUNDS] is None else data[s.LOWER_BOUNDS]
    upper = np.full(x.size, np.inf) if data[s.UPPER_BOUNDS] is None else data[s.UPPER_BOUNDS]
    lower, upper = _with_own_bounds(data[s.PARAM_PROB], lower.copy(), upper.copy())
    arrays["lower"] = np.where(is_boolean, np.maximum(lower, 0), lower)
    arrays["upper"] = np.where(is_boolean, np.minimum(upper, 1), upper)
    integrality = is_boolean | is_integer
    return Problem.of(**arrays, cones=cones_of(dims), integrality=integrality, constant=float(data[s.OFFSET]))


def _with_own_bounds(stuffed: Any, lower: np.ndarray, upper: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Once any bound is a parameter, CVXPY leaves out those that stand beside a sign."""
    for one in stuffed.variables:
        if one.bounds is not None:
            low, high = (np.broadcast_to(getattr(end, "value", end), one.shape).ravel("F") for end in one.bounds)
            own = stuffed.var_id_to_col[one.id] + np.arange(one.size)
            lower[own], upper[own] = np.maximum(lower[own], low), np.minimum(upper[own], high)
    return lower, upper
