"""The value and gradient of sum(x) with respect to the costs and right-hand sides."""

import functools

import jax
import jax.numpy as jnp
import numpy as np

from scripts.benchmarks import peers
from scripts.benchmarks.convex import FAMILIES, first, generate
from scripts.benchmarks.timing import Entry, race


def cost_gradient(solutions, family):
    """A function that computes both gradients and returns that of the costs."""
    varied = {name: jnp.asarray(family[name]) for name in ("c", "h" if "h" in family else "b_ub")}
    return varied, jax.grad(lambda varied, family: solutions(family | varied).sum())


def compiled_gradient(solutions, family):
    varied, gradient = cost_gradient(solutions, family)
    gradient, family = jax.jit(gradient), jax.device_put(family)
    return lambda: gradient(varied, family)["c"]


def by_cvxpylayers(family, cones):
    import cvxpy as cp
    from cvxpylayers.jax import CvxpyLayer

    matrix, rhs = ("G", "h") if cones else ("A_ub", "b_ub")
    _, m, n = family[matrix].shape
    x, parameters = cp.Variable(n), {"c": cp.Parameter(n), matrix: cp.Parameter((m, n)), rhs: cp.Parameter(m)}
    slack, cost = parameters[rhs] - parameters[matrix] @ x, parameters["c"] @ x
    if cones:
        constraints = [cp.SOC(slack[k], slack[k + 1 : k + cones[0]]) for k in range(0, m, cones[0])]
    else:
        family, parameters["root"] = family | {"root": np.linalg.cholesky(family["P"])}, cp.Parameter((n, n))
        constraints, cost = [slack >= 0], cost + cp.sum_squares(parameters["root"].T @ x) / 2
    layer = CvxpyLayer(cp.Problem(cp.Minimize(cost), constraints), list(parameters.values()), [x])
    accurate = {"eps": 1e-9, "mode": "dense"}
    varied, gradient = cost_gradient(
        lambda d: layer(*(jnp.asarray(d[k]) for k in parameters), solver_args=accurate)[0], family
    )
    return lambda: gradient(varied, family)["c"]


def by_moreau(family, cones):
    solver, solve = peers.moreau_solver(family, cones, "ipm" if cones else "active_set", enable_grad=True)
    return lambda: solver.backward(np.ones_like(solve().x))["dq"]


def gradients(kind, shape, batch, scale):
    family, cones, solve = generate(kind, int(batch * scale / 2), shape)
    few, on_device = first(batch // 200, family), jax.device_put(family)
    entries = [
        Entry(name, compiled_gradient(lambda d, name=name: solve(**d, method=name).x, family), True)
        for name in (("interior_point",) if cones else ("interior_point", "auto"))
    ]
    entries += [Entry("cvxpylayers", by_cvxpylayers(few, cones)), Entry("moreau", by_moreau(few, cones))]
    if not cones:
        solutions = functools.partial(peers.qpax_solutions, differentiable=True)
        entries.append(Entry("qpax", compiled_gradient(solutions, first(batch // 20, family))))
    seconds = race(entries, tol=1e-2)
    print(
        "  against each:",
        *(f"{seconds[e.name] / seconds['interior_point']:.1f}x {e.name}" for e in entries if not e.ours),
    )
    plain = jax.jit(lambda data: solve(**data, method="interior_point").x)
    pair = [Entry("solve alone", lambda: plain(on_device), True), entries[0]._replace(name="solve and gradient")]
    alone, both = race(pair, tol=np.inf).values()
    print(f"  value and gradient cost {both / alone:.2f}x the solve")


CASES = {
    f"gradient: {name}": functools.partial(gradients, *FAMILIES[name])
    for name in ("QP 10x30", "SOCP 10, 8 cones of 4", "SOCP 50, 20 cones of 8")
}
