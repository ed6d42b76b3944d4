"""Compiling takes time in proportion to a program's size, so that size must not creep up."""

import functools

import jax
import pytest
from jax.extend.core import jaxprs_in_params

import jaxopt_si as si
from scripts.problems import families

CALLS = {
    "qp": (si.solve_qp, families.qp(1024, 12, 36)),
    "cones": (functools.partial(si.solve_socp, cones=(3,) * 4), families.socp(1024, 12, 4, 3)),
}


def operations(jaxpr):
    return sum(1 + sum(map(operations, jaxprs_in_params(equation.params))) for equation in jaxpr.eqns)


@pytest.mark.parametrize(("name", "rescue", "budget"), [("qp", True, 6400), ("qp", False, 3150), ("cones", True, 9200)])
def test_the_operations_of_a_gradient(name, rescue, budget):
    solve, data = CALLS[name]
    traced = jax.make_jaxpr(jax.grad(lambda data: solve(**data, rescue=rescue).x.sum()))(data)
    count = operations(traced.jaxpr)
    assert budget / 2 < count <= budget
