"""`CvxpyLayer`: a parametrised CVXPY problem as a PyTorch module."""

from __future__ import annotations

import functools
import warnings
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, get_args

import numpy as np
import torch

from jaxopt_si.convex.options import ConvexOptions
from jaxopt_si.convex.tolerances import tolerances
from jaxopt_si.core.inputs import as_scalar, check_choice, check_count
from jaxopt_si.core.settings import standard_settings
from jaxopt_si.core.status import Status
from jaxopt_si.core.types import Data, IfInfeasible
from jaxopt_si.torch.functions import applied
from jaxopt_si.torch.staging import Flat, run_as_it_is

if TYPE_CHECKING:
    from jaxopt_si.cvxpy.model import Model

_SETTINGS = {"eps": "tol", "max_iters": "max_iter"} | {
    name: name for name in ("tol", "max_iter", "rescue", "smoothing", "if_infeasible")
}
# Of the default `tol`. Other solvers are often given an `eps` that cannot be met, to mean "as well as you can".
_MOST_TIGHTENING = 100
_BUFFERS_OF_CVXPYLAYERS = ("P", "q", "A", "_P_csr", "_q_csr", "_A_csr")
_HAS_POINT = (Status.OPTIMAL, Status.INACCURATE, Status.ITERATION_LIMIT)

_last_batched: dict[tuple, tuple[bool, ...]] = {}  # by the parameters' shapes
_CompiledSizes = dict  # a module that was saved whole with release 0.3 names this class


class CvxpyLayer(torch.nn.Module):
    """A parametrised CVXPY problem as a module, with the interface of the class of that name in cvxpylayers.

    It solves in float64, and returns tensors of its inputs' precision.

    Args:
        problem, parameters, variables, gp: As in `jaxopt_si.cvxpy.layer`.
        solver: Ignored, as there is only ours.
        verbose, canon_backend: For CVXPY, while it rewrites the problem.
        solver_args: `eps` or `tol`, `max_iters` or `max_iter`, `rescue` and `smoothing`, as in `solve_qp`. An `eps`
            below 1e-10, or 1e-4 for constraints in float32, counts as that.
            Other solvers' settings are ignored, with one warning.
        if_infeasible: With "closest", an infeasible member gets its closest point, as in `layer`, and raises nothing.

    Example:
        >>> import cvxpy as cp
        >>> x, target = cp.Variable(2, nonneg=True), cp.Parameter(2)
        >>> nearest = CvxpyLayer(cp.Problem(cp.Minimize(cp.sum_squares(x) / 2 - target @ x)), [target], [x])
        >>> nearest(torch.tensor([1.0, -2.0]))[0].round().abs().tolist()
        [1.0, 0.0]
    """

    def __init__(
        self,
        problem: Any,
        parameters: Sequence[Any],
        variables: Sequence[Any],
        solver: Any = None,
        gp: bool = False,
        verbose: bool = False,
        canon_backend: str | None = None,
        solver_args: dict[str, Any] | None = None,
        *,
        if_infeasible: IfInfeasible = "certify",
    ) -> None:
        from jaxopt_si.cvxpy.model import make_model  # `as_torch` needs no CVXPY

        super().__init__()
        for name, given in ("parameters", parameters), ("variables", variables):
            if not isinstance(given, list | tuple):
                raise ValueError(f"{name} is a {type(given).__name__}; expected a list or tuple")
        self._model = make_model(problem, parameters, variables, (), gp, verbose=verbose, canon_backend=canon_backend)
        self._has_warned = False
        self._settings = self._understood({"if_infeasible": if_infeasible} | (solver_args or {}))

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *rest: Any) -> None:
        """A checkpoint from cvxpylayers has buffers here that only restate the problem."""
        for key in [key for key in state_dict if key.startswith(prefix)]:
            if key.removeprefix(prefix).partition(".")[0] in _BUFFERS_OF_CVXPYLAYERS:
                del state_dict[key]
        super()._load_from_state_dict(state_dict, prefix, *rest)

    @torch.compiler.disable
    def forward(
        self,
        *params: torch.Tensor,
        solver_args: dict[str, Any] | None = None,
        warm_start: bool = False,
        return_status: bool = False,
    ) -> Any:
        """A tuple of the variables' values. Each of `params` may have a first axis of members, all of one length.

        `solver_args` overrides the layer's own. `warm_start` changes nothing, since our fastest methods need none.
        A member with no answer raises `cvxpy.SolverError`, and one with a rough answer warns. With
        `return_status=True` neither happens: the call returns that tuple and the statuses.
        """
        tensors = [torch.as_tensor(value) for value in params]
        is_batched, count = self._batch(tensors)
        settings = self._settings | self._understood(solver_args)
        # One sample goes twice, in the arrays that a batch last had for its own, and so needs no program of its own.
        shapes = tuple(one.shape for one in self._model.parameters)
        is_doubled = count <= 1 and shapes in _last_batched and not self._model.integrality.any()
        is_doubled &= count == 1 or not any(is_batched)
        if is_doubled:
            tensors = [
                one.expand(2, *shape) if is_own else one.reshape(shape)
                for one, shape, is_own in zip(tensors, shapes, _last_batched[shapes], strict=True)
            ]
        elif count > 1:
            _last_batched[shapes] = is_batched

        is_rounded = self._model.has_rounded_constraints(
            [one.is_floating_point() and one.itemsize < 8 for one in tensors]
        )
        default = tolerances(np.zeros(0, np.float32 if is_rounded else np.float64))
        # Rounded constraints may be at odds, so they cannot be held to less. The steps aim as far as in float64 anyway.
        least_tol = default.optimal / (1 if is_rounded else _MOST_TIGHTENING)
        settings["tol"] = max(settings.get("tol", default.optimal), least_tol)
        options = ConvexOptions(**settings, is_rounded=is_rounded, rows_may_grow=False)
        solve = functools.partial(_solve, self._model, options)
        outputs, status = applied(solve, tensors, True, functools.partial(_run, self._model, options))
        if is_doubled:
            first = slice(1) if count else 0
            outputs, status = tuple(output[first] for output in outputs), status[first]
        if return_status:
            return outputs, status
        _report(status, outputs, _HAS_POINT + (Status.INFEASIBLE,) * (options.if_infeasible == "closest"))
        return outputs

    def _batch(self, tensors: list[torch.Tensor]) -> tuple[tuple[bool, ...], int]:
        """Which tensors have an axis of members, and its length, which is zero if none has."""
        parameters = self._model.parameters
        if len(tensors) != len(parameters):
            raise ValueError(
                f"the layer got {len(tensors)} tensors; expected {len(parameters)}, one for each parameter"
            )
        batches = {one.name: one.batch_of(tensor) for one, tensor in zip(parameters, tensors, strict=True)}
        lengths = set(batches.values()) - {()}
        if len(lengths) > 1 or any(len(batch) > 1 for batch in lengths):
            listed = ", ".join(f"{name} has {batch}" for name, batch in batches.items() if batch)
            raise ValueError(f"expected at most one batch axis, of the same size in each tensor, but {listed}")
        is_batched = tuple(tensor.ndim > len(one.shape) for one, tensor in zip(parameters, tensors, strict=True))
        return is_batched, lengths.pop()[0] if lengths else 0

    def _understood(self, solver_args: dict[str, Any] | None) -> dict[str, Any]:
        given = solver_args or {}
        if (ignored := sorted(given.keys() - _SETTINGS.keys())) and not self._has_warned:
            self._has_warned = True
            warnings.warn(f"jaxopt-si ignores these settings of other solvers: {', '.join(ignored)}", stacklevel=3)
        settings = {_SETTINGS[name]: value for name, value in given.items() if name in _SETTINGS}
        check_choice("if_infeasible", settings.get("if_infeasible", "certify"), get_args(IfInfeasible))
        if "tol" in settings:
            as_scalar("eps", settings["tol"])
            settings["tol"] = float(settings["tol"])
        if "max_iter" in settings:
            settings["max_iter"] = check_count("max_iters", int(settings["max_iter"]))
        if "smoothing" in settings:
            settings["smoothing"] = float(settings["smoothing"])
        return settings


@standard_settings()
def _solve(model: Model, options: ConvexOptions, values: list[Data]) -> tuple[tuple[Data, ...], Data]:
    return model.solve(values, options)


@standard_settings()
def _run(model: Model, options: ConvexOptions, fn: Flat, moving: tuple[int, ...], values: list[Data]) -> tuple:
    from jaxopt_si.cvxpy.backward import both_passes

    return both_passes(model, options, moving, values) or run_as_it_is(fn, moving, values)


def _report(statuses: torch.Tensor, outputs: tuple[torch.Tensor, ...], has_point: tuple[Status, ...]) -> None:
    """Under `torch.func.vmap`, the members are numbered over all its axes."""
    from cvxpy import SolverError

    status = np.array(torch.func.debug_unwrap(statuses).tolist())
    outputs = tuple(map(torch.func.debug_unwrap, outputs))
    unproved = np.flatnonzero(status != Status.OPTIMAL).tolist()
    if not unproved:
        return

    def described(member: int) -> str:
        own = Status(status.flat[member])
        return f"{f'member {member}' if status.ndim else 'the problem'} is {own.name}. {own.advice}"

    for member in unproved:
        is_finite = all(output.reshape(status.size, -1)[member].isfinite().all() for output in outputs)
        if status.flat[member] not in has_point or not is_finite:
            raise SolverError(f"{described(member)} To get the other members, pass return_status=True.")
    if rough := [member for member in unproved if status.flat[member] != Status.INFEASIBLE]:
        warnings.warn(described(rough[0]), stacklevel=2)
