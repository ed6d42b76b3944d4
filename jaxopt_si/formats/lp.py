"""Files in the CPLEX LP format."""

import math

from jaxopt_si.formats.builder import Affine, Builder, Row, Variable
from jaxopt_si.formats.lp_tokens import Tokens
from jaxopt_si.formats.problem import Problem
from jaxopt_si.formats.text import Source, as_limit

_OPERATORS = ("+", "-", "*", "^", "compare")
_FURTHEST_LOOK = 1000  # words


def read_lp(source: Source) -> Problem:
    return _LpReader(source).read()


class _LpReader:
    def __init__(self, source: Source) -> None:
        self.source = source
        self.model = Builder(source)
        self.tokens = Tokens(source)
        self.section: str | None = None
        self.has_objective = False

    def read(self) -> Problem:
        while True:
            if self._kind() == "finish":
                raise self._unexpected("End; the file may be cut short")
            if not self._at_heading():
                raise self._unexpected("a section such as Minimize or Subject To")
            self.section = self.tokens[0].section
            word = self._take("name", "a section")
            self._accept(":")
            if self.section == "end":
                if self._kind() != "finish":
                    self.source.note("what follows End is ignored")
                return self.model.build()
            if self.section in ("minimize", "maximize"):
                self._objective()
                continue
            while self._kind() != "finish" and not self._at_heading():
                if self.section == "unsupported":
                    raise self.source.error(f"the section {word!r} is not supported")
                self._statement()

    def _at_heading(self) -> bool:
        """Whether the next word opens a section, where a statement could begin too. Any such word may be a name."""
        word = self.tokens[0]
        if word.section is None:
            return False
        if self.section is None or len(word.text.split()) > 1:
            return True
        follower = self.tokens[1]
        if follower.kind == ":":
            return not self._is_label(word.section)
        if self.section in ("integers", "binaries") and word.text in self.model.variables and follower.kind != "finish":
            self.source.line = word.line
            self.source.note(f"{word.text!r} is read as the variable of that name, and not as a section")
            return False
        opens_first_rows = word.section == "constraints" and self.section in ("minimize", "maximize")
        if follower.line == word.line and follower.kind != "finish":
            if follower.kind == "compare" or follower.text.lower() == "free":
                return False
            return opens_first_rows or follower.kind not in _OPERATORS
        return follower.kind != "compare"

    def _is_label(self, section: str) -> bool:
        """For a section's word with a colon, which labels a row if a row follows."""
        if self.section in ("minimize", "maximize"):
            return False
        if self.section != "constraints":
            return self.section == "unsupported" and self.tokens[2].line == self.tokens[0].line
        first, second = self.tokens[2], self.tokens[3]
        if section == "bounds" and first.line > self.tokens[0].line and self._looks_like_bounds():
            self.source.line = self.tokens[0].line
            self.source.note(f"{self.tokens[0].text + ':'!r} is read as a section, though it could label a row")
            return False
        return first.kind in ("+", "-", "number") or (first.kind == "name" and second.kind in _OPERATORS)

    def _looks_like_bounds(self) -> bool:
        """Of what follows a word and its colon. Bounds have no labels, and no section of bounds follows them."""
        first, second, third = (self.tokens[k] for k in (2, 3, 4))
        is_signed_limit = first.kind in ("+", "-") and second.kind == "number" and third.kind == "compare"
        if not (second.kind == "compare" or second.text.lower() == "free" or is_signed_limit):
            return False
        for k in range(2, _FURTHEST_LOOK):
            token = self.tokens[k]
            if token.kind == "finish" or token.section:
                return token.section != "bounds"
            is_sum = token.kind == "name" and self._kind(k + 1) in ("+", "-") and self.tokens[k + 1].line == token.line
            if token.kind == ":" or is_sum:
                return False
        return True

    def _objective(self) -> None:
        if self.has_objective:
            raise self.source.error("a second objective is not supported")
        self.has_objective = True
        self.model.maximize = self.section == "maximize"
        opens_rows = self.tokens[0].section == "constraints" and len(self.tokens[0].text.split()) > 1
        if not opens_rows:
            self._label()
        self._expression(self.model.objective)

    def _kind(self, ahead: int = 0) -> str:
        return self.tokens[ahead].kind

    def _unexpected(self, expected: str) -> ValueError:
        token = self.tokens[0]
        self.source.line = token.line
        if token.kind == "implies":
            return self.source.error("indicator constraints are not supported")
        return self.source.error(f"found {token.text[:40]!r}, but expected {expected}")

    def _take(self, kind: str, expected: str) -> str:
        if self._kind() != kind:
            raise self._unexpected(expected)
        token = self.tokens.pop()
        self.source.line = token.line
        return token.text

    def _accept(self, kind: str) -> bool:
        return self._kind() == kind and bool(self._take(kind, kind))

    def _label(self) -> str:
        if self._kind() not in ("name", "number") or self._kind(1) != ":":
            return ""
        label, _ = self.tokens.pop(), self.tokens.pop()
        return label.text

    def _sign(self) -> float:
        sign = 1.0
        while self._kind() in ("+", "-"):
            sign *= -1.0 if self._take(self._kind(), "a sign") == "-" else 1.0
        return sign

    def _limit(self) -> float:
        return as_limit(self._sign() * self.source.number(self._take("number", "a number")))

    def _name(self) -> str:
        if len(self.tokens[0].text.split()) > 1:  # a heading of two words
            raise self._unexpected("a variable")
        return self._take("name", "a variable")

    def _variable(self) -> Variable:
        return self.model.variable(self._name())

    def _factor(self) -> float:
        if self._kind() != "number":
            return 1.0
        value = self.source.coefficient(self._take("number", "a number"))
        if self._accept("*") and self._kind() != "name":
            raise self._unexpected("a variable")
        return value

    def _expression(self, into: Affine) -> None:
        is_objective = into is self.model.objective
        has_first_term = self._kind() in ("name", "number", "[") and not (is_objective and self._ends_objective())
        while has_first_term or self._kind() in ("+", "-"):
            has_first_term = False
            sign = self._sign()
            if self._accept("["):
                if not is_objective:
                    raise self.source.error("quadratic constraints are not supported")
                self._quadratic(sign)
                continue
            has_number = self._kind() == "number"
            factor = sign * self._factor()
            is_constant = has_number and (self._kind() != "name" or (is_objective and self._ends_objective()))
            if is_constant:
                into.constant += factor
            else:
                into.add(self._variable().index, factor)

    def _ends_objective(self) -> bool:
        """As `_at_heading`, where a variable could stand. Then the objective goes on, or another heading follows."""
        word = self.tokens[0]
        follower = self.tokens[1]
        is_sure = word.section == "constraints" and (len(word.text.split()) > 1 or follower.section != "constraints")
        could_be_term = follower.kind in ("+", "-") or follower.section == "constraints"
        return self._at_heading() and (is_sure or not could_be_term)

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

    def _statement(self) -> None:
        if self.section == "constraints":
            self._row()
        elif self.section == "bounds":
            self._bound()
        else:
            variable = self.model.variable_named_late(self._name())
            variable.integer = True
            if self.section == "binaries":
                variable.lower = max(variable.lower, 0.0)
                variable.upper = min(variable.upper, 1.0)

    def _row(self) -> None:
        row = Affine(name=self._label())
        leading = self._leading_limit()
        self._expression(row)
        self._limits(leading, row, row.constant)
        line_goes_on = self._kind() != "finish" and self.tokens[0].line == self.source.line
        if line_goes_on and self._kind(1) != ":":
            raise self._unexpected("a new line: only a number may follow the comparison")
        self.model.add_row(row)

    def _bound(self) -> None:
        leading = self._leading_limit()
        variable = self.model.variable_named_late(self._name())
        is_free = self.tokens[0].text.lower() == "free" and not leading
        if is_free and self._accept("name"):
            variable.lower = -math.inf
            variable.upper = math.inf
        else:
            self._limits(leading, variable)
