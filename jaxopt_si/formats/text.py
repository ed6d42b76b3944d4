"""From bytes on disk to numbered lines and numbers, with errors that say where."""

import bz2
import codecs
import gzip
import math
import re
import warnings
import zlib
from collections.abc import Iterator
from pathlib import Path

MOST_BYTES = 2**29  # of text, once decompressed
INFINITY = 1e20  # a limit this large means none

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_NUMBER = re.compile(r"[+-]?(?:(?:\d+\.?\d*|\.\d+)(?:[ed][+-]?\d+)?|inf|infinity)", re.IGNORECASE | re.ASCII)
_DECIMAL_COMMA = re.compile(r"[+-]?[\d.]*,\d+(?:[ed][+-]?\d+)?", re.IGNORECASE)


class Source:
    """A file's lines. It knows which one is being read, so that any error can name it."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.line = 0
        text = _decode(_load(path), path)
        self._lines = text.replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a \t\n").split("\n")
        self._warnings: dict[str, int] = {}

    def __iter__(self) -> Iterator[str]:
        """The lines that are not blank."""
        for line, text in enumerate(self._lines, 1):
            self.line = line
            if text and not text.isspace():
                yield text.rstrip()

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


def _load(path: Path) -> bytes:
    with path.open("rb") as file:
        magic = file.peek(3)[:3]
        stream = gzip.open(file) if magic[:2] == b"\x1f\x8b" else bz2.open(file) if magic == b"BZh" else file  # noqa: SIM115
        try:
            data = stream.read(MOST_BYTES + 1)
        except (OSError, EOFError, zlib.error) as error:
            raise ValueError(f"{path}: the compressed data is damaged or cut short ({error})") from None
    if len(data) > MOST_BYTES:
        raise ValueError(
            f"{path} is too large: it holds more than the size limit of {MOST_BYTES >> 20} MB of text. "
            "Use a sparse solver such as HiGHS or Clarabel."
        )
    return data


def _decode(data: bytes, path: Path) -> str:
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), "utf-8-sig")
    start = data[:200]
    if encoding == "utf-8-sig" and start.count(0) > len(start) // 3:
        encoding = "utf-16-le" if start[1::2].count(0) > start[::2].count(0) else "utf-16-be"
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError as error:
        if encoding != "utf-8-sig":
            raise ValueError(f"{path}: not readable as {encoding} text ({error.reason})") from None
        # Only names and comments can hold such bytes, so a code page that keeps them distinct loses nothing.
        try:
            text = data.decode("cp1252")
        except UnicodeDecodeError:
            text = data.decode("latin-1")
    if "\0" in text:
        raise ValueError(f"{path}: this is binary data, not an MPS, QPS, LP or CBF file")
    return text
