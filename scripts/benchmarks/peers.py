"""Other convex solvers. Each converts a family's data beforehand, and returns a function that gives the objectives."""

import numpy as np
from scipy import sparse

from scripts.benchmarks import rivals


def _rows(family):
    return (family["G"], family["h"]) if "G" in family else (family["A_ub"], family["b_ub"])


def _objectives(family, x):
    x = np.asarray(x)
    curved = np.einsum("bi,bij,bj->b", x, family["P"], x) / 2 if "P" in family else 0
    return np.einsum("bi,bi->b", family["c"], x) + curved


def _curvatures(family):
    return family.get("P", np.zeros(family["c"].shape + family["c"].shape[-1:]))


def piqp(family, cones):
    import piqp

    data = [list(map(np.asfortranarray, a)) for a in (_curvatures(family), family["c"], *_rows(family))]

    def solve(P, c, A, b):
        solver = piqp.DenseSolver()
        solver.setup(P, c, None, None, A, None, b)
        solver.solve()
        return solver.result.x.copy()

    return lambda: _objectives(family, list(map(solve, *data)))


def daqp(family, cones):
    solve = rivals.daqp(family)
    return lambda: _objectives(family, solve())


def moreau_solver(family, cones, method, **settings):
    import moreau

    batch, m, n = _rows(family)[0].shape
    P, A = sparse.csr_array(np.full((n, n), "P" in family)), sparse.csr_array(np.ones((m, n)))
    kinds = moreau.Cones(so_cone_dims=list(cones)) if cones else moreau.Cones(num_nonneg_cones=m)
    settings = moreau.Settings(device="cpu", batch_size=batch, solver=method, **settings)
    solver = moreau.CompiledSolver(n, m, P.indptr, P.indices, A.indptr, A.indices, cones=kinds, settings=settings)

    def solve():
        solver.setup(family.get("P", np.zeros((batch, 0))).reshape(batch, -1), _rows(family)[0].reshape(batch, -1))
        return solver.solve(family["c"], _rows(family)[1])

    return solver, solve


def moreau(family, cones):
    solve = moreau_solver(family, cones, "active_set" if "P" in family else "ipm")[1]
    return lambda: _objectives(family, solve().x)


def highs(family, cones):
    import highspy

    solver = highspy.Highs()
    solver.setOptionValue("output_flag", False)
    solver.setOptionValue("presolve", "off")
    _, m, n = family["A_ub"].shape
    starts, columns, free = np.arange(m) * n, np.tile(np.arange(n), m), np.full(n, np.inf)

    def solve(c, A, b):
        solver.clearModel()
        solver.addCols(n, c, -free, free, 0, [], [], [])
        solver.addRows(m, np.full(m, -np.inf), b, m * n, starts, columns, A.ravel())
        solver.run()
        return solver.getObjectiveValue()

    return lambda: np.array(list(map(solve, family["c"], *_rows(family))))


def clarabel(family, cones):
    import clarabel

    settings, (A, b) = clarabel.DefaultSettings(), _rows(family)
    settings.verbose = False
    kinds = list(map(clarabel.SecondOrderConeT, cones)) or [clarabel.NonnegativeConeT(b.shape[1])]
    data = [sparse.csc_matrix(np.triu(P)) for P in _curvatures(family)], family["c"], list(map(sparse.csc_matrix, A)), b
    return lambda: np.array(
        [clarabel.DefaultSolver(*one, kinds, settings).solve().obj_val for one in zip(*data, strict=True)]
    )


def ecos(family, cones):
    import ecos

    data = family["c"], list(map(sparse.csc_matrix, family["G"])), family["h"]
    dims = {"l": 0, "q": list(cones)}
    return lambda: _objectives(family, [ecos.solve(*one, dims, verbose=False)["x"] for one in zip(*data, strict=True)])


def qpax_solutions(family, differentiable=False):
    import jax
    import qpax

    n = family["c"].shape[1]

    def solve(P, c, A, b):
        rows = np.zeros((0, n)), np.zeros(0), A, b
        if differentiable:
            return qpax.solve_qp_primal(P, c, *rows, solver_tol=1e-8, target_kappa=1e-8)
        return qpax.solve_qp(P, c, *rows, solver_tol=1e-8)[0]

    return jax.vmap(solve)(family["P"], family["c"], *_rows(family))


def qpax(family, cones):
    import jax

    solve = jax.jit(qpax_solutions)
    return lambda: _objectives(family, solve(family))
