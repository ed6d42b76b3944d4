"""Files in the Conic Benchmark Format, with linear, quadratic and rotated quadratic cones."""

import math
from collections.abc import Iterator

from jaxopt_si.formats.builder import Affine, Builder, Row
from jaxopt_si.formats.problem import Problem
from jaxopt_si.formats.text import Source

_LINEAR = {"F": (-math.inf, math.inf), "L+": (0.0, math.inf), "L-": (-math.inf, 0.0), "L=": (0.0, 0.0)}
_SMALLEST = {"Q": 1, "QR": 2} | dict.fromkeys(_LINEAR, 0)
_UNSUPPORTED = (
    dict.fromkeys(("PSDVAR", "PSDCON", "OBJFCOORD", "FCOORD", "HCOORD", "DCOORD"), "semidefinite cones")
    | dict.fromkeys(("POWCONES", "POW*CONES"), "power cones")
    | dict.fromkeys(("EXP", "EXP*"), "exponential cones")
    | {"CHANGE": "sequences of problems"}
)


def read_cbf(source: Source) -> Problem:
    return _CbfReader(source).read()


class _CbfReader:
    def __init__(self, source: Source) -> None:
        self.source = source
        self.model = Builder(source)
        self.lines = (words for line in source if (words := line.partition("#")[0].upper().split()))
        self.blocks: dict[str, list[tuple[str, int]]] = {}
        self.rows: list[Affine] = []

    def read(self) -> Problem:
        seen = set()
        for keyword, *rest in self.lines:
            if keyword in _UNSUPPORTED:
                raise self.source.error(f"{keyword} is not supported ({_UNSUPPORTED[keyword]})")
            if keyword in seen:
                raise self.source.error(f"{keyword} appears twice")
            seen.add(keyword)
            self._section(" ".join([keyword, *rest]))
        if "OBJSENSE" not in seen:
            raise self.source.error("the file has no OBJSENSE; it may be cut short")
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
        else:
            raise self.source.error(f"expected a keyword such as VAR or ACOORD, found {keyword[:40]!r}")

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
        # Each row costs memory here even when there are next to no variables.
        self.model.check_size(max(variables, 64), rows)
        blocks = self.blocks[keyword] = []
        for _ in range(count):
            kind, size = self._fields(2)
            if kind not in _SMALLEST:
                known = _UNSUPPORTED.get(kind, "only F, L+, L-, L=, Q and QR are")
                raise self.source.error(f"the cone {kind} is not supported ({known})")
            if self._whole(size) < _SMALLEST[kind]:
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
        if kind == "QR":  # 2uv >= |w|^2 is a quadratic cone turned by 45 degrees
            rows = [_rotated(rows[0], rows[1], 1.0), _rotated(rows[0], rows[1], -1.0), *rows[2:]]
        self.model.cones.append(rows)


def _rotated(u: Affine, v: Affine, sign: float) -> Affine:
    mixed = Affine()
    for row, weight in ((u, math.sqrt(0.5)), (v, sign * math.sqrt(0.5))):
        mixed.constant += weight * row.constant
        for column, value in row.entries.items():
            mixed.add(column, weight * value)
    return mixed
