"""A function is never served as it was, whichever way a change reaches it."""

import functools
import types
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxopt_si.core import functions
from scripts.problems import local_workloads

FACTOR = 1.0
SETTINGS = types.ModuleType("settings")


def scaled(x):
    return FACTOR * x


class Holder:
    factor = 1.0


class WithMethod(NamedTuple):
    unused: float

    def apply(self, x):
        return scaled(x)


def value(fn, params=None):
    staged = functions.stage("f", fn, ((),), functions.make_params(params, False))
    return float(jax.tree.map(lambda leaf: leaf[0], staged)(np.float64(1)))


def test_every_way_to_change_a_function(monkeypatch):
    number, on_device, listed, named, array, holder = 1.0, jnp.ones(()), [[1.0]], {"a": 1.0}, np.ones(3), Holder()
    monkeypatch.setattr(SETTINGS, "factor", 1.0, raising=False)
    bound, mapped, pair = functools.partial(lambda x, k: k * x, k=1.0), jax.vmap(scaled), WithMethod(0)

    def with_default(x, k=1.0):
        return k * x

    def with_attribute(x):
        return with_attribute.factor * x

    with_attribute.factor = 1.0
    ways = [
        *(scaled, bound, with_default, with_attribute, pair.apply),
        lambda x: scaled(x),
        lambda x: sum(FACTOR * v for v in [x]),
        lambda x: number * x,
        lambda x: on_device * x,
        lambda x: listed[0][0] * x,
        lambda x: named["a"] * x,
        lambda x: array[1] * x,
        lambda x: (array * x).max(),
        lambda x: holder.factor * x,
        lambda x: Holder.factor * x,
        lambda x: SETTINGS.factor * x,
        lambda x: mapped(x[None])[0],
        lambda x: pair.apply(x),
        lambda x: globals()["FACTOR"] * x,
    ]
    assert [value(fn) for fn in ways] == [1] * len(ways) and value(lambda x, p: p.apply(x), pair) == 1
    number, on_device = 2.0, 2 * on_device
    listed[0][0] = named["a"] = array[1] = bound.keywords["k"] = with_attribute.factor = SETTINGS.factor = 2.0
    with_default.__defaults__ = (2.0,)
    monkeypatch.setitem(globals(), "FACTOR", 2.0)
    monkeypatch.setattr(Holder, "factor", 2.0)
    assert [value(fn) for fn in ways] == [2] * len(ways) and value(lambda x, p: p.apply(x), pair) == 2


def test_a_random_draw_is_made_anew():
    draw = np.random.rand
    for fn in (lambda x: np.random.rand() * x, lambda x: draw() * x):
        assert value(fn) != value(fn)


@pytest.mark.parametrize("make", [local_workloads.ac_grid, local_workloads.reach])
def test_plain_code_that_has_not_changed_is_traced_once(make):
    family = make(4)
    params = functions.make_params(family.params, True)

    def code():
        return functions.stage("f", lambda x, p: family.functions(jnp, x, p)[0], (family.x0.shape,), params).code

    assert code() is code()
