import functools

import jax
import numpy as np
import pytest
from scipy.optimize import lsq_linear, nnls

import jaxopt_si as si
from tests.helpers import central_difference, member

pytestmark = pytest.mark.usefixtures("target")

BATCH = 200


def sets(dimension, count, seed=0):
    """A third are general, a third have small integers, hence ties, and a third have repeated, dependent columns."""
    rng = np.random.default_rng(seed)
    columns, point = rng.standard_normal((BATCH, dimension, count)), 3 * rng.standard_normal((BATCH, dimension))
    columns[1::3], point[1::3] = columns[1::3].round(), point[1::3].round()
    columns[2::3, -1], columns[2::3, :, 1], columns[2::3, :, 2] = columns[2::3, 0], columns[2::3, :, 0], 0
    return columns, point


def nearest_in_hull(vertices, point):
    """Least squares on the cone over the vertices gives the same weights, up to scale."""
    weights = nnls(np.vstack([vertices - point[:, None], np.ones(vertices.shape[1])]), np.r_[0 * point, 1])[0]
    return vertices @ weights / weights.sum()


def zonotope(columns, point, **options):
    return si.project_zonotope(columns, -0.2, np.linspace(-0.2, 1, columns.shape[-1]), point, **options)


def nearest_in_zonotope(columns, point):
    upper = np.linspace(-0.2, 1, columns.shape[1])[1:]
    fixed = -0.2 * columns[:, 0]
    return fixed + columns[:, 1:] @ lsq_linear(columns[:, 1:], point - fixed, (-0.2, upper), "bvls", 1e-14).x


KINDS = {
    "cone": (si.project_cone, lambda columns, point: columns @ nnls(columns, point)[0]),
    "hull": (si.project_hull, nearest_in_hull),
    "zonotope": (zonotope, nearest_in_zonotope),
}


@pytest.mark.parametrize(
    ("kind", "shape"), [*(pytest.param(kind, (6, 9), marks=pytest.mark.quick) for kind in KINDS), ("cone", (40, 60))]
)
def test_matches_scipy(kind, shape):
    (project, oracle), (columns, point) = KINDS[kind], sets(*shape)
    result = member(project(columns, point), ...)
    assert result.success.all()
    np.testing.assert_allclose(result.x, [oracle(*pair) for pair in zip(columns, point, strict=True)], atol=1e-9)
    np.testing.assert_allclose(np.einsum("bdk,bk->bd", columns, result.weights), result.x, atol=1e-9)


@pytest.mark.parametrize("kind", KINDS)
def test_warm_start_saves_steps(kind):
    project, (columns, point) = KINDS[kind][0], sets(6, 9)
    cold, warm = project(columns, point + 0.01), project(columns, point + 0.01, warm_start=project(columns, point))
    np.testing.assert_allclose(warm.x, cold.x, atol=1e-9)
    assert warm.iterations.mean() < 0.3 * cold.iterations.mean()


@pytest.mark.parametrize("kind", KINDS)
def test_derivatives(kind):
    def nearest(data):
        result = KINDS[kind][0](*data)
        return result.x[::3], result.objective[::3]

    data, direction = sets(6, 9), sets(6, 9, seed=1)
    pushed = jax.jvp(nearest, (data,), (direction,))[1]
    for ours, expected in zip(pushed, central_difference(nearest, data, direction), strict=True):
        np.testing.assert_allclose(ours, expected, rtol=1e-5, atol=1e-6)
    pulled = jax.grad(lambda data: nearest(data)[0].sum())(data)
    assert sum(map(np.vdot, pulled, direction)) == pytest.approx(float(pushed[0].sum()), rel=1e-9)


def test_bad_members_and_calls():
    columns, point = sets(6, 9)
    point[0, 0] = np.nan
    status = si.project_cone(columns, point).status
    assert status[0] == si.Status.INVALID_INPUT and not status[1:].any()
    assert si.project_zonotope([[1.0]], 2, 1, [0.0]).status == si.Status.INFEASIBLE
    with pytest.raises(ValueError, match=r"point has shape \(5,\)"):
        si.project_hull(columns, np.zeros(5))


@pytest.mark.parametrize("kind", KINDS)
def test_lowers_for_cuda(kind):
    gradient = jax.jit(jax.grad(lambda *data: functools.partial(KINDS[kind][0])(*data).x.sum()))
    assert "lapack" not in jax.export.export(gradient, platforms=["cuda"])(*sets(6, 9)).mlir_module()
