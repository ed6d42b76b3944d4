"""Decides which operations share a kernel on a CPU.

XLA runs each fused loop as a kernel of its own, and a solver's step is dozens of them, each too short to pay for its
dispatch. It can instead compile a whole call, control flow included, into one function, as long as the call holds
nothing that it hands to a library.

So `in_few_kernels` traces a function and rewrites its jaxpr:

1. The equations are cut into stretches of plain operations, and of others, such as calls of LAPACK.
2. Each plain stretch becomes a jaxpr of its own, from the values that it reads to those that later stretches read. It
   is run as a call with the attribute `xla_cpu_small_call`, which asks XLA for one kernel.
3. A loop or branch that is not plain throughout has its bodies rewritten in the same way.
"""

import contextlib
import functools
import gc
import itertools
import os
import warnings
from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jax.experimental.xla_metadata import set_xla_metadata
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Var, jaxpr_as_fun, jaxprs_in_params

from jaxopt_si.execution.target import current_target

Output = TypeVar("Output")

_CONTROL_FLOW = {"jit", "while", "scan", "cond"}
_PLAIN = _CONTROL_FLOW | set(
    """abs add and bitcast_convert_type broadcast_in_dim ceil clamp concatenate convert_element_type copy
    custom_jvp_call div dynamic_slice dynamic_update_slice eq floor gather ge gt integer_pow iota is_finite le
    le_to lt lt_to max min mul ne neg not optimization_barrier or pad reduce reduce_and reduce_or rem reshape
    rev round rsqrt select_n shift_left shift_right_arithmetic sign slice split sqrt square squeeze stack
    stop_gradient sub tile transpose unstack xor""".split()  # noqa: SIM905
)
_FEWEST_OPERATIONS = 12  # fewer are one fused loop anyway
_MOST_ENTRIES = 2**19  # larger work pays for its dispatch, and may be split among threads
_FIRST_UNTESTED_JAX = (0, 13)  # XLA ends the process if it dislikes a kernel, so later releases do without
_SWITCH = "JAXOPT_SI_MERGE_KERNELS"


def _call_with(fn: Callable[..., Output], **attributes: str) -> Callable[..., Output]:
    # Within a kernel, XLA fails to link a call whose one result it would split among threads. So there is a second.
    @jax.jit
    def with_spare_result(*arrays: Any) -> tuple[Output, Any]:
        with set_xla_metadata(**dict.fromkeys(attributes)):  # the calls within would inherit them
            return fn(*arrays), jnp.zeros((), bool)

    @functools.wraps(fn)
    def call(*arrays: Any) -> Output:
        # After such a call on empty arrays, XLA may fail to recognise the program's calls of LAPACK.
        has_empty_argument = any(jnp.size(leaf) == 0 for leaf in jax.tree.leaves(arrays))
        if has_empty_argument or not current_target().arranges_kernels:
            return fn(*arrays)
        with set_xla_metadata(**attributes):
            results = with_spare_result(*arrays)
        return lax.optimization_barrier(results)[0]

    return call


def own_loop(fn: Callable[..., Output]) -> Callable[..., Output]:
    """Keeps XLA from fusing other work into `fn` on a CPU, where only a short loop body is vectorised across lanes."""
    return _call_with(fn, inlineable="false")


@own_loop
def computed_once(*arrays: Any) -> Any:
    """The arrays, stored. XLA would repeat the cheap operations that make them in every loop that reads them."""
    return jax.tree.map(jnp.copy, arrays)


def rounded_once(array: Any) -> Any:
    """For a value that cancellation has made sensitive. Two loops that each compute it may round it differently."""
    return lax.optimization_barrier(computed_once(array)[0])


def in_few_kernels(fn: Callable[[Any], Any]) -> Callable[[Any], Any]:
    """`fn`, with each stretch of plain operations as one kernel. The result must not be mapped or transposed."""
    if not current_target().arranges_kernels or not _may_merge():
        return fn

    @_without_collector()
    def merged(argument: Any) -> Any:
        traced, shapes = jax.make_jaxpr(fn, return_shape=True)(argument)
        return jax.tree.unflatten(jax.tree.structure(shapes), _evaluate(traced, *jax.tree.leaves(argument)))

    return merged


@contextlib.contextmanager
def _without_collector() -> Iterator[None]:
    """Tracing makes many objects that stay, so Python would search its whole heap for cycles again and again."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


@functools.cache
def _may_merge() -> bool:
    if _SWITCH in os.environ:
        return os.environ[_SWITCH] != "0"
    if jax.__version_info__ < _FIRST_UNTESTED_JAX:
        return True
    warnings.warn(
        f"jaxopt-si has not been tested with JAX {jax.__version__}, so it does not merge kernels, and small families "
        f"run 2 to 6 times slower on a CPU. Install 'jax<{'.'.join(map(str, _FIRST_UNTESTED_JAX))}' or a newer "
        f"jaxopt-si. Or set {_SWITCH}=1 to try merging, which may end the process; {_SWITCH}=0 silences this.",
        stacklevel=1,
    )
    return False


def _is_plain(equation: JaxprEqn) -> bool:
    name = equation.primitive.name
    arrays: list[Any] = [v.aval for v in (*equation.invars, *equation.outvars)]
    if not all(isinstance(array, jax.core.ShapedArray) for array in arrays):
        return False
    if any(array.size > _MOST_ENTRIES for array in _worked_on(name, arrays)):
        return False
    if name == "dot_general":  # XLA writes its own code for a matrix times a vector
        return sorted(array.ndim for array in arrays[:2]) == [1, 2] and not any(equation.params["dimension_numbers"][1])
    inner = jaxprs_in_params(equation.params)
    return name in _PLAIN and all(_is_plain(own) for jaxpr in inner for own in jaxpr.eqns)


def _worked_on(name: str, arrays: list[Any]) -> list[Any]:
    """Of an operation's operands and results, those whose size tells its work."""
    if name in ("gather", "dynamic_slice", "dynamic_update_slice"):
        return arrays[1:2] if name == "dynamic_update_slice" else arrays[1:]
    return [] if name in (*_CONTROL_FLOW, "reshape", "optimization_barrier") else arrays


def _size(equations: Sequence[JaxprEqn]) -> int:
    return sum(1 + sum(_size(jaxpr.eqns) for jaxpr in jaxprs_in_params(own.params)) for own in equations)


def _evaluate(traced: ClosedJaxpr, *arguments: Any) -> list[Any]:
    jaxpr = traced.jaxpr
    values = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*traced.consts, *arguments], strict=True))
    stretches = [(plain, list(own)) for plain, own in itertools.groupby(jaxpr.eqns, _is_plain)]
    last_use = {v: k for k, (_, own) in enumerate(stretches) for e in own for v in e.invars if isinstance(v, Var)}
    last_use |= {v: len(stretches) for v in jaxpr.outvars if isinstance(v, Var)}
    for k, (plain, equations) in enumerate(stretches):
        inputs = list(dict.fromkeys(v for e in equations for v in e.invars if isinstance(v, Var) and v in values))
        outputs = [v for e in equations for v in e.outvars if last_use.get(v, k) > k]
        equations = equations if plain else list(map(_with_merged_bodies, equations))
        debug_info = jaxpr.debug_info.with_unknown_names()
        part = Jaxpr([], inputs, outputs, equations, jaxpr.effects, debug_info)
        run = jaxpr_as_fun(ClosedJaxpr(part, []))
        if plain and _size(equations) >= _FEWEST_OPERATIONS:
            run = functools.partial(_as_one_kernel, run)
        values.update(zip(outputs, run(*(values[v] for v in inputs)), strict=True))
    return [values[v] if isinstance(v, Var) else v.val for v in jaxpr.outvars]


def _as_one_kernel(run: Callable[..., Any], *arguments: Any) -> list[Any]:
    # XLA aborts on a kernel that does not use one of its arguments. So an inner call takes them all, a barrier keeps
    # constants from being copied in, and empty ones, whose uses XLA removes, are not passed.
    def with_empty_ones(*filled: Any) -> list[Any]:
        given = iter(filled)
        return run(*(next(given) if a.size else jnp.zeros(a.shape, a.dtype) for a in arguments))

    kernel = _call_with(own_loop(with_empty_ones), inlineable="false", xla_cpu_small_call="true")
    return kernel(*lax.optimization_barrier([a for a in arguments if a.size]))


def _with_merged_bodies(equation: JaxprEqn) -> JaxprEqn:
    def merged(value: Any) -> Any:
        if isinstance(value, ClosedJaxpr):
            return jax.make_jaxpr(functools.partial(_evaluate, value))(*value.in_avals)
        return value

    if equation.primitive.name not in _CONTROL_FLOW:
        return equation
    params = {name: tuple(map(merged, v)) if name == "branches" else merged(v) for name, v in equation.params.items()}
    return equation.replace(params=params)
