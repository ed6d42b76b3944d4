"""The words of an LP file, made one at a time as the reader asks for them."""

import collections
import itertools
import re
from collections.abc import Iterator
from typing import NamedTuple

from jaxopt_si.formats.text import Source

_SECTIONS = {
    "minimize": r"min(?:imi[sz]e|imum)?",
    "maximize": r"max(?:imi[sz]e|imum)?",
    "constraints": r"subject\s++to|such\s++that|s\.t\.|st\.?",
    "bounds": r"bounds?",
    "unsupported": r"semi-continuous|semis?|sos[12]?|(?:lazy|general)\s++constraints|user\s++cuts|pwlobj|pwl",
    "integers": r"gen(?:erals?)?|integers?",
    "binaries": r"bin(?:ary|aries)?",
    "end": r"end",
}
_KEYWORD = re.compile(
    r"\s*+(?:" + "|".join(f"(?P<{name}>{form})" for name, form in _SECTIONS.items()) + r")(?=[\s:]|$)", re.IGNORECASE
)
_TOKEN = re.compile(
    r"(?P<number>(?:\d++[.,]?\d*+(?:,\d++)?|\.\d++)(?:[eE][+-]?\d++)?)"
    r"|(?P<implies><?->)"
    r"|(?P<compare><=|>=|=<|=>|==|[<>=])"
    r"|(?P<mark>[-+*^:\[\]/])"
    r"|(?P<name>[^-+*^:\[\]<>=\s](?:[^-+*^:\[\]<>=\s]|\[[^\[\]\s]*+\])*+)"
)


class Token(NamedTuple):
    kind: str  # a group of the pattern above, the mark itself, or "finish"
    text: str
    line: int
    # The first word of a line may look like a section's. Only its context tells it from a name.
    section: str | None = None


def starts_like_lp(line: str) -> bool:
    keyword = _KEYWORD.match(line)
    return line.lstrip().startswith("\\") or (keyword is not None and keyword.lastgroup in ("minimize", "maximize"))


class Tokens:
    """`tokens[k]` looks k ahead."""

    def __init__(self, source: Source) -> None:
        self._unread = _tokens(source)
        self._ahead: collections.deque[Token] = collections.deque()

    def __getitem__(self, k: int) -> Token:
        while len(self._ahead) <= k:
            self._ahead.append(next(self._unread))
        return self._ahead[k]

    def pop(self) -> Token:
        token = self[0]
        self._ahead.popleft()
        return token


def _tokens(source: Source) -> Iterator[Token]:
    number = 0
    for number, line in source.numbered():
        line, has_comment, _ = line.partition("\\")
        if has_comment and source.is_in_code_page and not line[-1:].isascii():
            source.line = number
            raise source.error("this backslash may start a comment, or be part of a letter; save the file as UTF-8")
        start = 0
        if keyword := _KEYWORD.match(line):
            yield Token("name", keyword.group().strip(), number, keyword.lastgroup)
            start = keyword.end()
        for match in _TOKEN.finditer(line, start):
            text = match.group()
            kind = "number" if text.lower() in ("inf", "infinity") else match.lastgroup or ""
            yield Token(text if kind == "mark" else kind, text, number)
    yield from itertools.repeat(Token("finish", "the end of the file", number))
