"""The options of the convex solvers, checked and turned into a task."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxopt_si.cones.grouping import grouped
from jaxopt_si.convex.analysis.sides import start_for_plain_rows
from jaxopt_si.convex.task import METHOD_DEFAULT, Stopping, Task, WarmStart
from jaxopt_si.convex.tolerances import tolerances
from jaxopt_si.core.cone_types import cone_sizes
from jaxopt_si.core.inputs import as_scalar, check_count, common_batch, to_working
from jaxopt_si.core.program import Program
from jaxopt_si.core.result import Result
from jaxopt_si.core.tracing import is_traced, without_derivatives
from jaxopt_si.core.types import ArrayLike, Data
from jaxopt_si.execution.pieces import at_hand
from jaxopt_si.kkt.layout import Layout


class ConvexOptions(NamedTuple):
    """As the user gave them; see `solve_lp`."""

    method: str = "auto"
    tol: ArrayLike | None = None
    max_iter: ArrayLike | None = None
    warm_start: Result | None = None
    smoothing: ArrayLike = 0.0
    progress: bool = False
    verbose: bool = False
    rescue: bool = True
    is_rounded: bool = False  # whether the constraints came in less than the working precision
    if_infeasible: str = "certify"
    tight: Result | None = None  # its duals combine rows that must hold with equality; see `closest.py`
    rows_may_grow: bool = True  # from one call to the next; a layer's cannot
    stays_dense: bool = False  # for problems with no interior, which need the dense system's decoupling


def make_task(program: Program, plain: Program, options: ConvexOptions) -> Task:
    """For `plain`, which is the program `with_plain_rows`. It carries no derivatives."""
    earlier = options.warm_start
    guess = make_warm_start(plain, start_for_plain_rows(program, earlier) if isinstance(earlier, Result) else earlier)
    return without_derivatives(Task(plain, make_stopping(plain, options.tol, options.max_iter), guess))


def make_stopping(program: Program, tol: ArrayLike | None = None, max_iter: Any = None) -> Stopping:
    if max_iter is None:
        max_iter = METHOD_DEFAULT
    elif not is_traced(max_iter):
        max_iter = min(check_count("max_iter", max_iter), np.iinfo(np.int32).max)
    limit: Any = jnp.asarray(max_iter, jnp.int32) if is_traced(max_iter) else np.int32(max_iter)
    return Stopping(as_scalar("tol", tolerances(program.c).optimal if tol is None else tol), limit)


def make_warm_start(program: Program, earlier: Result | None) -> WarmStart | None:
    """The earlier problem may have had fewer inequalities or equalities: new ones come last."""
    if earlier is None:
        return None
    if not isinstance(earlier, Result):
        raise TypeError(f"warm_start is a {type(earlier).__name__}; expected the result of an earlier solve")
    layout = Layout.of(program, -1)
    room = {"x": layout.variables, "dual_cone": sum(cone_sizes(layout.cones))}
    for name, length in (room | {"dual_ub": layout.inequalities, "dual_eq": layout.equalities}).items():
        came = getattr(earlier, name).shape[-1]
        if came > length or (came < length and name in room):
            most = "" if name in room else "at most "
            raise ValueError(f"warm_start.{name} has {came} entries; expected {most}{length} for this problem")
    common_batch({"the problem": program.batch, "warm_start": earlier.x.shape[:-1]})
    parts = earlier.x, earlier.dual_lower, earlier.dual_upper, earlier.dual_ub, earlier.dual_cone, earlier.dual_eq
    return _stacked(layout, *at_hand([to_working(part) for part in parts]))


def _stacked(layout: Layout, x: Data, *duals: Data) -> WarmStart:
    """As `Layout.join`, along the last axis."""
    lower, upper, inequalities, cones, equalities = duals
    library: Any = np if all(isinstance(dual, np.ndarray) for dual in duals) else jnp

    def filled(dual: Data, length: int) -> Data:
        return library.pad(dual, [(0, 0)] * (dual.ndim - 1) + [(0, length - dual.shape[-1])])

    cones = filled(cones, cones.shape[-1] + 1)[..., grouped(layout.cones).source] if layout.cones else cones
    rows = filled(inequalities, layout.inequalities), cones, filled(equalities, layout.equalities)
    return WarmStart(x, library.concatenate([lower[..., : layout.lower], upper[..., : layout.upper], *rows], -1))
