"""The claims of docs/architecture.md."""

import ast
import collections
import graphlib
import re
import sys

import jax
import numpy as np
import pytest

import jaxopt_si as si
from jaxopt_si.kkt.system import System
from scripts.problems import families, sparse_workloads, workloads
from tests.project.pages import ROOT

SOURCE = ROOT / "jaxopt_si"
TREES = {path.relative_to(SOURCE).as_posix(): ast.parse(path.read_text()) for path in SOURCE.rglob("*.py")}
PAGE = (ROOT / "docs" / "architecture.md").read_text()


def section(title):
    return PAGE.split(f"## {title}\n")[1].split("\n## ")[0]


def imports():
    """Pairs of dotted paths, as tuples: a module, and something that it imports from the package."""
    for name, tree in TREES.items():
        for node in ast.walk(tree):
            if isinstance(node, ast.Import | ast.ImportFrom):
                assert not getattr(node, "level", 0), f"{name} has a relative import"
                for alias in node.names:
                    package, *rest = ".".join(filter(None, (getattr(node, "module", ""), alias.name))).split(".")
                    if package == "jaxopt_si":
                        yield tuple(name.removesuffix(".py").split("/")), tuple(rest)


def test_imports_go_downward_between_the_layers():
    rows = [re.findall(r"`(\w+)`", row.split("|")[1]) for row in section("Layers").splitlines() if row[:3] == "| `"]
    rows.insert(0, ["__init__", "__main__"])
    depth = {layer: k for k, row in enumerate(rows) for layer in row} | {"_jax_version": len(rows)}
    for (own, *_), (other, *_) in imports():
        assert other == own or depth[other] > depth[own], f"{own} imports {other}"


def test_the_files_and_folders_inside_a_folder_import_each_other_in_no_cycle():
    graphs = collections.defaultdict(lambda: collections.defaultdict(set))
    for own, other in imports():
        fork = next((k for k, pair in enumerate(zip(own, other, strict=False)) if pair[0] != pair[1]), None)
        if fork is not None:
            graphs[own[:fork]][own[fork]].add(other[fork])
    assert "verify" in graphs["convex",]["methods"]
    for graph in graphs.values():
        graphlib.TopologicalSorter(graph).prepare()


def words(tree):
    """Every name, attribute and text in the code."""
    return {getattr(node, field, None) for node in ast.walk(tree) for field in ("id", "attr", "name", "value")}


def users_of(*names):
    return {name for name, tree in TREES.items() if words(tree) & set(names)}


def test_who_asks_about_hardware():
    """Asking takes one of JAX's queries, or the name of a back end or of a target to compare with."""
    queries = "default_backend", "get_backend", "platform_dependent", "platform", "device_kind", "memory_stats"
    assert users_of(*queries) == {"execution/target.py", "execution/keys.py"}  # a key names the host's processor
    assert users_of("CPU", "ACCELERATOR", "accelerator") == {"execution/target.py"}
    assert {name.split("/")[0] for name in users_of("runs_on_cpu", "has_float64")} == {"execution"}
    names = users_of("cpu", "gpu", "tpu", "cuda", "rocm", "mps", "metal")
    assert {name for name in names if not name.startswith("torch/")} == {"execution/target.py", "core/functions.py"}


def test_who_knows_the_storage():
    classes = users_of("DenseSystem", "SparseSystem")
    dense_only = {"convex/methods/ranged.py", "local/matrices.py"}
    assert {name for name in classes if not name.startswith("kkt/")} == dense_only
    askers = {
        name
        for name, tree in TREES.items()
        if any(isinstance(node, ast.Attribute) and node.attr == "is_sparse" for node in ast.walk(tree))
    }
    assert {name for name in askers if not name.startswith(("kkt/", "convex/recipe/"))} == {"convex/analysis/sides.py"}


def test_a_storage_implements_what_the_page_lists():
    listed = set(re.findall(r"`(\w+)`", section("Adding a kind of matrix")))
    assert listed & set(dir(System)) == System.__abstractmethods__


def test_the_files_that_the_page_names_exist():
    for name in re.findall(r"`([\w/]+(?:\.py|/))`", PAGE):
        assert (ROOT / name).exists() or any(SOURCE.rglob(name.rstrip("/"))), name


def files_crossed(call):
    crossed = set()
    sys.setprofile(lambda frame, *_: crossed.add(frame.f_code.co_filename))
    try:
        call()
    finally:
        sys.setprofile(None)
    return {name for name in TREES if str(SOURCE / name) in crossed}


@pytest.mark.slow
def test_calls_cross_the_files_that_the_page_says(nothing_compiled):
    def gradient(data):
        solve = si.solve_qp if "P" in data else si.solve_lp
        others = {name: array for name, array in data.items() if name != "c"}
        jax.eval_shape(jax.grad(lambda c: solve(c=c, **others).x.sum()), data["c"])

    def calls():
        for make in workloads.mpc_condensed, workloads.shortest_path, sparse_workloads.quadrotor:
            gradient(make(16))
        jax.eval_shape(lambda data: si.solve_qp(**data, method="interior_point"), families.qp(16, 4, 8))
        infeasible = {"c": np.ones((8, 2)), "A_ub": [[1, 1]], "b_ub": [-1], "lower": 0}
        jax.grad(lambda P: si.solve_qp(P, **infeasible).x.sum())(np.eye(2))
        si.solve_lp(**infeasible, b_lb=-5)

    names = re.findall(r"`([\w/]+(?:\.py|/))`", section("The path of one call").split("|\n\n")[0])
    paths = [name if name.split("/")[0] in ("core", "execution", "kkt") else f"convex/{name}" for name in names]
    crossed = files_crossed(calls)
    assert [path for path in paths if not any(name.startswith(path) for name in crossed)] == []
    of_the_solver = {name for name in crossed if name.startswith(("convex/", "kkt/"))}
    assert sorted(name for name in of_the_solver if not name.startswith(tuple(paths))) == []
