"""Solves waves of relaxations in one compiled program, padded to sizes that many problems have in common."""

from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from jaxopt_si.convex.methods.method import Method
from jaxopt_si.convex.recipe.choices import plan_of
from jaxopt_si.convex.recipe.inner import recipe_for_nodes
from jaxopt_si.convex.recipe.recipe import Recipe
from jaxopt_si.convex.recipe.storing import sparse_if_cheaper
from jaxopt_si.convex.recipe.work import SECONDS_A_TERM, dense_solve_work, shares_matrices, steps_work
from jaxopt_si.convex.task import METHOD_DEFAULT, Stopping, Task, WarmStart, is_unproved
from jaxopt_si.core.cone_types import ConeType, cone_sizes
from jaxopt_si.core.limits import check_size
from jaxopt_si.core.monitor import Monitor
from jaxopt_si.core.padding import blank, common_sizes
from jaxopt_si.core.program import ROW_BLOCKS, Program
from jaxopt_si.core.sparse import Sparse
from jaxopt_si.core.status import Status
from jaxopt_si.execution.batching import LANE_SIDE, Plan, redo_members
from jaxopt_si.execution.compiling import Effort, Rent, compiled
from jaxopt_si.execution.pieces import aligned_zeros
from jaxopt_si.execution.sharding import dealt
from jaxopt_si.execution.target import current_target, local_devices
from jaxopt_si.execution.threads import on_threads, thread_count
from jaxopt_si.kkt.layout import Layout
from jaxopt_si.search.bounding import NodeBound, bound_by_tableau, bounder

_STOPPING = Stopping(tol=np.array([1e-9]), max_iter=np.array([METHOD_DEFAULT], np.int32))
_LEAST_SHARE = 4e-3  # seconds of cold solves that are worth a thread; warm ones take a fraction of that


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
def _bound_wanted(method: Method | None, task: Task, wanted: Array, earlier: NodeBound) -> NodeBound:
    bound = bound_by_tableau if method is None else bounder(method)
    return dealt(lambda wave: redo_members(bound, _plan(method, task.program), 1, *wave), (task, wanted, earlier))


def _plan(method: Method | None, program: Program) -> Plan:
    return Plan(1, lanes=False) if method is None else plan_of(method, program)


def _bound_in_shares(
    method: Method | None, effort: Effort, task: Task, wanted: np.ndarray, earlier: NodeBound
) -> NodeBound:
    """Each thread takes whole chunks of the wanted nodes, so that their bounds are the same with any number."""
    nodes = np.flatnonzero(wanted)
    width = _plan(method, task.program).width
    chunks = -(-len(nodes) // width)
    worthwhile = int(SECONDS_A_TERM * len(nodes) * steps_work(task.program) / _LEAST_SHARE)
    shares = min(thread_count(), chunks, worthwhile) if current_target().host_is_near else 1
    if shares <= 1 or len(local_devices()) > 1:
        return jax.device_get(_bound_wanted[effort](method, task, wanted, earlier))
    owner = np.full(len(wanted), -1)
    owner[nodes] = np.arange(len(nodes)) // width % shares
    run = _bound_wanted.ready(effort, method, task, wanted, earlier)
    parts = on_threads(lambda k: jax.device_get(run(jax.tree.leaves((task, owner == k, earlier)))), range(shares))
    return jax.tree.map(lambda *leaves: np.stack(leaves)[owner, np.arange(len(owner))], *parts)


class RelaxationSolver:
    """Takes programs up to the given size. Their arrays have a first axis of nodes, or of length one if shared."""

    def __init__(
        self, variables: int, inequalities: int, equalities: int, monitor: Monitor, cones: tuple[ConeType, ...] = ()
    ) -> None:
        n, m, e = common_sizes(variables, inequalities, equalities)
        check_size(n, m + e + sum(cone_sizes(cones)), e)
        self._layout = Layout(n, n, n, m, cones, e)
        self._monitor = monitor
        self._buffers: dict[tuple[str, int], np.ndarray] = {}
        self._dense_rent = Rent()
        self._sparse_matrices: dict[str, Sparse] | None = None
        target = current_target()
        fitting = target.wave_bytes / (8 * n * (n + m + e + sum(cone_sizes(cones))))
        on_one_device = 2 ** np.log2(np.clip(fitting, LANE_SIDE if cones else 8, target.widest_wave)).round()
        self.width = int(on_one_device) * len(local_devices())

    def cold(self, count: int) -> np.ndarray:
        return np.full((count, self._layout.variables + self._layout.cone.rows), np.nan)

    def solve(self, program: Program, guess: np.ndarray | None = None, shared: tuple[str, ...] = ()) -> Relaxations:
        """Only the arrays named in `shared` may reach the device unrepeated, so that shapes never vary.

        Once the monitor says stop, the remaining nodes come back unsolved.
        """
        (count,) = program.batch
        guess = self.cold(count) if guess is None else guess
        calls = [slice(start, start + self.width) for start in range(0, max(count, 1), self.width)]
        recipe = recipe_for_nodes(program, self._layout)
        parts = [self._one_call(recipe, self._padded(program, nodes, shared), guess[nodes]) for nodes in calls]
        x, z, bound, reduced, status = map(np.concatenate, zip(*parts, strict=True))

        layout = self._layout
        dual_ub = z[:, layout.lower + layout.upper :][:, : program.b_ub.shape[1]]
        dual_eq = z[:, z.shape[1] - layout.equalities :][:, : program.b_eq.shape[1]]
        has_point = status <= Status.INACCURATE
        guess = np.where(has_point[:, None], np.concatenate([x, z], axis=1), guess)
        n = program.variables
        return Relaxations(x[:, :n], dual_ub, dual_eq, bound, reduced[:, :n], status, guess)

    def _one_call(self, recipe: Recipe, program: Program, guess: np.ndarray) -> NodeBound:
        first, last = (one.method for one in recipe.rescuers)
        count = len(guess)
        cold = self.cold(self.width)
        warm = np.concatenate([guess, cold[count:]])
        is_node = np.arange(self.width) < count
        found = _unsolved(cold, self._layout.variables)
        if recipe.first is not None:
            found = self._attempt(None, recipe.effort, program, warm, is_node, found)
            is_node &= is_unproved(found.status)
        found = self._attempt(first, recipe.effort, self._best_stored(program, count), warm, is_node, found)
        # An inaccurate interior point's bound is good enough.
        is_left = is_unproved(found.status) & (first.pivots | (found.status != Status.INACCURATE))
        found = self._attempt(last, "quick", program, cold, is_left, found)
        return NodeBound(*(leaf[:count] for leaf in found))

    def _best_stored(self, program: Program, count: int) -> Program:
        """Cone programs go sparse if that is faster, once their nodes have taken as long as compiling for it would."""
        if not (program.cones and program.P is None and shares_matrices(program)):
            return program
        self._dense_rent.pay(SECONDS_A_TERM * count * dense_solve_work(program))
        if self._sparse_matrices is None and self._dense_rent.is_worth_compiling:
            sparse = sparse_if_cheaper(program)
            self._sparse_matrices = {name: getattr(sparse, name) for name, _ in ROW_BLOCKS} if sparse else {}
        return program.updated(**self._sparse_matrices or {})

    def _attempt(
        self,
        method: Method | None,
        effort: Effort,
        program: Program,
        start: np.ndarray,
        wanted: np.ndarray,
        earlier: NodeBound,
    ) -> NodeBound:
        """Solves the `wanted` nodes, by the tableau if there is no `method`.

        Every bound is valid, so each keeps the higher of its two.
        """
        if self._monitor.stop or not wanted.any():
            return earlier
        n = self._layout.variables
        task = Task(program, _STOPPING, WarmStart(start[:, :n], start[:, n:]))
        found = _bound_in_shares(method, effort, task, wanted, earlier)
        is_higher = found.bound >= earlier.bound
        reduced = np.where(is_higher[:, None], found.reduced, earlier.reduced)
        return found._replace(bound=np.fmax(found.bound, earlier.bound), reduced=reduced)

    def _padded(self, program: Program, nodes: slice, shared: tuple[str, ...]) -> Program:
        """In buffers that every call reuses. Most waves are short, and the slots past them are not solved."""
        sizes = (self._layout.variables, self._layout.inequalities, self._layout.equalities, program.h.shape[1])
        count = len(range(program.batch[0])[nodes])
        arrays = {}
        for name, array in program.arrays().items():
            part = array if len(array) == 1 else array[nodes]
            used, width = (1, 1) if name in shared else (count, self.width)
            if (name, width) not in self._buffers:
                empty = blank(name, (width,), *sizes)
                self._buffers[name, width] = aligned_zeros(empty.shape, empty.dtype)
                self._buffers[name, width][...] = empty
            arrays[name] = self._buffers[name, width]
            arrays[name][:used] = blank(name, (1,), *sizes)
            arrays[name][(slice(used), *map(slice, part.shape[1:]))] = part
        return program.updated(**arrays)


def _unsolved(cold: np.ndarray, n: int) -> NodeBound:
    count = len(cold)
    return NodeBound(
        x=cold[:, :n].copy(),
        z=cold[:, n:].copy(),
        bound=np.full(count, -np.inf),
        reduced=np.zeros((count, n)),
        status=np.full(count, Status.TIME_LIMIT, np.int32),
    )
