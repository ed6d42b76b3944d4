"""The epigraph form of `solve_sip`: one more variable bounds the objective, and is taken off the result again."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import jax
import numpy as np

from jaxopt_si.core.functions import Params, stage
from jaxopt_si.core.inputs import as_real, as_vector, check_count, common_batch, make_program, to_working, working_dtype
from jaxopt_si.core.members import flatten, flatten_leaves, flatten_program, unflatten
from jaxopt_si.core.program import Program
from jaxopt_si.core.tracing import library_for
from jaxopt_si.search.quadratic import Quadratic
from jaxopt_si.search.statement import checked_quadratic, count_variables
from jaxopt_si.semi_infinite.constraints import Constraints, ForAll, listed, make_constraints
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

    own = [replace(one, fn=lambda x, *rest, fn=one.fn: fn(x[:-1], *rest)) for one in listed(constraints)]
    staged = flatten_leaves(make_constraints(own, n + 1, params), batch)
    everything = Constraints(staged.each + _bound_on(f, n, params, batch).each)
    program = _with_one_more_variable(flatten_program(program, batch))
    start = _padded(flatten(start, 1, batch), 0)
    found = solve_by_cuts(program, everything, (math.prod(batch),), options, claim=Claim(staged), x0=start)
    return unflatten(_without_contact(without_last_variable(found), len(own)), batch)


def _bound_on(f: Any, n: int, params: Params, batch: tuple[int, ...]) -> Constraints:
    if not isinstance(f, Quadratic):
        bound = ForAll(lambda x, t, *params: x[-1] - f(x[:-1], *params), 0.0, 0.0)
        return flatten_leaves(make_constraints(bound, n + 1, params), batch)
    flat = jax.tree.map(lambda leaf, core: flatten(leaf, core, batch), f, Quadratic(2, 1, 0))
    bound = ForAll(lambda x, t, quadratic: x[-1] - quadratic(x[:-1]), 0.0, 0.0)
    return make_constraints(bound, n + 1, Params(*jax.tree.flatten(flat), batch))


def _padded(array: Any, value: float) -> Any:
    return library_for(array).pad(array, [(0, 0)] * (array.ndim - 1) + [(0, 1)], constant_values=value)


def _with_one_more_variable(program: Program) -> Program:
    """Its P of zeros marks the relaxations as QPs."""
    fillers = {"c": 1, "A_ub": 0, "A_eq": 0, "G": 0, "lower": -np.inf, "upper": np.inf}
    arrays = {name: _padded(array, fillers[name]) for name, array in program.arrays().items() if name in fillers}
    return program.updated(**arrays, P=np.zeros((1, program.variables + 1, program.variables + 1), program.c.dtype))


def _without_contact(found: SemiInfiniteResult, constraint: int) -> SemiInfiniteResult:
    library = library_for(found)
    is_user = (found.constraints != constraint) & (found.multipliers > 0)
    order = library.argsort(~is_user, axis=1, stable=True)[:, :-1]

    def kept(array: Any, empty: float) -> Any:
        more_axes = (..., *[None] * (array.ndim - 2))
        return library.take_along_axis(library.where(is_user[more_axes], array, empty), order[more_axes], axis=1)

    fillers = {"points": np.nan, "multipliers": 0, "constraints": 0, "entries": 0}
    return replace(found, **{name: kept(getattr(found, name), empty) for name, empty in fillers.items()})
