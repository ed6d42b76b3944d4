"""Gives a program spare rows once its number of rows keeps changing, as in a loop that adds cuts.

The first few numbers are compiled as they are, since spare rows take time. So is any other, once they have taken as
long as compiling would.
"""

import collections
import functools
import math
from dataclasses import dataclass, field

import numpy as np

from jaxopt_si.convex.analysis.extending import extended, joined
from jaxopt_si.convex.recipe.work import SECONDS_A_TERM, dense_solve_work
from jaxopt_si.core.program import Program
from jaxopt_si.execution.compiling import Rent
from jaxopt_si.execution.pieces import at_hand
from jaxopt_si.kkt.storage import as_dense

_EXACT_SHAPES = 2  # one change is no sign of a loop
_FEWEST_ROWS = 16
_ROW_VECTORS = {"b_ub": np.inf, "b_lb": -np.inf, "soft": np.inf}  # of a row that is switched off


@dataclass
class _History:
    exact: set[int] = field(default_factory=set)
    rents: dict[int, Rent] = field(default_factory=lambda: collections.defaultdict(Rent))


@functools.lru_cache(maxsize=64)
def _history(*other_shapes: object) -> _History:
    return _History()


forget_shapes = _history.cache_clear


def with_spare_rows(program: Program) -> Program | None:
    """In dense storage, with rows that are switched off up to a power of two. None if it is best as it is."""
    rows = program.b_ub.shape[-1]
    sizes = program.variables, program.rows - rows, program.P is None, program.cones
    history = _history(*sizes, program.c.dtype, math.prod(program.batch) > 1)
    seconds = SECONDS_A_TERM * math.prod(program.batch) * dense_solve_work(program)
    if len(history.exact) < _EXACT_SHAPES or Rent(seconds).is_worth_compiling or history.rents[rows].is_worth_compiling:
        history.exact.add(rows)
    if rows in history.exact:
        return None

    spare = max(2 ** (rows - 1).bit_length(), _FEWEST_ROWS) - rows
    history.rents[rows].pay(seconds * spare / (rows + spare))
    program = as_dense(at_hand(program))
    vectors = {
        name: extended(v, spare, _ROW_VECTORS[name]) for name, v in program.arrays().items() if name in _ROW_VECTORS
    }
    return program.updated(
        A_ub=joined(program.A_ub, np.zeros((spare, program.variables), program.c.dtype), -2, 2), **vectors
    )
