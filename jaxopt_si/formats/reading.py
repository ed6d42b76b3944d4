"""Picks the reader for a file."""

import os
from collections.abc import Callable
from pathlib import Path

from jaxopt_si.formats.cbf import read_cbf
from jaxopt_si.formats.lp import read_lp
from jaxopt_si.formats.lp_tokens import starts_like_lp
from jaxopt_si.formats.mps import read_mps
from jaxopt_si.formats.problem import Problem, changed
from jaxopt_si.formats.text import Source

_READERS = {".mps": read_mps, ".qps": read_mps, ".lp": read_lp, ".cbf": read_cbf}


def read(path: str | os.PathLike[str]) -> Problem:
    """Reads an MPS (fixed or free), QPS, LP or CBF file, plain or compressed with gzip or bzip2.

    It warns where solvers disagree on what a file means.

    Args:
        path: Its suffix tells the format; failing that, its first line does.

    Returns:
        A `Problem`, for `solve`.

    Raises:
        ValueError: Naming the line and the cause, if the file is malformed, unsupported or past the size limit.

    Example:
        >>> _ = Path("plan.lp").write_text("Minimize\\n x + 2 y\\nSubject To\\n x + y >= 1\\nEnd\\n")
        >>> read("plan.lp").variables
        ('x', 'y')
    """
    source = Source(Path(path))
    bare = source.path.with_suffix("") if source.path.suffix.lower() in (".gz", ".bz2") else source.path
    problem = (_READERS.get(bare.suffix.lower()) or _reader_by_content(source))(source)
    source.warn()
    return changed(problem, name=problem.name or bare.stem)


def _reader_by_content(source: Source) -> Callable[[Source], Problem]:
    first = next((line for line in source if line.lstrip()[0] not in "*#"), "?")
    keyword = first.split()[0].upper()
    if keyword == "VER":
        return read_cbf
    if keyword in ("NAME", "ROWS", "OBJSENSE"):
        return read_mps
    if starts_like_lp(first):
        return read_lp
    raise source.error("this does not start like an MPS, QPS, LP or CBF file")
