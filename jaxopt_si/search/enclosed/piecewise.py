"""A problem whose only nonlinear operations are kinks, such as a ReLU network, as a mixed-integer linear program.

Its tree then branches on the kinks, and not on the variables. Each node y = max(a, b) of the graph gets a binary z:

    y >= a,      y >= b,      y <= a + (1 - z) max(b - a),      y <= b + z max(a - b).

See Tjeng, Xiao and Tedrake (2019). The variables are the graph's nodes, a one for the constants, and the binaries.
"""

import numpy as np

from jaxopt_si.core.inputs import make_program
from jaxopt_si.core.members import flatten_program
from jaxopt_si.core.program import Program
from jaxopt_si.enclosures.elementary import ABS, RELU
from jaxopt_si.enclosures.graph import Combinations, Graph, Layer
from jaxopt_si.enclosures.intervals import Interval
from jaxopt_si.enclosures.operations import Maximum, Unary
from jaxopt_si.enclosures.sweeps import enclose
from jaxopt_si.search.enclosed.problem import Rows

_OTHER_BRANCH = {Unary(ABS): -1, Unary(RELU): 0}  # as a multiple of the argument
_FEWEST_VARIABLES = 4  # halving fewer soon leaves every box on one side of most kinks
_MOST_KINKS_A_VARIABLE = 16  # a tree over more kinks is deeper than one over the variables
_MOST_ENTRIES = 2**25  # of all members' matrices


def as_integer_program(
    graph: Graph, rows: Rows, root: Interval, is_integer: np.ndarray
) -> tuple[Program, np.ndarray] | None:
    """With its mask of integers. None for other problems, and for those that boxes suit better."""
    members, n = root.lower.shape
    kinks = graph.nodes - n
    curved = sum(graph.is_curved)
    width = graph.nodes + 1 + kinks
    if not all(layer.operation in (*_OTHER_BRANCH, Maximum()) for layer in graph.layers):
        return None
    if curved < _FEWEST_VARIABLES or kinks > _MOST_KINKS_A_VARIABLE * curved:
        return None
    if members * width * (4 * kinks + sum(rows)) > _MOST_ENTRIES:
        return None

    sweep = enclose(graph, root.transposed(), order=1)
    unit = np.eye(width)
    one = unit[graph.nodes]
    outputs = _as_matrix(graph.outputs, graph.nodes, width)
    blocks = [outputs[:, 1 : 1 + rows.inequalities]]
    sides = []
    for layer, arguments in zip(graph.layers, sweep.arguments, strict=True):
        a, b, difference = _branches(layer, arguments[-1].range.transposed(), graph.nodes, width)
        lead, lag = (np.maximum(end, 0)[..., None] for end in (difference.upper, -difference.lower))
        y = unit[layer.start : layer.stop]
        z = unit[layer.start + kinks + 1 : layer.stop + kinks + 1]
        blocks += [a - y, b - y, y - a - lag * (one - z), y - b - lead * z]
        sides.append(Interval(1.0 * (difference.lower >= 0), 1.0 * ((difference.upper > 0) | (difference.lower >= 0))))

    A_ub = np.concatenate([np.broadcast_to(block, (members, *block.shape[1:])) for block in blocks], axis=1)
    is_on = A_ub[..., graph.nodes] > -np.inf
    A_ub = np.where(is_on[..., None], A_ub, 0)
    nodes = sweep.nodes.transposed()
    if not all(np.isfinite(part).all() for part in (A_ub, outputs[:, 0], nodes.magnitude)):
        return None
    ranges = [root, nodes[:, n:], Interval(*np.ones((2, members, 1))), *sides]
    A_eq = outputs[:, 1 + rows.inequalities :]
    program = make_program(
        c=outputs[:, 0],
        A_ub=A_ub * (1 - one),
        b_ub=-A_ub[..., graph.nodes],
        A_eq=A_eq * (1 - one),
        b_eq=-A_eq[..., graph.nodes],
        lower=np.hstack([own.lower for own in ranges]),
        upper=np.hstack([own.upper for own in ranges]),
    )
    return flatten_program(program, (members,)), np.r_[is_integer, np.zeros(kinks + 1, bool), np.ones(kinks, bool)]


def _branches(layer: Layer, last: Interval, nodes: int, width: int) -> tuple[np.ndarray, np.ndarray, Interval]:
    """The matrices of a and b, and the range of a - b. `last` is the range of the layer's last argument."""
    a = _as_matrix(layer.arguments[0], nodes, width)
    if isinstance(layer.operation, Unary):
        factor = _OTHER_BRANCH[layer.operation]
        return a, factor * a, last * float(1 - factor)
    return a, _as_matrix(layer.arguments[1], nodes, width), last


def _as_matrix(sums: Combinations, nodes: int, width: int) -> np.ndarray:
    """(members, combinations, width), with the constants in the column after the nodes."""
    members = max(sums.coefficient.shape[-1], sums.constant.lower.shape[-1])
    matrix = np.zeros((sums.index.shape[1], width, members))
    np.add.at(matrix, (np.arange(len(matrix)), sums.index), sums.coefficient)
    matrix[:, nodes] = np.where(sums.is_nan, np.nan, sums.constant.lower / 2 + sums.constant.upper / 2)
    return np.moveaxis(matrix, -1, 0)
