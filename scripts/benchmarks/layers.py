"""CVXPY models as layers, with the gradient of the solution's sum of squares, against cvxpylayers."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from cvxpylayers.jax import CvxpyLayer

from jaxopt_si.cvxpy import layer
from scripts.benchmarks.timing import Entry, race
from scripts.problems.layer_models import MODELS


def values_and_gradients(solve, values):
    solution, pull_back = jax.vjp(solve, *values)
    return jnp.concatenate([leaf.reshape(len(leaf), -1) for leaf in (*solution, *pull_back(solution))], axis=1)


def compare(model, scale):
    problem, parameters, variables, draw = model()
    rng, theirs = np.random.default_rng(0), CvxpyLayer(problem, parameters, variables)
    values = tuple(map(jnp.stack, zip(*(draw(rng) for _ in range(int(1000 * scale))), strict=True)))
    ours = jax.jit(functools.partial(values_and_gradients, layer(problem, parameters, variables)))
    accurate = functools.partial(theirs, solver_args={"eps": 1e-10, "mode": "dense"})
    difference = abs(values_and_gradients(accurate, [v[:50] for v in values]) - ours(values)[:50]).max(axis=1)
    print(f"  differences at tight tolerances: median {np.median(difference):.1e}, largest {difference.max():.1e}")
    rival = Entry("cvxpylayers, default", lambda: values_and_gradients(theirs, values))
    race([Entry("layer", lambda: ours(values), True), rival], tol=np.inf, repeats=1)


CASES = {f"layer: {name}": functools.partial(compare, model) for name, model in MODELS.items()}
