"""Files in the CPLEX LP format."""

import math
import re
from collections.abc import Iterator
from typing import NamedTuple

from jaxopt_si.formats.builder import Affine, Builder, Row, Variable
from jaxopt_si.formats.problem import Problem
from jaxopt_si.formats.text import Source, as_limit

_HEADERS = {
    "minimize": r"min(?:imi[sz]e|imum)?",
    "maximize": r"max(?:imi[sz]e|imum)?",
    "constraints": r"subject\s+to|such\s+that|s\.t\.|st\.?",
    "bounds": r"bounds?",
    "unsupported": r"semi-continuous|semis?|sos[12]?|lazy\s+constraints|user\s+cuts|general\s+constraints|pwlobj|pwl",
    "integers": r"gen(?:erals?)?|integers?",
    "binaries": r"bin(?:ary|aries)?",
    "end": r"end",
}
# A keyword followed by a comparison, a colon or "free" is a name that happens to look like one.
_HEADER = re.compile(
    r"\s*(?:"
    + "|".join(f"(?P<{name}>{form})" for name, form in _HEADERS.items())
    + r")(?=\s|:?$)(?!\s*(?:[<>=]|:.|free$)):?",
    re.IGNORECASE,
)
_TOKEN = re.compile(
    r"(?P<number>(?:\d+[.,]?\d*(?:,\d+)?|\.\d+)(?:[eE][+-]?\d+)?)|(?P<implies><?->)|(?P<compare><=|>=|=<|=>|==|[<>=])"
    r"|(?P<mark>[-+*^:\[\]/])|(?P<name>[^-+*^:\[\]<>=\s](?:[^-+*^:\[\]<>=\s]|\[[^\]\s]*\])*)"
)


class _Token(NamedTuple):
    kind: str
    text: str
    line: int


def starts_like_lp(line: str) -> bool:
    header = _HEADER.match(line)
    return line.lstrip().startswith("\\") or (header is not None and header.lastgroup in ("minimize", "maximize"))


def read_lp(source: Source) -> Problem:
    return _LpReader(source).read()


def _tokens(source: Source) -> Iterator[_Token]:
    for line in source:
        line = re.sub(r"\\\*.*?\*\\", " ", line).partition("\\")[0].rstrip()
        if header := _HEADER.match(line):
            yield _Token("header", header.group().strip(), source.line)
            line = line[header.end() :]
        for match in _TOKEN.finditer(line):
            kind = match.lastgroup or ""
            text = match.group()
            if text.lower() in ("inf", "infinity"):
                kind = "number"
            yield _Token(text if kind == "mark" else kind, text, source.line)
    yield _Token("finish", "the end of the file", source.line)


class _LpReader:
    def __init__(self, source: Source) -> None:
        self.source = source
        self.model = Builder(source)
        self.tokens = list(_tokens(source))
        self.at = 0

    def read(self) -> Problem:
        seen_objective = False
        while True:
            if self._kind() == "finish":
                raise self._unexpected("End; the file may be cut short")
            word = self._take("header", "a section such as Minimize or Subject To")
            section = next(
                name for name, form in _HEADERS.items() if re.fullmatch(f"(?:{form}):?", word, re.IGNORECASE)
            )
            if section == "end":
                return self.model.build()
            if section == "unsupported":
                if self._kind() != "header":
                    raise self.source.error(f"the section {word!r} is not supported")
            elif section in ("minimize", "maximize"):
                if seen_objective:
                    raise self.source.error("a second objective is not supported")
                seen_objective = True
                self.model.maximize = section == "maximize"
                self._skip_label()
                self._expression(self.model.objective)
            else:
                while self._kind() not in ("header", "finish"):
                    self._statement(section)

    def _kind(self, ahead: int = 0) -> str:
        return self.tokens[min(self.at + ahead, len(self.tokens) - 1)].kind

    def _unexpected(self, expected: str) -> ValueError:
        token = self.tokens[self.at]
        self.source.line = token.line
        if token.kind == "implies":
            return self.source.error("indicator constraints are not supported")
        return self.source.error(f"found {token.text[:40]!r}, but expected {expected}")

    def _take(self, kind: str, expected: str) -> str:
        if self._kind() != kind:
            raise self._unexpected(expected)
        token = self.tokens[self.at]
        self.at = self.at + 1
        self.source.line = token.line
        return token.text

    def _accept(self, kind: str) -> bool:
        return self._kind() == kind and bool(self._take(kind, kind))

    def _skip_label(self) -> None:
        if self._kind() in ("name", "number") and self._kind(1) == ":":
            self.at += 2

    def _sign(self) -> float:
        sign = 1.0
        while self._kind() in ("+", "-"):
            sign *= -1.0 if self._take(self._kind(), "a sign") == "-" else 1.0
        return sign

    def _limit(self) -> float:
        return as_limit(self._sign() * self.source.number(self._take("number", "a number")))

    def _variable(self) -> Variable:
        return self.model.variable(self._take("name", "a variable"))

    def _factor(self) -> float:
        if self._kind() != "number":
            return 1.0
        value = self.source.coefficient(self._take("number", "a number"))
        self._accept("*")
        return value

    def _expression(self, into: Affine) -> None:
        first = True
        while self._kind() in ("+", "-") or (first and self._kind() in ("name", "number", "[")):
            first = False
            sign = self._sign()
            if self._accept("["):
                if into is not self.model.objective:
                    raise self.source.error("quadratic constraints are not supported")
                self._quadratic(sign)
            elif self._kind() == "number" and self._kind(1) not in ("name", "*"):
                into.constant += sign * self._factor()
            else:
                factor = sign * self._factor()
                into.add(self._variable().index, factor)

    def _quadratic(self, sign: float) -> None:
        terms = []
        while not self._accept("]"):
            factor = sign * self._sign() * self._factor()
            i = j = self._variable().index
            if not self._accept("^"):
                self._take("*", "^ 2 or * and a variable")
                j = self._variable().index
            elif self._limit() != 2:
                raise self.source.error("powers other than 2 are not supported")
            terms.append((i, j, factor))
        halved = self._accept("/")
        if halved and self._limit() != 2:
            raise self.source.error("expected / 2 after the quadratic terms")
        self.model.quadratic += [(i, j, factor if halved else 2 * factor) for i, j, factor in terms]

    def _leading_limit(self) -> tuple[str, float] | None:
        """The `3 <=` that opens a two-sided statement, as the comparison seen from the other side."""
        signs = int(self._kind() in ("+", "-"))
        if self._kind(signs) != "number" or self._kind(signs + 1) != "compare":
            return None
        value = self._limit()
        return self._take("compare", "a comparison").translate(str.maketrans("<>", "><")), value

    def _limits(self, leading: tuple[str, float] | None, target: Row | Variable, shift: float = 0.0) -> None:
        limits = [leading] if leading else []
        if not leading or self._kind() == "compare":
            limits.append((self._take("compare", "a sign or a comparison"), self._limit()))
        for comparison, value in limits:
            if ">" not in comparison:
                target.upper = value - shift
            if "<" not in comparison:
                target.lower = value - shift

    def _statement(self, section: str) -> None:
        if section == "constraints":
            self._skip_label()
            row = Affine()
            leading = self._leading_limit()
            self._expression(row)
            self._limits(leading, row, row.constant)
            if (
                self._kind() not in ("header", "finish")
                and self.tokens[self.at].line == self.source.line
                and self._kind(1) != ":"
            ):
                raise self._unexpected("a new line: only a number may follow the comparison")
            self.model.rows.append(row)
        elif section == "bounds":
            leading = self._leading_limit()
            variable = self._variable()
            if self.tokens[self.at].text.lower() == "free" and self._accept("name"):
                variable.lower = -math.inf
                variable.upper = math.inf
            else:
                self._limits(leading, variable)
        else:
            variable = self._variable()
            variable.integer = True
            if section == "binaries":
                variable.lower = max(variable.lower, 0.0)
                variable.upper = min(variable.upper, 1.0)
