"""Reads off a function's own operations which variables it is curved in, and whether it is separable or quadratic.

Sampling could miss a corner where a function bends. Here any operation that is not understood counts as the worst.
"""

import math
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Literal

from jaxopt_si.core.functions import Function

_CALLS = {"jit": "jaxpr", "pjit": "jaxpr", "closed_call": "call_jaxpr", "custom_jvp_call": "call_jaxpr"}
_SUMS = {"add", "add_any", "sub", "neg", "copy"}
_MOVES = {"broadcast_in_dim", "concatenate", "cumsum", "dynamic_slice", "gather", "pad", "reduce_sum", "reshape", "rev"}
_MOVES |= {"slice", "split", "squeeze", "stack", "transpose", "unstack"}
_ENTRYWISE = set(
    "abs acos and asin atan cbrt clamp convert_element_type cos cosh div eq erf exp exp2 expm1 ge gt integer_pow "  # noqa: SIM905
    "is_finite le log log1p logistic lt max min mul ne not or pow rsqrt select_n sign sin sinh sqrt square tan "
    "tanh".split()
)


class Structure(NamedTuple):
    curved: np.ndarray  # a mask; the function is affine in the other variables, with constant slopes
    separable: bool
    degree: float  # as a polynomial


class _Traits(NamedTuple):
    """For each entry of an array: the variables it depends on, those it is curved in, and whether it mixes them."""

    masks: np.ndarray  # (2n + 1, *shape)
    degree: float


def structure_of(fn: Function, variables: int) -> Structure:
    """Inputs that differ among the members count as unknown numbers."""
    n = variables
    inputs = [
        leaf[0] if len(leaf) == 1 else _Traits(np.zeros((2 * n + 1, *leaf.shape[1:]), bool), 0) for leaf in fn.inputs
    ]
    shapes = [jax.ShapeDtypeStruct(leaf.shape[1:], leaf.dtype) for leaf in fn.inputs]
    traced = jax.make_jaxpr(fn.code.run)(shapes, np.zeros(n))
    masks, degree = _traits(_interpret(traced, [*inputs, _Traits(np.eye(2 * n + 1, n, dtype=bool), 1)], n)[0], n)
    return Structure(masks[n:-1].reshape(n, -1).sum(axis=1) > 0, not masks[-1].any(), degree)


def _traits(value: Any, n: int) -> _Traits:
    return value if isinstance(value, _Traits) else _Traits(np.zeros((2 * n + 1, *np.shape(value)), bool), 0)


def _interpret(closed: ClosedJaxpr, arguments: list[Any], n: int) -> list[Any]:
    jaxpr: Any = closed.jaxpr
    known = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*closed.consts, *arguments], strict=True))

    def read(variables: Any) -> list[Any]:
        return [v.val if isinstance(v, Literal) else known[v] for v in variables]

    for eqn in jaxpr.eqns:
        values = read(eqn.invars)
        name = eqn.primitive.name
        if name in _CALLS:
            out = _interpret(eqn.params[_CALLS[name]], values, n)
        elif any(isinstance(value, _Traits) for value in values):
            out = _apply(eqn, values, n)
        elif name in _SUMS | _MOVES | _ENTRYWISE | {"iota", "dot_general"}:
            out = _bind(eqn, *values)
        else:
            out = [_Traits(np.zeros((2 * n + 1, *v.aval.shape), bool), 0) for v in eqn.outvars]
        known.update(zip(eqn.outvars, out, strict=True))
    return read(jaxpr.outvars)


def _bind(eqn: Any, *values: Any) -> list[Any]:
    out = eqn.primitive.bind(*values, **eqn.params)
    return out if eqn.primitive.multiple_results else [out]


def _apply(eqn: Any, values: list[Any], n: int) -> list[_Traits]:
    name = eqn.primitive.name
    traits = [_traits(value, n) for value in values]
    degrees = [own.degree for own in traits]
    shape = eqn.outvars[0].aval.shape
    is_real = [np.issubdtype(v.aval.dtype, np.floating) for v in (*eqn.invars, eqn.outvars[0])]
    varies = [isinstance(value, _Traits) for value in values]
    varies_in_reals_only = is_real[-1] and all(real for real, own in zip(is_real, varies, strict=False) if own)
    if name in _MOVES and varies_in_reals_only:
        moved = _through(
            eqn, [own.masks if real else v for real, own, v in zip(is_real, traits, values, strict=False)], is_real
        )
        return [_Traits(masks, max(degrees)) for masks in moved]
    if name == "dot_general" and varies_in_reals_only:
        # Each factor's masks go through the product with the other's pattern of nonzeros.
        patterns = [(np.ones(v.masks.shape[1:]) if isinstance(v, _Traits) else np.asarray(v) != 0) for v in values]
        left = _through(eqn, [traits[0].masks, patterns[1].astype(eqn.invars[1].aval.dtype)], [True, False])[0]
        right = _through(eqn, [patterns[0].astype(eqn.invars[0].aval.dtype), traits[1].masks], [False, True])[0]
        return [_Traits(_bent(left | right, n) if min(degrees) else left | right, sum(degrees))]
    if name not in _SUMS | _ENTRYWISE:
        masks = _bent(np.any([own.masks.reshape(2 * n + 1, -1).any(axis=1) for own in traits], axis=0), n)
        degree = math.inf if max(degrees) else 0
        return [_Traits(np.multiply.outer(masks, np.ones(v.aval.shape, bool)), degree) for v in eqn.outvars]

    masks = np.zeros((2 * n + 1, *shape), bool)
    for own in traits:
        masks |= own.masks.reshape(2 * n + 1, *(1,) * (masks.ndim - own.masks.ndim), *own.masks.shape[1:])
    if name == "mul":
        for value in values:
            masks &= True if isinstance(value, _Traits) else np.asarray(value) != 0
        return [_Traits(_bent(masks, n) if min(degrees) else masks, sum(degrees))]
    is_linear = name in _SUMS or (name == "div" and not degrees[1]) or (name == "select_n" and not degrees[0])
    if is_linear or (name == "convert_element_type" and all(is_real)) or not max(degrees):
        return [_Traits(masks, max(degrees))]
    power = {"square": 2, "integer_pow": eqn.params.get("y")}.get(name) or 0
    return [_Traits(_bent(masks, n), power * degrees[0] if power > 0 else math.inf)]


def _through(eqn: Any, operands: list[Any], are_masks: list[bool]) -> list[np.ndarray]:
    """Runs a linear operation on masks, which shows where their entries go."""
    axes = [0 if is_mask else None for is_mask in are_masks[: len(operands)]]
    operands = [
        o.astype(v.aval.dtype) if axis == 0 else o for o, v, axis in zip(operands, eqn.invars, axes, strict=True)
    ]
    return [np.asarray(out) != 0 for out in jax.vmap(lambda *values: _bind(eqn, *values), axes)(*operands)]


def _bent(masks: np.ndarray, n: int) -> np.ndarray:
    depends = masks[:n]
    return np.concatenate([depends, depends, (depends.sum(axis=0) > 1)[None]])
