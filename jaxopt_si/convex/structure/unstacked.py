"""A program's rows as one operator in standard order, without copying its matrices into one."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxopt_si.convex.structure.form import Layout
from jaxopt_si.core.program import Program
from jaxopt_si.execution.linalg import Matrix


class UnstackedRows(NamedTuple):
    layout: Layout
    A_ub: Matrix
    G: Matrix
    A_eq: Matrix
    lower_entry: int = -1  # the coefficient of x in a lower bound's row
    upper_entry: int = 1

    @staticmethod
    def of(program: Program, layout: Layout, wrap: Callable[[Array], Matrix] = Matrix) -> "UnstackedRows":
        return UnstackedRows(layout, wrap(program.A_ub), wrap(program.G), wrap(program.A_eq))

    def times(self, x: Array) -> Array:
        products = (M.times(x) if M.entries.size else x[:0] for M in (self.A_ub, self.G, self.A_eq))
        return self.layout.join(self.lower_entry * x, self.upper_entry * x, *products)

    def adjoint(self, z: Array) -> Array:
        lower, upper, *on_rows = self.layout.split(z)
        terms = [entry * part for entry, part in ((self.lower_entry, lower), (self.upper_entry, upper)) if len(part)]
        terms += [M.adjoint(part) for M, part in zip((self.A_ub, self.G, self.A_eq), on_rows, strict=True) if len(part)]
        return sum(terms[1:], terms[0]) if terms else jnp.zeros_like(z, shape=(self.layout.variables, *z.shape[1:]))

    def map(self, fn: Callable[[Array], Array]) -> "UnstackedRows":
        """With `fn` of each entry, for a function that takes 1 and -1 to 1."""
        return UnstackedRows(self.layout, self.A_ub.map(fn), self.G.map(fn), self.A_eq.map(fn), 1, 1)

    def magnitudes(self) -> "UnstackedRows":
        return self.map(jnp.abs)


def right_hand_side(program: Program, layout: Layout) -> Array:
    """b in standard order. It is linear in the data, and may be infinite."""
    lower, upper = (program.c[:0] if bound is None else bound for bound in (program.lower, program.upper))
    return layout.join(-lower, upper, program.b_ub, program.h, program.b_eq)
