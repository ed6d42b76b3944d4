import os
import socket
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest

import jaxopt_si as si
from jaxopt_si.convex.methods.interior_point.careful import INTERIOR_POINT
from jaxopt_si.convex.methods.member import solver
from jaxopt_si.convex.options import make_stopping
from jaxopt_si.convex.task import Task
from jaxopt_si.core.inputs import make_program
from jaxopt_si.core.settings import standard_settings
from jaxopt_si.execution.batching import Plan, map_members
from scripts.checks.truth import highs
from scripts.problems import families
from tests.helpers import member, small_integer_lps

ROOT = Path(__file__).parents[2]
ON_DEVICES = """
import re, sys, jax, numpy as np, jaxopt_si as si
from scripts.problems import families, workloads
jax.config.update("jax_num_cpu_devices", int(sys.argv[1]))
jax.config.update("jax_enable_x64", True)
family = families.lp(64, 4, 16)

def solve(d):
    return si.solve_lp(**d, method="active_set")

uneven = si.spread(solve, jax.tree.map(lambda leaf: leaf[:61], family))
sharded = si.spread(lambda d: d, family)
solve_on_auto = solve(sharded).x
assert len(solve_on_auto.sharding.device_set) == jax.device_count()
gradient = jax.jit(jax.grad(lambda d: solve(d).x.sum())).lower(sharded).compile()
assert not re.search("all-gather|all-reduce|collective-permute|all-to-all", gradient.as_text())
with jax.set_mesh(jax.make_mesh((jax.device_count(),), ("explicit",))):
    np.testing.assert_allclose(solve(jax.device_put(family, jax.P("explicit"))).x, solve_on_auto, atol=1e-12)
# Dependent equalities put a constant array into the compiled step.
transport = workloads.transport(8)
assert si.solve_lp(**transport | si.spread(lambda d: d, {"b_eq": transport["b_eq"]}), rescue=False).success.all()
np.savez(sys.argv[2], objective=uneven.objective, gradient=gradient(sharded)["b_ub"])
"""


TREE_ON_DEVICES = """
import jax, numpy as np, jaxopt_si as si
jax.config.update("jax_num_cpu_devices", 3)
centres = np.linspace(0.1, 0.9, 5)[:, None] * np.ones(4)
farthest = si.minimize_concave(si.Quadratic(-2 * np.eye(4), 2 * centres), np.ones((1, 4)), [2], lower=0, upper=1)
np.testing.assert_allclose(farthest.objective, 2 * np.minimum(2 * centres[:, 0] - 1, 0), atol=1e-8)

with jax.enable_x64(True):
    least = si.spread(lambda c: si.solve_lp(c, lower=0, upper=1, method="active_set").objective, centres - 0.5)
np.testing.assert_allclose(least, 4 * np.minimum(centres[:, 0] - 0.5, 0), atol=1e-12)
"""


def start(*arguments):
    environment = os.environ | {
        "PYTHONPATH": str(ROOT),
        "JAX_PLATFORMS": "cpu",
    }
    return subprocess.Popen([sys.executable, *map(str, arguments)], env=environment, stdout=subprocess.PIPE, text=True)


def reference(count):
    return np.array([highs(member(families.lp(64, 4, 16), k))[1] for k in range(count)])


@pytest.mark.parametrize("devices", [2, 8])
@pytest.mark.slow
def test_sharded_families_stay_where_they_lie(tmp_path, devices):
    assert start("-c", ON_DEVICES, devices, tmp_path / "out.npz").wait(300) == 0
    found = np.load(tmp_path / "out.npz")
    np.testing.assert_allclose(found["objective"], reference(61), rtol=1e-9)
    on_one = jax.grad(lambda d: si.solve_lp(**d).x.sum())(families.lp(64, 4, 16))["b_ub"]
    np.testing.assert_allclose(found["gradient"], on_one, atol=1e-8)


@pytest.mark.slow
def test_waves_and_a_scope_of_float64_on_several_devices():
    assert start("-c", TREE_ON_DEVICES).wait(300) == 0


@pytest.mark.slow
def test_two_processes():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    processes = [start("-m", "scripts.examples.solve_on_processes", address, 2, index) for index in range(2)]
    try:
        for process in processes:
            assert float(process.communicate(timeout=200)[0].split("mean cost")[1].split()[0]) == pytest.approx(
                reference(64).mean()
            )
    finally:
        for process in processes:
            process.kill()


def test_stream_keeps_what_was_finished(ctrl_c, compilations):
    family = families.lp(64, 4, 16)

    def solve(piece):
        return si.solve_lp(**piece)

    solve(member(family, slice(10)))
    compilations.clear()
    np.testing.assert_allclose(si.stream(solve, family, piece=10, progress=True).objective, reference(64), rtol=1e-9)
    assert not compilations

    def pieces():
        yield member(family, slice(10))
        ctrl_c()
        while True:
            yield member(family, slice(10, 20))

    np.testing.assert_allclose(si.stream(solve, pieces()).objective, reference(20), rtol=1e-9)
    with pytest.raises(ValueError, match="same first axis"):
        si.stream(solve, family | {"lower": 0})


@pytest.mark.parametrize("lanes", [True, False])
@standard_settings()
@pytest.mark.slow
def test_wide_chunks_gather_their_slow_members(lanes):
    family = small_integer_lps(300)
    program = make_program(**family).with_rank(1)
    task = Task(program, jax.tree.map(lambda leaf: np.reshape(leaf, 1), make_stopping(program)), None)
    solution = jax.jit(lambda task: map_members(solver(INTERIOR_POINT), Plan(300, lanes), 1, task))(task)
    status, objective = zip(*(highs(member(family, k)) for k in range(300)), strict=True)
    np.testing.assert_array_equal(solution.status, status)
    np.testing.assert_allclose(solution.objective, objective, atol=1e-7)
