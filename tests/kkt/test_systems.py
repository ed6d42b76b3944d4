"""Each storage's products, factorisations, inertia and refinement against NumPy's."""

import jax
import numpy as np
import pytest

from jaxopt_si.core.inputs import make_program
from jaxopt_si.core.settings import standard_settings
from jaxopt_si.execution.chunks import each_member
from jaxopt_si.kkt.krylov import krylov_solution
from jaxopt_si.kkt.refinement import Shifts, refining, regularised
from jaxopt_si.kkt.sparse.symbolic import symbolic_of
from jaxopt_si.kkt.storage import Storage, system_of
from jaxopt_si.kkt.system import Regularisation

PATTERNS = {  # and the part of the sparse tables that each is there for
    "small": (np.random.default_rng(0).random((5, 7)) < 0.6, lambda s: True),
    "medium": (np.ones((20, 37)), lambda s: True),
    "stages": (np.kron(np.eye(12) + np.eye(12, k=-1), np.ones((5, 7))), lambda s: tile(s) > 1),
    "long rows": (np.r_[np.ones((2, 700)), np.eye(40, 700)], lambda s: len(s.times.tree) > 2),
    "fill": (np.random.default_rng(0).random((260, 500)) < 0.03, lambda s: len(s.elimination.dense_nodes)),
}
CASES = [
    (Storage.DENSE, "small", True),
    (Storage.DENSE, "stages", False),
    (Storage.DENSE, "medium", True),
    (Storage.SPARSE, "stages", True),
    (Storage.SPARSE, "long rows", False),
    (Storage.SPARSE, "fill", True),
]
MEMBERS, EQUALITIES = 4, 2


def tile(symbolic):
    return symbolic.elimination.table.steps.operand.shape[-1]


def family(storage, name, curvature):
    """The program, and in NumPy its P and all its rows. P is tridiagonal, with a diagonal in the range `curvature`."""
    pattern, serves_its_purpose = PATTERNS[name]
    rng = np.random.default_rng(1)
    m, n = pattern.shape
    A = rng.standard_normal((MEMBERS, m, n)) * pattern
    beside = rng.uniform(-0.2, 0.2, (MEMBERS, n, 1)) * np.eye(n, k=1) * (name != "long rows")
    P = rng.uniform(*curvature, (MEMBERS, n, 1)) * np.eye(n) + beside + beside.mT
    rows = {"A_ub": A[:, :-EQUALITIES], "b_ub": np.ones(m - EQUALITIES), "A_eq": A[:, -EQUALITIES:], "b_eq": 1}
    program = storage.stored(make_program(P=P, c=np.ones(n), lower=0, **rows)).with_rank(1)
    assert storage is Storage.DENSE or serves_its_purpose(symbolic_of(program))
    return program, P, np.concatenate([np.tile(-np.eye(n), (MEMBERS, 1, 1)), A], axis=1)


def on_each(fn, lanes, *family):
    return jax.device_get(jax.jit(lambda family: each_member(lambda own: fn(*own), MEMBERS, lanes, family))(family))


@pytest.mark.parametrize(("storage", "name", "lanes"), CASES)
@pytest.mark.parametrize("may_be_indefinite", [False, True])
@standard_settings()
def test_products_solves_and_inertia(storage, name, lanes, may_be_indefinite):
    program, P, A = family(storage, name, (-9, 3) if may_be_indefinite else (0.5, 2))
    rng = np.random.default_rng(2)
    _, m, n = A.shape
    x, w, primal, dual = (rng.uniform(0.5, 2, (MEMBERS, size)) for size in (n, m, n, m))
    if storage is Storage.DENSE and not may_be_indefinite:
        dual[:, -EQUALITIES:] = 1e-13  # its Cholesky factor takes an equality to be all but exact

    def of_member(program, x, w, primal, dual):
        system = system_of(program)
        factor = system.factor(Regularisation(primal, dual, may_be_indefinite=may_be_indefinite))
        products = system.times(x), system.adjoint(w), system.curvature(x), system.scaled(w, x).times(x)
        return *products, *factor.solve(x, w), factor.exists, factor.inertia

    *found, exists, inertia = on_each(of_member, lanes, program, x, w, primal, dual)
    assert exists.all() and (inertia.positive < n).any() == may_be_indefinite
    for k in range(MEMBERS):
        K = np.block([[P[k] + np.diag(primal[k]), A[k].T], [A[k], -np.diag(dual[k])]])
        products = np.r_[A[k] @ x[k], w[k] @ A[k], P[k] @ x[k], w[k] * (A[k] @ x[k] ** 2)]
        expected = np.r_[products, np.linalg.solve(K, np.r_[x[k], w[k]])]
        np.testing.assert_allclose(np.concatenate([part[k] for part in found]), expected, rtol=1e-7, atol=1e-7)
        eigenvalues = np.linalg.eigvalsh(K)
        assert (inertia.positive[k], inertia.negative[k]) == (np.sum(eigenvalues > 0), np.sum(eigenvalues < 0))


@pytest.mark.parametrize(("storage", "name", "lanes"), [CASES[0], CASES[2], CASES[3]])
@standard_settings()
def test_an_indefinite_matrix_is_not_passed_off_as_convex(storage, name, lanes):
    program, _, A = family(storage, name, (-9, -5))

    def of_member(program, dual):
        factor = system_of(program).factor(Regularisation(0.0, dual))
        return factor.exists, factor.inertia.positive

    exists, positive = on_each(of_member, lanes, program, np.ones(A.shape[:2]))
    assert not exists.any() and np.all(positive < A.shape[2])


@pytest.mark.parametrize(("storage", "name", "lanes"), [CASES[0], CASES[3]])
@standard_settings()
def test_refinement_takes_the_shifts_out(storage, name, lanes):
    program, P, A = family(storage, name, (0.5, 2))
    _, m, n = A.shape
    rhs = np.random.default_rng(2).standard_normal((MEMBERS, n + m))
    dual_diagonal = np.tile(np.arange(m) < m - EQUALITIES, (MEMBERS, 1)).astype(float)

    def of_member(program, dual_diagonal, rhs):
        system = system_of(program)
        factor, _ = regularised(system, dual_diagonal, Shifts(1e-3, 1e-3))
        solve = refining(system, dual_diagonal, factor.solve, (1e-12, 1e-12), passes=30)
        return factor.solve(rhs[:n], rhs[n:]), solve(rhs[:n], rhs[n:])

    rough, refined = (np.hstack(parts) for parts in on_each(of_member, lanes, program, dual_diagonal, rhs))
    for k in range(MEMBERS):
        expected = np.linalg.solve(np.block([[P[k], A[k].T], [A[k], -np.diag(dual_diagonal[k])]]), rhs[k])
        assert abs(rough[k] - expected).max() > 1e-5 and abs(refined[k] - expected).max() < 1e-9


def test_the_krylov_method_finds_what_a_shift_hides_and_owns_up_to_a_singular_matrix():
    values = np.r_[10.0 ** -np.arange(12.0), -1, -1e-7]
    shifted = values + 1e-5 * np.sign(values)
    solve = jax.jit(lambda values: krylov_solution(lambda v: values * v, lambda v: v / shifted, 1 + 0 * values, 1e-14))
    np.testing.assert_allclose(solve(values), 1 / values, rtol=1e-5)
    assert np.isnan(solve(np.r_[0, values[1:]])).all()
