"""`ForAll`, and all of a problem's constraints seen as one function on the unit cube.

A position u is folded into the cube and mapped smoothly onto a box, flattening at its faces. A minimum on a face is
then an ordinary stationary point, so nothing that searches or differentiates needs to know about faces.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxopt_si.core.functions import Function, Params, in_working_precision, stage
from jaxopt_si.core.inputs import as_real, working_dtype
from jaxopt_si.core.tracing import is_traced, library_for
from jaxopt_si.core.types import ArrayLike, IndexedFunction, OfParams
from jaxopt_si.execution.batching import vmap_members
from jaxopt_si.execution.linalg import matvec

_INSET = 4  # in units of round-off


@dataclass(frozen=True)
class ForAll:
    """The constraint fn(x, t) >= 0 for every t with lower <= t <= upper; fn(x, t, params) if there are params.

    Attributes:
        fn: A JAX function that is affine in x, or for `solve_sip` concave. Each entry of its value is a constraint.
        lower, upper: Numbers, for a scalar t; or of shape (d,), for a vector. They may be functions of the params.
    """

    fn: IndexedFunction
    lower: ArrayLike | OfParams
    upper: ArrayLike | OfParams


def into_cube(u: Array) -> Array:
    """Reflects a position at the faces until it is inside."""
    return jnp.abs(u - 2 * jnp.round(u / 2))


def position_of(share: np.ndarray) -> np.ndarray:
    """The u whose point lies that share of the way along a box."""
    return 0.5 - np.sin(np.arcsin(np.clip(1 - 2 * share, -1, 1)) / 3)


class Box(NamedTuple):
    lower: Array
    upper: Array

    def at(self, u: Array) -> Array:
        """The point at position `u`, whose entries past the box's dimension are ignored."""
        folded = into_cube(u)[: self.lower.size].reshape(self.lower.shape)
        near = jnp.minimum(folded, 1 - folded)
        # Measured from the nearer end, which is then met exactly and never passed.
        depth = (self.upper - self.lower) * jnp.where(folded < 0.5, folded, 1 - folded) ** 2 * (3 - 2 * near)
        return jnp.where(folded < 0.5, self.lower + depth, self.upper - depth)


class Constraint(NamedTuple):
    fn: Function
    box: Box
    origin: Array | None = None  # from which x is measured

    def slacks(self, x: Array, u: Array) -> Array:
        return self.fn(x if self.origin is None else self.origin + x, self.box.at(u)).ravel()


class Constraints(NamedTuple):
    """Every entry of every constraint has a label, counting from zero."""

    each: tuple[Constraint, ...]

    @property
    def entries(self) -> tuple[int, ...]:
        return tuple(math.prod(one.fn.shape) for one in self.each)

    @property
    def dimension(self) -> int:
        return max(one.box.lower.size for one in self.each)

    @property
    def is_sound(self) -> Array:
        widths = jnp.concatenate([(one.box.upper - one.box.lower).ravel() for one in self.each])
        return jnp.all(jnp.isfinite(widths) & (widths >= 0))

    def slack(self, x: Array, u: Array, label: Array) -> Array:
        values = jnp.concatenate([one.slacks(x, u) for one in self.each])
        return jnp.sum(jnp.where(jnp.arange(len(values)) == label, values, 0))

    def rows(self, x: Array, u: Array, labels: Array) -> tuple[Array, Array]:
        """(a, b) for each position and label, where the slack's tangent at x is v -> a'v + b."""
        value, a = jax.vmap(jax.value_and_grad(self.slack), (None, 0, 0))(x, u, labels)
        return a, value - matvec(a, x)

    def owner(self, label: Array) -> tuple[Array, Array]:
        """The constraint that a label belongs to, and its entry there."""
        starts = np.cumsum([0, *self.entries[:-1]], dtype=np.int32)
        index = jnp.sum(label >= starts[1:], dtype=jnp.int32)
        return index, label - jnp.asarray(starts)[index]

    def point(self, u: Array, label: Array) -> Array:
        """The user's t, padded with NaN to the largest dimension."""
        points = [one.box.at(u).ravel() for one in self.each]
        t = jnp.stack([jnp.pad(t, (0, len(u) - len(t)), constant_values=jnp.nan) for t in points])[self.owner(label)[0]]
        return t if any(one.box.lower.ndim for one in self.each) else t[0]

    def inset(self, times: Array) -> "Constraints":
        """Moves the ends in by their last digits, so many `times`, and with them every point that is sampled.

        That steps around a point where only the formula fails: t log t at 0, or sqrt(2 pi t - t^2) at 2 pi. The two
        ends move unequally, so that the centre moves too.
        """

        def moved(box: Box) -> Box:
            width = box.upper - box.lower
            share = times * _INSET * jnp.finfo(width.dtype).eps
            step = jnp.minimum(share * jnp.maximum(jnp.abs(box.lower), jnp.abs(box.upper)), width / 4)
            return Box(box.lower + step, box.upper - 2 * step)

        return Constraints(tuple(one._replace(box=moved(one.box)) for one in self.each))

    def measured_from(self, origin: Array) -> "Constraints":
        return Constraints(tuple(one._replace(origin=origin) for one in self.each))


def listed(given: ForAll | Sequence[ForAll]) -> Sequence[ForAll]:
    each = [given] if isinstance(given, ForAll) else given
    if not isinstance(each, list | tuple) or not each or not all(isinstance(one, ForAll) for one in each):
        raise TypeError(f"constraints is {given!r}; expected a ForAll(fn, lower, upper) or a non-empty list of them")
    return each


def of_first_variables(given: ForAll | Sequence[ForAll], count: int) -> list[ForAll]:
    """For an x that has gained entries."""
    return [replace(one, fn=lambda x, *rest, fn=one.fn: fn(x[:count], *rest)) for one in listed(given)]


def make_constraints(given: ForAll | Sequence[ForAll], variables: int, params: Params) -> Constraints:
    each = []
    for index, one in enumerate(listed(given)):
        box = make_box(f"constraint {index}", one.lower, one.upper, params)
        fn = stage(f"the function of constraint {index}", one.fn, ((variables,), box.lower.shape[1:]), params)
        if 0 in fn.shape:
            raise ValueError(
                f"the function of constraint {index} returns shape {fn.shape}; expected at least one value"
            )
        each.append(Constraint(fn, box))
    return Constraints(tuple(each))


def make_box(name: str, lower: Any, upper: Any, params: Params) -> Box:
    """Both ends get a first axis of members. A bad box raises, unless only some members have one."""
    ends = [_end(f"the {side} end of {name}", end, params) for side, end in (("lower", lower), ("upper", upper))]
    shapes = {end.shape[1:] for end in ends} - {()}
    if len(shapes) > 1 or any(len(shape) > 1 or 0 in shape for shape in shapes):
        came = " and ".join(str(end.shape[1:]) for end in ends)
        raise ValueError(f"the ends of {name} have shapes {came}; expected scalars, or vectors of one length")
    library = library_for(ends)
    ends = [library.asarray(end[:, None] if shapes and end.ndim == 1 else end) for end in ends]
    box = Box(*library.broadcast_arrays(*ends))
    if not is_traced(box) and len(box.lower) == 1:
        came = f"the box of {name}, from {box.lower[0]} to {box.upper[0]},"
        if not np.isfinite(box).all():
            raise ValueError(f"{came} is not finite; map it onto a finite one, as t = s / (1 - s) does for [0, inf)")
        if np.any(box.lower > box.upper):
            raise ValueError(f"{came} is empty; expected lower <= upper")
    return box


def _end(name: str, end: Any, params: Params) -> Any:
    if not callable(end):
        return in_working_precision(as_real(name, end)).astype(working_dtype())[None]
    if params.structure is None:
        raise TypeError(f"{name} is a function, but no params were given")
    fn = stage(name, end, (), params)
    return vmap_members(lambda one: one(), 1, fn) if fn.inputs else fn()[None]
