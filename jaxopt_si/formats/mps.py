"""MPS and QPS files, in free or fixed format."""

import math
from collections.abc import Callable, Iterator

from jaxopt_si.formats.builder import Builder, Row, Variable
from jaxopt_si.formats.mps_quadratic import QuadraticEntries
from jaxopt_si.formats.problem import Problem
from jaxopt_si.formats.text import Source, as_limit

_FIXED_FIELDS = ((1, 3), (4, 12), (14, 22), (24, 36), (39, 47), (49, 61))
_FIXED_GAPS = (0, 3, 12, 13, 22, 23, 36, 37, 38, 47, 48)
_SENSES = {"MIN": False, "MINIMIZE": False, "MINIMISE": False, "MAX": True, "MAXIMIZE": True, "MAXIMISE": True}
_BOUNDS_WITH_VALUE = {"UP", "LO", "FX", "LI", "UI"}
_BOUNDS_WITHOUT_VALUE = {"FR", "MI", "PL", "BV"}
_QUADRATIC = ("QUADOBJ", "QSECTION", "QMATRIX")
_UNSUPPORTED = {
    "QCMATRIX": "quadratic constraints",
    "CSECTION": "cones; use the CBF format",
    "SOS": "special ordered sets",
    "SETS": "special ordered sets",
    "INDICATORS": "indicator constraints",
    "LAZYCONS": "lazy constraints",
    "USERCUTS": "user cuts",
    "GENCONS": "general constraints",
    "PWLOBJ": "piecewise-linear objectives",
}


def read_mps(source: Source) -> Problem:
    """Reads by words; only if that fails, by column positions, which lets names hold spaces."""
    try:
        return _MpsReader(source, str.split).read()
    except ValueError as free_error:
        reached = source.line
        source.forget_notes()
        try:
            return _MpsReader(source, _fixed_fields).read()
        except ValueError as fixed_error:
            raise (fixed_error if source.line > reached else free_error) from None


def _fixed_fields(line: str) -> list[str]:
    if any(line[gap : gap + 1].strip() for gap in _FIXED_GAPS):
        return line.split()
    return [field for start, end in _FIXED_FIELDS if (field := line[start:end].strip())]


def _is_comment(word: str) -> bool:
    return word[0] in "$*"


class _MpsReader:
    def __init__(self, source: Source, split: Callable[[str], list[str]]) -> None:
        self.source = source
        self.split = split
        self.model = Builder(source)
        self.rows: dict[str, Row] = {}
        self.kinds: dict[str, str] = {}
        self.rhs: dict[str, float] = {}
        self.ranges: dict[str, float] = {}
        self.objective_name: str | None = None
        self.first_set: dict[str, str] = {}
        self.in_integers = False
        self.binary_by_default: set[int] = set()
        self.has_lower: set[int] = set()
        self.quadratic = QuadraticEntries(source)
        self.has_sense = False
        self.sections: dict[str, Callable[[list[str]], None]] = {
            "OBJSENSE": self._sense,
            "OBJSENS": self._sense,
            "OBJNAME": self._objective_name,
            "ROWS": self._row,
            "COLUMNS": self._column,
            "RHS": lambda words: self._row_values("RHS", self.rhs, words),
            "RANGES": lambda words: self._row_values("RANGES", self.ranges, words),
            "BOUNDS": self._bound,
            "QUADOBJ": self._quadratic,
            "QSECTION": self._quadratic,
            "QMATRIX": self._quadratic,
        }

    def read(self) -> Problem:
        section = None
        has_ended = False
        for line in self.source:
            words = line.split()
            keyword = words[0].upper()
            if line[0] in "*$" or (_is_comment(keyword) and not self._is_name(words[0], section, words)):
                self._comment(line, section)
                continue
            is_heading = self._is_heading(line, words)
            if has_ended and keyword != "NAME" and not (keyword in _QUADRATIC and is_heading):
                # COIN-OR puts the quadratic objective in a second block. Anything else is another problem, or junk.
                self.source.note("what follows ENDATA is ignored")
                break
            if keyword == "ENDATA" and is_heading:
                has_ended = True
            elif keyword == "NAME" and (has_ended or section in (None, "OBJSENSE", "OBJSENS")):
                self.model.name = self.model.name or line.strip()[4:].strip()
            elif keyword in (*self.sections, *_UNSUPPORTED) and (is_heading or section is None):
                section = keyword
                has_ended = False
                self._heading(keyword, words[1:])
            elif section in _UNSUPPORTED:  # an empty one is harmless
                raise self.source.error(f"the {section} section is not supported ({_UNSUPPORTED[section]})")
            elif section is None or (len(words) == 1 and not section.startswith("OBJ")):
                raise self.source.error(f"expected a section such as ROWS or COLUMNS, found {words[0][:40]!r}")
            else:
                self.sections[section](self.split(line))
        if not has_ended:
            raise self.source.error("the file ends without ENDATA; it may be cut short")
        return self._finish()

    def _is_heading(self, line: str, words: list[str]) -> bool:
        """Whether the line has a heading's form. Data may start in the first column too, with any name."""
        if len(words) == 1:
            return True
        if _is_comment(words[1]):
            return words[1] not in self.rows and words[1] not in self.model.variables
        if line[0].isspace() or words[0] in self.model.variables or words[0] in self.rows:
            return False
        return len(words) == 2 or words[0].upper() == "CSECTION"

    def _comment(self, line: str, section: str | None) -> None:
        """Two writers leave part of the problem's meaning in a comment at the top."""
        text = "".join(line[:80].upper().split())
        if section is None and text.startswith("*SENSE:MAX") and not self.has_sense:
            self.source.note("PuLP's comment *SENSE:Maximize is followed; most solvers ignore it, and minimise")
            self.model.maximize = True
        if section is None and text.startswith("*SOURCE:PYOMO"):
            self.quadratic.should_be_whole = True

    def _is_name(self, word: str, section: str | None, words: list[str]) -> bool:
        """Whether an indented line that opens like a comment is data, as with a set called *RHS*."""
        return len(words) >= 3 and (
            words[1] in self.rows or word in self.model.variables or (section == "COLUMNS" and "MARKER" in words[1])
        )

    def _heading(self, keyword: str, words: list[str]) -> None:
        self.quadratic.should_be_whole |= keyword == "QMATRIX"
        if not words or _is_comment(words[0]):
            return
        if keyword.startswith("OBJ"):
            self.sections[keyword](words)
        elif keyword == "QSECTION" and words[0] != self.objective_name:
            raise self.source.error(f"QSECTION for row {words[0]!r} is not supported (quadratic constraints)")

    def _sense(self, words: list[str]) -> None:
        if words[0].upper() not in _SENSES:
            raise self.source.error(f"expected MIN or MAX after OBJSENSE, found {words[0]!r}")
        self.model.maximize = _SENSES[words[0].upper()]
        self.has_sense = True

    def _objective_name(self, words: list[str]) -> None:
        if self.rows:
            raise self.source.error("OBJNAME must come before ROWS")
        self.objective_name = words[0]

    def _row(self, words: list[str]) -> None:
        kind = words[0].upper()
        if kind not in ("N", "L", "G", "E") or len(words) < 2 or (len(words) > 2 and not _is_comment(words[2])):
            raise self.source.error(f"expected a row type (N, L, G or E) and a name, found {' '.join(words)[:60]!r}")
        name = words[1]
        if name in self.rows:
            raise self.source.error(f"row {name!r} is defined twice")
        if kind == "N" and self.objective_name in (None, name):
            self.objective_name = name
            self.rows[name] = self.model.objective
        else:
            self.rows[name] = Row(name=name)
            self.model.add_row(self.rows[name])
        self.kinds[name] = kind

    def _pairs(self, words: list[str]) -> Iterator[tuple[str, str]]:
        """Row names with their values, up to any trailing comment."""
        for k in range(0, len(words), 2):
            if k and _is_comment(words[k]) and words[k] not in self.rows:
                return
            if words[k] not in self.rows:
                raise self.source.error(f"row {words[k]!r} is not defined in ROWS")
            if k + 1 == len(words):
                raise self.source.error(f"expected a value after {words[k]!r}")
            yield words[k], words[k + 1]

    def _column(self, words: list[str]) -> None:
        if len(words) >= 3 and words[1].strip("'\"").upper() == "MARKER" and words[1] not in self.rows:
            marker = words[2].strip("'\"").upper()
            if marker not in ("INTORG", "INTEND"):
                raise self.source.error(f"the marker {marker} is not supported; only INTORG and INTEND are")
            self.in_integers = marker == "INTORG"
            return
        variable = self.model.variable(words[0])
        if self.in_integers and not variable.integer:
            variable.integer = True
            self.binary_by_default.add(variable.index)
        for name, value in self._pairs(words[1:]):
            if variable.index in self.rows[name].entries:
                self.source.note("an entry is given twice; the values are added, where some solvers keep only one")
            self.rows[name].add(variable.index, self.source.coefficient(value))

    def _in_first_set(self, section: str, name: str) -> bool:
        if name and self.first_set.setdefault(section, name) != name:
            self.source.note(f"{section} holds more than one set; only the first, {self.first_set[section]!r}, is used")
            return False
        return True

    def _row_values(self, section: str, values: dict[str, float], words: list[str]) -> None:
        fields = next(
            (k for k in range(2, len(words)) if _is_comment(words[k]) and words[k] not in self.rows), len(words)
        )
        has_set = fields % 2 == 1 or (words[0] not in self.rows and words[1] in self.rows)
        pairs = [(name, self.source.number(value)) for name, value in self._pairs(words[has_set:fields])]
        if self._in_first_set(section, words[0] if has_set else ""):
            if any(name in values for name, _ in pairs):
                self.source.note(f"a row is given twice in {section}; the last value is used")
            values.update(pairs)

    def _bound(self, words: list[str]) -> None:
        kind = words[0].upper()
        known = self.model.variables
        if kind in ("SC", "SI"):
            raise self.source.error(f"the bound type {kind} is not supported (semi-continuous variables)")
        if kind not in _BOUNDS_WITH_VALUE | _BOUNDS_WITHOUT_VALUE:
            raise self.source.error(f"{words[0]!r} is not a bound type")
        rest = words[
            1 : next((k for k in range(3, len(words)) if _is_comment(words[k]) and words[k] not in known), None)
        ]
        needed = 2 if kind in _BOUNDS_WITH_VALUE else 1
        if not needed <= len(rest) <= 3:
            raise self.source.error(f"expected a set name, a column{' and a value' * (needed - 1)} after {kind}")
        has_set = len(rest) > needed and (len(rest) == 3 or rest[1] in known or rest[0] not in known)
        variable = self.model.variable_named_late(rest[has_set])
        value = as_limit(self.source.number(rest[-1])) if kind in _BOUNDS_WITH_VALUE else 0.0
        if self._in_first_set("BOUNDS", rest[0] if has_set else ""):
            self._apply_bound(kind, variable, value)

    def _apply_bound(self, kind: str, variable: Variable, value: float) -> None:
        self.binary_by_default.discard(variable.index)
        variable.integer |= kind in ("LI", "UI", "BV")
        lower = {"LO": value, "LI": value, "FX": value, "FR": -math.inf, "MI": -math.inf, "BV": 0.0}.get(kind)
        upper = {"UP": value, "UI": value, "FX": value, "FR": math.inf, "PL": math.inf, "BV": 1.0}.get(kind)
        if lower is not None:
            variable.lower = lower
            self.has_lower.add(variable.index)
        elif value < 0 and variable.index not in self.has_lower:
            self.source.note("a negative upper bound with no lower bound makes that -inf; some solvers keep it at 0")
            variable.lower = -math.inf
        if upper is not None:
            variable.upper = upper

    def _quadratic(self, words: list[str]) -> None:
        """A column, and then one or two others, each with its value."""
        has_second = len(words) > 3 and (not _is_comment(words[3]) or words[3] in self.model.variables)
        fields = 5 if has_second else 3
        if len(words) < fields or (len(words) > fields and not _is_comment(words[fields])):
            raise self.source.error("expected a column, and then another column and a value, once or twice")
        i = self.model.variable_named_late(words[0]).index
        for k in range(1, fields, 2):
            value = self.source.coefficient(words[k + 1])
            self.quadratic.add(i, self.model.variable_named_late(words[k]).index, value)

    def _finish(self) -> Problem:
        if self.objective_name is not None and self.rows.get(self.objective_name) is not self.model.objective:
            raise self.source.error(f"OBJNAME names {self.objective_name!r}, which is not an N row")
        for name, kind in self.kinds.items():
            if name == self.objective_name:
                self.model.objective.constant = -self.rhs.get(name, 0.0)
            elif kind != "N":
                row = self.rows[name]
                row.lower, row.upper = _row_limits(kind, self.rhs.get(name, 0.0), self.ranges.get(name))
        for variable in self.model.variables.values():
            if variable.index in self.binary_by_default:
                self.source.note(
                    "an integer column has no bounds and is read as 0 or 1; some solvers leave it open above"
                )
                variable.upper = 1.0
        self.model.quadratic = self.quadratic.terms()
        return self.model.build()


def _row_limits(kind: str, rhs: float, span: float | None) -> tuple[float, float]:
    if span is None:
        span = 0.0 if kind == "E" else math.inf
    downward = kind == "L" or (kind == "E" and span < 0)
    rhs = as_limit(rhs)
    span = as_limit(-abs(span) if downward else abs(span))
    other = span if math.isinf(span) else rhs + span
    return (other, rhs) if downward else (rhs, other)
