"""Factors a chain by Riccati's recursion, from its last stage to its first (Rao, Wright and Rawlings, 1998).

Stage k has the variables z = (u, x), and is tied to the end s of the stage before it. Its part of the problem is

    minimise  z'Hz / 2 + z'Cs - g'z      with  own * x + A (u, s) = b.

So z = T w + t for w = (u, s). With V the curvature of the cost to go in the end of z, and W = H + V, the stage has the
reduced Hessian M = T'WT + T'C + C'T. Eliminating u leaves the next V, and its pivots tell the inertia.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxopt_si.execution.kernels import own_loop
from jaxopt_si.execution.lanes import positions
from jaxopt_si.execution.linalg import transpose
from jaxopt_si.execution.small_matrices import (
    added,
    inverse_ldl,
    over_stages,
    stage_of,
    times,
    transposed_product,
    transposed_times,
)
from jaxopt_si.kkt.inertia import Inertia


class Stagewise(NamedTuple):
    """Each array has a first axis of stages."""

    diagonal: Array  # (z,), which is added to H
    H: Array | None  # (z, z)
    C: Array | None  # (z, s)
    own: Array  # (x,)
    A: Array  # (x, u + s). It may begin with more that is not its own, as cutting that off would be a copy


class Riccati(NamedTuple):
    C: Array | None
    A: Array
    reciprocal: Array  # of `own`
    W: Array  # (stages, x, z): its rows for the states
    root: Array  # (stages, u, u): the inverse of L, for M's leading block L D L'
    pivots: Array  # (stages, u): the inverse of D
    gain: Array  # (stages, u, s): u = offset - root' gain s

    @property
    def inertia(self) -> Inertia:
        """A state and its equality add one eigenvalue of each sign."""
        states = math.prod(self.reciprocal.shape[:2])
        return Inertia.of_pivots(self.pivots.reshape(-1, *self.pivots.shape[2:])).plus(states, states)

    def solve(self, g: Array, b: Array) -> tuple[Array, Array]:
        """The variables z and the multipliers of the dynamics, by stage."""
        count, inputs, tied = self.gain.shape[:3]
        states = self.A.shape[1]
        t = self.reciprocal * b

        def backward(pull: Array, k: Array) -> tuple[Array, tuple[Array, Array]]:
            whole, left = _gradients(k, g, pull, self.W, t)
            h = _in_w(k, left, self.A, self.reciprocal, self.C, t) if states else _padded(left, 0, tied)
            half = _stage_times(k, self.root, h[:inputs])
            return _less_gain(k, h, self.gain, half), (whole[inputs:], half)

        def forward(s: Array, k: Array) -> tuple[Array, Array]:
            u = _stage_transposed_times(k, self.root, _inputs_half(k, halves, self.pivots, self.gain, s))
            z = jnp.concatenate([u, _states(k, t, self.reciprocal, self.A, u, s)]) if states else u
            return z[len(z) - tied :], z

        nothing = jnp.zeros_like(g, shape=(tied, *g.shape[2:]))
        on_states, halves = over_stages(backward, nothing, count, reverse=True)
        z = over_stages(forward, nothing, count, reverse=False)
        return z, _multipliers(on_states, self.reciprocal, self.W, self.C, z) if states else b


def riccati(chain: Stagewise, tied: int) -> Riccati:
    """The last `tied` variables of a stage are the next one's s."""
    count, size = chain.diagonal.shape[:2]
    inputs = size - chain.own.shape[1]
    reciprocal = 1 / chain.own

    def stage(V: Array, k: Array) -> tuple[Array, tuple[Array, ...]]:
        W = _with_cost_to_go(k, chain.diagonal, chain.H, V)
        if inputs < size:
            F = _transition(k, reciprocal, chain.A)
            M = _reduced(k, F, _applied(k, W, F, chain.C), chain.C)
        else:
            C = jnp.zeros_like(W, shape=(size, tied, *W.shape[2:])) if chain.C is None else stage_of(chain.C, k)
            M = _padded(jnp.concatenate([W, C], axis=1), 0, tied)
        root, pivots = inverse_ldl(M[:inputs, :inputs])
        half, gain = _gains(root, pivots, M)
        return _next_curvature(M, half, gain), (W[inputs:], root, pivots, gain)

    last = jnp.zeros_like(chain.diagonal, shape=(tied, tied, *chain.diagonal.shape[2:]))
    factors = over_stages(stage, last, count, reverse=True)
    return Riccati(chain.C, chain.A, reciprocal, *factors)


def _padded(v: Array, before: int, after: int, axis: int = 0) -> Array:
    return jnp.pad(v, [(before, after) if k == axis else (0, 0) for k in range(v.ndim)]) if before or after else v


def _own_stage(A: Array, others: Array, k: Array) -> Array:
    return stage_of(A, k + np.uint32(len(A) - len(others)))


def ends_before(z: Array, tied: int) -> Array:
    """Each stage's s."""
    return _padded(z[:-1, z.shape[1] - tied :], 1, 0)


# Each of the following is one loop. It takes its stage out of the stacks itself, which saves a copy.


def _with_cost_to_go(k: Array, diagonal: Array, H: Array | None, V: Array) -> Array:
    """W. Its columns and lanes are one axis here, as LLVM would not vectorise so short a loop across lanes alone."""
    count, size, *lanes = diagonal.shape
    width, rest = math.prod(lanes), size - len(V)

    @own_loop
    def flat(k: Array, diagonal: Array, H: Array | None, V: Array) -> Array:
        W = jnp.pad(V, ((rest, 0), (rest * width, 0)))
        W += jnp.where(lax.div(positions(W, 1), np.int32(width)) == positions(W), stage_of(diagonal, k)[None], 0)
        return W if H is None else W + stage_of(H, k)

    H = None if H is None else H.reshape(count, size, size * width)
    return flat(k, diagonal.reshape(count, size * width), H, V.reshape(len(V), len(V) * width)).reshape(
        size, size, *lanes
    )


@own_loop
def _transition(k: Array, reciprocal: Array, A: Array) -> Array:
    """The states' rows of T."""
    return -stage_of(reciprocal, k)[:, None] * _own_stage(A, reciprocal, k)


@own_loop
def _applied(k: Array, W: Array, F: Array, C: Array | None) -> Array:
    """G = WT + (0, C)."""
    inputs = len(W) - len(F)
    tied = F.shape[1] - inputs
    direct = _padded(W[:, :inputs], 0, tied, 1) if C is None else jnp.concatenate([W[:, :inputs], stage_of(C, k)], 1)
    return transposed_product(W[inputs:], F) + direct


@own_loop
def _reduced(k: Array, F: Array, G: Array, C: Array | None) -> Array:
    """M = T'G + (0, C)'T, but for the block below the inputs, which is not needed."""
    inputs = len(G) - len(F)
    M = transposed_product(F, G[inputs:]) + _padded(G[:inputs], 0, F.shape[1] - inputs)
    return M if C is None else M + _padded(transposed_product(stage_of(C, k)[inputs:], F), inputs, 0)


def _gains(root: Array, pivots: Array, M: Array) -> tuple[Array, Array]:
    inputs = len(root)
    half = own_loop(lambda root, M: added(root[:, j, None] * M[j, None, inputs:] for j in range(inputs)))(root, M)
    return half, own_loop(lambda half, pivots: half * pivots[:, None])(half, pivots)


@own_loop
def _next_curvature(M: Array, half: Array, gain: Array) -> Array:
    """An unstable plant would magnify whatever asymmetry round-off leaves."""
    rest = M[len(half) :, len(half) :]
    return (rest + transpose(rest)) / 2 - transposed_product(half, gain)


def _gradients(k: Array, g: Array, pull: Array, W: Array, t: Array) -> tuple[Array, Array]:
    """The stage's g with the `pull` of later stages, and what is left of that at z = t."""
    whole = own_loop(lambda k, g, pull: stage_of(g, k) + _padded(pull, g.shape[1] - len(pull), 0))(k, g, pull)
    if not t.shape[1]:
        return whole, whole
    return whole, own_loop(lambda k, whole, W, t: whole - transposed_times(stage_of(W, k), stage_of(t, k)))(
        k, whole, W, t
    )


@own_loop
def _in_w(k: Array, left: Array, A: Array, reciprocal: Array, C: Array | None, t: Array) -> Array:
    """T' left - (0, C)'t."""
    inputs = len(left) - A.shape[1]
    h = _padded(left[:inputs], 0, A.shape[2] - inputs)
    h -= transposed_times(_own_stage(A, reciprocal, k), stage_of(reciprocal, k) * left[inputs:])
    return h if C is None else h - _padded(transposed_times(stage_of(C, k)[inputs:], stage_of(t, k)), inputs, 0)


_stage_times = own_loop(lambda k, M, v: times(stage_of(M, k), v))
_stage_transposed_times = own_loop(lambda k, M, v: transposed_times(stage_of(M, k), v))
_less_gain = own_loop(lambda k, h, gain, half: h[len(half) :] - transposed_times(stage_of(gain, k), half))


@own_loop
def _inputs_half(k: Array, halves: Array, pivots: Array, gain: Array, s: Array) -> Array:
    offset = stage_of(halves, k) * stage_of(pivots, k)
    return offset - times(stage_of(gain, k), s) if len(s) else offset


@own_loop
def _states(k: Array, t: Array, reciprocal: Array, A: Array, u: Array, s: Array) -> Array:
    A = _own_stage(A, reciprocal, k)
    return stage_of(t, k) - stage_of(reciprocal, k) * (times(A[:, : len(u)], u) + times(A[:, len(u) :], s))


@own_loop
def _multipliers(on_states: Array, reciprocal: Array, W: Array, C: Array | None, z: Array) -> Array:
    """From stationarity in the states, for all stages at once."""
    left = on_states - added(W[:, :, j] * z[:, None, j] for j in range(z.shape[1]))
    if C is not None:
        s = ends_before(z, C.shape[2])
        left -= added(C[:, -W.shape[1] :, j] * s[:, None, j] for j in range(s.shape[1]))
    return reciprocal * left
