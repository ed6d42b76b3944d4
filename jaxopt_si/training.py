"""Training through a solver: decision losses, and a loop for any Optax optimiser.

A `solver` is a function from costs to a result, such as `functools.partial(solve_lp, A_eq=A, b_eq=b, lower=0)`.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array, lax

from jaxopt_si.core.inputs import check_count, without_wrapping
from jaxopt_si.core.monitor import Monitor
from jaxopt_si.core.result import Answer
from jaxopt_si.core.settings import standard_settings
from jaxopt_si.core.tracing import NotTraceable
from jaxopt_si.core.types import PyTree

__all__ = ["Fit", "fit", "regret", "spo_plus"]

Solver = Callable[[Array], Answer]
Loss = Callable[[PyTree, PyTree], Array]


def regret(solver: Solver, predicted: Array, true: Array, best: Array | None = None) -> Array:
    """For each member, the true cost of acting on the `predicted` costs, above the least possible.

    `best` holds the solutions for the true costs, if they are known. A member whose solve failed gets NaN, with a
    zero gradient. The gradient is the solver's, so give it `smoothing` to train on this loss.
    """
    return _cost_of_change(true, solver(predicted).x, _best(solver, true, best))


def spo_plus(solver: Solver, predicted: Array, true: Array, best: Array | None = None) -> Array:
    """The SPO+ loss of Elmachtoub and Grigas: an upper bound on an LP's `regret` that is convex in `predicted`."""
    with standard_settings():
        probe = 2 * _as_array(predicted) - _as_array(true)
    return _cost_of_change(probe, _best(solver, true, best), _best(solver, probe, None))


def _as_array(value: Any) -> Array:
    return jnp.asarray(without_wrapping(value))


def _best(solver: Solver, costs: Array, known: Array | None) -> Array:
    if known is not None:
        return _as_array(known)
    result = solver(lax.stop_gradient(_as_array(costs)))
    return lax.stop_gradient(jnp.where(result.success[..., None], result.x, jnp.nan))


@standard_settings()
def _cost_of_change(costs: Array, x: Array, start: Array) -> Array:
    """costs'(x - start), or NaN with a zero gradient where either solve failed."""
    move = x - start
    solved = jnp.isfinite(move).all(axis=-1)
    return jnp.where(solved, jnp.sum(_as_array(costs) * jnp.where(solved[..., None], move, 0), axis=-1), jnp.nan)


class Fit(NamedTuple):
    params: Any
    losses: np.ndarray  # one for each step taken
    optimizer_state: Any
    skipped: int  # steps whose gradient was not finite, and that changed nothing


def fit(
    loss: Callable[[PyTree, PyTree], Array],
    params: PyTree,
    data: PyTree,
    optimizer: optax.GradientTransformation,
    *,
    steps: int,
    batch_size: int | None = None,
    seed: int = 0,
    optimizer_state: PyTree = None,
    progress: bool = True,
    callback: Callable[[Fit], object] | None = None,
    time_limit: float | None = None,
) -> Fit:
    """Minimises the mean of `loss(params, batch)`, leaving out members whose loss is NaN.

    Args:
        loss: Gives one number for each member of the batch. It may call any of the solvers.
        params: Where to start. For `optax.lookahead`, plain ones or `optax.LookaheadParams`; the same kind comes back.
        data: A pytree whose leaves share a first axis of members.
        optimizer: Any of Optax's. Those that need the loss or its gradient as functions get them.
        steps: How many to take.
        batch_size: The members that each step draws at random; all of them by default.
        seed: Of those draws.
        optimizer_state: That of an earlier `Fit`, to go on from it.
        progress: Whether to show a progress bar.
        callback: Gets the `Fit` so far after each step, and ends the loop by returning True.
        time_limit: Seconds after which the fit so far is returned, as it is after Ctrl-C.

    Example:
        >>> found = fit(lambda p, y: (p - y) ** 2, 0.0, np.ones(4), optax.sgd(0.25), steps=3, progress=False)
        >>> float(found.params)
        0.875
    """
    steps = check_count("steps", steps)
    data = jax.tree.map(_as_array, data)
    draw = _sampler(data, batch_size, seed)
    adds_slow_copy = not isinstance(params, optax.LookaheadParams) and _looks_ahead(optimizer, params)
    if adds_slow_copy:
        params = optax.LookaheadParams.init_synced(params)
    guarded = optax.apply_if_finite(_given_what_it_needs(optimizer), max_consecutive_errors=np.iinfo(np.int32).max)
    state = guarded.init(params)
    if optimizer_state is not None:
        state = state._replace(inner_state=optimizer_state)
    differentiate: Callable[..., PyTree] = functools.partial(_value_and_gradient, loss)
    update = jax.jit(functools.partial(_update, loss, guarded))
    losses = np.empty(steps)

    def so_far(done: int) -> Fit:
        own_params = params.slow if adds_slow_copy else params
        return Fit(own_params, losses[:done], state.inner_state, int(state.total_notfinite))

    done = 0
    monitor = Monitor(time_limit, progress, callback)
    with monitor.active("steps", steps):
        while done < steps and not monitor.stop:
            at = params, data, draw()
            if not done:
                differentiate = _compiled_if_it_can_be(differentiate, *at)
            value, gradient = differentiate(*at)
            params, state = update(state, value, gradient, *at)
            losses[done] = value
            done += 1
            monitor.report(so_far(done), done, loss=f"{losses[done - 1]:.4g}")
    return so_far(done)


def _holds(state: PyTree, kind: type) -> bool:
    """Whether an optimiser's state has a part of that kind, which shows what the optimiser is made of."""
    return any(isinstance(part, kind) for part in jax.tree.leaves(state, is_leaf=lambda part: isinstance(part, kind)))


def _looks_ahead(optimizer: optax.GradientTransformation, params: PyTree) -> bool:
    return _holds(jax.eval_shape(optimizer.init, optax.LookaheadParams.init_synced(params)), optax.LookaheadState)


def _given_what_it_needs(optimizer: optax.GradientTransformation) -> optax.GradientTransformationExtraArgs:
    """Optax's optimisers ask for the loss under different names, and refuse each other's."""
    inner = optax.with_extra_args_support(optimizer)

    def update(gradient: PyTree, state: PyTree, params: PyTree, *, value: Array, value_fn: Callable) -> PyTree:
        gradient = gradient.fast if isinstance(gradient, optax.LookaheadParams) else gradient
        if _holds(state, optax.contrib.SAMState):
            return inner.update(gradient, state, params, grad_fn=lambda params, _: jax.grad(value_fn)(params))
        if _holds(state, optax.contrib.SophiaState):
            return inner.update(gradient, state, params, obj_fn=value_fn)
        return inner.update(gradient, state, params, value=value, grad=gradient, value_fn=value_fn)

    return optax.GradientTransformationExtraArgs(inner.init, update)


def _mean_loss(loss: Loss, data: PyTree, members: Array | None, params: PyTree) -> Array:
    batch = data if members is None else jax.tree.map(lambda leaf: leaf[members], data)
    return jnp.nanmean(loss(params, batch))


def _compiled_if_it_can_be(fn: Callable[..., PyTree], *example: PyTree) -> Callable[..., PyTree]:
    """A loss through a search, such as `solve_mip`, runs as it is."""
    compiled = jax.jit(fn)
    try:
        compiled.trace(*example)
    except NotTraceable:
        return fn
    return compiled


def _value_and_gradient(loss: Loss, params: PyTree, data: PyTree, members: Array | None) -> tuple[Array, PyTree]:
    has_slow_copy = isinstance(params, optax.LookaheadParams)
    mean_loss = functools.partial(_mean_loss, loss, data, members)
    value, gradient = jax.value_and_grad(mean_loss)(params.fast if has_slow_copy else params)
    # The guard needs gradients and updates to have one structure.
    return value, optax.LookaheadParams(gradient, gradient) if has_slow_copy else gradient


def _update(
    loss: Loss,
    optimizer: optax.GradientTransformationExtraArgs,
    state: optax.ApplyIfFiniteState,
    value: Array,
    gradient: PyTree,
    params: PyTree,
    data: PyTree,
    members: Array | None,
) -> tuple[PyTree, optax.ApplyIfFiniteState]:
    mean_loss = functools.partial(_mean_loss, loss, data, members)
    updates, state = optimizer.update(gradient, state, params, value=value, value_fn=mean_loss)
    return optax.apply_updates(params, updates), state


def _sampler(data: Any, batch_size: int | None, seed: int) -> Callable[[], np.ndarray | None]:
    if batch_size is None:
        return lambda: None
    lengths = {leaf.shape[:1] for leaf in jax.tree.leaves(data)}
    if len(lengths) != 1 or () in lengths:
        raise ValueError(f"the leaves of data have first axes {sorted(lengths)}; expected one length, to draw batches")
    (count,) = lengths.pop()
    rng = np.random.default_rng(seed)
    size = min(check_count("batch_size", batch_size, 1), count)
    return lambda: rng.choice(count, size, replace=False)
