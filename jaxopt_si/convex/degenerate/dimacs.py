"""The six DIMACS error measures."""

from collections.abc import Mapping
from typing import Any

from jaxopt_si.core.calls import public_call
from jaxopt_si.core.cone_types import are_second_order
from jaxopt_si.core.inputs import make_program
from jaxopt_si.core.precision import in_float64
from jaxopt_si.core.program import cone_heads
from jaxopt_si.core.result import Result
from jaxopt_si.core.tracing import library_for
from jaxopt_si.core.types import Data
from jaxopt_si.formats.problem import Problem


@public_call
def dimacs_errors(problem: Problem | Mapping[str, Any], result: Result) -> Data:
    """The six error measures of the seventh DIMACS challenge (Mittelmann, 2003). Slacks are recomputed from x.

    Args:
        problem: What `read` returns, or a dict of the arguments of `solve_socp`. Inequalities count as cones.
        result: That of a convex solver on it.

    Returns:
        (..., 6): primal equality, primal cone, dual equality, dual cone, objective gap and complementarity.

    Example:
        >>> from jaxopt_si import solve_lp
        >>> problem = {"c": [1, 2], "A_eq": [[1, 1]], "b_eq": [1], "lower": 0}
        >>> bool(abs(dimacs_errors(problem, solve_lp(**problem))).max() < 1e-6)
        True
    """
    if not isinstance(result, Result):
        raise TypeError(f"result is a {type(result).__name__}; expected that of a convex solver, which has duals")
    if isinstance(problem, Mapping) and any(problem.get(name) is not None for name in ("b_lb", "soft")):
        raise ValueError("dimacs_errors takes neither b_lb nor soft; write those as rows and variables")
    with in_float64():
        p = make_program(**(problem if isinstance(problem, Mapping) else problem.arrays()))
    if not are_second_order(p.cones):
        raise ValueError("dimacs_errors takes second-order cones only")
    library = library_for((p, result))
    x = library.asarray(result.x)
    arrays = {name: library.asarray(a) for name, a in p.arrays().items()}
    z = {name: library.asarray(getattr(result, f"dual_{name}")) for name in ("ub", "eq", "cone", "lower", "upper")}
    rhs = {}
    slack = {}
    Px = 0 * x
    if p.P is not None:
        Px = library.sum((arrays["P"] + arrays["P"].mT) * x[..., None, :], axis=-1) / 2
    stationarity = Px + arrays["c"] - z["lower"] + z["upper"]
    for name, (A, b) in {"ub": ("A_ub", "b_ub"), "eq": ("A_eq", "b_eq"), "cone": ("G", "h")}.items():
        rhs[name] = arrays[b]
        slack[name] = arrays[b] - library.sum(arrays[A] * x[..., None, :], axis=-1)
        stationarity = stationarity + library.sum(arrays[A] * z[name][..., None], axis=-2)
    for name, sign in {"lower": -1, "upper": 1}.items():
        if name in arrays:
            rhs[name] = sign * arrays[name]
            slack[name] = sign * (arrays[name] - x)

    def present(v: Any) -> Any:
        return library.where(library.isinf(v), 0, v)

    def outside(parts: dict[str, Any]) -> Any:
        cones = library.split(parts["cone"], cone_heads(p.cones)[1:], axis=-1) if p.cones else []
        depths = [library.linalg.norm(v[..., 1:], axis=-1) - v[..., 0] for v in cones]
        depths += [library.max(-parts[name], axis=-1, initial=0) for name in parts.keys() - {"cone", "eq"}]
        return library.max(library.stack(depths), axis=0)

    largest_sides = [library.max(abs(present(b)), axis=-1, initial=0) + 0 * x[..., 0] for b in rhs.values()]
    b_size = 1 + library.max(library.stack(largest_sides), axis=0)
    c_size = 1 + abs(arrays["c"]).max(axis=-1)
    curved = library.sum(Px * x, axis=-1) / 2
    primal = library.sum(arrays["c"] * x, axis=-1) + curved
    dual = -curved - sum(library.sum(present(b) * z[name], axis=-1) for name, b in rhs.items())
    pairing = sum(library.sum(present(s) * z[name], axis=-1) for name, s in slack.items() if name != "eq")
    size = 1 + abs(primal) + abs(dual)
    errors = [library.linalg.norm(slack["eq"], axis=-1) / b_size, outside(slack) / b_size]
    errors += [library.linalg.norm(stationarity, axis=-1) / c_size, outside(z) / c_size]
    return library.stack([*errors, (primal - dual) / size, pairing / size], axis=-1)
