"""`JaxoptSI`, for `problem.solve(solver=JaxoptSI())`."""

import time
from typing import Any

import cvxpy.settings as s
import numpy as np
from cvxpy.constraints import SOC
from cvxpy.error import SolverError
from cvxpy.reductions.solution import Solution, failure_solution
from cvxpy.reductions.solvers import utilities
from cvxpy.reductions.solvers.conic_solvers.conic_solver import ConicSolver

from jaxopt_si.core.limits import check_size
from jaxopt_si.core.result import Result
from jaxopt_si.core.status import Status
from jaxopt_si.formats import Problem
from jaxopt_si.solving import solve

_STATUS = {Status.OPTIMAL: s.OPTIMAL, Status.INACCURATE: s.OPTIMAL_INACCURATE}
_STATUS |= {Status.INFEASIBLE: s.INFEASIBLE, Status.UNBOUNDED: s.UNBOUNDED}
_STATUS |= dict.fromkeys((Status.ITERATION_LIMIT, Status.TIME_LIMIT, Status.INTERRUPTED), s.USER_LIMIT)
_CONE_NAMES = {"ExpCone": "exponential", "PSD": "semidefinite", "PowCone3D": "power", "PowConeND": "power"}


def row_blocks(dims: Any) -> dict[tuple[str, str], slice]:
    """Where CVXPY puts each kind of row."""
    linear = dims.zero + dims.nonneg
    return {
        ("A_eq", "b_eq"): slice(dims.zero),
        ("A_ub", "b_ub"): slice(dims.zero, linear),
        ("G", "h"): slice(linear, None),
    }


class JaxoptSI(ConicSolver):
    """Quadratic objectives, second-order cones and integers. Keyword arguments of `solve` are those of `si.solve`."""

    MIP_CAPABLE = True
    BOUNDED_VARIABLES = True
    SUPPORTED_CONSTRAINTS = MI_SUPPORTED_CONSTRAINTS = [*ConicSolver.SUPPORTED_CONSTRAINTS, SOC]  # noqa: RUF012

    def name(self) -> str:
        return "JAXOPT_SI"

    def import_solver(self) -> None:
        """It is imported already."""

    def cite(self, data: Any) -> str:
        return "@misc{jaxopt_si, title = {jaxopt-si: batched, differentiable optimisation in JAX}}"

    def supports_quad_obj(self) -> bool:
        return True

    def can_solve(self, problem_form: Any) -> bool:
        """Raises instead of declining, as CVXPY's own message does not name the cone."""
        if not super().can_solve(problem_form):
            needed = problem_form.cones(quad_obj=problem_form.has_quadratic_objective())
            names = sorted(cone.__name__ for cone in needed - set(self.SUPPORTED_CONSTRAINTS))
            listed = ", ".join(f"{name} ({_CONE_NAMES[name]})" if name in _CONE_NAMES else name for name in names)
            raise SolverError(f"JaxoptSI solves linear and second-order cones only, but this problem needs {listed}")
        return True

    def apply(self, problem: Any) -> tuple[dict, Any]:
        data, inverse_data = super().apply(problem)
        # The counts that CVXPY's interfaces to QP solvers also give.
        return data | {"n_eq": data[self.DIMS].zero, "n_ineq": data[self.DIMS].nonneg}, inverse_data

    def solve_via_data(
        self, data: dict, warm_start: bool, verbose: bool, solver_opts: dict, solver_cache: Any = None
    ) -> tuple[Any, float]:
        started = time.perf_counter()
        dims = data[self.DIMS]
        x = data[s.PARAM_PROB].x
        check_size(x.size, data[s.A].shape[0], dims.zero)
        A = data[s.A].toarray()
        arrays = {"c": data[s.C], "P": data[s.P].toarray() if s.P in data else None}
        for (matrix, rhs), rows in row_blocks(dims).items():
            arrays |= {matrix: A[rows], rhs: data[s.B][rows]}
        boolean, integer = (np.isin(np.arange(x.size), np.ravel(index)) for index in (x.boolean_idx, x.integer_idx))
        lower, upper = (
            np.full(x.size, end) if data[key] is None else data[key]
            for key, end in ((s.LOWER_BOUNDS, -np.inf), (s.UPPER_BOUNDS, np.inf))
        )
        arrays |= {
            "lower": np.where(boolean, np.maximum(lower, 0), lower),
            "upper": np.where(boolean, np.minimum(upper, 1), upper),
        }
        options = {"progress": verbose} | {name: value for name, value in solver_opts.items() if name != "use_quad_obj"}
        result = solve(Problem.of(**arrays, cones=tuple(dims.soc), integrality=boolean | integer), **options)
        return result, time.perf_counter() - started

    def invert(self, solution: tuple[Any, float], inverse_data: Any) -> Any:
        result, seconds = solution
        status = _STATUS.get(Status(int(result.status)), s.SOLVER_ERROR)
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
        value = float(result.objective) + inverse_data[s.OFFSET]
        return Solution(status, value, {inverse_data[self.VAR_ID]: np.array(result.x)}, duals, attributes)
