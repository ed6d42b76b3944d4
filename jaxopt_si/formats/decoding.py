"""From a file on disk to text, however it was compressed and encoded."""

import bz2
import codecs
import contextlib
import gzip
import re
import zlib
from pathlib import Path

MOST_BYTES = 2**29  # of text, once decompressed

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_DOUBLE_BYTE_PAGES = ("cp932", "gbk", "big5")
# In those, the second byte of a letter may be one that means something in an LP file.
_SYNTAX_AFTER_HIGH_BYTE = re.compile(rb"[\x80-\xff][\\\[\]^]")
_TWO_HIGH_BYTES = re.compile(rb"[\x80-\xff]{2}|[\x81-\x9f]")


def load(path: Path) -> bytes:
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


def decode(data: bytes, path: Path) -> tuple[str, str | None]:
    """The text, and a doubt to warn of if the guess at its encoding could change the problem."""
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), "utf-8-sig")
    start = data[:200]
    if encoding == "utf-8-sig" and start.count(0) > len(start) // 3:
        encoding = "utf-16-le" if start[1::2].count(0) > start[::2].count(0) else "utf-16-be"
    doubt = None
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError as error:
        if encoding != "utf-8-sig":
            raise ValueError(f"{path}: not readable as {encoding} text ({error.reason})") from None
        text, doubt = _from_code_page(data)
    if "\0" in text:
        raise ValueError(f"{path}: this is binary data, not an MPS, QPS, LP or CBF file")
    return text, doubt


def _from_code_page(data: bytes) -> tuple[str, str | None]:
    """Only names and comments hold letters past ASCII, so any code page will do that keeps them letters."""
    touches_syntax = _SYNTAX_AFTER_HIGH_BYTE.search(data)
    pages = _DOUBLE_BYTE_PAGES if touches_syntax and _TWO_HIGH_BYTES.search(data) else ()
    has_doubtful_space = b"\xa0" in data  # a no-break space in Windows's page, and a letter in most others
    for page in (*pages, *(() if has_doubtful_space else ("cp1252",))):
        with contextlib.suppress(UnicodeDecodeError):
            text = data.decode(page)
            break
    else:
        page = "cp850"  # has a character for every byte
        text = data.decode(page).replace("\xa0", "\ufffd")
    doubt = f"the file is not UTF-8, and its code page matters: it is read as {page}; save it as UTF-8 to be sure"
    return text, doubt if touches_syntax or has_doubtful_space else None
