"""Checks a call of a global solver, and numbers the family's members."""

from typing import Any, NamedTuple

import jax
import numpy as np

from jaxopt_si.convex.analysis.extending import extended
from jaxopt_si.convex.analysis.sides import with_plain_rows
from jaxopt_si.core.functions import Function, after_affine_map, derived, stage
from jaxopt_si.core.inputs import as_real, as_vector, common_batch, make_program, to_working
from jaxopt_si.core.members import flatten, flatten_leaves, flatten_program
from jaxopt_si.core.program import Program
from jaxopt_si.core.tracing import library_for
from jaxopt_si.core.types import Data
from jaxopt_si.search.options import Settings
from jaxopt_si.search.quadratic import Quadratic
from jaxopt_si.search.units import Units, in_units


class UserProblem(NamedTuple):
    """The program's cost plus and minus functions, with others held to a side of zero."""

    program: Program
    plus: tuple[Function | Quadratic, ...] = ()
    minus: tuple[Function | Quadratic, ...] = ()
    at_most_zero: tuple[Function | Quadratic, ...] = ()
    at_least_zero: tuple[Function | Quadratic, ...] = ()
    zero: tuple[Function | Quadratic, ...] = ()

    def in_units(self, units: Units) -> "UserProblem":
        if units.is_plain:
            return self
        program, *groups = self
        moved = (tuple(_function_in_units(fn, units) for fn in group) for group in groups)
        return UserProblem(in_units(program, units), *moved)

    def with_plain_rows(self) -> "UserProblem":
        """The soft rows' slacks are further variables. Their prices go where the rest of the objective is."""
        program, *groups = self
        longer = with_plain_rows(program)
        if longer.variables == program.variables:
            return self._replace(program=longer)
        sizes = program.variables, longer.variables
        plus, *others = (tuple(_of_first_variables(fn, *sizes) for fn in group) for group in groups)
        if not plus:
            return UserProblem(longer, plus, *others)
        costless = longer.updated(c=np.zeros((1, longer.variables), longer.c.dtype))
        return UserProblem(costless, (_with_costs(plus[0], longer.c), *plus[1:]), *others)


def _with_costs(fn: Function | Quadratic, c: Data) -> Function | Quadratic:
    if isinstance(fn, Quadratic):
        return Quadratic(fn.P, fn.c + c, fn.constant)
    return derived(fn, "plus costs", lambda fn, x, c: fn(x) + c @ x, fn.shape, c)


def _of_first_variables(fn: Function | Quadratic, count: int, total: int) -> Function | Quadratic:
    if not isinstance(fn, Quadratic):
        return derived(fn, f"of {count} in {total}", lambda fn, x: fn(x[:count]), fn.shape)
    more = (0, total - count)
    return Quadratic(library_for(fn.P).pad(fn.P, [(0, 0), more, more]), extended(fn.c, total - count), fn.constant)


def _function_in_units(fn: Function | Quadratic, units: Units) -> Function | Quadratic:
    origin, size = units
    if not isinstance(fn, Quadratic):
        return after_affine_map(fn, origin, size)
    half_slope = ((fn.P + fn.P.mT) * origin[:, None]).sum(axis=2) / 4
    constant = fn.constant + ((half_slope + fn.c) * origin).sum(axis=1)
    return Quadratic(fn.P * size[:, None] * size[..., None], (fn.c + 2 * half_slope) * size, constant)


def make_family(
    settings: Settings, arrays: dict[str, Any], functions: dict[str, Any]
) -> tuple[tuple[int, ...], Program, list[Function | Quadratic]]:
    """Only a constraint may return more than one number."""
    n = count_variables(settings.n, arrays | {"x0": settings.x0}, functions)
    program = make_program(**{"c": np.zeros(n)} | arrays)
    shapes = {"the arrays": program.batch} | settings.batch_shapes
    checked: list[Function | Quadratic] = []
    for name, fn in functions.items():
        if isinstance(fn, Quadratic):
            checked.append(q := checked_quadratic(name, fn, n))
            shapes |= {f"{name}.P": q.P.shape[:-2], f"{name}.c": q.c.shape[:-1], f"{name}.constant": q.constant.shape}
        else:
            checked.append(staged := stage(name, fn, ((n,),), settings.params))
            if np.prod(staged.shape) != 1 and not (name.endswith("]") and np.prod(staged.shape)):
                raise ValueError(f"{name} returns shape {staged.shape}; expected one number")
    batch = common_batch(shapes)

    def flat(fn: Any) -> Function | Quadratic:
        if isinstance(fn, Quadratic):
            return jax.tree.map(lambda leaf, core: flatten(leaf, core, batch), fn, Quadratic(2, 1, 0))
        return flatten_leaves(fn, batch)

    return batch, flatten_program(program, batch), list(map(flat, checked))


def count_variables(given: int | None, arrays: dict[str, Any], functions: dict[str, Any]) -> int:
    showing = {f"{name}.P": fn.P for name, fn in functions.items() if isinstance(fn, Quadratic)}
    showing |= {name: arrays.get(name) for name in ("c", "A_ub", "A_eq", "lower", "upper", "x0")}
    shapes = {name: as_real(name, value).shape for name, value in showing.items() if value is not None}
    sizes = {name: shape[-1] for name, shape in shapes.items() if shape and shape[-1]}
    if given is None and not sizes:
        raise ValueError("no array shows the number of variables; pass n=")
    n = given or next((size for size in sizes.values() if size > 1), 1)
    if sizes.get("c", n) != n:
        raise ValueError(f"c has shape {shapes['c']}; expected (..., {n})")
    return n


def checked_quadratic(name: str, given: Quadratic, n: int) -> Quadratic:
    P = as_real(f"{name}.P", given.P)
    if P.shape[-2:] != (n, n):
        raise ValueError(f"{name}.P has shape {P.shape}; expected (..., {n}, {n})")
    c = as_vector(f"{name}.c", as_real(f"{name}.c", 0.0 if given.c is None else given.c), n, "variable")
    return Quadratic(*map(to_working, (P, c, as_real(f"{name}.constant", given.constant))))


def by_name(name: str, functions: Any) -> dict[str, Any]:
    """For one function or several."""
    return {f"{name}[{k}]": fn for k, fn in enumerate([functions] if callable(functions) else functions)}
