"""Feeds mutated files to the readers, which must give a problem or a ValueError.

python -m scripts.checks.fuzz_readers [COUNT]
"""

import gzip
import random
import re
import sys
import tempfile
import warnings
from pathlib import Path

import jaxopt_si as si

SAMPLES = {
    "sample.qps": """NAME sample
ROWS
 N cost
 L cap
COLUMNS
 x cost -1.5 cap 1
 y cost -2 cap 1
RHS
 rhs cap 4
BOUNDS
 UP bnd x 3
QUADOBJ
 x x 1
 y y 2
ENDATA
""",
    "sample.lp": """\\ sample
Maximize
 gain: 1.5 x + 2 y + 4
Subject To
 cap: x + y <= 4
 mix: 2 y <= 7
Bounds
 0 <= x <= 3
General
 y
End
""",
    "sample.cbf": """# sample
VER
3
OBJSENSE
MIN
VAR
2 1
F 2
CON
3 1
Q 3
OBJACOORD
2
0 1
1 1
ACOORD
2
1 0 1
2 1 1
BCOORD
1
0 1.5
""",
}
ODD = [
    "",
    "-",
    "1e999",
    "nan",
    "-inf",
    "99999999999999999999",
    "-1",
    "0",
    "1,5",
    ":",
    "<=",
    "[",
    "]",
    "^",
    "*",
    "/",
    "\n",
    "\0",
    "é",
    "²",
    "free",
    "RANGES",
    "'MARKER'",
    "INT",
    "QR",
    "binary",
    "FR",
    "OBJSENSE",
]


def mutated(text, rng):
    pieces = re.split(r"(\s+)", text)
    for _ in range(rng.randint(1, 3)):
        at = rng.randrange(len(pieces))
        pieces[at : at + rng.choice([0, 1, 1, 1, 4])] = [rng.choice(rng.choice([ODD, pieces]))]
    data = "".join(pieces).encode(rng.choice(["utf-8"] * 8 + ["utf-16", "latin-1"]))
    data = gzip.compress(data) if rng.random() < 0.05 else data
    return data[: rng.randrange(len(data) + 1)] if rng.random() < 0.1 else data


def fuzz(folder, count):
    """Returns how many files were read and how many refused. Any other exception escapes."""
    rng, read = random.Random(0), 0
    for _ in range(count):
        path = folder / rng.choice(list(SAMPLES))
        path.write_bytes(mutated(SAMPLES[path.name], rng))
        try:
            read += bool(si.read(path))
        except ValueError as error:
            if path.name not in str(error):
                raise AssertionError(f"an error that does not name its file, on {path.read_bytes()!r}") from error
    return read, count - read


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings(action="ignore"):
        print("{} read, {} refused".format(*fuzz(Path(folder), int(sys.argv[1]) if sys.argv[1:] else 100_000)))
