"""The conditions of a local minimum in NumPy, for one result of `minimize_local`. JAX only gives the derivatives."""

import jax
import jax.numpy as jnp
import numpy as np
from scipy import linalg


def faults_of(given, found, tol=1e-6):
    """The names of the conditions that fail. `given` holds the call's arguments, without params."""
    x = np.asarray(found.x, float)
    n = len(x)

    def rows(functions, matrix, rhs):
        linear = [lambda x: jnp.asarray(given[matrix], float) @ x - given[rhs]] * (matrix in given)
        return lambda x: jnp.hstack([jnp.zeros(0), *(jnp.ravel(fn(x)) for fn in [*linear, *given.get(functions, ())])])

    below, equal = rows("inequalities", "A_ub", "b_ub"), rows("equalities", "A_eq", "b_eq")
    z = np.hstack([found.dual_ub, *map(np.ravel, found.dual_inequalities)]).astype(float)
    y = np.hstack([found.dual_eq, *map(np.ravel, found.dual_equalities)]).astype(float)

    def derivatives(x):
        hessian = jax.hessian(lambda x: jnp.sum(given["f"](x)) + z @ below(x) + y @ equal(x))(x)
        return (
            below(x),
            equal(x),
            jax.jacfwd(given["f"])(x).ravel(),
            jax.jacfwd(below)(x),
            jax.jacfwd(equal)(x),
            hessian,
        )

    with jax.enable_x64(True), jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
        g, h, gradient, G, A, H = map(np.asarray, derivatives(jnp.asarray(x)))
    g = np.r_[g, given.get("lower", -np.inf) - x, x - given.get("upper", np.inf)]
    G, z = np.r_[G, -np.eye(n), np.eye(n)], np.r_[z, found.dual_lower, found.dual_upper]
    terms = abs(gradient) + abs(G).T @ z + abs(A).T @ abs(y)
    size = np.maximum(1, abs(x))
    is_active = -g <= tol**0.5 * (abs(G) @ size)
    normals = np.r_[G[is_active], A] * size
    along = size[:, None] * linalg.null_space(normals / (np.linalg.norm(normals, axis=1, keepdims=True) + 1e-300), 1e-9)
    holds = {
        "feasibility": np.all(g <= tol) and np.all(abs(h) <= tol),
        "stationarity": np.all(abs(gradient + G.T @ z + A.T @ y) <= tol * np.maximum(terms, 1)),
        "signs": np.all(z >= 0),
        "complementarity": np.all(-g[z > 0] * np.minimum(z[z > 0], 1) <= tol),
        "curvature": np.all(
            np.linalg.eigvalsh(along.T @ H @ along) >= -(tol**0.5) * (1 + abs(H * size * size[:, None]).max())
        ),
    }
    return [name for name, is_so in holds.items() if not is_so]


def is_least_violation(given, found, tol=1e-6):
    """Whether some row is broken, and the duals weigh the broken rows into one that no small move can lower."""

    def weighted(x):
        rows = [fn(x) for name in ("inequalities", "equalities") for fn in given.get(name, ())]
        return jnp.hstack(
            [
                jnp.ravel(dual * row)
                for dual, row in zip((*found.dual_inequalities, *found.dual_equalities), rows, strict=True)
            ]
        )

    with jax.enable_x64(True), jax.numpy_dtype_promotion("standard"):
        x = jnp.asarray(np.asarray(found.x, float))
        values, slopes = np.asarray(weighted(x)), np.asarray(jax.jacfwd(weighted)(x))
    x = np.asarray(x)
    move = (
        np.clip(x - slopes.sum(axis=0) / abs(slopes).max(), given.get("lower", -np.inf), given.get("upper", np.inf)) - x
    )
    return values.max() > 0 and values.min() >= -tol * values.max() and abs(move).max() <= tol**0.5
