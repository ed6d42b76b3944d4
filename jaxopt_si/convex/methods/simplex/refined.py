"""A burst of the simplex method: pivots on the tableau, whose end is then refined against the data.

The last tableau serves as the inverse in each step of iterative refinement. It gives a vertex with its multipliers, or
else a row that is beyond mending, which is a Farkas certificate, or a column that nothing blocks, which is a ray.
"""

import jax.numpy as jnp
from jax import Array

from jaxopt_si.convex.analysis.ranged import Burst, Matrices, Vectors
from jaxopt_si.convex.methods.simplex import bases
from jaxopt_si.convex.methods.simplex.tableau import Tableau, Thresholds, may_be_sparse, optimised, steepest
from jaxopt_si.execution.lanes import inf_norm, pick, put, rows_at, scattered

_LEAST_PIVOT = 1e-3  # in units of the root of the noise, so that a second attempt is more wary
_FAR = 1e4  # in equilibrated units


def burst(matrices: Matrices, vectors: Vectors, x: Array, y: Array, max_steps: Array, noise: Array) -> Burst:
    """See `pivoting.Pivoting`."""
    n = len(x)
    start = _without_far_ends(vectors, jnp.fmax(2 * inf_norm(x), _FAR))
    basis = bases.basis_near(bases.first_basis(matrices, dependent=None), start, x, y)
    thresholds = Thresholds(noise, _LEAST_PIVOT * jnp.sqrt(noise), is_careful=True)
    tableau, steps = optimised(bases.tableau_at(basis, vectors, start), max_steps, may_be_sparse(basis.T), thresholds)

    has_ended = steps < max_steps
    leaving, is_violated = bases.most_violated(tableau, noise)
    is_conflict = has_ended & is_violated
    values, y = bases.farkas_or_multipliers(tableau, len(y), leaving, is_conflict)
    y = _refined_multipliers(basis.A, tableau, jnp.where(is_conflict, 0, vectors.c), y)
    x = jnp.clip(_refined_point(basis.A, tableau, values), vectors.low[:n], vectors.high[:n])

    entering, improves = steepest(tableau, noise * inf_norm(tableau.cost))
    sign = jnp.where(has_ended & improves & ~is_violated, -jnp.sign(pick(tableau.cost, entering)), 0)
    edge = scattered(jnp.zeros_like(y), tableau.basic.number, sign * tableau.column(entering))
    ray = _refined_point(basis.A, tableau, put(edge, pick(tableau.others.number, entering), sign))
    return Burst(x, jnp.concatenate([y[:n], y[n:] * basis.row_unit]), ray, is_conflict, steps)


def _without_far_ends(vectors: Vectors, far: Array) -> Vectors:
    """Nothing should start at one, as its round-off would swamp the other values."""
    low = jnp.where(vectors.low < -far, -jnp.inf, vectors.low)
    return vectors._replace(low=low, high=jnp.where(vectors.high > far, jnp.inf, vectors.high))


def _refined_point(A: Array, tableau: Tableau, values: Array) -> Array:
    """x, with the basic variables moved so that the others have their `values`."""
    n = A.shape[1]
    basic, others = tableau.basic.number, tableau.others.number
    actual = jnp.concatenate([values[:n], A @ values[:n]])
    move = tableau.matrix @ rows_at(values - actual, others)
    return scattered(values, basic, rows_at(actual, basic) + move)[:n]


def _refined_multipliers(A: Array, tableau: Tableau, c: Array, y: Array) -> Array:
    """What is left of stationarity is itself a cost, and its reduced costs are the correction."""
    basic, others = tableau.basic.number, tableau.others.number
    defect = jnp.pad(c + y[: len(c)] + y[len(c) :] @ A, (0, len(A)))
    return scattered(y, others, rows_at(y - defect, others) - rows_at(defect, basic) @ tableau.matrix)
