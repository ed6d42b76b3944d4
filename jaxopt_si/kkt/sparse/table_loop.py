"""Runs the tables of `tables.py` and the sums of `sums.py`.

Members lie side by side in lanes, so each index that is read serves them all.
"""

import functools
import math
import operator
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxopt_si.core.types import Data
from jaxopt_si.execution.kernels import own_loop
from jaxopt_si.execution.lanes import for_all_lanes, joined, rows_at, written
from jaxopt_si.kkt.sparse.sums import Sums, Terms
from jaxopt_si.kkt.sparse.tables import CONSTANTS, PIVOT, Step, Table


def in_slots(*parts: Array, end: int = 0) -> Array:
    """The constants, the `parts`, and zeros up to the slot `end`."""
    lanes = parts[0].shape[1:]
    constants = jnp.broadcast_to(for_all_lanes(np.array(CONSTANTS), parts[0]), (len(CONSTANTS), *lanes))
    zeros = jnp.zeros_like(constants, shape=(max(end - len(CONSTANTS) - sum(map(len, parts)), 0), *lanes))
    return joined(*filter(len, (constants, *parts, zeros)))


def product(sums: Sums, entries: Array, v: Array) -> Array:
    """The matrix with those entries, times v."""
    if not len(entries):
        return jnp.zeros_like(v, shape=(sums.first.entry.shape[1], *v.shape[1:]))

    def terms(own: Terms, entries: Array, v: Array) -> Array:
        return _sum([rows_at(entries, a) * rows_at(v, b) for a, b in zip(*own, strict=True)])

    def added(index: np.ndarray, below: Array) -> Array:
        return _sum([rows_at(below, own) for own in index])

    v = joined(v, jnp.zeros_like(v[:1]))
    if sums.leaves is None:
        return own_loop(functools.partial(terms, sums.first))(entries, v)
    level = own_loop(functools.partial(terms, sums.leaves))(entries, v)
    for index in sums.tree[:-1]:
        level = own_loop(functools.partial(added, index))(level)
    return own_loop(lambda level, *own: terms(sums.first, *own) + added(sums.tree[-1], level))(level, entries, v)


def _sum(terms: list[Array]) -> Array:
    return functools.reduce(operator.add, terms)


def eliminated(table: Table, weights: Array, values: Array) -> Array:
    """A target's partial sums are multiplied by its weight. Of a pivot, the reciprocal is stored."""

    def updated(step: Step, values: Array, weights: Array) -> Array:
        weight = rows_at(weights, step.weight)
        partial = rows_at(values, step.source)
        for operand, parts in zip(step.operand, step.multiplier.swapaxes(1, 2), strict=True):
            # Read for each entry of the tile. XLA would copy a multiplier that they share, one number at a time.
            entry, reciprocal = (rows_at(values, jnp.broadcast_to(own[:, None], operand.shape)) for own in parts)
            partial = partial * weight - rows_at(values, operand) * (entry * reciprocal)
        inverts = (step.weight == PIVOT) & (step.is_last != 0)
        return jnp.where(inverts.reshape(inverts.shape + (1,) * (values.ndim - 1)), 1 / partial, partial)

    return _run(table, updated, values, weights)


def substituted(table: Table, multipliers: Array, weights: Array, values: Array) -> Array:
    """A target's terms are multiplied by its weight."""

    def updated(step: Step, values: Array, multipliers: Array, weights: Array) -> Array:
        terms = [
            rows_at(multipliers, a) * rows_at(values, b) for a, b in zip(step.multiplier, step.operand, strict=True)
        ]
        return rows_at(values, step.source) - rows_at(weights, step.weight) * _sum(terms)

    return _run(table, updated, values, multipliers, weights)


def _run(table: Table, updated: Callable[..., Array], values: Array, *fixed: Array) -> Array:
    if not len(table.start):
        return values
    shapes = [part.shape[1:] for part in table.steps]
    rows = np.concatenate([part.reshape(len(part), -1) for part in table.steps], axis=1)

    @own_loop
    def window(row: Array, *arrays: Array) -> Array:
        parts = jnp.split(row, np.cumsum([math.prod(shape) for shape in shapes[:-1]]).tolist())
        return updated(Step(*map(jnp.reshape, parts, shapes)), *arrays)

    def step(flat: Array, row: tuple[Data, Data]) -> tuple[Array, None]:
        start, indices = row
        return written(flat, window(indices, flat.reshape(values.shape), *fixed).ravel(), start), None

    return lax.scan(step, values.ravel(), (table.start * np.uint32(values[0].size), rows))[0].reshape(values.shape)
