"""Files in the Conic Benchmark Format, with its linear, quadratic, exponential, power and semidefinite cones."""

import itertools
import math
import re
from collections.abc import Callable, Iterator
from typing import Any

from jaxopt_si.core.cone_types import ConeType, Exponential, Power, Semidefinite
from jaxopt_si.formats.builder import Affine, Builder, Row
from jaxopt_si.formats.problem import Problem
from jaxopt_si.formats.text import Source

_LINEAR = {"F": (-math.inf, math.inf), "L+": (0.0, math.inf), "L-": (-math.inf, 0.0), "L=": (0.0, 0.0)}
_SMALLEST = {"Q": 1, "QR": 2, "EXP": 3, "EXP*": 3} | dict.fromkeys(_LINEAR, 0)
_POWER = re.compile(r"@(\d{1,9}):(POW\*?)")
_OF_MATRICES = ("PSDVAR", "PSDCON", "OBJFCOORD", "FCOORD", "HCOORD", "DCOORD")


def read_cbf(source: Source) -> Problem:
    return _CbfReader(source).read()


class _CbfReader:
    def __init__(self, source: Source) -> None:
        self.source = source
        self.model = Builder(source)
        self.lines = (words for line in source if (words := line.partition("#")[0].upper().split()))
        self.blocks: dict[str, list[tuple[str, int]]] = {}
        self.rows: list[Affine] = []
        self.weights: dict[str, list[list[float]]] = {"POW": [], "POW*": []}
        self.orders: dict[str, list[int]] = {"PSDVAR": [], "PSDCON": []}
        # Entries of matrices, by keyword. A file may declare its matrix variables before its scalar ones.
        self.matrix_entries: list[tuple[str, list[int], float]] = []

    def read(self) -> Problem:
        seen = set()
        for keyword, *rest in self.lines:
            if keyword == "CHANGE":
                raise self.source.error("CHANGE is not supported (sequences of problems)")
            if keyword in seen:
                raise self.source.error(f"{keyword} appears twice")
            seen.add(keyword)
            self._section(" ".join([keyword, *rest]))
        if "OBJSENSE" not in seen:
            raise self.source.error("the file has no OBJSENSE; it may be cut short")
        self._add_matrices()
        self._apply_cones()
        return self.model.build()

    def _section(self, keyword: str) -> None:
        model = self.model
        number = self.source.coefficient
        if keyword == "VER":
            self._whole(self._fields(1)[0])
        elif keyword == "OBJSENSE":
            (sense,) = self._fields(1)
            if sense not in ("MIN", "MAX"):
                raise self.source.error(f"expected MIN or MAX, found {sense!r}")
            model.maximize = sense == "MAX"
        elif keyword == "VAR":
            for index in range(self._cone_list(keyword)):
                model.variable(f"x{index}")
        elif keyword == "CON":
            self.rows = [Affine() for _ in range(self._cone_list(keyword))]
        elif keyword == "INT":
            for (j,) in self._entries(1):
                model.variable(f"x{self._column(j)}").integer = True
        elif keyword == "OBJACOORD":
            for j, value in self._entries(2):
                model.objective.add(self._column(j), number(value))
        elif keyword == "OBJBCOORD":
            model.objective.constant = number(self._fields(1)[0])
        elif keyword == "ACOORD":
            for i, j, value in self._entries(3):
                self._row(i).add(self._column(j), number(value))
        elif keyword == "BCOORD":
            for i, value in self._entries(2):
                self._row(i).constant += number(value)
        elif keyword in ("POWCONES", "POW*CONES"):
            count, _ = map(self._whole, self._fields(2))
            self.weights[keyword.removesuffix("CONES")] = [
                [number(w) for (w,) in self._entries(1)] for _ in range(count)
            ]
        elif keyword in _OF_MATRICES:
            self._matrix_section(keyword)
        else:
            raise self.source.error(f"expected a keyword such as VAR or ACOORD, found {keyword[:40]!r}")

    def _matrix_section(self, keyword: str) -> None:
        if keyword in self.orders:
            rows = 0
            for (order,) in self._entries(1):
                rows += self._cone(Semidefinite, self._whole(order)).size
                self.model.check_size(rows * (keyword == "PSDVAR"), rows)
                self.orders[keyword].append(int(order))
            return
        orders = self.orders["PSDVAR" if "F" in keyword else "PSDCON"]
        for *leading, i, j, value in self._entries(5 if keyword in ("FCOORD", "HCOORD") else 4):
            matrix = self._whole(leading.pop(-1 if keyword == "FCOORD" else 0), len(orders), "matrix")
            entry = [self._whole(word, orders[matrix], "row or column") for word in (i, j)]
            other = [
                self._whole(word, len(self.rows), "row") if keyword == "FCOORD" else self._column(word)
                for word in leading
            ]
            self.matrix_entries.append((keyword, [matrix, *sorted(entry), *other], self.source.coefficient(value)))

    def _cone(self, kind: Callable[[Any], Any], parameter: float) -> Any:
        try:
            return kind(parameter)
        except ValueError as error:
            raise self.source.error(str(error)) from None

    def _add_matrices(self) -> None:
        """A matrix variable becomes one scalar for each entry of its upper triangle."""
        model = self.model
        rows = {
            name: [[Affine() for _ in range(Semidefinite(k).size)] for k in orders]
            for name, orders in self.orders.items()
        }

        def term(name: str, matrix: int, i: int, j: int) -> tuple[Affine, float]:
            return rows[name][matrix][j * (j + 1) // 2 + i], 1.0 if i == j else math.sqrt(2)

        for matrix, order in enumerate(self.orders["PSDVAR"]):
            for i, j in itertools.combinations_with_replacement(range(order), 2):
                variable = model.variable(f"X{matrix}_{i}_{j}")
                variable.lower = -math.inf
                row, factor = term("PSDVAR", matrix, i, j)
                row.add(variable.index, factor)
        for keyword, (matrix, i, j, *other), value in self.matrix_entries:
            if "F" in keyword:  # an inner product counts an entry off the diagonal twice
                row = self.rows[other[0]] if other else model.objective
                row.add(model.variable(f"X{matrix}_{i}_{j}").index, value * (1 if i == j else 2))
                continue
            row, factor = term("PSDCON", matrix, i, j)
            if other:
                row.add(other[0], factor * value)
            else:
                row.constant += factor * value
        for name, orders in self.orders.items():
            model.cones += zip(map(Semidefinite, orders), rows[name], strict=True)

    def _alpha(self, kind: str) -> float | None:
        """Of a power cone; None for any other."""
        if not (match := _POWER.fullmatch(kind)):
            return None
        listed = self.weights[match[2]]
        weights = listed[self._whole(match[1], len(listed), "power cone")]
        if len(weights) != 2 or min(weights) <= 0:
            raise self.source.error(
                f"the cone {kind} has the weights {weights[:9]}; only two positive ones are supported"
            )
        return self._cone(Power, weights[0] / sum(weights)).alpha

    def _fields(self, count: int) -> list[str]:
        words = next(self.lines, None)
        if words is None:
            raise self.source.error("the file ends in the middle of a section; it may be cut short")
        if len(words) != count:
            raise self.source.error(f"expected {count} field(s), found {' '.join(words)[:60]!r}")
        return words

    def _whole(self, word: str, below: float = math.inf, what: str = "") -> int:
        if not (word.isascii() and word.isdigit() and len(word) < 19):
            raise self.source.error(f"expected a whole number, found {word[:40]!r}")
        if int(word) >= below:
            raise self.source.error(f"{what} {word} does not exist; there are {below}, numbered from 0")
        return int(word)

    def _column(self, word: str) -> int:
        return self._whole(word, len(self.model.variables), "variable")

    def _row(self, word: str) -> Affine:
        return self.rows[self._whole(word, len(self.rows), "row")]

    def _entries(self, fields: int) -> Iterator[list[str]]:
        for _ in range(self._whole(self._fields(1)[0])):
            yield self._fields(fields)

    def _cone_list(self, keyword: str) -> int:
        total, count = map(self._whole, self._fields(2))
        variables, rows = (total, len(self.rows)) if keyword == "VAR" else (len(self.model.variables), total)
        self.model.check_size(variables, rows)
        blocks = self.blocks[keyword] = []
        for _ in range(count):
            kind, size = self._fields(2)
            is_power = self._alpha(kind) is not None
            if kind not in _SMALLEST and not is_power:
                raise self.source.error(
                    f"the cone {kind} is not supported (only F, L+, L-, L=, Q, QR, EXP and POW are)"
                )
            if (is_power or "EXP" in kind) and self._whole(size) != 3:
                raise self.source.error(f"a {kind} cone of {size} entries is not supported; expected 3")
            if self._whole(size) < _SMALLEST.get(kind, 3):
                raise self.source.error(f"a {kind} cone needs at least {_SMALLEST[kind]} entries")
            blocks.append((kind, int(size)))
        if sum(size for _, size in blocks) != total:
            raise self.source.error(f"the cones of {keyword} do not add up to its {total} entries")
        return total

    def _apply_cones(self) -> None:
        variables = iter(self.model.variables.values())
        rows = iter(self.rows)
        for kind, size in self.blocks.get("VAR", []):
            members = [next(variables) for _ in range(size)]
            for variable in members:
                variable.lower, variable.upper = _LINEAR.get(kind, _LINEAR["F"])
            if kind not in _LINEAR:
                self._add_cone(kind, [Affine({variable.index: 1.0}) for variable in members])
        for kind, size in self.blocks.get("CON", []):
            entries = [next(rows) for _ in range(size)]
            if kind in _LINEAR:
                lower, upper = _LINEAR[kind]
                self.model.rows += [Row(row.entries, lower - row.constant, upper - row.constant) for row in entries]
            else:
                self._add_cone(kind, entries)

    def _add_cone(self, kind: str, rows: list[Affine]) -> None:
        """A dual cone, marked by a star, is a linear image of its cone."""
        cone: ConeType = len(rows)
        if kind == "QR":  # 2uv >= |w|^2 is a quadratic cone turned by 45 degrees
            rows = [*(_mixed(rows[:2], math.sqrt(0.5), sign * math.sqrt(0.5)) for sign in (1, -1)), *rows[2:]]
        elif "EXP" in kind:  # the format lists its rows the other way round
            cone = Exponential()
            rows = rows[::-1] if kind == "EXP" else [_mixed(rows, 0, -1, 1), _mixed(rows, 0, 0, -1), rows[0]]
        elif alpha := self._alpha(kind):
            cone = Power(alpha)
            rows = [_mixed(rows[:1], 1 / alpha), _mixed(rows[1:2], 1 / (1 - alpha)), rows[2]] if "*" in kind else rows
        self.model.cones.append((cone, rows))


def _mixed(rows: list[Affine], *weights: float) -> Affine:
    mixed = Affine()
    for row, weight in zip(rows, weights, strict=True):
        mixed.constant += weight * row.constant
        for column, value in row.entries.items():
            mixed.add(column, weight * value)
    return mixed
