"""CVXPY models as layers, with the gradient of the solution's sum of squares, against cvxpylayers."""

import functools

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
from cvxpylayers.jax import CvxpyLayer

import jaxopt_si as si
from jaxopt_si.cvxpy import layer
from scripts.benchmarks.timing import Entry, race
from scripts.problems import workloads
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


def as_a_model(make, scale):
    """A users' family through `layer`, against the direct call."""
    data = make(int(workloads.WORKLOADS[make] * scale))
    x = cp.Variable(data["c"].shape[-1])
    box = [x >= data["lower"], x <= data["upper"]]
    if make is workloads.markowitz:
        parameter, values = cp.Parameter(x.size), data["c"]
        problem = cp.Problem(cp.Minimize(cp.quad_form(x, data["P"]) / 2 + parameter @ x), [cp.sum(x) == 1, *box])
    else:
        parameter, values = cp.Parameter(len(data["A_eq"])), data["b_eq"]
        problem = cp.Problem(cp.Minimize(cp.sum_squares(x) / 2), [data["A_eq"] @ x == parameter, *box])
    solve = layer(problem, [parameter], [x])
    race([Entry("direct", lambda: si.solve_qp(**data).x), Entry("layer", lambda: solve(values)[0], True)], repeats=7)


CASES |= {
    f"as a model: {make.__name__}": functools.partial(as_a_model, make)
    for make in (workloads.mpc_staged, workloads.markowitz)
}
