"""Nothing that one call leaves behind may spoil the next, whatever the transformations and their order."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxopt_si as si
from jaxopt_si.cvxpy import layer

SCORES = [0.9, 0.5, -1]
SHARES = np.array([0.7, 0.3, 0])
SLOPE = np.array([0.5, -0.5, 0])  # of the first share
USES = {
    "plain": lambda fn, v: (fn(v), SHARES),
    "grad": lambda fn, v: (jax.grad(lambda v: fn(v)[0])(v), SLOPE),
    "jvp": lambda fn, v: (jax.jvp(fn, (v,), (jnp.zeros_like(v).at[0].set(1),))[1], SLOPE),
    "jit": lambda fn, v: (jax.jit(fn)(v), SHARES),
    "vmap": lambda fn, v: (jax.vmap(fn)(v[None])[0], SHARES),
}


def as_solver():
    return lambda v: si.solve_qp(np.eye(3, dtype=int), -v, A_eq=[[1, 1, 1]], b_eq=[1], lower=0).x


def as_layer():
    x, scores = cp.Variable(3, nonneg=True), cp.Parameter(3)
    solve = layer(cp.Problem(cp.Minimize(cp.sum_squares(x) / 2 - scores @ x), [cp.sum(x) == 1]), [scores], [x])
    return lambda v: solve(v)[0]


@pytest.mark.parametrize("step", [1, -1], ids=["forwards", "backwards"])
@pytest.mark.parametrize("make", [as_solver, as_layer])
def test_each_transformation_in_turn(make, step):
    fn = make()
    for precision in ("float32", "float64")[::step]:
        with jax.enable_x64(precision == "float64"):
            for name in list(USES)[::step]:
                found, expected = USES[name](fn, jnp.array(SCORES))
                assert found.dtype == precision or (name, make) == ("plain", as_layer)  # which is always float64
                np.testing.assert_allclose(found, expected, atol=1e-5, err_msg=name)
