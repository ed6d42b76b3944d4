"""Collects a file's sparse entries, and refuses a file that is too large long before its end."""

import math
import re
from dataclasses import dataclass, field

import numpy as np
from scipy import sparse

from jaxopt_si.core.cone_types import ConeType
from jaxopt_si.core.limits import check_sparse_size
from jaxopt_si.formats.problem import Problem
from jaxopt_si.formats.text import Source

_ROW_OVERHEAD = 64  # a row takes about as much memory here as one of so many dense entries does in a solve
_GROWTH_CHECKED_EVERY = 128
_LOOKS_LIKE_SYNTAX = re.compile("[\u2010-\u2015\u2212\u2264\u2265\u200b\ufeff]")


@dataclass
class Variable:
    index: int
    lower: float = 0.0
    upper: float = math.inf
    integer: bool = False


@dataclass
class Row:
    """lower <= entries . x <= upper."""

    entries: dict[int, float] = field(default_factory=dict)
    lower: float = -math.inf
    upper: float = math.inf
    name: str = ""

    def add(self, column: int, value: float) -> None:
        self.entries[column] = self.entries.get(column, 0.0) + value


@dataclass
class Affine(Row):
    """entries . x + constant."""

    constant: float = 0.0


@dataclass
class Builder:
    source: Source
    name: str = ""
    maximize: bool = False
    objective: Affine = field(default_factory=Affine)
    quadratic: list[tuple[int, int, float]] = field(default_factory=list)  # terms of x'Px, summed
    variables: dict[str, Variable] = field(default_factory=dict)
    rows: list[Row] = field(default_factory=list)
    cones: list[tuple[ConeType, list[Affine]]] = field(default_factory=list)

    def variable(self, name: str) -> Variable:
        if name not in self.variables:
            if not name.isascii() and _LOOKS_LIKE_SYNTAX.search(name):
                self.source.note(
                    "a name holds a typographic dash, comparison or invisible character, taken as a letter"
                )
            self.variables[name] = Variable(len(self.variables))
            self._check_growth(len(self.variables))
        return self.variables[name]

    def variable_named_late(self, name: str) -> Variable:
        """For a name among the bounds or the integers. If it is new, that may be a slip."""
        if name not in self.variables:
            self.source.note("a variable is in no row and not in the objective; it is added, but may be misspelt")
        return self.variable(name)

    def add_row(self, row: Row) -> None:
        self.rows.append(row)
        self._check_growth(len(self.rows))

    def _check_growth(self, count: int) -> None:
        if count % _GROWTH_CHECKED_EVERY == 0:
            self.check_size(len(self.variables), len(self.rows))

    def check_size(self, variables: int, rows: int) -> None:
        try:
            check_sparse_size(max(variables, _ROW_OVERHEAD), rows)
        except ValueError as error:
            raise self.source.error(str(error)) from None

    def build(self) -> Problem:
        n = len(self.variables)
        variables = self.variables.values()
        if n == 0:
            raise self.source.error("the file defines no variables")
        equal = []
        sided = []
        for row in self.rows:
            if row.lower == row.upper and math.isfinite(row.upper):
                equal.append(row)
            else:
                sided += [(row, sign, b) for sign, b in ((1.0, row.upper), (-1.0, -row.lower)) if b < math.inf]
        in_cones = [row for _, rows in self.cones for row in rows]
        self.check_size(n, len(equal) + len(sided) + len(in_cones))
        sense = -1.0 if self.maximize else 1.0
        return Problem(
            name=self.name,
            variables=tuple(self.variables),
            P=self._curvature(sense),
            c=_matrix([self.objective], [sense], n).toarray()[0],
            constant=sense * self.objective.constant,
            maximize=self.maximize,
            A_ub=_matrix([row for row, _, _ in sided], [sign for _, sign, _ in sided], n),
            b_ub=np.array([b for _, _, b in sided], float),
            A_eq=_matrix(equal, [1.0] * len(equal), n),
            b_eq=np.array([row.upper for row in equal], float),
            lower=np.array([v.lower for v in variables], float),
            upper=np.array([v.upper for v in variables], float),
            G=_matrix([*in_cones], [-1.0] * len(in_cones), n),
            h=np.array([row.constant for row in in_cones], float),
            cones=tuple(cone for cone, _ in self.cones),
            integrality=np.array([v.integer for v in variables]),
            inequalities=tuple(_side_name(row, sign) for row, sign, _ in sided),
            equalities=tuple(row.name for row in equal),
        )

    def _curvature(self, sense: float) -> sparse.csr_array | None:
        if not self.quadratic:
            return None
        i, j, values = map(np.array, zip(*self.quadratic, strict=True))
        half = sparse.csr_array((sense * values / 2, (i, j)), shape=(len(self.variables),) * 2)
        return half + half.T


def _side_name(row: Row, sign: float) -> str:
    has_both = row.name and math.isfinite(row.lower) and math.isfinite(row.upper)
    return f"{row.name}, {'upper' if sign > 0 else 'lower'} side" if has_both else row.name


def _matrix(rows: list[Row], signs: list[float], n: int) -> sparse.csr_array:
    values = [sign * value for row, sign in zip(rows, signs, strict=True) for value in row.entries.values()]
    columns = [column for row in rows for column in row.entries]
    starts = np.cumsum([0, *(len(row.entries) for row in rows)])
    return sparse.csr_array((np.array(values, float), np.array(columns, int), starts), shape=(len(rows), n))
