"""Counts what our compiled programs would ask of an NVIDIA GPU, beside qpax's. Nothing runs: these are not times.

pip install "jax[cuda12]" qpax && python -m scripts.checks.gpu_census [CASE...]
"""

import contextlib
import functools
import sys
from unittest import mock

from scripts.checks import gpu_compiler  # isort: skip, as it must come before JAX

import jax
import jax.numpy as jnp
import numpy as np

import jaxopt_si as si
from jaxopt_si.execution.batching import plan_for_any_function
from jaxopt_si.semi_infinite.fits import proposals
from scripts.benchmarks.sparse import with_sparse_matrices
from scripts.problems import families, local_workloads, sparse_workloads, workloads


def by_qpax(data):
    import qpax

    n = data["c"].shape[1]
    return jax.vmap(lambda P, c, A, b: qpax.solve_qp(P, c, np.zeros((0, n)), np.zeros(0), A, b)[0])(
        data["P"], data["c"], data["A_ub"], data["b_ub"]
    )


def control():
    data = workloads.mpc_condensed(4096)
    return (lambda own: si.solve_qp(**data | own).x), {name: data[name] for name in ("c", "b_ub")}


def sparse(make, members=256):
    data = with_sparse_matrices(make(members))
    return (lambda b_eq: si.solve_qp(**data | {"b_eq": b_eq}).x), data["b_eq"]


def arms():
    family = local_workloads.reach(4096)
    return (lambda params: local_workloads.solver_for(family)(params=params).x), family.params


def controller():
    family = local_workloads.cart_pole(256)
    return (lambda state: local_workloads.solver_for(family)(initial_state=state).x), family.initial_state


def gradient():
    return jax.grad(lambda data: si.solve_qp(**data).x.sum()), families.qp(2048, 40, 120)


def fits():
    def errors(rate):
        return si.minimax(lambda t, rate: jnp.exp(rate * t), 6, 0, 1, params=rate, batched=True).objective

    return errors, np.linspace(1, 2, 1024)


def direct_fits():
    """What a direct call of `minimax` compiles. It is caught on its way to the device."""
    errors, rates = fits()
    call = mock.Mock(side_effect=InterruptedError)
    with mock.patch.object(proposals, "_propose", {"full": call}), contextlib.suppress(InterruptedError):
        errors(rates)
    sizes, _, family = call.call_args.args
    n = sizes.variables
    return lambda own: proposals._propose["full"](sizes, plan_for_any_function(n, 4 * n, 8), own), family


CASES = {
    "qpax, QP 40x120": lambda: (by_qpax, families.qp(2048, 40, 120)),
    "QP 40x120": lambda: (lambda data: si.solve_qp(**data).x, families.qp(2048, 40, 120)),
    "cones, 12 variables": lambda: (
        lambda data: si.solve_socp(**data, cones=(3,) * 4).x,
        families.socp(4096, 12, 4, 3),
    ),
    "mpc_condensed": control,
    "quadrotor, 30 stages": lambda: sparse(functools.partial(sparse_workloads.quadrotor, steps=30)),
    "quadrotor, 250 stages": lambda: sparse(functools.partial(sparse_workloads.quadrotor, steps=250), 8),
    "solve_ocp": controller,
    "minimize_local": arms,
    "power_flow": lambda: sparse(sparse_workloads.power_flow),
    "gradient of QP 40x120": gradient,
    "project_cone 10x30": lambda: (lambda G: si.project_cone(G, np.ones(10)).x, np.ones((4096, 10, 30))),
    "minimax, direct": direct_fits,
    "minimax, under jit": fits,
}


def report(name, make):
    fn, argument = make()
    compiled = gpu_compiler.compile_for("T4", fn, argument)
    whole, *loops = gpu_compiler.loops(compiled)
    scratch = compiled.memory_analysis().temp_size_in_bytes / 1e6
    print(f"{name}: {scratch:.0f} MB of scratch; {whole.launches} launches and {whole.waits} waits with each loop once")
    for loop in loops:
        passes = f"{loop.passes} passes" if loop.passes else "until done"
        print(f"  {'  ' * loop.depth}{passes}: {loop.launches} launches, {loop.waits} waits", flush=True)
    if make is direct_fits:  # it works in float64 whatever the user's precision
        return
    with jax.enable_x64(False):
        narrow = gpu_compiler.compile_for("A100", fn, jax.tree.map(np.float32, argument))
    print(f"  rounded float32 products on an A100: {gpu_compiler.rounded_products(narrow)}", flush=True)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    for name, make in CASES.items():
        if any(part in name for part in sys.argv[1:] or [""]):
            report(name, make)
