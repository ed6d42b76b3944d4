"""What the two local solvers share in reading a call: its functions, its batch axes and its start."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import jax
import numpy as np

from jaxopt_si.core.functions import Function, Params, stage
from jaxopt_si.core.members import flatten
from jaxopt_si.core.types import Data
from jaxopt_si.execution.pieces import at_hand
from jaxopt_si.local.results import LocalResult, library_for
from jaxopt_si.local.state import Start
from jaxopt_si.search.statement import by_name


def staged(
    name: str, fn: Any, shapes: tuple, params: Params, batch: tuple[int, ...], returns: tuple | None = None
) -> Function:
    """For the whole `batch`, whose last axis is that of the params. It must return that shape, if one is given."""
    try:
        function = stage(name, fn, shapes, params)
    except (TypeError, ValueError, IndexError) as error:
        if str(error).startswith(name):
            raise
        takes = ", ".join("the stage's number" if shape is int else f"an array of shape {shape}" for shape in shapes)
        more = "" if params.structure is None else ", and the params"
        raise type(error)(f"{name} failed when it was given {takes}{more}: {error}") from error
    if returns is not None and function.shape != returns and not (returns == () and math.prod(function.shape) == 1):
        raise ValueError(f"{name} returned shape {function.shape}; expected {returns or 'one number'}")
    return replace(function, inputs=[flatten(at_hand(leaf), leaf.ndim - 1, batch) for leaf in function.inputs])


def each_staged(
    name: str, functions: Any, shapes: tuple, params: Params, batch: tuple[int, ...]
) -> tuple[Function, ...]:
    return tuple(staged(own, fn, shapes, params, batch) for own, fn in by_name(name, functions).items())


def batch_of_start(earlier: LocalResult | None, kind: type) -> tuple[int, ...]:
    if earlier is not None and type(earlier) is not kind:
        raise TypeError(f"warm_start is a {type(earlier).__name__}; expected the {kind.__name__} of an earlier solve")
    return () if earlier is None else earlier.status.shape


def make_start(
    x: Data, rows: int, earlier: LocalResult | None, multipliers: Sequence[Data], batch: tuple[int, ...]
) -> Start:
    """`x` is the cold start, with one batch axis. `multipliers` are the `earlier` ones, in the order of the rows.

    A cold start has the shapes of a warm one, so that one program serves both. A member that had no answer is cold.
    """
    count, n = math.prod(batch), x.shape[-1]
    if earlier is None:
        library = library_for(x)
        cold: list[Data] = [np.zeros((count, *core), x.dtype) for core in ((2, n), (rows,), ())]
        return Start(library.broadcast_to(x, (count, n)), *cold)
    earlier, multipliers = at_hand((earlier, multipliers))
    assert earlier is not None
    library = library_for(x, earlier, multipliers)
    own = earlier.status.shape
    y = library.concatenate([part.reshape(*own, math.prod(part.shape[len(own) :])) for part in multipliers], -1)
    if (earlier.x.shape[-1], y.shape[-1]) != (n, rows):
        came = f"{earlier.x.shape[-1]} variables and {y.shape[-1]} rows"
        raise ValueError(f"warm_start has {came}; expected {n} and {rows}, as in this problem")
    z = library.stack([earlier.dual_lower, earlier.dual_upper], -2)
    barrier = library.where(earlier.success, earlier.barrier, 0)
    warm = Start(earlier.x, z, y, barrier)
    warm = jax.tree.map(
        lambda leaf: (
            library.broadcast_to(leaf, batch + leaf.shape[len(own) :])
            .reshape(count, *leaf.shape[len(own) :])
            .astype(x.dtype)
        ),
        warm,
    )
    return warm._replace(x=library.where(library.isfinite(warm.x), warm.x, x))
