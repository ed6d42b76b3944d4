"""A parametrised CVXPY problem, rewritten once into maps from its parameters and to its outputs."""

from __future__ import annotations

import contextlib
import functools
import operator
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import cvxpy as cp
import cvxpy.settings as s
import jax
import jax.numpy as jnp
import numpy as np
from cvxpy.reductions.dgp2dcp.dgp2dcp import Dgp2Dcp
from cvxpy.utilities.scopes import quad_form_dpp_scope
from jax import Array

from jaxopt_si.convex.closest import as_asked
from jaxopt_si.convex.degenerate.reduction import solve_with_faces_in_reserve
from jaxopt_si.convex.options import ConvexOptions
from jaxopt_si.core.cone_types import ConeType
from jaxopt_si.core.inputs import is_rounded, make_program_keeping_sparsity, working_dtype
from jaxopt_si.core.precision import in_float64
from jaxopt_si.core.tracing import is_at_hand, is_traced, without_derivatives
from jaxopt_si.core.types import Data
from jaxopt_si.cvxpy.linear_maps import Term, affine_map
from jaxopt_si.cvxpy.outputs import Output, dual_output, primal_output
from jaxopt_si.cvxpy.parameters import Parameter, checked, column_map
from jaxopt_si.cvxpy.solver import JaxoptSI, cones_of
from jaxopt_si.cvxpy.tensors import AffineArray, affine, read_tensors
from jaxopt_si.execution.pieces import at_hand, on_device
from jaxopt_si.search.integer.api import solve_mip


@dataclass(frozen=True, eq=False)
class Model:
    """It holds nothing of CVXPY's, whose objects are numbered anew in each process, so it can be pickled."""

    parameters: tuple[Parameter, ...]
    sources: tuple[tuple[int, bool], ...]  # for each parameter of the convex problem: the user's, and if as a logarithm
    is_geometric: bool
    arrays: dict[str, AffineArray]
    cones: tuple[ConeType, ...]
    integrality: np.ndarray
    to_own_duals: Any  # see `read_tensors`
    outputs: tuple[Output | tuple[Output, ...], ...]

    def solve(self, values: Sequence[Any], options: ConvexOptions) -> tuple[tuple[Any, ...], Array]:
        """The outputs and the statuses. Outside every transformation, it works in float64."""
        with contextlib.nullcontext() if is_traced((values, options.tol)) else in_float64():
            if self.has_rounded_constraints(list(map(is_rounded, values))):
                options = options._replace(is_rounded=True)
            arrays = self.assembled(values)
            if self.integrality.any():
                found = solve_mip(**arrays, integrality=self.integrality, cones=self.cones)
                outputs, status = self._extract(found.x, None), found.status
            else:
                result = as_asked(
                    solve_with_faces_in_reserve, make_program_keeping_sparsity(self.cones, **arrays), options
                )
                duals = result.dual_eq, result.dual_lower, result.dual_upper, result.dual_ub, result.dual_cone
                outputs, status = self._extract(result.x, duals), result.status
        if not is_traced(outputs) and working_dtype() != np.float64:
            outputs = jax.tree.map(np.asarray, outputs)
        return outputs, status

    def has_rounded_constraints(self, is_rounded: Sequence[bool]) -> bool:
        """Whether a parameter that came in less than the working precision enters them."""
        entering = {self.sources[k][0] for name in self.arrays.keys() - {"P", "c"} for k in self.arrays[name].maps}
        return any(is_so and k in entering for k, is_so in enumerate(is_rounded))

    def assembled(self, values: Sequence[Any]) -> dict[str, Data]:
        """The arrays of the program."""
        given = list(zip(self.parameters, checked(self.parameters, values), strict=True))
        entries = [one.entries(value) for one, value in given]
        entries = [
            (_logarithm(entries[k][0]), entries[k][1]) if is_logarithm else entries[k]
            for k, is_logarithm in self.sources
        ]
        arrays = {name: array(entries) for name, array in self.arrays.items()}
        with np.errstate(invalid="ignore"):
            checks = [check for one, value in given for check in one.checks(at_hand(without_derivatives(value)))]
        if checks:  # a cost of NaN makes that member INVALID_INPUT
            is_valid = functools.reduce(operator.and_, checks)
            if not (is_at_hand(is_valid) and is_valid.all()):
                arrays["c"] = jnp.where(is_valid[..., None], arrays["c"], jnp.nan)
        return arrays

    def _extract(self, x: Data, duals: tuple[Data, ...] | None) -> tuple[Any, ...]:
        z = None
        if duals is not None and any(output.is_dual for output in jax.tree.leaves(self.outputs)):
            on_bounds_and_rows = Term(self.to_own_duals, jnp.concatenate(duals[1:-1], axis=-1), 1)
            linear = affine_map(np.zeros((), x.dtype), [on_bounds_and_rows], self.to_own_duals.shape[:1])
            z = jnp.concatenate([duals[0], linear, duals[-1]], axis=-1)
        if self.is_geometric:  # a member without an answer must not put NaN into a gradient
            x = jnp.where(jnp.isnan(x), jnp.nan, jnp.exp(jnp.where(jnp.isnan(x), 0, x)))
        return on_device(jax.tree.map(lambda output: output(x, z), self.outputs))


def _logarithm(v: Data) -> Array:
    """A value that is not positive fails its parameter's check."""
    return jnp.log(jnp.where(v > 0, v, 1))


def make_model(
    problem: Any,
    parameters: Sequence[Any],
    variables: Sequence[Any],
    constraints: Sequence[Any] = (),
    gp: bool = False,
    **canonicalisation: Any,
) -> Model:
    """See `layer`. `canonicalisation` holds further arguments of `get_problem_data`."""
    owners = {dual.id: (rule, k) for rule in problem.constraints for k, dual in enumerate(rule.dual_variables)}
    _check_leaves(problem, parameters, variables, constraints, owners)
    _check_rules(problem, gp)
    convex, renamed, sources = _in_logarithms(problem, parameters) if gp else _as_it_is(problem, parameters)
    with quad_form_dpp_scope():
        data, chain, inverse_data = _with_all_bounds(convex).get_problem_data(
            JaxoptSI(), enforce_dpp=True, **canonicalisation
        )
    stuffed = data[s.PARAM_PROB]
    dims = data[JaxoptSI.DIMS]

    def dual(rule: Any, part: int | None) -> Output:
        return dual_output(renamed(rule), part, data, chain, inverse_data)

    outputs: list[Output | tuple[Output, ...]] = [
        dual(*owners[one.id]) if one.id in owners else primal_output(renamed(one), stuffed, chain) for one in variables
    ]
    # The two parts of a second-order cone's dual have shapes that do not stack.
    outputs += [
        (dual(rule, 0), dual(rule, 1)) if isinstance(rule, cp.SOC) else dual(rule, None) for rule in constraints
    ]
    tensors, to_own_duals = read_tensors(stuffed, dims)
    column_maps = [column_map(one, chain, stuffed) for one in convex.parameters()]
    whole = np.r_[np.ravel(stuffed.x.boolean_idx), np.ravel(stuffed.x.integer_idx)]
    return Model(
        parameters=tuple(map(Parameter.of, parameters)),
        sources=tuple(sources[one.id] for one in convex.parameters()),
        is_geometric=gp,
        arrays={name: affine(tensor, column_maps) for name, tensor in tensors.items()},
        cones=cones_of(dims),
        integrality=np.isin(np.arange(stuffed.x.size), whole),
        to_own_duals=to_own_duals,
        outputs=tuple(outputs),
    )


Rewritten = tuple[Any, Callable[[Any], Any], dict[int, tuple[int, bool]]]
"""The convex problem; its variable or constraint for each of the user's; and `Model.sources`, by parameter."""


def _as_it_is(problem: Any, parameters: Sequence[Any]) -> Rewritten:
    return problem, lambda own: own, {one.id: (k, False) for k, one in enumerate(parameters)}


def _in_logarithms(problem: Any, parameters: Sequence[Any]) -> Rewritten:
    reduction = Dgp2Dcp()
    convex, inverse_data = reduction.apply(problem)
    sources = _as_it_is(problem, parameters)[2]  # an exponent stays as it is
    sources |= {new: (sources[old][0], True) for old, (new,) in reduction.param_id_map.items()}
    new_ids = {old: new for old, (new,) in reduction.var_id_map.items()} | inverse_data.cons_id_map
    by_id = {one.id: one for one in (*convex.variables(), *convex.constraints)}
    return convex, lambda own: by_id[new_ids[own.id]], sources


def _with_all_bounds(problem: Any) -> Any:
    """Once any bound is a parameter, CVXPY leaves out those that stand beside a sign."""
    ends = [end for one in problem.variables() for end in one.bounds or ()]
    if not any(isinstance(end, cp.Expression) for end in ends):
        return problem
    rows = []
    for one in problem.variables():
        if one.bounds is not None:
            rows += [one >= one.bounds[0]] if one.is_nonneg() else []
            rows += [one <= one.bounds[1]] if one.is_nonpos() else []
    return cp.Problem(problem.objective, problem.constraints + rows)


def _check_leaves(
    problem: Any, parameters: Sequence[Any], variables: Sequence[Any], constraints: Sequence[Any], duals: dict[int, Any]
) -> None:
    if any(one.id not in {own.id for own in problem.constraints} for one in constraints):
        raise ValueError("constraints holds one that is not in the problem")
    if sorted(one.id for one in parameters) != sorted(one.id for one in problem.parameters()):
        expected = ", ".join(one.name() for one in problem.parameters())
        raise ValueError(f"parameters must list each of the problem's parameters once: {expected}")
    known = {own.id for own in problem.variables()} | duals.keys()
    if strangers := [one.name() for one in variables if getattr(one, "id", None) not in known]:
        raise ValueError(f"variables holds {strangers[0]}, which is no variable or dual variable of the problem")
    if problem.is_mixed_integer() and (constraints or any(one.id in duals for one in variables)):
        raise ValueError("a problem with integers has no dual values")


class _NotDPP(cp.error.DPPError, ValueError):
    """CVXPY's error for this mistake, and ours for any mistake in a call."""


def _check_rules(problem: Any, gp: bool) -> None:
    if gp and not problem.is_dgp(dpp=True):
        raise ValueError("gp=True expects a geometric program that follows CVXPY's DGP and DPP rules")
    if not gp and not problem.is_dpp(quad_form_dpp="qp"):
        raise _NotDPP("the problem must follow CVXPY's DCP and DPP rules; for a geometric program, pass gp=True")
