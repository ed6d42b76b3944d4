"""From text to numbered lines and numbers, with errors that say where."""

import math
import re
import warnings
from collections.abc import Iterator
from pathlib import Path

from jaxopt_si.formats.decoding import decode, load

INFINITY = 1e20  # a limit this large means none

# The possessive quantifiers never backtrack, so a long word takes linear time.
_NUMBER = re.compile(r"[+-]?(?:(?:\d++(?:\.\d*+)?|\.\d++)(?:[ed][+-]?\d++)?|inf|infinity)", re.IGNORECASE | re.ASCII)
_DECIMAL_COMMA = re.compile(r"[+-]?[\d.]*+,\d++(?:[ed][+-]?\d++)?", re.IGNORECASE)


class Source:
    """A file's lines. It knows which one is being read, so that any error can name it."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.line = 0
        text, self.is_in_code_page = decode(load(path), path)
        self._lines = text.replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a \t\n").split("\n")
        self._warnings: dict[str, int] = {}

    def numbered(self) -> Iterator[tuple[int, str]]:
        """The lines that are not blank."""
        return ((line, text.rstrip()) for line, text in enumerate(self._lines, 1) if text and not text.isspace())

    def __iter__(self) -> Iterator[str]:
        """As `numbered`, with `line` following along."""
        for line, text in self.numbered():
            self.line = line
            yield text

    def error(self, cause: str) -> ValueError:
        return ValueError(f"{self.path}, line {self.line}: {cause}")

    def note(self, doubt: str) -> None:
        """Records a place where solvers read the format differently; each kind is reported once."""
        self._warnings.setdefault(doubt, self.line)

    def forget_notes(self) -> None:
        self._warnings.clear()

    def warn(self) -> None:
        for doubt, line in self._warnings.items():
            warnings.warn(f"{self.path}, line {line}: {doubt}", stacklevel=3)

    def number(self, word: str) -> float:
        """Any number; infinite ones are allowed."""
        if _NUMBER.fullmatch(word):
            return float(word.lower().replace("d", "e"))
        if _DECIMAL_COMMA.fullmatch(word):
            raise self.error(f"{word!r} has a decimal comma; write numbers with a decimal point and no separators")
        raise self.error(f"expected a number, found {word[:40]!r}")

    def coefficient(self, word: str) -> float:
        value = self.number(word)
        if math.isinf(value):
            raise self.error(f"expected a finite number, found {word!r}")
        return value


def as_limit(value: float) -> float:
    return math.copysign(math.inf, value) if abs(value) >= INFINITY else value
