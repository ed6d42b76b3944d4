"""The table of JAX's primitives that can be enclosed, each in terms of `expressions`."""

import functools
import math
import operator
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from jaxopt_si.enclosures import elementary as rules
from jaxopt_si.enclosures.expressions import CannotEnclose, Scalar, total


@dataclass(frozen=True)
class Complex:
    re: Scalar
    im: Scalar

    def __mul__(self, other: "Complex") -> "Complex":
        return Complex(self.re * other.re - self.im * other.im, self.re * other.im + self.im * other.re)

    def __pow__(self, exponent: int) -> "Complex":
        if exponent < 0:
            return (self**-exponent).reciprocal()
        return _in_pairs(operator.mul, [self] * exponent) if exponent else Complex(self.re.lift(1), self.re.lift(0))

    def reciprocal(self) -> "Complex":
        return self.conjugate().scaled(self.squared_size() ** -1)

    def scaled(self, factor: Scalar) -> "Complex":
        return Complex(self.re * factor, self.im * factor)

    def conjugate(self) -> "Complex":
        return Complex(self.re, -self.im)

    def squared_size(self) -> Scalar:
        return self.re**2 + self.im**2


def add_up(values: Sequence[Any]) -> Any:
    if isinstance(values[0], Complex):
        return Complex(total(z.re for z in values), total(z.im for z in values))
    return total(values)


def _through(rule: rules.Elementary) -> Callable[[Scalar], Scalar]:
    return lambda x: x.through(rule)


_exp, _log, _abs, _floor, _sign = map(_through, (rules.EXP, rules.LOG, rules.ABS, rules.FLOOR, rules.SIGN))


def _minimum(a: Scalar, b: Scalar) -> Scalar:
    return -(-a).maximum(b if b.is_number(0) else -b)


def _equals(a: Scalar, b: Scalar) -> Scalar:
    return a.exceeds(a, True) if a is b else a.exceeds(b, True) * b.exceeds(a, True)


def _power(base: Scalar, exponent: Scalar) -> Scalar:
    if not exponent.is_constant or exponent.roundings:
        # A negative number has powers at whole exponents only, about which nothing is claimed.
        return base.exceeds(0, True).chooses(_exp(exponent * _log(base)), base.through(rules.ANYTHING))
    exponents = np.atleast_1d(exponent.offset)
    if len(exponents) == 1 and np.isfinite(exponents[0]):
        return base ** exponents[0]
    value = _exp(exponent * _log(base))
    for whole in np.unique(exponents[exponents % 1 == 0]):
        value = base.tape.constant(exponents == whole).chooses(base**whole, value)
    return value


def _arctan2(y: Scalar, x: Scalar) -> Scalar:
    """Each quotient is taken where its divisor is the larger."""
    side = 2 * y.exceeds(0, True) - 1
    along = (y / x).through(rules.ARCTAN) + math.pi * side * (-x).exceeds(0)
    across = math.pi / 2 * side - (x / y).through(rules.ARCTAN)
    return _abs(y).exceeds(_abs(x)).chooses(across, along)


def truncated(x: Scalar) -> Scalar:
    return _sign(x) * _floor(_abs(x))


def _rounded(x: Scalar, to_even: bool) -> Scalar:
    if not x.grid:
        return _floor(x + 0.5)  # the sum's round-off covers both choices at a tie
    up = _floor(x + 0.5)
    goes_down = up - 2 * _floor(up / 2) if to_even else (-x).exceeds(0)
    return up - _equals(up, x + 0.5) * goes_down


def _select(which: Scalar, *cases: Any) -> Any:
    if isinstance(cases[0], Complex):
        return Complex(_select(which, *(z.re for z in cases)), _select(which, *(z.im for z in cases)))
    return cases[0] if len(cases) == 1 else which.chooses(_select(which - 1, *cases[1:]), cases[0])


def _polynomial(x: Scalar, *coefficients: Scalar) -> Scalar:
    """By Horner's rule. The constant coefficient comes first."""
    return functools.reduce(lambda higher, coefficient: higher * x + coefficient, reversed(coefficients))


ELEMENTWISE: dict[str, Callable[..., Any]] = {
    "add": operator.add,
    "add_any": operator.add,
    "sub": operator.sub,
    "neg": operator.neg,
    "mul": operator.mul,
    "div": operator.truediv,
    "rem": lambda a, b: a - b * truncated(a / b),
    "fma": lambda a, b, c: a * b + c,
    "fmuladd": lambda a, b, c: a * b + c,
    "square": lambda x: x**2,
    "one_minus_square": lambda x: 1 - x**2,
    "integer_pow": operator.pow,
    "pow": _power,
    "polynomial": _polynomial,
    "sqrt": lambda x: x**0.5,
    "rsqrt": lambda x: x**-0.5,
    "cbrt": lambda x: x.through(rules.RELU) ** (1 / 3) - (-x).through(rules.RELU) ** (1 / 3),
    "exp": _exp,
    "exp2": lambda x: _exp(x * math.log(2)),
    "expm1": lambda x: _exp(x) - 1,
    "log": _log,
    "log1p": lambda x: _log(1 + x).blurred(256),
    "log2": lambda x: _log(x) / math.log(2),
    "sin": _through(rules.SIN),
    "cos": _through(rules.COS),
    "tan": _through(rules.TAN),
    "asin": _through(rules.ARCSIN),
    "acos": lambda x: math.pi / 2 - x.through(rules.ARCSIN),
    "atan": _through(rules.ARCTAN),
    "atan2": _arctan2,
    "sinh": _through(rules.SINH),
    "cosh": _through(rules.COSH),
    "tanh": _through(rules.TANH),
    "asinh": _through(rules.ARCSINH),
    "acosh": lambda x: 2 * (((x - 1) / 2) ** 0.5).through(rules.ARCSINH),
    "atanh": lambda x: (_log(1 + x) - _log(1 - x)).blurred(256) / 2,
    "logistic": _through(rules.LOGISTIC),
    "erf": lambda x: 1 - x.through(rules.ERFC),
    "erfc": _through(rules.ERFC),
    "abs": _abs,
    "max": Scalar.maximum,
    "min": _minimum,
    "clamp": lambda low, x, high: _minimum(x.maximum(low), high),
    "sign": _sign,
    "floor": _floor,
    "ceil": _through(rules.CEIL),
    "round": _rounded,
    "gt": Scalar.exceeds,
    "ge": lambda a, b: a.exceeds(b, True),
    "lt": lambda a, b: b.exceeds(a),
    "le": lambda a, b: b.exceeds(a, True),
    "eq": _equals,
    "ne": lambda a, b: 1 - _equals(a, b),
    "is_finite": lambda x: x.lift(np.inf).exceeds(_abs(x)),
    "and": operator.mul,
    "or": Scalar.maximum,
    "xor": lambda a, b: _abs(a - b),
    "not": lambda a: 1 - a,
    "select_n": _select,
    "complex": Complex,
}


def _rescaled(name: str, before: float, after: float) -> Callable[..., Scalar]:
    """after * f(before * x), for the table's function of that name."""
    rule = ELEMENTWISE[name]
    return lambda *operands: after * rule(*(before * x for x in operands))


# Angles in half turns, and logarithms to the base two.
ELEMENTWISE |= {f"{name}pi": _rescaled(name, math.pi, 1) for name in ("sin", "cos", "tan")}
ELEMENTWISE |= {f"{name}pi": _rescaled(name, 1, 1 / math.pi) for name in ("asin", "acos", "atan", "atan2")}
ELEMENTWISE |= {"exp2m1": _rescaled("expm1", math.log(2), 1), "log2p1": _rescaled("log1p", 1, 1 / math.log(2))}

ON_COMPLEX: dict[str, Callable[..., Any]] = {
    "add": lambda a, b: add_up([a, b]),
    "sub": lambda a, b: Complex(a.re - b.re, a.im - b.im),
    "neg": lambda z: Complex(-z.re, -z.im),
    "mul": operator.mul,
    "div": lambda a, b: (a * b.conjugate()).scaled(b.squared_size() ** -1),
    "exp": lambda z: Complex(z.im.through(rules.COS), z.im.through(rules.SIN)).scaled(
        _exp(z.re) if z.re.terms else z.re.lift(1)
    ),
    "abs": lambda z: z.squared_size() ** 0.5,
    "square": lambda z: z**2,
    "integer_pow": operator.pow,
    "conj": Complex.conjugate,
    "real": lambda z: z.re,
    "imag": lambda z: z.im,
    "select_n": _select,
}

# Primitives that mean something else on whole numbers than on reals or truth values.
NOT_ON_INTEGERS = {"div", "and", "or", "xor", "not", "reduce_and", "reduce_or"}


# Primitives whose result may leave the range of its type, if that holds whole numbers or truth values.
OVERFLOWING = {"add", "add_any", "sub", "neg", "mul", "abs", "square", "integer_pow", "pow", "dot_general"}
OVERFLOWING |= {"reduce_sum", "reduce_prod", "cumsum", "cumprod", "scatter-add", "scatter-sub", "scatter-mul"}

# How each kind of scatter combines an entry with an update.
UPDATES: dict[str, str] = {f"scatter-{name}": name for name in ("add", "sub", "mul", "min", "max")}


def _in_pairs(combine: Callable[[Any, Any], Any], values: Sequence[Any]) -> Any:
    """A balanced tree keeps the graph shallow."""
    half = len(values) // 2
    return combine(_in_pairs(combine, values[:half]), _in_pairs(combine, values[half:])) if half else values[0]


# Each reduces a sequence that is not empty.
REDUCTIONS: dict[str, Callable[[Sequence[Any]], Any]] = {"sum": add_up} | {
    name: functools.partial(_in_pairs, combine)
    for name, combine in dict(prod=operator.mul, max=Scalar.maximum, min=_minimum).items()
}
REDUCTIONS |= {"and": REDUCTIONS["prod"], "or": REDUCTIONS["max"]}

# These only move entries about. The number says how many leading operands are data; the rest are indices.
REARRANGING: dict[str, int | None] = {"gather": 1, "dynamic_slice": 1, "dynamic_update_slice": 2}
REARRANGING |= dict.fromkeys(("pad", "split", "stack", "unstack", "tile", "rev", "transpose", "concatenate"))


def _broadcast(x: np.ndarray, shape: tuple[int, ...], broadcast_dimensions: tuple[int, ...], **_: Any) -> np.ndarray:
    new_axes = tuple(axis for axis in range(len(shape)) if axis not in broadcast_dimensions)
    return np.broadcast_to(np.expand_dims(x, new_axes), shape)


def _slice(x: Any, start_indices: Any, limit_indices: Any, strides: Any, **_: Any) -> np.ndarray:
    return x[(*map(slice, start_indices, limit_indices, strides or [1] * x.ndim), ...)]


# The most common of those, in NumPy, which spares a compilation for each.
VIEWS: dict[str, Callable[..., np.ndarray]] = {
    "slice": _slice,
    "squeeze": lambda x, dimensions, **_: x.squeeze(tuple(dimensions)),
    "reshape": lambda x, new_sizes, dimensions, **_: x.transpose(dimensions or range(x.ndim)).reshape(new_sizes),
    "broadcast_in_dim": _broadcast,
}
VIEWS |= dict.fromkeys(("copy", "stop_gradient", "name", "device_put", "reduce_precision"), lambda x, **_: x)


def converted(x: Any, old: np.dtype, new: np.dtype) -> Any:
    """A change of precision counts as none: what is bounded is the function of real numbers."""
    if old.kind == "c":
        return x if new.kind == "c" else converted(x.re, np.dtype(float), new)
    if new.kind == "c":
        return Complex(x, x.lift(0))
    if new.kind == "b" and old.kind != "b":
        return 1 - _equals(x, x.lift(0))
    if new.kind not in "iu" or np.can_cast(old, new):
        return x
    if old.kind in "iu":
        return within_type(x, new)
    # A real number stops at the ends of the type, and NaN becomes zero.
    least, largest = (x.lift(float(end)) for end in (np.iinfo(new).min, np.iinfo(new).max))
    whole = _minimum(truncated(x).maximum(least), largest)
    return x.exceeds(x, True).chooses(whole, x.lift(0))


def within_type(x: Scalar, dtype: np.dtype) -> Scalar:
    """A sum of truth values is their "or", and whole numbers wrap around."""
    if dtype.kind == "b":
        return x.exceeds(0)
    span = 2.0 ** (8 * dtype.itemsize)
    return x - span * _floor((x + (0.5 - np.iinfo(dtype).min)) * (1 / span))


def log_add_exp(a: Scalar, b: Scalar) -> Scalar:
    if b.is_constant and not np.isfinite(b.offset).all():
        a, b = b, a
    return b + (a - b).through(rules.SOFTPLUS)


def hypot(a: Scalar, b: Scalar) -> Scalar:
    return (a**2 + b**2) ** 0.5


def sinc(x: Scalar) -> Scalar:
    angle = math.pi * x
    return _equals(x, x.lift(0)).chooses(x.lift(1), angle.through(rules.SIN) / angle)


def normal_distribution(x: Scalar) -> Scalar:
    return (x * -math.sqrt(0.5)).through(rules.ERFC) / 2


def refuse(name: str, where: str = "") -> CannotEnclose:
    return CannotEnclose(f"there is no rule for bounding the operation `{name}`{where}")
