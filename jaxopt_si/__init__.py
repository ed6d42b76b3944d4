"""Batched, differentiable optimisation in JAX."""

from jaxopt_si import _jax_version  # noqa: F401
from jaxopt_si.conflicts.api import find_conflict
from jaxopt_si.conflicts.result import Conflict
from jaxopt_si.convex.api import solve_conic, solve_lp, solve_qp, solve_socp
from jaxopt_si.convex.closest import ClosestResult
from jaxopt_si.convex.degenerate.dimacs import dimacs_errors
from jaxopt_si.convex.degenerate.penalty import PenaltyResult
from jaxopt_si.convex.lp_newton.path import lp_newton_path
from jaxopt_si.core.cone_types import Exponential, Power, SecondOrder, Semidefinite
from jaxopt_si.core.result import Result
from jaxopt_si.core.sparse import Sparse
from jaxopt_si.core.status import Status
from jaxopt_si.formats import Problem, read
from jaxopt_si.local.api import minimize_local
from jaxopt_si.local.control_api import solve_ocp
from jaxopt_si.local.results import ControlResult, LocalResult
from jaxopt_si.projection.api import Projection, project_cone, project_hull, project_zonotope
from jaxopt_si.scaling_out import spread, stream, use_all_cores
from jaxopt_si.scipy_style import linprog
from jaxopt_si.search.driver import Progress, SearchResult
from jaxopt_si.search.enclosed.api import minimize_global
from jaxopt_si.search.integer.api import solve_mip
from jaxopt_si.search.nonconvex.api import minimize_concave, minimize_dc, solve_reverse_convex
from jaxopt_si.search.quadratic import Quadratic
from jaxopt_si.semi_infinite.api import solve_lsip, solve_sip
from jaxopt_si.semi_infinite.constraints import ForAll
from jaxopt_si.semi_infinite.cutting.rounds import RoundProgress
from jaxopt_si.semi_infinite.fits.filters import design_fir
from jaxopt_si.semi_infinite.fitting import Approximation, minimax
from jaxopt_si.semi_infinite.result import SemiInfiniteResult
from jaxopt_si.solving import solve

__version__ = "0.4.0"

__all__ = [
    "Approximation",
    "ClosestResult",
    "Conflict",
    "ControlResult",
    "Exponential",
    "ForAll",
    "LocalResult",
    "PenaltyResult",
    "Power",
    "Problem",
    "Progress",
    "Projection",
    "Quadratic",
    "Result",
    "RoundProgress",
    "SearchResult",
    "SecondOrder",
    "SemiInfiniteResult",
    "Semidefinite",
    "Sparse",
    "Status",
    "__version__",
    "design_fir",
    "dimacs_errors",
    "find_conflict",
    "linprog",
    "lp_newton_path",
    "minimax",
    "minimize_concave",
    "minimize_dc",
    "minimize_global",
    "minimize_local",
    "project_cone",
    "project_hull",
    "project_zonotope",
    "read",
    "solve",
    "solve_conic",
    "solve_lp",
    "solve_lsip",
    "solve_mip",
    "solve_ocp",
    "solve_qp",
    "solve_reverse_convex",
    "solve_sip",
    "solve_socp",
    "spread",
    "stream",
    "use_all_cores",
]
