"""A layer's forward and backward pass on the host, by the chain rule written out.

JAX's own bookkeeping outside `jit` would take as long again as a small layer's solve.
"""

from collections.abc import Callable

import jax
import numpy as np

from jaxopt_si.convex.derivatives.direct import MOVING_FIELDS
from jaxopt_si.convex.driver import solve_with_derivative
from jaxopt_si.convex.options import ConvexOptions
from jaxopt_si.core.inputs import make_program_keeping_sparsity
from jaxopt_si.core.program import CORE_NDIM
from jaxopt_si.core.status import PROVED, Status
from jaxopt_si.core.types import Data
from jaxopt_si.cvxpy.linear_maps import Term, pulled_back
from jaxopt_si.cvxpy.model import Model
from jaxopt_si.cvxpy.outputs import Output
from jaxopt_si.execution.pieces import at_hand

Passes = tuple[tuple[tuple[Data, ...], Data], Callable[[list[Data]], list[Data]]]
"""The outputs and statuses; and the map from the outputs' cotangents to the gradients of the moving values."""


def both_passes(model: Model, options: ConvexOptions, moving: tuple[int, ...], values: list[Data]) -> Passes | None:
    """None where more than linear maps lie around one convex solve. `Model.solve` then serves."""
    outputs = [one for one in model.outputs if isinstance(one, Output) and not one.is_dual and one.imaginary is None]
    is_real = not any(one.is_complex for one in model.parameters) and len(outputs) == len(model.outputs)
    is_on_host = all(isinstance(value, np.ndarray) for value in at_hand(values))
    if model.is_geometric or model.integrality.any() or not (is_real and is_on_host):
        return None
    program = at_hand(make_program_keeping_sparsity(model.cones, **model.assembled(values)))

    # Each array of a program is one leaf. Those that a moving parameter enters move too.
    names = [path[0].name for path, _ in jax.tree.leaves_with_path(program)]
    maps = {name: array.maps for name, array in model.arrays.items()}
    entered = [name for name in names if any(model.sources[k][0] in moving for k in maps.get(name, ()))]
    result, derivative = solve_with_derivative(program, options, tuple(map(names.index, entered)))
    if model.cones and not np.isin(result.status, PROVED).all():  # facial reduction may yet solve them
        return None
    if options.if_infeasible == "closest" and (result.status == Status.INFEASIBLE).any():
        return None

    def pull_back(cotangents: list[Data]) -> list[Data]:
        by_x = sum(
            pulled_back(Term(one.real, result.x, 1), v, len(one.shape))
            for one, v in zip(outputs, cotangents, strict=True)
        )
        with derivative.settings():
            by_array = derivative.pull([by_x if name == "x" else None for name in MOVING_FIELDS]) if entered else []
        gradients = {k: np.zeros(values[k].shape) for k in moving}
        for name, gradient in zip(entered, by_array, strict=True):
            core_ndim = CORE_NDIM[name] if model.arrays[name].places is None else 1
            for k, matrix in maps[name].items():
                if (own := model.sources[k][0]) in moving:
                    term = Term(matrix, values[own], len(model.parameters[own].shape))
                    gradients[own] += pulled_back(term, gradient, core_ndim)
        return [model.parameters[k].entries(gradients[k])[0] for k in moving]  # symmetrising is its own transpose

    return (tuple(output(result.x, None) for output in outputs), result.status), pull_back
