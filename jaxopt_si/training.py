"""Training through a solver: decision losses, and a loop for any Optax optimiser.

A `solver` is a function from costs to a result, such as `functools.partial(solve_lp, A_eq=A, b_eq=b, lower=0)`.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array, lax

from jaxopt_si.core.inputs import check_count
from jaxopt_si.core.monitor import Monitor
from jaxopt_si.core.result import Answer

__all__ = ["Fit", "fit", "regret", "spo_plus"]

Solver = Callable[[Array], Answer]


def regret(solver: Solver, predicted: Array, true: Array, best: Array | None = None) -> Array:
    """For each member, the true cost of acting on the `predicted` costs, above the least possible.

    `best` holds the solutions for the true costs, if they are known. A member whose solve failed gets NaN, with a
    zero gradient. The gradient is the solver's, so give it `smoothing` to train on this loss.
    """
    return _dot_where_solved(true, solver(predicted).x - _best(solver, true, best))


def spo_plus(solver: Solver, predicted: Array, true: Array, best: Array | None = None) -> Array:
    """The SPO+ loss of Elmachtoub and Grigas: an upper bound on an LP's `regret` that is convex in `predicted`."""
    probe = 2 * jnp.asarray(predicted) - jnp.asarray(true)
    return _dot_where_solved(probe, _best(solver, true, best) - _best(solver, probe, None))


def _best(solver: Solver, costs: Array, known: Array | None) -> Array:
    if known is not None:
        return jnp.asarray(known)
    result = solver(lax.stop_gradient(jnp.asarray(costs)))
    return lax.stop_gradient(jnp.where(result.success[..., None], result.x, jnp.nan))


def _dot_where_solved(costs: Array, move: Array) -> Array:
    solved = jnp.isfinite(move).all(axis=-1)
    return jnp.where(solved, jnp.sum(jnp.asarray(costs) * jnp.where(solved[..., None], move, 0), axis=-1), jnp.nan)


class Fit(NamedTuple):
    params: Any
    losses: np.ndarray  # one for each step taken
    optimizer_state: Any
    skipped: int  # steps whose gradient was not finite, and that changed nothing


def fit(
    loss: Callable[[Any, Any], Array],
    params: Any,
    data: Any,
    optimizer: optax.GradientTransformation,
    *,
    steps: int,
    batch_size: int | None = None,
    seed: int = 0,
    optimizer_state: Any = None,
    progress: bool = True,
    callback: Callable[[Fit], Any] | None = None,
    time_limit: float | None = None,
) -> Fit:
    """Minimises the mean of `loss(params, batch)`, leaving out members whose loss is NaN.

    `data` is a pytree whose leaves share a first axis, from which each step draws `batch_size` members (all of them by
    default). Ctrl-C, the time limit or a callback that returns True ends the loop and returns the fit so far.
    """
    steps = check_count("steps", steps)
    data = jax.tree.map(jnp.asarray, data)
    draw = _sampler(data, batch_size, seed)
    optimizer = optax.with_extra_args_support(optimizer)

    @jax.jit
    def step(params: Any, state: Any, data: Any, members: Array | None) -> tuple[Any, ...]:
        batch = data if members is None else jax.tree.map(lambda leaf: leaf[members], data)

        def mean_loss(params: Any) -> Array:
            return jnp.nanmean(loss(params, batch))

        value, gradient = jax.value_and_grad(mean_loss)(params)
        updates, new_state = optimizer.update(gradient, state, params, value=value, grad=gradient, value_fn=mean_loss)
        sound = jnp.isfinite(sum(jnp.sum(0 * leaf) for leaf in jax.tree.leaves(gradient)))
        after = optax.apply_updates(params, updates), new_state
        return *jax.tree.map(lambda new, old: jnp.where(sound, new, old), after, (params, state)), value, sound

    state = optimizer.init(params) if optimizer_state is None else optimizer_state
    losses = np.empty(steps)
    found = Fit(params, np.empty(0), state, 0)
    monitor = Monitor(time_limit, progress, callback)
    with monitor.active("steps", steps):
        while (done := len(found.losses)) < steps and not monitor.stop:
            params, state, losses[done], sound = step(params, state, data, draw())
            found = Fit(params, losses[: done + 1], state, found.skipped + (not sound))
            monitor.report(found, done + 1, loss=f"{losses[done]:.4g}")
    return found


def _sampler(data: Any, batch_size: int | None, seed: int) -> Callable[[], np.ndarray | None]:
    if batch_size is None:
        return lambda: None
    lengths = {leaf.shape[:1] for leaf in jax.tree.leaves(data)}
    if len(lengths) != 1 or () in lengths:
        raise ValueError(f"the leaves of data have first axes {sorted(lengths)}; expected one length, to draw batches")
    count = lengths.pop()
    rng = np.random.default_rng(seed)
    size = min(check_count("batch_size", batch_size, 1), count)
    return lambda: rng.choice(count, size, replace=False)
