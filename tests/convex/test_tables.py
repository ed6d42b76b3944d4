"""The sparse system's products and factorisation against NumPy's, on patterns that use every part of their tables."""

import jax
import numpy as np
import pytest

from jaxopt_si.convex.analysis.form import stack
from jaxopt_si.convex.analysis.sparsity import as_all_sparse
from jaxopt_si.convex.analysis.symbolic import symbolic_of
from jaxopt_si.core.inputs import make_program
from jaxopt_si.core.settings import standard_settings
from jaxopt_si.execution.chunks import each_member

PATTERNS = {  # and what each is there for
    "stages": (np.kron(np.eye(12) + np.eye(12, k=-1), np.ones((5, 7))), lambda s: tile(s) > 1),
    "long rows": (np.r_[np.ones((2, 700)), np.eye(40, 700)], lambda s: len(s.times.tree) > 2),
    "fill": (np.random.default_rng(0).random((260, 500)) < 0.03, lambda s: len(s.elimination.dense_nodes)),
}


def tile(symbolic):
    return symbolic.elimination.table.steps.operand.shape[-1]


@pytest.mark.parametrize(("name", "lanes"), [("stages", True), ("long rows", False), ("fill", True)])
@standard_settings()
def test_products_and_solves(name, lanes):
    pattern, serves_its_purpose = PATTERNS[name]
    rng = np.random.default_rng(1)
    m, n = pattern.shape
    A = rng.standard_normal((2, m, n)) * pattern
    x, w, shift, softness = (rng.uniform(0.5, 2, (2, size)) for size in (n, m, n, m))
    program = as_all_sparse(make_program(c=x, A_ub=A, b_ub=w)).with_rank(1)
    assert serves_its_purpose(symbolic_of(program))

    def of_member(member):
        program, shift, softness = member
        system, x, w = stack(program)
        factor = system.factor(softness, shift)
        return system.times(x), system.adjoint(w), *factor.solve(x, w), factor.exists

    *found, exists = jax.jit(lambda family: each_member(of_member, 2, lanes, family))((program, shift, softness))
    assert exists.all()
    for k in range(2):
        K = np.block([[np.diag(shift[k]), A[k].T], [A[k], -np.diag(softness[k])]])
        expected = np.r_[A[k] @ x[k], w[k] @ A[k], np.linalg.solve(K, np.r_[x[k], w[k]])]
        np.testing.assert_allclose(np.concatenate([part[k] for part in found]), expected, atol=1e-9)
