"""The first cuts, and the variables in which they are well conditioned."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxopt_si.core.program import Program
from jaxopt_si.core.status import RUNNING, Status
from jaxopt_si.execution.linalg import matvec, outer_sum, vecmat
from jaxopt_si.semi_infinite.constraints import Constraints, position_of
from jaxopt_si.semi_infinite.cutting.scanning import spread
from jaxopt_si.semi_infinite.cutting.state import (
    CUTTING,
    ContactSolution,
    Cuts,
    Discretisation,
    Limits,
    RoundState,
    SemiInfiniteProblem,
    Violation,
)

_ORDINARY_WEIGHT = 1e-4  # ordinary rows may bind or may be far away; this bounds the condition in both cases
TINY_MARGIN = 100
"""What is smaller than its reciprocal is held to a relative tolerance, this many times `tol`."""

_INVISIBLE = 10  # in units of round-off
_NOISE = 500
_EVALUATION_NOISE = 2


class Sample(NamedTuple):
    """The first cuts, a'x + b >= 0. They are zero where not `present`."""

    u: Array
    label: Array
    a: Array
    b: Array
    present: Array


def begin(
    design: Discretisation, member: tuple[Program, Constraints, Limits]
) -> tuple[SemiInfiniteProblem, RoundState, Array]:
    """The problem in y, and its first state. Also tells, for each constraint, whether it was seen to bend in x."""
    program, constraints, limits = member
    n = program.variables
    dtype = program.c.dtype
    sample = first_sample(design, constraints, jnp.zeros(n, dtype))
    u, label, a, b, present = sample
    bends = _bends(constraints, u, label, a, jnp.where(present, b, jnp.inf))

    program = bounds_as_rows(program)
    basis = jnp.eye(n, dtype=dtype)
    unseen = jnp.zeros(n, bool)
    if design.method == "auto":
        basis, unseen = _orthonormalising(a, program)
    origin = jnp.zeros(n, dtype)
    noise = jnp.zeros((), dtype)
    if design.is_fit:
        origin = _least_squares_fit(a, b, basis, unseen)
        noise = _EVALUATION_NOISE * jnp.finfo(dtype).eps * jnp.max(matvec(jnp.abs(a), jnp.abs(origin)) + jnp.abs(b))
        constraints = constraints.measured_from(origin)
        sample = sample._replace(b=b + matvec(a, origin))
    problem, state = in_variables((program, constraints, limits), sample, basis, unseen, ~bends.any())
    return problem._replace(origin=origin, noise=noise), state, bends


def first_sample(design: Discretisation, constraints: Constraints, x: Array) -> Sample:
    u, label, present = first_points(design, constraints, x.dtype)
    a, b = constraints.rows(x, u, label)
    present &= jnp.isfinite(a).all(axis=1) & jnp.isfinite(b)
    return Sample(u, label, jnp.where(present[:, None], a, 0), jnp.where(present, b, 0), present)


def in_variables(
    member: tuple[Program, Constraints, Limits], sample: Sample, basis: Array, unseen: Array, is_valid: Array
) -> tuple[SemiInfiniteProblem, RoundState]:
    """The program's bounds are rows already."""
    program, constraints, limits = member
    u, label, a, b, present = sample
    n = program.variables
    dtype = program.c.dtype
    A = -rows_in_basis(a, basis, unseen)
    labels = sum(constraints.entries)
    problem = SemiInfiniteProblem(
        constraints=constraints,
        limits=limits,
        origin=jnp.zeros(n, dtype),
        basis=basis,
        unseen=unseen,
        ordinary=in_basis(program, basis, unseen),
        largest_row=jnp.linalg.norm(a, axis=1).max(),
        row_sizes=jnp.zeros((labels, n), dtype).at[label].max(jnp.abs(A)),
        rhs_sizes=jnp.zeros(labels, dtype).at[label].max(jnp.abs(b)),
        noise=jnp.zeros((), dtype),
    )
    cuts = Cuts(u, label, A, jnp.where(present, b, jnp.inf), jnp.zeros_like(label))
    return problem, _first_state(program, cuts, constraints.is_sound & is_valid)


def _first_state(program: Program, cuts: Cuts, is_valid: Array) -> RoundState:
    zeros = jnp.zeros_like(program.c)
    count = jnp.int32(0)
    unknown = jnp.array(jnp.inf, zeros.dtype)
    point = ContactSolution(
        y=zeros + jnp.nan,
        objective=unknown,
        z=jnp.zeros(program.rows, zeros.dtype),
        u=jnp.zeros_like(cuts.u, shape=(len(zeros), cuts.u.shape[1])),
        label=zeros.astype(jnp.int32),
        multipliers=zeros,
        dual_residual=unknown,
        gap=unknown,
    )
    return RoundState(
        cuts=cuts,
        z=jnp.zeros(len(cuts.b) + program.rows, zeros.dtype),
        point=point,
        best=point,
        finding=Violation(unknown, unknown, cuts.u[0] + jnp.nan, count),
        bound=-unknown,
        ray=zeros,
        stage=jnp.int32(CUTTING),
        failed_checks=count,
        insets=count,
        idle=count,
        is_stalled=count > 0,
        status=jnp.where(is_valid, jnp.int32(RUNNING), jnp.int32(Status.INVALID_INPUT)),
        rounds=count,
        inner_iterations=count,
    )


def _least_squares_fit(a: Array, b: Array, basis: Array, unseen: Array) -> Array:
    """An x with a x + b near zero. Measured from there, a fit's numbers have the size of its error, and not of f."""
    row_size = _sizes(a / _sizes(a, 0), 1)
    Q = jnp.where(unseen, 0, outer_sum(a / row_size, basis.T))  # has orthogonal columns, but for round-off
    squared_lengths = jnp.where(unseen, 1, jnp.sum(Q**2, axis=0))
    x = jnp.zeros_like(basis[0])
    for _ in range(2):
        x -= matvec(basis, vecmat((matvec(a, x) + b) / row_size[:, 0], Q) / squared_lengths)
    return x.at[-1].set(0)


def _sizes(M: Array, axis: int) -> Array:
    size = jnp.max(jnp.abs(M), axis=axis, keepdims=True, initial=0)
    return jnp.where(size > 0, size, 1)


def first_points(design: Discretisation, constraints: Constraints, dtype: np.dtype) -> tuple[Array, Array, Array]:
    u = []
    labels: list[int] = []
    for one, entries, count in zip(constraints.each, constraints.entries, design.first_points, strict=True):
        d = one.box.lower.size
        points = spread(count, d)
        if design.method != "auto":  # the paper's points are evenly spread in t
            points = position_of(points if d > 1 else np.linspace(0, 1, count)[:, None])
        u.append(np.tile(np.pad(points, ((0, 0), (0, constraints.dimension - d))), (entries, 1)))
        labels += [len(set(labels)) + entry for entry in range(entries) for _ in range(count)]
    slots = np.arange(design.capacity)
    source = np.minimum(slots, len(labels) - 1)
    return (
        jnp.asarray(np.concatenate(u)[source], dtype),
        jnp.asarray(np.array(labels)[source], jnp.int32),
        jnp.asarray(slots == source),
    )


def _bends(constraints: Constraints, u: Array, label: Array, a: Array, b: Array) -> Array:
    """Compares the slack with its linear model at both ends of a line, at three scales."""
    x = jnp.asarray(
        np.outer([1e-2, -1e-2, 1, -1, 1e4, -1e4], np.random.default_rng(0).uniform(-1, 2, a.shape[1])), a.dtype
    )
    values = jax.vmap(jax.vmap(constraints.slack, (None, 0, 0)), (0, None, None))(x, u, label)
    terms = outer_sum(jnp.abs(x), jnp.abs(a)) + jnp.abs(b)
    allowed = jnp.finfo(a.dtype).eps ** 0.4 * jnp.max(terms, axis=1, where=jnp.isfinite(b), initial=0, keepdims=True)
    bent = jnp.isfinite(b) & ~(jnp.abs(values - outer_sum(x, a) - b) <= allowed).all(axis=0)
    # A slope that is not finite at x = 0, as of a norm, leaves a row out although its values are numbers.
    bent |= ~jnp.isfinite(b).any() & jnp.isfinite(values).all(axis=0)
    owner = jax.vmap(constraints.owner)(label)[0]
    return (bent & (owner == jnp.arange(len(constraints.each))[:, None])).any(axis=1)


def bounds_as_rows(program: Program) -> Program:
    identity = jnp.eye(program.variables, dtype=program.c.dtype)
    sides = [
        (sign * identity, sign * bound)
        for sign, bound in ((-1, program.lower), (1, program.upper))
        if bound is not None
    ]
    A, b = (jnp.concatenate(parts) for parts in zip((program.A_ub, program.b_ub), *sides, strict=True))
    return program.updated(A_ub=A, b_ub=b, lower=None, upper=None)


def _orthonormalising(a: Array, program: Program) -> tuple[Array, Array]:
    """A basis in which the sampled rows have orthonormal columns, and which of its directions they cannot see."""
    column_size = _sizes(a, 0)
    blocks = [jnp.where(jnp.isfinite(program.b_ub)[:, None], program.A_ub, 0), program.A_eq]
    others = jnp.concatenate(blocks if program.P is None else [*blocks, program.P]) / column_size
    others = jnp.where(jnp.isfinite(others), others, 0)
    rows = a / column_size
    sample = jnp.concatenate([rows / _sizes(rows, 1), _ORDINARY_WEIGHT * others / _sizes(others, 1)])
    _, singular, Vt = jnp.linalg.svd(jnp.linalg.qr(sample, mode="r"))
    unseen = singular <= _INVISIBLE * jnp.finfo(a.dtype).eps * singular[0]
    # Round-off in such a direction would give it a cost, and so make it a ray.
    Vt = jnp.where(unseen[:, None] & (jnp.abs(Vt) <= _NOISE * jnp.finfo(a.dtype).eps), 0, Vt)
    stretch = jnp.where(unseen, 1, singular[0] / singular)
    return (Vt * stretch[:, None] / column_size).T, unseen


def rows_in_basis(rows: Array, basis: Array, unseen: Array) -> Array:
    """Along an unseen direction, what is no more than round-off becomes zero, lest a solver take it for a slope."""
    turned = outer_sum(rows, basis.T)
    noise = _NOISE * jnp.finfo(rows.dtype).eps * outer_sum(jnp.abs(rows), jnp.abs(basis.T))
    return jnp.where(unseen & (jnp.abs(turned) <= noise), 0, turned)


def in_basis(program: Program, basis: Array, unseen: Array) -> Program:
    c, A_ub, A_eq = (rows_in_basis(rows, basis, unseen) for rows in (program.c[None], program.A_ub, program.A_eq))
    P = None if program.P is None else rows_in_basis(rows_in_basis(program.P, basis, unseen).T, basis, unseen)
    return program.updated(P=P, c=c[0], A_ub=A_ub, A_eq=A_eq)


def cost_and_slope(program: Program, y: Array) -> tuple[Array, Array]:
    Py = jnp.zeros_like(y) if program.P is None else (matvec(program.P, y) + matvec(program.P.T, y)) / 2
    return jnp.sum((program.c + Py / 2) * y), program.c + Py


def least_cost_size(program: Program, y: Array) -> Array:
    """The size below which the objective's errors count in absolute terms: 1, or less if all its terms are."""
    size = jnp.abs(program.c).max() * jnp.abs(y).max()
    return jnp.where(size > 0, jnp.minimum(TINY_MARGIN * size, 1), 1)
