"""Eliminates the equalities E x = b: every solution is x = particular(b) + Z u, where u is the free variables.

Gaussian elimination on E' chooses one basic variable for each row, so Z = [-B^-1 N; I] for E = [B, N]: Nocedal and
Wright (2006), section 15.3. A row that depends on others gets an artificial basic variable instead.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxopt_si.convex.tolerances import tolerances
from jaxopt_si.execution.kernels import computed_once
from jaxopt_si.execution.lanes import pick, put


class Elimination(NamedTuple):
    LU: Array  # (e, e): the factors of B'
    row_unit: Array
    basic: Array  # (e,): each row's variable, or n for an artificial one
    free: Array  # (d,): likewise n in a spare slot
    by_free: Array  # (e, d): -B^-1 N
    place: Array  # (n,): each variable's position among the basic and then the free ones

    def assembled(self, basic: Array, free: Array) -> Array:
        """Values or rows for the variables, in their own order."""
        return jnp.concatenate([basic, free]).at[self.place].get(mode="fill", fill_value=jnp.nan)

    def null_space(self) -> Array:
        """Z, of shape (n, d)."""
        return self.assembled(self.by_free, jnp.eye(len(self.free), dtype=self.LU.dtype))

    def basic_values(self, b: Array) -> Array:
        """B^-1 b."""
        half = _substitute(self.LU, b * self.row_unit, lower=False, transposed=True)
        return _substitute(self.LU, half, lower=True, transposed=True)

    def particular(self, b: Array) -> Array:
        return self.assembled(self.basic_values(b), jnp.zeros_like(self.free, b.dtype))

    def multipliers(self, gradient: Array) -> Array:
        """The y with gradient + E'y = 0, for a gradient that is orthogonal to Z."""
        on_basic = jnp.append(gradient, 0)[self.basic]
        return -self.row_unit * _substitute(self.LU, _substitute(self.LU, on_basic, lower=True), lower=False)


def _substitute(LU: Array, rhs: Array, lower: bool, transposed: bool = False) -> Array:
    if not len(LU):
        return rhs
    return lax.linalg.triangular_solve(
        LU, rhs, left_side=True, lower=lower, transpose_a=transposed, unit_diagonal=lower
    )


def _permutation(swaps: Array, count: int) -> Array:
    """As `lax.linalg.lu` gives it, but in a loop that can be part of a kernel."""

    def swap(k: Array, order: Array) -> Array:
        other = pick(swaps, k)
        here, there = computed_once(pick(order, k), pick(order, other))
        return put(put(order, k, there), other, here)

    return lax.fori_loop(0, len(swaps), swap, jnp.arange(count, dtype=jnp.int32))


def _artificial_columns(E: Array, dependent: int, is_shared: bool) -> Array:
    """One for each row; or a few in general position, which saves work if every member has its own E.

    Those spread the rows' disagreement over all of them, which the small ones do not pass with float32's rounding.
    """
    e = len(E)
    limits = tolerances(E)
    few_will_do = not is_shared and 2 * dependent < e and limits.data_eps == np.finfo(float).eps
    columns = np.cos(np.arange(dependent * e) ** 2).reshape(-1, e) if few_will_do else np.eye(e)
    return jnp.asarray(limits.least_pivot * columns, E.dtype)


def eliminate(E: Array, dependent: int, is_shared: bool = True) -> Elimination:
    """For at most so many `dependent` rows. With more, variables are left without a place, and come out as NaN."""
    e, n = E.shape
    if e == 0:
        variables = jnp.arange(n, dtype=jnp.int32)
        return Elimination(E[:, :0], E[:, 0], variables[:0], variables, E, variables)
    size = jnp.abs(E).max(axis=1)
    row_unit = 1 / jnp.where(size > 0, size, 1)
    columns = (E * row_unit[:, None]).T
    if dependent:
        columns = jnp.concatenate([columns, _artificial_columns(E, dependent, is_shared)])
    LU, swaps, _ = lax.linalg.lu(columns)
    order = jnp.minimum(_permutation(swaps, len(columns)), n)

    slots = n - e + dependent
    rest = e + (jnp.argsort(order[e:])[:slots] if dependent else jnp.arange(slots))
    free = order[rest]
    L_free = jnp.where(free[:, None] < n, LU[rest], 0)
    by_free = -_substitute(LU[:e], L_free.T, lower=True, transposed=True)
    by_free = jnp.where(order[:e, None] < n, by_free, 0)
    listed = jnp.concatenate([order[:e], free])
    place = jnp.full(n, e + slots, jnp.int32).at[listed].set(jnp.arange(e + slots, dtype=jnp.int32), mode="drop")
    return Elimination(LU[:e], row_unit, order[:e], free, by_free, place)
