"""A result answers the values that its arrays had at the call, though JAX solves later and NumPy's can change."""

import jax.numpy as jnp
import numpy as np
import pytest

import jaxopt_si as si

MEMBERS = 256


def aligned(*shape):
    """JAX takes such an array without a copy."""
    room = np.zeros(np.prod(shape) + 8)
    first = -room.ctypes.data % 64 // 8
    return room[first : first + np.prod(shape)].reshape(shape)


def above(x, t, p):
    return x[0] - t * p[0]


CALLS = {
    "arrays": (lambda v: si.solve_lp(v, lower=-1, upper=1).objective, lambda v: -v.sum(axis=1)),
    "a projection": (lambda v: si.project_cone(np.eye(2), v).x[:, 0], lambda v: v[:, 0]),
    "params": (
        lambda v: si.solve_lsip([1], si.ForAll(above, 0, 1), params=v, batched=True, prove=False).objective,
        lambda v: v[:, 0],
    ),
    "a closure": (
        lambda v: si.solve_lsip([1], si.ForAll(lambda x, t: x[0] - t * jnp.sum(v), 0, 1), prove=False).objective,
        np.sum,
    ),
}


@pytest.mark.parametrize("name", CALLS)
def test_an_array_that_is_refilled_after_the_call(name):
    solve, expected = CALLS[name]
    buffer = aligned(MEMBERS, 2)
    contents = np.random.default_rng(0).uniform(1, 2, (20, MEMBERS, 2))
    found = []
    for buffer[:] in contents:
        found.append(solve(buffer))
    np.testing.assert_allclose(found, [expected(own) for own in contents], rtol=1e-7)


def test_a_stream_whose_pieces_share_one_buffer():
    buffer = aligned(MEMBERS, 2)
    contents = np.random.default_rng(0).uniform(1, 2, (20, MEMBERS, 2))
    found = si.stream(CALLS["arrays"][0], (buffer for buffer[:] in contents))
    np.testing.assert_allclose(found, -contents.sum(axis=2).ravel())
