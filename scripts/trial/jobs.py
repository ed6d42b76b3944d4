"""One job of the trial, in a process of its own. It prints each of its rows as a line of JSON.

python -m scripts.trial.jobs check|speed CASE float32|float64 MEMBERS...
"""

import contextlib
import functools
import importlib.util
import itertools
import json
import sys
import warnings
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxopt_si.execution.target import ACCELERATOR, CPU, targeting
from scripts.benchmarks import rivals
from scripts.benchmarks.timing import timed
from scripts.benchmarks.workloads import solver_for
from scripts.trial.cases import CASES, FOR_PEERS, THROUGH_PYTORCH, Family

TOLERANCES = {"float32": (1e-3, 1e-2), "float64": (1e-6, 1e-4)}  # of objectives and of gradients
_PEER_BYTES = 2**28  # of the dense matrices from which a peer's are made
_LONG = 1  # seconds; such a run is not repeated


class Answers(NamedTuple):
    status: np.ndarray
    success: np.ndarray
    objective: np.ndarray
    gradient: np.ndarray


@contextlib.contextmanager
def on(side: str) -> Iterator[jax.Device]:
    """Where there is no accelerator, the "device" is the CPU with an accelerator's code."""
    device, target = (jax.devices()[0], ACCELERATOR) if side == "device" else (jax.devices("cpu")[0], CPU)
    with jax.default_device(device), targeting(target):
        yield device


def _loss(result: Any, weights: Any) -> Any:
    return result.objective.sum() + (result.x * weights).sum()


def _weights(result: Any) -> np.ndarray:
    return np.cos(np.arange(result.x.shape[-1]))


def by_jax(family: Family, precision: str, device: jax.Device) -> Answers:
    def loss(argument: jax.Array) -> tuple[jax.Array, tuple]:
        result = family.solve(argument)
        return _loss(result, _weights(result)), (result.status, result.success, result.objective)

    gradient, found = jax.grad(loss, has_aux=True)(jax.device_put(family.argument.astype(precision), device))
    return Answers(*map(np.asarray, (*found, gradient)))


def by_pytorch(family: Family, precision: str, device: jax.Device) -> Answers:
    import torch

    from jaxopt_si.torch import as_torch

    place = "cuda" if device.platform == "gpu" and torch.cuda.is_available() else "cpu"
    argument = torch.tensor(family.argument.astype(precision), device=place, requires_grad=True)
    result = as_torch(family.solve)(argument)
    _loss(result, argument.new_tensor(_weights(result))).backward()
    found = result.status, result.success, result.objective, argument.grad
    return Answers(*(tensor.detach().cpu().numpy() for tensor in found))


def errors(found: Any, reference: Any) -> np.ndarray:
    """Each member's, relative to its largest entry or to one."""
    found, reference = (np.reshape(array, (len(array), -1)) for array in (found, reference))
    return abs(found - reference).max(axis=1) / np.maximum(1, abs(reference).max(axis=1))


def compared(found: Answers, reference: Answers, precision: str) -> dict:
    """An error of NaN is a disagreement."""
    both = found.success & reference.success
    worst = [errors(found[k], reference[k])[both].max(initial=0) for k in (2, 3)]
    differing = int(np.sum(found.status != reference.status))
    agrees = both.any() and not differing and np.all(np.less_equal(worst, TOLERANCES[precision]))
    return {
        "solved": float(found.success.mean()),
        "other statuses": differing,
        "objective error": f"{worst[0]:.0e}",
        "gradient error": f"{worst[1]:.0e}",
        "outcome": "agrees" if agrees else "DISAGREES",
    }


def check(name: str, precision: str, sizes: list[int]) -> Iterator[dict]:
    answer = by_pytorch if name == THROUGH_PYTORCH else by_jax
    found = {}
    for side in "device", "cpu":
        with on(side) as device:
            found[side] = answer(CASES[name](sizes[0]), precision, device)
    yield {"members": sizes[0], "solver": _label("ours", jax.devices()[0])} | compared(*found.values(), precision)


def _label(solver: str, device: jax.Device) -> str:
    return f"{solver} on {'the CPU, standing in' if device.platform == 'cpu' else device.device_kind}"


def _times(run: Callable, count: int) -> tuple[dict, Any]:
    first, answer = timed(run)
    best = timed(run)[0]
    if best < _LONG:
        best = min(best, timed(run)[0], timed(run)[0])
    return {"members": count, "microseconds": 1e6 * best / count, "compiling": max(first - best, 0)}, answer


def time_ours(name: str, count: int, precision: str, side: str) -> dict:
    """Our calls take NumPy arrays, so their times include the way to the device."""
    with on(side) as device:
        family = CASES[name](count)
        row, result = _times(lambda: family.solve(family.argument.astype(precision)), count)
    solver = _label("ours", device) if side == "device" else "ours on all cores"
    return row | {"solver": solver, "solved": float(np.mean(result.success))}


def qpax(data: dict, precision: str) -> tuple[str, Callable]:
    import qpax

    each, own = rivals.members(data)
    A, b, equalities, _ = (np.array(part) for part in zip(*map(rivals.as_conic, each), strict=True))
    e, are_shared = equalities[0], not own & {"P", "A_ub", "A_eq"}
    P, A = (each[0]["P"], A[0]) if are_shared else (np.array([one["P"] for one in each]), A)
    arrays = [v.astype(precision) for v in (P, np.array([one["c"] for one in each]), A, b)]
    tol, axis = 1e-8 if precision == "float64" else 1e-4, None if are_shared else 0

    def one(P: jax.Array, c: jax.Array, A: jax.Array, b: jax.Array) -> jax.Array:
        return qpax.solve_qp(P, c, A[:e], b[:e], A[e:], b[e:], solver_tol=tol)[0]

    solve = jax.jit(jax.vmap(one, (axis, 0, axis, 0)))
    return f"qpax on {jax.devices()[0].device_kind}", lambda: solve(*arrays)


def moreau(data: dict, precision: str) -> tuple[str, Callable]:
    """It always computes in float64."""
    import moreau

    device = "cuda" if "cuda" in moreau.available_devices() else "cpu"
    return f"Moreau on {device}", rivals.moreau(data, device)


def time_peer(name: str, count: int, precision: str, peer: Callable) -> dict:
    """It has solved the members on which its objective is ours."""
    make = FOR_PEERS[name]
    matrix = rivals.as_conic(rivals.members(make(2))[0][0])[0]
    data = make(count := min(count, _PEER_BYTES // matrix.nbytes))
    solver, run = peer(data, precision)
    row, x = _times(run, count)
    with on("cpu"):
        reference = solver_for(data)(**data).objective
    is_solved = errors(rivals.objectives(data, x), reference) <= TOLERANCES[precision][0]
    return row | {"solver": solver, "solved": float(is_solved.mean())}


def speed(name: str, precision: str, sizes: list[int]) -> Iterator[dict]:
    """Ours come first, so that a slow peer costs only its own rows."""
    peers = [qpax, moreau] if name in FOR_PEERS else []
    peers = [peer for peer in peers if importlib.util.find_spec(peer.__name__)]
    if peers and "cones" in FOR_PEERS[name](2):
        peers = [peer for peer in peers if peer is not qpax]
    ours = {f"ours on the {side}": functools.partial(time_ours, side=side) for side in ("device", "cpu")}
    theirs = {peer.__name__: functools.partial(time_peer, peer=peer) for peer in peers}
    for timers, count in itertools.product((ours, theirs), sizes):
        for solver, timer in timers.items():
            try:
                yield timer(name, count, precision) | {"outcome": "timed"}
            except Exception as error:
                yield {"members": count, "solver": solver, "outcome": f"FAILED: {error!r:.200}"}


if __name__ == "__main__":
    kind, name, precision, *sizes = sys.argv[1:]
    jax.config.update("jax_enable_x64", precision == "float64")
    warnings.simplefilter("ignore")
    for row in {"check": check, "speed": speed}[kind](name, precision, list(map(int, sizes))):
        print(json.dumps(row), flush=True)
