"""Facial reduction: a cone confined to a ray becomes equalities and one inequality, which have an interior again."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np

from jaxopt_si.convex.analysis.extending import extended, joined
from jaxopt_si.convex.degenerate.faces import Faces, along_ray, find_faces, no_faces, off_ray
from jaxopt_si.convex.driver import solve_program
from jaxopt_si.convex.options import ConvexOptions
from jaxopt_si.convex.recipe.choices import is_affordable_dense
from jaxopt_si.core.cone_types import are_second_order, cone_sizes
from jaxopt_si.core.program import Program, cone_heads
from jaxopt_si.core.result import Result
from jaxopt_si.core.status import Status
from jaxopt_si.core.tracing import concrete, is_at_hand
from jaxopt_si.core.types import Data
from jaxopt_si.kkt.storage import as_dense

_NOT_TRACEABLE = "degeneracy='reduce' reads the constraints' values: call it outside jit and vmap, with batch axes"


def solve_reduced(program: Program, options: ConvexOptions) -> Result:
    faces = _faces(program, wanted=np.array(True))
    if not faces.confined.any():
        return solve_program(program, options)
    return _on_faces(program, faces, options)


def solve_with_faces_in_reserve(program: Program, options: ConvexOptions) -> Result:
    return rescued_on_faces(program, options, solve_program(program, options))


def rescued_on_faces(program: Program, options: ConvexOptions, found: Result) -> Result:
    """For a direct call: the members that stalled take their reduced problems' optima, if those are found."""
    is_possible = program.cones and are_second_order(program.cones) and is_affordable_dense(program)
    if not (options.rescue and is_possible and is_at_hand(found.status)):
        return found
    has_stalled = np.isin(found.status, (Status.INACCURATE, Status.NUMERICAL_ERROR))
    if not has_stalled.any() or has_stalled.shape != program.batch:
        return found
    program = as_dense(program)
    faces = _faces(program, has_stalled)
    if not faces.confined.any():
        return found
    reduced = _on_faces(program, faces, options._replace(stays_dense=True, verbose=False))
    is_taken = has_stalled & np.asarray(reduced.success)
    # No exact multipliers need exist. Those of an inaccurate point at least lie in their cones.
    keeps_multipliers = np.asarray(found.status) == Status.INACCURATE

    def chosen(name: str) -> Data:
        new, old = getattr(reduced, name), getattr(found, name)
        is_multiplier = name.startswith("dual_") and name != "dual_residual"
        is_new = is_taken & ~(keeps_multipliers & is_multiplier)
        return jnp.where(is_new.reshape(is_new.shape + (1,) * (new.ndim - is_new.ndim)), new, old)

    return Result(**{name: chosen(name) for name in vars(found)})


def _on_faces(program: Program, faces: Faces, options: ConvexOptions) -> Result:
    return _in_own_rows(program, faces, solve_program(_reduced(program, faces), options._replace(warm_start=None)))


def _with_rhs(A: Data, b: Data) -> Data:
    return joined(A, b[..., None], -1, 2)


def _faces(program: Program, wanted: np.ndarray) -> Faces:
    """Nothing is reduced in the members that are not `wanted`."""
    A, b, G, h = concrete((program.A_eq, program.b_eq, program.G, program.h), _NOT_TRACEABLE)
    blocks = [_with_rhs(*pair).astype(float) for pair in ((A, b), (G, h))]
    batch = np.broadcast_shapes(*(block.shape[:-2] for block in blocks))
    # Constraints that members share are wanted if any of those is.
    places = np.broadcast_arrays(np.arange(np.prod(batch, dtype=int)).reshape(batch), wanted)
    wanted = np.isin(np.arange(np.prod(batch, dtype=int)), places[0][places[1]]).reshape(batch)
    none = no_faces(b.shape[-1], cone_sizes(program.cones), program.variables)
    each = []
    for index in np.ndindex(batch):
        equalities, rows = (np.broadcast_to(block, batch + block.shape[-2:])[index] for block in blocks)
        is_sound = wanted[index] and np.isfinite(equalities).all() and np.isfinite(rows).all()
        each.append(
            find_faces(equalities, rows, cone_sizes(program.cones), float(np.finfo(G.dtype).eps)) if is_sound else none
        )
    return Faces(
        *(np.array([one[k] for one in each], G.dtype).reshape(batch + part.shape) for k, part in enumerate(none))
    )


@jax.jit
def _reduced(program: Program, faces: Faces) -> Program:
    """Linear in the data, so derivatives hold the faces fixed. A confined cone stays on as an idle one."""
    cones = cone_sizes(program.cones)
    rows = _with_rhs(program.G, program.h)
    with jax.default_matmul_precision("highest"):
        equalities = faces.mixing @ joined(
            _with_rhs(program.A_eq, program.b_eq), off_ray(rows, cones, *faces[:2]), -2, 2
        )
        inequalities = joined(_with_rhs(program.A_ub, program.b_ub), along_ray(rows, cones, faces.ray), -2, 2)
    idle = np.zeros((sum(cones), rows.shape[-1]), rows.dtype)
    idle[cone_heads(cones), -1] = 1
    rows = jnp.where(jnp.repeat(faces.confined, np.array(cones), axis=-1)[..., None], idle, rows)
    blocks = {("A_eq", "b_eq"): equalities, ("A_ub", "b_ub"): inequalities, ("G", "h"): rows}
    ends = {"b_lb": -np.inf, "soft": np.inf}  # the new inequalities are plain
    plain = {name: extended(v, len(cones), ends[name]) for name, v in program.arrays().items() if name in ends}
    return program.updated(
        **plain,
        **{
            name: block[..., k]
            for names, block in blocks.items()
            for name, k in zip(names, (slice(-1), -1), strict=True)
        },
    )


@jax.jit
def _in_own_rows(program: Program, faces: Faces, found: Result) -> Result:
    """A confined cone's multiplier is one for its face: it makes x stationary, but may lie outside the cone."""
    cones = cone_sizes(program.cones)
    e = program.b_eq.shape[-1]
    m = program.b_ub.shape[-1]
    owner = np.repeat(np.arange(len(cones)), cones)
    unmixed = jnp.sum(found.dual_eq[..., None] * faces.mixing, axis=-2)
    on_face = off_ray(unmixed[..., e:, None], cones, *faces[:2])[..., 0] + faces.ray * found.dual_ub[..., m + owner]
    dual_cone = jnp.where(faces.confined[..., owner], on_face, found.dual_cone)
    return replace(
        found,
        dual_eq=unmixed[..., :e],
        dual_ub=found.dual_ub[..., :m],
        dual_lb=found.dual_lb[..., :m],
        dual_cone=dual_cone,
    )
