"""Families with exponential and semidefinite cones: against Clarabel and Moreau, and as layers against cvxpylayers."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from cvxpylayers.jax import CvxpyLayer

import jaxopt_si as si
from jaxopt_si.cvxpy import layer
from scripts.benchmarks import rivals
from scripts.benchmarks.layers import values_and_gradients
from scripts.benchmarks.timing import Entry, race
from scripts.benchmarks.workloads import peers_on, worst_kkt_error
from scripts.problems.conic_models import MODELS, as_arrays

MEMBERS = 512
CVXPYLAYERS_SOLVES = 32


def against_solvers(model, scale):
    problem, parameter, _, values = model(int(MEMBERS * scale), np.random.default_rng(0))
    data = as_arrays(problem, parameter, values)
    solve = functools.partial(si.solve_conic, **data)
    race([Entry("ours", lambda: solve().objective, True), *peers_on(data, (rivals.moreau, rivals.clarabel))])
    print(f"  {solve()}, worst KKT error in NumPy {worst_kkt_error(data, solve()):.1e}")


def as_layer(model, scale):
    problem, parameter, variable, values = model(int(MEMBERS * scale), np.random.default_rng(0))
    values = jnp.asarray(values)
    ours = jax.jit(functools.partial(values_and_gradients, layer(problem, [parameter], [variable])))
    theirs = functools.partial(values_and_gradients, CvxpyLayer(problem, [parameter], [variable]))
    entries = [Entry("layer", lambda: ours([values]), True)]
    race([*entries, Entry("cvxpylayers, default", lambda: theirs([values[:CVXPYLAYERS_SOLVES]]))], tol=np.inf)


CASES = {f"cones: {model.__name__}": functools.partial(against_solvers, model) for model in MODELS}
CASES |= {f"conic layer: {model.__name__}": functools.partial(as_layer, model) for model in MODELS}
