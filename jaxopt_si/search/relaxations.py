"""Solves waves of relaxations in one compiled program, padded to sizes that many problems have in common."""

from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from jaxopt_si.convex.driver import Task
from jaxopt_si.convex.fallback import is_unproved
from jaxopt_si.convex.family import plan_for_method
from jaxopt_si.convex.interior_point.steps import INTERIOR_POINT
from jaxopt_si.convex.method import METHOD_DEFAULT, Method, Stopping, WarmStart
from jaxopt_si.convex.methods import methods_for
from jaxopt_si.convex.structure.form import Layout
from jaxopt_si.core.limits import check_size
from jaxopt_si.core.monitor import Monitor
from jaxopt_si.core.padding import blank, common_sizes
from jaxopt_si.core.program import Program
from jaxopt_si.core.status import Status
from jaxopt_si.execution.batching import redo_members
from jaxopt_si.execution.compiling import compiled
from jaxopt_si.search.bounding import NodeBound, bounder

_TOLERANCE = 1e-9
_CALL_BYTES = 2**20  # of matrices in one call, which bounds both its time and the cost of its padding


class Relaxations(NamedTuple):
    """As `NodeBound`, in NumPy. `guess` restarts a relaxation of the same `RelaxationSolver`."""

    x: np.ndarray
    dual_ub: np.ndarray
    dual_eq: np.ndarray
    bound: np.ndarray
    reduced: np.ndarray
    status: np.ndarray
    guess: np.ndarray


@compiled(static=1)
def _bound_wanted(method: Method, task: Task, wanted: Array, earlier: NodeBound) -> NodeBound:
    return redo_members(bounder(method), plan_for_method(method, task.program), 1, task, wanted, earlier)


class RelaxationSolver:
    """Takes programs up to the given size. Their arrays have a first axis of nodes, or of length one if shared."""

    def __init__(
        self, variables: int, inequalities: int, equalities: int, monitor: Monitor, cones: tuple[int, ...] = ()
    ) -> None:
        n, m, e = common_sizes(variables, inequalities, equalities)
        check_size(n, m + e + sum(cones), e)
        self._layout = Layout(n, n, n, m, cones, e)
        self._monitor = monitor
        self.width = int(2 ** np.log2(_CALL_BYTES / (8 * n * (n + m + e + sum(cones)))).clip(3, 8).round())

    def cold(self, count: int) -> np.ndarray:
        return np.full((count, self._layout.variables + self._layout.cone.rows), np.nan)

    def solve(self, program: Program, guess: np.ndarray | None = None, shared: tuple[str, ...] = ()) -> Relaxations:
        """Only the arrays named in `shared` may reach the device unrepeated, so that shapes never vary.

        Once the watch says stop, the remaining nodes come back unsolved.
        """
        (count,) = program.batch
        layout = self._layout
        n = self._layout.variables
        guess = self.cold(count) if guess is None else guess
        methods = methods_for("auto", program, warm=True) if _is_definite(program.P) else (INTERIOR_POINT,)
        parts = [
            self._one_call(
                methods,
                self._padded(program, slice(first, first + self.width), shared),
                guess[first : first + self.width],
            )
            for first in range(0, max(count, 1), self.width)
        ]
        x, z, bound, reduced, status = map(np.concatenate, zip(*parts, strict=True))
        dual_ub = z[:, 2 * n : 2 * n + program.b_ub.shape[1]]
        dual_eq = z[:, z.shape[1] - layout.equalities :][:, : program.b_eq.shape[1]]
        own = program.variables
        guess = np.where((status <= Status.INACCURATE)[:, None], np.concatenate([x, z], axis=1), guess)
        return Relaxations(x[:, :own], dual_ub, dual_eq, bound, reduced[:, :own], status, guess)

    def _one_call(self, methods: tuple[Method, ...], program: Program, guess: np.ndarray) -> NodeBound:
        count = len(guess)
        n = self._layout.variables
        start = self.cold(self.width)
        found = NodeBound(*_unsolved(start, n))
        start[:count] = guess
        stopping = Stopping(np.array([_TOLERANCE]), np.array([METHOD_DEFAULT], np.int32))
        wanted = np.arange(self.width) < count
        for method in methods + methods[-1:] * (len(methods) == 1):
            if wanted.any() and not self._monitor.stop:
                task = Task(program, stopping, WarmStart(start[:, :n], start[:, n:]))
                again = jax.tree.map(
                    np.asarray, _bound_wanted["full" if method is methods[0] else "quick"](method, task, wanted, found)
                )
                found = again._replace(
                    bound=np.fmax(again.bound, found.bound),
                    reduced=np.where((again.bound >= found.bound)[:, None], again.reduced, found.reduced),
                )
                wanted &= is_unproved(found.status) & (
                    method.pivots | ((found.status != Status.INACCURATE) & ~np.isnan(start[:, 0]))
                )
                start = self.cold(self.width)
        return NodeBound(*(leaf[:count] for leaf in found))

    def _padded(self, program: Program, nodes: slice, shared: tuple[str, ...]) -> Program:
        sizes = (self._layout.variables, self._layout.inequalities, self._layout.equalities)
        arrays = {}
        for name, array in program.arrays().items():
            part = array if len(array) == 1 else array[nodes]
            arrays[name] = blank(name, (1 if name in shared else self.width,), *sizes, program.h.shape[1])
            used = 1 if name in shared else len(range(program.batch[0])[nodes])
            arrays[name][(slice(used), *map(slice, part.shape[1:]))] = part
        return program.updated(**arrays)


def _unsolved(cold: np.ndarray, n: int) -> tuple:
    count = len(cold)
    return (
        cold[:, :n].copy(),
        cold[:, n:].copy(),
        np.full(count, -np.inf),
        np.zeros((count, n)),
        np.full(count, Status.TIME_LIMIT, np.int32),
    )


def _is_definite(P: Array | None) -> bool:
    """Whether pivoting can work, judging by the first node."""
    if P is None or not len(P):
        return True
    eigenvalues = np.linalg.eigvalsh(P[0])
    return bool(eigenvalues[0] > 1e-8 * eigenvalues[-1])
