"""Batches of LPs, QPs and cone programs."""

import functools

import jax
import numpy as np
from scipy.optimize import nnls

import jaxopt_si as si
from scripts.benchmarks import peers
from scripts.benchmarks.timing import Entry, race
from scripts.checks import kkt
from scripts.problems import families

RIVALS = {
    "lp": ("daqp", "piqp", "moreau", "highs"),
    "qp": ("daqp", "piqp", "moreau", "qpax"),
    "socp": ("clarabel", "ecos", "moreau"),
}


def generate(kind, batch, shape):
    """The family, its cones, and our solver for it."""
    cones = (shape[2],) * shape[1] if kind == "socp" else ()
    solve = functools.partial(getattr(si, f"solve_{kind}"), **({"cones": cones} if cones else {}))
    return getattr(families, kind)(batch, *shape), cones, solve


def first(count, family):
    return jax.tree.map(lambda leaf: leaf[: max(2, count)], family)


def against_peers(kind, shape, batch, scale):
    family, cones, solve = generate(kind, int(batch * scale), shape)
    on_device = jax.device_put(family)
    methods = ("auto",) if cones else ("auto", "interior_point")
    entries = [Entry(name, lambda name=name: solve(**on_device, method=name).objective, True) for name in methods]
    times = race(
        entries + [Entry(name, getattr(peers, name)(first(batch // 20, family), cones)) for name in RIVALS[kind]]
    )
    if not cones:
        print(f"  interior_point is {times['piqp'] / times['interior_point']:.2f}x piqp")
    for method in methods:
        result = jax.tree.map(np.asarray, solve(**on_device, method=method))
        members = (jax.tree.map(lambda leaf, k=k: leaf[k], (family, result)) for k in range(len(result.x)))
        worst = max(kkt.kkt_error(data | {"cones": cones}, answer) for data, answer in members)
        print(f"  {method}: {result}, mean steps {result.iterations.mean():.1f}, worst KKT error in NumPy {worst:.1e}")


def in_float32(scale):
    for kind, shape in ("lp", (4, 16)), ("lp", (10, 30)), ("qp", (10, 30)), ("socp", (10, 8, 4)):
        family, _, solve = generate(kind, 10_000, shape)
        exact = np.asarray(solve(**family).objective)
        with jax.enable_x64(False):
            rough = jax.tree.map(np.asarray, solve(**jax.tree.map(np.float32, family)))
        close = abs(rough.objective - exact) <= 1e-3 * np.maximum(1, abs(exact))
        print(f"  {kind} {shape}: {close.mean():.2%} within 1e-3, {np.sum(rough.success & ~close)} wrongly OPTIMAL")


def under_vmap(scale):
    family = jax.device_put(families.lp(int(10_000 * scale), 10, 30))

    def objective(data):
        return si.solve_lp(**data, method="active_set").objective

    mapped = {"vmap": jax.vmap(objective), "jit and vmap": jax.jit(jax.vmap(objective))}
    race(
        [
            Entry("batch axes", lambda: objective(family)),
            *(Entry(name, functools.partial(fn, family), True) for name, fn in mapped.items()),
        ]
    )


def after_one_cut(scale):
    family = families.lp(int(200 * scale), 50, 150)
    A, b = (np.concatenate([family[name], family[name][:, :1]], axis=1) for name in ("A_ub", "b_ub"))
    earlier = si.solve_lp(family["c"], A, b)
    A[:, -1] = np.random.default_rng(1).standard_normal(family["c"].shape)
    b[:, -1] = np.einsum("bn,bn->b", A[:, -1], earlier.x) - 0.1
    data = jax.device_put((family["c"], A, b))
    warm = Entry("warm", lambda: si.solve_lp(*data, warm_start=earlier).objective, True)
    race([Entry("cold", lambda: si.solve_lp(*data).objective), warm])


def projection(scale):
    rng, batch = np.random.default_rng(0), int(5000 * scale)
    data = rng.standard_normal((batch, 10, 30)), rng.standard_normal((batch, 10))
    on_device = jax.device_put(data)
    loop = Entry("nnls", lambda: np.array([nnls(*one)[1] for one in zip(*data, strict=True)]) ** 2 / 2)
    race([loop, Entry("project_cone", lambda: si.project_cone(*on_device).objective, True)], tol=1e-9)


def crossover(kind, scale):
    for n, m in (50, 150), (80, 240), (120, 360), (64, 64), (40, 5), (64, 8):
        family, _, solve = generate(kind, max(4, int(scale * 400_000 / n**2)), (n, m))
        box = {"lower": -4.0, "upper": 4.0} if m <= n else {}
        print(f"  {n} x {m}{', in a box' if box else ''}")
        run = functools.partial(solve, **jax.device_put(family), **box)
        race(
            [
                Entry(name, lambda name=name, run=run: run(method=name).objective, name == "active_set")
                for name in ("interior_point", "active_set")
            ]
        )


FAMILIES = {
    "LP 4x16": ("lp", (4, 16), 10_000),
    "LP 10x30": ("lp", (10, 30), 10_000),
    "LP 50x150": ("lp", (50, 150), 200),
    "LP 200x600": ("lp", (200, 600), 10),
    "QP 10x30": ("qp", (10, 30), 10_000),
    "QP 50x150": ("qp", (50, 150), 200),
    "SOCP 10, 8 cones of 4": ("socp", (10, 8, 4), 10_000),
    "SOCP 50, 20 cones of 8": ("socp", (50, 20, 8), 200),
}
CASES = {f"peers: {name}": functools.partial(against_peers, *family) for name, family in FAMILIES.items()}
CASES |= {
    "re-solve after one cut, LP 50x150": after_one_cut,
    "project_cone 10x30": projection,
    "float32": in_float32,
    "vmap": under_vmap,
}
CASES |= {f"crossover: {kind}": functools.partial(crossover, kind) for kind in ("lp", "qp")}
