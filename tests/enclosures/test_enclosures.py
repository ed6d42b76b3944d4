"""No sampled value, slope or wanted point may ever lie outside its enclosure."""

import contextlib

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.scipy import special, stats

from jaxopt_si.core.functions import make_params, stage
from jaxopt_si.enclosures.expressions import CannotEnclose
from jaxopt_si.enclosures.graph import graph_of
from jaxopt_si.enclosures.intervals import TINY, Interval, point
from jaxopt_si.enclosures.models import DEFINED, UNDEFINED
from jaxopt_si.enclosures.sweeps import contract, enclose, gradient

NAMES = (
    "exp exp2 expm1 log log1p log2 log10 sqrt cbrt square reciprocal sin cos tan arcsin arccos arctan sinh cosh tanh"
)
NAMES += " arcsinh arccosh arctanh abs sign floor ceil round sinc"
ACTIVATIONS = "relu relu6 sigmoid softplus silu gelu elu celu selu leaky_relu log_sigmoid soft_sign hard_tanh mish"
UNARY = {name: getattr(jnp, name) for name in NAMES.split()}
UNARY |= {name: getattr(jax.nn, name) for name in [*ACTIVATIONS.split(), "hard_swish", "squareplus"]}
UNARY |= {f"power {p}": lambda x, p=p: x**p for p in (2, 3, 4, 7, -1, -2, -3, 0.3, 1.5, -0.7, 2.0)}
UNARY |= {"erf": special.erf, "erfc": special.erfc, "rsqrt": lax.rsqrt, "entr": special.entr, "ndtr": special.ndtr}
NEWER = "sinpi cospi tanpi asinpi acospi atanpi exp2m1 log2p1"
UNARY |= {name: getattr(lax, name) for name in NEWER.split() if hasattr(lax, name)}
UNARY |= {
    "Cauchy's distribution": stats.cauchy.cdf,
    "polynomial": lambda x: lax.polynomial(x, [1.0, -2.0, 0.5]) if hasattr(lax, "polynomial") else x,
    "x log x": lambda x: x * jnp.log(x),
    "exact gelu": lambda x: jax.nn.gelu(x, approximate=False),
    "guarded log": lambda x: jnp.where(x > 0, jnp.log(x), 3.0),
    "compared NaN": lambda x: jnp.where(jnp.sqrt(x) > 1, 1.0, x),
    "to integer": lambda x: jnp.clip(x, -1e6, 1e6).astype(int).astype(float),
}
BINARY = {name: getattr(jnp, name) for name in ["add", "subtract", "multiply", "divide", "maximum", "minimum", "power"]}
BINARY |= {name: getattr(jnp, name) for name in ["arctan2", "hypot", "logaddexp", "fmod"]}
BINARY |= {
    "where": lambda a, b: jnp.where((a > b) | (b == 1), a, -b),
    "cond": lambda a, b: lax.cond(a <= 2 * b, jnp.sin, jnp.negative, a),
    "complex": lambda a, b: jnp.abs((1 + 2j * jnp.exp(lax.complex(0.0, a))) / lax.complex(3.0, b)),
}
WEIGHTS = np.random.default_rng(0).standard_normal((3, 8, 8))


@jax.custom_jvp
def with_own_derivative(x):
    return x**3


with_own_derivative.defjvp(lambda x, dx: (x[0] ** 3, 3 * x[0] ** 2 * dx[0]))
ON_ARRAYS = {
    "network": lambda x: jax.nn.relu(jnp.tanh(x @ WEIGHTS[0, :2]) @ WEIGHTS[1]) @ WEIGHTS[2, :, :2],
    "softmax": lambda x: jnp.append(jax.nn.softmax(x), jax.nn.logsumexp(x)),
    "quadratic": lambda x: jnp.einsum("i,ij,j", x, WEIGHTS[0, :2, :2], x) + jnp.linalg.norm(jnp.outer(x, x[::-1])),
    "indexing": lambda x: jnp.tile(x, 2)[jnp.array([3, 0, 0])].at[1].set(2).at[jnp.array([0, 0])].add(x) ** 2,
    "padding": lambda x: jnp.cumprod(jnp.cumsum(jnp.pad(x, 1, constant_values=1.5))) + jnp.prod(x) - jnp.min(x),
    "scan": lambda x: lax.scan(lambda c, w: (c * x[1] + w, jnp.sin(c)), x[0], WEIGHTS[0, 0, :3], reverse=True)[1],
    "loops": lambda x: lax.while_loop(lambda s: s[0] < 2, lambda s: (s[0] + 1, jnp.cos(s[1]) * x), (0, x))[1],
    "calls": lambda x: jax.checkpoint(jax.jit(with_own_derivative))(x) + lax.fori_loop(0, 2, lambda k, s: s + x[k], x),
    "gradient": jax.grad(lambda x: jnp.sum(jnp.sin(x[0] * x) ** 2)),
}


def call(fn, x):
    return fn(x)


def graph_for(fn, n, params=None):
    return graph_of(call, stage("f", fn, ((n,),), make_params(params, params is not None)), n)


def boxes(rng, n, count=300):
    """Huge ones, tiny ones, points, and some that end at a pole or a kink."""
    special_points = rng.choice([0, 0, 1, -1, 0.5, np.pi / 2, -np.pi, 3, 6], (n, count))
    anchor = rng.standard_normal((n, count)) * 10.0 ** rng.choice([-8, -1, 0, 0, 0, 0.5, 1, 2.5, 9], (n, count))
    anchor = np.where(rng.random((n, count)) < 0.3, special_points, anchor)
    width = rng.random((n, count)) * 10.0 ** rng.choice([-99, -14, -7, -3, -1, -1, 0, 0, 1, 3, 12], count)
    share = rng.choice([0, 1, 0.5, 0.1], (n, count))
    return Interval(anchor - share * width, anchor + (1 - share) * width)


def sweeps(graph, box, weights, wanted):
    first = enclose(graph, box, 1)
    return (
        first.outputs,
        enclose(graph, box, 2).outputs,
        gradient(graph, first, weights),
        contract(graph, first, wanted),
    )


def assert_none(is_wrong, box, x, values, *shown):
    for sample, _, k in np.argwhere(is_wrong)[:1]:
        pytest.fail(str(jax.tree.map(lambda leaf, k=k: leaf[..., k].tolist(), (box, x[sample], values[sample], shown))))


@np.errstate(all="ignore")
def assert_enclosed(fn, n, seed=0, run=sweeps):
    rng = np.random.default_rng(seed)
    graph, box = graph_for(fn, n), boxes(rng, n)
    share = rng.uniform(-0.2, 1.2, (24, *box.lower.shape))
    x = np.clip(box.lower + share * (box.upper - box.lower), box.lower, box.upper)
    both = jax.vmap(lambda x: (jnp.ravel(fn(x)), jax.jacfwd(lambda x: jnp.sum(fn(x)))(x)), 1, 1)
    values, slopes = map(np.asarray, jax.jit(jax.vmap(both))(x))
    is_finite = np.isfinite(values)
    wanted = Interval(np.fmin(values[0], values[1]), np.fmax(values[0], values[1])).without_nan()
    *enclosures, bounds, (smaller, is_empty) = jax.device_get(run(graph, box, point(np.ones_like(values[0])), wanted))
    assert not any(np.isnan(leaf).any() for leaf in jax.tree.leaves((enclosures, bounds, smaller)))

    u = np.nan_to_num((x - box.centre) / box.radius)
    i, j = np.triu_indices(n)
    monomials = np.concatenate([np.ones_like(u[:, :1]), u, u[:, i] * u[:, j]], axis=1)
    for found in enclosures:
        assert_none(~(found.range + Interval(-TINY, TINY)).holds(values) & is_finite, box, x, values, found.range)
        modelled = np.einsum("stb,tkb->skb", monomials[:, : len(found.terms)], found.terms)
        assert_none(
            (abs(modelled - values) > found.error + 1e-15 * found.size + TINY) & is_finite, box, x, values, found
        )
        assert_none(is_finite & (found.doubt == UNDEFINED), box, x, values)

    is_regular = is_finite.all(axis=1, keepdims=True) & (enclosures[0].doubt == DEFINED).all(axis=0)
    slack = 1e-9 * (1 + abs(slopes))  # JAX's own derivatives are rounded too
    is_inside = (bounds.lower - slack <= slopes) & (slopes <= bounds.upper + slack)
    assert_none(~is_inside & is_regular & np.isfinite(slopes), box, x, slopes, bounds)
    is_wanted = (wanted.holds(values) & is_finite).all(axis=1)
    assert_none(is_wanted[:, None] & (~smaller.holds(x) | is_empty), box, x, values, wanted, smaller)


@pytest.mark.parametrize("name", UNARY)
def test_each_function_of_one_variable(name):
    assert_enclosed(lambda x: UNARY[name](x[0]), 1)


@pytest.mark.parametrize("name", BINARY)
def test_each_function_of_two(name):
    assert_enclosed(lambda x: BINARY[name](x[0], x[1]), 2)


@pytest.mark.parametrize("name", ON_ARRAYS)
@pytest.mark.quick
def test_functions_of_arrays(name):
    assert_enclosed(ON_ARRAYS[name], 2)


AT_SINGULARITIES = {
    "clipped pole": lambda x: jnp.clip(1 / x[0], -1, 1) + x[1],
    "0 / 0": lambda x: jnp.where(jnp.isnan(x[0] / x[1]), -5.0, 1.0),
    "0 times infinity": lambda x: jnp.where(jnp.isnan(x[0] * jnp.log(x[1])), -5.0, 1.0),
    "masked": lambda x: jnp.nan_to_num(jnp.where(np.array([True, False]), x, -jnp.inf), neginf=0),
    "relative entropy": lambda x: x[0] * jnp.log(x[0] / x[1]),
    "complex powers": lambda x: jnp.abs(lax.complex(x[0], x[1]) ** 2 + lax.complex(x[1], 1.0) ** -3),
}
UPDATES = {name: lambda x, name=name: getattr(x.at[0], name)(x[1]) for name in ("multiply", "min", "max")}


@pytest.mark.parametrize("name", AT_SINGULARITIES | UPDATES)
def test_singularities_and_updates(name):
    assert_enclosed((AT_SINGULARITIES | UPDATES)[name], 2)


ON_ANY_TYPE = {
    "cast": lambda v: v,
    "sum": lambda v: v[0] + v[1],
    "product": lambda v: v[0] * v[1],
    "dot": lambda v: v @ v,
    "total": lambda v: jnp.sum(v, dtype=v.dtype),
    "largest": lambda v: jnp.maximum(v[0], v[1]),
    "compared": lambda v: v[0] >= v[1],
    "narrowed": lambda v: v.astype(jnp.int8),
    "quotient": lambda v: v[0] // v[1],
    "bits": lambda v: v[0] & v[1],
}


@pytest.mark.parametrize(
    "dtype", ["bool", "int8", "uint8", "int16", "uint16", "int32", "uint32", "float16", "bfloat16"]
)
def test_every_type_is_modelled_as_jax_computes_it_or_refused(dtype):
    modelled = []
    for name, rule in ON_ANY_TYPE.items():
        if name == "bits" and "float" in dtype:
            continue
        with contextlib.suppress(CannotEnclose), jax.numpy_dtype_promotion("standard"):
            assert_enclosed(lambda x, rule=rule: rule(x.astype(dtype)).astype(float), 2)
            modelled.append(name)
    assert modelled == [] if "float" in dtype else len(modelled) >= 8


@pytest.mark.parametrize("name", ["arctanh", "arcsinh", "arccosh", "log1p", "expm1", "tanh", "sinh", "cosh"])
@np.errstate(all="ignore")
def test_points_enclose_xlas_own_rounding(name):
    x = np.random.default_rng(0).uniform(-1, 1, (1, 100_000)) + 2 * (name == "arccosh")
    found = enclose(graph_for(lambda x: UNARY[name](x[0]), 1), point(x), 1).outputs.range
    assert found.holds(np.asarray(UNARY[name](x))).all()


def composition(seed):
    rng = np.random.default_rng(seed)

    def grow(depth):
        if not depth:
            weights = rng.choice([0, 1, -1, 0.3, 2], 3)
            return lambda x: weights[:2] @ x + weights[2]
        table, count = (UNARY, 1) if rng.random() < 0.5 else (BINARY, 2)
        fn, parts = table[rng.choice(list(table))], [grow(rng.integers(depth // 2, depth)) for _ in range(count)]
        return lambda x: fn(*(part(x) for part in parts))

    return grow(3)


@pytest.mark.parametrize("seed", range(40))
def test_random_compositions(seed):
    assert_enclosed(composition(seed), 2, seed)


def test_compiled_sweeps_hold_too():
    def fn(x):
        return jnp.stack([jnp.tanh(x[0]) * jnp.sin(x[1]), jnp.maximum(jnp.exp(x[0]), jnp.log(x[1]))])

    assert_enclosed(fn, 2, run=jax.jit(sweeps))


@pytest.mark.parametrize("name", ["exp", "log", "sin", "tan", "arcsin", "gelu", "softplus", "erf", "power 1.5"])
@np.errstate(all="ignore")
def test_errors_shrink_at_the_models_order(name):
    graph, radii = graph_for(lambda x: UNARY[name](x[0] * x[1]), 2), np.array([1e-2, 1e-3])
    box = Interval(np.array([[0.5], [0.7]]) - radii, np.array([[0.5], [0.7]]) + radii)
    for order in 1, 2:
        ((wide, narrow),) = enclose(graph, box, order).outputs.error
        assert wide / narrow > 0.8 * 10 ** (order + 1) and wide < 50 * 0.01 ** (order + 1)


@np.errstate(all="ignore")
def test_each_member_has_its_own_numbers_indices_and_powers():
    def fn(x, params):
        return (
            jnp.stack([x[0], jnp.sin(x[0]), 2.0])[params["which"]] * special.gammaln(params["a"]) + x[0] ** params["a"]
        )

    params = {"which": np.array([0, 1, 2, 1]), "a": np.array([3, 2.5, 4, 0.5])}
    x = np.array([[-1.5, 0.7, -0.2, 2]])
    found = enclose(graph_for(fn, 1, params).for_members(np.arange(4)), point(x), 1).outputs
    for end in found.range.lower, found.range.upper:
        np.testing.assert_allclose(end[0], jax.vmap(fn)(x.T, params), rtol=1e-11)


@pytest.mark.parametrize(
    ("fn", "message"),
    [
        (lambda x: special.gammaln(x[0]), "lgamma"),
        (lambda x: jnp.sort(x)[0], "sort"),
        (lambda x: jnp.interp(x[0], jnp.arange(3.0), jnp.array([2.0, 0, 1])), "interp"),
        (lambda x: x[x[0].astype(int)], "index that depends on the variables"),
        (lambda x: lax.while_loop(lambda v: v < 1, lambda v: 2 * v, x[0]), "while"),
        (lambda x: jnp.sin(x[0] * np.arange(30_000.0)).sum(), "20,000"),
    ],
)
def test_what_has_no_rule_is_refused_by_name(fn, message):
    with pytest.raises(CannotEnclose, match=message):
        graph_for(fn, 2)


@pytest.mark.quick
def test_softplus_is_seen_to_be_smooth():
    assert graph_for(lambda x: jax.nn.softplus(x) + jnp.logaddexp(x[0], x[1]), 2).is_smooth
