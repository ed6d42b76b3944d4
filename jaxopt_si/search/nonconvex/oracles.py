"""Evaluates users' functions at many points of many members. Stored `Quadratic`s of 0.1 and 0.2 name this module."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxopt_si.core.functions import Function
from jaxopt_si.execution.compiling import compiled
from jaxopt_si.execution.lanes import choose
from jaxopt_si.search.nonconvex.structure import Structure, structure_of
from jaxopt_si.search.quadratic import Quadratic
from jaxopt_si.search.region import copy_for_members, for_members, times

_CALL_WIDTH = 1024
_HALVINGS = 60


def _value(fn: Callable, x: Array) -> Array:
    return jnp.max(fn(x))


def _entries(fn: Callable, x: Array) -> Array:
    return fn(x)


def _crossing(sign: float, fn: Callable, start: Array, end: Array, level: Array, rise: Array) -> Array:
    def holds(share: Array) -> Array:
        return sign * _value(fn, start + share * (end - start)) + share * rise >= level

    def halve(_: Array, bracket: tuple[Array, Array]) -> tuple[Array, Array]:
        middle = (bracket[0] + bracket[1]) / 2
        return choose(holds(middle), (middle, bracket[1]), (bracket[0], middle))

    return jnp.where(holds(jnp.ones(())), 1, lax.fori_loop(0, _HALVINGS, halve, (jnp.zeros(()), jnp.ones(())))[0])


_CROSSINGS = {sign: functools.partial(_crossing, sign) for sign in (1, -1)}


def _value_and_slope(fn: Callable, x: Array) -> Array:
    value, slope = jax.value_and_grad(_value, 1)(fn, x)
    return jnp.append(slope, value)


def _hessian(fn: Callable, x: Array) -> Array:
    return jax.hessian(_value, 1)(fn, x)


def _on_axes(fn: Callable, base: Array, x: Array, columns: Array) -> Array:
    return jax.vmap(lambda j: _value(fn, jnp.where(jnp.arange(len(x)) == j, x, base)))(columns)


@compiled(static=1)
def _for_each(kernel: Callable, fn: Any, member: Array, *arguments: Array) -> Array:
    def for_one(member: Array, *arguments: Array) -> Array:
        return kernel(jax.tree.map(lambda leaf: leaf[member if len(leaf) > 1 else 0], fn), *arguments)

    return jax.vmap(for_one)(member, *arguments)


class FamilyFunction:
    """`sign` times a family's function, or times its largest entry. Every method takes a member for each point."""

    def __init__(self, name: str, fn: Function | Quadratic, variables: int, members: int, sign: int = 1) -> None:
        self.name = name
        self.sign = sign
        self.variables = variables
        self._fn = fn
        own_bytes = sum(leaf[0].nbytes for leaf in jax.tree.leaves(fn) if len(leaf) > 1)
        self._width = 2 ** int(np.log2(2**22 / (own_bytes + 8 * variables**2)).clip(3, np.log2(_CALL_WIDTH)))
        self.quadratic: Quadratic | None = None
        if isinstance(fn, Quadratic):
            fn = jax.tree.map(lambda leaf: np.where(np.isfinite(leaf), leaf, 0), fn)
            self.quadratic = Quadratic(sign * (fn.P + fn.P.mT) / 2, sign * fn.c, sign * fn.constant)
        else:
            self.structure = structure_of(fn, variables)
            if self.structure.degree <= 2 and np.prod(fn.shape) == 1:
                member = np.arange(members if own_bytes else 1)
                origin = np.zeros((len(member), variables))
                value, slope = self.slopes(member, origin)
                hessian = sign * self._run(_hessian, member, origin)
                is_sound = np.isfinite(hessian).all() and np.isfinite(slope).all() and np.isfinite(value).all()
                self.quadratic = Quadratic(hessian, slope, value) if is_sound else None
        if self.quadratic is not None:
            pattern = (self.quadratic.P != 0).any(axis=0)
            self.structure = Structure(pattern.any(axis=0), not np.triu(pattern, 1).any(), 2)

    @property
    def promise(self) -> str:
        return "concave" if self.sign > 0 else "convex"

    def wrong_curvature(self, x: np.ndarray) -> str:
        return (
            f"{self.name} is not {self.promise}: at x = {x} it is on the wrong side of a chord. If that is outside the "
            "region, return NaN there."
        )

    def own_values(self, member: np.ndarray, x: np.ndarray) -> np.ndarray:
        """As `values`, but by the user's own function even where that was found to be a quadratic."""
        if isinstance(self._fn, Quadratic) or not len(member):
            return self.values(member, x)
        return self.sign * self._run(_value, member, x[:, : self.variables])

    def entries(self, member: np.ndarray, x: np.ndarray) -> np.ndarray:
        """The function's whole value, without the sign."""
        return self._run(_entries, member, x)

    def values(self, member: np.ndarray, x: np.ndarray) -> np.ndarray:
        """`x` may have further axes of points after the first."""
        x = x[..., : self.variables]
        member = np.repeat(member, np.prod(x.shape[1:-1], dtype=int))
        flat = x.reshape(-1, self.variables)
        found = self.slopes(member, flat)[0] if self.quadratic else self.sign * self._run(_value, member, flat)
        return found.reshape(x.shape[:-1])

    def slopes(self, member: np.ndarray, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Values and gradients."""
        x = x[:, : self.variables]
        if (q := self.quadratic) is None:
            both = self.sign * self._run(_value_and_slope, member, x)
            return both[:, -1], both[:, :-1]
        Px = times(for_members(q.P, member), x)
        c = for_members(q.c, member)
        return np.sum((Px / 2 + c) * x, axis=1) + for_members(q.constant, member), Px + c

    def on_axes(self, member: np.ndarray, base: np.ndarray, x: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """For each of the `columns`, the value at `base` with that one entry taken from x."""
        n = self.variables
        return self.sign * self._run(_on_axes, member, base[:, :n], x[:, :n], copy_for_members(columns[None], member))

    def crossings(
        self, member: np.ndarray, start: np.ndarray, end: np.ndarray, level: Any, rise: Any = 0
    ) -> np.ndarray:
        """How much of the way from `start` to `end` the function, plus a linear `rise`, stays at or above `level`."""
        n = self.variables
        zero = np.zeros(len(member))
        return self._run(_CROSSINGS[self.sign], member, start[:, :n], end[:, :n], level + zero, rise + zero)

    def _run(self, kernel: Callable, *arguments: np.ndarray) -> np.ndarray:
        count = len(arguments[0])
        width = self._width
        padded = [
            np.concatenate([a, np.zeros((-count % width or width * (not count), *a.shape[1:]), a.dtype)])
            for a in arguments
        ]
        calls = (
            _for_each["full"](kernel, self._fn, *(a[k : k + width] for a in padded))
            for k in range(0, len(padded[0]), width)
        )
        return np.concatenate([np.asarray(call) for call in calls])[:count]
