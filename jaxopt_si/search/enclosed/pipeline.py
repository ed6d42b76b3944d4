"""The path of `minimize_global`: the graph, the root, the tree, a last polish, and derivatives."""

import functools
from dataclasses import replace

import jax
import numpy as np

from jaxopt_si.core.members import unflatten
from jaxopt_si.core.precision import with_changes
from jaxopt_si.core.status import Status
from jaxopt_si.core.tracing import is_traced, library_for
from jaxopt_si.enclosures.expressions import CannotEnclose
from jaxopt_si.enclosures.graph import Graph, graph_of
from jaxopt_si.enclosures.intervals import Interval
from jaxopt_si.search.driver import SearchResult, Strategy, conclude, search
from jaxopt_si.search.enclosed.descent import has_forward_mode
from jaxopt_si.search.enclosed.edges import is_on_edge, side_of_edges, with_edges_held
from jaxopt_si.search.enclosed.piecewise import as_integer_program
from jaxopt_si.search.enclosed.points import Points
from jaxopt_si.search.enclosed.problem import values_at
from jaxopt_si.search.enclosed.root import settle_root
from jaxopt_si.search.enclosed.tree import EnclosedBoxes
from jaxopt_si.search.enclosed.usage import usage_of
from jaxopt_si.search.incumbents import Incumbents
from jaxopt_si.search.integer.problem import IntegerProblem
from jaxopt_si.search.integer.tree import Tree
from jaxopt_si.search.local import POLISH_TOLERANCES, changes, polished
from jaxopt_si.search.options import Settings, values_of
from jaxopt_si.search.region import box, copy_for_members, normalised, with_both_bounds
from jaxopt_si.search.statement import UserProblem
from jaxopt_si.search.units import Units, choose_units

_SEARCH_SHARE = 0.9  # of the gap; the rest lets an exact point replace one that gained from the rows' tolerance


def solve_enclosed(
    given: UserProblem, is_integer: np.ndarray, batch: tuple[int, ...], settings: Settings
) -> SearchResult:
    own = given.program.variables
    given = _with_bounded_slacks(given.with_plain_rows(), own)
    slacks = given.program.variables - own
    is_integer = np.pad(is_integer, (0, slacks))
    incumbents = settings.incumbents(batch, own + slacks)
    starts = settings.with_slacks(own, slacks).starts(batch, own + slacks)
    incumbents.gap *= _SEARCH_SHARE
    with settings.running():
        values = _screened(values_of(given), incumbents)
        graph = _graph(values, is_integer)
        everyone = np.arange(len(incumbents.status))
        root = Interval(*(copy_for_members(side, everyone) for side in box(values.program)))
        points = Points(jax.device_put(values), incumbents, is_integer, root, usage_of(graph))
        settle_root(points, graph, *starts)
        strategy = _strategy(points, graph, settings.max_nodes)
        history = search(strategy, incumbents, settings.max_nodes).history
        if isinstance(strategy, EnclosedBoxes):  # an LP's vertex is exact already
            _polish(points, values, graph)
        result = conclude(incumbents, history)
        if is_traced(given):
            result = _with_derivatives(result, given, values, points, graph)
    return unflatten(replace(result, x=result.x[:, :own]), batch)


def _with_bounded_slacks(given: UserProblem, own: int) -> UserProblem:
    """The variables past its `own` are slacks. Boxes need an end to each: past the most that any row can be broken."""
    program = given.program
    if program.variables == own:
        return given
    values = values_of(program)
    lower, upper = (side[:, None, :own] for side in box(values))
    A = values.A_ub[..., :own]
    with np.errstate(invalid="ignore"):
        broken = np.where(A == 0, 0, A * np.where(A > 0, upper, lower)).sum(axis=2) - values.b_ub
    most = np.where(values.A_ub[..., own:] < 0, np.fmax(broken, 0)[..., None], 0).max(axis=1)
    end = np.pad(2 * most + 1, [(0, 0), (own, 0)], constant_values=np.inf)
    upper = library_for(program).where(end < values.upper, end, program.upper)
    return given._replace(program=program.updated(upper=upper))


def _strategy(points: Points, graph: Graph, max_nodes: float) -> Strategy:
    linear = as_integer_program(graph, points.rows, points.root, points.is_integer)
    if linear is None:
        return EnclosedBoxes(points, graph)

    def check(member: np.ndarray, lifted: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        root = points.root[member]
        x = np.clip(lifted[:, : len(points.is_integer)], root.lower, root.upper)
        return x, points.value_at(member, x) if len(member) else np.zeros(0)

    return Tree(IntegerProblem(*linear, points.incumbents, check), ("rounding",), max_nodes)


def _with_derivatives(
    result: SearchResult, given: UserProblem, values: UserProblem, points: Points, graph: Graph
) -> SearchResult:
    """Slopes from both sides describe a kink, but not a step. So members on an edge are differentiated apart."""
    x = points.incumbents.x
    at = _in_units(points, values)
    held = _with_integers_held(given, points)
    on_edge = result.success & is_on_edge(graph, x, points.is_integer, points.root)
    is_rough = ~result.success & np.isfinite(result.objective)
    moving = with_changes(
        (result.x, result.objective),
        functools.partial(changes, not graph.is_smooth, *at, result.success & ~on_edge, is_rough),
        held,
    )
    if on_edge.any():
        held = with_edges_held(held, values, x, points.is_integer)
        units, y, _ = at
        inside = y + side_of_edges(points, np.flatnonzero(on_edge), units.size)
        moving = with_changes(moving, functools.partial(changes, False, units, y, inside, on_edge, is_rough), held)
    return replace(result, x=moving[0], objective=moving[1])


def _screened(given: UserProblem, incumbents: Incumbents) -> UserProblem:
    everyone = np.ones(len(incumbents.status), bool)
    for leaf in jax.tree.leaves(given[1:]):
        if len(leaf) > 1:
            is_bad = np.isnan(leaf).reshape(len(leaf), -1).any(axis=1)
            incumbents.end(np.flatnonzero(everyone & is_bad), Status.INVALID_INPUT)
    return given._replace(program=normalised(given.program, incumbents))


def _graph(given: UserProblem, is_integer: np.ndarray) -> Graph:
    try:
        return graph_of(values_at, given, given.program.variables, is_integer)
    except CannotEnclose as error:
        raise ValueError(f"minimize_global cannot bound this problem: {error}") from None


def _with_integers_held(given: UserProblem, points: Points) -> UserProblem:
    program = with_both_bounds(given.program)
    where = library_for(program).where
    lower, upper = (where(points.is_integer[None], points.incumbents.x, side) for side in box(program))
    return given._replace(program=program.updated(lower=lower, upper=upper))


def _in_units(points: Points, given: UserProblem) -> tuple[Units, np.ndarray, np.ndarray]:
    """Units in which Newton's method is well scaled, and in them the incumbents and the boxes' centres."""
    x = points.incumbents.x
    nearby = points.root & Interval(x - 1e3 * (1 + abs(x)), x + 1e3 * (1 + abs(x))).without_nan()
    program = given.program.updated(lower=nearby.lower, upper=nearby.upper)
    units = choose_units(program, points.is_integer, may_shift=True)
    centre = np.where(points.is_integer, x, nearby.centre)
    return units, (x - units.origin) / units.size, (centre - units.origin) / units.size


def _polish(points: Points, given: UserProblem, graph: Graph) -> None:
    """The gap leaves x uncertain to about its root, which is too rough for derivatives."""
    incumbents = points.incumbents
    member = np.flatnonzero(incumbents.status == Status.OPTIMAL)
    if not len(member):
        return
    margin = (1 - _SEARCH_SHARE) * (incumbents.objective - incumbents.cutoff)[member] / 2
    highest = incumbents.objective[member] + (margin if sum(points.rows) else 1e-9 * margin)

    def take(x: np.ndarray, value: np.ndarray) -> None:
        is_taken = value <= highest
        incumbents.x[member[is_taken]] = x[is_taken]
        incumbents.objective[member[is_taken]] = value[is_taken]

    take(*points.descended(member, incumbents.x[member], 0.0))
    if graph.is_smooth or not has_forward_mode(given):
        return
    for tolerance in POLISH_TOLERANCES:
        highest = np.minimum(highest, incumbents.objective[member] + 1e-6 * margin)
        units, y, _ = _in_units(points, given)
        moved = polished["quick"](True, _with_integers_held(given, points).in_units(units), y, tolerance)
        x = np.where(points.is_integer, incumbents.x, units.origin + units.size * np.asarray(moved))
        x = np.clip(x, points.root.lower, points.root.upper)[member]
        take(x, points.value_at(member, x))
