"""Batched, differentiable optimisation in JAX."""

from jaxopt_si.convex.api import solve_lp, solve_qp
from jaxopt_si.convex.socp import solve_socp
from jaxopt_si.core.result import Result
from jaxopt_si.core.status import Status
from jaxopt_si.formats import Problem, read
from jaxopt_si.projection.api import project_cone, project_hull, project_zonotope
from jaxopt_si.solving import solve

__all__ = [
    "Problem",
    "Result",
    "Status",
    "project_cone",
    "project_hull",
    "project_zonotope",
    "read",
    "solve",
    "solve_lp",
    "solve_qp",
    "solve_socp",
]
