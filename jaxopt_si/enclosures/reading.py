"""Interprets a jaxpr on arrays of `Scalar`s. Whatever does not depend on the variables is simply computed."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Literal, Var
from jax.scipy import special

from jaxopt_si.core.extrema import with_steady_extrema
from jaxopt_si.enclosures import primitives
from jaxopt_si.enclosures.expressions import CannotEnclose, Tape
from jaxopt_si.enclosures.primitives import Complex, add_up, refuse

_FIRST_LABEL = 2.0**40  # entries are numbered from here, so that no fill value is taken for one
_CUSTOM_CALLS = ("custom_jvp_call", "custom_vjp_call", "custom_vmap_call", "closed_call", "core_call")
_CALLS = ("jit", "pjit", "remat", "remat2", "checkpoint", *_CUSTOM_CALLS)
_LONGEST_LOOP = 100_000
_FLOAT32_DIGITS = 23
# JAX writes these smooth functions in pieces, or with quotients that cancel, which would loosen their bounds.
# By the number of operands, each with its rule.
_COMPOSITES: dict[int, dict[Any, Any]] = {
    1: {jnp.sinc: primitives.sinc, special.ndtr: primitives.normal_distribution},
    2: {jnp.logaddexp: primitives.log_add_exp, jnp.hypot: primitives.hypot},
}


Equation = Any
"""Of a jaxpr. JAX's own type hides the shapes of its variables."""


class Known(NamedTuple):
    """An array that does not depend on the variables. If it `varies` between members, they are its first axis."""

    array: Any
    varies: bool = False


Value = Known | np.ndarray
"""The array's entries are `Scalar`s, or `Complex` pairs of them."""


def _array_of(entries: Sequence[Any], shape: Sequence[int]) -> np.ndarray:
    return np.fromiter(entries, object, len(entries)).reshape(shape)


def _each(fn: Callable[..., Any], *arrays: np.ndarray) -> np.ndarray:
    together = np.broadcast(*arrays)
    return _array_of([fn(*entries) for entries in together], together.shape)


def _computed(fn: Callable[..., Any], *values: Known) -> list[Known]:
    varies = any(value.varies for value in values)
    if varies:
        fn = jax.vmap(fn, [0 if value.varies else None for value in values])
    return [Known(out, varies) for out in jax.tree.leaves(fn(*(value.array for value in values)))]


def _inner(call: Equation) -> Any:
    return next((call.params[key] for key in ("jaxpr", "call_jaxpr", "call") if key in call.params), None)


@functools.cache
def _texts_of(fn: Callable[..., Any], operands: tuple) -> list[list[tuple[str, str]]]:
    """Of the call that JAX records for it, and of the one that this only wraps."""
    try:
        (call,) = with_steady_extrema(jax.make_jaxpr(fn)(*operands)).eqns
    except (TypeError, ValueError):  # the operands do not suit it
        return []
    last = _inner(call).eqns[-1]
    is_wrapped = last.primitive.name == "custom_jvp_call" and len(last.outvars) == 1
    return [_text(call), _text(last)] if is_wrapped else [_text(call)]


def _text(call: Equation) -> list[tuple[str, str]]:
    """Each operation with the places of its operands, and with the text of what it calls."""
    jaxpr = getattr(_inner(call), "jaxpr", _inner(call))
    places = {v: k for k, v in enumerate([*jaxpr.invars, *(v for eqn in jaxpr.eqns for v in eqn.outvars)])}
    operands = (
        [np.asarray(v.val).item() if isinstance(v, Literal) else places.get(v) for v in eqn.invars]
        for eqn in jaxpr.eqns
    )
    return [
        (eqn.primitive.name, str((own, _text(eqn) if eqn.primitive.name in _CALLS else None)))
        for eqn, own in zip(jaxpr.eqns, operands, strict=True)
    ]


class Reader:
    def __init__(self, tape: Tape) -> None:
        self._tape = tape

    def run(self, jaxpr: Any, inputs: Sequence[Value]) -> list[Value]:
        """For an open jaxpr or a closed one."""
        consts = map(Known, getattr(jaxpr, "consts", ()))
        jaxpr = getattr(jaxpr, "jaxpr", jaxpr)
        values = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*consts, *inputs], strict=True))

        def read(v: Any) -> Value:
            return values[v] if isinstance(v, Var) else Known(np.asarray(v.val, v.aval.dtype))

        for eqn in jaxpr.eqns:
            if eqn.outvars:  # otherwise it only prints or checks
                values.update(zip(eqn.outvars, self._apply(eqn, list(map(read, eqn.invars))), strict=True))
        return list(map(read, jaxpr.outvars))

    def scalars(self, value: Value) -> np.ndarray:
        if not isinstance(value, Known):
            return value
        array = np.asarray(value.array)
        if array.dtype.kind == "c":
            return _each(Complex, *(self.scalars(Known(part, value.varies)) for part in (array.real, array.imag)))
        entries = array.reshape(len(array), -1).T if value.varies else array.ravel().tolist()
        return _array_of(list(map(self._tape.constant, entries)), array.shape[value.varies :])

    def _apply(self, eqn: Equation, values: list[Any]) -> Sequence[Value]:
        name = eqn.primitive.name
        if name not in _CUSTOM_CALLS and all(isinstance(value, Known) for value in values):
            return _computed(functools.partial(eqn.primitive.bind, **eqn.params), *values)
        if name in _CALLS:
            return self._call(eqn, values)
        dtype = eqn.outvars[0].aval.dtype
        if name in primitives.NOT_ON_INTEGERS and dtype.kind in "iu":
            raise refuse(name, " on whole numbers")
        is_coarse = dtype.kind == "V" or dtype == np.float16
        if is_coarse or eqn.params.get("mantissa_bits", _FLOAT32_DIGITS) < _FLOAT32_DIGITS:
            raise refuse(name, " in less than single precision")
        found = self._by_rule(eqn, values)
        if name in primitives.OVERFLOWING and dtype.kind in "iub":
            return [_each(lambda x: primitives.within_type(x, dtype), self.scalars(found[0]))]
        return found

    def _by_rule(self, eqn: Equation, values: list[Any]) -> Sequence[Value]:
        name = eqn.primitive.name
        if name in primitives.UPDATES:
            return [self._updated(eqn, values)]
        if name in primitives.VIEWS:
            return [primitives.VIEWS[name](*values, **eqn.params)]
        if name in primitives.REARRANGING:
            count = primitives.REARRANGING[name] or len(values)
            bind = functools.partial(eqn.primitive.bind, **eqn.params)
            return self._rearranged(name, bind, values[:count], values[count:])
        if name.removeprefix("reduce_") in primitives.REDUCTIONS and name.startswith("reduce_"):
            return [self._reduced(eqn, values[0])]
        if name.removeprefix("cum") in primitives.REDUCTIONS and name.startswith("cum"):
            return [self._accumulated(eqn, values[0])]
        if own_rule := getattr(self, "_on_" + name.replace("-", "_"), None):
            return own_rule(eqn, values)
        return [self._elementwise(eqn, values)]

    def _call(self, eqn: Equation, values: list[Any]) -> list[Value]:
        operands = tuple(v.aval for v in eqn.invars)
        name = eqn.params.get("name", "") if eqn.primitive.name not in _CUSTOM_CALLS else ""
        if all(operand.dtype.kind == "f" for operand in operands):
            for fn, rule in _COMPOSITES.get(len(operands), {}).items():
                if _text(eqn) in _texts_of(fn, operands):
                    return [_each(rule, *map(self.scalars, values))]
        try:
            return self.run(_inner(eqn), values)
        except CannotEnclose as error:  # the user knows the function's name, and not those of its parts
            raise CannotEnclose(f"{error}, in `{name.strip('_')}`" if name else str(error)) from None

    def _elementwise(self, eqn: Equation, values: list[Any]) -> np.ndarray:
        settings = [np.array(eqn.params[key], object) for key in ("y", "rounding_method") if key in eqn.params]
        return _each(_rule_for(eqn.primitive.name, eqn), *map(self.scalars, values), *settings)

    def _on_convert_element_type(self, eqn: Equation, values: list[Any]) -> list[Value]:
        old = eqn.invars[0].aval.dtype
        new = eqn.outvars[0].aval.dtype
        return [_each(lambda x: primitives.converted(x, old, new), values[0])]

    def _reduced(self, eqn: Equation, array: np.ndarray) -> Value:
        shape = eqn.outvars[0].aval.shape
        if not array.size:
            return _computed(functools.partial(eqn.primitive.bind, **eqn.params), _zeros(eqn.invars[0]))[0]
        reduce = primitives.REDUCTIONS[eqn.primitive.name.removeprefix("reduce_")]
        axes = eqn.params["axes"]
        rows = np.moveaxis(array, axes, range(-len(axes), 0)).reshape(math.prod(shape), -1)
        return _array_of([reduce(list(row)) for row in rows], shape)

    def _accumulated(self, eqn: Equation, array: np.ndarray) -> np.ndarray:
        reduce = primitives.REDUCTIONS[eqn.primitive.name.removeprefix("cum")]
        result = array.copy()
        lines = np.moveaxis(result, eqn.params["axis"], 0)[:: -1 if eqn.params["reverse"] else 1]
        for k in range(1, len(lines)):
            lines[k : k + 1] = _each(lambda *pair: reduce(pair), lines[k - 1 : k], lines[k : k + 1])
        return result

    def _on_dot_general(self, eqn: Equation, values: list[Any]) -> list[Value]:
        def by_batch(side: int) -> np.ndarray:
            """(batch, free, summed)."""
            array = self.scalars(values[side])
            summed, batch = (list(axes[side]) for axes in eqn.params["dimension_numbers"])
            free = [axis for axis in range(array.ndim) if axis not in summed + batch]
            sizes = [math.prod(array.shape[axis] for axis in axes) for axes in (batch, free, summed)]
            converted = functools.partial(primitives.converted, old=eqn.invars[side].aval.dtype, new=out.dtype)
            return _each(converted, array.transpose(batch + free + summed).reshape(sizes))

        out = eqn.outvars[0].aval
        left = by_batch(0)
        right = by_batch(1)
        if not left.shape[-1]:
            return [_zeros(eqn.outvars[0])]
        sums = [add_up(row * column) for a, b in zip(left, right, strict=True) for row in a for column in b]
        return [_array_of(sums, out.shape)]

    def _rearranged(self, name: str, move: Callable[..., Any], data: list[Value], indices: list[Any]) -> list[Value]:
        """Runs the primitive on the entries' labels, to see where each goes."""
        if not all(isinstance(index, Known) for index in indices):
            raise refuse(name, " at an index that depends on the variables")
        arrays = list(map(self.scalars, data))
        entries = [entry for array in arrays for entry in array.flat]
        starts = _FIRST_LABEL + np.cumsum([0, *(array.size for array in arrays[:-1])])
        labels = [Known(start + np.arange(a.size).reshape(a.shape)) for start, a in zip(starts, arrays, strict=True)]

        def entry(label: float) -> Any:
            is_label = 0 <= label - _FIRST_LABEL < len(entries)
            return entries[int(label - _FIRST_LABEL)] if is_label else self._tape.constant(label)

        def for_each_member(labels: np.ndarray) -> Any:
            chosen = entry(labels[0])
            for label in np.unique(labels[labels != labels[0]]):
                is_it = self._tape.constant((labels == label) | (np.isnan(labels) & np.isnan(label)))
                chosen = primitives.ELEMENTWISE["select_n"](is_it, chosen, entry(label))
            return chosen

        def collected(moved: Known) -> np.ndarray:
            array = np.asarray(moved.array)
            if not moved.varies:
                return _each(entry, array)
            return _array_of(list(map(for_each_member, array.reshape(len(array), -1).T)), array.shape[1:])

        return list(map(collected, _computed(move, *labels, *indices)))

    def _on_scatter(self, eqn: Equation, values: list[Any]) -> list[Value]:
        operand, indices, updates = values

        def move(operand: Any, updates: Any, indices: Any) -> Any:
            return jax.lax.scatter(operand, indices, updates, eqn.params["dimension_numbers"], mode=eqn.params["mode"])

        return self._rearranged("scatter", move, [operand, updates], [indices])

    def _updated(self, eqn: Equation, values: list[Any]) -> np.ndarray:
        """A scatter that combines. The transpose of one that adds gathers the place of each update."""
        operand, indices, updates = values
        if not isinstance(indices, Known) or indices.varies:
            raise refuse(eqn.primitive.name, " at an index that depends on the variables or the member")
        combine = _rule_for(primitives.UPDATES[eqn.primitive.name], eqn)
        result = self.scalars(operand).copy()
        updates = self.scalars(updates)
        scatter = functools.partial(jax.lax.scatter_add, np.zeros(result.shape), indices.array, mode=eqn.params["mode"])
        _, gather = jax.vjp(lambda u: scatter(u, eqn.params["dimension_numbers"]), np.zeros(updates.shape))
        (places,) = gather(np.arange(1.0, result.size + 1).reshape(result.shape))
        for place, update in zip(np.asarray(places, int).flat, updates.flat, strict=True):
            if place:
                result.flat[place - 1] = combine(result.flat[place - 1], update)
        return result

    def _on_scan(self, eqn: Equation, values: list[Any]) -> list[Value]:
        body = eqn.params["jaxpr"]
        length = eqn.params["length"]
        inner = getattr(body, "jaxpr", body)
        # What is scanned over has one more axis outside the body than inside.
        sliced = sum(a.aval.ndim > b.aval.ndim for a, b in zip(eqn.invars, inner.invars, strict=True))
        carried = sum(a.aval.ndim == b.aval.ndim for a, b in zip(eqn.outvars, inner.outvars, strict=True))
        fixed = len(values) - sliced - carried
        carry = values[fixed : fixed + carried]
        outputs = {}
        for k in range(length)[:: -1 if eqn.params["reverse"] else 1]:
            found = self.run(body, [*values[:fixed], *carry, *(_at(xs, k) for xs in values[fixed + carried :])])
            carry = found[:carried]
            outputs[k] = found[carried:]
        if not length:
            return [*carry, *map(_zeros, eqn.outvars[carried:])]
        return [*carry, *map(self._stacked, zip(*(outputs[k] for k in range(length)), strict=True))]

    def _stacked(self, parts: Sequence[Any]) -> Value:
        if all(isinstance(part, Known) for part in parts):
            return _computed(lambda *arrays: jnp.stack(arrays), *parts)[0]
        return np.stack(list(map(self.scalars, parts)))

    def _on_while(self, eqn: Equation, values: list[Any]) -> list[Value]:
        first = eqn.params["cond_nconsts"]
        second = first + eqn.params["body_nconsts"]
        carry = values[second:]
        for _ in range(_LONGEST_LOOP):
            (goes_on,) = self.run(eqn.params["cond_jaxpr"], values[:first] + carry)
            if not isinstance(goes_on, Known) or goes_on.varies:
                break
            if not goes_on.array:
                return carry
            carry = self.run(eqn.params["body_jaxpr"], values[first:second] + carry)
        raise refuse("while", " unless its number of turns is fixed")

    def _on_cond(self, eqn: Equation, values: list[Any]) -> list[Value]:
        which, *operands = values
        branches = eqn.params["branches"]
        if isinstance(which, Known) and not which.varies:
            return self.run(branches[int(which.array)], operands)
        cases = zip(*(self.run(branch, operands) for branch in branches), strict=True)
        return [_each(primitives.ELEMENTWISE["select_n"], *map(self.scalars, (which, *case))) for case in cases]


def _rule_for(name: str, eqn: Equation) -> Callable[..., Any]:
    is_complex = any(v.aval.dtype.kind == "c" for v in eqn.invars)
    rule = (primitives.ON_COMPLEX if is_complex else primitives.ELEMENTWISE).get(name)
    if rule is None:
        raise refuse(name, " on complex numbers" if is_complex else "")
    return rule


def _zeros(variable: Any) -> Known:
    return Known(np.zeros(variable.aval.shape, variable.aval.dtype))


def _at(value: Value, k: int) -> Value:
    if not isinstance(value, Known):
        return value[k, ...]
    return Known(value.array[:, k] if value.varies else value.array[k], value.varies)
