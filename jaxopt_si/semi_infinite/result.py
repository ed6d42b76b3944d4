"""The result of `solve_lsip`, and its assembly from the last state."""

from dataclasses import dataclass, field, replace
from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxopt_si.convex.tolerances import tolerances
from jaxopt_si.convex.verify.rays import reported_objective
from jaxopt_si.core.program import Program
from jaxopt_si.core.result import Result
from jaxopt_si.core.status import Status
from jaxopt_si.core.tracing import library_for
from jaxopt_si.execution.lanes import choose
from jaxopt_si.execution.linalg import matvec
from jaxopt_si.semi_infinite.cutting.state import RoundState, SemiInfiniteProblem


@jax.tree_util.register_dataclass
@dataclass(frozen=True, repr=False, eq=False)
class SemiInfiniteResult(Result):
    """`proved` tells whether no t at all violates a constraint by more than `tol`; otherwise that rests on a search.

    `violation` is the largest that the search found, at `worst_point`; for INVALID_INPUT, NaN was met there.

    The contact `points` have one slot for each variable. Slot k belongs to entry `entries[k]` of constraint
    `constraints[k]`; an empty slot has a zero in `multipliers`, and NaN for its point.
    """

    bound: Array
    violation: Array
    worst_point: Array
    points: Array
    multipliers: Array
    constraints: Array
    entries: Array
    inner_iterations: Array
    proved: Array = field(default=cast(Array, None), kw_only=True)

    def __setstate__(self, stored: dict[str, Any]) -> None:
        """Release 0.1 proved nothing."""
        super().__setstate__({"proved": np.zeros(np.shape(stored["status"]), bool)} | stored)

    def _summary(self) -> dict[str, str]:
        summary = super()._summary()
        if "x" in summary:
            return summary | {"proved": str(bool(self.proved))}
        return summary | {"proved": str(int(np.sum(self.proved)))} if "OPTIMAL" in summary else summary


def conclude(member: tuple[Program, SemiInfiniteProblem, RoundState]) -> SemiInfiniteResult:
    program, problem, state = member
    best = state.best
    finding = state.finding
    constraints = problem.constraints
    usable = finding.excess * problem.limits.tol <= tolerances(best.y).inaccurate
    status = jnp.where((state.status == Status.NUMERICAL_ERROR) & usable, jnp.int32(Status.INACCURATE), state.status)
    infeasible, unbounded, invalid = (status == s for s in (Status.INFEASIBLE, Status.UNBOUNDED, Status.INVALID_INPUT))
    objective = reported_objective(best.objective, status)
    ray = matvec(problem.basis, state.ray)

    z = best.z
    duals = {"dual_lower": jnp.zeros_like(ray), "dual_upper": jnp.zeros_like(ray), "dual_cone": ray[:0]}
    for name, rhs in (("ub", program.b_ub), ("lower", program.lower), ("upper", program.upper), ("eq", program.b_eq)):
        if rhs is not None:
            duals[f"dual_{name}"] = z[: len(rhs)]
            z = z[len(rhs) :]
    order = jnp.argsort(jnp.where(best.multipliers > 0, jnp.abs(best.u[:, 0]), jnp.inf))
    label = best.label[order]
    multipliers = best.multipliers[order]
    points = jax.vmap(constraints.point)(best.u[order], label)
    if problem.domain is not None:  # the objective's own constraint is always tight, and has no point
        objective_label = sum(constraints.entries) - 1
        k = jnp.argmax(jnp.where(best.label == objective_label, -1, best.multipliers))
        tightest = finding._replace(u=best.u[k], label=jnp.where(best.label[k] == objective_label, 0, best.label[k]))
        finding = choose(finding.label == objective_label, tightest, finding)
    owners, entries = jax.vmap(constraints.owner)(label)
    return SemiInfiniteResult(
        x=jnp.where(infeasible | invalid, jnp.nan, problem.origin + matvec(problem.basis, best.y)),
        objective=objective,
        status=status,
        iterations=state.rounds,
        **duals,
        dual_lb=jnp.zeros_like(program.b_ub),
        ray=jnp.where(unbounded, ray / jnp.abs(ray).max(), 0),
        primal_residual=finding.excess * problem.limits.tol,
        dual_residual=best.dual_residual,
        gap=best.gap,
        bound=jnp.where(
            infeasible, jnp.inf, jnp.where(status == Status.OPTIMAL, jnp.minimum(state.bound, objective), state.bound)
        ),
        violation=jnp.where(infeasible | invalid, jnp.nan, finding.violation),
        worst_point=constraints.point(finding.u, finding.label),
        points=jnp.where(multipliers > 0, points.T, jnp.nan).T,
        multipliers=multipliers,
        constraints=owners,
        entries=entries,
        inner_iterations=state.inner_iterations,
        proved=jnp.array(False),
    )


def without_last_variable(found: SemiInfiniteResult) -> SemiInfiniteResult:
    return replace(found, **{name: getattr(found, name)[..., :-1] for name in ("x", "ray", "dual_lower", "dual_upper")})


def without_error_variable(found: SemiInfiniteResult) -> SemiInfiniteResult:
    """For a problem whose last variable bounds an error. The objective becomes the largest error that was found."""
    excess = library_for(found).nan_to_num(found.violation).astype(found.objective.dtype)
    return replace(without_last_variable(found), objective=found.objective + excess)
