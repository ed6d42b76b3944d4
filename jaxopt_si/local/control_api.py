"""`solve_ocp`."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from jaxopt_si.core.calls import public_call
from jaxopt_si.core.functions import make_params
from jaxopt_si.core.inputs import as_real, common_batch, to_working
from jaxopt_si.core.members import flatten
from jaxopt_si.core.types import ArrayLike, Data, PyTree
from jaxopt_si.execution.pieces import at_hand
from jaxopt_si.kkt.blocks.stages import WIDEST_STAGE
from jaxopt_si.local.driver import solve_family
from jaxopt_si.local.method import Solution
from jaxopt_si.local.models import ControlModel, entries
from jaxopt_si.local.results import ControlResult, by_function, common_fields, library_for, with_batch
from jaxopt_si.local.statement import batch_of_start, each_staged, make_start, staged

_MOST_ENTRIES = 2**24  # of one member's matrices

Fn = Callable[..., ArrayLike]
Sides = tuple[ArrayLike | None, ArrayLike | None]


@public_call
def solve_ocp(
    dynamics: Fn,
    cost: Fn,
    initial_state: ArrayLike,
    controls: ArrayLike,
    *,
    terminal_cost: Fn | None = None,
    inequalities: Sequence[Fn] = (),
    terminal_inequalities: Sequence[Fn] = (),
    terminal_equalities: Sequence[Fn] = (),
    control_bounds: Sides | None = None,
    state_bounds: Sides | None = None,
    states: ArrayLike | None = None,
    params: PyTree = None,
    batched: bool = False,
    tol: ArrayLike | None = None,
    max_iter: ArrayLike | None = None,
    warm_start: ControlResult | None = None,
    progress: bool = False,
    verbose: bool = False,
) -> ControlResult:
    """Minimises the sum of cost(x, u, k) over the stages k = 0 ... N - 1, plus terminal_cost(x), locally.

    The next state is dynamics(x, u, k). Leading axes (...) are batch axes, and broadcast. It works under `jit`, `vmap`,
    `scan`, `grad` and `jvp`, with derivatives in `params`, in closures, and in every array but the guesses.

    Args:
        dynamics, cost: JAX functions of the state, the control and the stage's number, which is a traced integer.
        initial_state: (..., nx).
        controls: (..., N, nu). The first guess, which sets the horizon.
        terminal_cost: A function of the last state.
        inequalities: Functions like `cost`, each held to fn(x, u, k) <= 0 in every entry of its value.
        terminal_inequalities, terminal_equalities: Functions of the last state, held to fn(x) <= 0 and fn(x) == 0.
        control_bounds, state_bounds: (lower, upper), which broadcast to (..., N, nu) and to (..., N, nx). Those on
            states
            hold from the second state on.
        states: (..., N + 1, nx). A first guess. By default every state starts as the initial one.
        params: A pytree that every function then takes as its last argument.
        batched: Whether every leaf of `params` has a first axis of members.
        tol, max_iter, progress, verbose: As in `minimize_local`.
        warm_start: An earlier result, such as `result.shifted()`. It replaces the guesses.

    Returns:
        A `ControlResult`, with the statuses of `minimize_local`.

    Example:
        >>> step, effort = lambda x, u, k: x + u, lambda x, u, k: u @ u
        >>> found = solve_ocp(step, effort, [3], [[0]] * 3, terminal_equalities=[lambda x: x])
        >>> found.controls.ravel().round(3).tolist()
        [-1.0, -1.0, -1.0]
    """
    initial, controls = _array("initial_state", initial_state), _array("controls", controls)
    if initial.ndim < 1 or controls.ndim < 2 or 0 in initial.shape[-1:] + controls.shape[-2:]:
        came = f"initial_state and controls have shapes {initial.shape} and {controls.shape}"
        raise ValueError(f"{came}; expected (..., nx) and (..., N, nu), with none of those sizes zero")
    (stages, nu), nx = controls.shape[-2:], initial.shape[-1]
    if nu + nx > WIDEST_STAGE:
        raise ValueError(f"there are {nu + nx} states and controls; the limit of solve_ocp is {WIDEST_STAGE}")
    guess = initial[..., None, :] if states is None else _by_stage("states", states, stages + 1, nx)[..., 1:, :]
    lower, upper = zip(
        _sides("control_bounds", control_bounds, stages, nu),
        _sides("state_bounds", state_bounds, stages, nx),
        strict=True,
    )
    arrays = {"the guesses": _in_variables(controls, _by_stage("states", guess, stages, nx))}
    arrays |= {
        "the lower bounds": _in_variables(*lower),
        "the upper bounds": _in_variables(*upper),
        "initial_state": initial,
    }
    own = make_params(params, batched)
    batches = {"params": own.batch, "warm_start": batch_of_start(warm_start, ControlResult)}
    batch = common_batch({name: array.shape[:-1] for name, array in arrays.items()} | batches)
    x, *given = (flatten(array, 1, batch) for array in arrays.values())

    of_stage, of_last = (((nx,), (nu,), int), own, batch), (((nx,),), own, batch)
    model = ControlModel(
        given[0],
        given[1],
        given[2],
        staged("dynamics", dynamics, *of_stage, (nx,)),
        staged("cost", cost, *of_stage, ()),
        each_staged("inequalities", inequalities, *of_stage),
        None if terminal_cost is None else staged("terminal_cost", terminal_cost, *of_last, ()),
        each_staged("terminal_inequalities", terminal_inequalities, *of_last),
        each_staged("terminal_equalities", terminal_equalities, *of_last),
    )
    if model.sizes[1] > _MOST_ENTRIES:
        raise ValueError(
            f"the stages' matrices have {model.sizes[1]:,} entries; the limit of solve_ocp is {_MOST_ENTRIES:,}"
        )
    duals = [] if warm_start is None else _multipliers(at_hand(warm_start))
    start = make_start(x, len(model.is_equality), warm_start, duals, batch)
    return with_batch(_result(model, solve_family(model, start, tol, max_iter, progress, verbose)), batch)


def _array(name: str, value: Any) -> Data:
    return at_hand(to_working(as_real(name, value)))


def _by_stage(name: str, value: Any, stages: int, size: int) -> Data:
    array = _array(name, value)
    if any(own not in (1, wanted) for own, wanted in zip(array.shape[::-1], (size, stages), strict=False)):
        raise ValueError(f"{name} has shape {array.shape}; expected one that broadcasts to (..., {stages}, {size})")
    return library_for(array).broadcast_to(array, (*array.shape[:-2], stages, size))


def _sides(name: str, given: Any, stages: int, size: int) -> list[Data]:
    if given is not None and not (hasattr(given, "__len__") and len(given) == 2):
        raise ValueError(f"{name} is {given!r}; expected a pair (lower, upper)")
    sides = zip((None, None) if given is None else given, (-np.inf, np.inf), strict=True)
    return [_by_stage(name, absent if side is None else side, stages, size) for side, absent in sides]


def _in_variables(of_controls: Data, of_states: Data) -> Data:
    library = library_for(of_controls, of_states)
    batch = common_batch({"what is given for controls": of_controls.shape[:-2], "for states": of_states.shape[:-2]})
    both = library.concatenate(
        [library.broadcast_to(own, batch + own.shape[-2:]) for own in (of_controls, of_states)], -1
    )
    return both.reshape(*batch, both.shape[-2] * both.shape[-1])


def _multipliers(earlier: ControlResult) -> list[Data]:
    by_stage = earlier.costates.shape[:-1]
    parts = [
        own.reshape(*by_stage, np.prod(own.shape[len(by_stage) :], dtype=int)) for own in earlier.dual_inequalities
    ]
    in_stages = library_for(earlier).concatenate([earlier.costates, *parts], -1)
    return [in_stages, *earlier.dual_terminal_inequalities, *earlier.dual_equalities]


def _result(model: ControlModel, solution: Solution) -> ControlResult:
    x, y = solution.point.x, solution.point.y
    count, stages, nu, nx = len(x), model.stages, model.inputs, model.states
    rows = nx + entries(model.inequalities)
    z, in_stages = x.reshape(count, stages, nu + nx), y[:, : stages * rows].reshape(count, stages, rows)
    terminal, rest = by_function(y[:, stages * rows :], model.terminal_inequalities)
    library = library_for(model.initial_state, z)
    first = library.broadcast_to(model.initial_state[:, None], (count, 1, nx))
    return ControlResult(
        **common_fields(solution),
        dual_ub=solution.point.slack[:, :0],
        dual_eq=solution.point.slack[:, :0],
        dual_inequalities=by_function(in_stages[..., nx:], model.inequalities)[0],
        dual_equalities=by_function(rest, model.terminal_equalities)[0],
        states=library.concatenate([first, z[..., nu:]], 1),
        controls=z[..., :nu],
        costates=in_stages[..., :nx],
        dual_terminal_inequalities=terminal,
    )
