"""Lands an interior point on its face, so that x and the multipliers are as accurate as the objective."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxopt_si.convex import kkt
from jaxopt_si.convex.form import Form, Layout, Rows
from jaxopt_si.convex.method import Outcome, Stopping, first_that_holds, grade
from jaxopt_si.convex.residuals import Candidate, judge, unjudged
from jaxopt_si.convex.scaling import Scaled
from jaxopt_si.convex.tolerances import tolerances
from jaxopt_si.core.lanes import choose, contract, peak
from jaxopt_si.core.status import Status

_ROUNDS = 3  # the first may misjudge a constraint or two, and on cones each round doubles the digits
_REFINEMENT_PASSES = 10
_EXACT = 100  # in units of round-off


class _Round(NamedTuple):
    number: Array
    wanted: Array
    x: Array
    lead: Array  # z - s, from which both are recovered by projection
    best: Candidate


def factor_face(layout: Layout, P: Array | None, A: Rows, softness: Array, damping: Array | float = 1) -> kkt.System:
    limits = tolerances(softness)
    shifts = {"primal_shift": damping * limits.face_primal, "dual_shift": damping * limits.face_dual}
    return kkt.factor(P, A, softness, wide=kkt.is_wide(layout, P), equalities=0, **shifts)


def settle(problem: Scaled, stopping: Stopping, reached: Outcome, has_ray: Array) -> Outcome:
    """Polishes and grades what a method reached. After finding a ray, it had dropped the cost."""
    settled = ~has_ray & ((reached.status == Status.OPTIMAL) | (reached.status == Status.NUMERICAL_ERROR))
    best = _polish(problem, reached.best, settled)
    status = jnp.where(settled, grade(best, stopping.tol), reached.status)
    status = first_that_holds(status, (has_ray & (status == Status.OPTIMAL), Status.UNBOUNDED))
    # Without the cost, only the primal residual spoke of the user's problem.
    unknown = unjudged(best.x, best.z)._replace(
        primal=best.primal, objective=contract(problem.form.c, best.x) + best.objective
    )
    return reached._replace(best=choose(has_ray, unknown, best), status=status)


def _polish(problem: Scaled, best: Candidate, wanted: Array) -> Candidate:
    """Takes semismooth Newton steps on the optimality conditions, and keeps a point only if it is better."""
    form, eps = problem.form, tolerances(best.x).eps

    def one_round(state: _Round) -> _Round:
        x, z = _newton_step(form, state.x, state.lead)
        verdict = judge(problem, x, form.cone.project_dual(z))
        error = verdict.candidate.error
        best = choose(state.wanted & (error < state.best.error), verdict.candidate, state.best)
        return _Round(state.number + 1, state.wanted & (error > _EXACT * eps), x, z - verdict.slack, best)

    start = _Round(jnp.int32(0), wanted, best.x, best.z - (form.b - form.A.times(best.x)), best)
    return lax.while_loop(lambda state: (state.number < _ROUNDS) & jnp.any(state.wanted), one_round, start).best


def _newton_step(form: Form, x: Array, lead: Array) -> tuple[Array, Array]:
    eps = tolerances(x).eps
    z = form.cone.project_dual(lead)
    s = z - lead
    face, softness = form.cone.face(s, z, lead, jnp.zeros_like(x[0]))
    system = factor_face(form.layout, form.P, form.A.mapped(face), softness)
    dual_rhs, primal_rhs = -(form.curvature(x) + form.c + form.A.adjoint(z)), face.apply(form.b - form.A.times(x) - s)
    step = system.solve(dual_rhs, primal_rhs, (eps * (peak(z) + eps), eps * (peak(x) + eps)), _REFINEMENT_PASSES)
    return x + step.x, z + face.adjoint(step.w)
