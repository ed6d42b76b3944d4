"""What a call will compile can be told without running it."""

import jax
import numpy as np
import pytest

import jaxopt_si as si
from jaxopt_si.convex.methods.interior_point.lean import LeanSteps
from jaxopt_si.convex.options import ConvexOptions
from jaxopt_si.convex.recipe.analyse import analyse
from jaxopt_si.core.inputs import make_program_keeping_sparsity
from jaxopt_si.execution.target import ACCELERATOR, CPU, targeting
from scripts.problems import families, medium_workloads, sparse_workloads, workloads

FAMILIES = {make.__name__: make for one in (workloads, medium_workloads, sparse_workloads) for make in one.WORKLOADS}
RESCUERS = {"interior-point": "ipm", "dual": "active set", "simplex": "simplex"}

# The storage and the first method, and then the rescuers. On a CPU, and on an accelerator.
SPARSE_QP = "sparse steps: sparse ipm, ipm, active set"
BLOCK_QP = "block steps: sparse ipm, ipm, active set"
SPARSE_LP = "sparse steps: sparse ipm, ipm, simplex"
SPARSE_CONES = "sparse steps: sparse ipm, ipm"
TABLE = {
    "mpc_condensed": ("splitting_or_gram: active set, ipm", "splitting: ipm, active set"),
    "mpc_staged": ("splitting_or_gram: ipm, active set", "splitting: ipm, active set"),
    "mpc_varying": (BLOCK_QP, BLOCK_QP),
    "safety_filter": ("gram: active set, ipm", "steps: active set, ipm"),
    "markowitz": ("splitting_or_gram: active set, ipm", "splitting: ipm, active set"),
    "svm": (SPARSE_QP, "steps: ipm"),
    "shortest_path": ("centred_tableau: ipm, simplex", SPARSE_LP),
    "transport": ("centred_tableau: ipm, simplex", SPARSE_LP),
    "battery": ("centred_tableau: ipm, simplex", "steps: ipm, simplex"),
    "efficiency": ("tableau: simplex, ipm", "steps: simplex, ipm"),
    "collision": ("tableau: simplex, ipm", "steps: simplex, ipm"),
    "foot_forces": ("steps: ipm", "steps: ipm"),
    "landing": (SPARSE_CONES, "steps: ipm"),
    "spline": (SPARSE_QP, "steps: ipm, active set"),
    "beam": (SPARSE_QP, SPARSE_QP),
    "kernel_classifier": ("steps: ipm, active set", "steps: ipm, active set"),
    "trend": (SPARSE_QP, BLOCK_QP),
    "quadrotor": (BLOCK_QP, BLOCK_QP),
    "descent": (SPARSE_CONES, "block steps: sparse ipm, ipm"),
    "power_flow": (SPARSE_QP, "splitting: ipm, active set"),
    "terrain_path": (SPARSE_CONES, SPARSE_CONES),
    "sudoku": (SPARSE_QP, SPARSE_QP),
    "top_k": (SPARSE_QP, SPARSE_QP),
    "backtest": (SPARSE_QP, SPARSE_QP),
    "tail_risk": (SPARSE_LP, SPARSE_LP),
}


def recipe_of(data, **options):
    return analyse(make_program_keeping_sparsity(**data), ConvexOptions(**options)).recipe


def in_short(recipe):
    first = "steps" if isinstance(recipe.first, LeanSteps) else recipe.first.pivots.name.lower()
    rescuers = ", ".join(f"{one.storage.value} {RESCUERS[one.name.split()[0]]}" for one in recipe.rescuers)
    return f"{recipe.storage.value} {first}: {rescuers}".replace("dense ", "")


@pytest.mark.parametrize("name", FAMILIES)
def test_each_family_has_its_recipe_and_nothing_compiles(name, compilations):
    data = FAMILIES[name](16)
    for target, expected in zip((CPU, ACCELERATOR), TABLE[name], strict=True):
        with targeting(target):
            assert in_short(recipe_of(data)) == expected
    assert not compilations


def test_a_recipe_is_a_key_without_values_or_the_number_of_members():
    data = families.qp(4096, 12, 36)
    fewer_and_others = jax.tree.map(lambda array: 2 * np.asarray(array)[:3000], data)
    assert len({recipe_of(data), recipe_of(fewer_and_others)}) == 1
    assert len({recipe_of(data), recipe_of(data, rescue=False), recipe_of(data, method="interior_point")}) == 3


def test_a_transformed_call_has_one_rescuer_or_none():
    def rescuers(**options):
        found = []
        jax.eval_shape(lambda data: found.extend(recipe_of(data, **options).rescuers), families.qp(64, 4, 8))
        return [one.name for one in found]

    assert rescuers() == ["interior-point method"]
    assert rescuers(rescue=False) == []


def test_verbose_prints_the_recipe(capsys):
    data = families.qp(64, 4, 8)
    jax.eval_shape(lambda data: si.solve_qp(**data, verbose=True, rescue=False), data)
    assert str(recipe_of(data, rescue=False)) in capsys.readouterr().out
