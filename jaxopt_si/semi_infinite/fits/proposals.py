"""The path of a fit: Remez's exchange proposes, and the cutting planes take the members that it leaves."""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxopt_si.core.functions import Params
from jaxopt_si.core.members import unflatten
from jaxopt_si.core.program import Program
from jaxopt_si.core.status import Status
from jaxopt_si.core.tracing import is_staging, is_traced
from jaxopt_si.execution.batching import Plan, map_members, plan_for_any_function
from jaxopt_si.execution.compiling import compiled
from jaxopt_si.semi_infinite.fits.remez import Sizes, WeightedError, remez
from jaxopt_si.semi_infinite.options import CuttingOptions
from jaxopt_si.semi_infinite.pipeline import coarse_resolution, fine_resolution
from jaxopt_si.semi_infinite.proof import Claim, allowed_violation, prove
from jaxopt_si.semi_infinite.result import SemiInfiniteResult, without_error_variable

_POINTS_A_WAVE = 12
_MOST_POINTS = 2**20  # on a band; past this, the cutting planes scan a block at a time

_remez_for = functools.lru_cache(maxsize=64)(lambda sizes: functools.partial(remez, sizes))


@compiled(static=2)
def _propose(sizes: Sizes, plan: Plan, family: Any) -> tuple[SemiInfiniteResult, Any]:
    return map_members(_remez_for(sizes), plan, 1, family)


def solve_fit(
    program: Program,
    error: WeightedError,
    bands: int,
    claim: Callable[[], Claim],
    params: Params,
    options: CuttingOptions,
    by_cuts: Callable[[Params, CuttingOptions], SemiInfiniteResult],
    is_polynomial: bool = False,
    quick_proof: Callable[[np.ndarray, np.ndarray], np.ndarray] | None = None,
) -> SemiInfiniteResult:
    """Without the last variable, which bounds the error. `by_cuts` does the same for any of the members.

    An error that `is_polynomial` can hide nothing between a few points for each of its waves. A `quick_proof` takes
    all members' variables and allowed violations, and tells whom it has proved.
    """
    n = program.variables
    monitor = options.monitor()
    count = math.prod(params.batch)
    limits = jax.tree.map(lambda leaf: leaf + np.zeros(count, leaf.dtype), options.limits(n))
    fine = fine_resolution(options.resolution, 1, coarse_resolution(n, 1))
    if is_polynomial and options.resolution is None:
        fine = _POINTS_A_WAVE * n + 64
    is_on_a_line = math.prod(error.box.lower.shape[1:]) == 1
    is_plain = program.is_unconstrained and not program.batch and options.method == "auto" and not options.callback
    is_direct = not (is_staging() or is_traced((error, limits)))
    if not (is_on_a_line and is_plain and is_direct and count and n > 1 and fine <= _MOST_POINTS) or monitor.stop:
        return by_cuts(params, options)

    with monitor.active("rounds"):
        plan = plan_for_any_function(n, 4 * n, 8)._replace(merges=is_polynomial)
        found, terms = jax.tree.map(np.array, _propose["full"](Sizes(n, bands, fine), plan, (error, limits)))
        allowed = allowed_violation(limits.tol, terms)
        if options.prove and quick_proof:
            found.proved[:] = found.success & quick_proof(found.x, allowed)
        if options.prove and len(member := np.flatnonzero(found.success & ~found.proved)):
            allowed = np.repeat(allowed[:, None], 2 * bands, axis=1)
            found.proved[member], dips = prove(claim(), found.x, allowed, member, options.prove, monitor)
            found.status[dips.member] = Status.NUMERICAL_ERROR
    found = without_error_variable(found)
    left = np.flatnonzero(~found.success)
    if not len(left):
        return unflatten(found, params.batch)

    remaining = None if options.time_limit is None else max(monitor.remaining, 0)
    options = options._replace(time_limit=0 if monitor.stop else remaining)
    if len(left) == count:
        return by_cuts(params, options)
    padded = np.resize(left, min(2 ** math.ceil(math.log2(len(left))), count))  # so that few sizes compile
    rescued = by_cuts(Params([leaf[padded] for leaf in params.leaves], params.structure, padded.shape), options)
    for whole, part in zip(jax.tree.leaves(found), jax.tree.leaves(rescued), strict=True):
        whole[padded] = part
    return found
