"""Lands an interior point on its face, so that x and the multipliers are as accurate as the objective."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxopt_si.convex.interior_point import kkt
from jaxopt_si.convex.method import Outcome, Stopping, grade
from jaxopt_si.convex.optimality import Candidate, check_optimality, unchecked
from jaxopt_si.convex.rays import status_with_ray
from jaxopt_si.convex.structure.form import Layout, Rows, StandardForm
from jaxopt_si.convex.structure.scaling import ScaledProblem
from jaxopt_si.convex.tolerances import tolerances
from jaxopt_si.core.status import Status
from jaxopt_si.execution.lanes import choose, dot, inf_norm

_ROUNDS = 3  # the first may misjudge a constraint or two, and on cones each round doubles the digits
_REFINEMENT_PASSES = 10
_EXACT = 100  # in units of round-off


class _Round(NamedTuple):
    number: Array
    wanted: Array
    x: Array
    s: Array
    z: Array
    best: Candidate


def factor_face(layout: Layout, P: Array | None, A: Rows, softness: Array) -> kkt.System:
    limits = tolerances(softness)
    wide = kkt.is_wide(layout, P)
    return kkt.factor(
        P, A, softness, wide=wide, equalities=0, primal_shift=limits.face_primal, dual_shift=limits.face_dual
    )


def polish_and_grade(problem: ScaledProblem, stopping: Stopping, reached: Outcome, has_ray: Array) -> Outcome:
    """Polishes and grades what a method reached. After finding a ray, it had dropped the cost."""
    settled = ~has_ray & ((reached.status == Status.OPTIMAL) | (reached.status == Status.NUMERICAL_ERROR))
    best = _polish(problem, reached.best, settled)
    status = jnp.where(settled, grade(best, stopping.tol), reached.status)
    status = status_with_ray(status, has_ray)
    # Without the cost, only the primal residual spoke of the user's problem.
    unknown = unchecked(best.x, best.z)._replace(
        primal=best.primal, objective=dot(problem.form.c, best.x) + best.objective
    )
    return reached._replace(best=choose(has_ray, unknown, best), status=status)


def _polish(problem: ScaledProblem, best: Candidate, wanted: Array) -> Candidate:
    """Takes semismooth Newton steps on the optimality conditions, and keeps a point only if it is better."""
    form = problem.form
    eps = tolerances(best.x).eps

    def one_round(state: _Round) -> _Round:
        x, z = _newton_step(form, state.x, state.s, state.z)
        residuals = check_optimality(problem, x, form.cone.project_dual(z))
        error = residuals.candidate.error
        best = choose(state.wanted & (error < state.best.error), residuals.candidate, state.best)
        return _Round(state.number + 1, state.wanted & (error > _EXACT * eps), x, residuals.slack, z, best)

    start = _Round(jnp.int32(0), wanted, best.x, form.b - form.A.times(best.x), best.z, best)
    return lax.while_loop(lambda state: (state.number < _ROUNDS) & jnp.any(state.wanted), one_round, start).best


def _newton_step(form: StandardForm, x: Array, s: Array, z: Array) -> tuple[Array, Array]:
    eps = tolerances(x).eps
    s, z = form.cone.complementary(s, z)
    face, softness = form.cone.face(s, z, 1.0, 0.0)
    system = factor_face(form.layout, form.P, form.A.mapped(face), softness)
    dual_rhs = -(form.curvature(x) + form.c + form.A.adjoint(z))
    primal_rhs = face.apply(form.b - form.A.times(x) - s)
    step = system.solve(
        dual_rhs, primal_rhs, (eps * (inf_norm(z) + eps), eps * (inf_norm(x) + eps)), _REFINEMENT_PASSES
    )
    return x + step.x, z + face.adjoint(step.w)
