"""What a traced program holds. Compiling takes time in proportion to its size, so that must not creep up."""

import functools

import jax
import pytest
from jax.extend.core import jaxprs_in_params

import jaxopt_si as si
from jaxopt_si.execution.target import ACCELERATOR, CPU, targeting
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


def precisions_in_loops(jaxpr, is_in_loop=False):
    for equation in jaxpr.eqns:
        if equation.primitive.name == "dot_general" and is_in_loop:
            yield from equation.params["precision"] or [None]
        for inner in jaxprs_in_params(equation.params):
            yield from precisions_in_loops(inner, is_in_loop or equation.primitive.name == "while")


@pytest.mark.parametrize(("target", "expected"), [(CPU, "DEFAULT"), (ACCELERATOR, "HIGHEST")], ids=["cpu", "gpu"])
def test_a_steps_products_are_neither_rounded_nor_slowed_whatever_the_user_asks_for(target, expected):
    with targeting(target), jax.default_matmul_precision("tensorfloat32"):
        traced = jax.make_jaxpr(lambda data: si.solve_qp(**data, rescue=False).x)(families.qp(16, 50, 150))
    assert set(precisions_in_loops(traced.jaxpr)) == {jax.lax.Precision[expected]}
