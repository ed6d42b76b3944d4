"""Has XLA compute each sine, exponential or quotient of a user's function once.

On a CPU it fuses such a call into every loop that reads it, and a Hessian has hundreds of those.
"""

from collections.abc import Callable, Sequence
from typing import Any

import jax
from jax.extend.core import Literal

from jaxopt_si.core.types import PyTree
from jaxopt_si.execution.kernels import computed_once
from jaxopt_si.execution.target import current_target

_COSTLY = frozenset("div pow sin cos tan asin acos atan atan2 sinh cosh tanh exp expm1 log log1p logistic erf".split())  # noqa: SIM905


def with_costly_values_stored(fn: Callable[..., PyTree], *arguments: PyTree) -> PyTree:
    """`fn(*arguments)`, which must not be differentiated any further."""
    if not current_target().arranges_kernels:
        return fn(*arguments)
    traced, shapes = jax.make_jaxpr(fn, return_shape=True)(*arguments)
    return jax.tree.unflatten(jax.tree.structure(shapes), _evaluated(traced, jax.tree.leaves(arguments), {}))


def _evaluated(traced: Any, arguments: Sequence[Any], known: dict) -> list[Any]:
    """`known` has the costly values so far, with the operands by whose identity they are found."""
    jaxpr = traced.jaxpr
    values = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*traced.consts, *arguments], strict=True))

    def read(variables: Sequence[Any]) -> list[Any]:
        return [v.val if isinstance(v, Literal) else values[v] for v in variables]

    for equation in jaxpr.eqns:
        operands = read(equation.invars)
        key = equation.primitive.name, *map(id, operands)
        if key[0] == "jit":
            results = _evaluated(equation.params["jaxpr"], operands, known)
        elif key in known:
            results = known[key][0]
        else:
            results = _bound(equation, operands)
        if key[0] in _COSTLY and key not in known:
            results = computed_once(*results)
            known[key] = results, operands
        values.update(zip(equation.outvars, results, strict=True))
    return read(jaxpr.outvars)


def _bound(equation: Any, operands: list[Any]) -> list[Any]:
    found = equation.primitive.bind(*operands, **equation.primitive.get_bind_params(equation.params))
    return found if equation.primitive.multiple_results else [found]
