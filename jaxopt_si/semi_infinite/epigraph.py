"""The epigraph form of `solve_sip`: one more variable bounds the objective, and is taken off the result again."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import jax
import numpy as np

from jaxopt_si.convex.analysis.sides import in_own_rows, with_plain_rows
from jaxopt_si.core.functions import Params, derived, stage
from jaxopt_si.core.inputs import as_real, as_vector, check_count, common_batch, make_program, to_working, working_dtype
from jaxopt_si.core.members import flatten, flatten_leaves, flatten_program, unflatten
from jaxopt_si.core.program import Program
from jaxopt_si.core.tracing import library_for
from jaxopt_si.search.quadratic import Quadratic
from jaxopt_si.search.statement import checked_quadratic, count_variables
from jaxopt_si.semi_infinite.constraints import Constraints, ForAll, make_constraints, of_first_variables
from jaxopt_si.semi_infinite.options import CuttingOptions
from jaxopt_si.semi_infinite.pipeline import solve_by_cuts
from jaxopt_si.semi_infinite.proof import Claim
from jaxopt_si.semi_infinite.result import SemiInfiniteResult, without_last_variable


def solve_curved(
    f: Any,
    constraints: ForAll | Sequence[ForAll],
    arrays: dict[str, Any],
    x0: Any,
    n: int | None,
    params: Params,
    options: CuttingOptions,
) -> SemiInfiniteResult:
    n = count_variables(None if n is None else check_count("n", n, 1), arrays | {"x0": x0}, {"f": f})
    program = make_program(c=np.zeros(n, working_dtype()), **arrays)
    start = to_working(as_vector("x0", as_real("x0", np.nan if x0 is None else x0), n, "variable"))
    shapes = {"the arrays": program.batch, "params": params.batch, "x0": start.shape[:-1]}
    if isinstance(f, Quadratic):
        f = checked_quadratic("f", f, n)
        shapes |= {"f.P": f.P.shape[:-2], "f.c": f.c.shape[:-1], "f.constant": f.constant.shape}
    elif math.prod(shape := stage("f", f, ((n,),), params).shape) != 1:
        raise ValueError(f"f returns shape {shape}; expected one number")
    batch = common_batch(shapes)

    plain = flatten_program(with_plain_rows(program), batch)
    longer = _with_one_more_variable(plain)
    own = of_first_variables(constraints, n)
    staged = flatten_leaves(make_constraints(own, longer.variables, params), batch)
    (bound,) = _bound_on(f, n, longer.variables, params, batch).each
    if plain.variables > n:  # it also bounds what the soft rows' slacks pay
        paying = derived(bound.fn, "less costs", lambda fn, x, t, c: fn(x, t) - c @ x[:-1], bound.fn.shape, plain.c)
        bound = bound._replace(fn=paying)
    everything = Constraints((*staged.each, bound))
    start = _padded(flatten(start, 1, batch), 0, longer.variables - n)
    found = solve_by_cuts(longer, everything, (math.prod(batch),), options, claim=Claim(staged), x0=start)
    return in_own_rows(program, unflatten(_without_contact(without_last_variable(found), len(own)), batch))


def _bound_on(f: Any, n: int, total: int, params: Params, batch: tuple[int, ...]) -> Constraints:
    if not isinstance(f, Quadratic):
        bound = ForAll(lambda x, t, *params: x[-1] - f(x[:n], *params), 0.0, 0.0)
        return flatten_leaves(make_constraints(bound, total, params), batch)
    flat = jax.tree.map(lambda leaf, core: flatten(leaf, core, batch), f, Quadratic(2, 1, 0))
    bound = ForAll(lambda x, t, quadratic: x[-1] - quadratic(x[:n]), 0.0, 0.0)
    return make_constraints(bound, total, Params(*jax.tree.flatten(flat), batch))


def _padded(array: Any, value: float, more: int = 1) -> Any:
    return library_for(array).pad(array, [(0, 0)] * (array.ndim - 1) + [(0, more)], constant_values=value)


def _with_one_more_variable(program: Program) -> Program:
    """That one is the whole objective. Its P of zeros marks the relaxations as QPs."""
    total = program.variables + 1
    dtype = program.c.dtype
    fillers = {"A_ub": 0, "A_eq": 0, "G": 0, "lower": -np.inf, "upper": np.inf}
    arrays = {name: _padded(array, fillers[name]) for name, array in program.arrays().items() if name in fillers}
    return program.updated(**arrays, c=np.eye(total, dtype=dtype)[-1:], P=np.zeros((1, total, total), dtype))


def _without_contact(found: SemiInfiniteResult, constraint: int) -> SemiInfiniteResult:
    library = library_for(found)
    is_user = (found.constraints != constraint) & (found.multipliers > 0)
    order = library.argsort(~is_user, axis=1, stable=True)[:, :-1]

    def kept(array: Any, empty: float) -> Any:
        more_axes = (..., *[None] * (array.ndim - 2))
        return library.take_along_axis(library.where(is_user[more_axes], array, empty), order[more_axes], axis=1)

    fillers = {"points": np.nan, "multipliers": 0, "constraints": 0, "entries": 0}
    return replace(found, **{name: kept(getattr(found, name), empty) for name, empty in fillers.items()})
