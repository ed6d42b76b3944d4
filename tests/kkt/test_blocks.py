"""The block system against NumPy and the dense system, on random chains."""

import jax
import numpy as np
import pytest

import jaxopt_si as si
from jaxopt_si.convex.options import ConvexOptions
from jaxopt_si.convex.recipe import choices
from jaxopt_si.convex.recipe.analyse import analyse
from jaxopt_si.core.inputs import make_program, make_program_keeping_sparsity
from jaxopt_si.core.settings import standard_settings
from jaxopt_si.execution.chunks import each_member
from jaxopt_si.execution.target import ACCELERATOR, CPU, targeting
from jaxopt_si.kkt.blocks.chain import chain_of
from jaxopt_si.kkt.storage import Storage, system_of
from jaxopt_si.kkt.system import Regularisation
from scripts.checks import truth
from scripts.problems import chains, sparse_workloads

MEMBERS = 3
KINDS = {
    "plain": {},
    "uneven, with rates and an arrow": {"is_uneven": True, "has_rates": True, "has_arrow": True, "rows": 2},
    "band": {"states": 0, "has_rates": True, "rows": 1},
}


@pytest.mark.parametrize(
    ("kind", "target", "lanes", "may_be_indefinite"),
    [
        ("plain", CPU, True, False),
        ("uneven, with rates and an arrow", CPU, True, True),
        ("uneven, with rates and an arrow", ACCELERATOR, True, False),
        ("band", CPU, False, False),
        ("band", ACCELERATOR, False, False),
    ],
    ids=lambda value: getattr(value, "name", None),
)
@standard_settings()
def test_products_solves_and_inertia(kind, target, lanes, may_be_indefinite):
    data = chains.shuffled(chains.random_chain(MEMBERS, stages=21, **KINDS[kind]))
    del data["lower"], data["upper"]
    data["P"] = data["P"] - 2.5 * may_be_indefinite * np.eye(data["c"].shape[-1])
    program = Storage.BLOCKS.stored(make_program(**data)).with_rank(1)
    A = np.concatenate([data["A_ub"], data["A_eq"]], axis=1)
    _, m, n = A.shape
    x, w, primal, dual = (np.random.default_rng(2).uniform(0.5, 2, (MEMBERS, size)) for size in (n, m, n, m))

    def of_member(member):
        program, x, w, primal, dual = member
        system = system_of(program, None, Storage.BLOCKS)
        factor = system.factor(Regularisation(primal, dual, may_be_indefinite=may_be_indefinite))
        products = system.times(x), system.adjoint(w), system.scaled(w, x).times(x)
        return *products, *factor.solve(x, w), factor.exists, factor.inertia, system.is_definite(0 * x + 1e-9)

    with targeting(target):
        chain = chain_of(program)
        assert len(chain.arrow) == 2 * ("arrow" in kind) and bool(chain.states) == (target is CPU and kind != "band")
        dual[:, chain.dynamics_slot < chain.dynamics.size] = 0  # it takes the dynamics to hold exactly
        run = jax.jit(lambda family: each_member(of_member, MEMBERS, lanes, family))
        *found, exists, inertia, is_definite = jax.device_get(run((program, x, w, primal, dual)))
    assert exists.all() and (inertia.positive < n).any() == may_be_indefinite
    assert is_definite.tolist() == [not may_be_indefinite] * MEMBERS
    for k in range(MEMBERS):
        K = np.block([[data["P"][k] + np.diag(primal[k]), A[k].T], [A[k], -np.diag(dual[k])]])
        expected = np.r_[A[k] @ x[k], w[k] @ A[k], w[k] * (A[k] @ x[k] ** 2), np.linalg.solve(K, np.r_[x[k], w[k]])]
        np.testing.assert_allclose(np.concatenate([part[k] for part in found]), expected, rtol=1e-6, atol=1e-7)
        eigenvalues = np.linalg.eigvalsh(K)
        assert (inertia.positive[k], inertia.negative[k]) == (np.sum(eigenvalues > 0), np.sum(eigenvalues < 0))


def test_the_stages_are_found_in_any_order():
    def sizes(data):
        analysis = analyse(make_program_keeping_sparsity(**data), ConvexOptions())
        chain = chain_of(analysis.plain)
        return analysis.recipe.storage, chain.stages, chain.inputs, chain.states, int(chain.is_folded.sum())

    data = sparse_workloads.quadrotor(2)
    states_first = np.argsort(np.arange(400) % 16 < 4, kind="stable")
    for own in data, chains.shuffled(data), chains.reordered(data, states_first, {"b_eq": np.arange(300)[::-1]}):
        assert sizes(own) == (Storage.BLOCKS, 25, 4, 12, 0)


def test_the_program_does_not_grow_with_the_horizon():
    def operations(steps):
        data = sparse_workloads.quadrotor(2, steps=steps)
        traced = jax.make_jaxpr(lambda b_eq: si.solve_qp(**data | {"b_eq": b_eq}, rescue=False).x)(data["b_eq"])
        return str(traced).count(" = ")

    assert operations(50) < 1.25 * operations(10)  # longer sums have one more stage


@pytest.mark.parametrize("kind", ["plain", pytest.param("uneven, with rates and an arrow", marks=pytest.mark.slow)])
def test_answers_and_gradients_are_those_of_the_dense_system(kind, target, precision, monkeypatch):
    data = chains.with_trouble(chains.random_chain(12, stages=17, **KINDS[kind]))
    each = [{name: array[k] for name, array in data.items() if name != "P" or array[k].any()} for k in range(12)]
    expected = list(map(truth.convex_truth, each))
    assert {status for status, _ in expected} == {si.Status.OPTIMAL, si.Status.INFEASIBLE, si.Status.UNBOUNDED}
    data = jax.tree.map(lambda array: array.astype(precision), data)
    tol = 1e-6 if precision == "float64" else 2e-3

    def solved(**options):
        def total(b_eq):
            found = si.solve_qp(**data | {"b_eq": b_eq}, **options)
            return jax.numpy.where(found.success[:, None], found.x, 0).sum(), found

        return jax.device_get(jax.grad(total, has_aux=True)(data["b_eq"]))

    monkeypatch.setattr(choices, "has_cheaper_chain", lambda program: True)
    monkeypatch.setattr("jaxopt_si.convex.recipe.storing.dense_solve_work", lambda program: np.inf)
    monkeypatch.setattr("jaxopt_si.convex.recipe.storing.suits_ranged", lambda *_: False)
    assert analyse(make_program_keeping_sparsity(**data), ConvexOptions()).recipe.storage is Storage.BLOCKS
    lean = si.solve_qp(**data, rescue=False)
    gradient, found = solved()
    assert found.status.tolist() == [status for status, _ in expected]
    assert np.sum(lean.success) >= np.sum(found.success) - 1  # the member whose state has no entry of its own
    np.testing.assert_allclose(found.objective, [value for _, value in expected], rtol=tol, atol=tol)
    monkeypatch.setattr("jaxopt_si.convex.recipe.storing.looks_sparse", lambda program: False)
    dense_gradient, dense = solved()
    np.testing.assert_allclose(found.x[found.success], dense.x[found.success], atol=10 * tol)
    np.testing.assert_allclose(gradient, dense_gradient, rtol=100 * tol, atol=100 * tol)
