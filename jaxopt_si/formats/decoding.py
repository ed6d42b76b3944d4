"""From a file on disk to text, however it was compressed and encoded."""

import bz2
import gzip
import zlib
from pathlib import Path

import charset_normalizer

MOST_BYTES = 2**29  # of text, once decompressed

# Only names and comments hold letters past ASCII, so a few common code pages serve for all.
_ENCODINGS = ["ascii", "utf_8", "utf_16", "utf_16_le", "utf_16_be", "utf_32", "cp1252", "cp932", "gbk", "big5", "cp850"]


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


def decode(data: bytes, path: Path) -> tuple[str, bool]:
    """The text, and whether it was in a legacy code page."""
    found = charset_normalizer.from_bytes(data, threshold=1, cp_isolation=_ENCODINGS, preemptive_behaviour=False).best()
    if found is None or "\0" in str(found):
        raise ValueError(f"{path}: this is binary data, not an MPS, QPS, LP or CBF file")
    return str(found), not found.encoding.startswith(("ascii", "utf"))
